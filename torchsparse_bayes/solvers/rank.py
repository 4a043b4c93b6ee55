"""Directions that neither A nor y has, as after a mean over sensors is removed. They say nothing of the noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.checks import readable
from ..base.devices import hosted
from ..base.linalg import identity
from ..base.random import scrambled
from ..base.tensors import abs2, eps, nonzero, widened
from ..core import Problem
from ..core.problem import WeightedProblem
from ..operators import Operator
from ..operators.base import dense, holds_matrix
from ..operators.views import cached

_FEWEST = 4  # directions; in fewer, noise cannot be told from signal, and the exact fit stands


class _Lack(NamedTuple):
    """What a matrix leaves out. A tall one has no ``span``, as only its blank rows are sure to be empty."""

    blank: Tensor  # [..., M]
    is_short: Tensor  # [..., 1], whether it has too few distinct rows to be tall
    span: Tensor | None  # [..., M, K], orthonormal columns and zeros


def _counts(problem: Problem) -> Tensor | None:
    """``[..., M]``, how many rows each stands for: its weight if all are whole, and else one unless that is zero."""
    if not isinstance(problem, WeightedProblem):
        return None
    weights = widened(problem.weights.detach())
    whole = (weights == weights.round()).all(-1, keepdim=True) & problem.frequencies
    return torch.where(whole, weights, (weights > 0).to(weights.dtype))


def n_rows(problem: Problem) -> Tensor | int:
    """``[..., 1]``, the number of rows that the weights stand for."""
    counts = _counts(problem)
    return problem.y.shape[-1] if counts is None else counts.sum(-1, keepdim=True)


def n_empty(problem: Problem, A: Operator, y: Tensor, centred: bool = False) -> Tensor | int:
    """``[..., 1]``, how many directions A lacks, or zero if y ``[..., L, M]`` has noise to show in them.

    If both are ``centred``, the constant is not counted. Where the steps are counted out, nothing is. The repeats that
    weights stand for count against it, unless A is wide, where repeated rows would hold nothing.
    """
    (m, n), counts, unweighted = A.shape[-2:], _counts(problem), y.shape[-1] - n_rows(problem)
    if problem.plain or not (readable(y) and holds_matrix(A)):
        return unweighted
    precision, y = eps(problem.y), widened(y.detach())
    lack = cached(A, "lacking", lambda: _lacking(widened(dense(A).matrix.detach()), precision, centred))
    if lack is None:
        return unweighted if m - centred > n else 0

    def if_unseen(count: Tensor, part: Tensor) -> Tensor:
        there, whole = (abs2(value).sum((-2, -1)).unsqueeze(-1) for value in (part, y))
        return count * (there < (1000 * precision) ** 2 * whole)

    blank = (lack.blank if counts is None else lack.blank * counts).sum(-1, keepdim=True)
    blank = unweighted + if_unseen(blank, y * lack.blank.unsqueeze(-2))
    if lack.span is None:
        return blank
    count = (y.shape[-1] - centred - lack.span.any(-2).sum(-1, keepdim=True)).relu()
    count = unweighted + if_unseen(count - unweighted, y - y @ lack.span.conj() @ lack.span.mT)
    return torch.where(lack.is_short, count, blank)


@hosted
def _lacking(matrix: Tensor, precision: float, centred: bool) -> _Lack | None:
    """None if the matrix lacks nothing that counts."""
    (m, n), blank = matrix.shape[-2:], ~matrix.any(-1) & (not centred)
    unit = (matrix / nonzero(torch.linalg.vector_norm(matrix, dim=-2, keepdim=True))).nan_to_num(0, 0, 0)
    if m - centred <= n and _has_full_rank(unit, precision, centred):
        return None
    # A tall matrix lacks many directions, and an exact fit in them is real. Copies of rows do not make it tall.
    no_mean = unit.sum(-2).abs().amax(-1, keepdim=True) < 100 * precision * m**0.5
    is_short = (m - no_mean.long() <= n) | (_n_distinct(unit) - blank.any(-1, keepdim=True).long() < n)
    if not is_short.any():
        return _Lack(blank, is_short, None) if blank.any() else None
    left, values, _ = torch.linalg.svd(unit, full_matrices=False)
    held = values >= 100 * precision * values[..., :1]
    return _Lack(blank, is_short & (held.sum(-1, keepdim=True) >= _FEWEST), left * held.unsqueeze(-2))


def _has_full_rank(unit: Tensor, precision: float, centred: bool) -> bool:
    """Of a wide matrix. A Cholesky factor clears most at a fraction of the cost of their SVD."""
    m, gram = unit.shape[-2], unit @ unit.mH
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    floor = max((100 * precision) ** 2, 100 * eps(gram)) * trace
    return not torch.linalg.cholesky_ex(gram + centred / m - floor * identity(m, gram)).info.any()


def _n_distinct(unit: Tensor) -> Tensor:
    """``[..., 1]``, the number of different rows, told apart by one projection."""
    weights = scrambled(unit.shape[-1] + 1, unit.device)[1:].to(unit.real.dtype).cos()
    keys = ((unit.real + 0.7 * unit.imag if unit.is_complex() else unit) * weights).sum(-1).sort().values
    return 1 + (keys.diff() > 8 * eps(keys) * keys.abs().amax(-1, keepdim=True)).sum(-1, keepdim=True)
