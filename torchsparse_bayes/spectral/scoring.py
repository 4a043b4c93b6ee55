"""Selective cross-validation with a BIC term, which chooses among the supports on GIST's path."""

import torch
from torch import Tensor

from ..backends.numba.launch import array
from ..base.linalg import apply, cholesky, identity, positive_inverse
from ..base.threads import run_rows

_FOLDS = 5
_ENTRIES = 2**22  # in the systems that are solved together
_KERNEL_UP_TO = 50  # pairs, beyond which LAPACK is the faster


def has_kernels(x: Tensor) -> bool:
    return x.device.type == "cpu"


def _by_fold(values: Tensor, parts: int) -> Tensor:
    """``[..., N]`` to ``[..., folds, N / folds]``. Fold k holds times k, k + 5, ...; zeros even the folds out."""
    values = values.unflatten(-1, (parts, -1))
    values = torch.nn.functional.pad(values, (0, -values.shape[-1] % _FOLDS))
    return values.flatten(-2).unflatten(-1, (-1, _FOLDS)).mT


def score_path(
    columns: Tensor, y: Tensor, n: Tensor, support: Tensor, ridge: Tensor, variance: Tensor | None, parts: int = 1
) -> Tensor:
    """SCV-BIC ``[B, 1 + fits]`` of the empty support, then of ridge regression on each of ``support`` ``[B, fits, m]``.

    ``columns`` is ``[B, 2 m, N]``, and ``n`` ``[B]`` counts the samples that are not padding. The criterion is linear
    if y's own ``variance`` ``[B]`` is given, else logarithmic. A fit that repeats the one before it, or that cannot be
    the best, scores infinity.
    """
    total = y.square().sum(-1)

    def score(series: Tensor, error: Tensor, freedom: Tensor | float) -> Tensor:
        error = error.maximum(1e-14 * total[series])
        return (n[series] * error.log() if variance is None else error * variance[series]) + freedom * n[series].log()

    gram, pull = columns @ columns.mT, apply(columns, y)
    fresh = torch.ones_like(support[..., 0])
    fresh[:, 1:] = (support[:, 1:] != support[:, :-1]).any(-1) | (ridge[:, 1:] != ridge[:, :-1])
    sizes, scores = support.sum(-1), y.new_full((len(y), 1 + support.shape[1]), torch.inf)
    scores[:, 0] = score(torch.arange(len(y), device=y.device), total, 0.0)
    folds, values = _by_fold(columns, parts).contiguous(), _by_fold(y, parts)
    loads = ridge + 1e-10 * n.unsqueeze(-1)  # without a ridge, neighbouring columns are dependent
    if has_kernels(y) and support.shape[-1] <= _KERNEL_UP_TO:
        wanted, held = fresh & (sizes > 0), folds.transpose(1, 2)
        order = sizes.masked_fill(~wanted, gram.shape[-1]).argsort(stable=True)
        grams = torch.cat([gram.unsqueeze(1) - held @ held.mT, gram.unsqueeze(1)], 1)
        pulls = torch.cat([pull.unsqueeze(1) - (held * values.unsqueeze(-2)).sum(-1), pull.unsqueeze(1)], 1)
        order, scale = order.masked_fill(~wanted.gather(-1, order), -1), 0 * n if variance is None else variance
        groups = ((scores, order, support, loads), (grams, pulls, held, values, total, n, scale))
        from .kernel import score as kernel

        run_rows(
            kernel,
            len(y),
            tuple(tuple(map(array, group)) for group in groups),
            torch.get_num_threads(),
            10 * gram.shape[-1] ** 2,
        )
        return scores
    for size in sizes[fresh & (sizes > 0)].unique().tolist():
        each = 2 * size * (y.shape[-1] + 4 * _FOLDS * size)
        for places in (fresh & (sizes == size)).nonzero().split(max(_ENTRIES // each, 1)):
            series, fit = places.unbind(-1)
            index = support[series, fit].repeat(1, 2).nonzero()[:, 1].view(-1, 2 * size)
            load = loads[series, fit]
            whole = gram[series[:, None], index].gather(-1, index.unsqueeze(1).expand(-1, 2 * size, -1))
            whole.diagonal(dim1=-2, dim2=-1).add_(load.unsqueeze(-1))
            inverse, target = positive_inverse(whole), pull[series[:, None], index]
            x = (inverse * target.unsqueeze(-2)).sum(-1)
            freedom = 2 * size - load * inverse.diagonal(dim1=-2, dim2=-1).sum(-1)
            # No fold's held-out error is below its error in the whole fit, which rules most supports out.
            least = total[series] - (x * (target + load.unsqueeze(-1) * x)).sum(-1)
            hopeful = score(series, least, freedom) < scores.amin(-1)[series]
            series, fit, index, whole, target, freedom = (
                v[hopeful] for v in (series, fit, index, whole, target, freedom)
            )
            held, seen = folds[series[:, None], index].transpose(1, 2), values[series].unsqueeze(-1)
            factor = cholesky(whole.unsqueeze(1) - held @ held.mT)
            x = torch.cholesky_solve(target[:, None, :, None] - held @ seen, factor)
            error = (seen - held.mT @ x).square().sum((1, 2, 3)).nan_to_num(torch.inf)
            scores[series, 1 + fit] = score(series, error, freedom)
    return scores


def could_beat_nothing(columns: Tensor, y: Tensor, n: Tensor, x: Tensor) -> Tensor:
    """``[B]``: whether least squares on the larger half of the pairs of ``x``, or more, beats no line by BIC."""
    order = torch.hypot(*x.chunk(2, -1)).argsort(descending=True)
    order = torch.stack([order, order + order.shape[-1]], -1).flatten(1)
    columns, n = columns.take_along_dim(order.unsqueeze(-1), 1), n.unsqueeze(-1)
    factor = cholesky(columns @ columns.mT + 1e-6 * n.unsqueeze(-1) * identity(order.shape[-1], y))
    gains = torch.linalg.solve_triangular(factor, apply(columns, y).unsqueeze(-1), upper=False).squeeze(-1).square()
    left = (1 - gains.cumsum(-1) / y.square().sum(-1, keepdim=True)).relu()
    bic = n * left.log() + torch.ones_like(left).cumsum(-1) * n.log()
    return (bic[:, bic.shape[-1] // 2 :] < 0).any(-1)
