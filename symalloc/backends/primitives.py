"""The meaning in machine code of each primitive in `runtime.lanes`, where it works on one row.

Each is a single LLVM instruction where possible. Only the sums and extrema over rows may be reordered, and formulas
keep strict IEEE arithmetic. A function here that takes a `builder` emits code through it, and returns the LLVM value
that this code computes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing import Signature
from numba.extending import lower_builtin, overload, type_callable

from symalloc.backends.pipeline import CalleeCompiler
from symalloc.runtime import lanes
from symalloc.runtime.lanes import Formula
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import LARGEST

# Numba's options for a function that only machine code calls, and for one that is also inlined there.
UNWRAPPED: Any = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
OPTIONS: Any = UNWRAPPED | {"forceinline": True, "pipeline_class": CalleeCompiler}
DOUBLE = ir.DoubleType()
Emit = Callable[..., ir.Value]
Values = Sequence[ir.Value]


def define(function: Formula, count: int, result: Callable[..., types.Type], emit: Emit) -> None:
    """Give a function of `count` arguments a meaning in machine code.

    `result` maps the types of the arguments to that of the result. `emit` takes (context, builder, signature, values).
    """
    names = ", ".join(f"a{k}" for k in range(count))
    # Numba reads the count of arguments from the signature, so *arguments would not do.
    typer = eval(f"lambda {names}: result({names})", {"result": result})
    type_callable(function)(lambda context: typer)
    lower_builtin(function, *[types.Any] * count)(emit)


def define_scalar(function: Formula, count: int, emit: Emit, used: int | None = None) -> None:
    """Define a function of doubles. `emit` takes the builder and the first `used` arguments, or all of them."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
        pairs = list(zip(values, signature.args, strict=True))[:used]
        return emit(builder, *(context.cast(builder, value, kind, types.float64) for value, kind in pairs))

    define(function, count, lambda *kinds: types.float64, lower)


def llvm_call(builder: ir.IRBuilder, name: str, *values: ir.Value, flags: tuple[str, ...] = ()) -> ir.Value:
    """Emit a call to the function of doubles that has this name, with these fast-math flags."""
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(DOUBLE, [DOUBLE] * len(values)), name)
    return builder.call(function, values, fastmath=flags)


