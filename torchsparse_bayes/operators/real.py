"""A complex map as it acts on real signals."""

import torch
from torch import Tensor

from ..base.part import altered
from ..base.tensors import abs2, as_parts, complex_dtype, from_parts, nonzero, real_dtype
from .base import Composed, Operator
from .convolution import Convolution
from .diagonal import Diagonal
from .fourier import SubsampledFFT
from .masked import Masked
from .views import View, cached, dtype_and_device, is_lasting


def of_real_signals(A: Operator) -> Operator:
    """For a complex view, the real one that gives the real parts of A x and then the imaginary ones."""

    def build() -> Operator:
        (dtype, device), fourier = dtype_and_device(A), _power_spectrum(A)
        real = _Real(A) if fourier is None else _RealCirculant(A, *fourier)
        return altered(real, call_view=View(real_dtype(dtype), device, is_lasting(A), {}))

    return cached(A, "of real signals", build)


class _Real(Operator):
    def __init__(self, inner: Operator) -> None:
        super().__init__()
        # A copy without its cache, which holds this: a circle would keep a training step's tensors alive.
        self.inner = altered(inner, call_view=inner.call_view and inner.call_view._replace(cache={}))
        self.shape = (*inner.shape[:-2], 2 * inner.shape[-2], inner.shape[-1])
        self.orthonormal_columns = inner.orthonormal_columns

    def forward(self, x: Tensor) -> Tensor:
        return as_parts(self.inner.forward(x.to(complex_dtype(x.dtype))))

    def adjoint(self, r: Tensor) -> Tensor:
        return self.inner.adjoint(from_parts(r)).real


class _RealCirculant(_Real):
    """A real signal's spectrum is symmetric, so each frequency is seen with its own power and with its mirror's."""

    def __init__(self, inner: Operator, power: Tensor, sides: tuple[int, ...]) -> None:
        super().__init__(inner)
        self.sides, self.dims = sides, tuple(range(-len(sides), 0))
        power = power.unflatten(-1, sides)
        self.power = ((power + power.flip(self.dims).roll([1] * len(sides), self.dims)) / 2)[..., : sides[-1] // 2 + 1]

    def ridge_solve(self, r: Tensor, ridge: float | Tensor) -> Tensor:
        back = self.adjoint(r)
        if back.numel() == 0:  # the FFT refuses an empty batch
            return back
        ridge = torch.as_tensor(ridge)[(..., *[None] * (len(self.sides) - 1))]
        spectrum = torch.fft.rfftn(back.unflatten(-1, self.sides), dim=self.dims) / nonzero(self.power + ridge)
        return torch.fft.irfftn(spectrum, self.sides, self.dims).flatten(self.dims[0])


def _power_spectrum(A: Operator) -> tuple[Tensor, tuple[int, ...]] | None:
    """The eigenvalues ``[..., N]`` of A^H A and the signal's shape, if A's structure says that the FFT gives them."""
    if type(A) is Convolution and A.mode == "circular":
        return abs2(A.response()).flatten(-len(A.signal_shape)), A.signal_shape
    weights, last = (A.left, A.right) if type(A) is Composed else (None, A)
    if type(last) is not SubsampledFFT or not (weights is None or type(weights) in (Masked, Diagonal)):
        return None
    power = last.norm().new_ones(last.shape[-2]) if weights is None else weights.column_norms().square()
    if last.indices is not None:
        power, indices = torch.broadcast_tensors(power, last.indices)
        power = power.new_zeros(*power.shape[:-1], A.shape[-1]).scatter(-1, indices, power)
    return power, last.signal_shape
