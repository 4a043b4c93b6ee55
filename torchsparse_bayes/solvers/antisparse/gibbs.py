"""The anti-sparse Gibbs sampler."""

from typing import Unpack

from torch import Tensor

from ...base.devices import hosted
from ...base.linalg import apply, apply_adjoint
from ...base.random import uniform
from ...base.tensors import nonzero, widened
from ...core import Layer, Problem
from ...operators.base import dense
from ...priors.moves import draw_entry
from . import conditional
from .sampler import Chains, Sampler, SamplerOptions


class AntiSparseGibbs(Sampler):
    """Sample ``exp(-|y - A x|^2 / (2 noise_std^2) - rate max|x|)``, each entry in turn from its exact conditional.

    y is ``[..., M]`` and x ``[..., N]``, real. The arguments and extras are in ``docs/antisparse.md``, and on the base
    class. Entries move by about the noise level per sweep, so a wide A at a high SNR needs long chains.

    >>> import torch, torchsparse_bayes as tsb
    >>> A, y = torch.tensor([[1, 0.5], [0.2, -0.9], [0.4, 0.6]]), torch.tensor([1, -0.4, 0.7])
    >>> tsb.AntiSparseGibbs(noise_std=0.5, rate=2.0, n_samples=20_000)(y, A).round(decimals=0)
    tensor([1., 1.])
    """

    def __init__(self, **options: Unpack[SamplerOptions]) -> None:
        super().__init__(**options)

    def move(
        self, problem: Problem, state: Chains, precision: Tensor, rate: Tensor, layer: Layer
    ) -> tuple[Tensor, None]:
        A, x = dense(problem.A), state.position
        u, v = uniform((2, *x.shape), widened(precision), problem.generator)
        return _sweep(x, problem.residual(x), A.matrix, A.column_norms(), precision, rate, u, v).to(x.dtype), None


@hosted
def _sweep(*given: Tensor) -> Tensor:
    x, r, matrix, norms, precision, rate, u, v = map(widened, given)
    x, noise = x.clone(), precision.rsqrt()
    blocks = [value.split(1, -1) for value in (matrix, norms, x, u, v)]
    for column, norm, entry, first, second in zip(*blocks, strict=True):
        old = entry.clone()
        entry.zero_()
        peak, centre = x.abs().amax(-1, keepdim=True), old + apply_adjoint(column, r) / nonzero(norm).square()
        seen = conditional.draw(centre, noise / nonzero(norm), peak, rate, first, second)
        entry.copy_(seen.where(norm > 0, draw_entry(peak, rate, first, second)))
        r = r - apply(column, entry - old)
    return x
