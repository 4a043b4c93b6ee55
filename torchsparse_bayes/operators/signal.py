"""Going between flat signals and their shape."""

import math

from torch import Tensor

from ..base.tensors import as_tensor, promoted


def unflatten(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Give ``[..., N]`` its shape, in a dtype that the FFT takes."""
    x, size = as_tensor(x, "The signal"), math.prod(shape)
    if x.ndim == 0 or x.shape[-1] != size:
        raise ValueError(
            f"Expected flat signals [..., {size}] for the shape {list(shape)}, got {list(x.shape)}; "
            "flatten images by rows."
        )
    return promoted(x).unflatten(-1, shape)


def flat_signal(x: Tensor, name: str, factors: Tensor) -> Tensor:
    """Return x, or raise if it has not one entry for each of ``factors`` ``[..., N]``."""
    x = as_tensor(x, "The signal")
    if x.ndim and x.shape[-1] not in (1, factors.shape[-1]):
        raise ValueError(
            f"{name} has shape {list(factors.shape)} but the signal has shape {list(x.shape)}; both must be [..., N], "
            "so flatten images by rows."
        )
    return x
