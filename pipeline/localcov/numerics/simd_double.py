"""The double-precision counterpart of `simd`, for factorisations that float32 cannot carry.

Numba vectorises a loop over the problems, but keeps each running sum in memory and checks the
arrays for overlap at every step. LLVM maps these vectors to whatever registers the machine has.
They take +, -, * and /, and exist only inside a kernel.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from localcov.numerics.jit import helper, inline, intrinsic

LANES = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("localcov.lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@helper
def aligned(size: int) -> NDArray[np.float64]:
    """Room for ``size`` numbers that starts on a cache line."""
    room = np.empty(size + 8)
    start = -(np.int64(room.ctypes.data) // 8) % 8
    return room[start : start + size]


def whole_vectors(rows: NDArray[np.float64], fill: float = 0.0) -> NDArray[np.float64]:
    """For use outside kernels: an aligned copy whose last axis is filled up to whole vectors."""
    shape = (*rows.shape[:-1], -(-rows.shape[-1] // LANES) * LANES)
    out = aligned.py_func(math.prod(shape)).reshape(shape)  # type: ignore[attr-defined]
    out[...] = fill
    out[..., : rows.shape[-1]] = rows
    return out


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index_kind = signature.args[:2]
    if kind.layout != "C" or kind.dtype != types.float64:
        raise TypeError("lanes lie along the last axis of a C-ordered array of doubles")
    array = context.make_array(kind)(context, builder, arguments[0])
    whole = types.UniTuple(types.intp, len(index_kind))
    index = list(
        cgutils.unpack_tuple(builder, context.cast(builder, arguments[1], index_kind, whole))
    )
    index += [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    item = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(item, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector from ``array[index]`` on. Indices left out are 0. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8)

    return _LANES(array, index), build


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set ``array[index]``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _LANES), build


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _LANES(types.float64), build


@intrinsic
def inverse_root(_: Any, vector: Any) -> Any:
    """One over the square root."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
        root = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
        return builder.fdiv(_VECTOR([1.0] * LANES), root)

    return _LANES(_LANES), build


@intrinsic
def _split(_: Any, vector: Any) -> Any:
    """Positive numbers as a power of 2 and a factor between 1/√2 and √2."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), LANES)
        bits, places = builder.bitcast(arguments[0], integers), integers([52] * LANES)
        least = integers([int(np.sqrt(0.5).view(np.int64))] * LANES)
        twos = builder.ashr(builder.sub(bits, least), places)
        factor = builder.bitcast(builder.sub(bits, builder.shl(twos, places)), _VECTOR)
        twos = builder.sitofp(builder.trunc(twos, ir.VectorType(ir.IntType(32), LANES)), _VECTOR)
        return context.make_tuple(builder, signature.return_type, [twos, factor])

    return types.UniTuple(_LANES, 2)(_LANES), build


@inline
def log(vector: Any) -> Any:
    """The logarithm of positive numbers, to 1e-12."""
    twos, factor = _split(vector)
    s = (factor - spread(1.0)) / (factor + spread(1.0))
    series = spread(0.0)
    for odd in range(13, 0, -2):
        series = series * s * s + spread(2 / odd)
    return twos * spread(math.log(2)) + s * series


def _define(function: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))

    type_callable(function)(lambda _: lambda a, b: _LANES if a == b == _LANES else None)
    lower_builtin(function, _Lanes, _Lanes)(lower)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
