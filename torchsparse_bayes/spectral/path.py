"""GIST at every ridge and threshold of the tuning path, on the few columns that screening kept."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..backends.numba.launch import array
from ..base.linalg import identity
from ..base.tensors import nonzero
from ..base.threads import run_rows
from ..core import Layer, Problem, Solver
from ..core.staging import run_quietly
from ..operators.base import around, dense
from ..solvers.gist.relaxed import Relaxed
from . import scoring

STEPS, TOL = 200, 1e-4  # the paper's limits, on standardised data. Most fits end at the first; more steps do worse.
_RIDGES, _THRESHOLDS = (1e-4, 1e-3, 1e-2, 1e-1), 60


@dataclass(frozen=True)
class Tuning:
    keep: int | None = None
    rule: str = "hard-ridge"
    criterion: str = "log"
    relaxation: float = 1.0
    progressive: bool = False


class _Path(Solver):
    """GIST on a few pairs of columns, with its step formed once: ``A = I - X'X / tau^2`` and ``y = X'y / tau^2``.

    Each series is one problem whose x holds all its fits as ``[2 m, fits]``, so that a step is one small matrix
    product and four passes over contiguous memory, which the general solver's layout cannot give.
    """

    lam: Tensor

    def __init__(self, lam: Tensor, ridge: Tensor, tuning: Tuning) -> None:
        super().__init__(max_iter=STEPS, tol=0)  # some fit of a path is always still moving
        self.declare("lam", lam, per="batch", event_dims=2)
        self.shrink, self.soft, self.relaxation = 1 / (1 + ridge), tuning.rule == "soft", tuning.relaxation

    def start(self, problem: Problem) -> Relaxed:
        return Relaxed(problem.initial(), problem.initial())

    def step(self, problem: Problem, state: Relaxed, layer: Layer) -> Relaxed:
        xi = torch.bmm(dense(problem.A).matrix, state.x).add_(problem.y)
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
    if scoring.has_kernels(x0):
        return _compiled_path(step, pull.squeeze(-1), x0, lam, ridge, tuning), ridge * tau2, lam
    start = x0.unsqueeze(-1).expand(-1, -1, len(ridge)).contiguous()
    problem = Problem(pull, around(step), start, torch.ones_like(largest), (len(x0),), TOL, STEPS)
    x = run_quietly(_Path(lam.unsqueeze(1), ridge, tuning), problem).state.x
    return x.mT, ridge * tau2, lam


def _compiled_path(step: Tensor, pull: Tensor, x0: Tensor, lam: Tensor, ridge: Tensor, tuning: Tuning) -> Tensor:
    from .kernel import LANES, path

    m = x0.shape[-1] // 2

    def in_blocks(values: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(values.unflatten(-1, (2, m)), (0, -m % LANES))
        return padded.unflatten(-1, (-1, LANES)).transpose(-3, -2).flatten(-2)

    start, matrix = in_blocks(x0), in_blocks(step).unflatten(1, (2, m)).permute(0, 3, 2, 1, 4).flatten(-2)
    fits = x0.new_empty(*lam.shape, *start.shape[1:])
    arrays = map(array, (fits, matrix, in_blocks(pull), start, lam, 1 / (1 + ridge)))
    arguments = (*arrays, tuning.rule == "soft", float(tuning.relaxation), STEPS)
    run_rows(path, len(x0), arguments, torch.get_num_threads(), 40 * m * m)
    return fits.unflatten(-1, (2, LANES)).transpose(-3, -2).flatten(-2)[..., :m].flatten(-2)
