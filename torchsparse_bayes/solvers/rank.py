"""Directions that neither A nor y has, as after a mean over sensors is removed. They say nothing of the noise."""

import torch
from torch import Tensor

from ..base.linalg import identity
from ..base.tensors import abs2, eps


def lacking(unit: Tensor, precision: float, centred: bool = False) -> Tensor | None:
    """``[..., M, M]``, whose non-zero columns span what a wide matrix of unit columns lacks; None if it lacks nothing.

    ``precision`` is the rounding of the user's dtype. If the columns are ``centred``, the constant does not count.
    """
    m = unit.shape[-2]
    gram = unit @ unit.mH
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    # A Cholesky factor clears most matrices at a fraction of the cost of their SVD.
    floor = max((100 * precision) ** 2, 100 * eps(gram)) * trace
    if not torch.linalg.cholesky_ex(gram + centred / m - floor * identity(m, gram)).info.any():
        return None
    unit = unit.nan_to_num(0, 0, 0)
    unit = torch.cat([unit, torch.full_like(unit[..., :1], m**-0.5)], -1) if centred else unit
    left, values, _ = torch.linalg.svd(unit, full_matrices=False)
    return left * (values < 100 * precision * values[..., :1]).unsqueeze(-2)


def n_empty(directions: Tensor, y: Tensor, precision: float) -> Tensor:
    """``[..., 1]``, how many such directions there are, or zero if y ``[..., L, M]`` has noise to show in them."""
    there, whole = (abs2(part).sum((-2, -1)).unsqueeze(-1) for part in (y @ directions.conj(), y))
    count = (directions != 0).any(-2).sum(-1, keepdim=True)
    return (count * (there < (1000 * precision) ** 2 * whole)).to(whole.dtype)
