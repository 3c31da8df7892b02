"""A SIMD number type for Numba: one float32 for each block of a tile.

Numba's own vectoriser gives up on table look-ups and on loops whose length depends on the data, so the
kernels compute on whole tiles instead. `Lanes` are plain LLVM vectors, which LLVM maps to whatever the
processor has. Only `inverse_root`, `rough_inverse` and `look_up` use AVX-512, and each has a portable form.

A tile has TILE_LANES blocks: four levels of PLANE_LANES. Arithmetic repeats a scalar or a plane to fit.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gpu_coda.earth.slowness import TILE

PLANE_LANES = TILE**2
TILE_LANES = TILE**3

Lanes: TypeAlias = Any
"""For annotations: these values exist only in compiled code."""

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FUSE = ("contract",)


class LanesType(types.Type):
    def __init__(self, count: int, mask: bool = False) -> None:
        self.count, self.mask = count, mask
        super().__init__(name=f"{'Mask' if mask else 'Lanes'}{count}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.IntType(1) if lanes.mask else _FLOAT, lanes.count))


_PLANE, _TILE = LanesType(PLANE_LANES), LanesType(TILE_LANES)


def _shuffle(builder: Any, vector: Any, order: Any, second: Any = None) -> Any:
    order = list(order)
    return builder.shuffle_vector(vector, second or vector, ir.VectorType(_INT, len(order))(order))


def _repeat(builder: Any, value: Any, count: int) -> Any:
    if not isinstance(value.type, ir.VectorType):
        value = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INT(0))
    return _shuffle(builder, value, (lane % value.type.count for lane in range(count)))


def _planes(builder: Any, vector: Any) -> list[Any]:
    firsts = range(0, vector.type.count, PLANE_LANES)
    return [_shuffle(builder, vector, range(first, first + PLANE_LANES)) for first in firsts]


def _join(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [_shuffle(builder, low, order, high) for low, high in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _has_avx512(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2].split(",")


def _widest(*operands: Any) -> int:
    return max((operand.count for operand in operands if isinstance(operand, LanesType)), default=0)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code that brings all operands to one width, then calls emit(context, builder, *operands)."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if not isinstance(kind, LanesType):
                value = context.cast(builder, value, kind, types.float32)
            operands.append(_repeat(builder, value, _widest(*signature.args)))
        return emit(context, builder, *operands)

    return lower


def _define(operators: list[Any], emit: Callable[..., Any], mask: bool = False) -> None:
    def typer(context: Any) -> Callable[..., Any]:
        return lambda left, right: LanesType(_widest(left, right), mask) if _widest(left, right) else None

    for function in operators:
        type_callable(function)(typer)
        for kinds in [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]:
            lower_builtin(function, *kinds)(_lowering(lambda _, builder, *both: emit(builder, *both)))


def _least(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _most(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def minimum(left: Lanes, right: Lanes) -> Lanes:
    """Lane by lane, in compiled code only."""


def maximum(left: Lanes, right: Lanes) -> Lanes:
    """Lane by lane, in compiled code only."""


_define([operator.add, operator.iadd], lambda builder, left, right: builder.fadd(left, right, flags=_FUSE))
_define([operator.sub], lambda builder, left, right: builder.fsub(left, right, flags=_FUSE))
_define([operator.mul], lambda builder, left, right: builder.fmul(left, right, flags=_FUSE))
_define([operator.gt], lambda builder, left, right: builder.fcmp_ordered(">", left, right), mask=True)
_define([operator.eq], lambda builder, left, right: builder.fcmp_ordered("==", left, right), mask=True)
_define([operator.truediv], lambda builder, left, right: builder.fdiv(left, right))
_define([operator.lt], lambda builder, left, right: builder.fcmp_ordered("<", left, right), mask=True)
_define([operator.ne], lambda builder, left, right: builder.fcmp_ordered("!=", left, right), mask=True)
_define([operator.and_], lambda builder, left, right: builder.and_(left, right), mask=True)
_define([operator.or_], lambda builder, left, right: builder.or_(left, right), mask=True)
_define([minimum], _least)
_define([maximum], _most)


def _unary(emit: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda typing, lanes: ((result or lanes)(lanes), _lowering(emit)))


def _standard(name: str) -> Callable[..., Any]:
    return lambda _, builder, lanes: _call(builder, f"llvm.{name}.v{lanes.type.count}f32", lanes.type, lanes)


def _estimate(builder: Any, name: str, lanes: Any) -> Any:
    """An AVX-512 estimate, good to 14 bits."""
    name = f"llvm.x86.avx512.{name}.ps.512"
    planes = _planes(builder, lanes)
    return _join(builder, [_call(builder, name, part.type, part, part, ir.IntType(16)(-1)) for part in planes])


def _rough_inverse(context: Any, builder: Any, lanes: Any) -> Any:
    return _estimate(builder, "rcp14", lanes) if _has_avx512(context) else builder.fdiv(lanes.type(1.0), lanes)


def _inverse_root(context: Any, builder: Any, lanes: Any) -> Any:
    if not _has_avx512(context):
        return builder.fdiv(lanes.type(1.0), _standard("sqrt")(context, builder, lanes))
    guess = _estimate(builder, "rsqrt14", lanes)  # one step of Newton's method brings full precision
    square = builder.fmul(builder.fmul(lanes, guess), guess, flags=_FUSE)
    error = builder.fsub(lanes.type(1.0), square, flags=_FUSE)
    correction = builder.fmul(builder.fmul(guess, lanes.type(0.5)), error, flags=_FUSE)
    return builder.fadd(guess, correction, flags=_FUSE)


def _fold(combine: Callable[..., Any], count: int) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, lanes: Any) -> Any:
        while (half := lanes.type.count // 2) >= count:
            low, high = _shuffle(builder, lanes, range(half)), _shuffle(builder, lanes, range(half, 2 * half))
            lanes = combine(builder, low, high)
        return lanes if count > 1 else builder.extract_element(lanes, _INT(0))

    return emit


def _add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=("contract", "reassoc"))


def _any(context: Any, builder: Any, mask: Any) -> Any:
    return _call(builder, f"llvm.vector.reduce.or.v{mask.type.count}i1", ir.IntType(1), mask)


absolute = _unary(_standard("fabs"))
floor = _unary(_standard("floor"))
root = _unary(_standard("sqrt"))
inverse_root = _unary(_inverse_root)
rough_inverse = _unary(_rough_inverse)
any_lane = _unary(_any, types.boolean)
least_lane = _unary(_fold(_least, 1), types.float32)
most_lane = _unary(_fold(_most, 1), types.float32)
sum_lanes = _unary(_fold(_add, 1), types.float32)
sum_levels = _unary(_fold(_add, PLANE_LANES), _PLANE)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    select = _lowering(lambda _, builder, *operands: builder.select(*operands))
    return LanesType(_widest(mask, chosen, other))(mask, chosen, other), select


def filler(lanes: LanesType) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, context.cast(builder, arguments[0], signature.args[0], types.float32), lanes.count)

    return intrinsic(lambda typing, value: (lanes(value), lower))


fill_tile = filler(_TILE)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the element at arguments[1] in the float32 array arguments[0], taken as flat."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _load(builder: Any, address: Any, count: int) -> Any:
    return builder.load(builder.bitcast(address, ir.VectorType(_FLOAT, count).as_pointer()), align=4)


def loader(lanes: LanesType, count: int, order: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, _load(builder, _address(context, builder, signature, arguments), count), order)

    return intrinsic(lambda typing, array, offset: (lanes(array, types.int64), lower))


load_plane = loader(_PLANE, PLANE_LANES, range(PLANE_LANES))
load_tile = loader(_TILE, TILE_LANES, range(TILE_LANES))
load_levels = loader(_TILE, TILE, [lane // PLANE_LANES for lane in range(TILE_LANES)])


@intrinsic
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, lanes), lower


def _gather(builder: Any, rows: list[Any], indices: Any) -> Any:
    """Lane by lane, through memory: a loop keeps the code small."""
    slots = cgutils.alloca_once(builder, indices.type)
    results = cgutils.alloca_once(builder, ir.VectorType(_FLOAT, TILE_LANES))
    builder.store(indices, slots)
    for level, row in enumerate(rows):
        with cgutils.for_range(builder, _INT(PLANE_LANES)) as loop:
            lane = builder.add(loop.index, _INT(level * PLANE_LANES))
            index = builder.load(builder.gep(builder.bitcast(slots, _INT.as_pointer()), [lane]))
            target = builder.gep(builder.bitcast(results, _FLOAT.as_pointer()), [lane])
            builder.store(builder.load(builder.gep(row, [index])), target)
    return builder.load(results)


@intrinsic
def look_up(typing: Any, array: Any, offset: Any, level_stride: Any, positions: Any, least: Any, most: Any) -> Any:
    """array.flat[offset + level × level_stride + ⌊position⌋] for each lane, with least ≤ ⌊position⌋ ≤ most.

    A gather costs more than all of a pair's arithmetic. But a tile is compact, so its positions mostly
    lie within 32 entries, which fit in two registers and are picked with one permutation.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, offset, stride, positions, least, most = arguments
        wide, span = offset.type, 2 * PLANE_LANES
        start = _address(context, builder, signature, arguments)
        rows = [builder.gep(start, [builder.mul(stride, wide(level))]) for level in range(TILE)]
        indices = builder.fptosi(positions, ir.VectorType(_INT, TILE_LANES))
        if not _has_avx512(context):
            return _gather(builder, rows, indices)

        size = context.make_array(signature.args[0])(context, builder, arguments[0]).nitems
        end = builder.add(builder.add(offset, least), builder.add(builder.mul(stride, wide(TILE - 1)), wide(span)))
        apart = builder.icmp_signed(">=", builder.sub(most, least), wide(span))
        result = cgutils.alloca_once(builder, positions.type)
        with builder.if_else(builder.or_(apart, builder.icmp_signed(">", end, size)), False) as (scattered, compact):
            with scattered:
                builder.store(_gather(builder, rows, indices), result)
            with compact:
                near = builder.sub(indices, _repeat(builder, builder.trunc(least, _INT), TILE_LANES))
                parts = []
                for row, picks in zip(rows, _planes(builder, near), strict=True):
                    low, high = _planes(builder, _load(builder, builder.gep(row, [least]), span))
                    parts.append(_call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low.type, low, picks, high))
                builder.store(_join(builder, parts), result)
        return builder.load(result)

    return _TILE(array, types.int64, types.int64, positions, types.int64, types.int64), lower


@intrinsic
def polynomial(typing: Any, coefficients: Any, variable: Any) -> Any:
    """Horner's rule, unrolled, over a tuple of float32 with the highest power first."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, *rest = (_repeat(builder, one, variable.count) for one in cgutils.unpack_tuple(builder, arguments[0]))
        for coefficient in rest:
            total = builder.fadd(builder.fmul(total, arguments[1], flags=_FUSE), coefficient, flags=_FUSE)
        return total

    return variable(coefficients, variable), lower
