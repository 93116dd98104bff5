"""The loop over a row's vectors, in machine code."""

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
    """A row's values, with one entry in place of each vector."""


def _added(totals: Lane, terms: Lane) -> Lane: ...


def _divided(totals: Lane, count: int) -> Lane: ...


def _doubles(values: types.BaseTuple, *_: types.Type) -> types.Type:
    return types.UniTuple(types.float64, len(values))


def _emit_entry(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    cells = []
    for kind, cell in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
        if is_vectors(kind):
            entries, start, _ = cgutils.unpack_tuple(builder, cell)
            cell = loaded(context, builder, kind[0], entries, builder.add(start, values[1]))
        cells.append(cell)
    return context.make_tuple(builder, signature.return_type, cells)


def _emit_added(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    pairs = zip(*(cgutils.unpack_tuple(builder, value) for value in values), strict=True)
    return context.make_tuple(builder, signature.return_type, [summed(builder, *pair) for pair in pairs])


def _emit_divided(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    count = context.cast(builder, values[1], signature.args[1], types.float64)
    means = [builder.fdiv(total, count) for total in cgutils.unpack_tuple(builder, values[0])]
    return context.make_tuple(builder, signature.return_type, means)


define(_at_entry, 2, _doubles, _emit_entry)
define(_added, 2, _doubles, _emit_added)
define(_divided, 2, _doubles, _emit_divided)


@overload(means_of, jit_options=OPTIONS, strict=False)
def _means_of(terms: types.Type, row: types.BaseTuple) -> Formula:
    first = next((k for k, kind in enumerate(fields(row)) if is_vectors(kind)), None)
    if first is None:
        return lambda terms, row: terms(*row)

    def loop(terms: Formula, row: Lane) -> Lane:
        count, totals = row[first].stops - row[first].starts, terms(*_at_entry(row, 0))
        for place in range(1, count):
            totals = _added(totals, terms(*_at_entry(row, place)))
        return _divided(totals, count)

    return loop
