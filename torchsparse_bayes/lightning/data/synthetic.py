"""Signals drawn from a prior."""

from typing import Any

import torch
from torch import Tensor

from ...base.checks import check_count, check_shape, check_type, require
from ...priors import BernoulliGaussian, Democratic, Gaussian, Prior
from ...states import StatePrior
from .base import InverseData, Split, stream


class SyntheticData(InverseData):
    """Fresh signals from ``prior`` in every batch ``(y [B, M], x [B, N])``.

    Args:
        prior: None means ``BernoulliGaussian(0.1)``, or with ``states``, ``Gaussian()``.
        A: A matrix, a file that holds one, or an operator. None draws a Gaussian matrix of ``shape``, then scales its
            columns to norm one. The signals are complex if A is.
        complex: Whether the drawn matrix is.
        correlation: Entries i and j of each drawn row have the correlation ``correlation^|i - j|``.
        condition: The ratio of the drawn matrix's extreme singular values, which then fall geometrically.
        states: A prior from ``tsb.states``, for structured signals: coefficients in state 0 are set to zero.
        noise_std: One noise level for all signals.
        snr_db: Or a level for each, this far below its A x. With neither there is no noise.
        n_batches: Batches in an epoch.
        n_test: Signals in the test set, and in the validation set.

    >>> import torchsparse_bayes as tsb
    >>> y, x = tsb.lightning.SyntheticData(shape=(20, 40), snr_db=30, n_test=5).test_set
    >>> y.shape, x.shape
    (torch.Size([5, 20]), torch.Size([5, 40]))
    """

    def __init__(
        self,
        prior: Prior | Democratic | None = None,
        A: Any = None,
        *,
        shape: tuple[int, int] = (250, 500),
        complex: bool = False,
        correlation: float = 0.0,
        condition: float | None = None,
        states: StatePrior | None = None,
        noise_std: float | None = None,
        snr_db: float | None = None,
        batch_size: int = 64,
        n_batches: int = 100,
        n_test: int = 1000,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        if A is None:
            A = _matrix(check_shape("shape", shape), complex, correlation, condition, stream(seed, "matrix"))
        elif complex or correlation or condition is not None:
            raise ValueError("complex, correlation and condition describe the matrix to draw; drop them, or A.")
        super().__init__(A, noise_std, snr_db, batch_size, n_batches, seed, num_workers)
        if prior is None:
            prior = BernoulliGaussian(0.1) if states is None else Gaussian()
        if isinstance(prior, Democratic):
            require(prior.dim == self.A.shape[-1], "The prior's dim", prior.dim, f"A's {self.A.shape[-1]} columns")
        else:
            check_type("prior", prior, Prior, "tsb.priors.BernoulliGaussian(0.1)")
        if states is not None:
            check_type("states", states, StatePrior, "tsb.states.Bernoulli(0.1)")
        self.prior, self.states, self.n_test = prior, states, check_count("n_test", n_test)

    def draw_signals(self, split: Split, count: int | None, generator: torch.Generator) -> Tensor:
        shape = (count or self.n_test, self.A.shape[-1])
        if isinstance(self.prior, Democratic):
            x = self.prior.sample(shape[:1], generator=generator).detach().to(self.dtype)
        else:
            x = self.prior.sample(shape, generator=generator, dtype=self.dtype).detach()
        return x if self.states is None else x * (self.states.sample(shape, generator=generator) > 0)

    def fitted_prior(self) -> Prior:
        if isinstance(self.prior, Prior) and self.prior.defines("posterior") and self.states is None:
            return self.prior
        return super().fitted_prior()


def _matrix(
    shape: tuple[int, ...], complex: bool, correlation: float, condition: float | None, generator: torch.Generator
) -> Tensor:
    require(len(shape) == 2, "shape", shape, "two sizes, [M, N]")
    require(-1 < correlation < 1, "correlation", correlation, "between -1 and 1")
    A = torch.randn(shape, generator=generator, dtype=torch.complex64 if complex else None)
    if correlation:
        index = torch.arange(shape[1], dtype=torch.float64)
        A = A @ torch.linalg.cholesky(correlation ** (index[:, None] - index).abs()).T.to(A.dtype)
    if condition is not None:
        require(condition >= 1, "condition", condition, "at least 1")
        left, values, right = torch.linalg.svd(A, full_matrices=False)
        A = left * condition ** -torch.linspace(0, 1, len(values)) @ right
    return A / A.norm(dim=0)
