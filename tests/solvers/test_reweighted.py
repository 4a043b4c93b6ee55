import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchsparse_bayes as tsb
from tests.problems import distance, sparse

TIMES = np.random.default_rng(0).uniform(0, 24, 24)
WAVES = tsb.operators.Sinusoids(TIMES, np.arange(1, 31) / 60)


def test_paired_iaa_is_weighted_least_squares_on_each_pair():
    A, y = WAVES.to_dense(torch.float64), torch.randn(24, dtype=torch.float64)
    x = 2 * A.T @ y / 24
    for _ in range(3):
        weights = torch.linalg.inv(A * (x.view(2, -1).square().mean(0).repeat(2)) @ A.T)
        pairs = [A[:, [k, k + 30]] for k in range(30)]
        x = torch.stack([torch.linalg.solve(p.T @ weights @ p, p.T @ weights @ y) for p in pairs], -1).flatten()
    assert distance(tsb.IAA(paired=True, tol=0, max_iter=3)(y, WAVES), x) < 1e-2


def least_l1(weights, matrix, y):
    parts = linprog(np.tile(weights, 2), A_eq=np.hstack([matrix, -matrix]), b_eq=y).x
    return torch.tensor(np.subtract(*np.split(parts, 2)))


def test_spice_solves_its_linear_programme():
    y, A, _ = sparse((), noise=0.1)
    A = A * torch.linspace(0.5, 2, 30)
    weights = torch.cat([A.norm(dim=0), torch.ones(20)])
    best = least_l1(weights.numpy(), np.hstack([A.numpy(), np.eye(20)]), y.numpy())
    solution = tsb.SPICE(tol=1e-4).solve(y, A)
    assert float(solution.objective) == pytest.approx(float(weights @ best.abs()), rel=2e-3)
    assert distance(solution.x, best[:30]) < 0.03


def test_slim_ends_at_basis_pursuit_by_either_route():
    y, A, _ = sparse((), noise=0.1)
    assert distance(tsb.SLIM(tol=1e-4)(y, A), least_l1(np.ones(30), A.numpy(), y.numpy())) < 0.02
    assert distance(*(tsb.SLIM(cg_steps=n, tol=0, max_iter=4)(y, A) for n in (40, None))) < 1e-8


def test_lzaf_ends_at_least_squares_on_the_true_support():
    y, A, x = sparse()
    assert distance(tsb.LZAF(noise_std=0.05)(y, A), tsb.SupportOracle()(y, A, support=x != 0)) < 1e-4


def test_spice_gradients():
    y, A, _ = sparse((), m=5, n=1, k=1, noise=0.3)
    y.requires_grad_()
    assert torch.autograd.gradcheck(lambda y: tsb.SPICE(tol=0, max_iter=4)(y, A), y)
    # Its answer here passes through one sample.
    x = tsb.SPICE(tol=1e-9)(y, A)
    exact = torch.nn.functional.one_hot((y - A @ x).abs().argmin(), 5) / A[:, 0]
    assert distance(torch.autograd.grad(x.sum(), y)[0], exact) < 1e-3


def test_pairs_need_an_even_real_problem():
    with pytest.raises(ValueError, match="odd number"):
        tsb.IAA(paired=True)(torch.ones(2), torch.ones(2, 3))
    with pytest.raises(ValueError, match="complex"):
        tsb.SPICE(paired=True)(torch.ones(2) * 1j, torch.ones(2, 4))
