"""The paper's pipeline: screen, fit a path of thresholds, and choose among them by selective cross-validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._linalg import apply, identity
from .._tensors import nonzero, norm
from ..core.layer import Layer
from ..core.problem import Problem
from ..core.solver import Solver
from ..operators import Dense, Operator
from ..solvers.gist._relaxed import Relaxed
from ..solvers.gist.screening import Screening
from ._dictionary import Dictionary

_STEPS, _TOL = 200, 1e-4  # the paper's limits, on standardised data
_RIDGES, _THRESHOLDS, _FOLDS = (1e-4, 1e-3, 1e-2, 1e-1), 60, 5
_WIDEST = 200  # groups, beyond which screening does not widen by itself
_SCORE_ENTRIES = 2**22
_CACHED = 200  # screened groups, over all the series whose paths are fitted together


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


class _Path(Solver):
    """GIST on a few pairs of columns, with its step formed once: ``A = I - X'X / tau^2`` and ``y = X'y / tau^2``.

    Each series is one problem whose x holds all its fits as ``[2 m, fits]``, so that a step is one small matrix
    product and four passes over contiguous memory, which the general solver's layout cannot give.
    """

    lam: Tensor
    measure_every = 20

    def __init__(self, lam: Tensor, ridge: Tensor, tuning: Tuning) -> None:
        super().__init__(max_iter=_STEPS, tol=_TOL)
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
    start = x0.unsqueeze(-1).expand(-1, -1, len(ridge)).contiguous()
    problem = Problem(pull, Dense._around(step), start, torch.ones_like(largest), (len(x0),), _TOL, _STEPS)
    x = _Path(lam.unsqueeze(1), ridge, tuning)._inner(problem).state.x
    return x.mT, ridge * tau2, lam


def score_path(columns: Tensor, y: Tensor, support: Tensor, ridge: Tensor, variance: Tensor | None) -> Tensor:
    """SCV-BIC ``[B, 1 + fits]`` of the empty support, then of ridge regression on each of ``support`` ``[B, fits, m]``.

    ``columns`` is ``[B, 2 m, N]``. The criterion is linear if y's own ``variance`` ``[B]`` is given, else logarithmic.
    A fit that repeats the one before it, or that cannot be the best, scores infinity.
    """
    n, total = y.shape[-1], y.square().sum(-1)

    def score(series: Tensor, error: Tensor, freedom: Tensor | float) -> Tensor:
        error = error.maximum(1e-14 * total[series])
        return (n * error.log() if variance is None else error * variance[series]) + freedom * math.log(n)

    gram, pull = columns @ columns.mT, apply(columns, y)
    fresh = torch.ones_like(support[..., 0])
    fresh[:, 1:] = (support[:, 1:] != support[:, :-1]).any(-1) | (ridge[:, 1:] != ridge[:, :-1])
    sizes, scores = support.sum(-1), y.new_full((len(y), 1 + support.shape[1]), torch.inf)
    scores[:, 0] = score(torch.arange(len(y), device=y.device), total, 0.0)
    # Fold k holds samples k, k + 5, ...; samples of zeros even the folds out.
    folds, values = (torch.nn.functional.pad(v, (0, -n % _FOLDS)).unflatten(-1, (-1, _FOLDS)).mT for v in (columns, y))
    for size in sizes[fresh & (sizes > 0)].unique().tolist():
        each = 2 * size * (n + 4 * _FOLDS * size)
        for places in (fresh & (sizes == size)).nonzero().split(max(_SCORE_ENTRIES // each, 1)):
            series, fit = places.unbind(-1)
            index = support[series, fit].repeat(1, 2).nonzero()[:, 1].view(-1, 2 * size)
            load = ridge[series, fit] + 1e-10 * n  # without a ridge, neighbouring columns are dependent
            whole = gram[series[:, None], index].gather(-1, index.unsqueeze(1).expand(-1, 2 * size, -1))
            whole.diagonal(dim1=-2, dim2=-1).add_(load.unsqueeze(-1))
            inverse, target = torch.linalg.inv(whole), pull[series[:, None], index]
            x = (inverse * target.unsqueeze(-2)).sum(-1)
            freedom = 2 * size - load * inverse.diagonal(dim1=-2, dim2=-1).sum(-1)
            # No fold's held-out error is below its error in the whole fit, which rules most supports out.
            least = total[series] - (x * (target + load.unsqueeze(-1) * x)).sum(-1)
            hopeful = score(series, least, freedom) < scores.amin(-1)[series]
            series, fit, index, whole, target, freedom = (
                v[hopeful] for v in (series, fit, index, whole, target, freedom)
            )
            held, seen = folds[series[:, None], index].transpose(1, 2), values[series].unsqueeze(-1)
            x = torch.linalg.solve(whole.unsqueeze(1) - held @ held.mT, target[:, None, :, None] - held @ seen)
            scores[series, 1 + fit] = score(series, (seen - held.mT @ x).square().sum((1, 2, 3)), freedom)
    return scores


def gist(dictionary: Dictionary, y: Tensor, scale: Tensor, dtype: torch.dtype, tuning: Tuning, keep: int = 0) -> Tensor:
    """Return plain coefficients ``[B, 2 D]`` for series ``y`` that were detrended and divided by ``scale``."""
    n, d = dictionary.n, len(dictionary.grid)
    keep = min(keep or tuning.keep or min(25, max(n // 4, 1)), d)
    A = dictionary.standardised(dtype)
    screening = _PairScreening(
        keep,
        relaxation=tuning.relaxation,
        progressive=tuning.progressive,
        tol=_TOL * max(float(A.norm()) / n**0.5, 1.0),
    )
    screening.max_iter = _STEPS + screening._narrowing_steps(d)
    screened = run(screening, y.to(dtype), A)
    index = screened.kept.nonzero()[:, 1].view(len(y), 2 * keep)
    columns, x0 = dictionary.columns(index[:, :keep]), screened.x.gather(-1, index)

    # Every series' path is one batch. On a CPU a few series at a time stay in the cache.
    together = max(_CACHED // keep, 1) if y.device.type == "cpu" else len(y)
    chunks = zip(*(v.split(together) for v in (columns @ columns.mT, apply(columns, y), x0)), strict=True)
    fits = [fit_path(gram, target, start, tuning) for gram, target, start in chunks]
    path, ridge, _ = (torch.cat(parts) for parts in zip(*fits, strict=True))
    support = (path != 0).unflatten(-1, (2, keep)).any(-2)
    variance = None if tuning.criterion == "log" else scale.square().squeeze(-1)
    best = score_path(columns, y, support, ridge, variance).argmin(-1)
    rows, found = torch.arange(len(y), device=y.device), best > 0
    x = dictionary.plain(y.new_zeros(len(y), 2 * d).scatter(-1, index, path[rows, best - 1].double() * found[:, None]))

    full, wider = found & support[rows, best - 1].all(-1), min(2 * keep, n // 2, d, _WIDEST)
    if wider > keep and full.any():
        x[full] = gist(dictionary, y[full], scale[full], dtype, tuning, wider)
    return x
