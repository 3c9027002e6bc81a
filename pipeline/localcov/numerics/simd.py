"""Numba types that hold 16 float32 or 16 float64 numbers and compute on all of them at once.

Numba vectorises only simple innermost loops, and none that calls exp or log. With these types a
whole fit reads like scalar code and still runs on 16 places at a time. LLVM splits the vectors to
suit the processor. Each lane gets the same instructions, so lanes give the same results.

Lanes exist only inside kernels. They have the precision of the array that they are loaded from, and
the two precisions do not mix. Numbers are broadcast where lanes are expected.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

from localcov.numerics import Floats
from localcov.numerics.jit import inline, intrinsic, kernel

WIDTH = 16
Lanes = Any

_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.FloatType() if self == _SINGLE else ir.DoubleType(), WIDTH)


_SINGLE, _DOUBLE = _LanesType(types.float32), _LanesType(types.float64)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _common(*kinds: Any) -> Any:
    """The type of the lanes among ``kinds``, if there is just one."""
    found = {kind for kind in kinds if isinstance(kind, _LanesType)}
    return found.pop() if len(found) == 1 else None


def _broadcast(builder: Any, number: Any) -> Any:
    empty = ir.VectorType(number.type, WIDTH)(None)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _broadcasting(build: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that hands ``build`` all arguments as vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, vectors = _common(signature.return_type, *signature.args), []
        for kind, value in zip(signature.args, values, strict=True):
            if kind != lanes:
                value = _broadcast(builder, context.cast(builder, value, kind, lanes.dtype))
            vectors.append(value)
        return build(builder, *vectors)

    return generate


def _emit(build: Callable[..., Any], *arguments: Any, result: Any = None) -> Any:
    result = result or _common(*arguments)
    return None if result is None else (result(*arguments), _broadcasting(build))


def _define_operator(function: Any, instruction: str) -> None:
    lower = _broadcasting(
        lambda builder, a, b: getattr(builder, instruction)(a, b, "", ["contract", "nsz"])
    )
    type_callable(function)(lambda context: lambda a, b: _common(a, b))
    for pair in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(function, *pair)(lower)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, arguments)


def _from_llvm(name: str) -> Callable[..., Any]:
    def define(typing: Any, x: Any) -> Any:
        full_name = f"llvm.{name}.v{WIDTH}f{x.dtype.bitwidth}"
        return _emit(lambda builder, vector: _call(builder, full_name, x.vector, vector), x)

    return intrinsic(define)


sqrt, fabs, floor, nearbyint = map(_from_llvm, ("sqrt", "fabs", "floor", "nearbyint"))


@register_jitable(forceinline=True)
def padded(count: int) -> int:
    """``count``, rounded up to whole vectors."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


