"""Patches of real images."""

import hashlib
import os

import torch
from torch import Tensor

from ...base.checks import check_count, require
from ...base.extras import need
from ...operators import SubsampledDCT
from .base import InverseData, Split, stream
from .pictures import middle, read_folder
from .scenes import TRAINING

_TEST = ("camera", "chelsea")
_VALIDATION_SIZE = 512
_TEST_SIZE = 2048  # the most test patches from a folder; larger pictures give their middles
_MOST_TEST_PICTURES = 32


class PatchData(InverseData):
    """Grey patches of pictures, seen through orthonormal random measurements.

    x ``[B, patch_size^2]`` is the 2-D DCT of a patch with values from 0 to 1, less 0.5. Training patches are cut at
    random; the test patches tile other pictures.

    Args:
        folder: Your pictures, subfolders included. A tenth of them are kept for testing, and as many for validation.
            Files that cannot be used are skipped with a warning. None takes eight of scikit-image's, two for testing.
        fraction: Measurements per pixel.
        n_batches: Batches in an epoch.

    >>> import torchsparse_bayes as tsb
    >>> y, x = tsb.lightning.PatchData().test_set
    >>> y.shape, x.shape
    (torch.Size([1528, 64]), torch.Size([1528, 256]))
    """

    def __init__(
        self,
        folder: str | os.PathLike | None = None,
        *,
        patch_size: int = 16,
        fraction: float = 0.25,
        noise_std: float = 0.01,
        batch_size: int = 64,
        n_batches: int = 100,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        require(0 < fraction <= 1, "fraction", fraction, "above 0 and at most 1")
        require(check_count("patch_size", patch_size) <= 64, "patch_size", patch_size, "at most 64")
        pixels, transform = patch_size**2, SubsampledDCT((patch_size, patch_size))
        gaussian = torch.randn(pixels, max(round(fraction * pixels), 1), generator=stream(seed, "matrix"))
        super().__init__(
            transform(torch.linalg.qr(gaussian).Q.T), noise_std, None, batch_size, n_batches, seed, num_workers
        )
        self.patch_size, self._transform = patch_size, transform
        self.shape_of_signal = (patch_size, patch_size)
        if folder is None:
            self._training, self._test = ([_grey(name) for name in names] for names in (TRAINING, _TEST))
            self._validation = self._training
        else:
            digest = hashlib.sha256()
            self._split(read_folder(folder, patch_size, digest))
            self.note_folder(folder, digest)

    def _split(self, pictures: list[Tensor]) -> None:
        pictures = [pictures[index] for index in torch.randperm(len(pictures), generator=stream(self.seed, "rows"))]
        count = min(max(len(pictures) // 10, 1), _MOST_TEST_PICTURES)
        side = max(int(self.patch_size * (_TEST_SIZE / count) ** 0.5), self.patch_size)
        self._test, rest = [middle(picture, side) for picture in pictures[:count]], pictures[count:]
        self._validation, self._training = rest[:count], rest[count:] or rest

    def draw_signals(self, split: Split, count: int | None, generator: torch.Generator) -> Tensor:
        size = self.patch_size
        if split == "test":
            patches = [image.unfold(0, size, size).unfold(1, size, size).flatten(0, 1) for image in self._test]
        else:
            images, patches = self._training if split == "train" else self._validation, []
            sources = torch.randint(len(images), (count or _VALIDATION_SIZE,), generator=generator)
            for index, wanted in zip(*(part.tolist() for part in sources.unique(return_counts=True)), strict=True):
                windows = images[index].unfold(0, size, 1).unfold(1, size, 1)
                top, left = (torch.randint(side, (wanted,), generator=generator) for side in windows.shape[:2])
                patches.append(windows[top, left])
        return self._transform(torch.cat(patches).flatten(1) - 0.5)

    def peak_value(self) -> float:
        return 1.0

    def as_picture(self, x: Tensor) -> Tensor:
        size = self.patch_size
        rows, columns = (side // size for side in self._test[0].shape)
        patches = self._transform.adjoint(x[: rows * columns]).reshape(rows, columns, size, size)
        return patches.transpose(1, 2).reshape(rows * size, columns * size) + 0.5


def _grey(name: str) -> Tensor:
    skimage = need("skimage", "PatchData")
    image = skimage.util.img_as_float32(getattr(skimage.data, name)())
    return torch.from_numpy(skimage.color.rgb2gray(image) if image.ndim == 3 else image)
