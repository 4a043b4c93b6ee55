"""Trying the user's own operator before a solve, where a slip in it could converge to a wrong answer."""

import torch
from torch import Tensor

from ..base.checks import require
from ..base.tensors import energy, inner
from ..operators import Operator
from ..operators.base import probe_signal
from .solution import warn

_MISMATCH = 0.01


@torch.no_grad()
def probe(A: Operator, batch: tuple[int, ...]) -> None:
    """Apply A and its adjoint to a batch with one signal in it. It only warns: some adjoints are inexact by design."""
    name, first, signal = type(A).__name__, (0,) * len(batch), probe_signal(A)
    x = signal.new_zeros(*batch, len(signal))
    if not x.numel():
        return
    x[first] = signal
    image = _applied(A, "forward", x, A.shape[-2])
    back = _applied(A, "adjoint", image, A.shape[-1])
    direct, turned = float(energy(image[first])), float(inner(signal, back[first]))
    if any(energy(value).flatten()[1:].sum() > 1e-8 * energy(value[first]) for value in (image, back)):
        fault = "is not linear, or mixes the problems of a batch. It must act along the last axis alone"
    elif abs(direct - turned) > _MISMATCH * direct:
        fault = (
            f"has an adjoint that does not match its forward: for one x, |A x|^2 is {direct:.4g} but x^H A^H A x is "
            f"{turned:.4g}. Check its scale, flips and conjugates"
        )
    else:
        return
    warn(f"{name} {fault}; validate=False skips this check.", UserWarning)


def _applied(A: Operator, method: str, value: Tensor, length: int) -> Tensor:
    name, shape = f"{type(A).__name__}.{method}", [*value.shape[:-1], length]
    try:
        result = getattr(A, method)(value)
    except RuntimeError as error:
        error.add_note(f"{name} must take a batch {list(value.shape)} to {shape}: for a matrix, x @ matrix.T.")
        raise
    require(list(result.shape) == shape, f"The shape that {name} returns", list(result.shape), str(shape))
    return result
