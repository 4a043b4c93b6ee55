"""Convolution by FFT."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from ..base.checks import check_choice, check_shape
from ..base.part import altered
from ..base.tensors import abs2, as_tensor, eps, like, nonzero, safe_sqrt, widened
from .base import Operator, kept, ridge_arguments
from .signal import unflatten
from .views import ability, cached


class Convolution(Operator):
    """Convolution with a kernel, in any number of dimensions.

    Args:
        kernel: Real or complex, with one axis per axis of the signal. Axes before those give one kernel per problem.
        signal_shape: The signal's length, or its shape; signals and outputs are flattened by rows.
        mode: "same", "full" and "valid" pad with zeros and crop as ``scipy.signal.convolve`` does.
            "circular" is "same" for a signal that wraps around. To deblur a photograph, whose edges hold light from
            outside the frame, use "valid" and make each side of ``signal_shape`` longer by the kernel's, less one.

    >>> import torch, torchsparse_bayes as tsb
    >>> blur = tsb.operators.Convolution([1.0, 2.0, 1.0], 4)
    >>> blur(torch.tensor([1.0, 0.0, 0.0, 3.0])).round()
    tensor([2., 1., 3., 6.], dtype=torch.float64)
    """

    kernel: Tensor

    def __init__(
        self,
        kernel: Any,
        signal_shape: int | Sequence[int],
        *,
        mode: Literal["same", "circular", "full", "valid"] = "same",
    ) -> None:
        super().__init__()
        check_choice("mode", mode, ("same", "circular", "full", "valid"))
        self.signal_shape, self.mode = check_shape("signal_shape", signal_shape), mode
        kernel, dims = as_tensor(kernel, "kernel"), len(self.signal_shape)
        if kernel.ndim < dims or 0 in kernel.shape[-dims:]:
            hint = " For a colour image give (height, width), and solve the colours as a batch." * (dims == 3)
            raise ValueError(
                f"kernel has shape {list(kernel.shape)}; it needs the signal's {dims} axes, none empty.{hint}"
            )
        sides = list(zip(self.signal_shape, kernel.shape[-dims:], strict=True))
        if mode in ("circular", "valid") and any(k > n for n, k in sides):
            raise ValueError(
                f"kernel has shape {list(kernel.shape)}, larger than signal_shape {list(self.signal_shape)}; "
                f"mode={mode!r} cannot do that, so use 'same' or 'full'."
            )
        self.declare("kernel", kept(kernel), "any", per="batch", event_dims=dims)
        self._dims = tuple(range(-dims, 0))
        self._padded = tuple(n if mode == "circular" else n + k - 1 for n, k in sides)
        self._offsets = tuple({"full": 0, "valid": k - 1}.get(mode, (k - 1) // 2) for _, k in sides)
        self._outputs = tuple({"full": n + k - 1, "valid": n - k + 1}.get(mode, n) for n, k in sides)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*self.kernel.shape[: -len(self._dims)], math.prod(self._outputs), math.prod(self.signal_shape))

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(unflatten(x, self.signal_shape), self.response(), self._outputs)

    def adjoint(self, r: Tensor) -> Tensor:
        return self._filter(unflatten(r, self._outputs), self.response().conj(), self.signal_shape)

    def response(self) -> Tensor:
        """The kernel's spectrum, shifted so that the wanted outputs come first."""

        def build() -> Tensor:
            sides = zip(self._padded[::-1], self.kernel.shape[::-1], strict=False)
            padded = torch.nn.functional.pad(self.kernel, [gap for n, k in sides for gap in (0, n - k)])
            if padded.numel() == 0:  # the FFT refuses an empty batch
                return padded * 1j
            return torch.fft.fftn(padded.roll([-offset for offset in self._offsets], self._dims), dim=self._dims)

        return cached(self, "response", build)

    def _filter(self, x: Tensor, response: Tensor, crop: tuple[int, ...]) -> Tensor:
        x = x.to(torch.promote_types(x.dtype, self.kernel.dtype))
        if x.numel() == 0 or response.numel() == 0:  # the FFT refuses an empty batch
            batch = torch.broadcast_shapes(x.shape[: -len(crop)], response.shape[: -len(crop)])
            return x.new_zeros(*batch, math.prod(crop))
        if x.is_complex():
            full = torch.fft.ifftn(torch.fft.fftn(x, self._padded, self._dims) * response, dim=self._dims)
        else:
            half = response[..., : self._padded[-1] // 2 + 1]
            full = torch.fft.irfftn(torch.fft.rfftn(x, self._padded, self._dims) * half, self._padded, self._dims)
        return full[(..., *[slice(size) for size in crop])].flatten(-len(crop))

    @ability
    def norm(self) -> Tensor:
        return self.response().abs().amax(self._dims) if self.mode == "circular" else super().norm()

    @ability
    def column_norms(self) -> Tensor:
        # The same convolution with the squared kernel, taken back from outputs of one.
        squares = altered(self, kernel=widened(abs2(self.kernel)), call_view=None)
        sums = squares.adjoint(squares.kernel.new_ones(self.shape[:-1]))
        return like(safe_sqrt(sums * (sums > 100 * eps(sums) * sums.amax(-1, keepdim=True))), self.kernel)

    def ridge_solve(self, r: Tensor, ridge: float | Tensor) -> Tensor:
        A, r, ridge = ridge_arguments(self, r, ridge)
        if A.mode != "circular":
            return Operator.ridge_solve(A, r, ridge)
        response, power = A.response(), abs2(A.response())
        seen = power > (8 * eps(power)) ** 2 * power.amax(A._dims, keepdim=True)  # the rest is rounding
        gain = seen * response.conj() / nonzero(power + ridge[(..., *[None] * (len(A._dims) - 1))])
        return A._filter(unflatten(r, A.signal_shape), gain, A.signal_shape)
