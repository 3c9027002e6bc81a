"""The double-precision counterpart of `simd`, for factorisations that float32 cannot carry.

Numba vectorises a loop over the problems, but keeps each running sum in memory and checks the
arrays for overlap at every step. LLVM maps these vectors to whatever registers the machine has.
They take +, - and *, and exist only inside a kernel.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from localcov.kernels.jit import kernel

LANES = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("localcov.lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@kernel
def aligned(size: int) -> NDArray[np.float64]:
    """Room for ``size`` vectors, none of which straddles more cache lines than it must."""
    room = np.empty(size * LANES + 8)
    start = -(np.int64(room.ctypes.data) // 8) % 8
    return room[start : start + size * LANES]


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


def _define(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _LANES(_LANES, _LANES), build

    @overload(function, jit_options={"forceinline": True})
    def choose(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
