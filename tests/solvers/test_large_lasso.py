"""The lasso's rounds for a large matrix, which threads share, and its walk along a path."""

import warnings

import numpy as np
import pytest
import torch
from sklearn import linear_model

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes.backends.numba import lasso


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(lasso, "_LARGE", 0)
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("positive", [False, True])
def test_large_problems_meet_scikit_learn_on_any_threads(all_are_large, dtype, positive):
    y, A, _ = sparse((2,), m=101, n=703, k=30, dtype=dtype, matrices=(2,))
    A = A * torch.linspace(0, 2, 703)
    peer = linear_model.Lasso(0.02 / 101, fit_intercept=False, positive=positive, tol=1e-14, max_iter=10**6)
    expected = torch.tensor(np.stack([peer.fit(a.double(), b.double()).coef_ for a, b in zip(A, y, strict=True)]))
    answers = []
    for count in (1, 2, 7):
        torch.set_num_threads(count)
        answers.append(tsb.Lasso(0.02, positive)(y, A))
    assert distance(answers[0], expected) < (1e-3 if dtype == torch.float32 else 1e-7)
    assert all(torch.equal(answer, answers[0]) for answer in answers)
    assert distance(tsb.Lasso(0.02, positive)(y, A, x0=torch.ones(703)), expected) < 1e-3


def test_a_large_problem_is_certified_in_double_precision(all_are_large):
    y, A, _ = sparse((), m=100, n=600, k=5, dtype=torch.float32)
    A[:, 0] = 1
    y = y + 1e4
    ours = tsb.Lasso(0.05).solve(y, A)
    assert ours.converged
    assert distance(ours.x[1:], tsb.Lasso(0.05)(y.double(), A.double())[1:]) < 1e-3


@pytest.mark.parametrize("large", [False, True])
def test_a_path_takes_any_order_and_equals_its_single_solves(monkeypatch, large):
    monkeypatch.setattr(lasso, "_LARGE", 0 if large else 10**9)
    y, A, _ = sparse((), m=40, n=900, k=8)
    lams, solver = (
        torch.logspace(0, -2, 30)[torch.randperm(30)],
        tsb.Lasso(torch.linspace(1, 2, 900), fit_intercept=True),
    )
    found = tsb.path(solver, y + 3, A, lams)
    each = solver.solve(y + 3, A, lam=lams[:, None].double() * solver.lam)
    assert distance(found.x, each.x) < 1e-6
    assert distance(found.intercept, each.intercept) < 1e-6
    assert found.n_iter.sum() < each.n_iter.sum()


def test_a_path_carries_gradients():
    y, A, _ = sparse((), m=12, n=8)
    with warnings.catch_warnings(action="error"):
        assert torch.autograd.gradcheck(lambda y: tsb.path(tsb.Lasso(None), y, A, [0.5, 0.1]).x, y.requires_grad_())


@pytest.mark.parametrize("likeness", [0, 0.9])
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_sweeps_in_single_precision_end_on_a_true_gap(likeness, unit):
    y, A, _ = sparse((12,), m=60, n=260, k=8)
    A, y[3], lam = A + likeness / (1 - likeness) * A.roll(1, 1) * (torch.arange(260) % 2), 0, 0.02 * unit
    A, y = A / A.norm(dim=0), y * unit
    fit = tsb.Lasso(lam, tol=1e-5, max_iter=10**5).solve(y, A)
    r = y - fit.x @ A.T
    dual = r * (lam / (r @ A).abs().amax(-1, keepdim=True)).clamp(max=1)
    objective = r.square().sum(-1) / 2 + lam * fit.x.abs().sum(-1)
    assert fit.converged.all()
    assert (objective - (dual * (y - dual / 2)).sum(-1) <= 1.001e-5 * objective).all()
