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
