import numpy as np
import pytest
import scipy.stats
import torch

import torchsparse_bayes as tsb
from tests.problems import clipped, distance, seeded, sparse
from torchsparse_bayes.backends.numba import samplers_kernel as chains
from torchsparse_bayes.priors import Democratic, moves
from torchsparse_bayes.solvers.antisparse import conditional

A = torch.tensor([[1, 0.5], [0.2, -0.9], [0.4, 0.6]], dtype=torch.float64)
Y = torch.tensor([1, -0.4, 0.7], dtype=torch.float64)
samplers = pytest.mark.parametrize("kind", [tsb.AntiSparseGibbs, tsb.AntiSparsePMALA])
backends = pytest.mark.parametrize("backend", ["torch", "compiled"])


def geweke(kind, backend, hierarchical, count=4000):
    """The largest z-score between the prior and where it is after 8 rounds of new data and one step."""
    matrix = torch.tensor([[1, 0.3, 0], [-0.5, 0.8, 0], [0.2, 0.4, 0]], dtype=torch.float64)
    matrix[1, 2] = 0.0 if hierarchical else 1.2  # a zero column follows the prior
    ones, gamma = torch.ones(count, 1, dtype=torch.float64), torch.distributions.Gamma
    model = {"noise_prior": "inverse_gamma", "rate_prior": (6, 3)} if hierarchical else {"rate": 6.0}
    solver = kind(noise_std=0.5, **model, n_samples=1, burn_in=0, n_chains=1, tol=0, backend=backend)

    def prior():
        return Democratic(3, 3 * gamma(6 * ones[:, 0], 3).sample() if hierarchical else 6 * ones[:, 0]).sample()

    def features(x):
        peak = x.abs().amax(-1, keepdim=True)
        return torch.cat([x, x.abs(), peak, peak.log(), (x @ matrix.T).abs()], -1)

    x = prior()
    for _ in range(8):
        noise = gamma(3 * ones, 0.5).sample().rsqrt() if hierarchical else 0.5
        x = solver(x @ matrix.T + noise * torch.randn_like(x), matrix, x0=x)
    ours, theirs = features(x), features(prior())
    return ((ours.mean(0) - theirs.mean(0)) / ((ours.var(0) + theirs.var(0)) / count).sqrt()).abs().max()


@samplers
@backends
@pytest.mark.parametrize("hierarchical", [False, True])
def test_geweke(kind, backend, hierarchical):
    assert geweke(kind, backend, hierarchical) < 3.5


def test_geweke_fails_without_the_proposal_ratio(monkeypatch):
    monkeypatch.setattr(moves, "_proposal_ratio", lambda *_: 0.0)
    assert geweke(tsb.AntiSparsePMALA, "torch", False) > 6


@samplers
@backends
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({"noise_std": 0.5, "rate": 2.0}, [0.5477, 0.5206]),
        ({"noise_std": 0.5**0.5, "noise_prior": "inverse_gamma", "rate_prior": (6, 3)}, [0.3786, 0.3725]),
    ],
)
def test_the_mean_agrees_with_quadrature(kind, backend, model, expected):
    lengths = {"n_chains": 1000, "n_samples": 40} if backend == "torch" else {"n_samples": 30_000}
    assert kind(**model, **lengths, burn_in=15, backend=backend)(Y, A).tolist() == pytest.approx(expected, abs=0.008)


