"""Random numbers of a reference tensor's precision and on its device, from a generator or else the global seed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .tensors import Value, like, real_dtype


def source(reference: Tensor, generator: torch.Generator | None) -> torch.device:
    """Where to draw. A generator on the CPU serves any device, at the cost of a copy."""
    return generator.device if generator is not None and generator.device.type == "cpu" else reference.device


def uniform(shape: Sequence[int], reference: Tensor, generator: torch.Generator | None) -> Tensor:
    dtype = real_dtype(reference.dtype)
    return torch.rand(shape, generator=generator, dtype=dtype, device=source(reference, generator)).to(reference.device)


def normal(shape: Sequence[int], reference: Tensor, generator: torch.Generator | None) -> Tensor:
    """Circular, if the reference is complex."""
    values = torch.randn(shape, generator=generator, dtype=reference.dtype, device=source(reference, generator))
    return values.to(reference.device)


def standard_gamma(
    concentration: Value, shape: Sequence[int], reference: Tensor, generator: torch.Generator | None
) -> Tensor:
    device = source(reference, generator)
    there = reference if device == reference.device else torch.empty(0, dtype=reference.dtype, device=device)
    # torch.distributions.Gamma draws the same way, but takes no generator.
    return torch._standard_gamma(like(concentration, there).to(device).expand(shape), generator).to(reference.device)


def scattered(count: int, size: int, dtype: torch.dtype, device: torch.device, first: int = 0) -> Tensor:
    """Rows ``first`` and on, ``[count, size]``, of a fixed table of real numbers between -1 and 1, none of them zero.

    They pass for random ones when probing an operator, and take nothing from the random stream.
    """
    value = torch.arange(first * size + 1, (first + count) * size + 1, device=device).view(count, size)
    for _ in range(3):  # an integer hash
        value = ((value >> 16) ^ value) * 0x45D9F3B & 0xFFFFFFFF
    return (2 * (value >> 9) + 1).to(real_dtype(dtype)) / 2**23 - 1


def scrambled(size: int, device: torch.device) -> Tensor:
    """Fixed integers, less random than :func:`scattered`. Saved nets' step lengths depend on these very values."""
    index = torch.arange(size, device=device)
    return index * index % 65521 * 7919 % 65521
