import numpy as np
import pytest
import torch
from sklearn import linear_model

import torchsparse_bayes as tsb
from tests.problems import distance, shrunk, sparse
from torchsparse_bayes.penalties import L1, MCP, SCAD, ElasticNet, Group, Hard

backends = pytest.mark.parametrize("backend", ["torch", "compiled"])


@pytest.mark.parametrize(
    "solver",
    [tsb.Lasso(0.02), tsb.Lasso(0.02, backend="torch"), tsb.ADMM(L1(0.02)), tsb.LLA(L1(0.02)),
     tsb.ProximalGradient(ElasticNet(0.02, 0))],
)  # fmt: skip
def test_lasso_agrees_with_scikit_learn(solver):
    y, A, _ = sparse((4,), m=40, n=80, k=8, noise=0.05)
    A = A * torch.logspace(-1, 1, 80)
    peer = linear_model.Lasso(0.02 / 40, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, y.T)
    assert distance(solver(y, A), torch.tensor(peer.coef_)) < 1e-5


@backends
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_weighted_lasso_is_optimal_with_zero_weights(backend, dtype):
    y, A, _ = sparse(dtype=dtype, noise=0.1)
    lam = 0.2 * torch.rand(3, 30, dtype=torch.float64) * (torch.arange(30) > 2)
    x = tsb.Lasso(lam, backend=backend)(y, A)
    g = (y - x @ A.T) @ A.conj()
    assert (x[:, :3] != 0).all()
    assert (x == 0).any()
    assert torch.where(x != 0, (g - lam * x.sgn()).abs(), g.abs() - lam).max() < 1e-7


@backends
def test_the_measure_is_the_duality_gap(backend):
    y, A, _ = sparse()
    solution = tsb.Lasso(0.02, tol=1e-2, backend=backend).solve(y, A)
    r = y - solution.x @ A.T
    dual = r * (0.02 / (r @ A).abs().amax(-1, keepdim=True)).clamp(max=1)
    gap = solution.objective - (y.square() - (y - dual).square()).sum(-1) / 2
    assert torch.allclose(solution.measure, gap / solution.objective, rtol=1e-6)
    assert solution.measure.max() > 1e-6


@backends
def test_a_large_batch_drops_finished_problems_without_mixing_them_up(backend):
    y, A, _ = sparse((600,))
    lam = torch.logspace(-2, 0.5, 600, dtype=torch.float64)[:, None]
    solution = tsb.Lasso(lam, backend=backend).solve(y, A)
    assert solution.n_iter.unique().numel() > 4
    assert distance(solution.x[::50], tsb.Lasso(lam[::50])(y[::50], A)) < 1e-7


@pytest.mark.parametrize("penalty", [SCAD(0.1), MCP(0.1)])
@pytest.mark.parametrize("kind", [tsb.LLA, lambda p: tsb.LLA(p, backend="torch"), tsb.ProximalGradient, tsb.ADMM])
def test_concave_answers_are_stationary(kind, penalty):
    y, A, _ = sparse((6,), k=5, noise=0.1)
    x = kind(penalty)(y, A).requires_grad_()
    (slope,) = torch.autograd.grad(penalty(x).sum(), x)
    g = (y - x @ A.T) @ A
    assert torch.where(x != 0, (g - slope).abs(), g.abs() - 0.1).max() < 1e-7
    assert ((x.abs() > 0.1) & (x.abs() < 0.2)).any()


def test_group_lasso_is_optimal():
    y, A, _ = sparse(noise=0.1)
    lam = torch.linspace(0.1, 0.4, 10, dtype=torch.float64)
    x = tsb.ProximalGradient(Group(L1(lam), 3))(y, A)
    g, x = ((y - x @ A.T) @ A).view(3, 10, 3), x.view(3, 10, 3)
    size = x.norm(dim=-1, keepdim=True)
    assert 0 < (size > 0).sum() < 30
    assert torch.where(size > 0, (g - lam[:, None] * x / size).abs(), (g.norm(dim=-1) - lam)[..., None]).max() < 1e-7


