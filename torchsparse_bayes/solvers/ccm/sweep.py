"""One sweep of CCM over the coefficients, on torch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...base.linalg import apply, apply_adjoint
from ...base.part import Declared, definer, mapped, trusted
from ...base.tensors import nonzero
from ...core import State
from ...operators import Operator
from ...operators.base import dense
from ...operators.views import cached
from ...priors import Prior
from ...priors.base import moments_of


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
) -> Sweep:
    """Shrink each block of coefficients in turn at the noise ``level``, and keep the residual up to date.

    A coefficient is seen through a weighted sum of ``views``: matrices that stand in for A's unit columns. The first
    ``n_constant`` depend on A alone, so their blocks are cut once. With ``interleave`` a block takes every few columns
    instead of neighbours, which are the ones most often alike. Without ``with_variance`` the old variance stays.
    """
    n = A.shape[-1]
    count = -(-n // block_size)
    spans = [slice(k, n, count) if interleave else slice(k * block_size, (k + 1) * block_size) for k in range(count)]
    sizes = [len(range(n)[span]) for span in spans]
    order = torch.arange(n, device=level.device)
    order = torch.cat([order[span] for span in spans]) if interleave else order
    even = interleave and n % count == 0  # then a transpose makes the blocks, at a fraction of the cost of indexing

    def split(value: Tensor) -> Sequence[Tensor]:
        if value.ndim == 0 or value.shape[-1] < n:
            return [value] * count
        if even:
            return value.unflatten(-1, (-1, count)).movedim(-1, 0).contiguous().unbind()
        return (value.index_select(-1, order) if interleave else value).split(sizes, -1)

    def join(pieces: list[Tensor]) -> Tensor:
        if even:
            return torch.stack(pieces).movedim(0, -1).flatten(-2)
        if not interleave:
            return torch.cat(pieces, -1)
        places = torch.zeros_like(order).scatter(0, order, torch.arange(n, device=order.device))
        return torch.cat(pieces, -1).index_select(-1, places)

    def cut(matrix: Tensor, constant: str | None, scaled: bool = True) -> Sequence[Tensor]:
        def build() -> Sequence[Tensor]:
            return split(matrix / norms.unsqueeze(-2) if scaled else matrix)

        return build() if constant is None else cached(A, f"{constant} in blocks {block_size} {interleave}", build)

    norms = nonzero(A.column_norms())
    noise = level / norms
    shrink = _shrinkers(prior, state.x, noise, spans, split)
    blocks = [(cut(matrix, f"view {k}" if k < n_constant else None), w) for k, (matrix, w) in enumerate(views)]
    r, seen, means = state.residual, [], []
    for k, (columns, old) in enumerate(zip(cut(dense(A).matrix, "matrix", scaled=False), split(state.x), strict=True)):
        t = old
        for matrices, weight in blocks:
            t = t + weight * apply_adjoint(matrices[k], r)
        seen.append(t)
        means.append(shrink[k](t))
        r = r + apply(columns, old - means[k])
    x, t = join(means), join(seen)
    variance = prior.posterior(t, noise)[1].expand(x.shape) if with_variance else state.variance
    return unseen_from_prior(A, prior, state.replace(x=x, t=t, variance=variance, residual=r, level=level))


def _shrinkers(
    prior: Prior, reference: Tensor, noise: Tensor, spans: list[slice], split: Callable[[Tensor], Sequence[Tensor]]
) -> list[Callable[[Tensor], Tensor]]:
    """For each block, the function from t to the posterior mean."""
    own = trusted(prior) and definer(type(prior), "prepared_mean").posterior is type(prior).posterior
    prepared = prior.prepared_mean(reference, noise) if own else None
    if prepared is not None:
        formula, constants = prepared
        return [partial(formula, *own) for own in zip(*[split(value) for value in constants], strict=True)]
    return [partial(_mean, prior, span, own) for span, own in zip(spans, split(noise), strict=True)]


def _mean(prior: Prior, span: slice, noise: Tensor, t: Tensor) -> Tensor:
    def cut(declared: Declared, value: Tensor) -> Tensor:
        own = declared.event_dims
        varies = declared.per == "coefficient" and value.ndim > own and value.shape[-1 - own] > 1
        return value.movedim(-1 - own, 0)[span].movedim(0, -1 - own) if varies else value

    return mapped(prior, cut).posterior(t, noise)[0]


def unseen_from_prior(A: Operator, prior: Prior, state: Sweep) -> Sweep:
    """Give the coefficients of zero columns the prior's mean and variance."""
    live, (mean, variance) = A.column_norms() > 0, moments_of(prior, state.x)
    return state.replace(
        x=torch.where(live, state.x, mean.to(state.x.dtype)), variance=torch.where(live, state.variance, variance)
    )
