"""The scalar meanings of the lane primitives, as single LLVM instructions where possible.

Only the sums and extrema over rows may be reordered. Formulas keep strict IEEE arithmetic.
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

UNWRAPPED: Any = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
OPTIONS: Any = UNWRAPPED | {"forceinline": True, "pipeline_class": CalleeCompiler}
DOUBLE = ir.DoubleType()
Emit = Callable[..., ir.Value]
Values = Sequence[ir.Value]


def define(function: Formula, count: int, result: Callable[..., types.Type], emit: Emit) -> None:
    """`result` maps argument types to the result's; `emit` takes (context, builder, signature, values)."""
    names = ", ".join(f"a{k}" for k in range(count))
    typer = eval(
        f"lambda {names}: result({names})", {"result": result}
    )  # Numba reads the argument count from the signature
    type_callable(function)(lambda context: typer)
    lower_builtin(function, *[types.Any] * count)(emit)


def define_scalar(function: Formula, count: int, emit: Emit, used: int | None = None) -> None:
    """A function of doubles. `emit` takes the builder and the first `used` arguments."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
        pairs = list(zip(values, signature.args, strict=True))[:used]
        return emit(builder, *(context.cast(builder, value, kind, types.float64) for value, kind in pairs))

    define(function, count, lambda *kinds: types.float64, lower)


def llvm_call(builder: ir.IRBuilder, name: str, *values: ir.Value, flags: tuple[str, ...] = ()) -> ir.Value:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(DOUBLE, [DOUBLE] * len(values)), name)
    return builder.call(function, values, fastmath=flags)


def _smaller(builder: ir.IRBuilder, value: ir.Value, bound: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", value, bound), value, bound)


def _larger(builder: ir.IRBuilder, value: ir.Value, bound: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", value, bound), value, bound)


def summed(builder: ir.IRBuilder, total: ir.Value, value: ir.Value) -> ir.Value:
    return builder.fadd(total, value, flags=("reassoc", "nsz"))


def _extremum(name: str, worst: float, builder: ir.IRBuilder, so_far: ir.Value, value: ir.Value) -> ir.Value:
    """It vectorises only on a promise of no NaN. So NaN is made the `worst` value first, and the promise is true."""
    value = builder.select(builder.fcmp_unordered("uno", value, value), DOUBLE(worst), value)
    return llvm_call(builder, f"llvm.{name}.f64", so_far, value, flags=("nnan", "nsz"))


_least, _most = functools.partial(_extremum, "minnum", -LARGEST), functools.partial(_extremum, "maxnum", LARGEST)
define_scalar(lanes.smaller, 2, _smaller)
define_scalar(lanes.larger, 2, _larger)
define_scalar(lanes.clip, 3, lambda builder, value, low, high: _smaller(builder, _larger(builder, value, low), high))
for _tally, _by_run, _emit in (
    (lanes.lane_sum, lanes.segment_sum, summed),
    (lanes.lane_min, lanes.segment_min, _least),
    (lanes.lane_max, lanes.segment_max, _most),
):
    define_scalar(_tally, 2, _emit)
    define_scalar(_by_run, 3, _emit, used=2)
define_scalar(lanes.segment_scan, 3, lambda builder, total, value: builder.fadd(total, value), used=2)


def _where_type(condition: types.Type, yes: types.Type, no: types.Type) -> types.Type:
    if isinstance(yes, types.Boolean) and isinstance(no, types.Boolean):
        return types.boolean
    return types.int64 if isinstance(yes, types.Integer) and isinstance(no, types.Integer) else types.float64


def _where(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    kinds = (types.boolean, signature.return_type, signature.return_type)
    return builder.select(*(context.cast(builder, *cast) for cast in zip(values, signature.args, kinds, strict=True)))


def _cell(context: BaseContext, builder: ir.IRBuilder, kind: types.Array, array: ir.Value, index: ir.Value) -> ir.Value:
    """The address of an element, with no check for a negative index, which would stop vectorising."""
    return cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), [index])


def loaded(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, column: ir.Value, index: ir.Value
) -> ir.Value:
    """One row of a column, which may be a scalar, or Vectors."""
    if is_vectors(kind):
        entries, *places = cgutils.unpack_tuple(builder, column)
        places = [
            loaded(context, builder, own, place, index) for own, place in zip(fields(kind)[1:], places, strict=True)
        ]
        return context.make_tuple(builder, _row_type(kind), [entries, *places])
    return builder.load(_cell(context, builder, kind, column, index)) if isinstance(kind, types.Array) else column


def fields(kind: Any) -> tuple[types.Type, ...]:
    return kind.types


def is_vectors(kind: types.Type) -> bool:
    return getattr(kind, "instance_class", None) is lanes.Vectors


def _row_type(kind: types.Type) -> types.Type:
    return (
        types.NamedTuple([fields(kind)[0], types.int64, types.int64], lanes.Vectors)
        if is_vectors(kind)
        else types.float64
    )


def _take(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    columns = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0], len(signature.args[0])), strict=True)
    row = context.make_tuple(builder, signature.return_type, [loaded(context, builder, *c, values[1]) for c in columns])
    return impl_ret_borrowed(context, builder, signature.return_type, row)


def _put(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    kind = signature.args[0].dtype
    value = context.cast(builder, values[2], signature.args[2], kind)
    context.pack_value(builder, kind, value, _cell(context, builder, signature.args[0], values[0], values[1]))
    return context.get_dummy_value()


def _spread(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    return builder.load(_cell(context, builder, signature.args[0], values[0], values[2]))


def _range(context: BaseContext, builder: ir.IRBuilder, first: ir.Value, last: ir.Value) -> ir.Value:
    return context.get_function(range, types.range_state64_type(types.int64, types.int64))(builder, (first, last))


def _lanes(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    return _range(
        context,
        builder,
        *(context.cast(builder, value, kind, types.int64) for value, kind in zip(values, signature.args, strict=True)),
    )


def _rows_of(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    places = (values[1], builder.add(values[1], values[1].type(1)))
    return _range(
        context, builder, *(builder.load(_cell(context, builder, signature.args[0], values[0], k)) for k in places)
    )


define(lanes.where, 3, _where_type, _where)
define(lanes.anyone, 1, lambda condition: types.boolean, lambda context, builder, signature, values: values[0])
define(lanes.take, 2, lambda columns, row: types.BaseTuple.from_types(list(map(_row_type, columns))), _take)
define(lanes.put, 3, lambda column, row, value: types.none, _put)
define(lanes.spread, 3, lambda values, offsets, run: values.dtype, _spread)
define(lanes.lanes, 2, lambda first, last: types.range_state64_type, _lanes)
define(lanes.rows_of, 2, lambda offsets, run: types.range_state64_type, _rows_of)
define(
    lanes.by_kind,
    3,
    lambda formula, without, given: without if isinstance(formula, types.NoneType) else given,
    lambda context, builder, signature, values: context.get_dummy_value(),
)


def as_it_is(function: Formula) -> Formula:
    """Numba cannot compile a function that returns one."""
    return function


define(as_it_is, 1, lambda function: function, lambda context, builder, signature, values: values[0])
overload(scratch, jit_options=OPTIONS)(lambda count: lambda count: np.empty(count))
