"""Reads one function of the user's, checks it, and puts it in normal form.

In normal form all symbols are real, all numbers but exponents are exact, and all functions are from a short list
(``vocabulary.py``). This module also has the ways to rebuild an expression that avoid SymPy's own simplification,
which can be slow and can undo a numerically stable form.
"""

from __future__ import annotations

import functools
import numbers
from fractions import Fraction
from typing import Any, NamedTuple

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom

from symalloc.data.schema import CHECKED_ASSUMPTIONS
from symalloc.data.tables import shown
from symalloc.errors import InputError
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.aggregates import AGGREGATES
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.parser import parse

EXTREME = 1e60  # the square of a constant within this, times any usual data, is still a float
SIMPLE_DENOMINATOR = 12  # other exponents stay floats: SymPy would treat y**0.6137 as a polynomial of degree 6137
_SHORT_TEXT = 200  # characters: shorter text without Piecewise is parsed without a budget, whose counting is slow
_PARSING_CALLS = 4_000_000


class Written(NamedTuple):
    """A function as the user wrote it."""

    expression: sp.Expr
    variable: sp.Symbol


def real(name: str) -> sp.Symbol:
    """Return the symbol that stands for this name in normal form."""
    return sp.Symbol(name, real=True)


def _are_unchanged(node: sp.Basic, arguments: list[sp.Basic]) -> bool:
    """Return whether these are the very objects that the node has as its arguments."""
    return all(new is old for new, old in zip(arguments, node.args, strict=True))


def rebuilt(node: sp.Basic, arguments: list[sp.Basic]) -> sp.Basic:
    """Return the node with other arguments, simplified by SymPy except where that is slow or harmful."""
    if isinstance(node, sp.Min | sp.Max):
        return node.func(*arguments, evaluate=False) if len(set(arguments)) > 1 else arguments[0]
    if isinstance(node, sp.Piecewise) and all(pair.cond is not sp.false for pair in arguments):
        return sp.Piecewise(*arguments, evaluate=arguments[0].cond is sp.true)  # simplifying conditions is slow
    if isinstance(node, sp.lowergamma | sp.uppergamma):
        return node.func(*arguments, evaluate=False)  # SymPy would write differences, which cancel
    if isinstance(node, sp.Abs | sp.sign | sp.LambertW) and not arguments[0].is_number:
        return node.func(*arguments, evaluate=False)  # SymPy would bring in re() and im()
    return node.func(*arguments)


def unevaluated(node: sp.Basic, arguments: list[sp.Basic]) -> sp.Basic:
    """Return the node with other arguments, and no simplification at all."""
    if len(arguments) == len(node.args) and _are_unchanged(node, arguments):
        return node
    if node.is_Add or node.is_Mul:
        return node.func._from_args(arguments, True)
    if isinstance(node, sp.And | sp.Or | sp.Tuple) or node.func.__name__ in ("select", "all_of", "ExprCondPair"):
        return node.func(*arguments)
    return node.func(*arguments, evaluate=False)


def renamed(node: sp.Basic, replacements: dict[sp.Basic, sp.Basic]) -> sp.Basic:
    """Return the node with replacements made, and no simplification. `replacements` also serves as the memo."""
    if node not in replacements:
        parts = [renamed(part, replacements) for part in node.args]
        replacements[node] = unevaluated(node, parts) if parts else node
    return replacements[node]


def is_extreme(number: sp.Expr) -> bool:
    """Return whether a constant is so large or small that it must have been split from a power or exponential."""
    return (
        bool(number.is_finite and number.is_extended_real and number != 0)
        and not 1 / EXTREME < abs(float(number)) < EXTREME
    )


def with_exponentials_joined(product: sp.Expr) -> sp.Expr:
    """Return the product with one exponential in place of several, and with any extreme constant moved into it.

    SymPy splits exp(y - 800.0) into a constant and exp(y). Each can overflow or underflow where the product does not.
    """
    exponentials = [factor for factor in product.args if isinstance(factor, sp.exp)]
    constant = sp.Mul(*(factor for factor in product.args if factor.is_number and factor not in exponentials))
    if all(factor.is_number for factor in exponentials) or (len(exponentials) == 1 and not is_extreme(constant)):
        return product
    shift = round(float(sp.log(abs(constant)).n())) if is_extreme(constant) else 0
    if shift:
        remainder = constant * sp.exp(-shift)
        constant = sp.Float(f"{remainder.n(20):.15g}") if constant.is_Float else remainder
    joined = sp.exp(sp.Add(shift, *(factor.args[0] for factor in exponentials)), evaluate=False)
    factors = [factor for factor in product.args if not factor.is_number and factor not in exponentials]
    if float(constant) != 1:
        factors.insert(0, constant)
    return sp.Mul._from_args([*factors, joined], True)


