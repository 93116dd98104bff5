"""The functions of array columns as users write them, and what they ask of those columns."""

from __future__ import annotations

from collections.abc import Collection

import sympy as sp
from sympy.printing.printer import Printer

from symalloc.errors import InputError


class _OverEntries(sp.Function):
    """A linear function of a term's values at the entries of a row, so that derivatives pass through it."""

    nargs = 1
    is_number = False

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        inner = self.args[0].diff(symbol)
        return inner if inner == 0 else self.func(inner)


class sum(_OverEntries):
    """sum(term): the term added up over the entries of a row's array columns, which run together."""


class mean(_OverEntries):
    """mean(term): the term averaged over the entries of a row's array columns, which run together."""


class interp(sp.Function):
    """interp(y, points, values): straight lines through a row's points. The first and last also bound `y`."""

    nargs = 3
    is_number = False

    def __new__(cls, *arguments: object, **options: object) -> sp.Expr:
        if any(hasattr(argument, "__len__") for argument in arguments):
            raise InputError("interp takes symbols. Put its points and values in array columns or in parameters.")
        return super().__new__(cls, *arguments, **options)


class spline(sp.Function):
    """spline(y, knots, c0, c1, ...) is c0[k] + c1[k]*(y - knots[k]) + ... from knot k to the next.

    The first and the last knot also bound `y`.
    """

    is_number = False


class entry_of(sp.Function):
    """entry_of(vector, place), which is SymPy's vector[place]."""

    nargs = 2
    is_number = False

    def _sympystr(self, printer: Printer) -> str:
        vector, place = map(printer.doprint, self.args)
        return f"{vector}[{place}]"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        vector, place = map(printer._print, self.args)
        entry = rf"{vector}\left[{place}\right]"
        return entry if exp is None else f"{{{entry}}}^{{{exp}}}"


AGGREGATES = (sum, mean, interp, spline, entry_of)
NOT_ON_DASK = "A Dask DataFrame cannot have array columns. Put them in classes or parameters, or use users.compute()."


def free_vectors(node: sp.Basic, vectors: Collection[str]) -> list[str]:
    """Return the names of the array columns that are free in the node: those that no aggregate inside it consumes."""
    if node.is_Symbol:
        return [node.name] if node.name in vectors else []
    first = node.args[:1]
    scalar_arguments = {interp: first, spline: first, entry_of: node.args[1:], sum: (), mean: ()}.get(
        node.func, node.args
    )
    return sorted({name for part in scalar_arguments for name in free_vectors(part, vectors)})


def _check_is_array_column(vector: sp.Basic, node: sp.Basic, vectors: Collection[str], where: str) -> None:
    if not (vector.is_Symbol and vector.name in vectors):
        raise InputError(f"{node} in {where} needs an array column, with a vector in each row, for {vector}.")


def array_requirements(
    expression: sp.Expr, vectors: Collection[str], where: str
) -> tuple[tuple[tuple[str, ...], ...], tuple[str, ...]]:
    """Return the groups of array columns that need one length in each row, and the columns that must ascend.

    Refuse an array column outside any aggregate, and an aggregate without an array column.
    """
    if free := free_vectors(expression, vectors):
        raise InputError(
            f"{free[0]!r} holds vectors, but {where} uses it as one number. Put it inside sum, mean or interp, "
            "or give one number: a column of users or classes has one in each row."
        )
    same_length = []
    ascending = []
    for node in sorted(expression.atoms(sum, mean, interp, entry_of), key=sp.default_sort_key):
        if isinstance(node, entry_of):
            vector, _ = node.args
            _check_is_array_column(vector, node, vectors, where)
            continue
        names = free_vectors(node.args[-1], vectors)
        if isinstance(node, interp):
            _, points, _ = node.args
            _check_is_array_column(points, node, vectors, where)
        if not names:
            hint = " The sum over the users needs no writing." if isinstance(node, sum) else ""
            raise InputError(f"{node} in {where} has no array column to run over, with a vector in each row.{hint}")
        if isinstance(node, interp):
            ascending.append(points.name)
            names = sorted({*names, points.name})
        same_length.append(tuple(names))
    return tuple(same_length), tuple(ascending)
