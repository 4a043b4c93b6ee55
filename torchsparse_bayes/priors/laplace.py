"""The Laplace prior."""

import math

import torch
from torch import Tensor

from ..base.random import uniform
from ..base.tensors import Value, like
from .mixture import Mixture, Pieces
from .truncated import half_line


class Laplace(Mixture):
    """Density proportional to ``exp(-|x - mean| / scale)``; both broadcast with x ``[..., N]``.

    ``log_prob`` and ``sample`` take complex values too. The posterior is for real ones. A ``mean`` of None is
    zero, and stays so in a net that learns its prior.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.priors.Laplace(1.0).posterior(torch.tensor([10.0]), 1.0)[0]
    tensor([9.])
    """

    scale: Value
    mean: Value | None
    real_only = True

    def __init__(self, scale: Value = 1.0, *, mean: Value | None = None) -> None:
        super().__init__()
        self.declare("scale", scale, "positive", required=True)
        self.declare("mean", mean, "any")

    def _centre(self, reference: Tensor) -> Tensor:
        return like(0.0 if self.mean is None else self.mean, reference)

    def pieces(self, t: Tensor, noise_std: Tensor) -> Pieces:
        t, s, scale = torch.broadcast_tensors(t - self._centre(t), noise_std, like(self.scale, t))
        seen = torch.stack([t, -t])
        a = s / scale - seen / s
        log_mass, offset, variance = half_line(a)
        exponent = torch.where(a >= 0, -(seen / s).square() / 2, (s / scale).square() / 2 - seen / scale)
        means = torch.stack([s * offset[0], -s * offset[1]]) + self._centre(t)
        return Pieces(log_mass + exponent - (2 * scale).log(), means, s.square() * variance)

    def reach(self, reference: Tensor) -> Tensor:
        return like(self.scale, reference) + self._centre(reference).abs()

    def log_prob(self, x: Tensor) -> Tensor:
        scale, x = like(self.scale, x), x - self._centre(x)
        return -x.abs() / scale - (2 * math.pi * scale.square() if x.is_complex() else 2 * scale).log()

    def draw(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        scale, mean = like(self.scale, reference), self._centre(reference)
        u = uniform((3, *torch.broadcast_shapes(shape, scale.shape, mean.shape)), reference, generator)
        first, second = -scale * (-u[0]).log1p(), -scale * (-u[1]).log1p()
        return mean + (torch.polar(first + second, 2 * math.pi * u[2]) if reference.is_complex() else first - second)

    def moments(self) -> tuple[Tensor, Tensor]:
        reference = self.reference_tensor()
        scale = like(self.scale, reference)
        return torch.zeros_like(scale) + self._centre(reference), (6 if reference.is_complex() else 2) * scale.square()