def root_form(node: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """Return the factors (a, u - d) if the node is a*u - a*d with a positive number d, and otherwise None.

    SymPy multiplies (y - d)/k out. With d apart, it is exactly zero at y = d, where a bound or a kink may lie.
    """
    if not node.is_Add:
        return None
    constant, rest = node.as_coeff_Add()
    weight, unit = rest.as_coeff_Mul()
    if not (unit.is_Symbol and constant.is_finite and (constant * weight).is_negative) or abs(weight) == 1:
        return None
    return weight, unit + exact(constant) / exact(weight)


def with_exact_numbers(node: sp.Basic) -> sp.Basic:
    """Return the node with floats as the decimals that they print as, so that SymPy rounds nothing.

    Exponents stay as they are.
    """
    if node.is_Pow and node.exp.is_Number:
        base = with_exact_numbers(node.base)
        return node if base is node.base else sp.Pow(base, node.exp)
    if node.is_Mul and node.args[0].is_Float and is_extreme(node.args[0]):
        node = with_exponentials_joined(node)
    arguments = [with_exact_numbers(argument) for argument in node.args]
    return exact(node) if _are_unchanged(node, arguments) else rebuilt(node, arguments)


def substitute(node: sp.Basic, replacements: dict[sp.Basic, sp.Basic]) -> sp.Basic:
    """Return what ``xreplace`` would, without SymPy's slow comparison of the arguments of Min and Max."""
    if node in replacements:
        return replacements[node]
    return with_arguments(node, [substitute(argument, replacements) for argument in node.args])


def with_arguments(node: sp.Basic, arguments: list[sp.Basic]) -> sp.Basic:
    """Return the node itself if these are its arguments, and otherwise the node rebuilt from them."""
    return node if _are_unchanged(node, arguments) else rebuilt(node, arguments)


def with_variable(expression: sp.Expr, name: str) -> Written:
    """Return the expression as a function of its symbol with this name, which need not occur in it."""
    named = [symbol for symbol in expression.free_symbols if getattr(symbol, "name", None) == name]
    return Written(expression, named[0] if named else sp.Symbol(name))


def read_function(given: Any, where: str, oo_is_infinity: bool) -> tuple[sp.Expr, sp.Symbol | None]:
    """Return the expression, and its variable if it is a Lambda. `where` names it in messages, such as ``eta[3]``."""
    is_hashable = isinstance(given, str | sp.Basic | int | float)
    read = _read if is_hashable else _read.__wrapped__
    return read(given, where, oo_is_infinity)


def _parsed_within_budget(text: str, where: str, oo_is_infinity: bool) -> sp.Expr:
    """Return the parsed text, or refuse it if SymPy needs too long to build it."""
    if len(text) < _SHORT_TEXT and "Piecewise" not in text:
        return parse(text, where, oo_is_infinity)
    expression = Budget(_PARSING_CALLS).run(lambda: parse(text, where, oo_is_infinity))
    if expression is None:
        raise InputError(f"{where} is past the limit on symbolic work. Simplify it, or put its numbers in columns.")
    return expression


@functools.lru_cache(maxsize=256, typed=True)
def _read(given: Any, where: str, oo_is_infinity: bool) -> tuple[sp.Expr, sp.Symbol | None]:
    """Do the work of `read_function`, and remember the result."""
    variable = None
    if isinstance(given, sp.Lambda):
        if len(given.variables) != 1:
            raise InputError(f"{where} is a Lambda of {len(given.variables)} arguments; it needs exactly one.")
        (variable,) = given.variables
        given = given.expr
    if isinstance(given, str):
        given = _parsed_within_budget(given, where, oo_is_infinity)
    elif isinstance(given, numbers.Real) and not isinstance(given, sp.Basic | bool):
        given = sp.Integer(int(given)) if isinstance(given, numbers.Integral) else sp.Float(float(given))
    elif isinstance(given, sp.Poly):
        given = given.as_expr()
    if not isinstance(given, sp.Expr):
        raise InputError(f"{where} must be a SymPy expression, a string, a number or a function, not {shown(given)}.")
    vocabulary.check_size(given, where)
    if any(map(is_extreme, given.atoms(sp.Float))):
        given = with_exact_numbers(given)
    return given, variable


def assumptions_of(symbol: sp.Symbol) -> tuple[str, ...]:
    """Return what SymPy assumes of the symbol, as far as the data is checked against it."""
    return tuple(name for name in CHECKED_ASSUMPTIONS if symbol.assumptions0.get(name))


def variable_assumptions(symbol: sp.Symbol, where: str, whole: bool) -> tuple[str, ...]:
    """Return the signs that SymPy assumes of the variable. Refuse assumptions that no solve can keep."""
    assumed = assumptions_of(symbol)
    if "integer" in assumed and not whole:
        raise InputError(f"The variable {symbol} of {where} is assumed integer. For whole amounts, pass integer=True.")
    if "even" in assumed or "odd" in assumed:
        raise InputError(f"The variable {symbol} of {where} is assumed even or odd. Count in pairs instead.")
    return tuple(name for name in assumed if name in ("nonnegative", "nonpositive"))


def exact(number: sp.Basic) -> sp.Expr:
    """Return a float as the fraction of the decimal that it prints as, and any other node unchanged."""
    if not isinstance(number, sp.Float) or not number.is_finite:
        return number
    fraction = Fraction(str(number) if is_extreme(number) else repr(float(number)))
    return sp.Rational(fraction.numerator, fraction.denominator)


def simple_exponent(number: sp.Expr) -> sp.Expr:
    """Return an exponent as a fraction with a small denominator if it rounds from one, and otherwise as a float."""
    fraction = Fraction(float(number)).limit_denominator(SIMPLE_DENOMINATOR)
    if float(fraction) == float(number):
        return sp.Rational(fraction.numerator, fraction.denominator)
    return sp.Float(float(number))


@functools.lru_cache(maxsize=4096)
def normal_form(node: sp.Basic, variable: str | None, where: str) -> sp.Basic:
    """Return the node in normal form, or refuse it. Without a `variable` it is a bound, which may be infinite."""
    if isinstance(node, BooleanAtom) or (variable is None and node in (sp.oo, -sp.oo)):
        return node
    if node.is_Symbol:
        return real(node.name)
    if node.is_Atom:
        vocabulary.check_constant(node, where, split=True)
        return exact(node)
    if node.is_Pow and node.exp.is_Number:
        vocabulary.check_constant(node.exp, where)
        return sp.Pow(normal_form(node.base, variable, where), simple_exponent(node.exp))
    if isinstance(node, sp.Piecewise) and variable is not None:
        node = _with_infinite_comparisons_decided(node)
    if isinstance(node, ExprCondPair) and node.expr in (sp.oo, -sp.oo):  # it forbids those amounts
        return ExprCondPair(node.expr, normal_form(node.cond, variable, where))
    allowed = (
        *vocabulary.STRUCTURE,
        *vocabulary.SMOOTH,
        *vocabulary.SWITCHES,
        *vocabulary.STAIRS,
        *AGGREGATES,
    )
    if node.func not in vocabulary.REWRITES and not isinstance(node, allowed):
        if node.is_number:
            vocabulary.check_constant(node, where)
            return exact(sp.Float(float(node)))
        raise vocabulary.unsupported(node.func.__name__, where)
    arguments = [normal_form(argument, variable, where) for argument in node.args]
    if variable is not None and arguments[0].has(real(variable)):
        if isinstance(node, sp.lowergamma | sp.uppergamma):
            raise InputError(
                f"{where} has {variable} in the first argument of {node.func.__name__}, which is not supported."
            )
    if isinstance(node, sp.LambertW) and arguments[1:] not in ([], [-1]):
        raise InputError(f"{where} uses a branch of LambertW that is not real. The real ones are 0 and -1.")
    if node.func in vocabulary.REWRITES:
        return vocabulary.REWRITES[node.func](*arguments)
    result = rebuilt(node, arguments)
    if isinstance(result, sp.Expr) and result.is_number and not (variable is None and result.is_infinite):
        vocabulary.check_constant(result, where, split=True)
    return result


def _with_infinite_comparisons_decided(node: sp.Piecewise) -> sp.Expr:
    """Return the node with each comparison against infinity, such as y < oo, decided as for a finite value."""
    decided = {}
    for comparison in node.atoms(sp.Rel):
        if comparison.has(sp.oo, -sp.oo):
            decided[comparison] = comparison.func(
                *(side if side.is_infinite else sp.S.Zero for side in comparison.args)
            )
    return node.xreplace(decided) if decided else node
