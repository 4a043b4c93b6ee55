"""Ordinary regressions and arrays, on which a Bayesian solver with its defaults is easily and confidently wrong."""

import math
import pickle

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, seeded, sparse
from torchsparse_bayes.metrics import nmse_db
from torchsparse_bayes.priors import BernoulliGaussian, BesselK

SOLVERS = pytest.mark.parametrize("kind", [tsb.FastSBL, tsb.EMSBL])


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=seeded(seed), dtype=dtype)


def errors(found, x):
    return (found - x).norm(dim=-1) / x.norm(dim=-1)


@pytest.mark.parametrize("k", [0, 5])
def test_thousands_of_columns_do_not_fit_the_noise(k):
    A, new, x = normal(100, 5000), normal(300, 5000, seed=1), (torch.arange(5000) < k).double()
    fit = tsb.FastSBL().solve(A @ x + normal(4, 100, seed=2), A)
    assert (fit.support != (x != 0)).sum(-1).max() <= 2
    assert (fit.x - x).norm(dim=-1).max() < 0.7
    mean, std = fit.predict(new)
    assert 0.8 < ((new @ x + normal(4, 300, seed=3) - mean).abs() < 1.645 * std).double().mean() < 0.97


@SOLVERS
def test_a_smooth_kernel_follows_the_curve(kind):
    t = torch.linspace(-10, 10, 100, dtype=torch.float64)
    A, curve = (-((t[:, None] - t) ** 2) / 32).exp(), t.sin() / t
    fit = kind().solve(curve + 0.01 * normal(4, 100), A)
    assert (fit.x @ A.T - curve).square().mean(-1).sqrt().max() < 0.006
    assert distance(fit.predict(A)[0], fit.x @ A.T) < 1e-5


def test_a_cubic_is_found_among_nine_powers():
    t = 3 * torch.rand(200, 100, 1, generator=seeded(), dtype=torch.float64)
    A, x = t ** torch.arange(9), (torch.arange(9) < 4).double()
    assert (errors(tsb.FastSBL()(A @ x + 0.05 * normal(200, 100), A), x) < 0.15).sum() >= 170


@SOLVERS
def test_predator_and_prey_are_found_among_monomials(kind):
    from scipy.integrate import odeint

    path = odeint(lambda z, _: [z[0] - z[0] * z[1], z[0] * z[1] - z[1]], [1.5, 1], torch.linspace(0, 20, 400).numpy())
    (u, v), powers = torch.from_numpy(path).T, [(i, j) for i in range(4) for j in range(4 - i)]
    A = torch.stack([u**i * v**j for i, j in powers], -1)
    x = torch.tensor([{(1, 0): 1.0, (1, 1): -1.0}.get(power, 0.0) for power in powers], dtype=torch.float64)
    assert errors(kind()(A @ x + 0.01 * (A @ x).std() * normal(4, 400), A), x).max() < 0.05


@SOLVERS
def test_a_dense_signal_gets_the_ridge_of_best_evidence(kind):
    from sklearn.linear_model import BayesianRidge

    A, x = normal(100, 50), normal(12, 50, seed=1)
    y = x @ A.T + 5**0.5 * normal(12, 100, seed=2)
    fit, norms = kind().solve(y, A), A.norm(dim=0)
    assert nmse_db(fit.x, x) < -8.5
    assert fit.support[0].all()
    flat = dict.fromkeys(["alpha_1", "alpha_2", "lambda_1", "lambda_2"], 0)
    peer = BayesianRidge(fit_intercept=False, tol=1e-10, **flat).fit((A / norms).numpy(), y[0].numpy())
    assert distance(fit.x[0], torch.from_numpy(peer.coef_) / norms) < 1e-7
    assert distance(fit.covariance[0], torch.from_numpy(peer.sigma_) / norms / norms[:, None]) < 1e-7


@SOLVERS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("prior", [None, BesselK(0, 0)], ids=["default", "given"])
def test_a_direction_that_holds_nothing_says_nothing_of_the_noise(kind, dtype, prior):
    A, x = normal(4, 16, 200), normal(4, 100, 200, seed=1) * (torch.arange(200) < 3)
    y = x @ A.mT + 0.5 * normal(4, 100, 16, seed=2)
    y, A = y.to(dtype), A.to(dtype)
    fit = kind(prior, shared_support=True).solve(y - y.mean(-1, keepdim=True), A - A.mean(-2, keepdim=True))
    assert fit.converged.all()
    assert errors(fit.x.flatten(1), x.flatten(1)).max() < 0.25
    assert (fit.noise_std / 0.5 - 1).abs().max() < (0.1 if prior is None else 0.2)


