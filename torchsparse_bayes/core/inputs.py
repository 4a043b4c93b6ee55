"""From a call's arguments to a checked problem, and a copy of the solver that holds the call's values."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..base.checks import broadcast, check_finite, check_range, suggestion
from ..base.devices import moved
from ..base.part import Declared, Part, RunMode, altered, device_of, mapped, parts_of, rebuild, tensors_of
from ..base.tensors import as_tensor, exact_dtype, like, working_dtype
from ..operators import Operator, base
from ..operators.base import around, as_map, dense
from ..operators.sparse import Sparse
from ..operators.views import cached, view_of
from .algorithm import OPTIONS, Algorithm

_SKIP = " (remove or fill that entry, or pass validate=False to mark its problem NONFINITE)"


def override(solver: Algorithm, values: Mapping[str, Any]) -> Algorithm:
    """Return a shallow copy of ``solver`` with hyperparameters, or whole parts, replaced by name."""
    rest = {}
    for name, value in values.items():
        if isinstance(solver._modules.get(name), nn.ModuleList) and isinstance(value, (list, tuple)):
            value = nn.ModuleList(value)
        if _is_whole_part(solver, name, value):
            solver = altered(solver, _modules={**solver._modules, name: value})
            solver.__dict__.pop(name, None)  # where the solver had None for it
        elif name in solver.call_settings:
            solver = solver if value is None else altered(solver, **{name: value})
        else:
            rest[name] = value
    if not rest:
        return solver
    parts = list(_open_parts(solver))
    changes: dict[int, dict[str, Any]] = {}
    for name, value in rest.items():
        owners = [solver] if name in solver.declared else [part for part in parts if name in part.declared]
        owners = [part for part in owners if getattr(part, name) is not None] or owners
        if len(owners) != 1:
            known = sorted({known for part in parts for known in part.declared})
            cause = "belongs to several of its parts" if owners else "is not one of its options or hyperparameters"
            hint = "" if owners else suggestion(name, [*known, *OPTIONS, "sample_weight", "x0", "history", "progress"])
            raise TypeError(f"{name!r} cannot be set in a call to {type(solver).__name__}: it {cause}, {known}{hint}.")
        own, declared = changes.setdefault(id(owners[0]), {}), owners[0].declared[name]
        own[name] = declared.read(name, value)
        if (held := declared.holding(value)) is not declared:
            own["declared"] = {**own.get("declared", owners[0].declared), name: held}
    return rebuild(solver, lambda part: changes.get(id(part), {}))


def _is_whole_part(solver: Algorithm, name: str, value: Any) -> bool:
    held = name in solver._modules or (solver.__dict__.get(name, ...) is None and name not in solver.declared)
    return held and isinstance(value, (Part, nn.ModuleList))


def _open_parts(module: nn.Module) -> Iterator[Part]:
    if isinstance(module, Part):
        yield module
    if not getattr(module, "sealed", False):
        for child in module.children():
            yield from _open_parts(child)


def on_one_device(solver: Algorithm, *given: Any) -> tuple[Any, ...]:
    """Return the solver, y, A and x0, with what came as lists or arrays on the device of the tensors among those."""
    device = next((value.device for value in given if isinstance(value, Tensor)), None)
    if device is None and hasattr(given[1], "declared"):
        device = device_of(given[1])
    if device is None or device.type == "cpu":
        return solver, *given

    def place(name: str, value: Any) -> Any:
        if value is None or isinstance(value, (Tensor, Operator)):
            return value
        value = as_map(value, name, False) if name == "A" else as_tensor(value, name)
        return moved(value, device) if isinstance(value, Tensor) else value.to(device)

    def follow(declared: Declared, value: Any) -> Any:
        return moved(value, device) if declared.follows_y and isinstance(value, Tensor) and value.is_cpu else value

    return mapped(solver, follow), *map(place, ("y", "A", "x0"), given)


def prepare(
    solver: Algorithm, y: Any, A: Any, x0: Any, validate: bool
) -> tuple[Tensor, Operator, Tensor | None, tuple[int, ...]]:
    """Check the inputs, and return y, A and x0 in one dtype, with the batch shape that they broadcast to."""
    y = as_tensor(y, "y")
    x0 = None if x0 is None else as_tensor(x0, "x0")
    A = as_map(A, "A", False)
    is_operator = isinstance(A, Operator)
    batch, device = _check_shapes(solver, y, A, x0), y.device
    given = [("y", y)] if x0 is None else [("y", y), ("x0", x0)]
    in_A = [("A", tensor) for _, tensor in tensors_of(A)] if is_operator else [("A", A)]
    for name, tensor in [*given[1:], *in_A, *tensors_of(solver)]:
        if tensor.device != device and (tensor.ndim > 0 or not tensor.is_cpu):
            raise ValueError(
                f"y is on {device} but {name} is on {tensor.device}; put them on one device with .to(device)."
            )
    values = [(name, d, getattr(part, name)) for part in parts_of(solver) for name, d in part.declared.items()]
    # Hyperparameters and a warm start can make a problem complex, but they do not set its precision.
    others = [x0, *[value for _, _, value in values]]
    complex_values = any(v.is_complex() if isinstance(v, Tensor) else isinstance(v, complex) for v in others)
    dtypes = A.promoted_dtypes() if is_operator else [exact_dtype(A)]
    dtype = working_dtype(exact_dtype(y), *dtypes, *([torch.complex64] if complex_values else []))
    A = view_of(A, dtype, device) if is_operator else around(A if A.dtype == dtype else A.to(dtype))
    if validate:
        _check_finite(given)
        cached(A, "checked", lambda: A.check_entries(_SKIP) if isinstance(A, Sparse) else _check_finite(in_A))
        for name, declared, value in values:  # tensors can change after they are given
            if value is not None:
                check_range(name, value, declared.valid)
        for part in parts_of(solver):
            part.check_values()
    y = y if y.dtype == dtype and not dtype.is_complex else y.to(dtype).resolve_conj()
    return y, A, None if x0 is None else x0.to(dtype).resolve_conj(), batch


def _check_finite(named: list[tuple[str, Tensor]]) -> None:
    for name, tensor in named:
        check_finite(name, tensor, _SKIP)


def working_operator(solver: Algorithm, A: Operator) -> Operator:
    """A as the solver's methods get it."""
    if solver.falls_back_on_products and math.prod(A.shape) > base.MAX_ENTRIES:
        return A
    return dense(A, type(solver).__name__) if solver.needs_matrix else A


