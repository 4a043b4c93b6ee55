"""Intercepts, weights, positivity and sparse or foreign matrices, beside scikit-learn and beside repeated rows."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from sklearn import datasets, linear_model

import torchsparse_bayes as tsb
from tests.contract.cases import each, lenient
from tests.problems import Matrix, distance, seeded, sparse
from torchsparse_bayes.operators.sparse import Sparse


def table(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return X[:300].astype(float) + 0.05 * (name == "diabetes"), y[:300].astype(float)


WEIGHTS = np.random.default_rng(0).uniform(-0.5, 3, 300).clip(0)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix], ids=["dense", "sparse"])
@pytest.mark.parametrize(("name", "alpha"), [("diabetes", 0.2), ("digits", 0.3)])
def test_the_lasso_equals_scikit_learns(name, alpha, form, backend, monkeypatch):
    monkeypatch.setattr(Sparse, "to_dense", Sparse.to_dense if backend == "torch" else None)
    X, y = table(name)
    for intercept, weights, positive in itertools.product((False, True), (None, WEIGHTS), (False, True)):
        options = {"fit_intercept": intercept, "positive": positive}
        peer = linear_model.Lasso(alpha, tol=1e-12, max_iter=10**5, **options).fit(X, y, weights)
        lam = alpha * (len(y) if weights is None else weights.sum())
        ours = tsb.Lasso(lam, backend=backend, **options).solve(y, form(X), sample_weight=weights)
        assert distance(ours.x, torch.tensor(peer.coef_)) < 1e-6
        assert float(ours.intercept) == pytest.approx(peer.intercept_, rel=1e-5)


@pytest.mark.parametrize(
    ("backend", "form"), [("torch", np.asarray), ("compiled", np.asarray), ("auto", scipy.sparse.coo_array)]
)
@pytest.mark.parametrize("name", ["diabetes", "digits"])
def test_omp_equals_scikit_learns(name, form, backend):
    X, y = table(name)
    X = X[:, X.std(0) > 0] / X.std(0)[X.std(0) > 0]  # scikit-learn does not normalise the columns
    least = np.linalg.norm(y - linear_model.LinearRegression().fit(X, y).predict(X))
    for theirs, ours in [
        ({"n_nonzero_coefs": 4}, {"n_nonzero": 4}),
        ({"tol": (1.02 * least) ** 2}, {"radius": 1.02 * least}),
    ]:
        peer = linear_model.OrthogonalMatchingPursuit(**theirs).fit(X, y)
        fit = tsb.OMP(**ours, fit_intercept=True, backend=backend).solve(y, form(X))
        assert distance(fit.x, torch.tensor(peer.coef_)) < 1e-8
        assert float(fit.intercept) == pytest.approx(peer.intercept_)
    with pytest.warns(tsb.ConvergenceWarning, match="TARGET_MISSED"):
        tsb.OMP(radius=0.9 * least, fit_intercept=True, backend=backend)(y, form(X))


def test_the_multi_task_lasso_equals_scikit_learns():
    X, y = table("diabetes")
    Y = np.stack([y, y[::-1] + 300 * X[:, 0], 500 * X[:, 2]], 1)
    peer = linear_model.MultiTaskLasso(0.3, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(X, Y)
    solver = tsb.ProximalGradient(tsb.penalties.Group(tsb.penalties.L1(0.3 * len(y)), 3))
    ours = solver(Y.ravel(), scipy.sparse.kron(X, np.eye(3))).reshape(-1, 3)
    assert distance(ours, torch.tensor(peer.coef_.T)) < 1e-6


@lenient
@each(random=False)
def test_whole_weights_repeat_rows(case):
    y, A, x = sparse((2,))
    counts, solver = torch.arange(20) % 4 + (torch.arange(20) > 0), case.build(1.0, max_iter=300)
    expected = solver(y.repeat_interleave(counts, -1), A.repeat_interleave(counts, 0), **case.keywords(x))
    assert distance(solver(y, A, sample_weight=counts, **case.keywords(x)), expected) < 1e-3


def test_each_problem_may_have_its_own_weights():
    y, A, _ = sparse()
    weights = torch.rand(3, 20, dtype=torch.float64, generator=seeded()) + 0.5
    for solver in (tsb.Lasso(0.03, fit_intercept=True), tsb.FastSBL(fit_intercept=True, noise_std=0.02)):
        alone = torch.stack([solver(row, A, sample_weight=w) for row, w in zip(y, weights, strict=True)])
        for form in (A, A.to_sparse(), Matrix(A)):
            assert distance(solver(y, form, sample_weight=weights), alone) < 1e-6
    with pytest.raises(ValueError, match="counts the rows"):
        tsb.VAMP()(y, A, sample_weight=torch.arange(20) < torch.tensor([[20], [19], [18]]))
    with pytest.raises(ValueError, match="whole numbers"):
        tsb.SPICE()(y, A, sample_weight=weights)
    for wrong, message in [
        (-weights, "zero or positive"),
        (0 * weights, "above zero"),
        (weights[:, :5], "one per row"),
    ]:
        with pytest.raises(ValueError, match=message):
            tsb.Lasso(0.03)(y, A, sample_weight=wrong)


def test_sbl_takes_weights_with_its_own_intercept():
    y, A, _ = sparse((), m=40, n=3)
    weights = torch.rand(40, dtype=torch.float64, generator=seeded()) + 0.5
    fit = tsb.FastSBL(fit_intercept=True, noise_std=1e-5).solve(y + 7, A + 1, sample_weight=weights)
    peer = linear_model.LinearRegression().fit(A + 1, y + 7, weights)
    assert distance(fit.x, torch.tensor(peer.coef_)) < 1e-7
    assert float(fit.intercept) == pytest.approx(peer.intercept_)


L1 = tsb.penalties.L1(0.03)


@pytest.mark.parametrize(
    "solver",
    [
        tsb.CCM(),
        tsb.OMP(3),
        tsb.ADMM(L1),
        tsb.LLA(L1),
        tsb.ProximalGradient(L1),
        tsb.SpaRSA(0.03),
        tsb.Lasso(0.03).unroll(50),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_an_intercept_absorbs_offsets(solver):
    y, A, x = sparse(m=40)
    fit = solver.solve(y + 100 * x.sum(-1, keepdim=True) + 7, A + 100, fit_intercept=True)
    assert distance(fit.x, x) < 0.1
    assert distance(fit.x @ (A + 100).T + fit.intercept[:, None] - 100 * x.sum(-1, keepdim=True) - 7, y) < 0.1


@pytest.mark.parametrize("form", [lambda A: A, torch.Tensor.to_sparse, Matrix], ids=["dense", "sparse", "operator"])
def test_gradients_reach_y_lam_and_the_weights(form):
    y, A, _ = sparse((2,), m=8, n=5)
    weights = torch.rand(8, dtype=torch.float64, generator=seeded()) + 0.5

    def fit(y, lam, weights):
        solution = tsb.Lasso(lam, True, fit_intercept=True, tol=1e-13).solve(y, form(A), sample_weight=weights)
        return torch.cat([solution.x, solution.intercept[:, None]], -1)

    inputs = [value.requires_grad_() for value in (y, torch.tensor(0.05).double(), weights)]
    assert torch.autograd.gradcheck(fit, inputs, fast_mode=True, atol=1e-5)


FORMS = {
    "csr": scipy.sparse.csr_array,
    "repeated entries": lambda A: scipy.sparse.csc_matrix(
        (np.tile(A.T, 2).ravel() / 2, np.tile(np.arange(20), 60), np.arange(31) * 40)
    ),
    "torch coo": lambda A: torch.tensor(A).to_sparse(),
    "torch csr": lambda A: torch.tensor(A).to_sparse_csr(),
    "linear operator": scipy.sparse.linalg.aslinearoperator,
    "function": lambda A: tsb.operators.Function(lambda x: x @ torch.tensor(A).T, A.shape),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_other_kinds_of_matrix(form, dtype):
    y, A, _ = sparse(dtype=dtype)
    backend = "torch" if dtype.is_complex else "auto"  # which spares compiling the complex sparse kernel
    for solver in (tsb.Lasso(0.03, backend=backend), tsb.OMP(3), tsb.Lasso(0.03).unroll(3)):
        assert distance(solver(y, form(A.numpy())), solver(y, A)) < 1e-7
        assert distance(solver.bind(form(A.numpy()))(y), solver(y, A)) < 1e-7


def test_gradients_reach_a_sparse_matrix_and_a_functions_tensors():
    y, A, x = sparse()
    forms = (lambda a: a, torch.Tensor.to_sparse, lambda a: tsb.operators.Function(lambda v: v @ a.T, a.shape))
    plain, *others = (torch.autograd.grad((tsb.Lasso(0.03)(y, f(A.requires_grad_())) * x).sum(), A)[0] for f in forms)
    assert all(distance(other, plain) < 1e-6 for other in others)


def test_a_sparse_layer_is_saved_and_a_nan_is_placed(tmp_path):
    y, A, _ = sparse()
    tsb.save(tsb.Lasso(0.03, fit_intercept=True).bind(A.to_sparse()), tmp_path / "layer")
    assert distance(tsb.load(tmp_path / "layer")(y), tsb.Lasso(0.03, fit_intercept=True)(y, A)) < 1e-7
    A[4, 7] = np.nan
    with pytest.raises(ValueError, match=r"A must be finite.*\[4, 7\]"):
        tsb.Lasso(0.03)(y, A.to_sparse())


BAYESIAN = pytest.mark.parametrize("kind", [tsb.FastSBL, tsb.EMSBL, tsb.CCM])


@BAYESIAN
@pytest.mark.parametrize(("unit", "dtype"), [(1000, "float64"), (10**7, "float32")])
def test_large_counts_are_rows_too(kind, unit, dtype):
    X, y = table("diabetes")
    X, counts = X[:, [0, 2, 3, 8]], unit * (np.arange(300) % 4)
    fit = kind(fit_intercept=True).solve(y.astype(dtype), X.astype(dtype), sample_weight=counts)
    peer = linear_model.LinearRegression().fit(X, y, counts)
    assert np.allclose(fit.x, peer.coef_, atol=0.5)
    assert float(fit.noise_std) == pytest.approx(np.average((y - peer.predict(X)) ** 2, weights=counts) ** 0.5, 1e-3)


@BAYESIAN
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("n", [6, 60])
def test_problems_may_count_different_numbers_of_rows(kind, intercept, n):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, n))
    y = A[:, :2].sum(1) + 3 * intercept + 0.1 * rng.standard_normal((4, 40))
    weights = np.stack([np.ones(40), np.arange(40) < 25, np.arange(40) % 3, (np.arange(40) > 9) * (1 + rng.random(40))])
    solver = kind(fit_intercept=intercept)
    fit = solver.solve(y, A, sample_weight=weights)
    for k in range(4):
        alone = solver.solve(y[k], A, sample_weight=weights[k])
        assert distance(fit.x[k], alone.x) < 2e-3
        assert float(fit.noise_std[k]) == pytest.approx(float(alone.noise_std), 5e-3)


def test_an_intercept_is_as_uncertain_as_its_total_weight_says():
    y, weights = np.random.default_rng(0).standard_normal(30), np.full(30, 0.01)
    fit = tsb.FastSBL(fit_intercept=True, noise_std=0.1).solve(y, np.zeros((30, 1)), sample_weight=weights)
    assert float(fit.predict(np.zeros((1, 1)))[1]) == pytest.approx(0.1 * (1 + 1 / 0.3) ** 0.5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda A: torch.tensor(A).to_sparse(1)])
@pytest.mark.parametrize("solver", [tsb.Lasso(0.0, fit_intercept=True), tsb.OMP(4, fit_intercept=True)])
def test_constant_columns_of_a_long_table_get_nothing(form, solver):
    t, noise = np.random.default_rng(0).standard_normal((2, 10_000))
    fit = solver.solve(3 + 2 * t + noise, form(np.c_[t, np.ones((10_000, 3)) * [0.1, 1 / 3, 2019.7]]))
    assert not fit.x[1:].any()
    assert np.allclose([fit.x[0], fit.intercept], np.polyfit(t, 3 + 2 * t + noise, 1))
