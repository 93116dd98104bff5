"""SymPy as Python on NumPy columns, and as C99; with safe identifiers and comments for both."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping

import sympy as sp

from symalloc.export.compact.routines import AMOUNT, CAPACITY_PRICE, PRICE, Routine
from symalloc.symbolic.analysis.pieces import MIDDLE
from symalloc.symbolic.codegen.printer import CodePrinter, shared_parts
from symalloc.symbolic.model.expressions import renamed
from symalloc.symbolic.model.jumps import with_exact_jumps

WIDTH = 120
ROW_NAMES = {"users": "u", "classes": "c"}
AMOUNT_NAMES = {"users": "y", "classes": "x"}
_LONGEST_IDENTIFIER = 40
_MOST_REPEATED_OPERATIONS = 4


def _in_ascii(character: str) -> str:
    """Return a Greek letter by its name, and any other character without its accents."""
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"]:
        name = words[-1].replace("LAMDA", "LAMBDA")
        return name.lower() if character.islower() else name.title()
    return character if character.isascii() else "" if unicodedata.combining(character) else "_"


def identifiers(names: Iterable[Hashable], is_reserved: Callable[[str], bool]) -> dict[Hashable, str]:
    """Return a distinct ASCII identifier for each name. A name that already is one stays, unless it is reserved."""
    chosen: dict[Hashable, str] = {}
    for name in sorted(dict.fromkeys(names), key=lambda name: not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII)):
        text = "".join(map(_in_ascii, unicodedata.normalize("NFKD", str(name))))
        text = re.sub(r"[^A-Za-z0-9]", "_", text)[:_LONGEST_IDENTIFIER]
        text = text if text[:1].isalpha() else f"v_{text}"
        while is_reserved(text) or text in chosen.values():
            text += "_"
        chosen[name] = text
    return chosen


def wrapped(statement: str, indentation: int = 4) -> list[str]:
    """Return the lines of a long statement, or of a comment."""
    width = WIDTH - indentation
    return textwrap.wrap(statement, width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)


def listed(start: str, items: list[str], end: str, split: bool = True) -> list[str]:
    """Return the lines of a list, broken between its items. With `split`, an item that is too long is broken too."""
    lines = [start]
    for place, item in enumerate(items, 1):
        item += end if place == len(items) else ","
        if place == 1 or len(lines[-1]) + len(item) < WIDTH - 4:
            lines[-1] += item if place == 1 else f" {item}"
        else:
            lines.append(f"    {item}")
        if split:
            lines[-1:] = wrapped(lines[-1])
    return lines if items else [start + end]


class Dialect(CodePrinter):
    """What the two languages share. `calls` spells each function that differs from `prefix` and its SymPy name."""

    prefix: str
    calls: Mapping[str, str]
    member: str  # the operator that reads a row's field
    nan: str
    infinity: str

    def _call(self, name: str, *arguments: sp.Basic) -> str:
        texts = [self._print(argument) for argument in arguments]
        if name in self.calls:
            return self.calls[name].format(*texts)
        return f"{self.prefix}{name}({', '.join(texts)})"

    def _print_Float(self, number: sp.Basic) -> str:
        return repr(float(number)).replace("inf", self.infinity)

    _print_Integer = _print_Zero = _print_Rational = _print_Float

    def _print_Infinity(self, _: sp.Basic) -> str:
        return self.infinity

    def _print_NegativeInfinity(self, _: sp.Basic) -> str:
        return f"-{self.infinity}"

    def _print_NaN(self, _: sp.Basic) -> str:
        return self.nan

    def _print_Heaviside(self, node: sp.Expr) -> str:
        return self._call("heaviside", *node.args)

    def _print_Min(self, node: sp.Expr) -> str:
        return self._nested(self.calls["Min"], node)

    def _print_Max(self, node: sp.Expr) -> str:
        return self._nested(self.calls["Max"], node)

    def _print_select(self, node: sp.Expr) -> str:
        value, condition, *rest = node.args
        if condition == sp.true:
            return self._print(value)
        if (
            len(rest) == 2
            and isinstance(condition, sp.Le | sp.Ge)
            and rest[1] == condition.func(*condition.args[::-1], evaluate=False)
        ):
            return self._call("where", condition, value, rest[0])  # one of the two always holds
        return self._call("where", condition, value, node.func(*rest) if rest else sp.nan)

    def _print_ITE(self, node: sp.Expr) -> str:
        return self._call("where", *node.args)

    def _print_Not(self, node: sp.Expr) -> str:
        return self._call("not", *node.args)

    def _joined(self, operator: str, node: sp.Basic) -> str:
        texts = [self._print(part) for part in node.args]
        return texts[0] if len(texts) == 1 else f" {operator} ".join(f"({text})" for text in texts)

    def _print_And(self, node: sp.Expr) -> str:
        return self._joined(self.calls["And"], node)

    _print_all_of = _print_And

    def _print_Or(self, node: sp.Expr) -> str:
        return self._joined(self.calls["Or"], node)

    def _print_Relational(self, node: sp.Expr) -> str:
        return f"{self._print(node.lhs)} {node.rel_op} {self._print(node.rhs)}"

    def in_code(self, formula: sp.Basic, table: str, fields: Mapping[Hashable, str]) -> sp.Basic:
        """Return a formula whose symbols are named by the code that reads them."""
        row = ROW_NAMES[table] + self.member
        own = {AMOUNT: AMOUNT_NAMES[table], PRICE: "price", CAPACITY_PRICE: f"{row}capacity_price", MIDDLE: "middle"}
        names = {symbol: own.get(symbol) or row + fields[symbol.name] for symbol in formula.free_symbols}
        return renamed(with_exact_jumps(formula), {old: sp.Symbol(new, real=True) for old, new in names.items()})

    def body(self, routine: Routine, fields: Mapping[Hashable, str]) -> tuple[list[tuple[str, str]], list[str]]:
        """Return the names and the code of a routine's temporaries, and the code of its results."""
        results = tuple(self.in_code(own, routine.table, fields) for own in routine.results)
        assignments, results = shared_parts(results, sp.numbered_symbols("t", cls=sp.Dummy, real=True))
        fields_of = dict(zip(results, ("value", "slope"), strict=False)) if routine.kind == "point" else {}
        numbered = sp.numbered_symbols("t", start=1, real=True)
        names: dict[sp.Basic, sp.Basic] = {}
        temporaries = []
        for symbol, formula in assignments:
            formula = renamed(formula, dict(names))
            if symbol not in fields_of and _is_plain(formula):
                names[symbol] = formula
                continue
            names[symbol] = sp.Symbol(fields_of[symbol], real=True) if symbol in fields_of else next(numbered)
            temporaries.append((names[symbol].name, self.doprint(formula)))
        return temporaries, [self.doprint(renamed(result, dict(names))) for result in results]