@pytest.mark.parametrize("kind", [tsb.FastSBL, tsb.EMSBL, tsb.CCM])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_blank_and_repeated_rows_change_nothing(kind, backend):
    for m, n in [(20, 50), (20, 25)]:
        y, A, _ = sparse((2,), m, n, k=2, noise=0.05)
        solver = kind(backend=backend)
        fit, padded = solver.solve(y, A), solver.solve(torch.cat([y, 0 * y], -1), torch.cat([A, 0 * A]))
        assert distance(padded.x, fit.x) < 0.01
        assert distance(padded.noise_std, fit.noise_std) < 0.05
        assert distance(solver(y.repeat(1, 2), A.repeat(2, 1)), fit.x) < 0.01


@pytest.mark.parametrize("kind", [tsb.FastSBL, tsb.EMSBL, tsb.CCM])
@pytest.mark.parametrize("intercept", [False, True])
def test_whole_weights_do_not_make_a_wide_problem_an_exact_fit(kind, intercept):
    y, A, x = sparse((4,), 30, 50, noise=0.05)
    fit = kind(fit_intercept=intercept).solve(y, A, sample_weight=1 + torch.arange(30) % 3)
    assert distance(fit.x, x) < 0.1
    assert (fit.noise_std > 0.02).all()


@pytest.mark.parametrize("kind", [tsb.FastSBL, tsb.EMSBL, tsb.CCM])
@pytest.mark.parametrize("m", [24, 25])
def test_a_square_array_without_its_mean_is_no_exact_fit(kind, m):
    y, A, x = sparse((4,), m, 24, k=2, noise=0.05)
    fit = kind().solve(y - y.mean(-1, keepdim=True), A - A.mean(0))
    assert distance(fit.x, x) < 0.1
    assert (fit.noise_std > 0.02).all()


@SOLVERS
def test_a_search_may_end_on_every_column(kind):
    A, x = normal(30, 12), normal(2, 12, seed=1)
    assert distance(kind()(x @ A.T, A), x) < 1e-6


def test_a_table_is_matched_by_name():
    pandas = pytest.importorskip("pandas")
    A = normal(40, 3)
    table, y = pandas.DataFrame(A.numpy(), columns=list("abc")), A[:, 0] - 2 * A[:, 1] + 0.01 * normal(40, seed=1)
    fit = tsb.FastSBL().solve(y, table)
    for same in (table[list("cba")], table[list("bca")], A):
        assert distance(fit.predict(same)[0], y) < 0.01
    with pytest.raises(ValueError, match=r"lacks \['c'\] and adds \['d'\]"):
        fit.predict(table.rename(columns={"c": "d"}))


def test_large_integers_in_new_rows_keep_their_value():
    stamps = 1_700_000_000 + torch.arange(200)[:, None]
    fit = tsb.FastSBL(fit_intercept=True).solve(2.0 * torch.arange(200) + normal(200), stamps.double())
    assert distance(fit.predict(stamps)[0], 2.0 * torch.arange(200)) < 0.01


def test_diabetes_is_predicted_as_well_as_by_a_tuned_lasso():
    from sklearn.datasets import load_diabetes
    from sklearn.linear_model import LassoCV
    from sklearn.metrics import r2_score
    from sklearn.model_selection import KFold

    (A, y), gaps = load_diabetes(return_X_y=True), []
    for train, test in KFold(5, shuffle=True, random_state=0).split(A):
        ours = tsb.FastSBL(fit_intercept=True).solve(y[train], A[train]).predict(A[test])[0]
        gaps.append(LassoCV().fit(A[train], y[train]).score(A[test], y[test]) - r2_score(y[test], ours))
    assert sum(gaps) / 5 < 0.015


def mixed(dtype=torch.float64, m=24, n=12):
    """Two noisy sparse problems, two dense ones on which ridge wins, and a clean one that is not searched."""
    A, x = normal(m, n, dtype=dtype), normal(5, n, seed=1, dtype=dtype).sgn()
    x[[0, 1, 4], 2:] = 0
    return x @ A.T + torch.tensor([0.3, 0.3, 1, 1, 0.01])[:, None] * normal(5, m, seed=2, dtype=dtype), A, x


