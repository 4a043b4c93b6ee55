import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes.solvers.reweighted.interior import Programme

TIMES = np.random.default_rng(0).uniform(0, 24, 24)
WAVES = tsb.operators.Sinusoids(TIMES, np.arange(1, 31) / 60)


def test_paired_iaa_is_weighted_least_squares_on_each_pair():
    A, y = WAVES.to_dense(torch.float64), torch.randn(24, dtype=torch.float64)
    x = 2 * A.T @ y / 24
    for _ in range(3):
        floor = 1e-8 * y.square().mean() * torch.eye(24).double()
        weights = torch.linalg.inv(A * (x.view(2, -1).square().mean(0).repeat(2)) @ A.T + floor)
        pairs = [A[:, [k, k + 30]] for k in range(30)]
        loaded = [p.T @ weights @ p + 1e-6 * (p.T @ weights @ p).trace() * torch.eye(2).double() for p in pairs]
        x = torch.stack([S.inverse() @ p.T @ weights @ y for S, p in zip(loaded, pairs, strict=True)], -1).flatten()
    assert distance(tsb.IAA(paired=True, tol=0, max_iter=3)(y, WAVES), x) < 1e-6


def weighted_fit(A, y, variances, noise):
    """C^-1 y and C^-1 A, for the covariance C that these variances give y."""
    inverse = ((A * variances) @ A.mH + (noise * torch.ones(len(y))).diag()).inverse()
    return inverse @ y, inverse @ A


@pytest.mark.parametrize("name", ["IAA", "SLIM", "SLIM-CG", "SPICE", "LZAF"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_counted_steps_follow_their_formulas(name, dtype):
    y, A, _ = sparse((), dtype=dtype, noise=0.1)
    y, A = y / y.norm() * 20**0.5, A * 20**0.5  # the formulas are for a mean square of one
    x = A.mH @ (weighted_fit(A, y, 1, 1e-6)[0] if name == "LZAF" else y / 20)
    variances, noise, width = x.abs() ** 2, y.abs() ** 2, x.abs().max()
    for _ in range(4):
        if name == "IAA":
            u, back = weighted_fit(A, y, x.abs() ** 2, 1e-8)
            x = A.mH @ u / (A.conj() * back).sum(0)
        elif name == "SPICE":
            u = weighted_fit(A, y, variances, noise)[0]
            x, variances, noise = variances * (A.mH @ u), variances * (A.mH @ u).abs() / 20**0.5, noise * u.abs()
        elif name == "LZAF":
            variances = 0.1 * width**2 * (x.abs() ** 2 / (2 * width**2)).clamp(max=30).exp()
            x, old = variances * (A.mH @ weighted_fit(A, y, variances, 0.25)[0]), x
            width = 0.3 * width if (x - old).norm() < width / 2 else width
        else:
            variances, noise = x.abs() ** 1.5, (y - A @ x).abs().square().mean().clamp(max=1)
            x = variances * (A.mH @ weighted_fit(A, y, variances, noise)[0])
    solvers = {"IAA": tsb.IAA(), "SLIM": tsb.SLIM(0.5), "SLIM-CG": tsb.SLIM(0.5, cg_steps=20), "SPICE": tsb.SPICE()}
    assert distance(solvers.get(name, tsb.LZAF(noise_std=0.5))(y, A, tol=0, max_iter=4), x) < 1e-6


def least_l1(weights, matrix, y):
    parts = linprog(np.tile(weights, 2), A_eq=np.hstack([matrix, -matrix]), b_eq=y).x
    return torch.tensor(np.subtract(*np.split(parts, 2)))


def test_spice_solves_its_linear_programme():
    y, A, _ = sparse((), noise=0.1)
    A = A * torch.linspace(0.5, 2, 30)
    weights = torch.cat([A.norm(dim=0), torch.ones(20)])
    best = least_l1(weights.numpy(), np.hstack([A.numpy(), np.eye(20)]), y.numpy())
    solution = tsb.SPICE().solve(y, A)
    assert float(solution.objective) == pytest.approx(float(weights @ best.abs()), rel=1e-7)
    assert distance(solution.x, best[:30]) < 1e-5
    assert 1 < tsb.SPICE(tol=0, max_iter=200).solve(y, A).objective / solution.objective < 1.01
    assert tsb.SPICE()(y, A, x0=1.0 * (best[:30] == 0))[best[:30] != 0].abs().max() == 0


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_spice_closes_its_gap_on_a_tall_exact_fit(dtype):
    y, A, x = sparse((6,), m=1000, n=10, dtype=dtype, noise=0)
    solution = tsb.SPICE().solve(y, A)
    assert solution.converged.all()
    assert distance(solution.x, x) < 1e-8


def test_spices_interior_steps_go_nine_tenths_of_the_way_to_the_boundary():
    y, A, _ = sparse((200,), m=4, n=6, noise=0.3)
    programme, u, p = Programme(A, y, lambda power: power, False), 0 * y, torch.rand(200, 10).double() ** 4
    for _ in range(5):
        before = torch.cat([p, 1 - (u @ A) ** 2, 1 - u**2], -1)
        u, p, length = programme.step(u, p, torch.ones(200, 1))
        left = (torch.cat([p, 1 - (u @ A) ** 2, 1 - u**2], -1) / before).amin(-1, keepdim=True)
        assert torch.where(length < 1, (left - 0.1).abs() < 1e-6, left > 0.1).all()


def test_slim_ends_at_basis_pursuit_by_either_route():
    y, A, _ = sparse((), noise=0.1)
    assert distance(tsb.SLIM(tol=1e-4)(y, A), least_l1(np.ones(30), A.numpy(), y.numpy())) < 0.02
    assert distance(*(tsb.SLIM(0.5, cg_steps=n)(y, A) for n in (20, None))) < 1e-8


def test_lzaf_ends_at_least_squares_on_the_true_support():
    y, A, x = sparse()
    assert distance(tsb.LZAF(noise_std=0.05)(y, A), tsb.SupportOracle()(y, A, support=x != 0)) < 1e-4


def test_spice_has_the_gradient_of_its_linear_programme_even_at_a_loose_tolerance():
    y, A, _ = sparse(())
    whole, seen = torch.cat([A, torch.eye(20)], 1), y.clone().requires_grad_()
    basis = least_l1(np.ones(50), whole.numpy(), y.numpy()).abs() > 1e-12
    exact = torch.linalg.solve(whole[:, basis].T, (torch.arange(50) < 30).double()[basis])
    assert distance(torch.autograd.grad(tsb.SPICE(tol=1e-3)(seen, A).sum(), seen)[0], exact) < 1e-6
    assert torch.autograd.gradcheck(lambda y: tsb.SPICE(tol=0, max_iter=4)(y, A), seen, fast_mode=True)


def test_paired_spice_agrees_with_the_papers_steps_and_with_finite_differences():
    (y, A, _), solver = sparse((), m=12, n=8, noise=0.2), tsb.SPICE(paired=True)
    assert distance(solver(y, A), solver(y, A, tol=0, max_iter=400)) < 1e-2
    assert torch.autograd.gradcheck(lambda y: solver(y, A), y.requires_grad_(), eps=1e-4, rtol=1e-2, fast_mode=True)


def test_pairs_need_an_even_real_problem():
    with pytest.raises(ValueError, match="odd number"):
        tsb.IAA(paired=True)(torch.ones(2), torch.ones(2, 3))
    with pytest.raises(ValueError, match="complex"):
        tsb.SPICE(paired=True)(torch.ones(2) * 1j, torch.ones(2, 4))
