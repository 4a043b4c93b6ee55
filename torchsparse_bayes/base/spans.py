"""A Numba type for a contiguous array that is only an address and a shape.

Numba's own arrays carry seven values or more into each call, and test every index for its sign. A kernel of many short
loops compiles in half the time on spans, and runs faster. They take ``len``, ``dtype`` and indices from zero up, of
which the last may be a slice without a step. A span does not keep its array alive: see :func:`keep`.
"""

import operator
from typing import Any

from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

_intrinsic: Any = extending.intrinsic
_templates: Any = templates
_lower: Any = extending.lower_builtin
_Tuple: Any = types.BaseTuple


class Span(types.Type):
    layout = "C"

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"Span({dtype}, {ndim})")


@extending.register_model(Span)
class _Model(extending.models.StructModel):
    def __init__(self, manager: Any, kind: Span) -> None:
        sizes = [(f"size{axis}", types.intp) for axis in range(kind.ndim)]
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), *sizes])


def parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The address and the sizes of a span or an array."""
    if isinstance(kind, Span):
        return [builder.extract_value(value, k) for k in range(1 + kind.ndim)]
    array = context.make_array(kind)(context, builder, value)
    return [array.data, *cgutils.unpack_tuple(builder, array.shape)]


def _spanned(kind: Any) -> Any:
    if isinstance(kind, _Tuple):
        return types.Tuple([_spanned(each) for each in kind])
    if isinstance(kind, types.Array) and kind.layout != "C":
        raise TypeError(f"A span needs a contiguous array, got {kind}.")
    return Span(kind.dtype, kind.ndim) if isinstance(kind, types.Array) else kind


@_intrinsic
def spans(_: Any, value: Any) -> Any:
    """An array as a span, or a tuple with each of its arrays so."""

    def convert(context: Any, builder: Any, kind: Any, given: Any) -> Any:
        if isinstance(kind, _Tuple):
            items = [convert(context, builder, each, builder.extract_value(given, k)) for k, each in enumerate(kind)]
            return context.make_tuple(builder, _spanned(kind), items)
        is_array = isinstance(kind, types.Array)
        return cgutils.make_anonymous_struct(builder, parts(context, builder, kind, given)) if is_array else given

    return _spanned(value)(value), lambda context, builder, _, values: convert(context, builder, value, *values)


@_intrinsic
def keep(_: Any, value: Any) -> Any:
    """Do nothing. Numba frees an array after its last use, so call this where its span is done with."""
    return types.void(value), lambda context, *_: context.get_dummy_value()


def _indices(kind: Any) -> list[Any]:
    return list(kind) if isinstance(kind, _Tuple) else [kind]


def _item(kind: Span, index: Any) -> Any:
    ndim = kind.ndim - sum(isinstance(each, types.Integer) for each in _indices(index))
    return Span(kind.dtype, ndim) if ndim else kind.dtype


def _template(function: Any, result: Any) -> None:
    def generic(_: Any, given: Any, __: Any) -> Any:
        return result(*map(types.unliteral, given)) if isinstance(given[0], Span) else None

    _templates.infer_global(function)(type("SpanTemplate", (templates.AbstractTemplate,), {"generic": generic}))


_template(len, types.intp)
_template(operator.getitem, lambda kind, index: _item(kind, index)(kind, index))
_template(operator.setitem, lambda kind, index, _: types.void(kind, index, kind.dtype))


@_templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = Span

    def resolve_dtype(self, kind: Span) -> Any:
        return types.DType(kind.dtype)


extending.lower_getattr(Span, "dtype")(lambda context, *_: context.get_dummy_value())
_lower(len, Span)(lambda _, builder, __, values: builder.extract_value(values[0], 1))


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The address and the sizes of what an index selects."""
    index, (data, *sizes) = signature.args[1], parts(context, builder, signature.args[0], values[0])
    given = cgutils.unpack_tuple(builder, values[1], len(index)) if isinstance(index, _Tuple) else values[1:2]
    for each, value in zip(_indices(index), given, strict=True):
        if isinstance(each, types.SliceType):
            offset, end = builder.extract_value(value, 0), builder.extract_value(value, 1)
            kept = [builder.sub(builder.select(builder.icmp_signed("<", end, sizes[0]), end, sizes[0]), offset)]
        else:
            offset, kept = context.cast(builder, value, each, types.intp), []
        for size in sizes[1:]:
            offset = builder.mul(offset, size, flags=["nsw"])
        data, sizes = builder.gep(data, [offset], inbounds=True), kept + sizes[1:]
    return [data, *sizes]


@_lower(operator.getitem, Span, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    found = _locate(context, builder, signature, values)
    if len(found) > 1:
        return cgutils.make_anonymous_struct(builder, found)
    return context.unpack_value(builder, signature.return_type, found[0])


@_lower(operator.setitem, Span, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    context.pack_value(builder, signature.args[2], values[2], _locate(context, builder, signature, values)[0])
    return context.get_dummy_value()
