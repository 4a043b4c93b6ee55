"""The Markov moves that the democratic distribution and the anti-sparse samplers share."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.random import normal, uniform
from ..base.tensors import energy
from ..penalties.linf import lower_peak


def draw_entry(others: Tensor, rate: Tensor | float, u: Tensor, v: Tensor) -> Tensor:
    """One entry given the peak of the ``others``, from two uniform numbers."""
    signed = 2 * v - 1
    beyond = signed.sign() * (others - signed.abs().clamp(min=1e-30).log() / rate)
    return torch.where(u * (1 + rate * others) < 1, beyond, signed * others)


def gibbs_sweep(x: Tensor, generator: torch.Generator | None) -> Tensor:
    x, (u, v) = x.clone(), uniform((2, *x.shape), x, generator)
    for n in range(x.shape[-1]):
        x[..., n] = 0
        x[..., n] = draw_entry(x.abs().amax(-1), 1.0, u[..., n], v[..., n])
    return x


def prior_move(x: Tensor, delta: Tensor, generator: torch.Generator | None) -> Tensor:
    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        return point.abs().amax(-1, keepdim=True), lower_peak(point, delta / 2)

    return langevin_move(x, *evaluate(x), evaluate, delta, generator)[0]


def langevin_move(
    x: Tensor,
    cost: Tensor,
    centre: Tensor,
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    delta: Tensor,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One Metropolis-Hastings move to ``N(centre, delta)``; ``evaluate`` gives a point's cost and centre.

    Returns the new x, cost and centre, and the probability of acceptance.
    """
    z = normal(x.shape, x, generator)
    trial = centre + delta.sqrt() * z
    trial_cost, trial_centre = evaluate(trial)
    log_ratio = cost - trial_cost + _proposal_ratio(x, trial_centre, z, delta)
    chance = log_ratio.detach().clamp(max=0).exp().nan_to_num(0.0)
    accept = uniform(chance.shape, x, generator) < chance
    return trial.where(accept, x), trial_cost.where(accept, cost), trial_centre.where(accept, centre), chance


def _proposal_ratio(x: Tensor, trial_centre: Tensor, z: Tensor, delta: Tensor) -> Tensor:
    return (energy(z) - energy(x - trial_centre) / delta) / 2
