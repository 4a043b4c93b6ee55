"""A weight for each entry."""

from typing import Any

import torch
from torch import Tensor

from ..base.checks import on_host, readable
from ..base.part import altered
from ..base.tensors import abs2, as_tensor, eps, nonzero
from .base import Operator, kept, ridge_arguments
from .signal import flat_signal
from .views import ability, cached, is_lasting


class Diagonal(Operator):
    """Multiply by ``entries`` ``[..., N]``, real or complex: signs, weights or a coil's map, flattened by rows.

    If the entries are constant and of modulus one, a product with this operator keeps the other factor's exact ridge
    solve.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.operators.Diagonal(torch.tensor([1.0, -2.0]))(torch.tensor([3.0, 4.0]))
    tensor([ 3., -8.])
    """

    entries: Tensor
    _plain = False  # whether to spare the look at their moduli

    def __init__(self, entries: Any) -> None:
        super().__init__()
        entries = as_tensor(entries, "entries")
        if entries.ndim == 0 or entries.shape[-1] == 0:
            raise ValueError(f"entries must have shape [..., N], got {list(entries.shape)}.")
        self.declare("entries", kept(entries), "any", per="batch", event_dims=1)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*self.entries.shape, self.entries.shape[-1])

    @property
    def orthonormal_rows(self) -> bool:  # type: ignore[override]
        entries = self.entries
        # Off the CPU a read makes the host wait, so it is done only where the answer is kept.
        if self._plain or entries.requires_grad or not (on_host(entries) or (is_lasting(self) and readable(entries))):
            return False
        return cached(self, "unitary", lambda: bool(((abs2(entries) * 1.0 - 1).abs() <= 4 * eps(entries)).all()))

    orthonormal_columns = orthonormal_rows

    def forward(self, x: Tensor) -> Tensor:
        return self.entries * flat_signal(x, "entries", self.entries)

    def adjoint(self, r: Tensor) -> Tensor:
        return self.entries.conj() * flat_signal(r, "entries", self.entries)

    @ability
    def norm(self) -> Tensor:
        return self.column_norms().amax(-1)

    @ability
    def column_norms(self) -> Tensor:
        return self.entries.abs()

    def ridge_solve(self, r: Tensor, ridge: float | Tensor) -> Tensor:
        A, r, ridge = ridge_arguments(self, r, ridge)
        return A.adjoint(r) / nonzero(abs2(A.entries) + ridge)


def weights(entries: Tensor) -> Diagonal:
    """A diagonal for one call, with no copy, no check and no read of its values."""
    return altered(_EMPTY, entries=entries, _plain=True)


_EMPTY = Diagonal(torch.zeros(1, device="cpu"))
