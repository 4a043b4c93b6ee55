"""The noise level that the Bayesian solvers work with."""

import torch
from torch import Tensor

from ..base.tensors import eps
from ..core import Problem


def floored_noise(problem: Problem, noise_std: Tensor | None) -> Tensor:
    """Return ``noise_std`` as ``[..., 1]``, no lower than the rounding in y; for None, that rounding."""
    floor = 4 * eps(problem.y) * problem.y_norm / problem.y.shape[-1] ** 0.5
    return floor if noise_std is None else torch.maximum(noise_std, floor)
