"""Fits on a few chosen columns, for a flat batch: least squares, the evidence, and the price of the choice.

A support is an index ``[B, K]`` in which N marks an unused slot. Columns have norm one or zero, and y energy one.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.devices import hosted, running_sum
from ...base.linalg import cholesky, columns_at, identity, solve_triangular
from ...base.tensors import abs2, eps, nonzero

THRESHOLD = 3.3  # nats; what a column must gain under BesselK(0, 0)
_UPDATES = 4  # of MacKay's, from least squares to the best evidence


class Data(NamedTuple):
    A: Tensor  # [M, N] or [B, M, N]
    y: Tensor  # [B, M, L], scaled so that sums over the snapshots are means
    degrees: Tensor  # [B, 1], of the noise
    least_noise: Tensor  # [B, 1]
    costs: Tensor  # [B, N + 1], the price in nats of a support of each size
    rho: float

    def rows(self, which: Tensor) -> "Data":
        A = self.A if self.A.ndim == 2 else self.A[which]
        return Data(A, self.y[which], self.degrees[which], self.least_noise[which], self.costs[which], self.rho)

    def repeated(self, times: int) -> "Data":
        return self.rows(torch.arange(len(self.y), device=self.y.device).repeat_interleave(times))

    @property
    def n(self) -> int:
        return self.A.shape[-1]

    def columns(self, index: Tensor) -> Tensor:
        """``[B, M, K]``, zero in the unused slots."""
        return (columns_at(self.A, index.clamp(max=self.n - 1)) * (index < self.n).unsqueeze(-1)).mT

    def size(self, index: Tensor) -> Tensor:
        return (index < self.n).sum(-1, keepdim=True)


def log_choices(live: Tensor, n: int) -> Tensor:
    """``[B, n]``, the terms whose first k add up to the log of ``live`` choose k."""
    j = torch.arange(n, dtype=live.dtype, device=live.device)
    return ((live - j).clamp(min=1) / (j + 1)).log()


def costs(live: Tensor, degrees: Tensor, n: int, snapshots: int) -> Tensor:
    """The price of each size. It grows as the noise runs out of freedom, when chance gains grow too."""
    j, values = torch.arange(n, dtype=live.dtype, device=live.device), degrees * snapshots
    each = (log_choices(live, n) * values / (values - j).clamp(min=1)).clamp(min=THRESHOLD)
    return pad(running_sum(each), (1, 0))


class Squares(NamedTuple):
    """Least squares on a support, whose columns are ``basis @ factor``."""

    basis: Tensor  # [B, M, K]
    factor: Tensor  # [B, K, K]
    inverse: Tensor  # of the factor, with zero rows for the unused slots
    target: Tensor  # [B, K, L], y in the basis
    residual: Tensor  # [B, M, L]
    rest: Tensor  # [B, 1], its energy


def least_squares(data: Data, index: Tensor, columns: Tensor | None = None) -> Squares:
    """By QR, since kernel and polynomial columns are nearly dependent. A tiny ridge admits those that quite are."""
    columns, used = data.columns(index) if columns is None else columns, index < data.n
    load = torch.diag_embed(torch.where(used, eps(columns) ** 0.6, 1.0).to(columns.dtype))
    basis, factor = hosted(torch.linalg.qr)(torch.cat([columns, load], -2))
    basis = basis[:, : columns.shape[-2]]
    inverse = solve_triangular(factor, identity(index.shape[-1], factor), upper=True)
    target = basis.mH @ data.y
    residual = data.y - basis @ target
    return Squares(basis, factor, inverse * used.unsqueeze(-1), target, residual, abs2(residual).sum((1, 2))[:, None])


def log_volume(factor: Tensor) -> Tensor:
    return abs2(factor.diagonal(dim1=-2, dim2=-1)).log().sum(-1, keepdim=True)


def plain_noise(data: Data, count: Tensor, rest: Tensor) -> Tensor:
    return torch.maximum(rest / (data.degrees - count).clamp(min=1), data.least_noise)


def priced(data: Data, evidence: Tensor, count: Tensor) -> Tensor:
    """The evidence less the price. A support that leaves the noise no freedom is out."""
    score = (evidence - data.costs.gather(-1, count.clamp(max=data.n))).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return score.masked_fill(count >= data.degrees, -torch.inf)


def rough_score(data: Data, power: Tensor, spread: Tensor, rest: Tensor, volume: Tensor) -> Tensor:
    """The score in closed form, as if the errors of least squares were independent: exact for orthogonal columns.

    ``power`` is each coefficient's square, and ``spread`` its variance over the noise's, zero in an unused slot.
    """
    used = spread > 0
    count = used.sum(-1, keepdim=True)
    noise = plain_noise(data, count, rest)
    total = nonzero(torch.maximum(power, noise * spread))
    each = (used * (total.log() + power / total)).sum(-1, keepdim=True)
    return priced(data, -data.rho * ((data.degrees - count) * noise.log() + rest / noise + volume + each), count)


class Posterior(NamedTuple):
    mean: Tensor  # [..., K, L]
    determined: Tensor  # [..., K]
    misfit: Tensor  # [..., 1]
    log_det: Tensor  # [..., 1], of y's covariance over the noise


def posterior(factor: Tensor, target: Tensor, rest: Tensor, variances: Tensor, noise: Tensor) -> Posterior:
    """The posterior on a support, from its least squares."""
    ratio = (variances / noise).sqrt()
    scaled, eye = factor * ratio.unsqueeze(-2), identity(factor.shape[-1], factor)
    lower = cholesky(scaled.mH @ scaled + eye)
    root = solve_triangular(lower, eye, upper=False)
    mean = ratio.unsqueeze(-1) * (root.mH @ (root @ (scaled.mH @ target)))
    misfit = rest + abs2(target - factor @ mean).sum((-2, -1)).unsqueeze(-1)
    return Posterior(mean, (1 - abs2(root).sum(-2)).relu(), misfit, log_volume(lower))


class Scored(NamedTuple):
    score: Tensor  # [B, 1], the evidence less the price
    variances: Tensor  # [B, K]
    noise: Tensor  # [B, 1]


def scored(data: Data, index: Tensor, fit: Squares) -> Scored:
    """Maximise the evidence, up to a constant, over the variances on a support and the noise."""
    count = data.size(index)
    variances, noise = abs2(fit.inverse @ fit.target).sum(-1), plain_noise(data, count, fit.rest)
    for _ in range(_UPDATES):
        mean, determined, misfit, _ = posterior(fit.factor, fit.target, fit.rest, variances, noise)
        variances = abs2(mean).sum(-1) * (determined > 0) / nonzero(determined)
        noise = plain_noise(data, determined.sum(-1, keepdim=True), misfit)
    mean, _, misfit, log_det = posterior(fit.factor, fit.target, fit.rest, variances, noise)
    prior = (abs2(mean).sum(-1) / nonzero(variances)).sum(-1, keepdim=True)
    evidence = -data.rho * (data.degrees * noise.log() + log_det + misfit / noise + prior)
    return Scored(priced(data, evidence, count), variances, noise)


class Moves(NamedTuple):
    """How much each move lowers the residual's energy; minus infinity for one that cannot be made."""

    add: Tensor  # [B, N]
    delete: Tensor  # [B, K]
    swap: Tensor  # [B, K, N]


def moves(data: Data, index: Tensor, fit: Squares) -> Moves:
    # Each row is the direction, in the basis, that one column alone adds to the span.
    alone = fit.inverse / nonzero(abs2(fit.inverse).sum(-1, keepdim=True)).sqrt()
    inside, seen = fit.basis.mH @ data.A, fit.residual.mH @ data.A
    cross, lost = alone @ inside, alone @ fit.target
    outside, overlap = (1 - abs2(inside).sum(-2, keepdim=True)).relu(), abs2(cross)
    gain, loss = abs2(seen).sum(-2, keepdim=True), abs2(lost).sum(-1, keepdim=True)
    taken = torch.zeros_like(data.costs, dtype=torch.bool).scatter(-1, index, True)[:, None, :-1]
    floor, unused = 1e3 * eps(gain), (index == data.n).unsqueeze(-1)
    swap = (gain + 2 * (cross.conj() * (lost @ seen)).real + overlap * loss) / (outside + overlap + floor) - loss
    return Moves(
        (gain / (outside + floor)).masked_fill(taken | (gain == 0), -torch.inf).squeeze(-2),
        (-loss).masked_fill(unused, -torch.inf).squeeze(-1),
        swap.masked_fill(taken | unused, -torch.inf),
    )
