"""The rival of a sparse fit: one variance for all columns, at the best evidence."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...base.tensors import abs2, eps
from .supports import Data


class Ridge(NamedTuple):
    evidence: Tensor  # [B, 1], up to the constant of `supports.scored`
    variance: Tensor  # [B, 1]
    noise: Tensor  # [B, 1]
    mean: Tensor  # [B, N, L]


def best_ridge(data: Data, left: Tensor, values: Tensor, right: Tensor) -> Ridge:
    """From A's singular value decomposition. The noise has a closed form at each ratio of the variance to it."""
    target = left.mH @ data.y
    rest = abs2(data.y - left @ target).sum((1, 2))[:, None]
    power, squares = abs2(target).sum(-1).unsqueeze(1), values.square().unsqueeze(-2)

    def at(log_ratio: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Minus the evidence over rho, its slope, and the noise."""
        gains = log_ratio.exp().unsqueeze(-1) * squares
        left_over = power / (1 + gains)
        total = left_over.sum(-1) + rest
        noise = torch.maximum(total / data.degrees, data.least_noise)
        slope = (gains / (1 + gains) * (1 - left_over / noise.unsqueeze(-1))).sum(-1)
        return data.degrees * noise.log() + total / noise + gains.log1p().sum(-1), slope, noise

    grid = torch.arange(-15, 36, dtype=rest.dtype, device=rest.device)
    log_ratio = grid[at(grid.expand(len(rest), -1))[0].argmin(-1, keepdim=True)]
    step = 0.5
    while step > 100 * eps(rest):
        log_ratio, step = log_ratio - step * at(log_ratio)[1].sign(), step / 2
    loss, _, noise = at(log_ratio)
    ratio = log_ratio.exp()
    mean = right.mH @ (target * (ratio * values / (1 + ratio * values.square())).unsqueeze(-1))
    return Ridge(-data.rho * loss, ratio * noise, noise, mean * (data.A != 0).any(-2).unsqueeze(-1))
