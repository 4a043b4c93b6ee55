"""A Numba type for 16 reals at once, in LLVM's portable vector instructions.

A kernel that streams through planes of an image keeps its sums in registers this way, which the compiler's own
vectoriser does not. Nothing is checked: the arrays must be flat, contiguous, and long enough.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

WIDTH = 16

_intrinsic: Any = extending.intrinsic
_FLAGS = ("contract", "nsz")
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """``WIDTH`` values of one dtype. They take ``+ - * /``, with a number on either side too."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@extending.register_model(Lanes)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    blank = ir.Constant(context.get_value_type(kind), None)
    first = builder.insert_element(blank, context.cast(builder, value, given, kind.dtype), _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = signature.args[0]
    first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
    return builder.bitcast(first, context.get_value_type(Lanes(array.dtype)).as_pointer())


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index : index + WIDTH]``."""
    return Lanes(array.dtype)(array, types.intp), lambda *call: call[1].load(_address(*call), align=1)


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[index : index + WIDTH] = value``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=1)

    return types.void(array, types.intp, Lanes(array.dtype)), emit


@_intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Zeros of the array's dtype."""
    kind = Lanes(array.dtype)
    return kind(array), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@_intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = values[0].type.element
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f{value.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(real, [real, values[0].type]), name)
        return builder.call(function, [real(0), values[0]], fastmath=("reassoc", "nsz"))

    return value.dtype(value), emit


def _binary(instruction: Callable[..., Any]) -> Any:
    @_intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, Lanes) else b

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return instruction(builder, *(_spread(context, builder, *pair, kind) for pair in pairs))

        return kind(a, b), emit

    return apply


def _overload(symbols: tuple[Any, Any], name: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, name)(a, b, flags=_FLAGS))

    def choose(a: Any, b: Any) -> Any:
        def run(a: Any, b: Any) -> Any:
            return apply(a, b)

        return run if isinstance(a, Lanes) or isinstance(b, Lanes) else None

    for symbol in symbols:
        extending.overload(symbol)(choose)


maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
exceeds = _binary(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), a.type))  # one or zero

_overload((operator.add, operator.iadd), "fadd")
_overload((operator.sub, operator.isub), "fsub")
_overload((operator.mul, operator.imul), "fmul")
_overload((operator.truediv, operator.itruediv), "fdiv")
