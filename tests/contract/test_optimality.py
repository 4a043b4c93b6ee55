"""Generated problems with offsets, tiny penalties, any rank and repeated or zero columns: ``CONVERGED`` is true.

Every check is computed here, in double precision, from the answer alone.
"""

from typing import NamedTuple

import cvxpy
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsparse_bayes as tsb
from tests.contract.cases import lenient
from tests.problems import seeded
from torchsparse_bayes.penalties import L1
from torchsparse_bayes.priors import BernoulliGaussian, Gaussian
from torchsparse_bayes.states import Bernoulli

pytestmark = [lenient, pytest.mark.filterwarnings("ignore:Solution may be inaccurate")]
STEPS = 1500  # a problem that needs more says so, which is all that is asked of it


class Drawn(NamedTuple):
    y: torch.Tensor
    A: torch.Tensor
    share: float  # how far the penalty or the noise lies below y

    def wide(self, *others):
        return [value.to(torch.promote_types(value.dtype, torch.float64)).numpy() for value in (*self[:2], *others)]

    @property
    def eps(self):
        return torch.finfo(self.y.dtype).eps


@st.composite
def problems(draw, dtypes=(torch.float32, torch.float64, torch.complex64)):
    m, n, generator = draw(st.integers(2, 12)), draw(st.integers(2, 12)), seeded(draw(st.integers(0, 999)))
    options = {"dtype": draw(st.sampled_from(dtypes)), "generator": generator}
    rank = draw(st.sampled_from([min(m, n), min(m, n), max(min(m, n) // 2, 1)]))
    A = torch.randn(m, rank, **options) @ torch.randn(rank, n, **options) / rank**0.5
    A[:, -1] = draw(st.sampled_from([A[:, -1], A[:, 0], 0 * A[:, 0]]))
    y = A[:, : (n + 2) // 3].sum(1) + draw(st.sampled_from([0, 0.01, 1])) * torch.randn(m, **options)
    if offset := draw(st.sampled_from([0, 0, 100, 1e4])):
        y, A = y + offset, torch.cat([A, torch.ones_like(A[:, :1])], 1)
    A = A * torch.logspace(0, draw(st.integers(0, 2)), A.shape[1])
    unit, gain = (10.0 ** draw(st.sampled_from([-6, 0, 6])) for _ in range(2))
    return Drawn(unit * y, gain * A, draw(st.sampled_from([0.3, 1e-2, 1e-4])))


def lowest(drawn, cost):
    """A general solver's minimiser of ``cost(residual, x)``, which sees y and A at norm one."""
    y, A = drawn.wide()
    y_norm, A_norm = np.linalg.norm(y), np.linalg.norm(A, 2)
    x = cvxpy.Variable(A.shape[1], complex=np.iscomplexobj(A))
    try:
        cvxpy.Problem(*cost(y / y_norm - A / A_norm @ x, x, y_norm, A_norm)).solve(cvxpy.CLARABEL)
    except cvxpy.SolverError:
        return np.zeros_like(A[0])
    return np.zeros_like(A[0]) if x.value is None else x.value * y_norm / A_norm


def rounding(drawn, x):
    """How far the residual of ``x`` can move when y, A and x are rounded."""
    y, A = drawn.wide()
    return 8 * drawn.eps * np.linalg.norm(np.abs(y) + np.abs(A) @ np.abs(x))


PENALISED = {
    "Lasso": (1, lambda lam, A: tsb.Lasso(lam)),
    "Lasso on torch": (1, lambda lam, A: tsb.Lasso(lam, backend="torch")),
    "SpaRSA": (1, lambda lam, A: tsb.SpaRSA(lam)),
    "ProximalGradient": (1, lambda lam, A: tsb.ProximalGradient(L1(lam))),
    "ADMM": (1, lambda lam, A: tsb.ADMM(L1(lam))),
    "LLA": (1, lambda lam, A: tsb.LLA(L1(lam))),
    "LLA on torch": (1, lambda lam, A: tsb.LLA(L1(lam), backend="torch")),
    "GIST": (1, lambda lam, A: tsb.GIST(L1(lam / np.linalg.norm(A, 2) ** 2))),
    "FITRA": (np.inf, lambda lam, A: tsb.FITRA(lam)),
}


@pytest.mark.parametrize("name", PENALISED)
@given(drawn=problems())
def test_a_converged_objective_is_the_least(name, drawn):
    (y, A), (order, make) = drawn.wide(), PENALISED[name]
    lam = drawn.share * float(np.abs(A.conj().T @ y).max())
    solution = make(lam, A).solve(drawn.y, drawn.A, max_iter=STEPS)
    best = lowest(
        drawn, lambda r, x, a, b: [cvxpy.Minimize(cvxpy.sum_squares(r) / 2 * a * b / lam + cvxpy.norm(x, order))]
    )
    ours, least = (
        np.linalg.norm(y - A @ x) ** 2 / 2 + lam * np.linalg.norm(x, order) for x in (drawn.wide(solution.x)[2], best)
    )
    assert not solution.converged or ours <= 1.005 * least + rounding(drawn, best) ** 2


@given(drawn=problems())
def test_converged_basis_pursuit_is_feasible_and_least(drawn):
    y, A = drawn.wide()
    radius = drawn.share * np.linalg.norm(y)
    solution = tsb.BPDN(radius).solve(drawn.y, drawn.A, max_iter=STEPS)
    x = drawn.wide(solution.x)[2]
    if solution.converged:
        best = lowest(drawn, lambda r, x, *_: [cvxpy.Minimize(cvxpy.norm1(x)), [cvxpy.norm(r) <= drawn.share]])
        assert np.linalg.norm(y - A @ x) <= 1.02 * radius + rounding(drawn, x)
        assert not best.any() or np.abs(x).sum() <= 1.005 * np.abs(best).sum()
    if solution.status == tsb.Status.TARGET_MISSED:
        assert np.linalg.norm(y - A @ np.linalg.lstsq(A, y, rcond=100 * drawn.eps)[0]) > 0.98 * radius


@given(drawn=problems())
def test_converged_spice_is_the_least(drawn):
    (y, A), solution = drawn.wide(), tsb.SPICE().solve(drawn.y, drawn.A)
    norms = np.linalg.norm(A, axis=0)
    best = lowest(drawn, lambda r, x, _, b: [cvxpy.Minimize(cvxpy.norm1(r) + norms / b @ cvxpy.abs(x))])
    ours, least = (np.abs(y - A @ x).sum() + norms @ np.abs(x) for x in (drawn.wide(solution.x)[2], best))
    assert not solution.converged or ours <= 1.001 * least


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@given(drawn=problems())
def test_omp_fits_its_support_by_least_squares(backend, drawn):
    solution = tsb.OMP(2, backend=backend).solve(drawn.y, drawn.A)
    y, A, x = drawn.wide(solution.x)
    kept = A[:, solution.support.numpy()]
    least = np.linalg.norm(y - kept @ np.linalg.lstsq(kept, y)[0])
    assert kept.size
    assert np.linalg.norm(y - A @ x) <= 1.001 * least + rounding(drawn, x)


def gaussian_solvers(noise, std):
    """Under a normal prior each of these gives the ridge fit."""
    return {
        "CCM": tsb.CCM(Gaussian(0, std), noise_std=noise, max_iter=STEPS),
        "VAMP": tsb.VAMP(Gaussian(0, std), noise_std=noise),
        "LMMSE": tsb.LMMSE(Gaussian(0, std), noise_std=noise),
        "MAPMM": tsb.MAPMM([Gaussian(0, std)] * 2, Bernoulli(0.3), noise_std=noise),
    }


@pytest.mark.parametrize("name", gaussian_solvers(1.0, 1.0))
@given(drawn=problems())
def test_a_converged_normal_posterior_is_the_ridge_fit(name, drawn):
    y, A = drawn.wide()
    noise, std = max(drawn.share / 10, 1e-4) * np.linalg.norm(y), np.linalg.norm(y) / np.linalg.norm(A, axis=0).max()
    solution = gaussian_solvers(noise, std)[name].solve(drawn.y, drawn.A)
    tall, padded = np.vstack([A, noise / std * np.eye(A.shape[1])]), np.pad(y, (0, A.shape[1]))
    best = np.linalg.lstsq(tall, padded)[0]
    # The error in posterior deviations.
    error = np.linalg.norm(tall @ (drawn.wide(solution.x)[2] - best)) / noise
    assert not solution.converged or error <= 0.3 + rounding(drawn, best) / noise


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@given(drawn=problems())
def test_converged_ccm_is_its_own_posterior_mean(backend, drawn):
    y, A = drawn.wide()
    norms = np.linalg.norm(A, axis=0)
    noise, prior = drawn.share * np.linalg.norm(y) / 10, BernoulliGaussian(0.3, np.linalg.norm(y) / norms.max())
    solution = tsb.CCM(prior, noise_std=noise, backend=backend, max_iter=200).solve(drawn.y, drawn.A)
    x, live = drawn.wide(solution.x)[2], norms > 0
    seen = (x + A.conj().T @ (y - A @ x) / np.where(live, norms, 1) ** 2)[live]
    mean = prior.posterior(torch.from_numpy(seen), torch.from_numpy(noise / norms[live]))[0].numpy()
    assert not solution.converged or np.abs((mean - x[live]) * norms[live]).max() <= 0.1 * noise + rounding(drawn, x)


@pytest.mark.parametrize("name", PENALISED)
@given(drawn=problems([torch.float64]), seed=st.integers(0, 99))
def test_permuting_rows_and_columns_permutes_the_answer(name, drawn, seed):
    (m, n), (y, A) = drawn.A.shape, drawn.wide()
    rows, columns = torch.randperm(m, generator=seeded(seed)), torch.randperm(n, generator=seeded(seed))
    solver = PENALISED[name][1](max(drawn.share, 0.01) * float(np.abs(A.T @ y).max()), A)
    first = solver.solve(drawn.y, drawn.A, max_iter=STEPS)
    second = solver.solve(drawn.y[rows], drawn.A[rows][:, columns], max_iter=STEPS)
    if first.converged and second.converged:
        # Where columns are dependent only the fit is unique.
        error = drawn.A[:, columns] * (second.x - first.x[columns])
        error = error if np.linalg.matrix_rank(A) == n else error.sum(1)
        assert first.x.any()
        assert error.norm() <= 1e-3 * drawn.y.norm()
