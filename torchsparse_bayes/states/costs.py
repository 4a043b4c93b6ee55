"""Arithmetic on costs, which are minus log probabilities. A loop over the few states beats torch's reductions."""

import functools

import torch
from torch import Tensor

from ..base.random import source
from ..base.tensors import nonzero

FORBIDDEN = 1e20  # finite, so that differences of costs and their gradients are too


def cost_of(weights: Tensor) -> Tensor:
    """Minus the log of ``weights``, normalised over the last axis."""
    return torch.where(weights == 0, FORBIDDEN, weights.sum(-1, keepdim=True).log() - nonzero(weights).log())


def least(costs: Tensor, dim: int = -1, *, soft: bool = False) -> Tensor:
    """The minimum over an axis, or minus the log of the summed probabilities."""
    if soft:
        return -functools.reduce(torch.logaddexp, (-costs).unbind(dim))
    return functools.reduce(torch.minimum, costs.unbind(dim))


def lowered(costs: Tensor) -> Tensor:
    """Make the best state cost zero, so that large costs do not round the prior's away."""
    return costs - least(costs.detach()).unsqueeze(-1)


def best(costs: Tensor) -> Tensor:
    """The first state of least cost."""
    return (costs[..., 1] < costs[..., 0]).long() if costs.shape[-1] == 2 else costs.argmin(-1)


def probabilities(costs: Tensor) -> Tensor:
    return (-costs).movedim(-1, 0).softmax(0).movedim(0, -1)


def draw(costs: Tensor, generator: torch.Generator | None) -> Tensor:
    """A state with probability proportional to ``exp(-costs)``."""
    waits = torch.empty_like(costs, device=source(costs, generator)).exponential_(generator=generator)
    return best(costs + waits.to(costs.device).log())


def take(table: Tensor, states: Tensor) -> Tensor:
    """``table[..., states]``, entry by entry, where ``table`` ``[..., S]`` broadcasts with ``states``."""
    shape = torch.broadcast_shapes(table.shape[:-1], states.shape)
    return table.expand(*shape, -1).gather(-1, states.expand(shape).unsqueeze(-1)).squeeze(-1)


def row(table: Tensor, states: Tensor) -> Tensor:
    """The rows ``states`` of the matrices ``table``."""
    return take(table.mT, states.unsqueeze(-1))
