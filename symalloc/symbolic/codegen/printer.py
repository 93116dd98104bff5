"""Prints SymPy expressions as Python source that runs on NumPy arrays and compiles under Numba.

The expressions arrive in numerically stable forms, so nothing here may simplify or regroup them.
"""

from __future__ import annotations

import builtins
import inspect
import keyword
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from symalloc.runtime import elementary, lanes, special, vectors
from symalloc.symbolic.analysis.rounding import is_divisor
from symalloc.symbolic.model.expressions import renamed, unevaluated
from symalloc.symbolic.model.jumps import with_exact_jumps

MOST_NESTED = 20  # choices in one statement: Python refuses source that is nested 200 deep
_MOST_NAME_LENGTH = 60
_MOST_INTEGER_POWER = 64  # up to this, a power is printed with **, which becomes products
_MOST_POWER_OF_ROOT = 15  # up to this, u**(k/2) is printed as sqrt(u)**k

# The module of each library name that generated code may use.
LIBRARY = {
    **{
        name: special.__name__
        for name in vars(special)
        if getattr(getattr(special, name), "__module__", "") == special.__name__
    },
    **{
        name: elementary.__name__
        for name in vars(elementary)
        if not name.startswith("_") and name not in ("np", "Lane", "annotations")
    },
    **dict.fromkeys(("where", "smaller", "larger"), lanes.__name__),
    **dict.fromkeys(("summary_rows", "best_response_rows", "estimate_rows"), "symalloc.numeric.passes.best_responses"),
    **dict.fromkeys(
        ("means_of", "each_of", "stepped_mean", "entry_of", "length_of", "interp_piece_of"), vectors.__name__
    ),
    **dict.fromkeys(("usage_rows", "use_rows"), "symalloc.numeric.passes.usage"),
    **dict.fromkeys(
        ("around_kinks", "around_in_table", "enter_by_kinks", "enter_in_table", "screen_breakpoints"),
        "symalloc.numeric.passes.kinks",
    ),
    **dict.fromkeys(
        ("on_line", "by_guess", "by_newton", "by_powers", "by_bracket"), "symalloc.numeric.passes.interior"
    ),
    "evaluate_rows": "symalloc.numeric.passes.points",
    "audit_rows": "symalloc.numeric.certificate.users",
    "audit_units": "symalloc.numeric.certificate.units",
    "own_price_rows": "symalloc.numeric.passes.own_prices",
    "round_rows": "symalloc.numeric.passes.units",
    "every": "symalloc.numeric.passes.pieces",
}
_TAKEN = {*LIBRARY, "abs", "formula", "kernel", "np", "__debug__"}


def _is_reserved(identifier: str) -> bool:
    """Return whether Python or the generated module needs this identifier for itself."""
    is_special_builtin = identifier.startswith("_") and hasattr(builtins, identifier)
    return keyword.iskeyword(identifier) or identifier in _TAKEN or is_special_builtin


def safe_names(names: Iterable[str], taken: Sequence[str] = ()) -> dict[str, str]:
    """Return a distinct, harmless identifier for each name, as close to it as can be. Valid names choose first."""
    chosen: dict[str, str] = {}
    for name in sorted(dict.fromkeys(names), key=lambda name: not name.isidentifier()):
        text = unicodedata.normalize("NFKC", name)[:_MOST_NAME_LENGTH]  # as Python normalises identifiers
        text = "".join(c if f"a{c}".isidentifier() else "_" for c in text)
        if not text.isidentifier() or text.startswith("__"):
            text = f"v_{text}"
        while _is_reserved(text) or text in taken or text in chosen.values():
            text += "_"
        chosen[name] = text
    return chosen


