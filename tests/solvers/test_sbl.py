import pytest
import torch
from torch.distributions import MultivariateNormal

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes.core import staging
from torchsparse_bayes.metrics import nmse_db
from torchsparse_bayes.priors import BesselK, ThreeLayer

PRIORS = pytest.mark.parametrize(
    "prior",
    [BesselK(0, 0), BesselK(0.5, 1), BesselK(1, 0), BesselK(1.25, 1), ThreeLayer(1, 1, 0.1), BesselK(1, None)],
    ids=repr,
)
FIELDS = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
SOLVERS = pytest.mark.parametrize("kind", [tsb.FastSBL, tsb.EMSBL])


def prior_variances(fit):
    model, state = fit._posterior
    return state.variances * (model.scale / model.norms) ** 2


@PRIORS
@FIELDS
@pytest.mark.parametrize("snapshots", [1, 3])
def test_the_answer_is_stationary_for_the_written_objective(prior, dtype, snapshots):
    y, A, _ = sparse((snapshots,), 12, 16, k=2, dtype=dtype, noise=0.2)
    A, rho = A * torch.linspace(0.5, 2, 16), 1 if dtype.is_complex else 0.5
    options = {"noise_std": 0.2, "shared_support": True, "tol": 1e-12}
    for solver in (tsb.FastSBL(prior, **options), tsb.EMSBL(prior, update="fixed_point", **options)):
        fit = solver.solve(y, A)
        gamma = prior_variances(fit)[0].requires_grad_()
        C = (A * gamma) @ A.mH + 0.04 * torch.eye(12, dtype=torch.float64)
        evidence = -rho * (snapshots * C.slogdet()[1] + (y.conj() @ C.inverse() @ y.T).trace().real)
        (slope,) = torch.autograd.grad(evidence, gamma)
        if isinstance(prior, ThreeLayer):
            rate = 1 / (gamma + 0.1)
        else:
            squares = A.norm(dim=0) ** 2
            rate = (fit.support.sum() - 1) * squares / (gamma * squares).sum() if prior.rate is None else prior.rate
        assert fit.support.sum() >= 2
        assert ((slope - rate) * gamma + prior.concentration - 1)[fit.support].abs().max() < 1e-3
        assert distance(fit.x, gamma * (y @ C.inverse().T @ A.conj())) < 1e-8


@PRIORS
@FIELDS
@pytest.mark.parametrize("noise_std", [0.1, None])
def test_backends_make_the_same_moves(prior, dtype, noise_std):
    y, A, _ = sparse((2, 2), 16, 12, dtype=dtype, noise=0.1, matrices=(2, 1))
    solver = tsb.FastSBL(prior, noise_std=noise_std, shared_support=True, fit_intercept=True, tol=0, max_iter=25)
    assert distance(solver(y, A[:, 0], backend="torch"), solver(y, A[:, 0], backend="compiled")) < 1e-7


@pytest.mark.parametrize("prior", [BesselK(0, 1), BesselK(1, 0), BesselK(1.5, 2), ThreeLayer(1, 1, 0.1)], ids=repr)
def test_orthonormal_columns_give_the_scalar_rule(prior):
    y = torch.linspace(-4, 4, 15, dtype=torch.float64)
    assert distance(tsb.FastSBL(prior, noise_std=0.5, tol=1e-13)(y, torch.eye(15)), prior.threshold(y, 0.5)) < 1e-5


@SOLVERS
def test_the_evidence_of_the_relevance_vector_machine_never_falls(kind):
    y, A, _ = sparse(noise=0.1)
    solver = kind(BesselK(1, 0), noise_std=0.1, tol=0)
    rises = torch.stack([solver.solve(y, A, max_iter=n).log_evidence for n in range(1, 12)]).diff(dim=0)
    assert rises.min() > -1e-9
    assert rises.sum(0).min() > 1


@SOLVERS
def test_the_complex_mean_and_evidence_are_those_of_a_circular_normal(kind):
    y, A, _ = sparse((), dtype=torch.complex128, noise=0.05)
    fit = kind(tol=0, max_iter=8, backend="torch").solve(y, A)
    C = (A * prior_variances(fit)[0]) @ A.mH + fit.noise_std**2 * torch.eye(20).double()
    assert distance(fit.x, prior_variances(fit)[0] * (A.mH @ C.inverse() @ y)) < 1e-8
    assert torch.allclose(fit.log_evidence, -(torch.pi * C).slogdet()[1] - (y.conj() @ C.inverse() @ y).real)


def test_ems_measure_is_the_largest_change_of_a_variance():
    (y, A, _), solver = sparse((), noise=0.1), tsb.EMSBL(BesselK(1, 0), tol=0)
    for steps in (2, 6, 40):
        fits = [solver.solve(y, A, max_iter=n) for n in (steps - 1, steps)]
        (old, new), (before, noise) = map(prior_variances, fits), (fit.noise_std**2 for fit in fits)
        change = max(((new - old).abs() / (new + noise)).max(), (before / noise - 1).abs())
        assert torch.allclose(fits[1].measure, change**2)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_a_learned_noise_is_stationary_and_the_search_for_it_ends(backend):
    y, A, _ = sparse((), 30, 10, noise=0.1)
    fit = tsb.FastSBL(BesselK(1, 0), backend=backend, tol=1e-10, max_iter=200).solve(y, A)
    noise = fit.noise_std.square().requires_grad_()
    evidence = MultivariateNormal(0 * y, (A * prior_variances(fit)[0]) @ A.T + noise * torch.eye(30)).log_prob(y)
    assert abs(torch.autograd.grad(evidence, noise)[0] * noise) < 1e-3


