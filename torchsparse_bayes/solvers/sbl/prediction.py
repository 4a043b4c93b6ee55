"""The Solution of SBL, which predicts."""

from typing import Any

import torch
from torch import Tensor

from ...base.checks import broadcast, check_finite, readable
from ...base.devices import hosted, moved
from ...base.linalg import columns_at, identity
from ...base.tensors import abs2, column_labels, like, nonzero, safe_sqrt
from ...core.solution import Solution
from ...operators import Operator
from ...operators.base import as_map
from .model import Fit, Model

_NEEDS_MATRIX = "{} needs A as a matrix, but it was too large to build, so EMSBL solved from products alone."


class Predictive(Solution):
    """A :class:`Solution` that keeps its posterior."""

    def __getattr__(self, name: str) -> Any:
        extras = self.__dict__.get("extras")
        if name in ("log_evidence", "covariance") and extras is not None and name not in extras:
            raise AttributeError(_NEEDS_MATRIX.format(name))
        return super().__getattr__(name)

    def predict(self, A_new: Any) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation of new observations, noise included, at the rows of ``A_new``.

        ``A_new`` is ``[P, N]``, ``[..., P, N]``, sparse or an operator, with its columns in A's order. If both are
        tables, columns are matched by name. Both results are ``[..., P]``, or ``[..., L, P]``.
        """
        if "_posterior" not in self.extras:
            raise ValueError(_NEEDS_MATRIX.format("predict") + " The mean is A_new applied to x, plus the intercept.")
        model, fit = self.extras["_posterior"]
        rows, n = as_map(A_new, "A_new", False), self.x.shape[-1]
        rows = rows.to_dense() if isinstance(rows, Operator) else rows
        labels, fitted = column_labels(A_new), self.extras.get("_labels")
        if labels is not None and fitted is not None and labels != fitted:
            rows = rows[..., _order(labels, fitted)]
        if rows.shape[-1] != n:
            raise ValueError(f"A_new has shape {list(rows.shape)}; it must be [..., P, {n}], with the columns of A.")
        if rows.is_complex() and not self.x.is_complex():
            raise ValueError("A_new is complex but the fit was real; solve with a complex y or A.")
        rows = rows if isinstance(A_new, (Tensor, Operator)) else moved(rows, self.x.device)
        if rows.device != self.x.device:
            raise ValueError(f"A_new is on {rows.device} but the solution is on {self.x.device}; use .to(device).")
        broadcast("A_new", rows.shape[:-2], self.status.shape)
        check_finite("A_new", rows)

        rows = rows.to(model.y.dtype)
        rows = (rows if model.centre is None else rows - model.centre) / nonzero(model.norms).unsqueeze(-2)
        index, batch = _support(fit), broadcast("A_new", rows.shape[:-2], fit.noise.shape[:-1])
        rows = rows.expand(*batch, -1, -1).gather(-1, index.unsqueeze(-2).expand(*batch, rows.shape[-2], -1))
        mean, root = _posterior_of(model, fit, index, rows)
        mean, variance = mean * model.scale.unsqueeze(-1), abs2(root).sum(-1) + fit.noise
        if model.level is not None:
            mean, variance = mean + model.level, variance + fit.noise / model.weight
        std = (variance.sqrt() * model.scale).unsqueeze(-2).expand(mean.shape)
        mean, std = model.shaped(mean), like(std if model.snapshots else std.squeeze(-2), self.x)
        single = self.status.ndim == 0 and len(getattr(A_new, "shape", ())) <= 2
        return (mean.squeeze(0), std.squeeze(0)) if single else (mean, std)


def covariance(model: Model, fit: Fit) -> Tensor:
    """``[..., K, K]`` in the user's units, on the support in rising order, and padded with zeros to the largest."""
    index = _support(fit)
    units = (model.scale / nonzero(model.norms)).gather(-1, index)
    root = _posterior_of(model, fit, index, torch.diag_embed(units).to(model.y.dtype))[1]
    size = _largest(fit)
    return (root @ root.mH)[..., :size, :size].to(model.dtype)


def posterior_mean(model: Model, fit: Fit) -> Tensor:
    """x at these variances, accurate however nearly the support's columns depend on one another."""
    index = _support(fit)
    mean = _posterior_of(model, fit, index, identity(index.shape[-1], model.y))[0]
    whole = mean.new_zeros(*mean.shape[:-1], fit.variances.shape[-1])
    return model.answer(whole.scatter(-1, index.unsqueeze(-2).expand_as(mean), mean))


def _largest(fit: Fit) -> int:
    counts = (fit.variances > 0).sum(-1)
    return int(counts.max()) if readable(counts) and counts.numel() else fit.variances.shape[-1]


def _support(fit: Fit) -> Tensor:
    """``[..., K]``: each problem's active columns in rising order, then others."""
    return (fit.variances <= 0).to(torch.int8).argsort(dim=-1, stable=True)[..., : max(_largest(fit), 1)]


def _posterior_of(model: Model, fit: Fit, index: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The mean ``[..., L, P]`` of ``rows @ x[index]``, and a root ``[..., P, any]`` of its covariance."""
    std, noise = safe_sqrt(fit.variances.gather(-1, index)).unsqueeze(-2), fit.noise.sqrt().unsqueeze(-1)
    scaled, rows = columns_at(model.A.matrix, index).mT * std / noise, rows * std
    m, k = scaled.shape[-2:]
    if k <= m:
        top, inverse = _factorised(scaled)
        root = rows @ inverse
        return (model.y @ top.conj()) @ root.mT / noise, root
    top, inverse = _factorised(scaled.mH)
    gain = rows @ top @ inverse.mH
    # Joseph's form is a sum of squares, where the prior's variance less the explained part would cancel.
    return model.y @ gain.mT / noise, torch.cat([rows - gain @ scaled, gain], -1)


def _factorised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``matrix @ W`` and W, where ``W W^H`` inverts ``matrix^H matrix + I``. A Gram matrix could lose the I."""
    m, k = matrix.shape[-2:]
    stacked = torch.cat([matrix, identity(k, matrix).expand(*matrix.shape[:-2], k, k)], -2)
    basis = hosted(torch.linalg.qr)(stacked)[0]
    return basis[..., :m, :], basis[..., m:, :]


def _order(labels: tuple[Any, ...], fitted: tuple[Any, ...]) -> list[int]:
    """Where each of the fit's columns is in a new table."""
    places = {name: place for place, name in enumerate(labels)}
    missing, unknown = [name for name in fitted if name not in places], sorted(places.keys() - set(fitted), key=str)
    if missing or unknown or not len(places) == len(labels) == len(fitted):
        cause = f"lacks {missing} and adds {unknown}" if missing or unknown else "repeats a name in another order"
        raise ValueError(
            f"A_new must have the columns of the fitted table, but it {cause}. "
            "Rename them, or pass A_new.to_numpy() to match by position."
        )
    return [places[name] for name in fitted]
