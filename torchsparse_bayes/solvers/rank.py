"""Directions that neither A nor y has, as after a mean over sensors is removed. They say nothing of the noise."""

import torch
from torch import Tensor

from ..base.checks import readable
from ..base.linalg import identity
from ..base.tensors import abs2, eps, nonzero, widened
from ..core import Problem
from ..operators.base import Operator, dense, holds_matrix
from ..operators.views import cached


def n_empty(problem: Problem, A: Operator, y: Tensor, centred: bool = False) -> Tensor | int:
    """``[..., 1]``, how many directions A lacks, or zero if y ``[..., L, M]`` has noise to show in them.

    If both are ``centred``, the constant is not counted. Where the steps are counted out, nothing is.
    """
    if problem.plain or not (readable(y) and holds_matrix(A)):
        return 0
    precision, y, matrix = eps(problem.y), widened(y.detach()), dense(A).matrix.detach()
    # A tall matrix lacks many directions, and an exact fit in them is real. Only its blank rows are sure to be empty.
    is_wide = A.shape[-1] > A.shape[-2] - centred
    unseen = cached(A, "lacking", lambda: _lacking(widened(matrix), precision, centred) if is_wide else _blank(matrix))
    if unseen is None or (centred and not is_wide):
        return 0
    part, lacks = (y @ unseen.conj(), (unseen != 0).any(-2)) if is_wide else (y * unseen.unsqueeze(-2), unseen)
    there, whole = (abs2(value).sum((-2, -1)).unsqueeze(-1) for value in (part, y))
    return lacks.sum(-1, keepdim=True) * (there < (1000 * precision) ** 2 * whole)


def _blank(matrix: Tensor) -> Tensor | None:
    """``[..., M]``, the rows of zeros, or None if there is none."""
    rows = ~matrix.any(-1)
    return rows if rows.any() else None


def _lacking(matrix: Tensor, precision: float, centred: bool) -> Tensor | None:
    """``[..., M, M]``, whose non-zero columns span what a wide matrix lacks, or None if it lacks nothing."""
    m, unit = matrix.shape[-2], matrix / nonzero(torch.linalg.vector_norm(matrix, dim=-2, keepdim=True))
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
