"""Sums of sinusoids."""

import math

import torch
from torch import Tensor

from ...base.checks import check_count, require
from ...base.tensors import as_parts
from ...operators import Sinusoids
from .base import InverseData, Split, stream


class SinusoidData(InverseData):
    """Series y ``[B, n_samples]`` of a few tones on an even grid of D frequencies strictly between 0 and 1/2.

    A is ``operators.Sinusoids``. x ``[B, 2 D]`` holds the weights of the cosines, then of the sines, so column j and
    column D + j are a group. With ``complex``, x is ``[B, D]`` and the grid goes up to 1. Phases are uniform.

    Args:
        n_tones: How many frequencies each series has.
        amplitudes: The range that their amplitudes are drawn from.
        span: The times are ``n_samples`` of the first ``span`` integers, drawn once. None leaves no gaps.
        n_batches: Batches in an epoch.
        n_test: Series in the test set, and in the validation set.

    >>> import torchsparse_bayes as tsb
    >>> y, x = tsb.lightning.SinusoidData(n_samples=20, n_frequencies=30, n_tones=2, n_test=5).test_set
    >>> y.shape, (x != 0).sum(-1)
    (torch.Size([5, 20]), tensor([4, 4, 4, 4, 4]))
    """

    def __init__(
        self,
        *,
        n_samples: int = 100,
        n_frequencies: int = 250,
        n_tones: int = 5,
        amplitudes: tuple[float, float] = (2.0, 4.0),
        span: int | None = None,
        complex: bool = False,
        noise_std: float | None = None,
        snr_db: float | None = None,
        batch_size: int = 64,
        n_batches: int = 100,
        n_test: int = 1000,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        check_count("n_samples", n_samples)
        check_count("n_frequencies", n_frequencies, check_count("n_tones", n_tones))
        span = n_samples if span is None else check_count("span", span, n_samples)
        require(0 < amplitudes[0] <= amplitudes[1], "amplitudes", amplitudes, "positive, and in rising order")
        times = torch.randperm(span, generator=stream(seed, "matrix"))[:n_samples].sort().values.double()
        grid = torch.linspace(0, 1 if complex else 0.5, n_frequencies + 2, dtype=torch.float64)[1:-1]
        A = Sinusoids(times, grid, complex=complex)
        super().__init__(A, noise_std, snr_db, batch_size, n_batches, seed, num_workers)
        self.n_frequencies, self.n_tones, self.amplitudes, self.complex = n_frequencies, n_tones, amplitudes, complex
        self.n_test = check_count("n_test", n_test)

    def draw_signals(self, split: Split, count: int | None, generator: torch.Generator) -> Tensor:
        order, size, turn = torch.rand(3, count or self.n_test, self.n_frequencies, generator=generator)
        chosen = torch.zeros_like(order).scatter(-1, order.topk(self.n_tones).indices, 1.0)
        low, high = self.amplitudes
        x = torch.polar(chosen * (low + (high - low) * size), 2 * math.pi * turn)
        return x if self.complex else as_parts(x)
