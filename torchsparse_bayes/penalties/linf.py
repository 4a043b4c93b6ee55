"""The peak."""

import torch
from torch import Tensor

from ..base.checks import on_host, tracing
from ..base.derivatives import in_forward_mode
from ..base.devices import running_sum
from ..base.part import RunMode
from ..base.tensors import Value, like, resize
from .base import Penalty

_SORT_BELOW = 2**13  # coefficients in a batch, below which a sort is not worth a kernel's loading


class LInf(Penalty):
    """``lam max|x|`` of each signal ``[..., N]``; ``lam`` is a number or ``[..., 1]``. The prox clips the moduli.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.LInf(2.0).prox(torch.tensor([3.0, -2.0, 0.5]))
    tensor([ 1.5000, -1.5000,  0.5000])
    """

    lam: Value
    convex = True

    def __init__(self, lam: Value) -> None:
        super().__init__()
        self.declare("lam", lam, "nonnegative", per="problem", required=True)

    def value(self, x: Tensor) -> Tensor:
        return (like(self.lam, x) * x.abs().amax(-1, keepdim=True)).squeeze(-1)

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        return lower_peak(v, like(self.lam, v) * like(step, v), self.run_mode)


def lower_peak(v: Tensor, budget: Tensor, mode: RunMode | None = None) -> Tensor:
    """The prox of ``budget max|x|``: clip the moduli at the level that takes ``budget`` ``[..., 1]`` off them in all.

    The level comes from a sort, or for a large batch on the CPU from a kernel, if the call's ``mode`` allows that.
    """
    allowed = mode is not None and mode.y is not None and mode.kernels and not in_forward_mode()
    by_kernel = allowed and on_host(v) and v.numel() >= _SORT_BELOW and budget.shape[:-1] in ((), v.shape[:-1])
    tracked = in_forward_mode() or tracing() or (torch.is_grad_enabled() and (v.requires_grad or budget.requires_grad))
    if by_kernel and not (tracked or v.is_complex()):
        return _by_kernel(v, budget, True)
    size = v.abs()
    if by_kernel:
        # Given which are clipped, the level is linear in them, so this has the gradient.
        level = _by_kernel(size, budget, False).minimum(size.detach().amax(-1, keepdim=True))
        clipped = (size >= level).to(size.dtype)
        peak = (((size * clipped).sum(-1, keepdim=True) - budget) / clipped.sum(-1, keepdim=True)).relu()
    else:
        counts = torch.arange(1, v.shape[-1] + 1, dtype=size.dtype, device=v.device)
        peak = ((running_sum(size.sort(descending=True).values) - budget) / counts).amax(-1, keepdim=True).relu()
    if not v.is_complex():
        return v.clamp(-peak, peak) * (peak > 0) if tracked else v.clamp(-peak, peak)
    clipped = size > peak
    return torch.where(clipped, resize(v, torch.where(clipped, size, 1), peak), v * (peak > 0))


def _by_kernel(v: Tensor, budget: Tensor, clips: bool) -> Tensor:
    """The clipped values if it ``clips``, else the level ``[..., 1]``."""
    from ..base.peak import clip

    rows = v.detach().reshape(-1, v.shape[-1]).contiguous()
    budgets = budget.detach().to(v.dtype).expand(*v.shape[:-1], 1).flatten().contiguous()
    levels, out = torch.empty_like(budgets), torch.empty_like(rows if clips else rows[:0])
    clip(rows.numpy(), budgets.numpy(), levels.numpy(), out.numpy())
    return (out if clips else levels).view(*v.shape[:-1], -1)
