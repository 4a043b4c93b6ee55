"""EMSBL on operators that are too large to build. The limit is lowered, so that the dense solver can be the judge."""

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import Matrix, distance, sparse
from torchsparse_bayes.metrics import nmse_db
from torchsparse_bayes.operators import base


@pytest.fixture(autouse=True)
def low_limit(monkeypatch):
    monkeypatch.setattr(base, "MAX_ENTRIES", 100)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=["real", "complex"])
@pytest.mark.parametrize(
    "options", [{}, {"noise_std": 0.01}, {"fit_intercept": True}, {"shared_support": True}], ids=str
)
def test_products_give_the_answer_of_the_matrix(dtype, options):
    y, A, x = sparse((2,), 100, 200, 8, dtype)
    units = torch.logspace(-2, 2, 200)
    units[-1] = 0
    y, A = (y - x[:, -1:] * A[:, -1] + 3 * ("fit_intercept" in options)), A * units
    fit, exact = (tsb.EMSBL(**options).solve(y, each) for each in (Matrix(A), A))
    assert fit.converged.all()
    assert distance(fit.x * units, exact.x * units) < 0.02
    assert distance(fit.noise_std, exact.noise_std) < 0.3
    assert distance((fit.variance * units**2).sum(-1), (exact.variance * units**2).sum(-1)) < 0.6
    assert (fit.intercept - exact.intercept).abs().max() < 0.01
    assert fit.support.shape == exact.support.shape


def test_a_prior_acts_as_it_does_with_the_matrix():
    y, A, _ = sparse((2,), 100, 60, 8, noise=0.3)
    solver = tsb.EMSBL(tsb.priors.BesselK(0.8, 0), noise_std=0.3, update="fixed_point", max_iter=300)
    assert distance(solver(y, Matrix(A)), solver(y, A)) < 0.09


def test_orthonormal_columns_give_the_scalar_rule_even_just_above_the_noise():
    y, solver = torch.linspace(1.07, 2, 12).double(), tsb.EMSBL(tsb.priors.BesselK(1, 0), noise_std=1.0)
    assert torch.allclose(solver(y, Matrix(torch.eye(12).double()), tol=0, max_iter=100), y - 1 / y, atol=5e-3)


def test_each_problem_stands_alone_and_has_no_units():
    y, A, x = sparse((3,), 60, 100, 4, noise=1e-3)
    found = tsb.EMSBL()(y * torch.tensor([[1e-6], [0], [1e6]], dtype=y.dtype), Matrix(A))
    assert nmse_db(found[2] / 1e6, x[2]) < -50
    assert distance(found[0] * 1e6, tsb.EMSBL()(y[0], Matrix(A))) < 1e-4
    assert not found[1].any()


def test_what_needs_the_matrix_is_refused_by_name():
    y, A, _ = sparse()
    fit = tsb.EMSBL().solve(y, Matrix(A))
    for name in ("log_evidence", "covariance"):
        with pytest.raises(AttributeError, match=f"{name} needs A as a matrix"):
            getattr(fit, name)
    with pytest.raises(ValueError, match="predict needs A as a matrix"):
        fit.predict(A)
    with pytest.raises(ValueError, match="unrolled EMSBL needs A as a matrix"):
        tsb.EMSBL().unroll(2)(y, Matrix(A))
    with pytest.raises(ValueError, match="has no gradient"):
        tsb.EMSBL()(y.requires_grad_(), Matrix(A))
