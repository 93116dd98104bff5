"""Parses formulas from text into SymPy, by recursive descent. Nothing is ever evaluated as Python.

Each rule of the grammar is a method of `_Parser`:

    disjunction = conjunction {("|" | "or") conjunction}
    conjunction = comparison {("&" | "and") comparison}
    comparison  = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum         = product {("+" | "-") product}
    product     = signed {("*" | "/") signed}
    signed      = ("-" | "+" | "~") signed | atom [("**" | "^") signed]
    atom        = number | name | `quoted name` | [name] "(" arguments ")" | name "[" arguments "]"
    arguments   = disjunction {"," disjunction} [","]
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple, TypeAlias

import sympy as sp
from sympy.logic.boolalg import Boolean

from symalloc.data.tables import shown, suggestion
from symalloc.errors import InputError
from symalloc.symbolic.model import vocabulary

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+\u2212-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<quoted>`[^`]+`)|(?P<sign>\*\*|<=|>=|==|!=|[-+*/^(),<>&|~])|(?P<other>\S))"
)
MOST_LITERAL = 400  # characters in one number
_MOST_TOKENS = 3 * vocabulary.MOST_NODES
_MOST_EXACT_ROOT = 12  # a higher exact root of a number can take for ever
_MOST_EXACT_FACTORIAL = 170  # the largest whose value is a float
_FLOAT_DIGITS = 30  # of a number that is too costly to keep exact
_LONGEST_RELATION = 200  # characters: longer text is parsed only within a budget
_UNICODE_MINUS = "\u2212"
_CONSTANTS = {"pi": sp.pi, "True": sp.true, "False": sp.false}
_COMPARISONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}


def parse(text: str, role: str, oo_is_infinity: bool = True) -> sp.Expr:
    """Return the expression in the text, which messages call `role`. `oo` is either infinity or an ordinary name."""
    if len(text) > vocabulary.MOST_CHARACTERS:
        raise InputError(f"{role} is past the limit of {vocabulary.MOST_CHARACTERS} characters.")
    return _Parser(text, role, _CONSTANTS | {"oo": sp.oo} if oo_is_infinity else _CONSTANTS).whole()


def parse_relation(text: str, role: str) -> sp.Basic | None:
    """Return the relation if the text starts with one, such as x <= 3, and otherwise None."""
    if len(text) > _LONGEST_RELATION or "Piecewise" in text or not any(sign in text for sign in _COMPARISONS):
        return None
    found = _Parser(text, role, _CONSTANTS).disjunction()
    return found if isinstance(found, sp.Rel) else None


class _Token(NamedTuple):
    """A word of the text."""

    kind: str  # the name of its group in _TOKEN, or "end"
    text: str
    start: int


def _tokens(text: str) -> list[_Token]:
    """Return the tokens of the text. A character that belongs to none becomes one of the kind "other"."""
    tokens = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = match.lastgroup or "other"
        tokens.append(_Token(kind, "-" if match[kind] == _UNICODE_MINUS else match[kind], match.start(kind)))
    return tokens


Parsed: TypeAlias = sp.Basic  # or a tuple of them, inside Piecewise


class _Parser:
    """The state of one parse. Each rule reads tokens from `place` on, and returns what they stand for."""

    def __init__(self, text: str, role: str, constants: dict[str, sp.Basic]) -> None:
        self.text = text
        self.role = role
        self.constants = constants
        self.place = 0
        self.depth = 0
        self.tokens = _tokens(text)
        if len(self.tokens) > _MOST_TOKENS:
            raise InputError(f"{role} is past the limit of {vocabulary.MOST_NODES} terms. Put its numbers in columns.")
        self.tokens.append(_Token("end", "", len(text)))

    def whole(self) -> sp.Expr:
        """Read all the text as one expression."""
        result = self.disjunction()
        kind, token, _ = self.tokens[self.place]
        if kind != "end":
            hint = " Write * for a product." if kind in ("name", "number", "quoted") or token == "(" else ""
            if kind == "name" and self.tokens[self.place - 1].kind == "name":
                hint += " Put a name with spaces in backticks."
            raise self.fault(f"{token!r} is out of place.{vocabulary.ADVICE.get(token, hint)}")
        return self.numeric(result)

    def fault(self, what: str) -> InputError:
        """Return an error that points at the current token."""
        character = self.tokens[self.place].start + 1
        return InputError(f"Cannot read {self.role} = {shown(self.text)}, at character {character}: {what}")

    def accept(self, *signs: str) -> str | None:
        """Consume and return the current token if it is one of these, and otherwise return None."""
        kind, token, _ = self.tokens[self.place]
        if token in signs and kind != "end":
            self.place += 1
            return token
        return None

    def numeric(self, value: Parsed) -> sp.Expr:
        """Return the value if it is numeric. Refuse a condition or a pair."""
        if not isinstance(value, sp.Expr):
            raise self.fault(f"a condition or a pair stands where a number is needed.{vocabulary.ADVICE['if']}")
        return value

    def build(self, make: Callable[..., Parsed], *arguments: Parsed) -> Parsed:
        """Return `make(*arguments)`. Refuse arguments that SymPy rejects, and constants that float64 cannot hold."""
        try:
            result = make(*arguments)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError, ArithmeticError, NotImplementedError) as error:
            raise self.fault(f"wrong arguments ({str(error).strip()[:80]}).") from None
        if isinstance(result, sp.Expr) and not result.has(sp.Sum, sp.Integral, sp.Derivative):
            for term in sp.Add.make_args(result):
                for part in (term, *sp.Mul.make_args(term)):
                    if part.is_number and part not in (sp.oo, -sp.oo):
                        vocabulary.check_constant(part, self.role, split=part is not result)
        return result

    def joined(self, part: Callable[[], Parsed], signs: tuple[str, ...], make: Callable[..., Parsed]) -> Parsed:
        """Read one `part`, or several conditions with one of the `signs` between them, which `make` combines."""
        parts = [part()]
        while self.accept(*signs):
            parts.append(part())
        if len(parts) > 1 and not all(isinstance(p, Boolean) and not p.is_Symbol for p in parts):
            raise self.fault(f"{signs[0]} joins conditions only.")
        return parts[0] if len(parts) == 1 else self.build(make, *parts)

    def disjunction(self) -> Parsed:
        return self.joined(self.conjunction, ("|", "or"), sp.Or)

    def conjunction(self) -> Parsed:
        return self.joined(self.comparison, ("&", "and"), sp.And)

    def comparison(self) -> Parsed:
        """Read a sum, or a chain of comparisons such as 0 < y <= 1, all of which must hold."""
        left = self.sum()
        links = []
        while sign := self.accept(*_COMPARISONS):
            right = self.sum()
            links.append(self.build(_COMPARISONS[sign], self.numeric(left), self.numeric(right)))
            left = right
        return self.build(sp.And, *links) if links else left

    def sum(self) -> Parsed:
        """Read products that are added or subtracted."""
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            term = self.numeric(self.product())
            terms.append(term if sign == "+" else -term)
        return terms[0] if len(terms) == 1 else self.build(sp.Add, *map(self.numeric, terms))

    def product(self) -> Parsed:
        """Read factors that are multiplied or divided."""
        factors = [self.signed()]
        while sign := self.accept("*", "/"):
            factor = self.numeric(self.signed())
            factors.append(factor if sign == "*" else self.build(sp.Pow, factor, sp.S.NegativeOne))
        return factors[0] if len(factors) == 1 else self.build(sp.Mul, *map(self.numeric, factors))

    def signed(self) -> Parsed:
        """Read a factor, with any signs and its exponent. All nesting passes through here, so this limits it."""
        self.depth += 1
        if self.depth > vocabulary.MOST_DEPTH:
            raise InputError(f"{self.role} is nested past the limit of {vocabulary.MOST_DEPTH} levels.")
        sign = self.accept("-", "+", "~")
        if sign == "~":
            result = self.build(sp.Not, self.signed())
        elif sign:
            result = self.numeric(self.signed()) * (-1 if sign == "-" else 1)
        else:
            result = self.atom()
            if self.accept("**", "^"):
                result = self.power(self.numeric(result), self.numeric(self.signed()))
        self.depth -= 1
        return result

    def power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """Return base**exponent, in floats where the exact result would be too costly."""
        if exponent.is_Number and abs(exponent) > vocabulary.MOST_EXPONENT:
            raise InputError(f"{self.role} has an exponent past the limit of {vocabulary.MOST_EXPONENT}.")
        if exponent.is_Rational and exponent.q > _MOST_EXACT_ROOT:
            exponent = sp.Float(float(exponent))
        coefficient, _ = base.as_coeff_Mul()
        if exponent.is_Rational and vocabulary.digits_of(coefficient) * abs(exponent) > vocabulary.MOST_DIGITS:
            base = sp.Float(coefficient, _FLOAT_DIGITS) * (base / coefficient)  # its exact power would be too long
        return self.build(sp.Pow, base, exponent)

    def atom(self) -> Parsed:
        """Read a number, a name, a call, or what stands in parentheses."""
        kind, token, _ = self.tokens[self.place]
        if self.accept("("):
            inside = self.arguments()
            return inside[0] if len(inside) == 1 else tuple(inside)
        if kind == "end":
            raise self.fault("the text ends too soon.")
        if kind not in ("number", "name", "quoted"):
            raise self.fault(f"{token!r} is out of place.{vocabulary.ADVICE.get(token, '')}")
        self.place += 1
        if kind == "quoted":
            return sp.Symbol(token[1:-1])
        if kind == "number":
            return self.number(token.replace(_UNICODE_MINUS, "-"))
        if self.accept("["):
            return self.build(sp.Indexed, sp.IndexedBase(token), *map(self.numeric, self.arguments("]")))
        if not self.accept("("):
            return self.constants[token] if token in self.constants else sp.Symbol(token)
        if token not in vocabulary.BY_NAME:
            hint = suggestion(token, vocabulary.BY_NAME, 0.7)
            if not hint:  # a short name before a parenthesis is more likely a column
                hint = " Write * for a product." if len(token) < 4 else ""
            raise vocabulary.unsupported(token, self.role, vocabulary.ADVICE.get(token.lower(), hint))
        return self.call(token, self.arguments())

    def number(self, literal: str) -> sp.Expr:
        """Return a decimal literal as an exact fraction. Refuse one that overflows or underflows as a float."""
        number = Decimal(literal.replace("_", ""))
        if not math.isfinite(float(literal)) or (number and not float(literal)) or len(literal) > MOST_LITERAL:
            raise InputError(f"{self.role} contains a constant past the limits of 1e308 and 1e-308.")
        return sp.Rational(*number.as_integer_ratio()) if number else sp.S.Zero

    def call(self, name: str, arguments: list[Parsed]) -> Parsed:
        """Return the named function of the arguments, without those of SymPy's simplifications that are slow."""
        if name == "Piecewise":
            if not all(type(pair) is tuple and len(pair) == 2 and isinstance(pair[1], Boolean) for pair in arguments):
                raise self.fault("Piecewise takes pairs (value, condition).")
            arguments = [(self.numeric(value), condition) for value, condition in arguments]
        elif name not in ("And", "Or", "Not", "Sum", "Integral", "Derivative"):
            arguments = [self.numeric(argument) for argument in arguments]
        function = vocabulary.BY_NAME[name]
        if function in (sp.Min, sp.Max) and len(arguments) > 1:
            arguments = [u for u in arguments if u != (sp.oo if function is sp.Min else -sp.oo)] or arguments[:1]
            # SymPy would compare every pair, slowly.
            return function(*arguments, evaluate=False) if len(arguments) > 1 else arguments[0]
        if function is sp.Abs and len(arguments) == 1 and not arguments[0].is_number:
            return sp.Abs(arguments[0], evaluate=False)  # SymPy would try every rule on signs
        if "gamma" in name or name == "factorial":
            first, *rest = arguments
            if first.is_Rational and abs(first) > _MOST_EXACT_FACTORIAL:
                arguments = [sp.Float(first, _FLOAT_DIGITS), *rest]  # loggamma would work out the factorial
        return self.build(function, *arguments)

    def arguments(self, closing: str = ")") -> list[Parsed]:
        """Read a list with commas, and its closing bracket."""
        found = [self.disjunction()]
        while self.accept(",") and self.tokens[self.place].text != closing:
            found.append(self.disjunction())
        if not self.accept(closing):
            raise self.fault(f"{closing!r} is missing, or a * before this.")
        return found
