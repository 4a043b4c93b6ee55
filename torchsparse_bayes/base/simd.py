"""Two loops over real vectors, written in LLVM's portable vector instructions. ``vectors`` is their only user.

The compiler's own version of such a loop checks for overlap, and ends in two more loops for the remainder. On the
short vectors of a working set that costs more than the arithmetic, and it is slow to compile. These take whole
registers and then one masked step.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .spans import parts

intrinsic: Any = extending.intrinsic  # its annotations do not know that callers leave out the first argument
_FLAGS = ("reassoc", "contract", "nsz")
_INDEX = ir.IntType(32)


def suits(*arrays: Any) -> bool:
    """Whether these Numba types are contiguous vectors of one real dtype."""
    dtype = arrays[0].dtype
    return dtype in types.real_domain and all((a.ndim, a.layout, a.dtype) == (1, "C", dtype) for a in arrays)


def widens(target: Any, *arrays: Any) -> bool:
    """Whether these are like ``suits``, but the first is in double precision and the others may be in single."""
    return suits(target) and suits(*arrays) and target.dtype.bitwidth >= arrays[0].dtype.bitwidth


class _Lanes:
    """Emits a loop that takes ``size`` bytes of some arrays at a time."""

    def __init__(self, context: Any, builder: Any, array_type: Any, size: int) -> None:
        self.builder, self.bits = builder, array_type.dtype.bitwidth
        self.count = 8 * size // self.bits
        self.type = ir.VectorType(context.get_value_type(array_type.dtype), self.count)
        self.zero = ir.Constant(self.type, None)
        self.array = lambda value: parts(context, builder, array_type, value)

    def repeat(self, value: Any) -> Any:
        blank = ir.Constant(ir.VectorType(value.type, self.count), None)
        first = self.builder.insert_element(blank, value, _INDEX(0))
        return self.builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INDEX, self.count), None))

    def over(self, array: Any, step: Callable[[], None]) -> None:
        builder, length = self.builder, self.array(array)[1]
        whole = builder.and_(length, length.type(-self.count))
        with cgutils.for_range_slice(builder, length.type(0), whole, length.type(self.count)) as (self.place, _):
            self.mask = None
            step()
            body = builder.block
        body.terminator.set_metadata("llvm.loop", _keep_rolled(builder.module))
        rest = builder.trunc(builder.sub(length, whole), _INDEX)
        with builder.if_then(builder.icmp_signed(">", rest, _INDEX(0))):
            lanes = ir.Constant(ir.VectorType(_INDEX, self.count), list(range(self.count)))
            self.place, self.mask = whole, builder.icmp_signed("<", lanes, self.repeat(rest))
            step()

    def load_as(self, array: Any, source: "_Lanes") -> Any:
        """Load from an array of the dtype of ``source``, which may be narrower."""
        source.place, source.mask = self.place, self.mask
        value = source.load(array)
        return value if source.bits == self.bits else self.builder.fpext(value, self.type)

    def load(self, array: Any) -> Any:
        if self.mask is None:
            return self.builder.load(self._address(array), align=1)
        return self.call("masked.load", self.type, self._address(array), _INDEX(1), self.mask, self.zero)

    def store(self, array: Any, value: Any) -> None:
        if self.mask is None:
            self.builder.store(value, self._address(array), align=1)
        else:
            self.call("masked.store", ir.VoidType(), value, self._address(array), _INDEX(1), self.mask)

    def call(self, name: str, result: Any, *values: Any) -> Any:
        name = f"llvm.{name}.v{self.count}f{self.bits}" + ".p0" * name.startswith("masked")
        signature = ir.FunctionType(result, [value.type for value in values])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, values, fastmath=() if "masked" in name else _FLAGS)

    def _address(self, array: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.array(array)[0], [self.place]), self.type.as_pointer())


def _keep_rolled(module: Any) -> Any:
    """The hint not to unroll a loop. It must refer to itself, so it starts with a unique placeholder."""
    hint = module.add_metadata([str(len(module.metadata))])
    hint.operands = (hint, module.add_metadata(["llvm.loop.unroll.disable"]))
    return hint


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        lanes = _Lanes(context, builder, a, 128)  # two registers, to hide the latency of the sum
        total = cgutils.alloca_once_value(builder, lanes.zero)

        def step() -> None:
            builder.store(lanes.call("fmuladd", lanes.type, *map(lanes.load, values), builder.load(total)), total)

        lanes.over(values[0], step)
        return lanes.call("vector.reduce.fadd", lanes.type.element, lanes.type.element(0), builder.load(total))

    return a.dtype(a, b), emit


@intrinsic
def subtract(_: Any, targets: Any, factors: Any, vectors: Any) -> Any:
    """Each target -= the sum of factor * vector, with a tuple of factors for each. A vector is loaded once for all."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        dtype = targets[0].dtype
        lanes = _Lanes(context, builder, targets[0], 64)
        source = _Lanes(context, builder, vectors[0], lanes.count * vectors[0].dtype.bitwidth // 8)
        outputs, groups, arrays = (cgutils.unpack_tuple(builder, value) for value in values)
        negated = [
            [
                lanes.repeat(builder.fneg(context.cast(builder, value, kind, dtype)))
                for value, kind in zip(cgutils.unpack_tuple(builder, group), kinds, strict=True)
            ]
            for group, kinds in zip(groups, factors, strict=True)
        ]

        def step() -> None:
            totals = [lanes.load(output) for output in outputs]
            for k, array in enumerate(arrays):
                vector = lanes.load_as(array, source)
                pairs = zip(negated, totals, strict=True)
                totals = [lanes.call("fmuladd", lanes.type, group[k], vector, total) for group, total in pairs]
            for output, total in zip(outputs, totals, strict=True):
                lanes.store(output, total)

        lanes.over(outputs[0], step)

    return types.void(targets, factors, vectors), emit
