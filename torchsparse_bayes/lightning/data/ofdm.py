"""OFDM symbols, whose peaks are to be lowered."""

import math

import torch
from torch import Tensor

from ...base.checks import check_count, require
from ...operators import Operator, SubsampledFFT
from ..trial import Trial, peak_trial
from .base import Batch, InverseData, Split, stream


class OFDMData(InverseData):
    """QAM symbols on ``n_tones`` tones, of which ``n_reserved``, drawn once, are free to lower the peak.

    A takes a waveform of ``N = oversampling * n_tones`` samples to every bin but the reserved ones. y holds the data
    there, and zeros outside the band. x ``[B, N]`` is the unprocessed waveform, not a truth: train with
    ``loss="peak"``. Reports give ``peak_db``, the change of the peak once the data are restored exactly.

    Args:
        qam: The size of the square constellation, whose levels are the odd integers.
        n_batches: Batches in an epoch.
        n_test: Symbols in the test set, and in the validation set.

    >>> import torchsparse_bayes as tsb
    >>> y, x = tsb.lightning.OFDMData(n_test=5).test_set
    >>> y.shape, x.shape
    (torch.Size([5, 500]), torch.Size([5, 512]))
    """

    def __init__(
        self,
        *,
        n_tones: int = 128,
        n_reserved: int = 12,
        oversampling: int = 4,
        qam: int = 16,
        batch_size: int = 64,
        n_batches: int = 100,
        n_test: int = 1000,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        check_count("n_tones", n_tones, check_count("n_reserved", n_reserved) + 1)
        require(math.isqrt(check_count("qam", qam, 4)) ** 2 == qam, "qam", qam, "a square, such as 4, 16 or 64")
        n = n_tones * check_count("oversampling", oversampling)
        tones = (torch.randperm(n_tones, generator=stream(seed, "matrix")) - n_tones // 2) % n
        prescribed = ~torch.isin(torch.arange(n), tones[:n_reserved])
        super().__init__(SubsampledFFT(n, prescribed), None, None, batch_size, n_batches, seed, num_workers)
        self._carries = torch.isin(torch.arange(n), tones)[prescribed]
        self.qam, self.n_test = qam, check_count("n_test", n_test)

    def draw_pairs(self, split: Split, count: int | None, generator: torch.Generator) -> Batch:
        side = math.isqrt(self.qam)
        levels = torch.randint(side, (2, count or self.n_test, len(self._carries)), generator=generator)
        y = torch.complex(*(2.0 * levels - side + 1)) * self._carries
        return y, self.cpu_operator.adjoint(y)

    def scored_trial(self, y: Tensor, A: Operator, x: Tensor) -> Trial:
        return peak_trial(y, A)
