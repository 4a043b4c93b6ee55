"""The square root, the exponential and a matrix product on ``lanes.Lanes``. No lane's result depends on another's."""

import math
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy import ndarray

from .lanes import WIDTH

ROWS = 12  # `add_product` takes a multiple of so many rows

_intrinsic: Any = extending.intrinsic


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    name = f"llvm.{name}.v{kind.count}f{64 if kind.element == ir.DoubleType() else 32}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(values)), name)
    return builder.call(function, values)


@_intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return value(value), lambda _, builder, __, values: _call(builder, "sqrt", *values)


@_intrinsic
def exp(_: Any, value: Any) -> Any:
    """To within a few roundings, where the result is a normal number: below 87 in size, or 708 in double precision."""
    bits = value.dtype.bitwidth
    fraction, bias, degree = (52, 1023, 13) if bits == 64 else (23, 127, 7)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind, whole = values[0].type, ir.VectorType(ir.IntType(bits), WIDTH)

        def fused(*terms: Any) -> Any:
            return _call(builder, "fmuladd", *(kind([t] * WIDTH) if isinstance(t, float) else t for t in terms))

        # Adding this rounds to an integer k, and leaves the exponent of 2^k in the lowest bits.
        magic = 1.5 * 2.0**fraction + bias
        shifted = fused(values[0], 1 / math.log(2), magic)
        k = builder.fsub(shifted, kind([magic] * WIDTH))
        rest = fused(k, 2.1219444005469058e-4, fused(k, -0.693359375, values[0]))  # log 2, in two parts
        terms: list[Any] = [1 / math.factorial(power) for power in range(degree + 1)]
        while len(terms) > 1:  # Estrin's scheme, as a sweep waits for the result
            pairs = [fused(high, rest, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, rest = pairs + terms[2 * len(pairs) :], builder.fmul(rest, rest)
        scale = builder.shl(builder.bitcast(shifted, whole), whole([fraction] * WIDTH))
        return builder.fmul(terms[0], builder.bitcast(scale, kind))

    return value(value), emit


def _product(width: int) -> Any:
    """The product that takes ``width`` bytes of the lanes at a time.

    It keeps twelve sums of 256 bits in registers, which is what keeps two multipliers busy.
    """

    @_intrinsic
    def add(_: Any, target: Any, matrix: Any, strides: Any, source: Any, used: Any) -> Any:
        count, height = 8 * width // target.dtype.bitwidth, ROWS * 32 // width

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            out, entries, given = (
                context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1, 3)
            )
            kind, size = ir.VectorType(context.get_value_type(target.dtype), count), out.nitems.type
            across, along = cgutils.unpack_tuple(builder, values[2])
            sums, first_lane = [cgutils.alloca_once(builder, kind) for _ in range(height)], ir.IntType(32)(0)
            n_rows, n_terms = (builder.udiv(array.nitems, size(WIDTH)) for array in (out, given))

            def address(array: Any, index: Any, lane: Any) -> Any:
                place = builder.add(builder.mul(index, size(WIDTH)), lane)
                return builder.bitcast(builder.gep(array.data, [place]), kind.as_pointer())

            def needed(lane: Any) -> Any:
                return cgutils.is_true(builder, builder.and_(builder.lshr(values[4], lane), size(2**count - 1)))

            with (
                cgutils.for_range_slice(builder, size(0), size(WIDTH), size(count)) as (lane, _),
                builder.if_then(needed(lane)),
                cgutils.for_range_slice(builder, size(0), n_rows, size(height)) as (first, _),
            ):
                rows = [builder.add(first, size(i)) for i in range(height)]
                starts = [builder.gep(entries.data, [builder.mul(row, across)]) for row in rows]
                for total, row in zip(sums, rows, strict=True):
                    builder.store(builder.load(address(out, row, lane), align=1), total)
                with cgutils.for_range(builder, n_terms) as loop:
                    vector = builder.load(address(given, loop.index, lane), align=1)
                    for total, start in zip(sums, starts, strict=True):
                        entry = builder.load(builder.gep(start, [builder.mul(loop.index, along)]))
                        entry = builder.insert_element(kind(None), entry, first_lane)
                        entry = builder.shuffle_vector(entry, kind(None), ir.VectorType(first_lane.type, count)(None))
                        builder.store(_call(builder, "fmuladd", entry, vector, builder.load(total)), total)
                for total, row in zip(sums, rows, strict=True):
                    builder.store(builder.load(total), address(out, row, lane), align=1)

        return types.void(target, matrix, types.UniTuple(types.intp, 2), source, types.intp), emit

    return add


_wide, _narrow = _product(64), _product(32)


@numba.njit(inline="always")
def add_product(target: ndarray, matrix: ndarray, strides: tuple[int, int], source: ndarray, used: int) -> None:
    """``target[i] += the sum over k of matrix.flat[i * strides[0] + k * strides[1]] * source[k]``.

    ``target`` and ``source`` are flat, and their entries i and k are ``WIDTH`` values each. Lanes without their bit in
    ``used`` may be skipped. Those with it get the same bits either way.
    """
    if used == 2**WIDTH - 1:
        _wide(target, matrix, strides, source, used)
    else:
        _narrow(target, matrix, strides, source, used)
