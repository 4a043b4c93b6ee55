"""The paper's pipeline: screen, fit a path of thresholds, and choose among them by selective cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._linalg import apply, identity
from .._tensors import nonzero, norm
from ..core.compiled import array
from ..core.layer import Layer
from ..core.problem import Problem
from ..core.solver import Solver
from ..kernels.threads import run_rows
from ..operators import Dense, Operator
from ..solvers.gist._relaxed import Relaxed
from ..solvers.gist.screening import Screening
from . import _scoring
from ._dictionary import Dictionary

_STEPS, _TOL = 200, 1e-4  # the paper's limits, on standardised data
_RIDGES, _THRESHOLDS = (1e-4, 1e-3, 1e-2, 1e-1), 60
_FIRST, _WIDEST = 25, 200  # groups that screening keeps at first, and when it has widened by itself


@dataclass(frozen=True)
class Tuning:
    keep: int | None = None
    rule: str = "hard-ridge"
    criterion: str = "log"
    relaxation: float = 1.0
    progressive: bool = False


def run(solver: Solver, y: Tensor, A: Operator, x0: Tensor | None = None) -> Any:
    """Return the last state of a solve that neither checks nor warns: here fits may end at their step limit."""
    problem = Problem(y, A._for_call(y.dtype, y.device), x0, nonzero(norm(y)), tuple(y.shape[:-1]), 0.0, 1)
    return solver._inner(problem).state


class _PairScreening(Screening):
    """Screening whose groups are columns k and k + D, which need no look-up."""

    def _sizes(self, xi: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        cos, sin = xi.chunk(2, -1)
        return torch.addcmul(cos * cos, sin, sin), lambda values: torch.cat([values, values], -1)

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        return norm(state.xi - previous.xi) + state.narrowing  # the paper's, as the data are standardised


class _Path(Solver):
    """GIST on a few pairs of columns, with its step formed once: ``A = I - X'X / tau^2`` and ``y = X'y / tau^2``.

    Each series is one problem whose x holds all its fits as ``[2 m, fits]``, so that a step is one small matrix
    product and four passes over contiguous memory, which the general solver's layout cannot give.
    """

    lam: Tensor

    def __init__(self, lam: Tensor, ridge: Tensor, tuning: Tuning) -> None:
        super().__init__(max_iter=_STEPS, tol=0)  # some fit of a path is always still moving
        self.declare("lam", lam, per="batch", event_dims=2)
        self.shrink, self.soft, self.relaxation = 1 / (1 + ridge), tuning.rule == "soft", tuning.relaxation

    def start(self, problem: Problem) -> Relaxed:
        return Relaxed(problem.initial(), problem.initial())

    def step(self, problem: Problem, state: Relaxed, layer: Layer) -> Relaxed:
        xi = torch.bmm(problem.A._dense().matrix, state.x).add_(problem.y)
        if self.relaxation != 1 and layer.index:
            xi = state.xi.lerp(xi, self.relaxation)
        pairs = xi.unflatten(1, (2, -1))
        power = (pairs[:, 0] * pairs[:, 0]).addcmul_(pairs[:, 1], pairs[:, 1])
        if self.soft:
            factor = (1 - self.lam * power.rsqrt()).nan_to_num_(0.0).relu_()
        else:
            factor = power.ge_(self.lam.square()).mul_(self.shrink)
        return Relaxed((pairs * factor.unsqueeze(1)).flatten(1, 2), xi)

    def measure(self, problem: Problem, state: Relaxed, previous: Relaxed) -> Tensor:
        return (state.x - previous.x).square_().sum(1).amax(-1).sqrt()


def fit_path(gram: Tensor, target: Tensor, x0: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor, Tensor]:
    """Fit every ridge and threshold from ``x0``. Return x ``[B, fits, 2 m]``, and the ridges and lams ``[B, fits]``.

    The ridges are those of the equivalent regression, so they include tau^2.
    """
    tau2 = nonzero(torch.linalg.eigvalsh(gram)[:, -1:])
    step = (identity(gram.shape[-1], gram) - gram / tau2.unsqueeze(-1)).to(x0.dtype)
    pull = (target / tau2).to(x0.dtype).unsqueeze(-1)
    largest = torch.hypot(*(step @ x0.unsqueeze(-1) + pull).chunk(2, 1)).amax(1)
    ridges = x0.new_tensor(_RIDGES if tuning.rule == "hard-ridge" else (0.0,))
    lam = largest * torch.arange(1, _THRESHOLDS + 1, device=x0.device).repeat(len(ridges)) / (_THRESHOLDS + 1)
    ridge = ridges.repeat_interleave(_THRESHOLDS)
    if _scoring.has_kernels(x0):
        return _compiled_path(step, pull.squeeze(-1), x0, lam, ridge, tuning), ridge * tau2, lam
    start = x0.unsqueeze(-1).expand(-1, -1, len(ridge)).contiguous()
    problem = Problem(pull, Dense._around(step), start, torch.ones_like(largest), (len(x0),), _TOL, _STEPS)
    x = _Path(lam.unsqueeze(1), ridge, tuning)._inner(problem).state.x
    return x.mT, ridge * tau2, lam


def _compiled_path(step: Tensor, pull: Tensor, x0: Tensor, lam: Tensor, ridge: Tensor, tuning: Tuning) -> Tensor:
    from ..kernels.spectrum import LANES, path

    m = x0.shape[-1] // 2

    def in_blocks(values: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(values.unflatten(-1, (2, m)), (0, -m % LANES))
        return padded.unflatten(-1, (-1, LANES)).transpose(-3, -2).flatten(-2)

    start, matrix = in_blocks(x0), in_blocks(step).unflatten(1, (2, m)).permute(0, 3, 2, 1, 4).flatten(-2)
    fits = x0.new_empty(*lam.shape, *start.shape[1:])
    arrays = map(array, (fits, matrix, in_blocks(pull), start, lam, 1 / (1 + ridge)))
    arguments = (*arrays, tuning.rule == "soft", float(tuning.relaxation), _STEPS)
    run_rows(path, len(x0), arguments, torch.get_num_threads(), 40 * m * m)
    return fits.unflatten(-1, (2, LANES)).transpose(-3, -2).flatten(-2)[..., :m].flatten(-2)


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


def _screen(dictionary: Dictionary, y: Tensor, tuning: Tuning, keep: int) -> tuple[Tensor, Tensor]:
    """The places ``[B, 2 keep]`` of the columns that survive, and their coefficients."""
    screening = _PairScreening(keep, relaxation=tuning.relaxation, progressive=tuning.progressive, tol=_TOL)
    screening.max_iter = _STEPS + screening._narrowing_steps(dictionary.grid.shape[-1])
    screened = run(screening, y, dictionary.standardised(y.dtype))
    index = screened.kept.nonzero()[:, 1].view(len(y), 2 * keep)
    return index, screened.x.gather(-1, index)


def _choose(
    dictionary: Dictionary, y: Tensor, scale: Tensor, dtype: torch.dtype, tuning: Tuning, keep: int, doubtful: Tensor
) -> tuple[Tensor, Tensor]:
    """The best fit within one screen, and how many frequencies it holds."""
    index, x0 = _screen(dictionary, y.to(dtype), tuning, keep)
    columns, n = dictionary.columns(index[:, :keep]), dictionary.n.expand(len(y))
    x, chosen = y.new_zeros(len(y), 2 * dictionary.grid.shape[-1]), torch.zeros_like(index[:, 0])
    rows = torch.arange(len(y), device=y.device)
    if doubtful.any():  # most of these are noise, which is spared a wide path
        rows = rows[~doubtful | _scoring.could_beat_nothing(columns, y, n, x0)]
        columns, y, n, x0, index, scale = (v[rows] for v in (columns, y, n, x0, index, scale))
    if not len(rows):
        return x, chosen

    path, ridge, _ = fit_path(columns @ columns.mT, apply(columns, y), x0, tuning)
    support = (path != 0).unflatten(-1, (2, keep)).any(-2)
    variance = None if tuning.criterion == "log" else scale.square().squeeze(-1)
    best = _scoring.score_path(columns, y, n, support, ridge, variance, dictionary.parts).argmin(-1)
    each, found = torch.arange(len(y), device=y.device), best > 0
    x[rows.unsqueeze(-1), index] = path[each, best - 1].double() * found.unsqueeze(-1)
    chosen[rows] = support[each, best - 1].sum(-1) * found
    return x, chosen
