"""Wiener shrinkage of every patch of an image, with variances that are fitted to the coefficients nearby."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...base.linalg import identity
from ...operators.fourier import cosine_matrix

# Adam moves every raw value by about its rate, which would be too much for an entry of these matrices.
_MIXING_RATE = 0.2
_FILTER_RATE = 0.1
_LEAST_ROOT = 0.01  # a weight is a square, and could not leave a root of zero


class Filters(NamedTuple):
    """One step's model of the K bands of a patch, which are all but its mean."""

    analysis: Tensor  # [K, K + 1]
    synthesis: Tensor  # [K, K + 1]
    windows: Tensor  # [K, 9], over the nearest patches
    mixing: Tensor  # [K, K], over bands; K more rows say what the bands add to each one's noise
    smooth: bool  # whether the gain rises gradually, and is nowhere flat

    @property
    def patch(self) -> int:
        return math.isqrt(self.analysis.shape[-1])


Shrinkage = Callable[[Tensor, Filters], tuple[Tensor, Tensor]]


def cosine_filters(patch: int, reference: Tensor) -> Filters:
    """The fixed solver's: the 2-D DCT, with a band's variance shared among those beside it."""
    cosines, index = cosine_matrix(patch, reference), torch.arange(patch, device=reference.device)
    beside = (1 - (index[:, None] - index).abs().to(cosines.dtype) / 2).relu()
    atoms, mixing = torch.kron(cosines, cosines)[1:], torch.kron(beside, beside)[1:, 1:]
    return Filters(atoms, atoms, atoms.new_full((len(atoms), 9), 1 / 9), mixing / mixing.sum(1, keepdim=True), False)


def learned_filters(fixed: Filters, values: Mapping[str, Tensor], smooth: bool) -> Filters:
    """The filters as a layer's knobs have moved them. They keep a mean of zero."""
    analysis, synthesis, windows, mixing, _ = fixed
    if "analysis" in values:
        eye = identity(len(analysis), analysis)
        analysis, synthesis = (
            eye.add(values[name], alpha=_FILTER_RATE) @ analysis for name in ("analysis", "synthesis")
        )
    if "window" in values:
        windows, change = windows * values["window"], _MIXING_RATE * values["mixing"]
        mixing = mixing + change * (2 * (mixing + _LEAST_ROOT**2).sqrt() + change)
    if "band_threshold" in values:
        mixing = mixing / values["band_threshold"].unsqueeze(-1)
    if "masking" in values:
        mixing = torch.cat([mixing, (3 * _LEAST_ROOT + _MIXING_RATE * values["masking"]).square()])
    return Filters(analysis, synthesis, windows, mixing, smooth)


def mirrored(size: int, margin: int, device: torch.device) -> Tensor:
    """The indices that pad an axis by reflection, however short it is."""
    period = max(2 * size - 2, 1)
    index = torch.arange(-margin, size + margin, device=device) % period
    return torch.minimum(index, period - index)


def noise_in(images: Tensor, filters: Filters) -> tuple[Tensor, Tensor]:
    """What shrinkage takes from ``images`` ``[B, parts, H, W]`` in noise of variance one, and the mean gain.

    The parts, real and imaginary, share their gains.
    """
    (size, parts, height, width), patch, bands = images.shape, filters.patch, len(filters.analysis)
    rows, columns = (mirrored(side, patch - 1, images.device) for side in (height, width))
    padded = images.index_select(2, rows).index_select(3, columns).flatten(0, 1).unsqueeze(1)
    c = functional.conv2d(padded, filters.analysis.reshape(bands, 1, patch, patch)).unflatten(0, (size, parts))
    near = functional.conv2d(c.square().sum(1), filters.windows.reshape(bands, 1, 3, 3), padding=1, groups=bands)
    ratio = functional.conv2d(near, filters.mixing[..., None, None])
    if len(filters.mixing) > bands:
        ratio = ratio[:, :bands] / (1 + ratio[:, bands:])
    cut = (1 + ratio.square() if filters.smooth else ratio.clamp(min=1)).reciprocal()
    weight = (1 + (1 - cut).square().sum(1, keepdim=True)).reciprocal()
    taken = ((weight * cut).unsqueeze(1) * c).flatten(0, 1)
    sums = functional.conv_transpose2d(taken, filters.synthesis.reshape(bands, 1, patch, patch), padding=patch - 1)
    cover = functional.avg_pool2d(weight, patch, 1) * patch**2
    return sums.reshape(images.shape) / cover, 1 - cut.mean((1, 2, 3)) * (bands / patch**2)
