import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes.metrics import nmse_db
from torchsparse_bayes.priors import BernoulliGaussian, BernoulliUniform, Discrete, Gaussian, GaussianMixture, Laplace

backends = pytest.mark.parametrize("backend", ["torch", "compiled"])
SPARSE = BernoulliGaussian(0.1)


def benchmark(count, correlation=0.0, noise=0.2**0.5 / 100):
    index = torch.arange(500)
    A = torch.randn(250, 500) @ torch.linalg.cholesky(correlation ** (index[:, None] - index).abs().float()).T
    A, x = A / A.norm(dim=0), SPARSE.sample((count, 500))
    return x @ A.T + noise * torch.randn(count, 250), A, x, noise


@backends
def test_orthogonal_columns_give_the_mean_over_all_supports(backend):
    A = torch.linalg.qr(torch.randn(9, 6, dtype=torch.float64)).Q * torch.linspace(0.5, 2, 6)
    y = torch.randn(9, dtype=torch.float64)
    supports = torch.cartesian_prod(*[torch.tensor([0.0, 1.0], dtype=torch.float64)] * 6)
    covariances = A * supports[:, None] @ A.T + 0.25 * torch.eye(9)
    log_joint = torch.distributions.MultivariateNormal(0 * y, covariances).log_prob(y)
    log_joint += (0.3 * supports + 0.7 * (1 - supports)).log().sum(-1)
    exact = log_joint.softmax(0) @ (supports * (covariances.inverse() @ y @ A))
    assert distance(tsb.CCM(BernoulliGaussian(0.3), noise_std=0.5, backend=backend)(y, A), exact) < 1e-12


@backends
@pytest.mark.parametrize("start", ["auto", "zero"])
def test_a_gaussian_prior_gives_the_exact_mean(backend, start):
    y, A, _ = sparse(m=8, n=12)
    exact = 0.5 + (y - 0.5 * A.sum(-1)) @ (A @ A.T + 0.25 * torch.eye(8)).inverse() @ A
    assert distance(tsb.CCM(Gaussian(0.5), noise_std=0.5, start=start, backend=backend)(y, A), exact) < 1e-7


