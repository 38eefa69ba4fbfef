"""A SIMD vector for kernels: one number for each of the pieces that are computed side by side.

`load` reads one from the last axis of an array and `store` writes one. In between it takes
``+ - * /``, with numbers too, and stays in registers. Plain loops over lanes run at half the speed
and compile more slowly, because the compiler must allow for overlapping arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from msmbayes._types import Array
from msmbayes.kernels.jit import allocating, inner

LANES = 32

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FLAGS = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Return the arguments as vectors, with a number repeated in every lane."""
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    vectors = []
    for kind, value in zip(kinds, values, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, _DOUBLES(ir.Undefined), everywhere)
        vectors.append(value)
    return vectors


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: emit(
        builder, *_vectors(context, builder, signature.args, values)
    )


def _define(operators: tuple[Any, Any], instruction: str) -> None:
    emit = _lowering(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    for function in operators:
        type_callable(function)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
        for kinds in (_LANES, _LANES), (_LANES, types.Float), (types.Float, _LANES):
            lower_builtin(function, *kinds)(emit)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


def _address(context: Any, builder: Any, kind: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, row).data
    return builder.bitcast(data, _DOUBLES.as_pointer())


def _is_row(kind: Any) -> bool:
    return (kind.dtype, kind.ndim, kind.layout) == (types.float64, 1, "C")


@intrinsic
def load(_: Any, row: Any) -> Any:
    """Read a contiguous row of `LANES` numbers."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, row, values[0]), align=8)

    return (_LANES(row), emit) if _is_row(row) else None


@intrinsic
def store(_: Any, row: Any, value: Any) -> Any:
    """Write a vector, or one number throughout, to a contiguous row."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (vector,) = _vectors(context, builder, [value], values[1:])
        builder.store(vector, _address(context, builder, row, values[0]), align=8)
        return context.get_dummy_value()

    return (types.none(row, value), emit) if _is_row(row) else None


@intrinsic
def where_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Take ``then`` in the lanes where a > b, and ``otherwise`` in the rest."""
    return _LANES(a, b, then, otherwise), _lowering(
        lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered(">", a, b), x, y)
    )


@intrinsic
def count_above(_: Any, a: Any, b: Any) -> Any:
    """Count the lanes where a > b."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES))
        return builder.zext(builder.ctpop(bits), ir.IntType(64))

    return types.int64(a, b), _lowering(emit)


@intrinsic
def _nearest(_: Any, x: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        rint = cgutils.get_or_insert_function(builder.module, kind, f"llvm.rint.v{LANES}f64")
        return builder.call(rint, [x])

    return _LANES(x), _lowering(emit)


@intrinsic
def _two_to_the(_: Any, power: Any) -> Any:
    def emit(builder: Any, power: Any) -> Any:
        # Adding 2⁵² leaves the biased exponent in the lowest bits.
        biased = builder.fadd(power, _DOUBLES([2.0**52 + 1023] * LANES))
        bits = builder.shl(builder.bitcast(biased, _INTEGERS), _INTEGERS([52] * LANES))
        return builder.bitcast(bits, _DOUBLES)

    return _LANES(power), _lowering(emit)


_LOG2_E = 1 / math.log(2)
# log 2 in two parts; the first has so few bits that its multiples are exact.
_LOG_2_HIGH = 0.693145751953125
_LOG_2_LOW = 1.4286068203094173e-06
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@inner
def exponentiate(row: Array) -> None:
    """Replace each lane's value, clipped to ±700, with its exponential."""
    x = load(row)
    x = where_above(x, 700.0, 700.0, where_above(-700.0, x, -700.0, x))
    power = _nearest(x * _LOG2_E)
    rest = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    total = rest * _TAYLOR[0] + _TAYLOR[1]
    for k in range(2, 14):
        total = total * rest + _TAYLOR[k]
    store(row, total * _two_to_the(power))


@inner
def fill(block: Array, value: float) -> None:
    """Set every lane of every row."""
    for row in range(block.shape[0]):
        store(block[row], value)


@inner
def copy(block: Array, out: Array) -> None:
    """Copy every lane of every row."""
    for row in range(block.shape[0]):
        store(out[row], load(block[row]))


@intrinsic
def borrow(_: Any, arrays: Any) -> Any:
    """Return an array, or a tuple of them, whose views skip atomic reference counting.

    The original must stay alive meanwhile: an argument does, and `outlive` keeps any other.
    """

    def strip(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            parts = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
            return context.make_tuple(builder, kind, [strip(context, builder, *p) for p in parts])
        model = context.data_model_manager[kind]
        return model.set(builder, value, model.get(builder, value, "meminfo").type(None), "meminfo")

    return arrays(arrays), lambda context, builder, _, values: strip(
        context, builder, arrays, *values
    )


@intrinsic
def outlive(_: Any, arrays: Any) -> Any:
    """Do nothing, but keep numba from freeing these arrays any earlier."""
    return types.none(arrays), lambda context, *_: context.get_dummy_value()


@allocating
def blocks(outer: int, middle: int, rows: int) -> Array:
    """Allocate an array of these sizes and `LANES`, aligned so that no load spans cache lines."""
    size = outer * middle * rows * LANES
    buffer = np.empty(size + 8)
    skip = (8 - np.int64(buffer.ctypes.data) // 8 % 8) % 8
    return buffer[skip : skip + size].reshape((outer, middle, rows, LANES))
