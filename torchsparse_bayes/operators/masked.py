"""Missing samples."""

from typing import Any

from torch import Tensor

from ..base.checks import check_range
from ..base.tensors import as_tensor, real_dtype
from .base import Operator, kept
from .signal import flat_signal
from .views import ability, dtype_and_device


class Masked(Operator):
    """Keep the entries where ``mask`` ``[..., N]`` is true and set the others to zero.

    The length does not change, so each problem of a batch can miss other samples: solve with ``Masked(mask) @ A``
    and put zeros in ``y`` at the missing ones. Flatten an image's mask by rows. A net that estimates the noise
    counts the missing samples too, so give it ``noise_std``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.operators.Masked([True, False, True])(torch.tensor([1.0, 2.0, 3.0]))
    tensor([1., 0., 3.])
    """

    mask: Tensor

    def __init__(self, mask: Any) -> None:
        super().__init__()
        mask = as_tensor(mask, "mask")
        if mask.ndim == 0:
            raise ValueError("mask must have shape [..., N], got a single value.")
        check_range("mask", mask, "flag")
        self.declare("mask", kept(mask != 0), "flag", per="batch", event_dims=1)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*self.mask.shape, self.mask.shape[-1])

    def forward(self, x: Tensor) -> Tensor:
        return flat_signal(x, "mask", self.mask).where(self.mask, 0)

    def adjoint(self, r: Tensor) -> Tensor:
        return self.forward(r)

    @ability
    def norm(self) -> Tensor:
        return self.column_norms().amax(-1)

    @ability
    def column_norms(self) -> Tensor:
        return self.mask.to(real_dtype(dtype_and_device(self)[0]))

    def ridge_solve(self, r: Tensor, ridge: float | Tensor) -> Tensor:
        return self.forward(r) / (1 + ridge)