@SOLVERS
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
def test_a_search_keeps_the_contract(kind, dtype):
    y, A, x = mixed(dtype)
    solver, units = kind(), torch.logspace(-3, 3, 12, dtype=torch.float64)
    fit = solver.solve(y, A)
    assert torch.equal(fit.support, x != 0)
    assert distance(torch.stack([solver(row, A) for row in y]), fit.x) < 1e-9
    assert distance(solver(1e6 * y, A * units) * units, 1e6 * fit.x) < 1e-6
    assert distance(solver(y.expand(2, -1, -1), torch.stack([A, 2 * A])[:, None])[1], fit.x / 2) < 1e-6
    assert distance(solver(y, torch.cat([A, 0 * A], -1))[:, :12], fit.x) < 1e-3
    assert distance(solver(y, torch.cat([A, A[:, :1]], -1))[:2, 1:12], fit.x[:2, 1:]) < 1e-2
    offset = kind(fit_intercept=True)
    assert distance(offset(y + 1e3, A + 50), offset(y, A)) < 1e-6
    recorded = solver.solve(y, A, iterates=True, history=True, backend="torch")
    assert len(recorded.history) == len(recorded.iterates) == recorded.n_iter.max()
    assert torch.equal(recorded.iterates[-1], recorded.x)
    assert distance(recorded.x, fit.x) < 1e-3


@pytest.mark.parametrize(
    ("dtype", "gradient", "n"),
    [(torch.complex128, "implicit", 12), (torch.float64, "backprop", 12), (torch.float64, "implicit", 40)],
)
def test_gradients_of_a_searched_fit_match_differences(dtype, gradient, n):
    y, A, _ = mixed(dtype, n=n)
    solver = tsb.FastSBL(tol=1e-14, gradient=gradient, fit_intercept=True)
    counts = solver.solve(y[:4], A).support.sum(-1)
    assert (counts.min(), counts.max()) == (2, n)

    def answer(y, A):
        fit = solver.solve(y, A)
        return fit.x, fit.predict(A[:3] + 1)[1]

    given = (y[:4].requires_grad_(), A.requires_grad_())
    assert torch.autograd.gradcheck(answer, given, eps=1e-5, atol=1e-4, fast_mode=True)
    assert torch.autograd.grad(answer(*given)[0].real.sum(), given[0])[0].any(-1).all()


def test_the_search_ends_at_the_best_of_all_supports():
    from itertools import combinations

    A = normal(30, 7) + 2 * normal(30, 1, seed=1)
    y = A[:, 0] - A[:, 1] + A[:, 2] + 0.5 * normal(8, 30, seed=2)
    supports = [list(s) for k in range(1, 5) for s in combinations(range(7), k)]
    masks = torch.tensor([[j in support for j in range(7)] for support in supports])
    scores = tsb.FastSBL(BesselK(1, 0)).solve(y[:, None], A * masks[:, None]).log_evidence - 3.3 * masks.sum(-1)
    assert torch.equal(tsb.FastSBL().solve(y, A).support, masks[scores.argmax(-1)])


def test_snapshots_may_show_more_sources_than_sensors():
    A, x = normal(8, 20, dtype=torch.complex128), normal(400, 20, seed=1, dtype=torch.complex128)
    y = (x * (torch.arange(20) < 9)) @ A.T + 0.3 * normal(400, 8, seed=2, dtype=torch.complex128)
    assert tsb.FastSBL(shared_support=True).solve(y, A).support.nonzero().flatten().tolist() == list(range(9))


@SOLVERS
def test_only_the_default_searches(kind, tmp_path):
    y, A, _ = mixed()
    searched, paper, changed = kind()(y, A), kind(BesselK(0, 0))(y, A), kind()
    assert distance(paper, searched) > 0.1
    assert (changed.prior.concentration, changed.prior.rate) == (0, 0)
    assert torch.equal(kind()(y, A, prior=BesselK(0, 0)), paper)
    assert torch.equal(kind(changed.prior)(y, A), paper)
    changed.prior.concentration = 0.5
    assert torch.equal(changed(y, A), kind(BesselK(0.5, 0))(y, A))
    for solver in (kind(), kind(BesselK(0, 0)), changed):
        tsb.save(solver, tmp_path / "solver.safetensors")
        assert torch.equal(tsb.load(tmp_path / "solver.safetensors")(y, A), solver(y, A))