class CodePrinter(StrPrinter):
    """A printer of code in which every number is a float with all its digits, and nothing becomes complex.

    SymPy calls ``_print_<class>`` for each node. A function without such a method is printed as a call by its name.
    """

    printmethod = "_symalloc_code"

    def _print(self, node: sp.Basic, **options: sp.Basic) -> str:
        """Print any node. A constant expression is folded into one float."""
        if isinstance(node, sp.Expr) and not node.is_Number and not node.free_symbols and node.is_number:
            return self._print_Float(node) if node.is_extended_real else "nan"
        if isinstance(node, sp.Function) and not hasattr(self, f"_print_{node.func.__name__}"):
            return self._call(node.func.__name__, *node.args)
        return str(super()._print(node, **options))

    def _call(self, name: str, *arguments: sp.Basic) -> str:
        return f"{name}({', '.join(map(self._print, arguments))})"

    def _print_Float(self, number: sp.Basic) -> str:
        return repr(float(number))

    _print_Integer = _print_Zero = _print_Rational = _print_Float

    def _print_NaN(self, _: sp.Basic) -> str:
        return "nan"

    _print_ComplexInfinity = _print_NaN

    def _print_Infinity(self, _: sp.Basic) -> str:
        return "inf"

    def _print_NegativeInfinity(self, _: sp.Basic) -> str:
        return "-inf"

    def _print_Mul(self, node: sp.Expr) -> str:
        """Print a product as its sign, its constant and its factors, with one division by all its divisors."""
        constant = sp.Mul(*(factor for factor in node.args if factor.is_number))
        factors = [factor for factor in sorted(node.args, key=sp.default_sort_key) if not factor.is_number]
        divisors = [factor for factor in factors if is_divisor(factor)]
        value = float(constant) if constant.is_extended_real else float("nan")
        numerator = [self._operand(factor) for factor in factors if factor not in divisors]
        if abs(value) != 1:
            numerator.insert(0, repr(abs(value)))
        text = "*".join(numerator or ["1.0"])
        if divisors:
            denominator = "*".join(self._power(divisor.base, -divisor.exp) for divisor in divisors)
            text += f"/{denominator}" if len(divisors) == 1 else f"/({denominator})"
        return f"-{text}" if value < 0 else text

    def _operand(self, node: sp.Expr) -> str:
        """Print a factor or a base, in parentheses if it needs them."""
        text = self._print(node)
        return f"({text})" if node.is_Add or node.is_Mul or text.startswith(("-", "1.0/")) else text

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        """Print a power by products and a square root if that is possible, as `power` is much slower."""
        if exponent.is_Integer and 0 < exponent <= _MOST_INTEGER_POWER:
            operand = self._operand(base)
            if exponent == 1:
                return operand
            return f"({operand})**{exponent.p}" if base.is_Pow else f"{operand}**{exponent.p}"
        if exponent.is_Rational and exponent.q == 2 and 0 < exponent.p <= _MOST_POWER_OF_ROOT:
            root = self._call("sqrt", base)
            return root if exponent.p == 1 else f"{root}**{exponent.p}"
        return self._call("power", base, exponent)

    def _print_Pow(self, node: sp.Expr, rational: bool = False) -> str:
        if is_divisor(node):
            return f"1.0/{self._power(node.base, -node.exp)}"
        return self._power(node.base, node.exp)

    def _print_Add(self, node: sp.Expr, order: Any = None) -> str:
        """Print a sum with its negative terms last. A sum inside it keeps its parentheses."""
        terms = [f"({self._print(t)})" if t.is_Add else self._print(t) for t in node.as_ordered_terms()]
        first, *rest = sorted(terms, key=lambda term: term.startswith("-"))
        return first + "".join(f" - {term[1:]}" if term.startswith("-") else f" + {term}" for term in rest)

    def _print_quotient(self, node: sp.Expr) -> str:
        numerator, denominator = node.args
        return f"({self._operand(numerator)}/{self._print(denominator)})"

    def _print_Abs(self, node: sp.Expr) -> str:
        return self._call("abs", *node.args)

    def _print_Heaviside(self, node: sp.Expr) -> str:
        return self._call("np.heaviside", *node.args)

    def _print_LambertW(self, node: sp.Expr) -> str:
        argument, *branch = node.args
        return self._call("lambert_lower" if branch else "lambert_upper", argument)

    def _print_polygamma(self, node: sp.Expr) -> str:
        order, argument = node.args
        return self._call(("digamma", "trigamma")[int(order)], argument)

    def _nested(self, name: str, node: sp.Expr) -> str:
        """Print a function of many arguments as a balanced tree of calls with two."""
        texts = [self._print(part) for part in node.args]
        while len(texts) > 1:
            texts = [
                f"{name}({', '.join(texts[k : k + 2])})" if k + 1 < len(texts) else texts[k]
                for k in range(0, len(texts), 2)
            ]
        return texts[0]

    def _print_Min(self, node: sp.Expr) -> str:
        return self._nested("np.minimum", node)

    def _print_Max(self, node: sp.Expr) -> str:
        return self._nested("np.maximum", node)

    def _print_select(self, node: sp.Expr) -> str:
        """Print alternating values and conditions as nested calls of `where`. The first condition that holds wins."""
        text = "nan"
        for value, condition in reversed(list(zip(node.args[::2], node.args[1::2], strict=True))):
            if condition == sp.true:
                text = self._print(value)
            else:
                text = f"where({self._print(condition)}, {self._print(value)}, {text})"
        return text

    def _print_Relational(self, node: sp.Expr) -> str:
        return f"{self._print(node.lhs)} {node.rel_op} {self._print(node.rhs)}"

    def _print_And(self, node: sp.Expr) -> str:
        return " & ".join(self.parenthesize(part, PRECEDENCE["Atom"]) for part in node.args)

    def _print_Or(self, node: sp.Expr) -> str:
        return " | ".join(self.parenthesize(part, PRECEDENCE["Atom"]) for part in node.args)

    def _print_Not(self, node: sp.Expr) -> str:
        return self._call("np.logical_not", *node.args)

    def _print_ITE(self, node: sp.Expr) -> str:
        return self._call("where", *node.args)

    def _print_all_of(self, node: sp.Expr) -> str:
        return " & ".join(f"({self._print(part)})" for part in node.args) or "True"


