"""Python functions and SciPy's splines as formulas. Each is called once, on the stand-ins of ``tracing.py``."""

from __future__ import annotations

import functools
import inspect
import numbers
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from inspect import Parameter
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.functions.elementary.miscellaneous import MinMaxBase

from symalloc.data.cells import holds_vectors
from symalloc.data.tables import Table
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array
from symalloc.runtime.program import Title
from symalloc.symbolic.model.elementwise import Unfollowable
from symalloc.symbolic.model.polynomials import POLYNOMIALS, polynomial_formula
from symalloc.symbolic.model.splines import spline_classes
from symalloc.symbolic.model.tracing import Trace, Traced, number_of

_REMEDIES = (
    "Write it with NumPy's functions: np.where(condition, a, b) for a branch, np.minimum and np.maximum for min and "
    "max, and np.log for math.log. Or put its values in a table, and use interp(y, points, values)."
)
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD, Parameter.VAR_POSITIONAL)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
# The classes that construct SymPy's functions. Only some versions have DefinedFunction.
_CONSTRUCTORS = (
    sp.Piecewise,
    sp.Pow,
    MinMaxBase,
    sp.Function,
    *(own for own in sp.log.__mro__ if own.__name__ == "DefinedFunction"),
)
_REDIRECTING = threading.RLock()


class Followed(NamedTuple):
    """What a Python function computes."""

    expression: sp.Expr
    variable: sp.Symbol
    arrays: Mapping[str, Array]  # the vectors of numbers that some of its symbols stand for
    overridden: Mapping[str, Any]  # the defaults that gave way to the data


def is_python_function(given: object) -> bool:
    """Return whether this is to be called. SymPy's symbols and Lambdas can be called too, but are read as they are."""
    return callable(given) and not isinstance(given, sp.Basic)


def followed(function: Any, title: Title, tables: dict[str, Table], where: str) -> Followed:
    """Return the formula of a function whose first argument is the amount, and whose others name the data."""
    amount, *others = _parameters(function, title.variable, where)
    name = title.variable if amount.kind is Parameter.VAR_POSITIONAL else amount.name
    reads_users = title.table == "users" or (title.role == "phi" and name == "y")
    searched = [table for table in tables.values() if reads_users or table.title != "users"]

    def columns_named(name: str) -> list[Any]:
        exact = [table[name] for table in searched if name in table.headers]
        return exact or [table[header] for table in searched for header in table.loose_matches(name)]

    def is_taken(candidate: str) -> bool:
        is_argument = candidate == name or any(candidate == own.name for own in others)
        return is_argument or any(table.loose_matches(candidate) for table in tables.values())

    others = [own for own in others if own.kind not in _VARIADIC]
    overridden = {own.name: own.default for own in others if _may_give_way(own, function) and columns_named(own.name)}
    named = [own.name for own in others if own.default is Parameter.empty or own.name in overridden]
    trace = Trace(where, [own for own in named if any(map(holds_vectors, columns_named(own)[:1]))], is_taken)
    keywords = {own: Traced(sp.Symbol(own), trace) for own in named}
    positional = [keywords.pop(own.name, own.default) for own in others if own.kind is Parameter.POSITIONAL_ONLY]
    variable = sp.Symbol(name)
    try:
        with _calls_redirected():
            expression = number_of(function(Traced(variable, trace), *positional, **keywords))
    except Exception as error:
        trace.faults.append(error)
    if trace.faults:
        raise _refusal(trace.faults[0], where) from trace.faults[0]
    used = {symbol.name for symbol in expression.free_symbols}
    return Followed(expression, variable, {own: trace.arrays[own] for own in trace.arrays if own in used}, overridden)


