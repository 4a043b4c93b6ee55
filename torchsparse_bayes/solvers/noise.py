"""The noise level that the Bayesian solvers work with."""

import torch
from torch import Tensor

from ..base.tensors import eps, like
from ..core import Problem
from .rank import n_rows


def floored_noise(problem: Problem, noise_std: Tensor | None) -> Tensor:
    """Return ``noise_std`` as ``[..., 1]``, no lower than the rounding in y; for None, that rounding."""
    rows = n_rows(problem)
    floor = 4 * eps(problem.y) * problem.y_norm / (like(rows, problem.y) if isinstance(rows, Tensor) else rows) ** 0.5
    return floor if noise_std is None else torch.maximum(noise_std, floor)