@pytest.mark.parametrize(
    "prior",
    [SPARSE, BernoulliUniform(0.1, 1, 2), Laplace(0.3), Discrete([-1.5, 0, 1.5], [1, 8, 1]), Gaussian(),
     GaussianMixture([0.8, 0.2], [0, 1], [0.1, 1])],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::torchsparse_bayes.ConvergenceWarning")
def test_h_never_rises_and_is_what_the_docstring_says(prior):
    y, A, _ = sparse(m=8, n=12, noise=0.3)
    A = A * torch.linspace(0.8, 1.3, 12)
    solution = tsb.CCM(prior, noise_std=0.5, start="zero", max_iter=8).solve(y, A, history=True)
    assert solution.history.diff(dim=0).max() < 1e-12
    assert (solution.history[0] > solution.history[-1] + 1e-3).all()
    norms = A.norm(dim=0)
    penalty = (norms.square() * prior.mmse_penalty(solution.x, 0.5 / norms)).sum(-1)
    assert torch.allclose(solution.objective, (y - solution.x @ A.T).square().sum(-1) / 2 + penalty)


@pytest.mark.parametrize("start", ["adaptive", "annealed", "lasso", "lmmse", "vamp", "sbl", "zero"])
@pytest.mark.parametrize("tol", [0, None])
def test_backends_agree_from_every_start(start, tol):
    y, A, _ = sparse(m=14, n=12, noise=0.1)
    prior = BernoulliGaussian(torch.linspace(0.1, 0.3, 12), torch.tensor([[1.0], [2.0], [3.0]]))
    solver = tsb.CCM(prior, noise_std=[[0.1], [0.2], [0.15]], start=start, tol=tol, max_iter=100 if tol is None else 20)
    assert distance(solver(y, A, backend="compiled"), solver(y, A, backend="torch")) < 1e-8


@pytest.mark.parametrize("start", ["lasso", "sbl", "vamp"])
@pytest.mark.parametrize("tol", [0, None])
@pytest.mark.filterwarnings("ignore::torchsparse_bayes.ConvergenceWarning")
def test_each_sparse_start_is_one_sweep_from_the_signal(start, tol):
    y, A, x = sparse(m=60, n=90, k=6, noise=0.05)
    solver = tsb.CCM(SPARSE, noise_std=0.05, start=start, backend="torch", tol=tol, max_iter=1)
    assert distance(solver(y, A), x) < 0.07 < 0.5 < distance(solver(y, A, x0=y @ A.pinverse().T), x)


def test_the_default_start_nears_the_oracle_where_zero_sticks():
    y, A, x, noise = benchmark(40)
    oracle = nmse_db(tsb.SupportOracle()(y, A, support=x != 0), x)
    assert oracle < nmse_db(tsb.CCM(SPARSE, noise_std=noise)(y, A), x) < oracle + 1
    blind = tsb.CCM().solve(y, A)
    assert nmse_db(blind.x, x) < oracle + 1
    assert blind.noise_std.mean() == pytest.approx(noise, rel=0.05)
    assert nmse_db(tsb.CCM(SPARSE, noise_std=noise, start="zero", tol=0, max_iter=50)(y, A), x) > -3


def test_stuck_problems_are_restarted():
    y, A, x, noise = benchmark(20, correlation=0.9)
    assert nmse_db(tsb.CCM(SPARSE, noise_std=noise, start="adaptive", tol=0, max_iter=100)(y, A), x) > -15
    assert nmse_db(tsb.CCM(SPARSE, noise_std=noise)(y, A), x) < -36


def test_blocks_work_until_they_are_too_large():
    y, A, x, noise = benchmark(20)
    solver = {"noise_std": noise, "start": "annealed", "tol": 0, "max_iter": 16}
    assert nmse_db(tsb.CCM(SPARSE, block_size=50, **solver)(y, A), x) < -44
    with pytest.warns(tsb.ConvergenceWarning, match="DIVERGED"):
        tsb.CCM(SPARSE, noise_std=noise, start="zero", block_size=500)(y, A)


def test_the_net_whitens_only_as_far_as_the_noise_allows():
    y, A, x, _ = benchmark(30)
    net = tsb.CCM(SPARSE).unroll(16).requires_grad_(False)
    assert nmse_db(net(y, A), x) < -44.5
    left, _, right = torch.linalg.svd(A, full_matrices=False)
    A = left * 50 ** -torch.linspace(0, 1, 250) @ right
    A = A / A.norm(dim=0)
    assert nmse_db(net(x @ A.T, A), x) < -70


@pytest.mark.parametrize("learn", ["prior", "prior_per_coefficient", "matrices"])
@pytest.mark.parametrize(
    "prior", [None, SPARSE, BernoulliUniform(0.1, 1, 2), GaussianMixture([9, 1], [0, 0], [0.1, 1])]
)
def test_what_is_learned_on_request_starts_neutral_and_gets_a_gradient(prior, learn):
    y, A, x = sparse()
    net = tsb.CCM(prior).unroll(2, learn=learn, A=A)
    assert distance(net(y, A), tsb.CCM(prior).unroll(2)(y, A)) < 1e-12
    (net(y, A) - x).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.parameters())


def test_implicit_gradients_reach_the_prior_and_the_noise():
    y, A, _ = sparse((2,), m=12, n=8, noise=0.1)
    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.3, 1.2, 0.2)]
    solver = tsb.CCM(SPARSE, tol=1e-13)

    def outputs(prob, std, noise):
        solution = solver.solve(y, A, prob=prob, std=std, noise_std=noise)
        return solution.x.sum(-1), solution.variance.sum(-1), solution.objective

    assert torch.autograd.gradcheck(outputs, values)
    assert torch.autograd.grad(outputs(*values)[0].sum(), values[2])[0] != 0


def test_complex_symbols_are_detected():
    prior = Discrete([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    x, A = prior.sample((10, 16)), torch.randn(32, 16, dtype=torch.complex64)
    assert distance(tsb.CCM(prior, noise_std=0.3)(x @ A.T + 0.3 * torch.randn(10, 32, dtype=A.dtype), A), x) < 1e-4


def test_restarts_share_the_matrices_that_the_batch_shares(monkeypatch):
    A = (
        torch.randn(2, 40, 80).double()
        @ torch.linalg.cholesky(0.9 ** (torch.arange(80.0) - torch.arange(80)[:, None]).abs()).T.double()
    )
    x, noise = SPARSE.sample((7, 2, 80)).double(), torch.linspace(0.05, 0.1, 14).view(7, 2, 1)
    y = tsb.operators.Dense(A)(x) + noise * torch.randn(7, 2, 40)
    y[:3, 0] = 0  # so that the matrices have unequal numbers of stuck problems
    solver, shapes, start = tsb.CCM(SPARSE, noise_std=noise), [], tsb.VAMP.start
    expected = solver(y, A.expand(7, -1, -1, -1))
    monkeypatch.setattr(tsb.VAMP, "start", lambda self, problem: shapes.append(problem.A.shape) or start(self, problem))
    assert distance(solver(y, A), expected) < 1e-7
    assert shapes == [(2, 1, 40, 80)]
