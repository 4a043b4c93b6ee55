"""Whole pictures, and the crops that a net for them trains on."""

import copy
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ...base.checks import check_choice, check_count, require
from ...base.tensors import abs2, energy, nonzero
from ...operators import Operator
from ...operators.structure import signal_shape_of
from ..trial import Trial, truth_trial
from .base import InverseData, Split, read_operator, stream
from .pictures import middle, read_folder
from .scenes import TEST, TRAINING, bundled, dead_leaves
from .tasks import BLOCK, TASKS, Shape

_LARGER = ("astronaut", "coffee")  # which are trained on at a second size too
_SYNTHETIC_PICTURES = 12
_MOST_KEPT = 8  # pictures of a folder for testing, and as many for validation
_MOST_SIDE = {"test": 1024, "validation": 256}


class ImageData(InverseData):
    """Grey pictures with values from 0 to 1. A net trains on crops, and is scored on other pictures, whole.

    A batch is ``(y, x, A)``: each has an operator of its own, which knows its ``signal_shape``. ``A`` and ``test_set``
    are those of the test pictures that have the first one's shape; :func:`compare` scores them all.

    Args:
        folder: Your pictures, of any sizes, subfolders included. A tenth of them, eight at most, are kept for testing,
            and as many for validation. A test picture is cut to its middle 1024 x 1024. None takes nine of
            scikit-image's at 256 x 256, three for testing.
        task: "cs", a quarter of the DCT after random signs; "mri", a quarter of the FFT, denser at its centre; "blur",
            a circular Gaussian of 1.6 pixels; "inpaint", 30% of the pixels; "blocks", one matrix of 272 rows on each
            33 x 33 block, without noise. Or a function from ``(height, width)`` to an operator or a matrix.
        crop: The side of a training crop. "blocks" rounds it to whole blocks, and pads pictures with zeros.
        synthetic: The share of the crops that come from synthetic pictures of discs and bars.
        n_batches: Batches in an epoch.

    >>> import torchsparse_bayes as tsb
    >>> y, x = tsb.lightning.ImageData(task="cs").test_set
    >>> y.shape, x.shape
    (torch.Size([3, 16384]), torch.Size([3, 65536]))
    """

    def __init__(
        self,
        folder: str | os.PathLike | None = None,
        *,
        task: str | Callable[[tuple[int, int]], Any] = "cs",
        crop: int = 64,
        noise_std: float = 0.01,
        synthetic: float = 0.0,
        batch_size: int = 2,
        n_batches: int = 500,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        if isinstance(task, Operator):
            raise TypeError(
                "task must be a function from (height, width) to an operator, as crops and pictures differ."
            )
        if not callable(task):
            check_choice("task", task, list(TASKS))
        require(0 <= synthetic <= 1, "synthetic", synthetic, "a share between 0 and 1")
        check_count("crop", crop, 13 if task == "blur" else 2)
        self.task, self.synthetic, self.seed = task, synthetic, check_count("seed", seed, 0)
        self.crop = BLOCK * max(round(crop / BLOCK), 1) if task == "blocks" else crop
        digest = hashlib.sha256()
        if folder is None:
            require(self.crop <= 256, "crop", crop, "at most 256, the side of the bundled pictures")
            self._pictures = {"validation": [bundled(name) for name in TRAINING], "test": list(map(bundled, TEST))}
            self._pictures["train"] = self._pictures["validation"] + [bundled(name, 384) for name in _LARGER]
        else:
            self._split(read_folder(folder, self.crop, digest))
        self.shape_of_signal = _shape(self._padded(self._pictures["test"][0]))
        self._operators: dict[Shape, Operator] = {}
        noise_std = 0.0 if task == "blocks" else noise_std
        super().__init__(self._whole(self.shape_of_signal), noise_std, None, batch_size, n_batches, seed, num_workers)
        self.note_folder(folder, digest)

    def _split(self, pictures: list[Tensor]) -> None:
        pictures = [pictures[index] for index in torch.randperm(len(pictures), generator=stream(self.seed, "rows"))]
        count = min(max(len(pictures) // 10, 1), _MOST_KEPT)
        kept = {"test": pictures[:count], "validation": pictures[count : 2 * count]}
        self._pictures = {split: [middle(each, _MOST_SIDE[split]) for each in kept[split]] for split in kept}
        self._pictures["train"] = pictures[2 * count :] or kept["validation"]

    def _padded(self, picture: Tensor) -> Tensor:
        height, width = picture.shape
        return (
            torch.nn.functional.pad(picture, (0, -width % BLOCK, 0, -height % BLOCK))
            if self.task == "blocks"
            else picture
        )

    def _operator(self, shape: Shape, seed: int) -> Operator:
        if isinstance(self.task, str):
            A = TASKS[self.task](shape, np.random.default_rng(seed))
        else:
            with _seeded(seed):  # a function that draws its operator then follows the data's seed
                A = read_operator(self.task(shape))
        if A.shape[-1] != shape[0] * shape[1]:
            raise ValueError(f"task gave an operator of shape {list(A.shape)} for images of shape {list(shape)}.")
        if signal_shape_of(A) != shape:
            A.signal_shape = shape
        return A

    def _whole(self, shape: Shape) -> Operator:
        if shape not in self._operators:
            self._operators[shape] = self._operator(shape, self.seed)
        return self._operators[shape]

    def _noisy(self, x: Tensor, A: Operator, generator: torch.Generator) -> Tensor:
        with torch.no_grad():
            clean = A(x)
        return clean + (self.noise_std or 0.0) * torch.randn(clean.shape, generator=generator, dtype=clean.dtype)

    @cached_property
    def _drawn(self) -> list[Tensor]:
        generator = stream(self.seed, "statistics")
        return [dead_leaves(max(self.crop, 256), generator) for _ in range(_SYNTHETIC_PICTURES)]

    def draw_signals(self, split: Split, count: int | None, generator: torch.Generator) -> Tensor:
        """Random crops of the training pictures, turned and flipped."""
        crops = []
        for kind, which, down, right, turn in torch.rand(count or 1, 5, generator=generator).tolist():
            pictures = self._drawn if kind < self.synthetic else self._pictures["train"]
            windows = pictures[int(which * len(pictures))].unfold(0, self.crop, 1).unfold(1, self.crop, 1)
            crop = windows[int(down * len(windows)), int(right * windows.shape[1])].rot90(int(8 * turn))
            crops.append((crop if turn < 0.5 else crop.T).flatten())
        return torch.stack(crops)

    def draw_pairs(self, split: Split, count: int | None, generator: torch.Generator) -> Any:
        if split != "train":
            return self._sets[split][0][:2]
        x = self.draw_signals(split, count, generator)
        A = self._operator((self.crop, self.crop), int(torch.randint(2**62, (), generator=generator)))
        return self._noisy(x, A, generator), x, A

    @cached_property
    def _sets(self) -> dict[str, list[tuple[Tensor, Tensor, Shape]]]:
        """For validation and testing: y and x of the pictures of each shape, and that shape before any padding."""
        sets: dict[str, list[Any]] = {"validation": [], "test": []}
        for split, groups in sets.items():
            generator = stream(self.seed, split)
            for shape in dict.fromkeys(map(_shape, self._pictures[split])):
                x = torch.stack([self._padded(each) for each in self._pictures[split] if each.shape == shape])
                A = self._on(_shape(x), torch.device("cpu"))
                groups.append((self._noisy(x.flatten(1), A, generator), x.flatten(1), shape))
        return sets

    def _on(self, shape: Shape, device: torch.device) -> Operator:
        """A copy, since a Trainer moves the operators that it is given."""
        return copy.deepcopy(self._whole(shape)).to(device)

    def trials(self, split: Split, device: torch.device) -> list[Trial]:
        padded = [(y, x, _shape(self._padded(torch.empty(shape)))) for y, x, shape in self._sets[split]]
        return [truth_trial(y.to(device), self._on(shape, device), x.to(device)) for y, x, shape in padded]

    def trial(self, split: Split, count: int | None, device: torch.device) -> Trial:
        first = self.trials(split, device)[0]
        return truth_trial(first.y[:count], first.A, first.x[:count])  # type: ignore[index]

    def _unpadded(self, x: Tensor, shape: Shape) -> Tensor:
        return x.real.cpu().unflatten(-1, self._padded(torch.empty(shape)).shape)[:, : shape[0], : shape[1]]

    def test_psnr(self, estimates: list[Tensor]) -> float:
        """The mean over the pictures, of estimates clipped to 0 and 1."""
        errors = [
            abs2(self._unpadded(estimate, shape).clamp(0, 1) - self._unpadded(x, shape)).mean((1, 2))
            for estimate, (_, x, shape) in zip(estimates, self._sets["test"], strict=True)
        ]
        return float(-10 * torch.cat(errors).log10().mean())

    def peak_value(self) -> float:
        return 1.0

    def noise_level(self) -> float:
        return self.noise_std or 0.0

    def as_picture(self, x: Tensor) -> Tensor:
        return self._unpadded(x, self._sets["test"][0][2])[0].clamp(0, 1)

    def measurement_picture(self) -> Tensor:
        """y itself where it is laid out like the picture, and else the multiple of A^H y that fits it best."""
        trial = self.trial("test", 1, torch.device("cpu"))
        if trial.A.shape[-2] == trial.A.shape[-1] and not trial.y.is_complex():
            return self.as_picture(trial.y)
        back = trial.A.adjoint(trial.y)
        return self.as_picture(back * energy(back) / nonzero(energy(trial.A(back))))

    def _loader(self, split: Split) -> DataLoader[Any]:
        batches: Any = [(trial.y, trial.x, trial.A) for trial in self.trials(split, torch.device("cpu"))]
        return DataLoader(batches, batch_size=None)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader("validation")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader("test")


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of torch and NumPy, and then put them back."""
    state = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            np.random.seed(seed % 2**32)
            yield
    finally:
        np.random.set_state(state)


def _shape(picture: Tensor) -> Shape:
    return picture.shape[-2], picture.shape[-1]
