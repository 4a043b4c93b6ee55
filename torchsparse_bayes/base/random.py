"""Random numbers of a reference tensor's precision and on its device, from a generator or else the global seed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .tensors import Value, like, real_dtype


def uniform(shape: Sequence[int], reference: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=real_dtype(reference.dtype), device=reference.device)


def normal(shape: Sequence[int], reference: Tensor, generator: torch.Generator | None) -> Tensor:
    """Circular, if the reference is complex."""
    return torch.randn(shape, generator=generator, dtype=reference.dtype, device=reference.device)


def standard_gamma(
    concentration: Value, shape: Sequence[int], reference: Tensor, generator: torch.Generator | None
) -> Tensor:
    # torch.distributions.Gamma draws the same way, but takes no generator.
    return torch._standard_gamma(like(concentration, reference).expand(shape), generator)


def scrambled(size: int, device: torch.device) -> Tensor:
    """Fixed integers that pass for random ones, for probing an operator. They take nothing from the random stream."""
    index = torch.arange(size, device=device)
    return index * index % 65521 * 7919 % 65521
