"""The scalar meanings of the lane primitives, as single LLVM instructions where possible.

Only the sums and extrema over rows may be reordered. Formulas keep strict IEEE arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from symalloc.runtime import lanes

OPTIONS: Any = {"error_model": "numpy", "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
DOUBLE = ir.DoubleType()
Emit = Callable[..., Any]


def _define(function: Any, count: int, result: Callable[..., Any], emit: Emit) -> None:
    """`result` maps argument types to the result's; `emit` takes (context, builder, signature, values)."""
    names = ", ".join(f"a{k}" for k in range(count))
    typer = eval(
        f"lambda {names}: result({names})", {"result": result}
    )  # Numba reads the argument count from the signature
    type_callable(function)(lambda context: typer)
    lower_builtin(function, *[types.Any] * count)(emit)


def define_scalar(function: Any, count: int, emit: Emit, used: int | None = None) -> None:
    """A function of doubles. `emit` takes the builder and the first `used` arguments."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = list(zip(values, signature.args, strict=True))[:used]
        return emit(builder, *(context.cast(builder, value, kind, types.float64) for value, kind in pairs))

    _define(function, count, lambda *kinds: types.float64, lower)


def llvm_call(builder: Any, name: str, *values: Any, flags: tuple[str, ...] = ()) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(DOUBLE, [DOUBLE] * len(values)), name)
    return builder.call(function, values, fastmath=flags)


def _smaller(builder: Any, value: Any, bound: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", value, bound), value, bound)


def _larger(builder: Any, value: Any, bound: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", value, bound), value, bound)


def _sum(builder: Any, total: Any, value: Any) -> Any:
    return builder.fadd(total, value, flags=("reassoc", "nsz"))


def _least(builder: Any, least: Any, value: Any) -> Any:
    return llvm_call(builder, "llvm.minnum.f64", least, value, flags=("nnan", "nsz"))  # callers clip NaN away first


def _most(builder: Any, most: Any, value: Any) -> Any:
    return llvm_call(builder, "llvm.maxnum.f64", most, value, flags=("nnan", "nsz"))


define_scalar(lanes.smaller, 2, _smaller)
define_scalar(lanes.larger, 2, _larger)
define_scalar(lanes.clip, 3, lambda builder, value, low, high: _smaller(builder, _larger(builder, value, low), high))
for _tally, _by_run, _emit in (
    (lanes.tally, lanes.run_sum, _sum),
    (lanes.tally_least, lanes.run_least, _least),
    (lanes.tally_most, lanes.run_most, _most),
):
    define_scalar(_tally, 2, _emit)
    define_scalar(_by_run, 3, _emit, used=2)
define_scalar(lanes.run_scan, 3, lambda builder, total, value: builder.fadd(total, value), used=2)


def _where_type(condition: Any, yes: Any, no: Any) -> Any:
    if isinstance(yes, types.Boolean) and isinstance(no, types.Boolean):
        return types.boolean
    return types.int64 if isinstance(yes, types.Integer) and isinstance(no, types.Integer) else types.float64


def _where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds = (types.boolean, signature.return_type, signature.return_type)
    return builder.select(*(context.cast(builder, *cast) for cast in zip(values, signature.args, kinds, strict=True)))


def _cell(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """The address of an element, with no check for a negative index, which would stop vectorising."""
    return cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), [index])


def _take(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    cells = [
        builder.load(_cell(context, builder, kind, column, values[1])) if isinstance(kind, types.Array) else column
        for kind, column in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0], len(signature.args[0])), strict=True
        )
    ]
    return context.make_tuple(builder, signature.return_type, cells)


def _put(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0].dtype
    value = context.cast(builder, values[2], signature.args[2], kind)
    context.pack_value(builder, kind, value, _cell(context, builder, signature.args[0], values[0], values[1]))
    return context.get_dummy_value()


def _spread(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_cell(context, builder, signature.args[0], values[0], values[2]))


def _emit_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Always writes, and counts the row only if it is wanted, so there is no branch to mispredict."""
    kind, count = signature.args[0], context.cast(builder, values[1], signature.args[1], types.int64)
    table = context.make_array(kind)(context, builder, values[0])
    for line, field in enumerate(cgutils.unpack_tuple(builder, values[3], len(signature.args[3]))):
        builder.store(field, cgutils.get_item_pointer(context, builder, kind, table, [count.type(line), count]))
    return builder.add(count, builder.zext(values[2], count.type))


def _range(context: Any, builder: Any, first: Any, last: Any) -> Any:
    return context.get_function(range, types.range_state64_type(types.int64, types.int64))(builder, (first, last))


def _lanes(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _range(
        context,
        builder,
        *(context.cast(builder, value, kind, types.int64) for value, kind in zip(values, signature.args, strict=True)),
    )


def _rows_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    places = (values[1], builder.add(values[1], values[1].type(1)))
    return _range(
        context, builder, *(builder.load(_cell(context, builder, signature.args[0], values[0], k)) for k in places)
    )


_define(lanes.where, 3, _where_type, _where)
_define(lanes.anyone, 1, lambda condition: types.boolean, lambda context, builder, signature, values: values[0])
_define(lanes.position, 1, lambda lane: lane, lambda context, builder, signature, values: values[0])
_define(lanes.take, 2, lambda columns, row: types.BaseTuple.from_types([types.float64] * len(columns)), _take)
_define(lanes.put, 3, lambda column, row, value: types.none, _put)
_define(lanes.spread, 3, lambda values, cuts, run: values.dtype, _spread)
_define(lanes.lanes, 2, lambda first, last: types.range_state64_type, _lanes)
_define(lanes.rows_of, 2, lambda cuts, run: types.range_state64_type, _rows_of)
_define(lanes.emit, 4, lambda table, count, wanted, fields: types.int64, _emit_row)
