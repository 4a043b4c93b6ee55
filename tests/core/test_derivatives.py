"""Second and forward-mode derivatives are right, or refused with the remedy."""

import pytest
import torch
from torch.autograd import forward_ad, functional

import torchsparse_bayes as tsb
from tests.contract.cases import forms, lenient
from tests.problems import distance, seeded, sparse


def refused_or_right(compute, expected):
    try:
        value = compute()
    except RuntimeError as error:
        assert 'gradient="backprop"' in str(error)  # noqa: PT017
    else:
        assert (value - expected).norm() <= 1e-3 * (1 + expected.norm())


@lenient
@forms(differentiable=True, random=False)
def test_a_second_derivative_and_a_tangent(case, make):
    y, A, x = sparse((), m=8, n=10, k=2)
    solver, move = make.briefly(20) if make.form != "net" else make(), torch.randn(8, dtype=y.dtype, generator=seeded())

    def solve(t):
        return solver(y + t * move, A + 0.1 * t * A.roll(1, 0), **case.keywords(x))

    def slope(t, create_graph=False):
        return torch.autograd.grad(solve(t).square().sum(), t, create_graph=create_graph)[0]

    def second():
        return functional.hessian(lambda t: solve(t).square().sum(), zero)

    def tangent():
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(solve(forward_ad.make_dual(zero, zero + 1))).tangent

    zero, h = torch.zeros((), dtype=y.dtype), 1e-6
    refused_or_right(second, (slope((zero + h).requires_grad_()) - slope((zero - h).requires_grad_())) / (2 * h))
    refused_or_right(tangent, (solve(zero + h) - solve(zero - h)) / (2 * h))


def test_the_remedy_gives_the_right_values():
    y, A = torch.tensor([3.0, -2.0], dtype=torch.float64), 2 * torch.eye(2).double()
    solver = tsb.Lasso(1.0, gradient="backprop", backend="torch", max_iter=20)
    assert distance(functional.hessian(lambda v: solver(v, A).square().sum(), y), torch.eye(2) / 2) < 1e-9
    assert distance(torch.func.jacfwd(solver)(y, A), torch.eye(2) / 2) < 1e-9


@pytest.mark.parametrize("solver", [tsb.Lasso(0.03), tsb.FastSBL()])
def test_the_transforms_refuse_a_converged_solve_at_once(solver):
    y, A, _ = sparse(())
    for attempt in (lambda: torch.func.jacfwd(solver)(y, A), lambda: functional.jvp(lambda v: solver(v, A), y, y)):
        with pytest.raises(RuntimeError, match='gradient="backprop"'):
            attempt()
