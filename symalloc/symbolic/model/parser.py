"""Strings to SymPy, by recursive descent. Nothing is ever evaluated as Python."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import TypeAlias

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
_CONSTANTS = {"pi": sp.pi, "True": sp.true, "False": sp.false}
_COMPARISONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}


def parse(text: str, role: str, endless: bool = True) -> sp.Expr:
    """`oo` is infinity if `endless`, and otherwise a name like any other."""
    if len(text) > vocabulary.MOST_CHARACTERS:
        raise InputError(f"{role} is past the limit of {vocabulary.MOST_CHARACTERS} characters.")
    return _Parser(text, role, _CONSTANTS | {"oo": sp.oo} if endless else _CONSTANTS).whole()


Parsed: TypeAlias = sp.Basic  # or a tuple of them, inside Piecewise


class _Parser:
    def __init__(self, text: str, role: str, constants: dict[str, sp.Basic]) -> None:
        self.text, self.role, self.constants, self.place, self.depth = text, role, constants, 0, 0
        found = _TOKEN.finditer(text.rstrip())
        self.tokens = [(m.lastgroup, m[m.lastgroup or 0], m.start(m.lastgroup or 0)) for m in found]
        self.tokens = [(kind, "-" if token == "\u2212" else token, start) for kind, token, start in self.tokens]
        if len(self.tokens) > 3 * vocabulary.MOST_NODES:
            raise InputError(f"{role} is past the limit of {vocabulary.MOST_NODES} terms. Put its numbers in columns.")
        self.tokens.append(("end", "", len(text)))

    def whole(self) -> sp.Expr:
        result = self.either()
        kind, token, _ = self.tokens[self.place]
        if kind != "end":
            hint = " Write * for a product." if kind in ("name", "number", "quoted") or token == "(" else ""
            hint += " Put a name with spaces in backticks." * (kind == "name" == self.tokens[self.place - 1][0])
            raise self.fault(f"{token!r} is out of place.{vocabulary.ADVICE.get(token, hint)}")
        return self.amount(result)

    def fault(self, what: str) -> InputError:
        return InputError(
            f"Cannot read {self.role} = {shown(self.text)}, at character {self.tokens[self.place][2] + 1}: {what}"
        )

    def accept(self, *signs: str) -> str | None:
        kind, token, _ = self.tokens[self.place]
        if token in signs and kind != "end":
            self.place += 1
            return token
        return None

    def amount(self, value: Parsed) -> sp.Expr:
        if not isinstance(value, sp.Expr):
            raise self.fault(f"a condition or a pair stands where a number is needed.{vocabulary.ADVICE['if']}")
        return value

    def build(self, make: Callable[..., Parsed], *arguments: Parsed) -> Parsed:
        try:
            result = make(*arguments)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError, ArithmeticError, NotImplementedError) as error:
            raise self.fault(f"wrong arguments ({str(error).strip()[:80]}).") from None
        if isinstance(result, sp.Expr) and not result.has(sp.Sum):
            for term in sp.Add.make_args(result):
                for part in (term, *sp.Mul.make_args(term)):
                    if part.is_number and part not in (sp.oo, -sp.oo):
                        vocabulary.check_constant(part, self.role, split=part is not result)
        return result

    def joined(self, part: Callable[[], Parsed], signs: tuple[str, ...], make: Callable[..., Parsed]) -> Parsed:
        parts = [part()]
        while self.accept(*signs):
            parts.append(part())
        if len(parts) > 1 and not all(isinstance(p, Boolean) and not p.is_Symbol for p in parts):
            raise self.fault(f"{signs[0]} joins conditions only.")
        return parts[0] if len(parts) == 1 else self.build(make, *parts)

    def either(self) -> Parsed:
        return self.joined(lambda: self.joined(self.comparison, ("&", "and"), sp.And), ("|", "or"), sp.Or)

    def comparison(self) -> Parsed:
        left, links = self.sum(), []
        while sign := self.accept(*_COMPARISONS):
            right = self.sum()
            links.append(self.build(_COMPARISONS[sign], self.amount(left), self.amount(right)))
            left = right
        return self.build(sp.And, *links) if links else left

    def sum(self) -> Parsed:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            term = self.amount(self.product())
            terms.append(term if sign == "+" else -term)
        return terms[0] if len(terms) == 1 else self.build(sp.Add, *map(self.amount, terms))

    def product(self) -> Parsed:
        factors = [self.signed()]
        while sign := self.accept("*", "/"):
            factor = self.amount(self.signed())
            factors.append(factor if sign == "*" else self.build(sp.Pow, factor, sp.S.NegativeOne))
        return factors[0] if len(factors) == 1 else self.build(sp.Mul, *map(self.amount, factors))

    def signed(self) -> Parsed:
        self.depth += 1
        if self.depth > vocabulary.MOST_DEPTH:
            raise InputError(f"{self.role} is nested past the limit of {vocabulary.MOST_DEPTH} levels.")
        sign = self.accept("-", "+", "~")
        if sign == "~":
            result = self.build(sp.Not, self.signed())
        elif sign:
            result = self.amount(self.signed()) * (-1 if sign == "-" else 1)
        else:
            result = self.atom()
            if self.accept("**", "^"):
                result = self.power(self.amount(result), self.amount(self.signed()))
        self.depth -= 1
        return result

    def power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        if exponent.is_Number and abs(exponent) > vocabulary.MOST_EXPONENT:
            raise InputError(f"{self.role} has an exponent past the limit of {vocabulary.MOST_EXPONENT}.")
        if exponent.is_Rational and exponent.q > 12:  # exact roots of numbers can take for ever
            exponent = sp.Float(float(exponent))
        coefficient = base.as_coeff_Mul()[0]
        if exponent.is_Rational and vocabulary.digits_of(coefficient) * abs(exponent) > vocabulary.MOST_DIGITS:
            base = sp.Float(coefficient, 30) * (base / coefficient)  # its exact power would be too long
        return self.build(sp.Pow, base, exponent)

    def atom(self) -> Parsed:
        kind, token, _ = self.tokens[self.place]
        if self.accept("("):
            inside = self.arguments()
            return inside[0] if len(inside) == 1 else tuple(inside)
        if kind not in ("number", "name", "quoted"):
            fault = f"{token!r} is out of place.{vocabulary.ADVICE.get(token, '')}"
            raise self.fault("the text ends too soon." if kind == "end" else fault)
        self.place += 1
        if kind == "quoted":
            return sp.Symbol(token[1:-1])
        if kind == "number":
            token = token.replace("\u2212", "-")
            number = Decimal(token.replace("_", ""))
            if not math.isfinite(float(token)) or (number and not float(token)) or len(token) > MOST_LITERAL:
                raise InputError(f"{self.role} contains a constant past the limits of 1e308 and 1e-308.")
            return sp.Rational(*number.as_integer_ratio()) if number else sp.S.Zero
        if not self.accept("("):
            return self.constants[token] if token in self.constants else sp.Symbol(token)
        if token not in vocabulary.BY_NAME:
            hint = suggestion(token, vocabulary.BY_NAME, 0.7) or " Write * for a product." * (len(token) < 4)
            raise vocabulary.unsupported(token, self.role, vocabulary.ADVICE.get(token.lower(), hint))
        return self.call(token, self.arguments())

    def call(self, name: str, arguments: list[Parsed]) -> Parsed:
        if name == "Piecewise":
            if not all(type(pair) is tuple and len(pair) == 2 and isinstance(pair[1], Boolean) for pair in arguments):
                raise self.fault("Piecewise takes pairs (value, condition).")
            arguments = [(self.amount(value), condition) for value, condition in arguments]
        elif name not in ("And", "Or", "Not", "Sum"):
            arguments = [self.amount(argument) for argument in arguments]
        function = vocabulary.BY_NAME[name]
        if function in (sp.Min, sp.Max) and len(arguments) > 1:
            arguments = [u for u in arguments if u != (sp.oo if function is sp.Min else -sp.oo)] or arguments[:1]
            # SymPy would compare every pair, slowly.
            return function(*arguments, evaluate=False) if len(arguments) > 1 else arguments[0]
        if function is sp.Abs and len(arguments) == 1 and not arguments[0].is_number:
            return sp.Abs(arguments[0], evaluate=False)  # and try every rule on signs
        if ("gamma" in name or name == "factorial") and arguments[0].is_Rational and abs(arguments[0]) > 170:
            arguments[0] = sp.Float(arguments[0], 30)  # loggamma would work out the factorial
        return self.build(function, *arguments)

    def arguments(self) -> list[Parsed]:
        found = [self.either()]
        while self.accept(",") and self.tokens[self.place][1] != ")":
            found.append(self.either())
        if not self.accept(")"):
            raise self.fault("')' is missing, or a * before this.")
        return found
