"""Handing the anti-sparse samplers to their kernel, with each chain as a problem of its own."""

import math

import torch

from ...core import Problem, Run, State, register_kernel
from ...core.loop import judge
from ...operators.base import dense
from ...solvers.antisparse.gibbs import AntiSparseGibbs
from ...solvers.antisparse.pmala import AntiSparsePMALA
from ...solvers.antisparse.sampler import Chains, Sampler
from .launch import array, column_rows, flat, fresh, launch, matrices, per_problem


@register_kernel(AntiSparseGibbs)
@register_kernel(AntiSparsePMALA)
def _run(solver: Sampler, problem: Problem, state: Chains) -> Run:
    from .samplers_kernel import solve

    # No moves means Gibbs sweeps, and a step size of zero an adapted one.
    n_moves, step_size = (solver.n_moves, solver.step_size) if isinstance(solver, AntiSparsePMALA) else (0, None)
    step_size = torch.zeros_like(problem.y_norm) if step_size is None else step_size
    A, batch = dense(problem.A), (solver.n_chains, *problem.batch)
    each, size = problem.replace(y=problem.y.expand(*batch, -1), batch=batch), math.prod(batch)
    noise, prior = solver.hyperpriors(problem)
    settings = torch.cat(
        torch.broadcast_tensors(noise.rate, prior.rate, step_size, A.norm()[..., None] ** 2, problem.y_norm), -1
    )
    position, best, best_cost = (fresh(v.double()) for v in (state.position, state.best, state.best_cost))
    burn_in, draws, _ = solver.lengths(problem)
    where = tuple(flat(value, each) for value in (position, best, best_cost, state.totals))
    record = tuple(array(v).reshape(len(v), size, v.shape[-1]) for v in (state.sums, state.squares, state.samples))
    data = (*matrices(column_rows(A).double(), each), flat(each.y.double(), each))
    model = (per_problem(settings.double(), each, 5), *(-1.0 if h.shape is None else h.shape for h in (noise, prior)))
    plan = (torch.randint(2**62, (size,), generator=problem.generator).numpy(), n_moves, burn_in, draws, solver.thin)
    launch(solver, each, solve, State(position), where, record, data, model, plan, passes=problem.max_iter)
    dtype = problem.y.dtype
    x = (state.sums.sum(0).mean(0) / draws).to(dtype) * problem.y.ne(0).any(-1, keepdim=True)
    state = state.replace(x=x, position=position.to(dtype), best=best.to(dtype), best_cost=best_cost)
    measure = solver.measure(problem, state, state)
    n_iter = torch.full_like(measure, problem.max_iter, dtype=torch.int64)
    return Run(state, measure, judge(solver, problem, state, measure), n_iter, "compiled")