@pytest.mark.parametrize("n", [12, 40])
def test_the_covariance_is_that_of_the_support(n):
    y, A, _ = mixed(torch.complex128, n=n)
    fit = tsb.FastSBL().solve(y, A)
    model, state = fit._posterior
    gamma = state.variances * (model.scale / model.norms) ** 2
    for b, support in enumerate(fit.support):
        rows, prior, k = A[:, support], gamma[b, support].diag().to(A.dtype), support.sum()
        C = rows @ prior @ rows.mH + fit.noise_std[b] ** 2 * torch.eye(24)
        assert distance(fit.covariance[b, :k, :k], prior - prior @ rows.mH @ C.inverse() @ rows @ prior) < 1e-5
        assert not fit.covariance[b, k:].any()
    assert tsb.FastSBL().solve(y[0], A).covariance.shape == (2, 2)
    assert distance(fit.predict(A)[0], fit.x @ A.T) < 1e-6


def test_ccm_finds_two_sources_on_a_grid_of_directions():
    A = (1j * math.pi * torch.arange(8)[:, None] * torch.arange(-90, 91).double().deg2rad().sin()).exp()
    x = torch.zeros(181, dtype=A.dtype).index_fill(0, torch.tensor([60, 120]), 1)
    found = errors(tsb.CCM()(A @ x + 0.02 * normal(50, 8, dtype=A.dtype), A), x)
    assert (found < 0.1).sum() >= 45


def test_ccm_tries_vamp_where_sbl_shares_its_mistake():
    y, A, x = sparse((60,), 30, 60, 8)
    assert (errors(tsb.CCM()(y, A), x) > 0.1).sum() <= 2


@pytest.mark.parametrize(
    ("m", "n", "correlation", "prob", "noise", "least"),
    [(250, 500, 0, 0.1, 0.002**0.5, 0.7), (100, 50, 0.9, 0.3, 0.039, 0.6)],
)
def test_the_variance_of_ccm_is_its_squared_error(m, n, correlation, prob, noise, least):
    places, count = torch.arange(n), 5000 // n
    A = normal(m, n) @ torch.linalg.cholesky(correlation ** (places[:, None] - places).abs().double()).T
    A, x = A / A.norm(dim=0), BernoulliGaussian(prob).sample((count, n), generator=seeded(1)).double()
    fit = tsb.CCM().solve(x @ A.T + noise * normal(count, m, seed=2), A)
    assert least < (fit.variance.sum(-1) / (fit.x - x).square().sum(-1)).median() < 1.6


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
def test_the_variance_of_ccm_is_exact_for_a_normal_prior_and_outlives_its_inputs(dtype):
    y, A, _ = sparse((2, 2), 12, 6, dtype=dtype, matrices=(2, 1))
    A, std = A * torch.linspace(0, 2, 6), torch.tensor(2.0)
    exact = (A.mH @ A / 0.3**2 + torch.eye(6) / 4).inverse().diagonal(dim1=-2, dim2=-1).real.expand(2, 2, 6)
    fit = tsb.CCM(tsb.priors.Gaussian(0, std), noise_std=0.3).solve(y, A)
    for tensor in (y, A, std, fit.x):
        tensor.mul_(3)
    assert distance(dict(fit.extras)["variance"], exact) < 5e-3
    assert torch.equal(pickle.loads(pickle.dumps(fit)).variance, fit.variance)


def test_the_variance_of_ccm_has_a_gradient():
    y, A, _ = sparse((), 10, 6, k=2, noise=0.1)
    solver = tsb.CCM(BernoulliGaussian(0.3), noise_std=0.1, tol=1e-13)
    assert torch.autograd.gradcheck(lambda y: solver.solve(y, A).variance, y.requires_grad_(), fast_mode=True)


