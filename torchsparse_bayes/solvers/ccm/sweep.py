"""One sweep of CCM over the coefficients, on torch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...base.checks import tracing
from ...base.derivatives import in_forward_mode
from ...base.part import Declared, definer, mapped, trusted
from ...base.tensors import like, nonzero
from ...core import State
from ...operators import Operator
from ...operators.base import dense
from ...operators.views import cached
from ...priors import Prior
from ...priors.base import moments_of
from .blocks import Blocks, Constant, Pass, pass_over


@dataclass(frozen=True)
class Sweep(State):
    t: Tensor  # what each coefficient was shrunk from
    variance: Tensor
    residual: Tensor
    level: Tensor  # the noise level of the last sweep, [..., 1]
    prob: Tensor  # these two are the learned prior, on unit columns, [..., 1]
    std: Tensor


Views = Sequence[tuple[Tensor, Tensor | float]]


def sweep(
    A: Operator,
    prior: Prior,
    state: Sweep,
    level: Tensor,
    block_size: int,
    views: Views,
    interleave: bool = False,
    *,
    n_constant: int = 0,
    with_variance: bool = True,
    formula: Callable[..., Tensor] | None = None,
) -> Sweep:
    """Shrink each block of coefficients in turn at the noise ``level``, and keep the residual up to date.

    A coefficient is seen through a weighted sum of ``views``: matrices that stand in for A's unit columns. The first
    ``n_constant`` depend on A alone, so their blocks are cut once. With ``interleave`` a block takes every few columns
    instead of neighbours, which are the ones most often alike. Without ``with_variance`` the old variance stays.
    ``formula`` stands in for that of the prior's ``prepared_mean``.
    """
    blocks, norms = Blocks(A.shape[-1], block_size, interleave, level.device), _divisors(A)
    noise, layout = level / norms, f"in blocks {block_size} {interleave}"

    def cut(some: Views) -> Sequence[Tensor]:
        stack = torch.stack([matrix for matrix, _ in some], -2) / norms[..., None, None, :]
        return [block.flatten(-2) for block in blocks.split(stack)]

    columns = cached(A, f"matrix {layout}", lambda: blocks.split(dense(A).matrix))
    constant, own = views[:n_constant], views[n_constant:]
    groups = (
        [(cached(A, f"{n_constant} views {layout}", lambda: cut(constant)), [w for _, w in constant])]
        if constant
        else []
    )
    groups += [(cut(own), [w for _, w in own])] if own else []
    plain = trusted(prior) and definer(type(prior), "prepared_mean").posterior is type(prior).posterior
    prepared = prior.prepared_mean(state.x, noise) if plain else None
    if prepared is None:
        shrink = [partial(_mean, prior, *block) for block in zip(blocks.spans, blocks.split(noise), strict=True)]
        x, t, r, _ = pass_over(blocks, columns, groups, shrink, state.x, state.residual)
    elif own or dense(A).matrix.requires_grad or not torch.is_grad_enabled() or tracing() or in_forward_mode():
        bound = blocks.bound(formula or prepared[0], prepared[1])
        x, t, r, _ = pass_over(blocks, columns, groups, bound, state.x, state.residual)
    else:
        weights = torch.cat([like(weight, level).expand(*state.x.shape[:-1], 1) for _, weight in views], -1)
        fixed = Constant(blocks, columns, groups[0][0], formula or prepared[0])
        x, t, r = Pass.apply(fixed, state.x, state.residual, weights, *prepared[1])
    variance = prior.posterior(t, noise)[1].expand(x.shape) if with_variance else state.variance
    return unseen_from_prior(A, prior, state.replace(x=x, t=t, variance=variance, residual=r, level=level))


def _divisors(A: Operator) -> Tensor:
    return cached(A, "non-zero norms", lambda: nonzero(A.column_norms()))


def _mean(prior: Prior, span: slice, noise: Tensor, t: Tensor) -> Tensor:
    def cut(declared: Declared, value: Tensor) -> Tensor:
        own = declared.event_dims
        varies = declared.per == "coefficient" and value.ndim > own and value.shape[-1 - own] > 1
        return value.movedim(-1 - own, 0)[span].movedim(0, -1 - own) if varies else value

    return mapped(prior, cut).posterior(t, noise)[0]


def unseen_from_prior(A: Operator, prior: Prior, state: Sweep) -> Sweep:
    """Give the coefficients of zero columns the prior's mean and variance."""
    live, (mean, variance) = cached(A, "is live", lambda: A.column_norms() > 0), moments_of(prior, state.x)
    return state.replace(
        x=torch.where(live, state.x, mean.to(state.x.dtype)), variance=torch.where(live, state.variance, variance)
    )
