"""A numba type that holds 16 float32 numbers and computes on all of them at once.

Numba vectorises only simple innermost loops, and none that calls exp or log. With this type a
whole fit reads like scalar code and still runs on 16 places at a time. LLVM splits the vectors to
suit the processor. Each lane gets the same instructions, so a result never depends on its lane.

All functions here work only inside kernels. Numbers are broadcast where lanes are expected.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from localcov.numerics.jit import inline, intrinsic

WIDTH = 16
Lanes = Any

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, _INTEGERS(None))
        vectors.append(value)
    return vectors


def _define_operator(function: Any, instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return _LANES if _LANES in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _vectors(context, builder, signature, values)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    type_callable(function)(lambda context: typer)
    for pair in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(function, *pair)(lower)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _emit(build: Callable[..., Any], *arguments: Any, result: Any = _LANES) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_vectors(context, builder, signature, values))

    return result(*arguments), generate


def _call(builder: Any, name: str, x: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, [x])


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    index = [
        context.cast(builder, value, own, types.intp)
        for value, own in zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True)
    ]
    index += [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index, wraparound=False)
    return builder.bitcast(pointer, _FLOATS.as_pointer())


def _holds_lanes(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The 16 numbers from ``array[index]`` on. Indices left out are 0. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=4)

    return (_LANES(array, index), generate) if _holds_lanes(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, _LANES), generate) if _holds_lanes(array) else None


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """One number in every lane."""
    return _emit(lambda builder, x: x, number)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a < b else otherwise``. NaN is not less than anything."""

    def build(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _emit(build, a, b, then, otherwise)


@intrinsic
def any_positive(typing: Any, x: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", x, _FLOATS(None)), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _emit(build, x, result=types.boolean)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _emit(lambda builder, x: _call(builder, "sqrt", x), x)


@intrinsic
def fabs(typing: Any, x: Any) -> Any:
    return _emit(lambda builder, x: _call(builder, "fabs", x), x)


@intrinsic
def floor(typing: Any, x: Any) -> Any:
    return _emit(lambda builder, x: _call(builder, "floor", x), x)


@intrinsic
def _power_of_two(typing: Any, exponent: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        biased = builder.add(builder.fptosi(x, _INTEGERS), _INTEGERS([127] * WIDTH))
        return builder.bitcast(builder.shl(biased, _INTEGERS([23] * WIDTH)), _FLOATS)

    return _emit(build, exponent)


@intrinsic
def _exponent(typing: Any, x: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([23] * WIDTH))
        return builder.sitofp(builder.sub(biased, _INTEGERS([127] * WIDTH)), _FLOATS)

    return _emit(build, x)


@inline
def at_least(x: Lanes, low: Lanes) -> Lanes:
    """The larger of the two; ``low`` for NaN."""
    return if_less(low, x, x, low)


@inline
def at_most(x: Lanes, high: Lanes) -> Lanes:
    """The smaller of the two; ``high`` for NaN."""
    return if_less(x, high, x, high)


@inline
def clip(x: Lanes, low: float, high: float) -> Lanes:
    """``x`` held within bounds; ``low`` for NaN."""
    return at_most(at_least(x, low), high)


@inline
def exp(x: Lanes) -> Lanes:
    """To float32 precision, with ``x`` held within ±87."""
    x = clip(x, -87.0, 87.0)
    twos = floor(x * (1 / math.log(2)) + 0.5)
    r = x - twos * 0.6875 - twos * (math.log(2) - 0.6875)  # The first product is exact.
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))
    return (1.0 + r * (1.0 + r * (0.5 + r * (1 / 6 + r * tail)))) * _power_of_two(twos)


@inline
def log(x: Lanes) -> Lanes:
    """To float32 precision, with ``x`` held within 1e±37."""
    x = clip(x, 1e-37, 1e37)
    twos = _exponent(x * math.sqrt(2))
    mantissa = x * _power_of_two(0.0 - twos)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    t = s * s
    return twos * math.log(2) + s * (2.0 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7))))


@inline
def arctan2(y: Lanes, x: Lanes) -> Lanes:
    """To 1e-6 radians; 0 at the origin."""
    across, along = fabs(y), fabs(x)
    small, large = at_most(across, along), at_least(at_least(across, along), 1e-30)
    # Turning back by 45° where the angle is over 22.5° keeps the series short.
    turned = if_less(large * math.tan(math.pi / 8), small, 1.0, 0.0)
    s = (small - turned * large) / (large + turned * small)
    t = s * s
    series = 1.0 - t * (1 / 3 - t * (1 / 5 - t * (1 / 7 - t * (1 / 9 - t * (1 / 11)))))
    angle = turned * (math.pi / 4) + s * series
    angle = if_less(along, across, math.pi / 2 - angle, angle)
    angle = if_less(x, 0.0, math.pi - angle, angle)
    return if_less(y, 0.0, 0.0 - angle, angle)
