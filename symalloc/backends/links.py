"""Calls from the searches, which are compiled once for all models, to one model's passes, by their addresses.

A pass is compiled for its block's columns, each an array or one number. The searches know only a `Sheet`.
A relay, compiled once for each pattern of columns, stands between the two.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from symalloc.backends.primitives import UNWRAPPED, fields
from symalloc.numeric.certificate.users import AUDIT, AllocatedRows, AuditPrices
from symalloc.numeric.passes.best_responses import DEMAND, SUMMARY, PriceQuery
from symalloc.numeric.passes.points import POINT
from symalloc.numeric.passes.usage import USAGE, RowArrays


class Sheet(NamedTuple):
    """Two addresses: of a solve's floats, and of a count of rows followed by each column's place among those."""

    store: int
    places: int


def _tuple_of(kind: type | None, *members: types.Type) -> types.Type:
    return types.BaseTuple.from_types(members, kind)


def _table_of(dtype: Any) -> types.Type:
    return numba.from_dtype(dtype)[::1]


_INT, _FLOAT, _BOOL = types.int64, types.float64, types.boolean
_FLOATS, _SHEET = _FLOAT[::1], _tuple_of(Sheet, _INT, _INT)
_RUNS, _ROWS = (_INT, _INT, _INT[::1]), _tuple_of(RowArrays, _SHEET, _SHEET, _FLOATS, _FLOATS)
_RESPONSE = (_table_of(DEMAND), _table_of(USAGE)), (_FLOATS, _FLOAT, _BOOL, _BOOL)
# The arguments of each pass. Of its two sheets, the first has the ends and the second the columns.
SIGNATURES = {
    "summary": (*_RUNS, _table_of(SUMMARY), _ROWS),
    "respond": (*_RUNS, _tuple_of(None, *_RESPONSE[0]), _tuple_of(PriceQuery, *_RESPONSE[1]), _ROWS, _FLOATS),
    "estimate": (*_RUNS, _table_of(DEMAND), _FLOATS, _ROWS),
    "audit": (
        *_RUNS,
        _table_of(AUDIT),
        _tuple_of(AuditPrices, _FLOATS, _FLOAT, _FLOAT, _FLOAT),
        _tuple_of(AllocatedRows, _SHEET, _SHEET, _FLOATS, _FLOAT),
        _BOOL[::1],
    ),
    "points": (_INT, _INT, _table_of(POINT), _FLOATS, _SHEET, _SHEET, _BOOL),
    "breakpoints": (_INT, _INT, _SHEET, _SHEET, _FLOAT, _BOOL[::1]),
}


def _call(context: Any, builder: Any, address: ir.Value, result: types.Type, kinds: Any, values: Any) -> ir.Value:
    function = builder.inttoptr(address, context.call_conv.get_function_type(result, kinds).as_pointer())
    return context.call_conv.call_function(builder, function, result, kinds, values)[1]


def _caller(name: str) -> Any:
    """A function of a link, which is the addresses of a relay and of a pass, and of that pass's arguments."""
    wanted = _tuple_of(None, *SIGNATURES[name])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        relay, address = cgutils.unpack_tuple(builder, values[0])
        arguments = context.cast(builder, values[1], signature.args[1], wanted)
        return _call(context, builder, relay, _BOOL, (_INT, wanted), (address, arguments))

    return intrinsic(lambda context, link, arguments: (_BOOL(link, arguments), emit))


call_summary, call_response, call_estimate, call_audit, call_points, call_breakpoints = map(_caller, SIGNATURES)


def _unfolded_type(kind: types.Type, sheets: Iterator[types.Type]) -> types.Type:
    if kind == _SHEET:
        return next(sheets)
    if not isinstance(kind, types.BaseTuple):
        return kind
    return _tuple_of(getattr(kind, "instance_class", None), *(_unfolded_type(own, sheets) for own in fields(kind)))


def _unfolded(context: Any, builder: Any, value: ir.Value, kind: types.Type, actual: types.Type) -> ir.Value:
    if not isinstance(kind, types.BaseTuple):
        return value
    members = cgutils.unpack_tuple(builder, value, len(fields(kind)))
    if kind != _SHEET:
        parts = [_unfolded(context, builder, *own) for own in zip(members, fields(kind), fields(actual), strict=True)]
        return context.make_tuple(builder, actual, parts)
    store, places = (
        builder.inttoptr(own, to.as_pointer())
        for own, to in zip(members, (ir.DoubleType(), ir.IntType(64)), strict=True)
    )
    parts, size = [], context.get_constant(_INT, 8)
    for k, own in enumerate(fields(actual), 1):
        start = builder.gep(store, [builder.load(cgutils.gep(builder, places, k))])
        if own == _FLOAT:
            parts.append(builder.load(start))
        else:
            array = context.make_array(own)(context, builder)
            parts.append(populate_array(array, start, [builder.load(places)], [size], size, None)._getvalue())
    return context.make_tuple(builder, actual, parts)


def _address(function: Any, *kinds: types.Type) -> tuple[int, types.Type]:
    function.compile(kinds)
    compiled = function.overloads[kinds]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name), compiled.signature.return_type


@functools.cache  # which also keeps its code alive
def _relay(given: types.Type, actual: types.Type, result: types.Type) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        arguments = _unfolded(context, builder, values[1], given, actual)
        found = _call(context, builder, values[0], result, (actual,), (arguments,))
        return cgutils.false_bit if result == types.none else context.is_true(builder, result, found)

    forward: Any = intrinsic(lambda context, address, arguments: (_BOOL(address, arguments), emit))
    return numba.njit(**UNWRAPPED)(lambda address, arguments: forward(address, arguments))


def link(kernel: Any, name: str, ends: object, columns: object) -> tuple[int, int]:
    """The link to a pass of the kind `name`, for blocks with ends and columns like these."""
    given = _tuple_of(None, *SIGNATURES[name])
    actual = _unfolded_type(given, map(numba.typeof, (ends, columns)))
    address, result = _address(kernel, actual)
    return _address(_relay(given, actual, result), _INT, given)[0], address
