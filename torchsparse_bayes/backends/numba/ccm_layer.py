"""A net's sweep with ``block_size=1``, in a few torch operations instead of several per coefficient.

A kernel finds what each coefficient sees. Those values solve a triangular system, which torch evaluates once, all
coefficients together, to reach the parameters; a second kernel solves the transposed system in the backward pass.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ...base.derivatives import first_order
from ...base.linalg import apply_adjoint
from ...base.part import mapped
from ...base.tensors import like, nonzero, rho_of
from ...base.threads import run_rows
from ...core import Layer, Problem, Run, register_kernel
from ...core.loop import iterate
from ...operators.base import dense
from ...operators.views import cached
from ...priors import LookupTable
from ...solvers.ccm.ccm import CCM
from ...solvers.ccm.sweep import Sweep, unseen_from_prior
from ..pieces import has_pieces
from .launch import array, flat, fresh
from .priors import pieces

_MAX_COLUMNS = 4096  # the links are N x N


def _suits(solver: CCM, problem: Problem) -> bool:
    exact = solver.block_size == 1 or (
        solver.block_size is None and problem.plan is not None and problem.plan.init == "exact"
    )
    one_matrix = len(problem.A.shape) == 2 and problem.A.shape[-1] <= _MAX_COLUMNS and problem.y.numel() > 0
    known = solver.prior is None or (has_pieces(solver.prior) and not isinstance(solver.prior, LookupTable))
    return exact and one_matrix and known


@register_kernel(CCM, suits=_suits, nets=True)
def _run_layers(solver: CCM, problem: Problem, state: Sweep) -> Run:
    return iterate(solver, problem, state, _step)


def _step(solver: CCM, problem: Problem, state: Sweep, layer: Layer) -> Sweep:
    from . import ccm_layer_kernel

    A, (prior, state, level, views, _) = dense(problem.A), solver.sweep_terms(problem, state, layer)
    norms = nonzero(A.column_norms())
    noise = (level / norms).expand(state.x.shape)
    weights = torch.cat([like(weight, level).expand_as(level) for _, weight in views], -1)

    def build() -> Tensor:
        return torch.stack([(A.matrix.mT @ (view.conj() / norms).to(A.matrix.dtype)).triu(1) for view, _ in views])

    learns_matrices = problem.plan is not None and "matrices" in problem.plan.learn
    links = build() if learns_matrices else cached(A, f"links of {len(views)} views", build)
    before = state.x + sum(weight * apply_adjoint(view, state.residual) for view, weight in views) / norms
    t, shared = fresh(before), (array(links), flat(weights, problem))
    arrays = (flat(t, problem), flat(state.x, problem), *shared, flat(noise, problem))
    _run(ccm_layer_kernel.forward, problem, *arrays, rho_of(t), pieces(prior, problem))

    if torch.is_grad_enabled():
        moves = prior.posterior(t, noise)[0] - state.x
        seen = before - sum(weights[..., v, None] * (moves @ link) for v, link in enumerate(links))
        t = _Triangular.apply(seen, t, problem, prior, noise, shared)
    x, variance = prior.posterior(t, noise)
    residual = state.residual - A(x - state.x)
    state = state.replace(x=x, t=t, variance=variance, residual=residual, level=level)
    return solver.learn_prior(problem, unseen_from_prior(A, prior, state))


def _run(kernel: Any, problem: Problem, *arguments: Any) -> None:
    run_rows(kernel, math.prod(problem.batch), arguments, torch.get_num_threads(), problem.A.shape[-1] ** 2)


class _Triangular(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, seen: Tensor, t: Tensor, *context: Any) -> Tensor:
        ctx.t, ctx.context, ctx.anchors = t, context, [seen]
        return t.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> Any:
        from . import ccm_layer_kernel

        problem, prior, noise, shared = ctx.context
        with torch.enable_grad():
            t = ctx.t.detach().requires_grad_()
            mean = mapped(prior, lambda _, value: value.detach()).posterior(t, noise.detach())[0]
            parts = (mean.real, mean.imag) if t.is_complex() else (mean,)
            slopes = [torch.autograd.grad(part.sum(), t, retain_graph=True)[0] for part in parts]
        total = fresh(grad)
        along, across = (flat(slope, problem) for slope in (slopes[0], slopes[-1]))
        _run(ccm_layer_kernel.backward, problem, flat(total, problem), *shared, along, across)
        return total, None, None, None, None, None
