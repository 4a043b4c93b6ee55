"""Handing the anti-sparse samplers to their kernel, with each chain as a problem of its own."""

import math

import torch
from torch import Tensor

from ...core import compiled
from ...core.loop import Run, judge
from ...core.problem import Problem, State
from .sampler import Chains, Sampler


def run(solver: Sampler, problem: Problem, state: Chains, n_moves: int, step_size: Tensor) -> Run:
    """No moves means Gibbs sweeps; a ``step_size`` of zero means an adapted one."""
    from ...kernels import chains

    A, batch = problem.A._dense(), (solver.n_chains, *problem.batch)
    each, size = problem.replace(y=problem.y.expand(*batch, -1), batch=batch), math.prod(batch)
    noise, prior = solver._hyperpriors(problem)
    settings = torch.cat(
        torch.broadcast_tensors(noise.rate, prior.rate, step_size, A.norm()[..., None] ** 2, problem.y_norm), -1
    )
    position, best, best_cost = (compiled.fresh(v.double()) for v in (state.position, state.best, state.best_cost))
    burn_in, draws, _ = solver._lengths(problem)
    compiled.launch(
        solver,
        each,
        chains.solve,
        State(position),
        *(compiled.flat(value, each) for value in (position, best, best_cost, state.totals)),
        *(compiled.array(v).reshape(len(v), size, v.shape[-1]) for v in (state.sums, state.squares, state.samples)),
        compiled.stack(A._columns().double()),
        compiled.which(A, each),
        compiled.flat(each.y.double(), each),
        compiled.rows(settings.double(), each, 5),
        *(-1.0 if hyper.shape is None else hyper.shape for hyper in (noise, prior)),
        torch.randint(2**62, (size,), generator=problem.generator).numpy(),
        n_moves,
        burn_in,
        draws,
        solver.thin,
        passes=problem.max_iter,
    )
    dtype = problem.y.dtype
    x = (state.sums.sum(0).mean(0) / draws).to(dtype) * problem.y.ne(0).any(-1, keepdim=True)
    state = state.replace(x=x, position=position.to(dtype), best=best.to(dtype), best_cost=best_cost)
    measure = solver.measure(problem, state, state)
    n_iter = torch.full_like(measure, problem.max_iter, dtype=torch.int64)
    return Run(state, measure, judge(solver, problem, state, measure), n_iter, "compiled")
