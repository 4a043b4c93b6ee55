"""The methods that GIST is compared with, each as coefficients on the grid."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..base.linalg import svd
from ..base.tensors import as_parts, from_parts, norm, soft
from ..core import Layer, Problem, Solver, State
from ..operators import Dense
from ..operators.base import dense
from ..solvers.reweighted.iaa import IAA
from ..solvers.reweighted.lzaf import LZAF
from ..solvers.reweighted.slim import SLIM
from ..solvers.reweighted.spice import SPICE
from .dictionary import Dictionary
from .tuning import run

_FALSE_ALARM = 0.01  # the chance that noise alone gives a periodogram peak, at most
_WEAK = 0.1  # the share of the mean squared singular value below which a direction is dropped
_MAX_ENTRIES = 2**24  # of the matrices that a factorising method holds at once


@dataclass(frozen=True)
class _Split(State):
    z: Tensor


class _BasisPursuit(Solver):
    """Minimise ``sum(|x|)`` subject to ``A x = y``, by Douglas-Rachford splitting."""

    measure_every = 20

    def __init__(self, paired: bool) -> None:
        super().__init__(tol=1e-5, max_iter=3000)
        self.paired = paired  # whether the halves of x are real and imaginary parts

    def start(self, problem: Problem) -> _Split:
        return _Split(problem.initial(), problem.initial())

    def step(self, problem: Problem, state: _Split, layer: Layer) -> _Split:
        level = problem.y_norm / problem.A.shape[-2]
        # The ridge only keeps out directions that the grid barely reaches.
        ridge = 1e-8 * problem.A.norm().unsqueeze(-1).square().expand(level.shape)
        feasible = state.z + problem.A.ridge_solve(problem.residual(state.z), ridge)
        v = 2 * feasible - state.z
        x = as_parts(soft(from_parts(v) if self.paired else v, 0.2 * level))
        return _Split(x, state.z + x - feasible)

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        return norm(state.z - previous.z) * problem.A.shape[-2] ** 0.5 / problem.y_norm


_SOLVERS: dict[str, Solver] = {
    "iaa": IAA(paired=True, tol=0, max_iter=15),
    "slim": SLIM(paired=True, tol=1e-4, max_iter=30),
    "cg-slim": SLIM(paired=True, cg_steps=40, tol=1e-4, max_iter=30),
    "spice": SPICE(paired=True, tol=0, max_iter=200),  # the exact minimum resolves close tones less often
    "lzaf": LZAF(paired=True, tol=1e-4, max_iter=300),
    "bp": _BasisPursuit(paired=False),
}
METHODS = (*_SOLVERS, "periodogram")


def baseline(method: str, dictionary: Dictionary, y: Tensor, pull: Tensor) -> Tensor:
    """Return plain coefficients ``[B, 2 D]`` for standardised series; ``pull`` holds each pair's own fit."""
    if method == "periodogram":
        return dictionary.plain(pull * _significant_peaks(dictionary, pull).repeat(1, 2))
    A = dictionary.standardised(y.dtype)
    if method not in ("cg-slim", "bp") and math.prod(A.shape[-2:]) > 4 * _MAX_ENTRIES:
        raise ValueError(
            f"method={method!r} factorises a matrix of {A.shape[0]} samples by {A.shape[1]} columns, which is too "
            "large; lower fmax, or use 'gist', 'cg-slim' or 'periodogram'."
        )
    if method in ("iaa", "slim") or (method in ("cg-slim", "bp") and isinstance(A, Dense)):
        A = _without_weak_directions(dense(A).matrix)
    solver = _BasisPursuit(paired=True) if method == "bp" and dictionary.parts == 2 else _SOLVERS[method]
    chunks = y.split(max(_MAX_ENTRIES // math.prod(A.shape), 1)) if len(A.shape) == 2 else [y]
    return dictionary.plain(torch.cat([run(solver, chunk, A).x for chunk in chunks]))


def _without_weak_directions(matrix: Tensor) -> Dense:
    """For methods that fit y exactly. Samples that nearly coincide differ by noise, which only huge lines can fit."""
    left, values, right = svd(matrix)
    strong = values.square() > _WEAK * values.square().mean(-1, keepdim=True)
    return Dense(left * (values * strong).unsqueeze(-2) @ right.mT)


def _significant_peaks(dictionary: Dictionary, pull: Tensor) -> Tensor:
    explained = pull.square().unflatten(-1, (2, -1)).sum(-2)
    around = torch.nn.functional.pad(explained, (1, 1))
    chance = (1 - explained).relu() ** ((dictionary.n - dictionary.n_trend - 2) / 2).unsqueeze(-1)
    rare = chance * dictionary.searched.sum(-1, keepdim=True) < _FALSE_ALARM
    return (explained > around[:, :-2]) & (explained >= around[:, 2:]) & rare
