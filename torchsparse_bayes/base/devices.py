"""What differs from device to device: missing operations, free memory, and sums that vary from run to run."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .checks import readable

F = TypeVar("F", bound=Callable[..., Any])

LIMITED = {"mps"}  # the types of device that have no double precision, and lack factorisations
_NARROW = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def limited(x: Any) -> bool:
    return isinstance(x, Tensor) and x.device.type in LIMITED


def moved(x: Tensor, device: torch.device) -> Tensor:
    """``x.to(device)``, rounded first if the device has no double precision."""
    return (x.to(_NARROW.get(x.dtype, x.dtype)) if device.type in LIMITED else x).to(device)


def hosted(function: F) -> F:
    """For tensors on a limited device, run the function on the CPU and bring its results back."""

    def run(*arguments: Any, **options: Any) -> Any:
        devices = [value.device for value in arguments if limited(value)]
        if not devices:
            return function(*arguments, **options)
        result = function(*[value.cpu() if limited(value) else value for value in arguments], **options)
        if isinstance(result, Tensor) or result is None:
            return None if result is None else moved(result, devices[0])
        parts = [moved(part, devices[0]) if isinstance(part, Tensor) else part for part in result]
        return type(result)(*parts) if hasattr(result, "_fields") else type(result)(parts)

    return functools.update_wrapper(run, function)  # type: ignore[return-value]


def constant(values: tuple[float, ...], reference: Tensor) -> Tensor:
    """These numbers in the dtype of ``reference``. A device is sent them once, as each copy makes the host wait."""
    if reference.is_cpu or not readable(reference):
        return reference.new_tensor(values)
    return _sent(values, reference.dtype, reference.device)


@functools.lru_cache(256)
def _sent(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device="cpu").to(device)


def free_memory(device: torch.device) -> float:
    """The bytes that new tensors can take. On a CPU, where caches give way, that is all of its memory."""
    if device.type == "cuda":
        return (
            torch.cuda.mem_get_info(device)[0]
            + torch.cuda.memory_reserved(device)
            - torch.cuda.memory_allocated(device)
        )
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    if device.type == "cpu" and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return float("inf")


def running_sum(x: Tensor, dim: int = -1) -> Tensor:
    """``cumsum``, which CUDA refuses under ``torch.use_deterministic_algorithms``; it then doubles the reach."""
    if x.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return x.cumsum(dim)
    x, reach = x.movedim(dim, -1), 1
    while reach < x.shape[-1]:
        x, reach = x + torch.nn.functional.pad(x[..., :-reach], (reach, 0)), 2 * reach
    return x.movedim(-1, dim)
