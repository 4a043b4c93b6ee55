"""What the data modules share."""

import copy
import hashlib
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, TensorDataset

from ...base.checks import check_count, require
from ...base.part import tensors_of
from ...base.tensors import abs2, promoted, working_dtype
from ...metrics import psnr_db
from ...operators import Dense, Operator
from ...operators.base import as_map
from ...operators.views import dtype_and_device
from ...priors import BernoulliGaussian, GaussianMixture, Prior
from ..trial import Trial, held_out_trial, truth_trial
from .files import locate, read_matrix

Batch = tuple[Tensor, ...]  # (y, x), or (y,) where there is no ground truth
Split = Literal["train", "validation", "test"]

_STREAMS = ("matrix", "train", "statistics", "validation", "test", "rows")


def stream(seed: int, name: str, index: int = 0) -> torch.Generator:
    """A generator that shares no numbers with those of another name or index."""
    state = np.random.SeedSequence([seed, _STREAMS.index(name), index]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def read_operator(A: Any) -> Operator:
    """Take an operator, a matrix, or the name of a file that holds a matrix."""
    A = as_map(read_matrix(A, "A"), "A")
    A = A if isinstance(A, Operator) else Dense(promoted(A))
    require(len(A.shape) == 2, "A", list(A.shape), "one map for all signals, of shape [M, N]")
    return A


class _Batches(Dataset[Batch]):
    """Batch i depends on i alone, so it does not matter which worker draws it."""

    def __init__(self, draw: Callable[[int], Batch], length: int) -> None:
        self.draw, self.length = draw, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        return self.draw(index)


class _Numbers(DistributedSampler[int]):
    """This rank's batch numbers. They follow the Trainer's step, so a resumed run goes on where it stopped."""

    def __init__(self, batches: _Batches, trainer: Any, resumed_at: int) -> None:
        super().__init__(batches, trainer.world_size, trainer.global_rank, shuffle=False)
        self.trainer, self.resumed_at = trainer, resumed_at

    def __iter__(self) -> Iterator[int]:
        # Workers ask for their first numbers before the Trainer has restored its step.
        done = max(self.trainer.global_step, self.resumed_at) * self.trainer.accumulate_grad_batches
        yield from range(
            done * self.num_replicas + self.rank, (done + len(self)) * self.num_replicas, self.num_replicas
        )


class _Measured(cached_property[Any]):
    """Kept once drawn, unless A is being trained: then the same signals are measured afresh."""

    def __get__(self, data: Any, owner: Any = None) -> Any:
        return self.func(data) if data is not None and data.trains_A else super().__get__(data, owner)


class InverseData(LightningDataModule):
    """Signals x, measured as ``y = A x + noise``. The noise is ``noise_std``, or else ``snr_db`` below each A x.

    Batches are drawn on the CPU, so that a seed gives the same data whatever the Trainer's device.
    """

    has_truth = True
    trains_A = False
    synthesis: Operator | None = None  # from the coefficients that nets find to the user's signals
    _resumed_at = 0
    shape_of_signal: tuple[int, ...] | None = None

    def __init__(
        self,
        A: Any,
        noise_std: float | None,
        snr_db: float | None,
        batch_size: int,
        n_batches: int,
        seed: int,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        require(noise_std is None or snr_db is None, "snr_db", snr_db, "None when noise_std is given")
        require(noise_std is None or noise_std >= 0, "noise_std", noise_std, "zero or positive")
        require(snr_db is None or snr_db > -math.inf, "snr_db", snr_db, "a number")
        self.A: Operator = read_operator(A)
        self.files: dict[str, Any] = {}  # where A, x and y came from, and a digest of each
        self.digests: dict[str, str] = {}
        self.note_source("A", A)
        # The Trainer moves A with the net, so a constant one measures through a copy that stays behind.
        self.trains_A = any(tensor.requires_grad for _, tensor in tensors_of(self.A))
        self.cpu_operator = self.A if self.trains_A else copy.deepcopy(self.A).cpu()
        self.noise_std, self.snr_db, self.seed = noise_std, snr_db, check_count("seed", seed, 0)
        self.batch_size, self.n_batches = check_count("batch_size", batch_size), check_count("n_batches", n_batches)
        self.num_workers = check_count("num_workers", num_workers, 0)
        self.dtype = working_dtype(*self.A.promoted_dtypes())

    def note_source(self, name: str, value: Any) -> None:
        """If ``value`` names a file, remember its digest, by which a resumed run notices a change."""
        if found := locate(value):
            with open(found[0], "rb") as file:
                self.files[name], self.digests[name] = found[0], hashlib.file_digest(file, "sha256").hexdigest()

    def note_folder(self, folder: Any, digest: Any) -> None:
        """Likewise for the pictures that were read from a folder, if there is one."""
        if folder is not None:
            self.files["folder"], self.digests["folder"] = folder, digest.hexdigest()

    def remarks(self) -> list[str]:
        """What a report should say about these data."""
        return []

    def draw_signals(self, split: Split, count: int | None, generator: torch.Generator) -> Tensor:
        """Return ``count`` random training signals, or the whole of another split."""
        raise NotImplementedError

    def draw_pairs(self, split: Split, count: int | None, generator: torch.Generator) -> Batch:
        return self.measured(self.draw_signals(split, count, generator), generator)

    def _apply(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self.cpu_operator(x.to(dtype_and_device(self.cpu_operator)[1])).cpu()

    def measured(self, x: Tensor, generator: torch.Generator) -> Batch:
        clean = self._apply(x)
        level: Tensor | float = self.noise_std or 0.0
        if self.snr_db is not None:
            level = abs2(clean).mean(-1, keepdim=True).sqrt() * 10 ** (-self.snr_db / 20)
        return clean + level * torch.randn(clean.shape, generator=generator, dtype=clean.dtype), x

    @_Measured
    def validation_set(self) -> Batch:
        """``(y, x)`` for tuning."""
        return self.draw_pairs("validation", None, stream(self.seed, "validation"))

    @_Measured
    def test_set(self) -> Batch:
        """``(y, x)`` that neither training nor tuning sees."""
        return self.draw_pairs("test", None, stream(self.seed, "test"))

    @_Measured
    def training_sample(self) -> Batch:
        """Training pairs, for statistics."""
        return self.draw_pairs("train", 8192, stream(self.seed, "statistics"))

    def noise_level(self) -> float:
        y, x = self.training_sample
        return float(abs2(y - self._apply(x)).mean().sqrt())

    def is_sparse(self) -> bool:
        return bool((self.training_sample[1] == 0).float().mean() > 0.5)

    def fitted_prior(self) -> Prior:
        """A spike and a slab for sparse signals, else a narrow and a wide normal for each coefficient."""
        x = self.training_sample[1]
        if self.is_sparse() and x.any():
            return BernoulliGaussian(float((x != 0).float().mean()), float(abs2(x[x != 0]).mean().sqrt()))
        stds = x.std(0).unsqueeze(-1) * torch.tensor([0.1, 4.6]).sqrt()
        return GaussianMixture(torch.tensor([0.8, 0.2]), x.mean(0).unsqueeze(-1).repeat(1, 2), stds)

    def peak_value(self) -> float:
        """The range that PSNR refers to."""
        return float(self.test_set[1].abs().max())

    def as_picture(self, x: Tensor) -> Tensor | None:
        """An image made of the test signals ``x``, if they are pictures."""
        return None

    def measurement_picture(self) -> Tensor | None:
        """What the measurement of :meth:`as_picture`'s image looks like, if that is worth showing."""
        return None

    def test_psnr(self, estimates: list[Tensor]) -> float:
        """The PSNR of the answers to the test set's :meth:`trials`."""
        return float(psnr_db(estimates[0], self.test_set[1].to(estimates[0].device), peak=self.peak_value()))

    def trials(self, split: Split, device: torch.device) -> list[Trial]:
        """The whole validation or test set, in as many trials as it has operators."""
        return [self.trial(split, None, device)]

    def trial(self, split: Split, count: int | None, device: torch.device) -> Trial:
        """The first ``count`` problems of the validation or the test set on ``device``, and how to score them."""
        y, *x = (part[:count].to(device) for part in (self.test_set if split == "test" else self.validation_set))
        A = self.A if dtype_and_device(self.A)[1] == device else copy.deepcopy(self.A).to(device)
        return self.scored_trial(y, A, *x) if x else held_out_trial(y, A, 0.1, stream(self.seed, "rows"))

    def scored_trial(self, y: Tensor, A: Operator, x: Tensor) -> Trial:
        return truth_trial(y, A, x)

    def _batch(self, index: int) -> Batch:
        return self.draw_pairs("train", self.batch_size, stream(self.seed, "train", index))

    def train_dataloader(self) -> DataLoader[Any]:
        drawer = copy.copy(self)  # what a worker is sent: nothing of the Trainer or its device
        drawer.trainer, drawer.A = None, self.cpu_operator
        batches = _Batches(drawer._batch, self.n_batches)
        numbers = _Numbers(batches, self.trainer, self._resumed_at) if self.trainer else None
        workers = 0 if self.trains_A else self.num_workers  # a worker would measure with the A that it started with
        return DataLoader(batches, batch_size=None, sampler=numbers, num_workers=workers)

    def state_dict(self) -> dict[str, Any]:
        return {"step": self.trainer.global_step if self.trainer else 0, "digests": self.digests}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed_at = state_dict["step"]

    def teardown(self, stage: str) -> None:
        self._resumed_at = 0

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader_of("validation_set")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader_of("test_set")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

    def _loader_of(self, name: str) -> DataLoader[Any]:
        if not self.trains_A:
            return DataLoader(TensorDataset(*getattr(self, name)), batch_size=1024)
        # The Trainer keeps its loader from epoch to epoch, so this one measures when it is read.
        count = -(-len(getattr(self, name)[0]) // 1024)
        batches = _Batches(lambda k: tuple(part.split(1024)[k] for part in getattr(self, name)), count)
        return DataLoader(batches, batch_size=None)
