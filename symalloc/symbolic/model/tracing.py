"""Stand-ins for numbers, which record as a formula whatever a Python function does with them.

Anything that would need their value is refused. The refusal is also kept, since the function may catch it.
"""

from __future__ import annotations

import functools
import itertools
import numbers
import sys
from collections.abc import Callable, Collection, Iterator
from typing import Any, NoReturn

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from symalloc.data.tables import shown
from symalloc.runtime.lanes import Array
from symalloc.symbolic.model import aggregates
from symalloc.symbolic.model.elementwise import Unfollowable, applied, as_number, first_that_holds, maximum, minimum
from symalloc.symbolic.model.expressions import exact
from symalloc.symbolic.model.splines import polynomial_pieces


class Trace:
    """The record of one call. `vectors` names the array columns, and `is_taken` says whether the data has a name."""

    def __init__(self, where: str, vectors: Collection[str], is_taken: Callable[[str], bool]) -> None:
        self.where = where
        self.vectors = vectors
        self.is_taken = is_taken
        self.arrays: dict[str, Array] = {}  # the tables of numbers that the formula reads, by their symbols' names
        self.faults: list[Exception] = []

    def refuse(self, what: str) -> NoReturn:
        self.faults.append(Unfollowable(what))
        raise self.faults[-1]

    def step(self, build: Callable[..., sp.Basic], *arguments: Any, **options: Any) -> Traced:
        """Return the stand-in for the formula that `build` returns. Keep any error, and raise it too."""
        try:
            return Traced(build(*arguments, **options), self)
        except Exception as error:
            self.faults.append(error)
            raise

    def array(self, stem: str, values: Array) -> sp.Symbol:
        """Return a new symbol that stands for a vector of numbers."""
        names = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
        name = next(name for name in names if name not in self.arrays and not self.is_taken(name))
        self.arrays[name] = values
        return sp.Symbol(name)

    def spline(self, spline: Any, at: Any) -> sp.Expr:
        """Return the formula for one of SciPy's splines."""
        knots, coefficients = polynomial_pieces(spline, self.where)
        columns = [self.array(f"coef{power}", own) for power, own in enumerate(coefficients)]
        return aggregates.spline(number_of(at), self.array("knots", knots), *columns)


def formula_of(value: Any) -> sp.Basic:
    """Return the expression or the condition that a value stands for. A float is the decimal that it prints as."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Traced):
        return value.formula
    if isinstance(value, sp.Expr | Boolean):
        return value
    if isinstance(value, bool | np.bool_):
        return sp.true if value else sp.false
    if isinstance(value, numbers.Rational):
        return sp.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, numbers.Real):
        return exact(sp.Float(float(value)))
    if np.iterable(value) and not isinstance(value, str):
        raise Unfollowable("has an array where one number is needed: put it in users, and name it as an argument")
    raise Unfollowable(f"has {shown(value)} where a number is needed")


def number_of(value: Any) -> sp.Expr:
    return as_number(formula_of(value))


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    """Return the method for one of Python's operators."""

    def method(self: Traced, *others: Any) -> Traced:
        return self.__array_ufunc__(ufunc, "__call__", *((*others, self) if reflected else (self, *others)))

    return method


