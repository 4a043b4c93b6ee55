"""Patches of real images."""

import torch
from torch import Tensor

from ..._checks import check_count, require
from ..._extras import need
from ...operators import SubsampledDCT
from .base import InverseData, Split, stream

_TRAINING = ("astronaut", "coffee", "rocket", "brick", "grass", "coins")
_TEST = ("camera", "chelsea")
_VALIDATION_SIZE = 512


class PatchData(InverseData):
    """Grey patches of scikit-image's pictures, seen through orthonormal random measurements.

    x ``[B, patch_size^2]`` is the 2-D DCT of a patch with values from 0 to 1, less 0.5. Training patches are cut at
    random from six pictures; the test patches tile two others.

    Args:
        fraction: Measurements per pixel.
        n_batches: Batches in an epoch.

    >>> import torchsparse_bayes as tsb
    >>> y, x = tsb.lightning.PatchData().test_set
    >>> y.shape, x.shape
    (torch.Size([1528, 64]), torch.Size([1528, 256]))
    """

    def __init__(
        self,
        *,
        patch_size: int = 16,
        fraction: float = 0.25,
        noise_std: float = 0.01,
        batch_size: int = 64,
        n_batches: int = 100,
        seed: int = 0,
    ) -> None:
        require(0 < fraction <= 1, "fraction", fraction, "above 0 and at most 1")
        require(check_count("patch_size", patch_size) <= 64, "patch_size", patch_size, "at most 64")
        pixels, transform = patch_size**2, SubsampledDCT((patch_size, patch_size))
        gaussian = torch.randn(pixels, max(round(fraction * pixels), 1), generator=stream(seed, "matrix"))
        super().__init__(transform(torch.linalg.qr(gaussian).Q.T), noise_std, None, batch_size, n_batches, seed)
        self.patch_size, self._transform = patch_size, transform
        self._training, self._test = ([_grey(name) for name in names] for names in (_TRAINING, _TEST))

    def _signals(self, split: Split, count: int | None, generator: torch.Generator) -> Tensor:
        size = self.patch_size
        if split == "test":
            patches = [image.unfold(0, size, size).unfold(1, size, size).flatten(0, 1) for image in self._test]
        else:
            sources = torch.randint(len(self._training), (count or _VALIDATION_SIZE,), generator=generator)
            patches = []
            for index, image in enumerate(self._training):
                windows, wanted = image.unfold(0, size, 1).unfold(1, size, 1), int((sources == index).sum())
                top, left = (torch.randint(side, (wanted,), generator=generator) for side in windows.shape[:2])
                patches.append(windows[top, left])
        return self._transform(torch.cat(patches).flatten(1) - 0.5)

    def _peak(self) -> float:
        return 1.0

    def _picture(self, x: Tensor) -> Tensor:
        size = self.patch_size
        rows, columns = (side // size for side in self._test[0].shape)
        patches = self._transform.adjoint(x[: rows * columns]).reshape(rows, columns, size, size)
        return patches.transpose(1, 2).reshape(rows * size, columns * size) + 0.5


def _grey(name: str) -> Tensor:
    skimage = need("skimage", "PatchData")
    image = skimage.util.img_as_float32(getattr(skimage.data, name)())
    return torch.from_numpy(skimage.color.rgb2gray(image) if image.ndim == 3 else image)
