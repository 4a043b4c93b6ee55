"""One column is far longer than the rest, as when a table mixes units."""

import pytest
import torch
from scipy.sparse.linalg import aslinearoperator

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes import Status
from torchsparse_bayes.operators import Dense
from torchsparse_bayes.penalties import L1, SCAD, Group, LInf
from torchsparse_bayes.priors import Gaussian
from torchsparse_bayes.solvers.classical import proximal


def uneven(ratio, dtype=torch.float32, m=30, n=10):
    y, A, _ = sparse((2,), m, n, dtype=dtype)
    A[:, 3] *= ratio
    return y, A


def ridge_fit(y, A, weights):
    """Minimise |y - A x|^2 + |weights x|^2, by least squares on unit columns."""
    tall = torch.cat([A, torch.diag(weights).to(A.dtype)]).to(torch.complex128)
    target = torch.cat([y, 0 * weights]).to(tall.dtype)
    return torch.linalg.lstsq(tall / tall.norm(dim=0), target[:, None]).solution[:, 0] / tall.norm(dim=0)


@pytest.mark.parametrize("cheap", [True, False])
@pytest.mark.parametrize("solver", [tsb.ProximalGradient(L1(0.1)), tsb.ADMM(L1(0.1)), tsb.ProximalGradient(SCAD(0.1))])
def test_an_operator_gives_its_matrix_s_answer(solver, cheap, monkeypatch):
    monkeypatch.setattr(proximal, "has_cheap_matrix", lambda A: cheap)
    y, A = uneven(1e6)
    y = y + 5e-6 * A[:, 3]
    ours = solver.solve(y, aslinearoperator(A.numpy()))
    assert ours.converged.all()
    assert distance(ours.x, solver(y.double(), A.double())) < 1e-4


def test_steps_that_run_out_on_an_operator_go_on_with_unit_columns(monkeypatch):
    monkeypatch.setattr(tsb.ProximalGradient, "default_max_iter", 200)
    y, A = uneven(1e4, torch.float64)
    ours = tsb.ProximalGradient(L1(0.1)).solve(y, aslinearoperator(A.numpy()))
    assert ours.total_iter.min() > 200
    assert distance(ours.x, tsb.Lasso(0.1, backend="torch")(y, A)) < 1e-6


@pytest.mark.parametrize(
    "solver",
    [
        tsb.ProximalGradient(Group(L1(0.1), torch.arange(10) // 2)),
        tsb.ADMM(LInf(0.1)),
        tsb.FITRA(0.0),
        tsb.GIST(L1(1e-15), backend="torch"),
    ],
)
def test_one_step_for_all_columns_does_not_feign_convergence(solver):
    y, A = uneven(1e7)
    with pytest.warns(tsb.ConvergenceWarning, match="standardise"):
        ours = solver.solve(y, torch.stack([A, uneven(1)[1]]))
    assert ours.status.tolist() == [Status.STALLED, Status.CONVERGED]


def test_a_minimum_among_short_columns_is_not_doubted():
    y, A = uneven(1e-6)
    assert tsb.ProximalGradient(Group(L1(0.1), torch.arange(10) // 2)).solve(y, A).converged.all()


def test_a_radius_that_short_columns_reach_is_not_called_unreachable():
    with pytest.warns(tsb.ConvergenceWarning, match="max_iter"):
        assert (tsb.BPDN(0.1, max_iter=100).solve(*uneven(1e6)).status == Status.MAX_ITER).all()


@pytest.mark.parametrize("n", [10, 40])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_ridge_solve_keeps_the_short_columns(dtype, n):
    y, A = uneven(1e9, dtype, n=n)
    expected = ridge_fit(y[0], A, torch.full((n,), 0.5))
    solver, product = tsb.LMMSE(Gaussian(), noise_std=0.5), Dense(torch.eye(len(A))) @ A
    for ours in (Dense(A).ridge_solve(y, 0.25), product.ridge_solve(y, 0.25), solver(y, A), solver(y, product)):
        assert distance(ours[0] * A.norm(dim=0), expected * A.norm(dim=0)) < 1e-5


def test_with_no_ridge_a_column_of_rounding_is_left_out():
    y, A = uneven(1e-9)
    assert distance(Dense(A).ridge_solve(y, 0.0), y @ torch.linalg.pinv(A).T) < 1e-5


@pytest.mark.parametrize("n", [10, 40])
def test_map_mm_refits_the_short_columns(n):
    y, A = uneven(1e9, torch.float64, n=n)
    solver = tsb.MAPMM([Gaussian(0, 0.01), Gaussian(0, 2)], tsb.states.Bernoulli(0.2), noise_std=0.01, backend="torch")
    ours = solver.solve(y[0], A)
    expected = ridge_fit(y[0], A, torch.where(ours.states > 0, 0.005, 1.0))
    assert distance(ours.x * A.norm(dim=0), expected * A.norm(dim=0)) < 1e-6
