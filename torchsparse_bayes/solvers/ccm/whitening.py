"""How an unrolled layer reads the residual: through the plain columns, or with the rows whitened.

Whitening removes the cross-talk that uneven singular values cause, but it amplifies the noise. So each problem, in
each layer, leans to whichever view promises it the smaller error: whitened while the residual is mostly signal, and
plain once it is mostly noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...base.devices import hosted
from ...base.linalg import apply, identity, inverse_root
from ...base.tensors import abs2, energy, nonzero, widened
from ...core import Knob, Plan
from ...operators import Operator
from ...operators.derived import unit_columns
from ...operators.views import cached
from .sweep import Views

_RIDGE = 2e-3  # relative to the mean squared singular value; weaker directions are not lifted in full
_SHARPNESS = 5  # of the switch between the views


class Whitener(NamedTuple):
    rows: Tensor  # whitens a residual, scaled so that a unit column stays about unit
    view: Tensor  # stands in for the unit columns
    cross_talk: Tensor  # by how much the plain residual understates the error on a coefficient


@hosted
def _build(unit: Tensor) -> Whitener:
    m = unit.shape[-2]
    wide = widened(unit)
    gram = wide @ wide.mH
    mean = nonzero(gram.diagonal(dim1=-2, dim2=-1).real.mean(-1))[..., None, None]
    rows = inverse_root(gram / mean + _RIDGE * identity(m, gram)).to(unit.dtype)
    whitened = rows @ unit
    gains = abs2(whitened).sum(-2, keepdim=True)
    typical = nonzero(gains.sum(-1, keepdim=True)) / nonzero((gains > 0).sum(-1, keepdim=True))
    cross_talk = abs2(gram / mean).sum(-1).mean(-1, keepdim=True).to(gains.dtype)
    return Whitener(rows / typical.sqrt(), rows.mH @ whitened / nonzero(gains), nonzero(cross_talk))


def read(A: Operator, r: Tensor, floor: Tensor, lean: Tensor | float = 0.0) -> tuple[Tensor, Views]:
    """Return the error variance that the residual ``r`` shows, at least ``floor``, and the views to sweep with.

    ``lean`` is added to the log odds of the whitened view.
    """
    m, n = A.shape[-2:]
    unit = unit_columns(A).matrix
    plain = (energy(r) / m).clamp(min=floor)
    if m > n:  # most of a tall matrix's rows hold only noise
        return plain + 0 * lean, [(unit, 1.0)]  # DDP needs a gradient for every parameter
    whitener = cached(A, "whitener", lambda: _build(unit))
    white = (energy(apply(whitener.rows, r)) / m).clamp(min=floor)
    share = torch.sigmoid(lean + _SHARPNESS * ((whitener.cross_talk * plain).log() - white.log()))
    return torch.lerp(plain, white, share), [(unit, 1 - share), (whitener.view, share)]


def knobs(plan: Plan) -> dict[str, Knob]:
    """Each layer's lean, if the plan learns it. Late layers start plainer: what whitening they keep only adds noise."""
    if "coupling" not in plan.learn or plan.init != "auto":
        return {}
    return {"lean": Knob("coupling", [-4 * (k / plan.n_layers) ** 2 for k in range(plan.n_layers)], "shift", 20.0)}
