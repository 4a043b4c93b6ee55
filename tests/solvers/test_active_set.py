"""The lasso on real tables whose columns are nearly dependent."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_breast_cancer, load_digits

import torchsparse_bayes as tsb
from tests.contract.cases import lenient


def violation(y, A, x, lam, positive=False):
    """Of the optimality conditions, over lam."""
    pull = A.T @ (y - A @ x) / lam
    return np.where(x != 0, np.abs(pull - np.sign(x)), (pull if positive else np.abs(pull)) - 1).max()


def raw_cancer():
    A, y = load_breast_cancer(return_X_y=True)
    return 1.0 * y, A, 1e-6 * np.abs(A.T @ y).max()


@lenient
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_it_converges_where_sweeps_run_out(form):
    y, A, lam = raw_cancer()
    assert tsb.Lasso(lam, max_iter=9999).solve(y, form(A)).status == tsb.Status.MAX_ITER
    solution = tsb.Lasso(lam).solve(y, form(A))
    assert solution.converged
    assert solution.total_iter > solution.n_iter
    assert violation(y, A, solution.x.numpy(), lam) < 1e-6


def test_a_support_with_more_columns_than_rows_shrinks():
    digits = load_digits().data
    y, A = digits[0], digits[1:300].T
    lam = 1e-5 * np.abs(A.T @ y).max()
    solution = tsb.Lasso(lam).solve(y, scipy.sparse.csr_array(A))
    assert solution.total_iter > solution.n_iter
    assert violation(y, A, solution.x.numpy(), lam) < 1e-6


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_each_problem_of_a_batch_is_finished(monkeypatch, backend, positive):
    monkeypatch.setattr(tsb.Lasso, "default_max_iter", 2)
    monkeypatch.setattr("torchsparse_bayes.solvers.classical.active_set._MOST_HELD", 300)
    rng = np.random.default_rng(0)
    A, y, lams = rng.normal(size=(2, 1, 10, 15)) + 1, rng.normal(size=(2, 3, 10)), np.array([0.01, 100, 0.3])
    solution = tsb.Lasso(torch.tensor(lams)[:, None], positive, backend=backend).solve(y, A)
    assert solution.converged.all()
    for i, k in np.ndindex(2, 3):
        assert violation(y[i, k], A[i, 0], solution.x[i, k].numpy(), lams[k], positive) < 1e-8


def test_an_unpenalised_coefficient_may_change_its_sign(monkeypatch):
    monkeypatch.setattr(tsb.Lasso, "default_max_iter", 1)
    y, A, _ = raw_cancer()
    x = tsb.Lasso(0.0).solve(y, A[:, :8]).x
    torch.testing.assert_close(x, torch.from_numpy(np.linalg.lstsq(A[:, :8], y)[0]))