def test_ccm_shows_the_prior_that_it_learned():
    A, x = normal(300, 400), BernoulliGaussian(0.15, 3.0).sample((2, 400), generator=seeded(1)).double()
    y = x @ A.T + normal(2, 300, seed=2)
    fit = tsb.CCM().solve(y, A)
    assert distance(fit.prior.prob[:, 0], (x != 0).double().mean(-1)) < 0.1
    assert distance(fit.prior.std.mean(-1), x.norm(dim=-1) / (x != 0).sum(-1).sqrt()) < 0.1
    assert distance(tsb.CCM(fit.prior, noise_std=fit.noise_std[:, None])(y, A, x0=fit.x), fit.x) < 1e-6
    assert tsb.CCM().solve(y[0], A).prior.std.shape == (400,)


@pytest.mark.parametrize("kind", [tsb.FastSBL, tsb.EMSBL, tsb.CCM])
@pytest.mark.parametrize("groups", [torch.ones(1, 1), torch.ones(1, 3), torch.eye(5)], ids=["one", "twins", "five"])
def test_replicates_without_noise_are_fitted_exactly(kind, groups):
    A = groups.double().repeat_interleave(16, 0)
    y = A @ torch.arange(1.0, A.shape[1] + 1).double()
    assert distance(A @ kind()(y, A), y) < 1e-3


@pytest.mark.parametrize(("rows", "noise"), [(slice(None), 1e-5), (slice(None, None, 2), 0.0)])
def test_a_smooth_kernel_with_hardly_any_noise_predicts_the_curve(rows, noise):
    t = torch.linspace(-10, 10, 121, dtype=torch.float64)
    A, curve = (-(t - t[:, None]).square() / 32).exp(), (t / math.pi).sinc()
    fit = tsb.FastSBL().solve((curve + noise * normal(121))[rows], A[rows])
    mean, std = fit.predict(A)
    assert (mean - curve).std() < 6e-5
    assert (A @ fit.x - mean).abs().max() < 1e-6
    assert (std > fit.noise_std).all()
    assert std.median() < 1.2 * fit.noise_std
    assert fit.covariance.isfinite().all()


def test_new_rows_may_be_sparse():
    A = normal(30, 8).relu()
    fit = tsb.FastSBL(fit_intercept=True).solve(2 * A[:, 3] + 1, A.to_sparse())
    assert distance(fit.predict(A[:4].to_sparse())[0], 2 * A[:4, 3] + 1) < 1e-6


@pytest.mark.filterwarnings("ignore::torchsparse_bayes.ConvergenceWarning")
def test_ccm_finds_a_cubic_among_nine_powers():
    t, x = 3 * torch.rand(100, 1, dtype=torch.float64, generator=seeded()), (torch.arange(9) < 4).double()
    A = t ** torch.arange(9)
    assert (errors(tsb.CCM()(A @ x + 0.05 * normal(20, 100), A), x) < 0.15).sum() >= 17


@pytest.mark.parametrize("noise", [None, 0.02])
def test_ccm_finds_three_sources_of_which_two_are_close(noise):
    angles = torch.arange(-90, 91, dtype=torch.float64).deg2rad()
    A, x = (1j * math.pi * torch.arange(8)[:, None] * angles.sin()).exp(), torch.zeros(181, dtype=torch.complex128)
    x[[70, 88, 130]] = 1
    assert (errors(tsb.CCM(noise_std=noise)(A @ x + 0.02 * normal(10, 8, dtype=x.dtype), A), x) < 0.1).sum() >= 9


def test_the_intercept_of_a_smooth_kernel_goes_with_its_coefficients():
    t = torch.linspace(-10, 10, 150, dtype=torch.float64)
    A, curve = (-(t - t[:, None]).square() / 32).exp(), 5 + (t / math.pi).sinc()
    fit = tsb.FastSBL(fit_intercept=True).solve(curve, A)
    assert (A @ fit.x + fit.intercept - curve).abs().max() < 1e-4


@pytest.mark.parametrize("intercept", [False, True])
def test_a_smooth_kernel_with_a_given_noise_follows_the_curve(intercept):
    t = torch.linspace(-10, 10, 150, dtype=torch.float64)
    A, curve = (-(t - t[:, None]).square() / 32).exp(), (t / math.pi).sinc()
    fit = tsb.FastSBL(noise_std=0.003, fit_intercept=intercept).solve(curve + 0.003 * normal(10, 150), A)
    assert (fit.x @ A.T + fit.intercept[:, None] - curve).std(-1).max() < 0.01