@kernel
def aligned(size: int) -> Floats:
    """Room for ``size`` numbers that starts on a cache line."""
    room = np.empty(size + 8)
    start = -(np.int64(room.ctypes.data) // 8) % 8
    return room[start : start + size]


def whole_vectors(rows: Floats, fill: float = 0.0) -> Floats:
    """For use outside kernels: an aligned copy whose last axis is filled up to whole vectors."""
    shape = (*rows.shape[:-1], padded(rows.shape[-1]))
    out = getattr(aligned, "py_func", aligned)(math.prod(shape)).reshape(shape)
    out[...] = fill
    out[..., : rows.shape[-1]] = rows
    return out


def _lanes_in(array: Any) -> Any:
    if array.layout != "C" or not isinstance(array.dtype, types.Float):
        raise TypeError("lanes lie along the last axis of a C-ordered array of floats")
    return _LanesType(array.dtype)


def _pointer(context: Any, builder: Any, kinds: Any, values: Any, rows_on: int = 0) -> Any:
    """To an element of an array, given those two, or to one that lies some rows further on."""
    kind, index_kind = kinds[:2]
    array = cgutils.create_struct_proxy(kind)(context, builder, value=values[0])
    index = [
        context.cast(builder, builder.extract_value(values[1], axis), own, types.intp)
        for axis, own in enumerate(index_kind)
    ]
    shape, offset = array.shape, index[0]
    for axis in range(1, kind.ndim):
        offset = builder.mul(offset, builder.extract_value(shape, axis))
        if axis < len(index):
            offset = builder.add(offset, index[axis])
    if rows_on:
        length = builder.extract_value(shape, kind.ndim - 1)
        offset = builder.add(offset, builder.mul(length, length.type(rows_on)))
    return builder.bitcast(builder.gep(array.data, [offset]), _lanes_in(kind).vector.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The 16 numbers from ``array[index]`` on. Indices left out are 0. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature.args, values)
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

    return _lanes_in(array)(array, index), generate


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """As `load`, but only ``count`` numbers are read, and the other lanes are NaN."""
    lanes = _lanes_in(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = builder.icmp_signed("<", _INTEGERS([*range(WIDTH)]), _broadcast(builder, values[2]))
        pointer = _pointer(context, builder, signature.args, values)
        given = pointer, ir.IntType(32)(4), mask, lanes.vector([math.nan] * WIDTH)
        name = f"llvm.masked.load.v{WIDTH}f{array.dtype.bitwidth}.p0"
        return _call(builder, name, lanes.vector, *given)

    return lanes(array, index, types.int32), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature.args, values)
        builder.store(values[2], pointer, align=array.dtype.bitwidth // 8)

    return (types.none(array, index, lanes), generate) if lanes == _lanes_in(array) else None


@intrinsic
def stream(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """As `store`, for what is not read again soon: a whole cache line is written past the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, number = _pointer(context, builder, signature.args, values), ir.IntType(32)
        offset = builder.and_(builder.ptrtoint(pointer, number), number(63))
        with builder.if_else(builder.icmp_unsigned("==", offset, number(0))) as (whole, astride):
            with whole:
                hint = builder.module.add_metadata([number(1)])
                builder.store(values[2], pointer, align=64).set_metadata("nontemporal", hint)
            with astride:
                builder.store(values[2], pointer, align=4)

    return (types.none(array, index, lanes), generate) if lanes == _lanes_in(array) else None


@intrinsic
def transpose(typing: Any, source: Any, index: Any, target: Any, place: Any) -> Any:
    """Copy the 16 x 16 numbers from ``source[index]`` on to ``target[place]``, transposed."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def rows(first: int) -> list[Any]:
            kinds, given = signature.args[first:], values[first:]
            return [_pointer(context, builder, kinds, given, row) for row in range(WIDTH)]

        vectors, half = [builder.load(row, align=4) for row in rows(0)], WIDTH // 2
        riffle = [lane + side for lane in range(WIDTH) for side in (0, WIDTH)]
        for _ in range(half.bit_length()):
            vectors = [
                builder.shuffle_vector(a, b, _INTEGERS(lanes))
                for a, b in zip(vectors[:half], vectors[half:], strict=True)
                for lanes in (riffle[:WIDTH], riffle[WIDTH:])
            ]
        for vector, row in zip(vectors, rows(2), strict=True):
            builder.store(vector, row, align=4)

    return types.none(source, index, target, place), generate


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """One number in every lane, as float32."""
    return _emit(lambda builder, x: x, number, result=_SINGLE)


@intrinsic
def spread_double(typing: Any, number: Any) -> Any:
    """One number in every lane, as float64."""
    return _emit(lambda builder, x: x, number, result=_DOUBLE)


@intrinsic
def single(typing: Any, x: Any) -> Any:
    """Lanes of either precision as float32."""
    return _SINGLE(x), lambda context, builder, _, given: builder.fptrunc(*given, _SINGLE.vector)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a < b else otherwise``. NaN is not less than anything."""

    def build(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _emit(build, a, b, then, otherwise)


@intrinsic
def any_positive(typing: Any, x: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", x, x.type(None)), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _emit(build, x, result=types.boolean)


@intrinsic
def sum_of(typing: Any, x: Any) -> Any:
    """The sum over the lanes, always in the same order."""

    def build(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) > 0:
            kind = ir.VectorType(ir.IntType(32), half)
            parts = (kind(list(range(first, first + half))) for first in (0, half))
            x = builder.fadd(*(builder.shuffle_vector(x, x, part) for part in parts))
        return builder.extract_element(x, ir.IntType(32)(0))

    return _emit(build, x, result=x.dtype)


@intrinsic
def _power_of_two(typing: Any, exponent: Any) -> Any:
    """Of whole exponents. Adding 2^23 moves one to the last bits."""

    def build(builder: Any, x: Any) -> Any:
        biased = builder.bitcast(builder.fadd(x, x.type([2.0**23 + 127] * WIDTH)), _INTEGERS)
        return builder.bitcast(builder.shl(biased, _INTEGERS([23] * WIDTH)), x.type)

    return _emit(build, exponent) if exponent == _SINGLE else None


@intrinsic
def _split(typing: Any, x: Any) -> Any:
    """Positive numbers as an exponent of 2 and a factor between 1/√2 and √2."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(x.dtype.bitwidth), WIDTH)
        # The bits of the least number above 1/√2, and how many of them follow the exponent.
        least, places = (0x3F3504F4, 23) if x == _SINGLE else (0x3FE6A09E667F3BCD, 52)
        bits, shift = builder.bitcast(values[0], integers), integers([places] * WIDTH)
        twos = builder.ashr(builder.sub(bits, integers([least] * WIDTH)), shift)
        factor = builder.bitcast(builder.sub(bits, builder.shl(twos, shift)), x.vector)
        twos = builder.sitofp(builder.trunc(twos, _INTEGERS), x.vector)
        return context.make_tuple(builder, signature.return_type, [twos, factor])

    return types.UniTuple(x, 2)(x), generate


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


def _fitted(function: Callable[..., Any], low: float, high: float, degree: int) -> Any:
    """The coefficients of a polynomial that is near ``function``, from the constant term up."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    return tuple(map(float, series.convert(kind=np.polynomial.Polynomial).coef))


_EXP = _fitted(lambda r: np.expm1(r) / r, -0.35, 0.351, 4)
_EXP2 = _fitted(np.exp2, 0, 1, 5)
_LOG = _fitted(lambda t: 2 * np.arctanh(t**0.5) / t**0.5, 0, 0.03, 2)
_ARCTAN = _fitted(lambda t: np.arctan(t**0.5) / t**0.5, 0, 1, 6)


@inline
def exp(x: Lanes) -> Lanes:
    """To float32 precision, with ``x`` held within ±87."""
    x = clip(x, -87.0, 87.0)
    twos = nearbyint(x * (1 / math.log(2)))
    r = x - twos * 0.6875 - twos * (math.log(2) - 0.6875)  # The first product is exact.
    t, c = r * r, _EXP
    return (1.0 + r * c[0] + t * (c[1] + r * c[2] + t * (c[3] + r * c[4]))) * _power_of_two(twos)


@inline
def exp2(x: Lanes) -> Lanes:
    """2 to the power ``x``, which must lie within ±126. NaN stays NaN."""
    twos, c = floor(x), _EXP2
    r = x - twos
    t = r * r
    return (c[0] + r * c[1] + t * (c[2] + r * c[3] + t * (c[4] + r * c[5]))) * _power_of_two(twos)


@inline
def log(x: Lanes) -> Lanes:
    """To float32 precision, with ``x`` held within 1e±37."""
    twos, factor = _split(clip(x, 1e-37, 1e37))
    s = (factor - 1.0) / (factor + 1.0)
    t = s * s
    return twos * math.log(2) + s * (_LOG[0] + t * (_LOG[1] + t * _LOG[2]))


@inline
def log_double(x: Lanes) -> Lanes:
    """The logarithm of positive float64 lanes, to 1e-12."""
    twos, factor = _split(x)
    s = (factor - 1.0) / (factor + 1.0)
    series = spread_double(0.0)
    for odd in range(13, 0, -2):
        series = series * s * s + 2 / odd
    return twos * math.log(2) + s * series


@inline
def arctan2(y: Lanes, x: Lanes) -> Lanes:
    """To 1e-6 radians; 0 at the origin."""
    across, along = fabs(y), fabs(x)
    small, large = at_most(across, along), at_least(at_least(across, along), 1e-30)
    s = small / large
    t, c = s * s, _ARCTAN
    u = t * t
    angle = s * (c[0] + t * c[1] + u * (c[2] + t * c[3] + u * (c[4] + t * c[5] + u * c[6])))
    angle = if_less(along, across, math.pi / 2 - angle, angle)
    angle = if_less(x, 0.0, math.pi - angle, angle)
    return if_less(y, 0.0, 0.0 - angle, angle)
