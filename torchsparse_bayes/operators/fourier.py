"""Chosen rows of the orthonormal Fourier and cosine transforms, applied by FFT."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..base.checks import check_shape, require
from ..base.tensors import as_tensor, eps, is_inexact, real_dtype, safe_sqrt
from .base import Operator, kept
from .signal import unflatten
from .views import ability, cached

_SHORT = 512  # up to this side, an image's DCT is faster as a product with a matrix


class _Subsampled(Operator):
    """Some outputs of a unitary transform."""

    indices: Tensor | None
    orthonormal_rows = True

    def __init__(self, signal_shape: int | Sequence[int], indices: Any = None) -> None:
        super().__init__()
        self.signal_shape = check_shape("signal_shape", signal_shape)
        if indices is not None:
            indices = kept(_row_indices(as_tensor(indices, "indices"), math.prod(self.signal_shape)))
        self.declare("indices", indices, per="batch", event_dims=1)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        n = math.prod(self.signal_shape)
        return (n, n) if self.indices is None else (*self.indices.shape, n)

    def _transform(self, x: Tensor, dim: int, inverse: bool) -> Tensor:
        raise NotImplementedError

    def _all_axes(self, x: Tensor, inverse: bool) -> Tensor:
        x = unflatten(x, self.signal_shape)
        if x.numel() > 0:  # the FFT refuses an empty batch
            for dim in range(-len(self.signal_shape), 0):
                x = self._transform(x, dim, inverse)
        return x.flatten(-len(self.signal_shape))

    def forward(self, x: Tensor) -> Tensor:
        full = self._all_axes(x, inverse=False)
        if self.indices is None:
            return full
        batch = torch.broadcast_shapes(full.shape[:-1], self.indices.shape[:-1])
        return full.expand(*batch, -1).gather(-1, self.indices.expand(*batch, -1))

    def adjoint(self, r: Tensor) -> Tensor:
        if self.indices is not None:
            r, indices = torch.broadcast_tensors(as_tensor(r, "r"), self.indices)
            r = r.new_zeros(*r.shape[:-1], self.shape[-1]).scatter(-1, indices, r)
        return self._all_axes(r, inverse=True)

    @property
    def orthonormal_columns(self) -> bool:  # type: ignore[override]
        return self.shape[-2] == self.shape[-1]

    def _sum_of_squares(self, weights: Tensor, dim: int) -> Tensor:
        """Along one axis, the sum over the transform's rows of their weights times their squared entries."""
        return weights.mean(dim, keepdim=True).expand_as(weights)

    @ability
    def column_norms(self) -> Tensor:
        if self.indices is None:
            return super().column_norms()
        weights = self.norm().new_zeros(*self.shape[:-2], self.shape[-1]).scatter(-1, self.indices, 1)
        weights = weights.unflatten(-1, self.signal_shape)
        for dim in range(-len(self.signal_shape), 0):
            weights = self._sum_of_squares(weights, dim)
        weights = weights.flatten(-len(self.signal_shape))
        return safe_sqrt(weights * (weights > 8 * eps(weights) * weights.amax(-1, keepdim=True)))


class SubsampledFFT(_Subsampled):
    """Rows of the unitary discrete Fourier transform over every axis of the signal. Its problems are complex.

    Args:
        signal_shape: The signal's length, or its shape; signals are flattened by rows.
        indices: The flat outputs to keep: ``[M]``, ``[..., M]`` per problem, or a boolean mask of the signal's
            shape. None keeps all.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.operators.SubsampledFFT(4, [0, 2])(torch.ones(4))
    tensor([2.+0.j, 0.+0.j])
    """

    is_complex = True

    def _transform(self, x: Tensor, dim: int, inverse: bool) -> Tensor:
        return (torch.fft.ifft if inverse else torch.fft.fft)(x, dim=dim, norm="ortho")


class SubsampledDCT(_Subsampled):
    """Rows of the orthonormal DCT-II over every axis of the signal. Arguments as in :class:`SubsampledFFT`.

    ``SubsampledDCT(shape).H`` builds a signal from its cosine coefficients.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.operators.SubsampledDCT((2, 2), [0])(torch.ones(4)).round(decimals=4)
    tensor([2.])
    """

    def _transform(self, x: Tensor, dim: int, inverse: bool) -> Tensor:
        if x.is_complex():
            return torch.complex(self._transform(x.real, dim, inverse), self._transform(x.imag, dim, inverse))
        n = x.shape[dim]
        if dim >= -2 and len(self.signal_shape) > 1 and n <= _SHORT and self.call_view is not None:
            matrix = cached(self, f"cosines {n} {x.dtype}", lambda: cosine_matrix(n, x))
            matrix = matrix.mT if inverse else matrix
            return x @ matrix.mT if dim == -1 else matrix @ x
        x = x.movedim(dim, -1)
        k = torch.arange(n, dtype=x.dtype, device=x.device)
        # The DCT is the real part of a zero-padded FFT, delayed by half a sample.
        delay = torch.polar(((1 + k.sign()) / n).sqrt(), -math.pi / (2 * n) * k)
        if inverse:
            result = torch.fft.fft(x * delay, n=2 * n)[..., :n].real
        else:
            result = (torch.fft.rfft(x, n=2 * n)[..., :n] * delay).real
        return result.movedim(-1, dim)

    def _sum_of_squares(self, weights: Tensor, dim: int) -> Tensor:
        # A squared cosine is a half plus half a cosine of twice the frequency.
        weights, n = weights.movedim(dim, -1), weights.shape[dim]
        k = torch.arange(n, dtype=weights.dtype, device=weights.device)
        halves = weights * (1 + k.sign()) / (2 * n)
        waves = torch.fft.fft(torch.polar(halves, -math.pi / n * k)).real
        return (halves.sum(-1, keepdim=True) + waves).movedim(-1, dim)


def cosine_matrix(n: int, reference: Tensor) -> Tensor:
    """The orthonormal DCT-II ``[n, n]``, in the precision of ``reference``."""
    k = torch.arange(n, device=reference.device)
    angles = (k[:, None] * (2 * k + 1) % (4 * n)).to(real_dtype(reference.dtype)) * (math.pi / (2 * n))
    return angles.cos() * ((1 + k.sign()).to(angles.dtype) / n).sqrt().unsqueeze(-1)


def _row_indices(indices: Tensor, n: int) -> Tensor:
    if indices.dtype == torch.bool:
        require(indices.numel() == n, "indices", list(indices.shape), f"a mask with {n} entries")
        indices = indices.flatten().nonzero().squeeze(-1)
    if is_inexact(indices) or indices.ndim == 0 or indices.shape[-1] == 0:
        raise ValueError(
            f"indices must list the rows to keep, as integers or a mask; got {indices.dtype} of shape "
            f"{list(indices.shape)}. For m random rows pass torch.randperm({n})[:m]."
        )
    indices = indices.long()
    require((indices >= 0) & (indices < n), "indices", indices, f"between 0 and {n - 1}")
    ordered = indices.sort().values
    require(ordered[..., 1:] != ordered[..., :-1], "indices", ordered[..., 1:], "free of repeats")
    return indices
