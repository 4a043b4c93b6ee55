"""Split R-hat and the effective sample size, from sums over blocks of draws, so that no draw need be kept.

``sums`` and ``squares`` are ``[blocks, chains, ...]`` with an even number of blocks; ``counts`` is ``[blocks]``.
"""

import torch
from torch import Tensor

from ...base.tensors import along


def _halves(values: Tensor) -> Tensor:
    """Treat the two halves of each chain as chains: ``[blocks / 2, 2 chains, ...]``."""
    return torch.cat(values.chunk(2), 1)


def _variances(sums: Tensor, squares: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The variance within half-chains, and the estimate that adds the spread between them."""
    n = _halves(along(counts, sums).expand_as(sums)).sum(0)
    means = _halves(sums).sum(0) / n
    scatter = (_halves(squares).sum(0) / n - means.square()).relu()
    return (scatter * n / (n - 1)).mean(0), scatter.mean(0) + _spread(means)


def _spread(values: Tensor) -> Tensor:
    return (values - values.mean(0)).square().sum(0) / (len(values) - 1)


def split_rhat(sums: Tensor, squares: Tensor, counts: Tensor) -> Tensor:
    within, total = _variances(sums, squares, counts)
    return (total / within).sqrt()


def effective_size(sums: Tensor, squares: Tensor, counts: Tensor) -> Tensor:
    """The draws' variance over that of their mean, which comes from the block means by Geyer's positive sequence."""
    series = _halves(sums / along(counts, sums))
    n, centred = len(series), series - series.mean(0)
    between = _spread(series.mean(0))
    covariances = [(centred[lag:] * centred[: n - lag]).sum(0).mean(0) / n + between for lag in range(n)]
    pairs = torch.stack([a + b for a, b in zip(covariances[::2], covariances[1::2], strict=False)] or covariances)
    long_run = 2 * pairs.cummin(0).values.relu().sum(0) - covariances[0]
    # The floor is the usual guard against an estimate that chance makes far too small.
    long_run = torch.maximum(long_run, covariances[0] / 4)
    return _variances(sums, squares, counts)[1] * n * series.shape[1] / long_run
