"""One sweep of CCM over the coefficients, on torch."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import apply, apply_adjoint
from ..._part import Declared
from ..._tensors import nonzero
from ...core.problem import State
from ...operators import Dense
from ...priors import Prior


@dataclass(frozen=True)
class Sweep(State):
    t: Tensor  # what each coefficient was shrunk from
    variance: Tensor
    residual: Tensor
    level: Tensor  # the noise level of the last sweep, [..., 1]
    prob: Tensor  # these two are the learned prior, on unit columns, [..., 1]
    std: Tensor


def sweep(
    A: Dense, prior: Prior, state: Sweep, level: Tensor, block_size: int, views: list[tuple[Tensor, Tensor | float]]
) -> Sweep:
    """Shrink each block of coefficients in turn at the noise ``level``, and keep the residual up to date.

    A coefficient is seen through a weighted sum of ``views``: matrices that stand in for A's unit columns.
    """
    norms = A._column_norms()
    safe = nonzero(norms)
    pieces = [value.split(block_size, -1) for value in (A.matrix, state.x, safe, level / safe)]
    blocks = [(matrix.split(block_size, -1), weight) for matrix, weight in views]
    varies = any(_per_coefficient(d, getattr(p, name)) for p in prior._parts() for name, d in p._declared.items())
    r, results = state.residual, []
    for k, (columns, old, norm, noise) in enumerate(zip(*pieces, strict=True)):
        pulls = [weight * apply_adjoint(matrices[k], r) for matrices, weight in blocks]
        t = old + sum(pulls[1:], pulls[0]) / norm
        local = _sliced(prior, k * block_size, old.shape[-1]) if varies else prior
        new, variance = local.posterior(t, noise)
        r = r - apply(columns, new - old)
        results.append((new, t, variance.expand(new.shape)))
    x, t, variance = (torch.cat(parts, -1) for parts in zip(*results, strict=True))
    return unseen_from_prior(A, prior, state.replace(x=x, t=t, variance=variance, residual=r, level=level))


def unseen_from_prior(A: Dense, prior: Prior, state: Sweep) -> Sweep:
    """Give the coefficients of zero columns the prior's mean and variance."""
    live, (mean, variance) = A._column_norms() > 0, prior._moments(state.x)
    return state.replace(x=torch.where(live, state.x, mean), variance=torch.where(live, state.variance, variance))


def _per_coefficient(declared: Declared, value: object) -> bool:
    if declared.per != "coefficient" or not isinstance(value, Tensor) or value.ndim <= declared.event_dims:
        return False
    return value.shape[-1 - declared.event_dims] > 1


def _sliced(prior: Prior, first: int, length: int) -> Prior:
    def cut(declared: Declared, value: Tensor) -> Tensor:
        return value.narrow(-1 - declared.event_dims, first, length) if _per_coefficient(declared, value) else value

    return prior._map(cut)