@pytest.mark.parametrize(
    ("centre", "s", "peak", "rate"),
    [
        (0.3, 1, 0.5, 2),
        (-3, 0.5, 1, 10),
        (1.01, 1e-3, 1, 1e5),
        (0.2, 1, 0, 3),
        (5, 1, 0.01, 50),
        (0.9, 0.1, 1, 1),
        (-1.2, 1, 0.6, 40),
    ],
)
def test_the_conditional_agrees_with_its_density(centre, s, peak, rate):
    seed = np.ones(1, np.uint64)
    values = torch.tensor([centre, s, peak, rate], dtype=torch.float64)[:, None].expand(-1, 5000)
    draws = [[chains.entry(seed, *values[:, 0].tolist(), tries) for _ in range(5000)] for tries in (0, 6)]
    draws.append(conditional.draw(*values, *torch.rand(2, 5000, dtype=torch.float64)).numpy())
    grid = np.linspace(np.min(draws) - np.ptp(draws), np.max(draws) + np.ptp(draws), 100_001)
    log_density = -((grid - centre) ** 2) / (2 * s * s) - rate * np.maximum(abs(grid) - peak, 0)
    cdf = np.cumsum(np.exp(log_density - log_density.max()))
    for sample in draws:
        assert scipy.stats.kstest(sample, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-3


def test_the_gaussian_baseline_has_the_exact_moments():
    solution = tsb.GaussianGibbs(noise_std=0.5, rate=2.0, n_chains=500, n_samples=40, burn_in=0).solve(Y, A)
    covariance = (4 * A.T @ A + 2 * torch.eye(2)).inverse()
    assert distance(solution.x, 4 * covariance @ A.T @ Y) < 0.02
    assert distance(solution.samples.flatten(0, 1).T.cov(), covariance) < 0.03


@samplers
@backends
def test_the_extras_describe_the_samples(kind, backend):
    solver = kind(noise_std=0.5, rate=2.0, n_samples=30, burn_in=4, n_chains=3, tol=0, backend=backend)
    y = torch.stack([Y, -2 * Y])
    solution = solver.solve(y, A, generator=seeded())
    samples = solution.samples
    assert samples.shape == (2, 3, 30, 2)
    assert torch.allclose(solution.x, samples.mean((1, 2)))
    draws = samples.flatten(1, 2)
    cost = 2 * (y[:, None] - draws @ A.T).square().sum(-1) + 2 * draws.abs().amax(-1)
    assert torch.equal(solution.x_map, draws[[0, 1], cost.argmin(-1)])
    halves = samples.reshape(2, 6, 15, 2)
    within = halves.var(2).mean(1)
    assert torch.allclose(solution.rhat, (14 / 15 + halves.mean(2).var(1) / within).sqrt())
    assert torch.allclose(solution.fitra_lam, torch.full((2, 1), 0.5).double())
    assert torch.allclose(torch.stack([solution.noise_std, 1 / solution.rate]), torch.tensor(0.5).double())
    solver.thin = 4
    assert torch.equal(solver.solve(y, A, generator=seeded()).samples, samples[:, :, 3::4])
    solver.keep_samples = False
    lean = solver.solve(y, A, generator=seeded())
    assert lean.samples.numel() == 0
    assert torch.equal(lean.ess, solution.ess)


@samplers
def test_the_effective_size_predicts_the_scatter_of_the_mean(kind):
    matrix = torch.tensor([[1, 1.0]]).double()
    solution = kind(noise_std=0.3, rate=2.0, n_samples=1000, burn_in=200, tol=0).solve(Y[:1].expand(200, 1), matrix)
    assert solution.ess.median() == pytest.approx(
        float(solution.samples[..., 0].var() / solution.x[:, 0].var()), rel=0.3
    )
    assert solution.acceptance.mean() == pytest.approx(1 if kind is tsb.AntiSparseGibbs else 0.5, abs=0.03)


def test_chains_that_do_not_mix_say_so():
    y, matrix, _ = sparse((50,), dtype=torch.float32)
    for solver in (
        tsb.AntiSparsePMALA(step_size=100.0, n_samples=40, burn_in=10),
        tsb.AntiSparsePMALA(noise_std=1e-5, n_samples=40, burn_in=10),
        tsb.AntiSparseGibbs(noise_std=1e-5, n_samples=40, burn_in=10),
        tsb.AntiSparseGibbs(noise_std=1e-5, n_samples=8, burn_in=0, backend="torch"),
    ):
        with pytest.warns(tsb.ConvergenceWarning, match="50 of 50 problems .NOT_MIXED"):
            assert solver.solve(y, matrix).samples.isfinite().all()


def test_the_noise_is_learned_when_the_data_can_tell():
    y, matrix, _ = sparse((20,), m=200, n=5, noise=0.03)
    for prior in ("auto", "jeffreys"):
        solver = tsb.AntiSparseGibbs(noise_prior=prior, n_samples=300, burn_in=50)
        assert solver.solve(y, matrix).noise_std.mean() == pytest.approx(0.03, rel=0.05)
    with pytest.warns(UserWarning, match="improper"):
        solver(Y[:2], A.T, tol=0)
    with pytest.raises(ValueError, match="no gradient"):
        solver(Y.clone().requires_grad_(), A)


@pytest.mark.parametrize("form", ["torch", "compiled", "net"])
def test_one_langevin_move_agrees_with_quadrature(form):
    """The accept step makes up for any proposal in the long run, so only a single move can show a wrong one."""
    start, axis = torch.tensor([1.0, -0.6]).double(), torch.linspace(-3, 3, 151).double()
    solver = tsb.AntiSparsePMALA(noise_std=0.5, rate=3.0, step_size=0.15, n_moves=1, n_chains=20_000, tol=0)
    delta, threshold = 0.15, 1
    if form == "net":
        net = solver.unroll(1).requires_grad_(False)
        net.raw_step.fill_(0.3), net.raw_threshold.fill_(0.7)
        delta, threshold = delta * net.layer_values()["step"], net.layer_values()["threshold"]
    found = net(Y, A, x0=start) if form == "net" else solver(Y, A, x0=start, max_iter=1, backend=form)

    def log_flow(x, to):
        r = Y - x @ A.T
        centre = clipped(x + 2 * delta * r @ A, 1.5 * delta * threshold)
        log_proposal = -(to - centre).square().sum(-1) / (2 * delta)
        return log_proposal, log_proposal - 2 * r.square().sum(-1) - 3 * x.abs().amax(-1)

    grid = torch.cartesian_prod(axis, axis)
    (log_proposal, there), (_, back) = log_flow(start, grid), log_flow(grid, start)
    expected = start + (log_proposal.softmax(0) * (back - there).clamp(max=0).exp()) @ (grid - start)
    assert found.tolist() == pytest.approx(expected.tolist(), abs=0.01)


def test_an_exact_net_takes_the_samplers_steps():
    solver = tsb.AntiSparsePMALA(n_moves=2, backend="torch")
    steps = solver(Y, A, tol=0, max_iter=6, generator=seeded())
    assert distance(solver.unroll(6, init="exact")(Y, A, generator=seeded()), steps) < 1e-12
