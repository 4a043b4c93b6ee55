"""Generated problems: any shape, dtype, scale and rank gives finite values and a true status, or a clear error."""

import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsparse_bayes as tsb
from tests.contract.cases import forms
from tests.problems import seeded

SIZES = st.integers(1, 9)
POWERS = st.sampled_from([-6, -3, 0, 3, 6])


@st.composite
def problems(draw, dtypes):
    """Return y, A, x and the unit of y. A has any rank, and its columns any sizes."""
    batch, m, n = draw(st.sampled_from([(), (2,), (2, 1)])), draw(SIZES), draw(SIZES)
    rank, unit = draw(st.integers(0, min(m, n))), 10.0 ** draw(POWERS)
    options = {"dtype": draw(st.sampled_from(dtypes)), "generator": seeded(draw(st.integers(0, 99)))}
    matrices = batch if draw(st.booleans()) else ()
    A = torch.randn(*matrices, m, rank, **options) @ torch.randn(rank, n, **options)
    A = A * 10.0 ** draw(POWERS) * torch.logspace(0, draw(st.integers(0, 3)), n)
    x = torch.randn(*batch, n, **options) * (torch.rand(*batch, n, generator=options["generator"]) < 0.4)
    y = (A @ x.unsqueeze(-1)).squeeze(-1)
    y = y / y.abs().max().clamp(min=1e-30) + draw(st.sampled_from([0, 0.01, 1])) * torch.randn(y.shape, **options)
    return unit * y, A, x, unit


@forms()
@given(data=st.data())
def test_any_problem_gets_finite_values_and_a_true_status(case, make, data):
    dtypes = [torch.float32, torch.float64] + [torch.complex64, torch.complex128] * case.complex
    y, A, x, unit = data.draw(problems(dtypes))
    solver = make.briefly(20, unit)
    if case.name == "OMP" and A.shape[-1] < 3:
        with pytest.raises(ValueError, match="n_nonzero must be at most"):
            solver(y, A)
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = solver.solve(y, A, **case.keywords(x))
    assert (solution.x.shape, solution.x.dtype) == (x.shape, x.dtype)
    assert solution.x.isfinite().all()
    assert (solution.status < tsb.Status.DIVERGED).all()
    short = bool((solution.status > tsb.Status.COMPLETED).any())
    assert [warning.category for warning in caught] == [tsb.ConvergenceWarning] * short
    if make.form != "net" and case.iterative:
        tol = solver.limits(y, tsb.operators.Dense(A))[1]
        assert (solution.measure[solution.converged] <= tol).all()
        assert (solution.measure[solution.status == tsb.Status.MAX_ITER] > 0).all()