def test_counted_steps_are_textbook_fista():
    y, A, _ = sparse()
    step, x, t = torch.linalg.matrix_norm(A, 2).item() ** -2, torch.zeros(3, 30).double(), 1
    z = x
    for _ in range(12):
        old, x = x, torch.nn.functional.softshrink(z + step * (y - z @ A.T) @ A, 0.05 * step)
        z, t = x + (t - 1) / ((1 + (1 + 4 * t * t) ** 0.5) / 2) * (x - old), (1 + (1 + 4 * t * t) ** 0.5) / 2
    assert distance(tsb.Lasso(0.05, tol=0, max_iter=12)(y, A), x) < 1e-12
    ista = tsb.ProximalGradient(L1(0.05), accelerate=False, tol=0, max_iter=1)
    assert distance(ista(y, A, x0=x), torch.nn.functional.softshrink(x + step * (y - x @ A.T) @ A, 0.05 * step)) < 1e-12


def test_momentum_restarts_where_it_points_uphill():
    y, A, _ = sparse(())
    step, t, restarts = torch.linalg.matrix_norm(A, 2) ** -2, 0, 0
    x = old = torch.zeros(30).double()
    for k, ours in enumerate(tsb.ProximalGradient(L1(0.05)).solve(y, A, iterates=True).iterates[:60], 1):
        t, before = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        z = x + (before - 1) / t * (x - old)
        x, old = shrunk(z + step * (y - A @ z) @ A, 0.05 * step), x
        if k % 5 == 0 and (z - x) @ (x - old) > 0:
            t, restarts = 1, restarts + 1
        assert distance(ours, x) < 1e-10
    assert restarts


def test_sparsa_takes_the_steps_of_its_paper():
    """So many problems that some steps are refused, and some only just."""
    y, A = torch.randn(3000, 2).double(), torch.tensor([[1.0, 0.1], [0, 0.2]]).double()

    def cost(x):
        return (y - x @ A.T).square().sum(-1, True) / 2 + 0.01 * x.abs().sum(-1, True)

    x, top = 0 * y, torch.linalg.matrix_norm(A, 2) ** 2
    alpha, costs = top.expand(3000, 1), cost(x).expand(-1, 5)
    for _ in range(8):
        new = shrunk(x + (y - x @ A.T) @ A / alpha, 0.01 / alpha)
        length, image = (v.square().sum(-1, True) for v in (new - x, (new - x) @ A.T))
        taken = cost(new) <= costs.amax(-1, True) - 0.005 * alpha * length
        x, costs = new.where(taken, x), torch.cat([costs[:, 1:], cost(new)], -1).where(taken, costs)
        alpha = (image / length).nan_to_num(top).where(taken, 2 * alpha).clamp(max=top)
    assert distance(tsb.SpaRSA(0.01, tol=0, max_iter=8)(y, A), x) < 1e-8


