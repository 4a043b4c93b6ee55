"""An operator as one call sees it: in the problem's dtype, and with a cache for what solvers derive from it."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from ..base.checks import tracing
from ..base.part import Part, device_of, own_tensors, parts_of, rebuild, selected, tensors_of, trusted
from ..base.tensors import exact_dtype, is_inexact, working_dtype

T = TypeVar("T")
V = TypeVar("V", bound="Viewed")


class View(NamedTuple):
    """What only the copy that :func:`view_of` returns has."""

    dtype: torch.dtype
    device: torch.device
    lasting: bool  # whether it outlives the call
    cache: dict[Any, Any]


class Viewed(Part):
    """The base of ``Operator``. Views of a constant map are kept from call to call, until anything changes it."""

    shape: tuple[int, ...]
    is_complex: bool = False
    keeps_precision: ClassVar[bool] = False  # whether its tensors neither set nor follow the problem's dtype
    call_view: View | None = None

    def __init__(self) -> None:
        super().__init__()
        self._views: dict[Any, tuple[Any, list[Any], list[Any]]] = {}

    def promoted_dtypes(self) -> list[torch.dtype]:
        """The dtypes that take part in promotion."""
        inner = [dtype for child in self.children() if isinstance(child, Viewed) for dtype in child.promoted_dtypes()]
        own = [] if self.keeps_precision else [tensor.dtype for tensor in own_tensors(self).values()]
        own += [
            exact_dtype(getattr(self, name))
            for name, declared in self.declared.items()
            if declared.valid == "any" and own
        ]
        return [*inner, *own, *([torch.complex64] if self.is_complex else [])]

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        self.__dict__["_views"] = {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._views = {}
        return super()._apply((lambda tensor: tensor.to(fn(tensor).device)) if self.keeps_precision else fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_views": {}}


def dtype_and_device(A: Viewed) -> tuple[torch.dtype, torch.device]:
    """Those of the call, for a view; else those that the operator's own tensors give."""
    if A.call_view is not None:
        return A.call_view[:2]
    return working_dtype(*A.promoted_dtypes()), device_of(A) or torch.get_default_device()


def is_lasting(A: Viewed) -> bool:
    """Whether this is a view that later calls will use too."""
    return A.call_view is not None and A.call_view.lasting


def view_of(A: V, dtype: torch.dtype | None = None, device: torch.device | None = None) -> V:
    """A view in this dtype, or else in its own. Its cache outlives the call only if a change would be noticed."""
    if dtype is None or device is None:
        dtype, device = dtype_and_device(A)
    if A.call_view is not None and A.call_view[:2] == (dtype, device):
        return A
    parts, tensors = [part for part in parts_of(A) if isinstance(part, Viewed)], [t for _, t in tensors_of(A)]
    lasting = not tracing() and trusted(A) and all(part.call_view is None or is_lasting(part) for part in parts)
    lasting = lasting and not any(isinstance(t, nn.Parameter) or t.requires_grad or t.is_inference() for t in tensors)

    def changes(part: Any) -> dict[str, Any]:
        if not isinstance(part, Viewed):
            return {}
        own = {} if part.keeps_precision else own_tensors(part)
        numeric = [name for name, declared in part.declared.items() if declared.valid == "any"]  # integers too
        cast = {name: tensor.to(dtype) for name, tensor in own.items() if is_inexact(tensor) or name in numeric}
        return {**cast, "call_view": View(dtype, device, lasting, {}), "_views": {}}

    if not lasting:
        return rebuild(A, changes)
    # Setting a part's attribute replaces its `_views`, and writing in a tensor raises its version.
    held = [*tensors, *(part._views for part in parts)]
    stamp = [*map(id, held), *((t._version, t.data_ptr()) for t in tensors)]
    if A._views.get((dtype, device), (None, None))[1] != stamp:
        with torch.inference_mode(False):
            A._views[dtype, device] = rebuild(A, changes), stamp, held[: len(tensors)] + held[len(tensors) + 1 :]
    return A._views[dtype, device][0]


def cached(A: Viewed, name: str, build: Callable[[], T]) -> T:
    """Build something that depends on the view ``A`` alone, at most once. Never change what this returns."""
    if A.call_view is None:
        return build()
    _, _, lasting, cache = A.call_view
    key = name if lasting else (name, torch.is_grad_enabled())
    if key not in cache:
        if lasting:
            with torch.inference_mode(False), torch.no_grad():
                cache[key] = build()
        else:
            cache[key] = build()
    return cache[key]


def ability(method: Callable[[V], Tensor]) -> Callable[[V], Tensor]:
    """Run a method of an operator on its view, once. A caller outside a solve gets a copy, and may change it."""
    name = method.__qualname__

    @functools.wraps(method)
    def remembered(self: V) -> Tensor:
        view = self if self.call_view is not None else view_of(self)
        value = cached(view, name, lambda: method(view))
        return value if view is self else value.clone()

    return remembered


def select_maps(A: V, rows: Tensor) -> V:
    """The view for the problems where the mask ``rows`` is true."""
    if len(A.shape) == 2:
        return A
    dtype, device = dtype_and_device(A)
    return rebuild(selected(A, rows), lambda _: {"call_view": View(dtype, device, False, {})})
