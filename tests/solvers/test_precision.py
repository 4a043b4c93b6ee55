"""Offsets, tiny penalties and large integers, where a measure relative to y alone stops too soon."""

import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import lenient
from tests.problems import distance, seeded
from torchsparse_bayes.penalties import L1

SOLVERS = {
    "Lasso": lambda lam, A: tsb.Lasso(lam),
    "Lasso on torch": lambda lam, A: tsb.Lasso(lam, backend="torch"),
    "SpaRSA": lambda lam, A: tsb.SpaRSA(lam),
    "ProximalGradient": lambda lam, A: tsb.ProximalGradient(L1(lam)),
    "ADMM": lambda lam, A: tsb.ADMM(L1(lam)),
    "LLA": lambda lam, A: tsb.LLA(L1(lam)),
    "LLA on torch": lambda lam, A: tsb.LLA(L1(lam), backend="torch"),
    "GIST": lambda lam, A: tsb.GIST(L1(lam / float(torch.linalg.matrix_norm(A, 2)) ** 2)),
}
every = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)


@every
def test_an_offset_leaves_the_slopes_right(make):
    generator = seeded()
    A = torch.cat([torch.randn(100, 50, generator=generator), torch.ones(100, 1)], 1)
    y = 1e4 + A[:, :5].sum(1) + 0.1 * torch.randn(100, generator=generator)
    ours = make(5.0, A)(y, A)
    assert ours.dtype == torch.float32
    assert distance(ours[:50].double(), tsb.Lasso(5.0)(y.double(), A.double())[:50]) < 0.02


@lenient
@every
def test_a_tiny_lam_is_solved_or_not_called_converged(make):
    A = torch.randn(50, 100, generator=seeded())
    x = torch.zeros(100).index_fill(0, torch.arange(5), 1)
    solution = make(1e-6 * float((A.T @ A @ x).abs().max()), A).solve(A @ x, A, max_iter=2000)
    assert distance(solution.x, x) < 0.01 or not solution.converged
    assert distance(A @ solution.x, A @ x) < 0.01


@lenient
def test_a_tiny_lam_does_not_feign_the_lowest_peak():
    A, y = torch.randn(10, 30, generator=seeded()), torch.ones(10)
    solution, best = tsb.FITRA(1e-6, max_iter=2000).solve(y, A), tsb.FITRA(0.01)(y.double(), A.double())
    assert solution.x.abs().max() < 1.01 * best.abs().max() or not solution.converged
    assert distance(A @ solution.x, y) < 1e-3


@pytest.mark.parametrize(
    "solver", [tsb.FastSBL(fit_intercept=True), tsb.Lasso(1.0, fit_intercept=True), tsb.OMP(1, fit_intercept=True)]
)
@pytest.mark.parametrize("form", [lambda A: A, tsb.operators.Dense, torch.Tensor.to_sparse])
def test_large_integers_keep_their_values(solver, form):
    k = torch.arange(200)
    y = (300 + 2 * k + 10 * torch.randn(200, generator=seeded())).round()
    for values in (y, y.long()):
        x = solver(values, form((1_700_000_000 + k)[:, None]))
        assert (x.dtype, float(x)) == (torch.float64, pytest.approx(2, abs=0.05))


@pytest.mark.parametrize(
    ("solver", "m", "n"),
    [
        (tsb.VAMP(), 100, 50),
        (tsb.BPDN(1.0), 100, 50),
        (tsb.EMSBL(), 50, 100),
        (tsb.FastSBL(), 50, 100),
        (tsb.CCM(), 50, 100),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("offset", [1e2, 1e4])
def test_an_offset_does_not_hide_the_slopes_from_the_other_solvers(solver, m, n, offset):
    generator = seeded()
    A = torch.cat([torch.randn(m, n, generator=generator), torch.ones(m, 1)], 1)
    x = solver(offset + A[:, :5].sum(1) + 0.1 * torch.randn(m, generator=generator), A)
    assert distance(x[:n], (torch.arange(n) < 5).float()) < 0.06