def _count_uses(results: Any) -> dict[Any, int]:
    """Return how often each subexpression is used, if each is computed once. Atoms and constants are left out."""
    uses: dict[Any, int] = {}
    pending = list(results) if isinstance(results, tuple) else [results]
    while pending:
        node = pending.pop()
        if node.args and not (isinstance(node, sp.Expr) and node.is_number):
            uses[node] = uses.get(node, 0) + 1
            if uses[node] == 1:
                pending += node.args
    return uses


def _deserves_name(node: sp.Basic) -> bool:
    """Return whether a repeated node is worth a variable. A condition, a reciprocal or a negation is not."""
    if not isinstance(node, sp.Expr):
        return False
    is_reciprocal = node.is_Pow and node.exp == -1
    is_negation = node.is_Mul and len(node.args) == 2 and node.args[0] == -1
    return not (is_reciprocal or is_negation)


def shared_parts(results: Any, names: Iterator[sp.Symbol]) -> tuple[list[tuple[sp.Symbol, Any]], Any]:
    """Eliminate common subexpressions: return the assignments to temporaries, and the results in terms of those.

    Unlike ``sympy.cse`` this never regroups a stable form.
    """
    uses = _count_uses(results)
    assignments: list[tuple[sp.Symbol, Any]] = []
    rewritten: dict[sp.Basic, sp.Basic] = {}

    def assigned(value: sp.Basic) -> sp.Symbol:
        name = next(names)
        assignments.append((name, value))
        return name

    def visit(node: sp.Basic) -> sp.Basic:
        """Return the node with its repeated parts named, and name the node itself if it is repeated."""
        if node in uses and node not in rewritten:
            parts = [visit(part) for part in node.args]
            # The last choices of a long selection become a statement of their own, and then its default.
            while node.func.__name__ == "select" and len(parts) > 2 * MOST_NESTED:
                default = assigned(node.func(*parts[-2 * MOST_NESTED :]))
                parts[-2 * MOST_NESTED :] = default, sp.true
            plain = unevaluated(node, parts)
            rewritten[node] = assigned(plain) if uses[node] > 1 and _deserves_name(node) else plain
        return rewritten.get(node, node)

    return assignments, tuple(map(visit, results)) if isinstance(results, tuple) else visit(results)


def function_source(name: str, arguments: Sequence[str], results: Any, identifiers: dict[str, str]) -> str:
    """Return the source of one function, written by ``sympy.lambdify``.

    `results` is an expression or a tuple of them. `identifiers` maps each symbol's name to its name in code.
    """
    outputs = results if isinstance(results, tuple) else (results,)
    mapping = {s: sp.Symbol(identifiers[s.name], real=True) for output in outputs for s in output.free_symbols}
    outputs = tuple(renamed(with_exact_jumps(output), mapping) for output in outputs)
    used = set(identifiers.values())
    temporaries = (symbol for symbol in sp.numbered_symbols("t", start=1, real=True) if symbol.name not in used)
    function = sp.lambdify(
        [identifiers[argument] for argument in arguments],
        outputs if isinstance(results, tuple) else outputs[0],
        modules=[{}],
        printer=CodePrinter(),
        cse=lambda expressions: shared_parts(expressions, temporaries),
        use_imps=False,
        docstring_limit=0,
    )
    source = inspect.getsource(function).replace("_lambdifygenerated", name, 1)
    return re.sub(r"return \((.+, .+),\)\n$", r"return \1\n", source) if len(outputs) > 1 else source