def _is_plain(formula: sp.Basic) -> bool:
    """Return whether a repeated part reads better in place than under a name, and is cheap to repeat."""
    is_arithmetic = all(isinstance(call, sp.Abs) for call in formula.atoms(sp.Function))
    is_arithmetic &= all(power.exp.is_Integer for power in formula.atoms(sp.Pow))
    return is_arithmetic and not formula.is_Add and sp.count_ops(formula) <= _MOST_REPEATED_OPERATIONS


class PythonDialect(Dialect):
    """Python in which every column is a NumPy array."""

    prefix = "np."
    member = "."
    nan = "np.nan"
    infinity = "np.inf"
    calls = {
        **{f"a{name}": f"np.arc{name}({{0}})" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
        **{name: name + "({0})" for name in ("abs", "erf", "erfc")},
        "ceiling": "np.ceil({0})",
        "charged": "charged({0}, {1})",
        "softplus": "np.logaddexp(0.0, {0})",
        "xlogy": "charged({0}, np.log({1}))",
        "not": "np.logical_not({0})",
        "Min": "np.minimum",
        "Max": "np.maximum",
        "And": "&",
        "Or": "|",
    }


class CDialect(Dialect):
    """C99 with its maths library."""

    prefix = ""
    member = "->"
    nan = "NAN"
    infinity = "INFINITY"
    calls = {
        "abs": "fabs({0})",
        "ceiling": "ceil({0})",
        "power": "pow({0}, {1})",
        "softplus": "(larger({0}, 0) + log1p(exp(-fabs({0}))))",
        "logaddexp": "(larger({0}, {1}) + log1p(exp(-fabs({0} - ({1})))))",
        "xlogy": "charged({0}, log({1}))",
        "sign": "({0} > 0 ? 1.0 : {0} < 0 ? -1.0 : 0.0)",
        "heaviside": "({0} > 0 ? 1.0 : {0} < 0 ? 0.0 : {1})",
        "where": "({0} ? {1} : {2})",
        "not": "!({0})",
        "Min": "smaller",
        "Max": "larger",
        "And": "&&",
        "Or": "||",
    }

    def _print_BooleanTrue(self, _: sp.Basic) -> str:
        return "true"

    def _print_BooleanFalse(self, _: sp.Basic) -> str:
        return "false"

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        """Print a power, without the slow `pow` if that is easy."""
        if exponent == 1:
            return self._operand(base)
        if exponent == sp.S.Half:
            return self._call("sqrt", base)
        if exponent in (2, 3, 4):
            return "(" + "*".join([self._operand(base)] * int(exponent)) + ")"
        return self._call("power", base, exponent)