def _smaller(builder: ir.IRBuilder, value: ir.Value, bound: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", value, bound), value, bound)


def _larger(builder: ir.IRBuilder, value: ir.Value, bound: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", value, bound), value, bound)


def summed(builder: ir.IRBuilder, total: ir.Value, value: ir.Value) -> ir.Value:
    """Emit an addition that LLVM may reorder, so that a sum over rows vectorises."""
    return builder.fadd(total, value, flags=("reassoc", "nsz"))


def _extremum(name: str, worst: float, builder: ir.IRBuilder, so_far: ir.Value, value: ir.Value) -> ir.Value:
    """Emit one step of a running minimum or maximum.

    That vectorises only on a promise of no NaN. So a NaN is first replaced by the value `worst`, which wins the
    comparison, and the promise is true.
    """
    value = builder.select(builder.fcmp_unordered("uno", value, value), DOUBLE(worst), value)
    return llvm_call(builder, f"llvm.{name}.f64", so_far, value, flags=("nnan", "nsz"))


_least = functools.partial(_extremum, "minnum", -LARGEST)
_most = functools.partial(_extremum, "maxnum", LARGEST)
define_scalar(lanes.smaller, 2, _smaller)
define_scalar(lanes.larger, 2, _larger)
define_scalar(lanes.clip, 3, lambda builder, value, low, high: _smaller(builder, _larger(builder, value, low), high))
for _over_rows, _over_segment, _emit in (
    (lanes.lane_sum, lanes.segment_sum, summed),
    (lanes.lane_min, lanes.segment_min, _least),
    (lanes.lane_max, lanes.segment_max, _most),
):
    define_scalar(_over_rows, 2, _emit)
    define_scalar(_over_segment, 3, _emit, used=2)
define_scalar(lanes.segment_scan, 3, lambda builder, total, value: builder.fadd(total, value), used=2)


def _where_type(condition: types.Type, yes: types.Type, no: types.Type) -> types.Type:
    """Return the type of the result of `where`: boolean or integer if both choices are, and else float."""
    if isinstance(yes, types.Boolean) and isinstance(no, types.Boolean):
        return types.boolean
    return types.int64 if isinstance(yes, types.Integer) and isinstance(no, types.Integer) else types.float64


def _where(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    """Emit `where`, as a selection with no branch."""
    kinds = (types.boolean, signature.return_type, signature.return_type)
    return builder.select(*(context.cast(builder, *cast) for cast in zip(values, signature.args, kinds, strict=True)))


def _element_pointer(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Array, array: ir.Value, index: ir.Value
) -> ir.Value:
    """Emit the address of an element, with no check for a negative index, which would stop vectorising."""
    return cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), [index])


def loaded(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, column: ir.Value, index: ir.Value
) -> ir.Value:
    """Emit the load of one row of a column, which may be an array, a scalar or Vectors."""
    if is_vectors(kind):
        entries, starts, stops = cgutils.unpack_tuple(builder, column)
        _, starts_type, stops_type = fields(kind)
        start = loaded(context, builder, starts_type, starts, index)
        stop = loaded(context, builder, stops_type, stops, index)
        return context.make_tuple(builder, _row_type(kind), [entries, start, stop])
    if isinstance(kind, types.Array):
        return builder.load(_element_pointer(context, builder, kind, column, index))
    return column


def fields(kind: Any) -> tuple[types.Type, ...]:
    """Return the types of the members of a tuple type."""
    return kind.types


def is_vectors(kind: types.Type) -> bool:
    return getattr(kind, "instance_class", None) is lanes.Vectors


def _row_type(kind: types.Type) -> types.Type:
    """Return the type of one row of a column of this type."""
    if not is_vectors(kind):
        return types.float64
    entries_type, _, _ = fields(kind)
    return types.NamedTuple([entries_type, types.int64, types.int64], lanes.Vectors)


def _take(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    """Emit `take`: one row of each of a tuple of columns."""
    columns, index = values
    kinds, _ = signature.args
    members = cgutils.unpack_tuple(builder, columns, len(kinds))
    cells = [loaded(context, builder, kind, column, index) for kind, column in zip(kinds, members, strict=True)]
    row = context.make_tuple(builder, signature.return_type, cells)
    return impl_ret_borrowed(context, builder, signature.return_type, row)


def _put(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    """Emit `put`: a store into one row of a column."""
    column, index, value = values
    column_type, _, value_type = signature.args
    value = context.cast(builder, value, value_type, column_type.dtype)
    pointer = _element_pointer(context, builder, column_type, column, index)
    context.pack_value(builder, column_type.dtype, value, pointer)
    return context.get_dummy_value()


def _spread(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    """Emit `spread`: the value that all the rows of one segment share."""
    by_segment, _, segment = values
    kind, _, _ = signature.args
    return builder.load(_element_pointer(context, builder, kind, by_segment, segment))


def _range(context: BaseContext, builder: ir.IRBuilder, first: ir.Value, last: ir.Value) -> ir.Value:
    return context.get_function(range, types.range_state64_type(types.int64, types.int64))(builder, (first, last))


def _lanes(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    """Emit `lanes`, which is a plain range."""
    pairs = zip(values, signature.args, strict=True)
    first, last = (context.cast(builder, value, kind, types.int64) for value, kind in pairs)
    return _range(context, builder, first, last)


def _rows_of(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    """Emit `rows_of`: the range from a segment's offset to the next one."""
    offsets, segment = values
    kind, _ = signature.args
    following = builder.add(segment, segment.type(1))
    first = builder.load(_element_pointer(context, builder, kind, offsets, segment))
    last = builder.load(_element_pointer(context, builder, kind, offsets, following))
    return _range(context, builder, first, last)


def _only_argument(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    (value,) = values
    return value


define(lanes.where, 3, _where_type, _where)
define(lanes.anyone, 1, lambda condition: types.boolean, _only_argument)
define(lanes.take, 2, lambda columns, row: types.BaseTuple.from_types(list(map(_row_type, columns))), _take)
define(lanes.put, 3, lambda column, row, value: types.none, _put)
define(lanes.spread, 3, lambda values, offsets, segment: values.dtype, _spread)
define(lanes.lanes, 2, lambda first, last: types.range_state64_type, _lanes)
define(lanes.rows_of, 2, lambda offsets, segment: types.range_state64_type, _rows_of)
# A function's type says which function it is, so this choice is made in typing, and needs no code.
define(
    lanes.if_formula,
    3,
    lambda formula, without, given: without if isinstance(formula, types.NoneType) else given,
    lambda context, builder, signature, values: context.get_dummy_value(),
)


def as_it_is(function: Formula) -> Formula:
    """Return the function itself. This is a primitive because Numba cannot compile a function that returns one."""
    return function


define(as_it_is, 1, lambda function: function, _only_argument)
overload(scratch, jit_options=OPTIONS)(lambda count: lambda count: np.empty(count))
