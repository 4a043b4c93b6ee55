"""Signals drawn from a prior."""

from typing import Any

import torch
from torch import Tensor

from ..._checks import check_count, check_shape, check_type
from ...priors import BernoulliGaussian, Prior
from .base import InverseData, Split, stream


class SyntheticData(InverseData):
    """Fresh signals from ``prior`` in every batch ``(y [B, M], x [B, N])``.

    Args:
        prior: None means ``BernoulliGaussian(0.1)``.
        A: A matrix or an operator. None draws a Gaussian matrix of ``shape`` with unit columns.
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
        prior: Prior | None = None,
        A: Any = None,
        *,
        shape: tuple[int, int] = (250, 500),
        noise_std: float | None = None,
        snr_db: float | None = None,
        batch_size: int = 64,
        n_batches: int = 100,
        n_test: int = 1000,
        seed: int = 0,
    ) -> None:
        if A is None:
            A = torch.randn(check_shape("shape", shape), generator=stream(seed, "matrix"))
            A = A / A.norm(dim=0)
        super().__init__(A, noise_std, snr_db, batch_size, n_batches, seed)
        self.prior = BernoulliGaussian(0.1) if prior is None else prior
        check_type("prior", self.prior, Prior, "tsb.priors.BernoulliGaussian(0.1)")
        self.n_test = check_count("n_test", n_test)

    def _signals(self, split: Split, count: int | None, generator: torch.Generator) -> Tensor:
        shape = (count or self.n_test, self.A.shape[-1])
        return self.prior.sample(shape, generator=generator, dtype=self.dtype).detach()

    def _prior(self) -> Prior:
        return self.prior
