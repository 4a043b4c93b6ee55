"""CCM's error bars, by expectation propagation. Mean field judges each coefficient as if the others were known."""

import torch
from torch import Tensor

from ...base.linalg import apply
from ...base.part import mapped
from ...base.tensors import abs2, like, nonzero, widened
from ...core.solution import Lazy
from ...operators import Operator
from ...operators.derived import unit_columns
from ...priors import LookupTable, Prior
from ..variances import marginal
from .sweep import Sweep

_STEPS = 10
_WIDEST = 10  # a stand-in's variance, over its coefficient's second moment


def variance_later(A: Operator, prior: Prior, state: Sweep) -> Lazy:
    """The expected squared error of ``state.x``, for when it is first read."""
    prior = prior.prior if isinstance(prior, LookupTable) else prior  # a table knows one noise level
    prior = mapped(prior, lambda _, value: value.clone() if isinstance(value, Tensor) else value)
    unit, norms, state = unit_columns(A).matrix, A.column_norms(), state.replace(x=state.x.clone())
    return Lazy(lambda shaped: shaped(_propagated(unit, norms, prior, state)))


def _propagated(unit: Tensor, norms: Tensor, prior: Prior, state: Sweep) -> Tensor:
    """On unit columns, a normal of mean c and variance g stands in for each prior, and is matched to its posterior."""
    unit, live, norms = widened(unit), norms > 0, widened(nonzero(norms))
    x, residual, noise = widened(state.x) * norms, widened(state.residual), widened(state.level).square()
    c, g = torch.zeros_like(x), abs2(x) + state.variance * norms.square()
    for _ in range(_STEPS):
        _, Q, S, _ = marginal(unit, residual + apply(unit, x - c), g, noise, with_s=True)
        assert S is not None
        t, width = c + Q / nonzero(S), torch.maximum(1 / nonzero(S) - g, noise)
        mean, variance = prior.posterior(t / norms, width.sqrt() / norms)
        mean, variance = mean * norms, variance * norms.square()
        widest, room = _WIDEST * (abs2(mean) + variance), (1 - variance / width).relu()
        new = torch.where(room > 0, torch.minimum(variance / nonzero(room), widest), widest)
        c, g = (c + mean + new * (mean - t) / width) / 2, (g + new) / 2
    corrected = like((variance + abs2(mean - x)) / norms.square(), state.x)
    return torch.where(live, corrected, state.variance)
