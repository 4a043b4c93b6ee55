"""The paper's pipeline: screen, fit a path of thresholds, and choose among them by selective cross-validation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..base.linalg import apply
from ..base.registry import register
from ..base.tensors import nonzero, norm
from ..core import Problem, Solver
from ..core.staging import run_quietly
from ..operators import Operator
from ..operators.views import view_of
from ..solvers.gist.screening import Screening
from . import scoring
from .dictionary import Dictionary
from .path import STEPS, TOL, Tuning, fit_path

_FIRST, _WIDEST = 25, 200  # groups that screening keeps at first, and when it has widened by itself
_SHORT = 60  # steps of the screening that gives the search its second start


def run(solver: Solver, y: Tensor, A: Operator, x0: Tensor | None = None) -> Any:
    """Return the last state of a solve that neither checks nor warns: here fits may end at their step limit."""
    problem = Problem(y, view_of(A, y.dtype, y.device), x0, nonzero(norm(y)), tuple(y.shape[:-1]), 0.0, 1)
    return run_quietly(solver, problem).state


@register(trusted=True)
class _PairScreening(Screening):
    """Screening whose groups are columns k and k + D, which need no look-up."""

    def sizes(self, xi: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        cos, sin = xi.chunk(2, -1)
        return torch.addcmul(cos * cos, sin, sin), lambda values: torch.cat([values, values], -1)

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        return norm(state.xi - previous.xi) + state.narrowing  # the paper's, as the data are standardised


def gist(dictionary: Dictionary, y: Tensor, scale: Tensor, dtype: torch.dtype, tuning: Tuning) -> Tensor:
    """Return plain coefficients ``[B, 2 D]`` for series ``y`` that were detrended and divided by ``scale``."""
    n, d = dictionary.n.long().expand(len(y)), dictionary.searched.sum(-1)
    keep = ((n // 4).clamp(1, _FIRST) if tuning.keep is None else torch.full_like(n, tuning.keep)).minimum(d)
    x, waiting = y.new_zeros(len(y), 2 * dictionary.grid.shape[-1]), torch.ones_like(n, dtype=torch.bool)
    doubtful = ~waiting  # whether a narrower screen gave no line
    while waiting.any():
        width = int(keep[waiting].min())
        rows = (waiting & (keep == width)).nonzero().squeeze(-1)
        own = dictionary if len(rows) == len(y) else dictionary.select(rows)
        x[rows], chosen = _choose(own, y[rows], scale[rows], dtype, tuning, width, doubtful[rows])
        # Many lines of one size can hide each other, so that a few of them seem no better than none.
        doubtful[rows] = (chosen == 0) & (y[rows] != 0).any(-1)
        widest = torch.where(doubtful, n // 4, n // 2).minimum(d).clamp(max=_WIDEST)[rows]
        waiting[rows] = ((chosen == width) | doubtful[rows]) & (widest > width)
        keep[rows] = widest.clamp(max=2 * width)
    return dictionary.plain(x)


def screened(dictionary: Dictionary, y: Tensor) -> Tensor:
    """Return plain coefficients ``[B, 2 D]`` from a short, wide screening, which sees many lines at once."""
    keep = ((dictionary.n - dictionary.n_trend).long() // 3).minimum(dictionary.searched.sum(-1)).expand(len(y))
    x = y.new_zeros(len(y), 2 * dictionary.grid.shape[-1])
    for width in keep[keep > 0].unique().tolist():
        rows = (keep == width).nonzero().squeeze(-1)
        A = (dictionary if len(rows) == len(y) else dictionary.select(rows)).standardised(y.dtype)
        x[rows] = run(_PairScreening(width, tol=0, max_iter=_SHORT), y[rows], A).x
    return dictionary.plain(x)


def _screen(dictionary: Dictionary, y: Tensor, tuning: Tuning, keep: int) -> tuple[Tensor, Tensor]:
    """The places ``[B, 2 keep]`` of the columns that survive, and their coefficients."""
    screening = _PairScreening(keep, relaxation=tuning.relaxation, progressive=tuning.progressive, tol=TOL)
    screening.max_iter = STEPS + screening.narrowing_steps(dictionary.grid.shape[-1])
    state = run(screening, y, dictionary.standardised(y.dtype))
    index = state.kept.nonzero()[:, 1].view(len(y), 2 * keep)
    return index, state.x.gather(-1, index)


def _choose(
    dictionary: Dictionary, y: Tensor, scale: Tensor, dtype: torch.dtype, tuning: Tuning, keep: int, doubtful: Tensor
) -> tuple[Tensor, Tensor]:
    """The best fit within one screen, and how many frequencies it holds."""
    index, x0 = _screen(dictionary, y.to(dtype), tuning, keep)
    columns, n = dictionary.columns(index[:, :keep]), dictionary.n.expand(len(y))
    x, chosen = y.new_zeros(len(y), 2 * dictionary.grid.shape[-1]), torch.zeros_like(index[:, 0])
    rows = torch.arange(len(y), device=y.device)
    if doubtful.any():  # most of these are noise, which is spared a wide path
        rows = rows[~doubtful | scoring.could_beat_nothing(columns, y, n, x0)]
        columns, y, n, x0, index, scale = (v[rows] for v in (columns, y, n, x0, index, scale))
    if not len(rows):
        return x, chosen

    path, ridge, _ = fit_path(columns @ columns.mT, apply(columns, y), x0, tuning)
    support = (path != 0).unflatten(-1, (2, keep)).any(-2)
    variance = None if tuning.criterion == "log" else scale.square().squeeze(-1)
    best = scoring.score_path(columns, y, n, support, ridge, variance, dictionary.parts).argmin(-1)
    each, found = torch.arange(len(y), device=y.device), best > 0
    x[rows.unsqueeze(-1), index] = path[each, best - 1].double() * found.unsqueeze(-1)
    chosen[rows] = support[each, best - 1].sum(-1) * found
    return x, chosen
