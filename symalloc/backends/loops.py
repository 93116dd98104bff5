"""The loop over the entries of a row's vectors (`means_of` in `runtime.vectors`), in machine code.

Its three helpers work on tuples of any length, so they have no Python body: each is emitted as LLVM.
"""

from __future__ import annotations

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import overload

from symalloc.backends.primitives import OPTIONS, Values, define, fields, is_vectors, loaded, summed
from symalloc.runtime.lanes import Formula, Lane
from symalloc.runtime.vectors import means_of


def _at_entry(row: Lane, place: int) -> Lane:
    """Return a row's values, with the entry at this place standing for each vector."""


def _added(totals: Lane, terms: Lane) -> Lane:
    """Return each total plus its term."""


def _divided(totals: Lane, count: int) -> Lane:
    """Return each total divided by the count."""


def _doubles(values: types.BaseTuple, *_: types.Type) -> types.Type:
    """Return the type of each helper's result: as many floats as its first argument has members."""
    return types.UniTuple(types.float64, len(values))


def _emit_entry(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    """Emit `_at_entry`."""
    row, place = values
    row_type, _ = signature.args
    cells = []
    for kind, cell in zip(row_type, cgutils.unpack_tuple(builder, row), strict=True):
        if is_vectors(kind):
            entries, start, _ = cgutils.unpack_tuple(builder, cell)
            entries_type, _, _ = fields(kind)
            cell = loaded(context, builder, entries_type, entries, builder.add(start, place))
        cells.append(cell)
    return context.make_tuple(builder, signature.return_type, cells)


def _emit_added(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    """Emit `_added`."""
    pairs = zip(*(cgutils.unpack_tuple(builder, value) for value in values), strict=True)
    return context.make_tuple(builder, signature.return_type, [summed(builder, *pair) for pair in pairs])


def _emit_divided(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    """Emit `_divided`."""
    totals, count = values
    _, count_type = signature.args
    count = context.cast(builder, count, count_type, types.float64)
    means = [builder.fdiv(total, count) for total in cgutils.unpack_tuple(builder, totals)]
    return context.make_tuple(builder, signature.return_type, means)


define(_at_entry, 2, _doubles, _emit_entry)
define(_added, 2, _doubles, _emit_added)
define(_divided, 2, _doubles, _emit_divided)


@overload(means_of, jit_options=OPTIONS, strict=False)
def _means_of(terms: types.Type, row: types.BaseTuple) -> Formula:
    """Return the implementation of `means_of` for this type of row. Its first vector sets the count of entries."""
    first = next((k for k, kind in enumerate(fields(row)) if is_vectors(kind)), None)
    if first is None:
        return lambda terms, row: terms(*row)

    def loop(terms: Formula, row: Lane) -> Lane:
        count = row[first].stops - row[first].starts
        totals = terms(*_at_entry(row, 0))
        for place in range(1, count):
            totals = _added(totals, terms(*_at_entry(row, place)))
        return _divided(totals, count)

    return loop