@SOLVERS
@pytest.mark.parametrize(("m", "n"), [(20, 30), (30, 10)])
def test_extras_match_the_gaussian_formulas(kind, m, n):
    y, A, _ = sparse((), m, n, noise=0.05)
    fit, new = kind().solve(3 * y, 2 * A), torch.randn(5, n, dtype=torch.float64)
    gamma = prior_variances(fit)[0].diag()
    C = 4 * A @ gamma @ A.T + fit.noise_std**2 * torch.eye(m)
    posterior = gamma - 4 * gamma @ A.T @ C.inverse() @ A @ gamma
    assert torch.allclose(fit.log_evidence, MultivariateNormal(0 * y, C).log_prob(3 * y))
    assert distance(fit.variance, posterior.diag()) < 1e-7
    assert torch.equal(fit.support, fit.x != 0)
    mean, std = fit.predict(new)
    assert distance(mean, new @ fit.x) < 1e-9
    assert distance(std**2, (new @ posterior @ new.T).diag() + fit.noise_std**2) < 1e-7
    with pytest.raises(ValueError, match="A_new has shape"):
        fit.predict(new[:, 1:])


@SOLVERS
def test_an_intercept_absorbs_offsets_and_intervals_cover(kind):
    y, A, _ = sparse((40,), 200, 12, noise=0.02)
    A = torch.cat([A, torch.full((200, 1), 0.1)], 1)
    fit, moved = (kind(fit_intercept=True).solve(y[:, :100] + 5, A[:100] + offset) for offset in (0, 100))
    (mean, std), (other_mean, other_std) = fit.predict(A[100:]), moved.predict(A[100:] + 100)
    assert distance(other_mean, mean) < 1e-8
    assert distance(other_std, std) < 1e-6
    assert distance(moved.x @ (A[100:] + 100).T + moved.intercept[:, None], mean) < 1e-8
    assert not moved.support[:, -1].any()
    assert 0.87 < ((y[:, 100:] + 5 - mean).abs() < 1.645 * std).double().mean() < 0.93


@SOLVERS
def test_y_outside_the_columns_leaves_an_empty_support(kind):
    fit = kind().solve(torch.eye(5)[4], torch.eye(5)[:, :3])
    assert fit.support.tolist() == [False] * 3
    assert torch.allclose(fit.predict(torch.ones(2, 3))[1], torch.tensor(0.2**0.5), rtol=1e-2)


@SOLVERS
@pytest.mark.parametrize(("m", "n"), [(20_000, 10), (20, 2000)])
def test_lopsided_problems(kind, m, n):
    y, A, x = sparse((), m, n, k=1)
    assert distance(kind(noise_std=0.01)(y, A), x) < 0.1


@FIELDS
@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("known", [True, False])
def test_single_precision_holds_at_80_db(dtype, backend, known):
    y, A, x = sparse((4,), 50, 100, 8, torch.complex64 if dtype.is_complex else torch.float32, noise=6e-5)
    found = tsb.FastSBL(noise_std=6e-5 if known else None, backend=backend)(y, A)
    assert nmse_db(found, x) < nmse_db(tsb.SupportOracle()(y, A, support=x != 0), x) + 4 < -80


@SOLVERS
def test_noiseless_data_are_fitted(kind):
    y, A, x = sparse(noise=0)
    assert distance(kind()(y, A), x) < 1e-6
    assert distance(kind(noise_std=0.0)(y, A), x) < 1e-4


@SOLVERS
def test_snapshots_find_a_support_that_one_cannot(kind):
    A, x = sparse(m=12, n=40)[1], torch.randn(2, 10, 40).double() * (torch.arange(40) < 7)
    y = x @ A.T + 0.01 * torch.randn(2, 10, 12)
    fit = kind(noise_std=0.01, shared_support=True).solve(y, A)
    assert nmse_db(fit.x, x) < -30 < -10 < nmse_db(kind(noise_std=0.01)(y, A), x)
    assert (fit.support.shape, fit.variance.shape, fit.intercept.shape) == ((2, 40), x.shape, (2, 10))
    assert fit.predict(A[:5])[1].shape == (2, 10, 5)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_a_second_attempt_frees_a_noise_that_hid_columns(backend):
    _, A, x = sparse((6,), 40, 80, 7)
    left, _, right = torch.linalg.svd(A, full_matrices=False)
    A = left * torch.logspace(0, -2, 40) @ right
    y, solver = x @ A.T + 1e-4 * torch.randn(6, 40), tsb.FastSBL(backend=backend)
    assert nmse_db(solver(y, A), x) < -40 < -15 < nmse_db(solver(y, A, x0=0 * x), x)
    assert distance(solver.solve(y, A, iterates=True).iterates[-1], x) < 0.01