def _parameters(function: Any, variable: str, where: str) -> list[Parameter]:
    """Return the function's parameters. A spline's or a ufunc's others are options, and never name the data."""
    only_amount = [Parameter(variable, Parameter.POSITIONAL_ONLY)]
    if isinstance(function, np.ufunc) and function.nin != 1:
        raise InputError(
            f"{where} is {function.__name__}, which takes {function.nin} arguments. Name them in a lambda."
        )
    if isinstance(function, (np.ufunc, sp.FunctionClass, *spline_classes())):
        return only_amount
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some compiled functions have no signature
        return only_amount
    if not parameters or parameters[0].kind not in _POSITIONAL:
        raise InputError(f"{where} is a function with no argument for the amount, which must come first.")
    return parameters


def _may_give_way(parameter: Parameter, function: Any) -> bool:
    """Return whether the data may replace this argument's default. What `partial` has fixed stays fixed."""
    is_fixed = isinstance(function, functools.partial) and parameter.name in function.keywords
    is_data = parameter.default is None or isinstance(parameter.default, numbers.Real | list | tuple | np.ndarray)
    return is_data and not is_fixed


def _refusal(error: Exception, where: str) -> InputError:
    """Return the error for a function that could not be followed."""
    if isinstance(error, InputError):
        return InputError(str(error))
    what = str(error) if isinstance(error, Unfollowable) else f"raised {type(error).__name__} ({str(error)[:200]})"
    return InputError(f"{where} is a Python function that cannot be followed with symbols: it {what}. {_REMEDIES}")


@contextmanager
def _calls_redirected() -> Iterator[None]:
    """Let splines, polynomials and SymPy's functions take stand-ins, for which they have no protocol as NumPy has.

    Their methods are wrapped for the length of one call. With any other argument they do just what they did.
    """
    with _REDIRECTING, ExitStack() as stack:
        for kind in spline_classes():
            _wrap(stack, kind, "__call__", functools.partial(_taking_stand_in, _spline_at))
        for kind in POLYNOMIALS:
            _wrap(stack, kind, "__call__", functools.partial(_taking_stand_in, _polynomial_at))
        for kind in _CONSTRUCTORS:
            _wrap(stack, kind, "__new__", _building_stand_in)
        yield


def _wrap(stack: ExitStack, kind: type, name: str, wrapper: Callable[[Any], Any]) -> None:
    """Wrap a class's method until the stack closes."""
    if name in vars(kind):
        stack.callback(setattr, kind, name, vars(kind)[name])
    else:
        stack.callback(delattr, kind, name)
    setattr(kind, name, wrapper(getattr(kind, name)))


def _taking_stand_in(build: Callable[[Any, Traced], sp.Expr], original: Callable[..., Any]) -> Callable[..., Any]:
    """Return the method `original`, but with the formula from `build` as its value at a stand-in."""

    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        if not (arguments and isinstance(arguments[0], Traced)):
            return original(self, *arguments, **options)
        at, *others = arguments
        if others or options:
            at.trace.refuse("calls a spline with options; for a derivative, call spline.derivative() first")
        return at.trace.step(build, self, at)

    return call


def _spline_at(spline: Any, at: Traced) -> sp.Expr:
    return at.trace.spline(spline, at)


def _polynomial_at(polynomial: Any, at: Traced) -> sp.Expr:
    return polynomial_formula(polynomial, number_of(at), at.trace.where)


def _building_stand_in(original: Callable[..., Any]) -> Any:
    """Return a constructor of SymPy's that gives a stand-in for stand-ins, on which a branch would still be seen."""

    def new(kind: type, *arguments: Any, **options: Any) -> Any:
        parts = [part for own in arguments for part in (own if type(own) is tuple else (own,))]
        trace = next((part.trace for part in parts if isinstance(part, Traced)), None)
        if trace is None:
            return original(kind, *arguments, **options)
        return trace.step(original, kind, *map(_without_stand_ins, arguments), **options)

    return staticmethod(new)


def _without_stand_ins(argument: Any) -> Any:
    """Return an argument, or one of the pairs of a Piecewise, with formulas in place of stand-ins."""
    if type(argument) is tuple:
        return tuple(map(_without_stand_ins, argument))
    return argument.formula if isinstance(argument, Traced) else argument
