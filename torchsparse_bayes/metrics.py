"""Figures of merit, in decibels."""

from typing import Any

import torch
from torch import Tensor

from .base.tensors import abs2, as_tensor, promoted

__all__ = ["nmse_db", "papr_db", "psnr_db"]


def nmse_db(estimate: Any, truth: Any, *, dim: int | None = None) -> Tensor:
    """Total squared error over total energy. ``dim=-1`` gives one figure per signal.

    >>> round(float(nmse_db([1.1, 0.0], [1.0, 0.0])), 1)
    -20.0
    """
    error, truth = _error(estimate, truth)
    return 10 * torch.log10(abs2(error).sum(dim) / abs2(truth).sum(dim))


def psnr_db(estimate: Any, truth: Any, *, peak: float = 1.0, dim: int | None = None) -> Tensor:
    """Squared ``peak`` over the mean squared error. ``dim=-1`` gives one figure per signal.

    >>> round(float(psnr_db([0.6, 0.4], [0.5, 0.5])), 1)
    20.0
    """
    error, _ = _error(estimate, truth)
    return 10 * torch.log10(peak**2 / abs2(error).mean(dim))


def papr_db(x: Any) -> Tensor:
    """Peak power over mean power of each signal ``[..., N]``.

    >>> round(float(papr_db([2.0, 0.0, 0.0, 0.0])), 1)
    6.0
    """
    power = abs2(promoted(as_tensor(x, "x")))
    return 10 * torch.log10(power.amax(-1) / power.mean(-1))


def _error(estimate: Any, truth: Any) -> tuple[Tensor, Tensor]:
    estimate, truth = promoted(as_tensor(estimate, "estimate")), promoted(as_tensor(truth, "truth"))
    if not truth.ndim or estimate.shape[-truth.ndim :] != truth.shape:
        raise ValueError(f"estimate has shape {list(estimate.shape)}; it must end in truth's, {list(truth.shape)}.")
    return estimate - truth, truth.expand(estimate.shape)