@backends
def test_omp_agrees_with_scikit_learn(backend):
    y, A, _ = sparse((5,), m=40, n=80, k=8, noise=0.2)
    scales = torch.logspace(-2, 2, 80, dtype=torch.float64)
    solution = tsb.OMP(12, backend=backend).solve(y, A * scales)
    peer = torch.tensor(linear_model.orthogonal_mp(A.numpy(), y.T.numpy(), n_nonzero_coefs=12).T)
    assert distance(solution.x * scales, peer) < 1e-10
    assert torch.equal(solution.support, peer != 0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("rank", [45, 30])
def test_a_long_pursuit_of_a_batch_is_the_greedy_least_squares_fit(dtype, rank):
    y, A, _ = sparse((40,), m=45, n=91, k=8, noise=0.2, dtype=dtype)
    A[rank:] = 0
    found = tsb.OMP(42, backend="compiled")(y, A).numpy()
    for target, x in zip(y.numpy(), found, strict=True):
        chosen, residual, columns = [], target, A.numpy()
        for _ in range(min(rank - 1, 42)):  # in the last dimension all columns tie
            chosen.append((abs(residual @ columns.conj()) / np.linalg.norm(columns, axis=0)).argmax())
            residual = target - columns[:, chosen] @ np.linalg.lstsq(columns[:, chosen], target, rcond=None)[0]
        assert x[chosen].all()
        assert np.count_nonzero(x) == min(rank, 42)
        assert np.allclose((target - columns @ x)[:rank], residual[:rank] * (rank > 42), atol=1e-8)


@backends
def test_repeated_columns(backend):
    A, y = torch.tensor([[1.0, 1, 0], [0, 0, 1]]), torch.tensor([3.0, 0])
    assert tsb.Lasso(1, backend=backend)(y, A)[:2].sum() == pytest.approx(2, abs=1e-4)
    assert tsb.OMP(2, backend=backend)(y, A).tolist() == [3, 0, 0]


@pytest.mark.parametrize("shape", [(20, 30), (30, 20)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_linear_estimates_agree_with_the_formula(shape, dtype):
    y, A, _ = sparse(m=shape[0], n=shape[1], dtype=dtype)
    mean, std = torch.randn(shape[1], dtype=dtype), torch.rand(shape[1], dtype=torch.float64) + 0.5
    root = torch.randn(shape[1], 8, dtype=dtype)
    for solver, covariance in [
        (tsb.LMMSE(tsb.priors.Gaussian(mean, std), noise_std=0.3), std.square().diag().to(dtype)),
        (tsb.VAMP(tsb.priors.Gaussian(mean, std), noise_std=0.3), std.square().diag().to(dtype)),
        (tsb.LMMSE(noise_std=0.3, mean=mean, covariance=root @ root.mH), root @ root.mH),
    ]:
        gain = covariance @ A.mH @ (A @ covariance @ A.mH + 0.09 * torch.eye(shape[0], dtype=dtype)).inverse()
        assert distance(solver(y, A), mean + (y - A @ mean) @ gain.T) < 1e-7


@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
def test_ridge_gradient_survives_repeated_singular_values(shape):
    y, A = torch.randn(shape[0], dtype=torch.complex128), torch.eye(*shape, dtype=torch.complex128)
    assert torch.autograd.gradcheck(lambda A: tsb.LMMSE(tsb.priors.Gaussian(), noise_std=0.5)(y, A), A.requires_grad_())
    assert distance(tsb.LMMSE(tsb.priors.Gaussian(), noise_std=0.5)(y, A), A.mH @ y / 1.25) < 1e-12


def test_the_oracle_is_least_squares_on_each_support():
    y, A, _ = sparse()
    support = torch.arange(30) < torch.tensor([[0], [4], [11]])
    x = tsb.SupportOracle()(y, A, support=support)
    assert (x[~support] == 0).all()
    assert (
        distance(tsb.SupportOracle().solve(y, A, support=support).objective, (y - x @ A.T).square().sum(-1) / 2) < 1e-9
    )
    for row in (1, 2):
        assert np.allclose(x[row, support[row]], np.linalg.lstsq(A[:, support[row]], y[row])[0])
    with pytest.raises(ValueError, match="support="):
        tsb.SupportOracle()(y, A)


def test_a_hard_threshold_has_a_gradient_only_in_a_training_net():
    y, A, x = sparse()
    with pytest.raises(ValueError, match="lam requires a gradient"):
        tsb.ProximalGradient(Hard(torch.nn.Parameter(torch.tensor(0.3))))(y, A)
    net = tsb.ProximalGradient(Hard(0.3)).unroll(3)
    (net(y, A) - x).square().sum().backward()
    assert (net.raw_threshold.grad != 0).all()
    assert torch.equal(net(y, A), net.eval()(y, A))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("tol", [0, 1e-4])
@pytest.mark.parametrize(
    "solver", [tsb.ProximalGradient(L1(0.05)), tsb.ProximalGradient(L1(0.05), accelerate=False), tsb.LLA(MCP(0.1))]
)
def test_a_large_batch_takes_the_steps_of_a_small_one(solver, tol, dtype):
    y, A, x = sparse((70,), dtype=dtype)
    A, x0, options = A * torch.linspace(0.8, 1.2, 30), x / 2, {"tol": tol, "max_iter": 9000 if tol else 12}
    whole, part = (solver(y[:n], A, x0=x0[:n], backend="torch", **options) for n in (70, 5))
    assert distance(whole[:5], part) < 1e-10
    assert torch.equal(x0, x / 2)


def test_adaptive_steps_beat_fista_and_survive_coherent_columns():
    y, A, _ = sparse((3,), m=60, n=120, k=8, noise=0.02)
    for matrix in (A, A + A.roll(1, 1) + A.mean(1, keepdim=True)):
        ours = tsb.Lasso(0.02, backend="torch", tol=1e-6).solve(y, matrix)
        fista = tsb.Lasso(0.02, gradient="backprop", tol=1e-6).solve(y.clone().requires_grad_(), matrix)
        assert torch.allclose(ours.objective, fista.objective, rtol=1e-4)
        assert distance(ours.x, fista.x) < 0.01
        assert ours.n_iter.sum() < 0.75 * fista.n_iter.sum()