def _operators(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(ufunc), _operator(ufunc, reflected=True)


class Traced:
    """A stand-in for one row's number, vector or truth value."""

    _op_priority = 100.0  # so that SymPy leaves mixed arithmetic to this class

    def __init__(self, formula: sp.Basic, trace: Trace) -> None:
        self.formula = formula
        self.trace = trace

    def __repr__(self) -> str:
        return str(self.formula)

    def _sympy_(self) -> sp.Basic:
        return self.formula

    def _is_vector(self) -> bool:
        return bool(aggregates.free_vectors(self.formula, self.trace.vectors))

    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __truediv__, __rtruediv__ = _operators(np.divide)
    __floordiv__, __rfloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__ = _operators(np.remainder)
    __pow__, __rpow__ = _operators(np.power)
    __and__, __rand__ = _operators(np.bitwise_and)
    __or__, __ror__ = _operators(np.bitwise_or)
    __xor__, __rxor__ = _operators(np.bitwise_xor)
    __lt__, __gt__ = _operators(np.less)
    __le__, __ge__ = _operators(np.less_equal)
    __eq__ = _operator(np.equal)
    __ne__ = _operator(np.not_equal)
    __neg__ = _operator(np.negative)
    __pos__ = _operator(np.positive)
    __abs__ = _operator(np.absolute)
    __invert__ = _operator(np.invert)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Traced:
        if method != "__call__":
            self.trace.refuse(f"calls {ufunc.__name__}.{method}, which is not supported")
        if options:
            self.trace.refuse(f"calls {ufunc.__name__} with {next(iter(options))}=, which is not supported")
        if ufunc is np.matmul:
            return np.dot(*inputs)
        return self.trace.step(lambda: applied(ufunc, [formula_of(value) for value in inputs]))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Traced:
        if function not in _ARRAY_FUNCTIONS:
            self.trace.refuse(f"calls {function.__name__}, which is not supported")
        return self.trace.step(_ARRAY_FUNCTIONS[function], self.trace, *arguments, **options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """Return an array of this one object, on which NumPy's arithmetic comes back here."""
        if self._is_vector() or (dtype is not None and np.dtype(dtype).kind != "O"):
            self.trace.refuse("turns a value into an array of floats: drop any np.asarray, and call no compiled code")
        array = np.empty((), object)
        array[()] = self
        return array

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """Return an array's method, or a function such as `log` that NumPy seeks on the objects in an array."""
        function = None if name.startswith("_") else vars(np).get(name)
        if isinstance(function, np.ufunc) or name in ("sum", "mean", "clip", "dot", "copy"):
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"a stand-in for a number has no attribute {name!r}")

    def astype(self, dtype: Any) -> Traced:
        if isinstance(self.formula, sp.Expr) and np.dtype(dtype) != np.float64:
            self.trace.refuse(f"converts a number to {np.dtype(dtype)}")
        return self if np.dtype(dtype).kind == "b" else Traced(as_number(self.formula), self.trace)

    def __matmul__(self, other: Any) -> Traced:
        return np.dot(self, other)  # type: ignore[call-overload]

    def __getitem__(self, place: Any) -> Traced:
        if not (self._is_vector() and self.formula.is_Symbol and isinstance(place, numbers.Integral)):
            self.trace.refuse("indexes a value, where only an array column can be indexed, by a whole number")
        return Traced(aggregates.entry_of(self.formula, int(place)), self.trace)

    def __setitem__(self, place: Any, value: Any) -> NoReturn:
        self.trace.refuse("assigns to part of an array")

    def __iter__(self) -> Iterator[Any]:
        if self._is_vector():
            self.trace.refuse("loops over an array column, where np.sum or np.mean would serve")
        raise TypeError("the amount and each column stand for one row's number, which is not iterable")

    def __bool__(self) -> NoReturn:
        self.trace.refuse(f"branches on {self}, as if, and, or, min and max do")

    def __float__(self) -> NoReturn:
        self.trace.refuse(f"needs {self} as a plain number, as float, int, round and the module math do")

    __int__ = __index__ = __complex__ = __trunc__ = __float__

    def __round__(self, digits: Any = None) -> NoReturn:
        self.__float__()

    def __hash__(self) -> int:
        if sys._getframe(1).f_globals.get("__name__", "").startswith("sympy."):
            raise TypeError("unhashable type: 'Traced'")  # SymPy then does without its cache
        self.trace.refuse(f"looks {self} up in a dict, a set or a cache")


def _where(trace: Trace, condition: Any, yes: Any, no: Any) -> sp.Expr:
    return _select(trace, [condition], [yes], no)


def _select(trace: Trace, condlist: Any, choicelist: Any, default: Any = 0) -> sp.Expr:
    choices = zip(map(formula_of, choicelist), map(formula_of, condlist), strict=True)
    return first_that_holds(list(choices), formula_of(default))


def _piecewise(trace: Trace, x: Any, condlist: Any, funclist: Any) -> sp.Expr:
    """Return the formula for np.piecewise, in which the last condition that holds decides."""
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    values = [own(x) if callable(own) and not isinstance(own, sp.Basic) else own for own in funclist]
    default = values.pop() if len(values) == len(conditions) + 1 else 0
    return _select(trace, conditions[::-1], values[::-1], default)


def _clip(trace: Trace, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> sp.Expr:
    lows = [number_of(low) for low in (a_min, min) if low is not None]
    highs = [number_of(high) for high in (a_max, max) if high is not None]
    return minimum(maximum(number_of(a), *lows), *highs)


def _interp(trace: Trace, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> sp.Expr:
    """Return the formula for np.interp, which is constant beyond its points."""
    u = number_of(x)
    points = _vector(trace, "points", xp)
    values = _vector(trace, "values", fp)

    def value_at(place: int) -> sp.Expr:
        vectors = aggregates.free_vectors(values, {*trace.vectors, *trace.arrays})
        return values.xreplace({sp.Symbol(name): aggregates.entry_of(sp.Symbol(name), place) for name in vectors})

    below = value_at(0) if left is None else number_of(left)
    above = value_at(-1) if right is None else number_of(right)
    outside = [(below, u < aggregates.entry_of(points, 0)), (above, u > aggregates.entry_of(points, -1))]
    return first_that_holds(outside, aggregates.interp(u, points, values))


def _vector(trace: Trace, stem: str, given: Any) -> sp.Expr:
    """Return the formula for an array column, or a new symbol for a list of numbers."""
    if isinstance(given, Traced):
        return given.formula
    if any(isinstance(entry, Traced) for entry in given):
        raise Unfollowable("gives interp a list that holds columns, where it needs numbers or an array column")
    values = np.array(given, float)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise Unfollowable(f"gives interp {stem} that are not one list of finite numbers")
    return trace.array(stem, values)


def _over_entries(aggregate: Any, trace: Trace, a: Any, axis: int | None = None) -> sp.Expr:
    if axis not in (None, 0, -1):
        raise Unfollowable(f"sums along axis {axis}, where an array column stands for one row's vector")
    return aggregate(number_of(a))


def _average(trace: Trace, a: Any, axis: int | None = None, weights: Any = None) -> sp.Expr:
    if weights is None:
        return _over_entries(aggregates.mean, trace, a, axis)
    return _dot(trace, a, weights) / _over_entries(aggregates.sum, trace, weights, axis)


def _dot(trace: Trace, a: Any, b: Any) -> sp.Expr:
    factors = number_of(a), number_of(b)
    are_vectors = all(aggregates.free_vectors(factor, trace.vectors) for factor in factors)
    return aggregates.sum(sp.Mul(*factors)) if are_vectors else sp.Mul(*factors)


def _polyval(trace: Trace, p: Any, x: Any) -> sp.Expr:
    return sp.Add(*(number_of(weight) * number_of(x) ** power for power, weight in enumerate(reversed(list(p)))))


_ARRAY_FUNCTIONS: dict[Any, Callable[..., sp.Basic]] = {
    np.where: _where,
    np.select: _select,
    np.piecewise: _piecewise,
    np.clip: _clip,
    np.interp: _interp,
    np.sum: functools.partial(_over_entries, aggregates.sum),
    np.mean: functools.partial(_over_entries, aggregates.mean),
    np.average: _average,
    np.dot: _dot,
    np.polyval: _polyval,
    np.sinc: lambda trace, x: sp.sinc(sp.pi * number_of(x)),
    np.copy: lambda trace, a: formula_of(a),
    np.zeros_like: lambda trace, a: sp.S.Zero,
    np.ones_like: lambda trace, a: sp.S.One,
}
