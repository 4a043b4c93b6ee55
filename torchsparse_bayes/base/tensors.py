"""Small tensor helpers whose values and gradients stay finite at zero."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import readable
from .derivatives import in_forward_mode
from .devices import limited

Value = float | Tensor


def as_tensor(value: Any, name: str) -> Tensor:
    """Return a tensor unchanged, and copy anything else into one."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be dense, but is a sparse tensor; pass {name}.to_dense().")
        return value
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} must be dense, but is a sparse matrix; pass {name}.toarray().")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} is a masked array with hidden entries; remove or fill them first.")
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):  # a table that mixes numbers with flags or gaps
            array = value.to_numpy(dtype=float, na_value=np.nan)
        # The copy also mends read-only, negative-stride and byte-swapped arrays, which torch refuses.
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError) as error:
        found = type(value).__name__ + (f" ({error})" if hasattr(value, "to_numpy") else "")
        raise TypeError(f"{name} must be a tensor or an array of numbers, got {found}.") from error


def column_labels(value: Any) -> tuple[Any, ...] | None:
    """The names of a table's columns, or None for anything else."""
    return tuple(value.columns) if hasattr(value, "to_numpy") and hasattr(value, "columns") else None


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(real_dtype(dtype), torch.complex64)


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """Promote as torch does, to single precision at least; integers alone give the default float."""
    inexact = [dtype for dtype in dtypes if dtype.is_floating_point or dtype.is_complex]
    result = torch.float32
    for dtype in inexact or [torch.get_default_dtype()]:
        result = torch.promote_types(result, dtype)
    return result


def exact_dtype(x: Any) -> torch.dtype:
    """The dtype of ``x`` in a promotion: its own, or float64 for integers that single precision would change."""
    if not isinstance(x, Tensor) or is_inexact(x) or x.dtype.itemsize < 4:
        return getattr(x, "dtype", torch.bool)
    changed = readable(x) and not limited(x) and bool((x.float().double() != x.double()).any())
    return torch.float64 if changed else x.dtype


def is_inexact(x: Tensor) -> bool:
    return x.is_floating_point() or x.is_complex()


def promoted(x: Tensor) -> Tensor:
    """Return ``x`` in its :func:`working_dtype`."""
    return x.to(working_dtype(exact_dtype(x)))


def dtype_name(x: Tensor) -> str:
    return str(x.dtype).removeprefix("torch.")


def widened(x: Tensor) -> Tensor:
    """Return ``x`` in double precision where its device has that."""
    return x if limited(x) else x.to(torch.promote_types(x.dtype, torch.float64))


def eps(x: Tensor) -> float:
    return torch.finfo(real_dtype(x.dtype)).eps


def rho_of(x: Tensor) -> float:
    """Half the number of real parts in an entry, which scales a normal's log density: the SBL paper's rho."""
    return 1.0 if x.is_complex() else 0.5


def like(value: Value, reference: Tensor) -> Tensor:
    """Return ``value`` as a tensor of ``reference``'s precision. Real values stay real."""
    is_complex = value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex)
    dtype = complex_dtype(reference.dtype) if is_complex else real_dtype(reference.dtype)
    if not isinstance(value, Tensor):
        return torch.full((), value, dtype=dtype, device=reference.device)
    return value.to(dtype).to(reference.device) if value.ndim == 0 else value.to(dtype)


def abs2(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def energy(x: Tensor) -> Tensor:
    """Squared norm over the last axis, which is kept."""
    return abs2(x).sum(-1, keepdim=True)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Real inner product over the last axis, which is kept."""
    return (a.conj() * b).sum(-1, keepdim=True).real


def nonzero(x: Tensor) -> Tensor:
    """Replace zeros by one, so that ``x`` can divide without a guard that has units."""
    return x.masked_fill(x.logical_not(), 1)


def safe_sqrt(x: Tensor) -> Tensor:
    """Square root with gradient zero at zero."""
    empty = x <= 0
    return torch.where(empty, 0, torch.where(empty, 1, x).sqrt())


def safe_log(x: Tensor) -> Tensor:
    """Logarithm with gradient zero at zero."""
    return torch.where(x == 0, -torch.inf, nonzero(x).log())


def norm(x: Tensor) -> Tensor:
    """Norm over the last axis, which is kept."""
    return safe_sqrt(energy(x)) if torch.is_grad_enabled() or in_forward_mode() else energy(x).sqrt()


def safe_norm(y: Tensor) -> Tensor:
    """:func:`norm`, or one where that is zero, so that it can divide."""
    return nonzero(energy(y)).sqrt()


def resize(v: Tensor, size: Tensor, new_size: Tensor) -> Tensor:
    """Keep the direction of ``v`` and change its ``size``."""
    return v * (new_size / torch.where((new_size == 0) | (size == 0), 1, size))


def soft(v: Tensor, threshold: Tensor) -> Tensor:
    """Soft threshold of real or complex values."""
    if not v.is_complex():
        return v - v.clamp(-threshold, threshold)
    size = v.abs()
    return resize(v, size, (size - threshold).relu())


def as_parts(values: Tensor, dim: int = -1) -> Tensor:
    """Real values as they are; of complex ones, the real parts and then the imaginary ones."""
    return torch.cat([values.real, values.imag], dim) if values.is_complex() else values


def from_parts(parts: Tensor) -> Tensor:
    """The complex values that :func:`as_parts` laid out."""
    return torch.complex(*parts.chunk(2, -1))


def along(mask: Tensor, x: Tensor) -> Tensor:
    """Shape a mask over the batch so that it broadcasts with ``x``, which has more axes after those."""
    return mask.reshape(*mask.shape, *[1] * (x.ndim - mask.ndim))
