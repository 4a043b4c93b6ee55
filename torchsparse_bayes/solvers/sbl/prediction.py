"""The Solution of SBL, which predicts."""

from typing import Any

from torch import Tensor

from ...base.checks import broadcast, check_finite, readable
from ...base.tensors import like, nonzero, widened
from ...core.solution import Solution
from ...operators import Operator
from ...operators.base import as_matrix
from . import slots


class Predictive(Solution):
    """A :class:`Solution` that keeps its posterior."""

    def predict(self, A_new: Any) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation of new observations, noise included, at the rows of ``A_new``.

        ``A_new`` is ``[P, N]``, ``[..., P, N]`` or an operator, with its columns in A's order; a table's labels are
        not read. Both results are ``[..., P]``, or ``[..., L, P]``.
        """
        model, fit = self.extras["_posterior"]
        rows, n = A_new.to_dense() if isinstance(A_new, Operator) else as_matrix(A_new, "A_new"), self.x.shape[-1]
        if rows.shape[-1] != n:
            raise ValueError(f"A_new has shape {list(rows.shape)}; it must be [..., P, {n}], with the columns of A.")
        if rows.is_complex() and not self.x.is_complex():
            raise ValueError("A_new is complex but the fit was real; solve with a complex y or A.")
        if rows.device != self.x.device:
            raise ValueError(f"A_new is on {rows.device} but the solution is on {self.x.device}; use .to(device).")
        broadcast("A_new", rows.shape[:-2], self.status.shape)
        check_finite("A_new", rows)

        counts = (fit.variances > 0).sum(-1)
        size = max(int(counts.max()), 1) if readable(counts) and counts.numel() else n
        active = slots.build(model, fit.variances, fit.noise, size)
        rows = widened(rows).to(model.y.dtype)
        rows = (rows if model.centre is None else rows - model.centre) / nonzero(model.norms).unsqueeze(-2)
        batch = broadcast("A_new", rows.shape[:-2], counts.shape)
        rows = rows.expand(*batch, -1, -1).gather(-1, active.columns.unsqueeze(-2).expand(*batch, rows.shape[-2], -1))
        mean = active.mean @ rows.mT * model.scale.unsqueeze(-1)
        variance = (rows @ active.covariance * rows.conj()).real.sum(-1) + fit.noise
        if model.level is not None:
            mean, variance = mean + model.level, variance + fit.noise / model.y.shape[-1]
        std = (variance.sqrt() * model.scale).unsqueeze(-2).expand(mean.shape)
        mean, std = model.shaped(mean), like(std if model.snapshots else std.squeeze(-2), self.x)
        single = self.status.ndim == 0 and len(getattr(A_new, "shape", ())) <= 2
        return (mean.squeeze(0), std.squeeze(0)) if single else (mean, std)
