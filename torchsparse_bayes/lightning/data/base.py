"""What the data modules share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset

from ..._checks import check_count, require
from ..._tensors import abs2, working_dtype
from ...operators import Dense, Operator
from ...priors import GaussianMixture, Prior

Pair = tuple[Tensor, Tensor]
Split = Literal["train", "validation", "test"]

_STREAMS = ("matrix", "train", "statistics", "validation", "test")


def stream(seed: int, name: str, index: int = 0) -> torch.Generator:
    """A generator that shares no numbers with those of another name or index."""
    state = np.random.SeedSequence([seed, _STREAMS.index(name), index]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


class _Batches(Dataset[Pair]):
    """Batch i depends on i alone, so workers and ranks, which take different indices, see different data."""

    def __init__(self, draw: Callable[[int], Pair], length: int) -> None:
        self.draw, self.length = draw, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Pair:
        return self.draw(index)


class InverseData(LightningDataModule):
    """Signals x, measured as ``y = A x + noise``. The noise is ``noise_std``, or else ``snr_db`` below each A x."""

    def __init__(
        self, A: Any, noise_std: float | None, snr_db: float | None, batch_size: int, n_batches: int, seed: int
    ) -> None:
        super().__init__()
        require(noise_std is None or snr_db is None, "snr_db", snr_db, "None when noise_std is given")
        require(noise_std is None or noise_std >= 0, "noise_std", noise_std, "zero or positive")
        self.A: Operator = A if isinstance(A, Operator) else Dense(A)
        self.noise_std, self.snr_db, self.seed = noise_std, snr_db, check_count("seed", seed, 0)
        self.batch_size, self.n_batches = check_count("batch_size", batch_size), check_count("n_batches", n_batches)
        self.dtype = working_dtype(*self.A._dtypes())

    def _signals(self, split: Split, count: int | None, generator: torch.Generator) -> Tensor:
        """Return ``count`` random training signals, or the whole of another split."""
        raise NotImplementedError

    def _pairs(self, split: Split, count: int | None, generator: torch.Generator) -> Pair:
        x = self._signals(split, count, generator)
        with torch.no_grad():
            clean = self.A(x)
        level: Tensor | float = self.noise_std or 0.0
        if self.snr_db is not None:
            level = abs2(clean).mean(-1, keepdim=True).sqrt() * 10 ** (-self.snr_db / 20)
        return clean + level * torch.randn(clean.shape, generator=generator, dtype=clean.dtype), x

    @cached_property
    def validation_set(self) -> Pair:
        """``(y, x)`` for tuning."""
        return self._pairs("validation", None, stream(self.seed, "validation"))

    @cached_property
    def test_set(self) -> Pair:
        """``(y, x)`` that neither training nor tuning sees."""
        return self._pairs("test", None, stream(self.seed, "test"))

    @cached_property
    def _sample(self) -> Pair:
        """Training pairs, for statistics."""
        return self._pairs("train", 8192, stream(self.seed, "statistics"))

    def _noise_level(self) -> float:
        y, x = self._sample
        return float(abs2(y - self.A(x)).mean().sqrt())

    def _prior(self) -> Prior:
        """Two normals per coefficient, a narrow one and a wide one, with the training signals' variance."""
        x = self._sample[1]
        stds = x.std(0).unsqueeze(-1) * torch.tensor([0.1, 4.6]).sqrt()
        return GaussianMixture(torch.tensor([0.8, 0.2]), x.mean(0).unsqueeze(-1).repeat(1, 2), stds)

    def _peak(self) -> float:
        """The range that PSNR refers to."""
        return float(self.test_set[1].abs().max())

    def _picture(self, x: Tensor) -> Tensor | None:
        """An image made of the test signals ``x``, if they are pictures."""
        return None

    def _batch(self, index: int) -> Pair:
        epoch = self.trainer.current_epoch if self.trainer else 0
        return self._pairs("train", self.batch_size, stream(self.seed, "train", epoch * self.n_batches + index))

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Batches(self._batch, self.n_batches), batch_size=None)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(TensorDataset(*self.validation_set), batch_size=1024)

    def test_dataloader(self) -> DataLoader[Any]:
        return DataLoader(TensorDataset(*self.test_set), batch_size=1024)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()
