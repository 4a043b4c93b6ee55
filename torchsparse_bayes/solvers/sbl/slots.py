"""The posterior on the active columns, in K padded slots. An unused slot holds zeros."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.linalg import apply, cholesky, columns_at, identity, solve_triangular
from ...base.tensors import abs2, energy, eps, nonzero, safe_sqrt
from .model import Model, Moments


class Slots(NamedTuple):
    columns: Tensor  # [..., K], the column in each slot
    used: Tensor  # [..., K]
    covariance: Tensor  # [..., K, K]
    mean: Tensor  # [..., L, K]
    S: Tensor  # [..., N], as in `variances.Marginal`
    Q: Tensor  # [..., L, N]


def build(model: Model, variances: Tensor, noise: Tensor, size: int, padded: int = 0) -> Slots:
    """Factorise on the ``size`` largest variances, then add unused slots up to ``padded``."""
    matrix, (kept, index) = model.A.matrix, variances.topk(size)
    rows = columns_at(matrix, index)
    std, noise = safe_sqrt(kept).unsqueeze(-1), noise.unsqueeze(-1)
    scaled = rows.conj() * std
    factor = cholesky(scaled @ scaled.mH / noise + identity(size, noise))
    root = solve_triangular(factor, std * identity(size, factor), upper=False)
    whitened = root @ rows.conj() / noise
    mean = (model.y @ whitened.mT) @ root.conj()
    S = (model.norms > 0) / noise.squeeze(-1) - abs2(whitened @ matrix).sum(-2)
    Q = (model.y - mean @ rows) @ matrix.conj() / noise
    more = (0, max(padded - size, 0))
    return Slots(pad(index, more), pad(kept > 0, more), pad(root.mH @ root, more * 2), pad(mean, more), S, Q)


def spread(slots: Slots, values: Tensor) -> Tensor:
    """From ``[..., K]`` or ``[..., L, K]`` to all N columns."""
    index = slots.columns if values.ndim == slots.columns.ndim else slots.columns.unsqueeze(-2).expand_as(values)
    return values.new_zeros(*values.shape[:-1], slots.S.shape[-1]).scatter_add(-1, index, values)


def _diagonal(slots: Slots) -> Tensor:
    return spread(slots, slots.covariance.diagonal(dim1=-2, dim2=-1).real)


def left_out(slots: Slots, variances: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return S and Q as they would be without each column itself, and whether that S stands above rounding."""
    active = variances > 0
    posterior, prior = torch.where(active, _diagonal(slots), 1), nonzero(variances)
    # The textbook S / (1 - variance S) cancels wherever a column stands out of the noise.
    s = torch.where(active & (posterior <= prior / 2), 1 / posterior - 1 / prior, slots.S * prior / posterior)
    q = torch.where(active.unsqueeze(-2), spread(slots, slots.mean) / posterior.unsqueeze(-2), slots.Q)
    floor = 1e3 * eps(s) / noise
    return torch.maximum(s, floor), q, s > floor


def moments(model: Model, slots: Slots, variances: Tensor) -> Moments:
    mean = spread(slots, slots.mean)
    determined = (variances - _diagonal(slots)) / nonzero(variances)
    return Moments(abs2(mean).mean(-2), determined, energy(model.y - mean @ model.A.matrix.mT).mean(-2))


def move(model: Model, slots: Slots, noise: Tensor, j: Tensor, old: Tensor, new: Tensor) -> Slots:
    """Take column ``j``'s variance from ``old`` to ``new`` by one rank-one update, which may add or delete it.

    The covariance gains ``d u u^H`` and the mean ``m u``. With e what u does to each column's correlation, S falls by
    ``d |e|^2`` and Q by ``m e``. For an active column u is its own column of the covariance.
    """
    A, adds, free = model.A, old == 0, ~slots.used
    slot = torch.where(adds, free & (free.cumsum(-1) == 1), slots.used & (slots.columns == j))
    slots, unit = slots._replace(columns=torch.where(slot, j, slots.columns)), slot.to(slots.mean.dtype)
    overlap = A.adjoint(A(spread(slots, unit))).gather(-1, slots.columns)
    u = adds * unit + apply(slots.covariance, torch.where(adds, -overlap / noise, unit))
    own = (u * unit).real.sum(-1, keepdim=True)
    divisor = torch.where(adds, 1 + new * slots.S.gather(-1, j).relu(), own * (old - new) + old * new)
    d = ((new - old) / divisor).unsqueeze(-1)
    seen = slots.Q.gather(-1, j.unsqueeze(-2).expand(*slots.Q.shape[:-1], 1))
    m = d * torch.where(adds.unsqueeze(-1), seen, slots.mean @ unit.unsqueeze(-1))
    e = A.adjoint(A(spread(slots, u))) / noise
    used = torch.where(slot, new > 0, slots.used)
    u, keep = u.unsqueeze(-2), used.unsqueeze(-2)
    covariance = (slots.covariance + (d * u).mT * u.conj()) * (keep & keep.mT)
    S, Q = slots.S - d.squeeze(-1) * abs2(e), slots.Q - m * e.unsqueeze(-2)
    return Slots(slots.columns, used, covariance, (slots.mean + m * u) * keep, S, Q)
