"""Handing the sweeps of the anti-sparse Gibbs sampler to their kernel. It uses the torch path's random numbers."""

from typing import Any

import torch
from torch import Tensor

from ...base.part import altered
from ...base.random import uniform
from ...core import Layer, Problem, Run
from ...core.loop import iterate
from ...operators.base import dense
from ...solvers.antisparse.gibbs import AntiSparseGibbs
from ...solvers.antisparse.sampler import Chains
from .launch import fits, flat, matrices, operation, table
from .trial import register

_SWEEP = operation("gibbs")


def _trial(solver: AntiSparseGibbs, y: Tensor, A: Tensor, backend: Any) -> list[Tensor]:
    sampler = AntiSparseGibbs(noise_std=0.5, rate=3.0, burn_in=0, n_chains=2, tol=0, max_iter=2, backend=backend)
    return [sampler(y, A, x0=y[:, :7], generator=torch.Generator(y.device).manual_seed(0))]


@register(AntiSparseGibbs, lambda _, problem: fits(problem), _trial)
def _run(solver: AntiSparseGibbs, problem: Problem, state: Chains) -> Run:
    A, chains = dense(problem.A), problem.replace(batch=(solver.n_chains, *problem.batch))
    fixed = [*matrices(A, chains), table(problem.y, chains), table(A.column_norms(), chains)]
    wide = problem.y.new_empty(0, dtype=torch.float64)

    def move(_: Problem, state: Chains, precision: Tensor, rate: Tensor, layer: Layer) -> tuple[Tensor, None]:
        x = flat(state.position, chains)
        new, later = x.new_empty(x.shape), x.new_empty(x.shape)
        u, v = uniform((2, *x.shape), wide, problem.generator)
        _SWEEP([new, later], [x, *fixed, flat(precision, chains), flat(rate, chains), u, v], list(A.shape[-2:]), 1, [])
        return new.view(state.position.shape), None

    return iterate(altered(solver, move=move), problem, state).replace(backend="triton")
