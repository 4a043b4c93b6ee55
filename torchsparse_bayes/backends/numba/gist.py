"""GIST's steps with their thresholding in a kernel. The products stay with torch."""

from typing import Any

import torch

from ...base.tensors import like
from ...core import Layer, Problem, Run, register_kernel
from ...core.kernels import acts_as
from ...core.loop import iterate
from ...operators.base import holds_matrix
from ...penalties import L1, Group, Hard, HardRidge
from ...solvers.gist.gist import GIST
from ...solvers.gist.relaxed import Relaxed
from .launch import array, fresh, per_problem


def _rule(solver: Any) -> Any:
    """The penalty on each size, if the groups lie as the kernel reads them."""
    return solver.penalty.penalty if acts_as(solver.penalty, Group) and solver.penalty.tiled else solver.penalty


def _suits(solver: GIST, problem: Problem) -> bool | str:
    refusal = "its kernel takes L1, Hard and HardRidge, alone or in a Group whose labels repeat as a Sinusoids' do"
    return acts_as(_rule(solver), L1, Hard, HardRidge) or refusal


@register_kernel(GIST, suits=_suits)
def _run(solver: GIST, problem: Problem, state: Relaxed) -> Run:
    from .gist_kernel import threshold

    groups = solver.penalty.inner_width(problem.A.shape[-1])
    values: dict[tuple[int, ...], tuple[Any, ...]] = {}  # by batch shape, as the loop drops finished problems

    def step(solver: GIST, problem: Problem, state: Relaxed, layer: Layer) -> Relaxed:
        if problem.batch not in values:
            rule, y = _rule(solver), problem.y
            gains = 1 / (1 + like(rule.ridge if isinstance(rule, HardRidge) else 0.0, y))
            sized = (
                (solver.tau(problem) ** -2, 1),
                (like(solver.relaxation, y), 1),
                (rule.lam, groups),
                (gains, groups),
            )
            values[problem.batch] = (
                *(per_problem(value, problem, size) for value, size in sized),
                isinstance(rule, L1),
            )
        z = problem.A.adjoint(problem.residual(state.x))
        z = z.contiguous() if holds_matrix(problem.A) else fresh(z)
        # Fresh memory costs as much as the kernel. The loop holds on to an x only at the start and after a measure.
        x = state.x if layer.index % solver.measure_every else torch.empty_like(z)
        arrays = (array(v).reshape(-1, z.shape[-1] // groups, groups) for v in (x, z, state.x, state.xi))
        threshold(*arrays, *values[problem.batch], layer.index == 0)
        return Relaxed(x, z)

    return iterate(solver, problem, state, step).replace(backend="compiled")
