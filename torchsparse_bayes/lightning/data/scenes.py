"""Pictures to train and to test on: scikit-image's, and synthetic ones."""

import math

import numpy as np
import torch
from torch import Tensor

from ...base.extras import need

TRAINING = ("astronaut", "coffee", "rocket", "brick", "grass", "coins")
TEST = ("camera", "chelsea", "gravel")


def bundled(name: str, side: int = 256) -> Tensor:
    """The largest central square of one of scikit-image's pictures, grey, at this size and in 256 levels."""
    skimage = need("skimage", "ImageData")
    image = getattr(skimage.data, name)()
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255
    least = min(image.shape)
    top, left = ((size - least) // 2 for size in image.shape)
    image = skimage.transform.resize(image[top : top + least, left : left + least], (side, side), anti_aliasing=True)
    return torch.from_numpy(np.round(image * 255) / 255).float()


def dead_leaves(side: int, generator: torch.Generator) -> Tensor:
    """Discs and bars of all sizes that hide one another, shaded or striped. They have clean edges at every angle."""
    fine, count = 2 * side, side * side // 40
    canvas, axis = np.full((fine, fine), 0.5, np.float32), np.arange(fine, dtype=np.float32)
    for row, column, size, turn, form, grey, kind, period, depth in torch.rand(count, 9, generator=generator).tolist():
        radius = 8 / math.sqrt(size + 0.004)  # as many pixels go to each scale
        row, column = row * fine, column * fine
        box = tuple(slice(max(int(centre - radius), 0), int(centre + radius) + 1) for centre in (row, column))
        down, right = axis[box[0], None] - row, axis[box[1]] - column
        cos, sin = math.cos(math.pi * turn), math.sin(math.pi * turn)
        along, across = cos * down + sin * right, cos * right - sin * down
        inside = (down**2 + right**2 < radius**2) & (
            abs(across) < radius * (1 if form < 0.5 else 4 * (form - 0.5) ** 2)
        )
        shade = np.sin(across * (1 + 0.2 * along / radius) / 3 ** (1.5 * period)) if kind < 0.3 else along / radius
        np.copyto(canvas[box], 0.15 + 0.7 * grey + 0.2 * depth * shade, where=inside)
    smooth = need("skimage", "ImageData").filters.gaussian(canvas, 1.1)[::2, ::2]
    return (torch.from_numpy(smooth) + 0.004 * torch.randn(side, side, generator=generator)).clamp(0, 1)
