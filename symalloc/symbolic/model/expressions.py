"""One user's function, checked and put in a normal form: real symbols, exact numbers, known functions."""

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
from symalloc.symbolic.model.aggregates import AGGREGATES, entry_of
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.parser import parse

EXTREME = 1e60  # the square of a constant within this, times any usual data, is still a float
SIMPLE_DENOMINATOR = 12  # other exponents stay floats: SymPy would treat y**0.6137 as a polynomial of degree 6137


class Written(NamedTuple):
    """A function as the user wrote it."""

    expression: sp.Expr
    variable: sp.Symbol


def real(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


def rebuilt(node: sp.Basic, arguments: list[sp.Basic]) -> sp.Basic:
    """`node` with other arguments."""
    if isinstance(node, sp.Min | sp.Max):
        return node.func(*arguments, evaluate=False) if len(set(arguments)) > 1 else arguments[0]
    if isinstance(node, sp.Piecewise) and all(pair.cond is not sp.false for pair in arguments):
        return sp.Piecewise(*arguments, evaluate=arguments[0].cond is sp.true)  # simplifying conditions is slow
    if isinstance(node, sp.lowergamma | sp.uppergamma):
        return node.func(*arguments, evaluate=False)
    if isinstance(node, sp.Abs | sp.sign | sp.LambertW) and not arguments[0].is_number:
        return node.func(*arguments, evaluate=False)  # SymPy would bring in re() and im()
    return node.func(*arguments)


def unevaluated(node: sp.Basic, arguments: list[sp.Basic]) -> sp.Basic:
    """`node` with other arguments, and no simplification at all."""
    if len(arguments) == len(node.args) and all(new is old for new, old in zip(arguments, node.args, strict=True)):
        return node
    if node.is_Add or node.is_Mul:
        return node.func._from_args(arguments, True)
    if isinstance(node, sp.And | sp.Or | sp.Tuple) or node.func.__name__ in ("select", "all_of", "ExprCondPair"):
        return node.func(*arguments)
    return node.func(*arguments, evaluate=False)


def renamed(node: sp.Basic, replacements: dict[sp.Basic, sp.Basic]) -> sp.Basic:
    """Substitute without simplifying. `replacements` also serves as the memo."""
    if node not in replacements:
        parts = [renamed(part, replacements) for part in node.args]
        replacements[node] = unevaluated(node, parts) if parts else node
    return replacements[node]


def is_extreme(number: sp.Expr) -> bool:
    """Whether a constant is so large or small that it must have been split from a power or an exponential."""
    return (
        bool(number.is_finite and number.is_extended_real and number != 0)
        and not 1 / EXTREME < abs(float(number)) < EXTREME
    )


def with_exponentials_joined(product: sp.Expr) -> sp.Expr:
    """One exponential in place of several, and of an extreme constant beside it."""
    found = [factor for factor in product.args if isinstance(factor, sp.exp)]
    constant = sp.Mul(*(factor for factor in product.args if factor.is_number and factor not in found))
    if all(factor.is_number for factor in found) or (len(found) == 1 and not is_extreme(constant)):
        return product
    shift = round(float(sp.log(abs(constant)).n())) if is_extreme(constant) else 0
    if shift:
        constant = (
            sp.Float(f"{(constant * sp.exp(-shift)).n(20):.15g}") if constant.is_Float else constant * sp.exp(-shift)
        )
    joined = sp.exp(sp.Add(shift, *(factor.args[0] for factor in found)), evaluate=False)
    others = [factor for factor in product.args if not factor.is_number and factor not in found]
    return sp.Mul._from_args([constant] * (float(constant) != 1) + others + [joined], True)


def root_form(node: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(a, u - d), if the node is a*u - a*d with a positive number d.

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
    """Floats as the decimals that they print as, so that SymPy rounds nothing. Exponents stay as they are."""
    if node.is_Pow and node.exp.is_Number:
        base = with_exact_numbers(node.base)
        return node if base is node.base else sp.Pow(base, node.exp)
    if node.is_Mul and node.args[0].is_Float and is_extreme(node.args[0]):
        node = with_exponentials_joined(node)
    arguments = [with_exact_numbers(argument) for argument in node.args]
    return (
        exact(node)
        if all(new is old for new, old in zip(arguments, node.args, strict=True))
        else rebuilt(node, arguments)
    )


def substitute(node: sp.Basic, replacements: dict[sp.Basic, sp.Basic]) -> sp.Basic:
    """Like ``xreplace``, without SymPy's slow comparison of the arguments of Min and Max."""
    if node in replacements:
        return replacements[node]
    arguments = [substitute(argument, replacements) for argument in node.args]
    return node if all(new is old for new, old in zip(arguments, node.args, strict=True)) else rebuilt(node, arguments)


def _written_out(node: sp.Basic, where: str) -> sp.Basic:
    """Each Sum as its terms, and each indexed symbol as an entry of an array column."""
    if isinstance(node, sp.Indexed) and node.rank == 1:
        return entry_of(sp.Symbol(node.base.name), node.indices[0])
    if not isinstance(node, sp.Sum):
        parts = [_written_out(part, where) for part in node.args]
        return node if all(new is old for new, old in zip(parts, node.args, strict=True)) else rebuilt(node, parts)
    *inner, (index, first, last) = (limit if len(limit) == 3 else (limit[0], None, None) for limit in node.limits)
    if not (isinstance(first, sp.Integer) and isinstance(last, sp.Integer) and first <= last + 1):
        raise InputError(f"A Sum in {where} needs whole numbers as limits. For a column of vectors, use sum(...).")
    term, terms = sp.Sum(node.function, *inner) if inner else node.function, []
    for k in range(first, last + 1):
        terms.append(_written_out(substitute(term, {index: sp.Integer(k)}), where))
        if k == first and (last - first + 1) * len(list(sp.preorder_traversal(terms[0]))) > vocabulary.MOST_NODES:
            raise InputError(
                f"A Sum in {where} is past the limit of {vocabulary.MOST_NODES} terms. "
                "Put its index in an array column or a parameter, and use sum(...)."
            )
    return sp.Add(*terms)


def with_variable(expression: sp.Expr, name: str) -> Written:
    named = [symbol for symbol in expression.free_symbols if getattr(symbol, "name", None) == name]
    return Written(expression, named[0] if named else sp.Symbol(name))


def read_function(given: Any, where: str, endless: bool) -> tuple[sp.Expr, sp.Symbol | None]:
    """The expression, and its variable if it names one. `where` names it in messages, such as ``eta[3]``."""
    return (_read if isinstance(given, str | sp.Basic | int | float) else _read.__wrapped__)(given, where, endless)


@functools.lru_cache(maxsize=256, typed=True)
def _read(given: Any, where: str, endless: bool) -> tuple[sp.Expr, sp.Symbol | None]:
    variable = None
    if isinstance(given, sp.Lambda):
        if len(given.variables) != 1:
            raise InputError(f"{where} is a Lambda of {len(given.variables)} arguments; it needs exactly one.")
        given, variable = given.expr, given.variables[0]
    if isinstance(given, str):
        text = given
        given = (
            parse(text, where, endless)
            if len(text) < 200 and "Piecewise" not in text
            else Budget(4_000_000).run(lambda: parse(text, where, endless))
        )
        if given is None:
            raise InputError(f"{where} is past the limit on symbolic work. Simplify it, or put its numbers in columns.")
    elif isinstance(given, numbers.Real) and not isinstance(given, sp.Basic | bool):
        given = sp.Integer(int(given)) if isinstance(given, numbers.Integral) else sp.Float(float(given))
    elif isinstance(given, sp.Poly):
        given = given.as_expr()
    if not isinstance(given, sp.Expr):
        hint = " Call it on a SymPy symbol first." if callable(given) else ""
        raise InputError(f"{where} must be a SymPy expression, a string or a number, not {shown(given)}.{hint}")
    vocabulary.check_size(given, where)
    if given.has(sp.Sum, sp.Indexed):
        given = _written_out(given, where)
        vocabulary.check_size(given, where)
    if any(map(is_extreme, given.atoms(sp.Float))):
        given = with_exact_numbers(given)
    return given, variable


def assumptions_of(symbol: sp.Symbol) -> tuple[str, ...]:
    return tuple(name for name in CHECKED_ASSUMPTIONS if symbol.assumptions0.get(name))


def variable_assumptions(symbol: sp.Symbol, where: str, whole: bool) -> tuple[str, ...]:
    assumed = assumptions_of(symbol)
    if "integer" in assumed and not whole:
        raise InputError(f"The variable {symbol} of {where} is assumed integer. For whole amounts, pass integer=True.")
    if "even" in assumed or "odd" in assumed:
        raise InputError(f"The variable {symbol} of {where} is assumed even or odd. Count in pairs instead.")
    return tuple(name for name in assumed if name in ("nonnegative", "nonpositive"))


def exact(number: sp.Basic) -> sp.Expr:
    """A float as the decimal that it prints as."""
    if not isinstance(number, sp.Float) or not number.is_finite:
        return number
    fraction = Fraction(str(number) if is_extreme(number) else repr(float(number)))
    return sp.Rational(fraction.numerator, fraction.denominator)


def simple_exponent(number: sp.Expr) -> sp.Expr:
    fraction = Fraction(float(number)).limit_denominator(SIMPLE_DENOMINATOR)
    return (
        sp.Rational(fraction.numerator, fraction.denominator)
        if float(fraction) == float(number)
        else sp.Float(float(number))
    )


@functools.lru_cache(maxsize=4096)
def normal_form(node: sp.Basic, variable: str | None, where: str) -> sp.Basic:
    """Without a `variable` it is a bound, which may be infinite."""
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
        node = _without_endless_conditions(node)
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


def _without_endless_conditions(node: sp.Piecewise) -> sp.Expr:
    endless = {
        c: c.func(*(a if a.is_infinite else sp.S.Zero for a in c.args))
        for c in node.atoms(sp.Rel)
        if c.has(sp.oo, -sp.oo)
    }
    return node.xreplace(endless) if endless else node
