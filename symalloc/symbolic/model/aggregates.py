"""The functions of array columns as users write them, and what they ask of those columns."""

from __future__ import annotations

from collections.abc import Collection

import sympy as sp

from symalloc.errors import InputError


class _OverEntries(sp.Function):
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


class entry_of(sp.Function):
    """entry_of(vector, place), which is SymPy's vector[place]."""

    nargs = 2
    is_number = False


AGGREGATES = (sum, mean, interp, entry_of)
NOT_ON_DASK = "A Dask DataFrame cannot have array columns. Put them in classes or parameters, or use users.compute()."


def loose(node: sp.Basic, vectors: Collection[str]) -> list[str]:
    """The array columns that no aggregate within the node takes in."""
    if node.is_Symbol:
        return [node.name] * (node.name in vectors)
    parts = {interp: node.args[:1], entry_of: node.args[1:], sum: (), mean: ()}.get(node.func, node.args)
    return sorted({name for part in parts for name in loose(part, vectors)})


def demands(
    expression: sp.Expr, vectors: Collection[str], where: str
) -> tuple[tuple[tuple[str, ...], ...], tuple[str, ...]]:
    """The array columns that run together, and those that hold points."""
    for name in loose(expression, vectors):
        raise InputError(
            f"{name!r} holds vectors, but {where} uses it as one number. Put it inside sum, mean or interp, "
            "or give one number: a column of users or classes has one in each row."
        )
    alike, ascending = [], []
    for node in sorted(expression.atoms(*AGGREGATES), key=sp.default_sort_key):
        if isinstance(node, interp | entry_of):
            vector = node.args[isinstance(node, interp)]
            if not (vector.is_Symbol and vector.name in vectors):
                raise InputError(f"{node} in {where} needs an array column, with a vector in each row, for {vector}.")
        if isinstance(node, entry_of):
            continue
        names = loose(node.args[-1], vectors)
        if not names:
            raise InputError(
                f"{node} in {where} has no array column to run over, with a vector in each row."
                + " The sum over the users needs no writing." * isinstance(node, sum)
            )
        if isinstance(node, interp):
            ascending.append(node.args[1].name)
            names = sorted({*names, ascending[-1]})
        alike.append(tuple(names))
    return tuple(alike), tuple(ascending)