def resolve(solver: Algorithm, mode: RunMode) -> Algorithm:
    """Return a shallow copy whose hyperparameters are tensors of y's precision, on its device."""
    y: Any = mode.y

    def cast(declared: Declared, value: Any) -> Any:
        if not (declared.cast or isinstance(value, Tensor)):
            return value
        return like(value, y) != 0 if declared.valid == "flag" else like(value, y)

    return mapped(solver, cast, run_mode=mode)


def _check_shapes(solver: Algorithm, y: Tensor, A: Operator | Tensor, x0: Tensor | None) -> tuple[int, ...]:
    if len(getattr(A, "shape", ())) < 2:
        raise TypeError(f"{type(A).__name__} must have a shape (M, N); set it as an attribute or a property.")
    if isinstance(A, Operator) and not hasattr(A, "declared"):
        raise TypeError(f"{type(A).__name__}.__init__ must begin with super().__init__().")
    *matrices, m, n = A.shape
    dims = solver.signal_dims
    if y.ndim < dims or y.shape[-1] != m:
        hint = " Signals lie along the last axis: pass y.T." if y.ndim == 2 and y.shape[0] == m else ""
        if not hint and y.ndim == 2 and y.shape[0] == n:
            hint = " If they are swapped, y comes first."
        elif not hint and y.ndim > 0 and y.shape[-1] == n:
            hint = " If A is [N, M], pass A.T."
        if y.ndim > 1 and m in (y.shape[-2:].numel(), y.shape[-3:-1].numel()) and 1 not in y.shape[-2:] and not hint:
            hint = " Flatten an image by rows, with any colours first: [H * W] or [3, H * W]."
        elif matrices and y.ndim > 0 and y.shape[-1] == matrices[-1] * m:
            hint = " This A is a batch of operators. If it was built from an image's mask, flatten the mask."
        raise ValueError(
            f"y has shape {list(y.shape)} but A has shape {list(A.shape)}; "
            f"y must be [..., {'L, ' * (dims - 1)}{m}], one value per row of A.{hint}"
        )
    batch = broadcast("A", matrices, y.shape[:-dims])
    if x0 is not None:
        if x0.ndim < dims or x0.shape[-1] != n:
            raise ValueError(f"x0 has shape {list(x0.shape)}; it must be [..., {n}], one value per column of A.")
        batch = broadcast("x0", x0.shape[:-dims], batch)
    return _check_hyperparameters(solver, n, batch)


def _check_hyperparameters(module: nn.Module, n: int, batch: tuple[int, ...]) -> tuple[int, ...]:
    if isinstance(module, Part):
        for name, declared in module.declared.items():
            value = getattr(module, name)
            if value is None and declared.required:
                raise ValueError(f"{name} is None, but {type(module).__name__} needs it; give it there or in the call.")
            if not isinstance(value, Tensor):
                continue
            axis = value.ndim - 1 - declared.event_dims
            sizes = {"coefficient": (1, n), "problem": (1,)}.get(declared.per or "")
            if sizes and axis >= 0 and value.shape[axis] not in sizes:
                own = ", K" * declared.event_dims
                each = f"[{n}{own}] for one per coefficient, " if declared.per == "coefficient" else ""
                raise ValueError(
                    f"{name} has shape {list(value.shape)}; give one value, {each}or [B, 1{own}] for one per problem."
                )
            batch = broadcast(name, value.shape[: declared.batch_dims(value)], batch)
        n = module.inner_width(n)
    for child in module._modules.values():
        batch = batch if child is None else _check_hyperparameters(child, n, batch)
    return batch