@SOLVERS
def test_hyperparameters_get_their_gradients(kind):
    y, A, _ = sparse((2, 2), 14, 8, noise=0.1)

    def answer(p):
        options = {"shared_support": True, "fit_intercept": True, "tol": 1e-14}
        fit = kind(ThreeLayer(*p[:3]), noise_std=p[3], **options).solve(y, A)
        return torch.stack([fit.x.square().sum(), fit.log_evidence.sum(), fit.predict(A)[1].sum()])

    p = torch.tensor([0.3, 1.5, 0.5, 0.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(answer, p, eps=1e-5, atol=1e-4, fast_mode=True)
    assert torch.autograd.grad(answer(p)[0], p)[0].all()


def test_refusals():
    y, A, _ = sparse()
    for prior, message in [
        (BesselK(1.6, 1), "concentration must be at most 1.5"),
        (BesselK(1.5, 0), "rate must be positive"),
        (ThreeLayer(0, 0.5, 1), "hyper_concentration must be at least 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            tsb.FastSBL(prior)(y, A)
    with pytest.raises(TypeError, match="BesselK"):
        tsb.EMSBL(tsb.priors.Laplace())
    with pytest.raises(ValueError, match="signal_shape"):
        tsb.EMSBL().unroll(2, learn=("coupling",), A=A)


def test_learned_variances_and_coupling_start_neutral_and_learn_a_profile():
    A, learn = sparse(m=10)[1].float(), ("prior_per_coefficient", "coupling")
    x = torch.randn(64, 30) * 0.7 ** torch.arange(30)
    y, solver = x @ A.T, tsb.EMSBL(BesselK(1, 0), noise_std=0.01)
    exact = solver.unroll(2, learn=learn, init="exact", signal_shape=(5, 6)).eval()
    assert distance(exact(y, A), solver(y, A, tol=0, max_iter=2)) < 1e-6
    net = solver.unroll(2, learn=learn, signal_shape=(5, 6))
    optimizer, before = torch.optim.Adam(net.parameters(), lr=0.2), nmse_db(net(y, A), x)
    for _ in range(25):
        optimizer.zero_grad()
        nmse_db(net(y, A), x).backward()
        assert all((parameter.grad != 0).all() for parameter in net.parameters())
        optimizer.step()
    assert nmse_db(net(y, A), x) < before - 8


def test_the_fast_net_learns_to_prune():
    y, A, x = sparse((64,), noise=0.1, k=2)
    net = tsb.FastSBL(BesselK(1, 0), noise_std=0.1).unroll(12)
    optimizer, before = torch.optim.Adam(net.parameters(), lr=0.2), nmse_db(net(y, A), x)
    for _ in range(12):
        optimizer.zero_grad()
        nmse_db(net(y, A), x).backward()
        optimizer.step()
    assert nmse_db(net.eval()(y, A), x) < before - 2


@FIELDS
def test_sparsa_is_the_lasso_and_reweighting_repeats_it(dtype):
    y, A, _ = sparse(dtype=dtype)
    first = tsb.Lasso(0.05)(y, A)
    assert distance(tsb.SpaRSA(0.05)(y, A), first) < 1e-6
    second = tsb.Lasso(0.05 * 0.1 / (first.abs() + 0.1))(y, A)
    assert distance(tsb.SpaRSA(0.05, delta=0.1, rounds=2)(y, A), second) < 1e-6 < distance(first, second)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_full_slots_are_reported_if_a_column_waits(backend, monkeypatch):
    monkeypatch.setattr(tsb.FastSBL, "capacity", lambda *_: 2)
    y = torch.tensor([[3.0, 2, 1, 0], [3, 2, 0, 0]], dtype=torch.float64)
    with pytest.warns(tsb.ConvergenceWarning, match="1 of 2"):
        fit = tsb.FastSBL(noise_std=0.1, backend=backend).solve(y, torch.eye(4))
    assert fit.status.tolist() == [tsb.Status.STALLED, tsb.Status.CONVERGED]
    assert fit.measure[0] > 10


def test_a_second_start_shares_the_matrices_that_the_batch_shares(monkeypatch):
    y, A, _ = sparse((2, 5), matrices=(2, 1), noise=0.2)
    y[0, :2] = 0  # so that the matrices have unequal numbers of doubtful problems
    expected, shapes, run = tsb.FastSBL()(y, A.expand(-1, 5, -1, -1)), [], staging.choose
    monkeypatch.setattr(staging, "choose", lambda *given: shapes.append(given[1].A.shape) or run(*given))
    assert distance(tsb.FastSBL()(y, A), expected) < 1e-7
    assert shapes == [(2, 1, 20, 30)] * 2


def test_the_x_of_a_subclass_s_own_step_is_not_refitted():
    class Clamped(tsb.FastSBL):
        def step(self, problem, state, layer):
            state = super().step(problem, state, layer)
            return state.replace(x=state.x.relu())

    y, A, x = sparse()
    assert distance(Clamped(noise_std=0.01)(y, A), x.relu()) < 0.05
