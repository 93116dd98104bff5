"""Calls from the searches, which are compiled once for all models, to one model's passes, by their addresses.

A pass is compiled for the types of its block's columns, each an array or one number. A search cannot know those types,
so it hands over a `Sheet`, which says where the columns lie in the solve's store (see `plans`). A relay, compiled once
for each pattern of types, turns each sheet into a tuple of columns and calls the pass. A link is the pair of addresses
of a relay and of a pass.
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
    """A stand-in for a tuple of columns, whose type is the same for every model."""

    store: int  # the address of the solve's floats
    places: int  # the address of integers: the count of rows, and then each column's start in the store


def _tuple_of(kind: type | None, *members: types.Type) -> types.Type:
    """Return Numba's type for a NamedTuple of this class, or for a plain tuple if `kind` is None."""
    return types.BaseTuple.from_types(members, kind)


def _table_of(dtype: Any) -> types.Type:
    """Return Numba's type for a contiguous array of these records."""
    return numba.from_dtype(dtype)[::1]


_INT = types.int64
_FLOAT = types.float64
_BOOL = types.boolean
_FLOATS = _FLOAT[::1]
_SHEET = _tuple_of(Sheet, _INT, _INT)
_SEGMENTS = (_INT, _INT, _INT[::1])
_ROWS = _tuple_of(RowArrays, _SHEET, _SHEET, _FLOATS, _FLOATS)
_RESPONSE_SUMS = _tuple_of(None, _table_of(DEMAND), _table_of(USAGE))
_QUERY = _tuple_of(PriceQuery, _FLOATS, _FLOAT, _BOOL, _BOOL)
_FLOAT_BYTES = 8
# The arguments of each pass. Of its two sheets, the first has the ends and the second the columns.
SIGNATURES = {
    "summary": (*_SEGMENTS, _table_of(SUMMARY), _ROWS),
    "respond": (*_SEGMENTS, _RESPONSE_SUMS, _QUERY, _ROWS, _FLOATS),
    "estimate": (*_SEGMENTS, _table_of(DEMAND), _FLOATS, _ROWS),
    "audit": (
        *_SEGMENTS,
        _table_of(AUDIT),
        _tuple_of(AuditPrices, _FLOATS, _FLOAT, _FLOAT, _FLOAT),
        _tuple_of(AllocatedRows, _SHEET, _SHEET, _FLOATS, _FLOAT),
        _BOOL[::1],
    ),
    "points": (_INT, _INT, _table_of(POINT), _FLOATS, _SHEET, _SHEET, _BOOL),
    "breakpoints": (_INT, _INT, _SHEET, _SHEET, _FLOAT, _BOOL[::1]),
}


def _call(context: Any, builder: Any, address: ir.Value, result: types.Type, kinds: Any, values: Any) -> ir.Value:
    """Emit a call to the compiled function at an address, and return its result."""
    function = builder.inttoptr(address, context.call_conv.get_function_type(result, kinds).as_pointer())
    _status, returned = context.call_conv.call_function(builder, function, result, kinds, values)
    return returned


def _caller(name: str) -> Any:
    """Return the intrinsic `call(link, arguments)` for a kind of pass. It gives the truth of the pass's result."""
    wanted = _tuple_of(None, *SIGNATURES[name])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        addresses, arguments = values
        _, arguments_type = signature.args
        relay, address = cgutils.unpack_tuple(builder, addresses)
        arguments = context.cast(builder, arguments, arguments_type, wanted)
        return _call(context, builder, relay, _BOOL, (_INT, wanted), (address, arguments))

    return intrinsic(lambda context, link, arguments: (_BOOL(link, arguments), emit))


call_summary, call_response, call_estimate, call_audit, call_points, call_breakpoints = map(_caller, SIGNATURES)


def _expanded_type(kind: types.Type, sheets: Iterator[types.Type]) -> types.Type:
    """Return a type with the next of `sheets` in place of each Sheet in it, at any depth."""
    if kind == _SHEET:
        return next(sheets)
    if not isinstance(kind, types.BaseTuple):
        return kind
    return _tuple_of(getattr(kind, "instance_class", None), *(_expanded_type(own, sheets) for own in fields(kind)))


def _expanded(context: Any, builder: Any, value: ir.Value, kind: types.Type, actual: types.Type) -> ir.Value:
    """Emit the conversion of a value to the type `actual`, which has columns wherever `kind` has a Sheet."""
    if not isinstance(kind, types.BaseTuple):
        return value
    members = cgutils.unpack_tuple(builder, value, len(fields(kind)))
    if kind == _SHEET:
        return _columns_of_sheet(context, builder, members, actual)
    parts = [_expanded(context, builder, *own) for own in zip(members, fields(kind), fields(actual), strict=True)]
    return context.make_tuple(builder, actual, parts)


def _columns_of_sheet(context: Any, builder: Any, sheet: list[ir.Value], actual: types.Type) -> ir.Value:
    """Emit the tuple of columns that a sheet stands for. Its arrays are views of the store."""
    store_address, places_address = sheet
    store = builder.inttoptr(store_address, ir.DoubleType().as_pointer())
    places = builder.inttoptr(places_address, ir.IntType(64).as_pointer())
    item_size = context.get_constant(_INT, _FLOAT_BYTES)
    columns = []
    for k, kind in enumerate(fields(actual), 1):
        start = builder.gep(store, [builder.load(cgutils.gep(builder, places, k))])
        if kind == _FLOAT:
            columns.append(builder.load(start))
        else:
            array = context.make_array(kind)(context, builder)
            count = builder.load(places)
            columns.append(populate_array(array, start, [count], [item_size], item_size, None)._getvalue())
    return context.make_tuple(builder, actual, columns)


def _address(function: Any, *kinds: types.Type) -> tuple[int, types.Type]:
    """Compile a function for these types of argument, and return its address and the type of its result."""
    function.compile(kinds)
    compiled = function.overloads[kinds]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name), compiled.signature.return_type


@functools.cache  # which also keeps its code alive
def _relay(given: types.Type, actual: types.Type, result: types.Type) -> Any:
    """Return a function that expands arguments of type `given` to `actual`, and calls a pass by its address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        address, arguments = values
        arguments = _expanded(context, builder, arguments, given, actual)
        found = _call(context, builder, address, result, (actual,), (arguments,))
        return cgutils.false_bit if result == types.none else context.is_true(builder, result, found)

    forward: Any = intrinsic(lambda context, address, arguments: (_BOOL(address, arguments), emit))
    return numba.njit(**UNWRAPPED)(lambda address, arguments: forward(address, arguments))


def link(kernel: Any, name: str, ends: object, columns: object) -> tuple[int, int]:
    """Return the link to a pass of the kind `name`, for blocks with ends and columns like these."""
    given = _tuple_of(None, *SIGNATURES[name])
    actual = _expanded_type(given, map(numba.typeof, (ends, columns)))
    address, result = _address(kernel, actual)
    relay_address, _ = _address(_relay(given, actual, result), _INT, given)
    return relay_address, address
