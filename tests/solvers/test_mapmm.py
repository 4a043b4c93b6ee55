import itertools

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import Matrix, distance, sparse
from torchsparse_bayes.priors import Gaussian, Laplace, PointMass
from torchsparse_bayes.solvers.mapmm import linear, model, starts
from torchsparse_bayes.states import Bernoulli, Categorical, Chain, Ising, Submodular, Tree

N = 12
lenient = pytest.mark.filterwarnings("ignore::torchsparse_bayes.ConvergenceWarning")
COMPONENTS = {
    "normal": [Gaussian(0.0, 0.1), Gaussian(torch.linspace(-1, 1, N), torch.linspace(1, 2, N))],
    "point": [PointMass(), Gaussian(0.0, 1.5)],
    "laplace": [Laplace(0.1), Laplace(1.5)],
    "mixed": [PointMass(), Laplace(1.0)],
    "shifted": [PointMass(mean=torch.linspace(-0.5, 0.5, N)), Laplace(1.0, mean=0.4)],
    "three": [PointMass(), Gaussian(1.0, 0.5), Gaussian(-1.0, 1.0)],
}


def state_prior(name, count=2):
    transition, initial = 0.2 + 2 * torch.eye(count), torch.ones(count)
    return {
        "independent": lambda: Bernoulli(0.3) if count == 2 else Categorical([0.6, 0.2, 0.2]),
        "chain": lambda: Chain(transition, initial),
        "tree": lambda: Tree([-1, *[i // 2 for i in range(1, N)]], transition, initial),
        "ising": lambda: Ising.lattice((3, 4), 0.3, 0.2),
        "submodular": lambda: Submodular(lambda s: s.sum().sqrt()),
    }[name]()


def problem(loss, seed=0, m=9):
    y, A, _ = sparse((2,), m=m, n=N, seed=seed, dtype=torch.complex128 if loss == "complex" else torch.float64)
    return (y.sign(), 4 * A, {"loss": loss}) if loss == "logistic" else (y, A, {"noise_std": 0.2})


def objective(y, A, x, states, solver):
    """J from the priors' own densities."""
    fit = x @ A.T
    if solver.loss == "logistic":
        likelihood = torch.nn.functional.logsigmoid(y * fit)
    else:
        likelihood = Gaussian(0.0, solver.noise_std).log_prob(y - fit)
    densities = torch.stack([prior.log_prob(x) for prior in solver.components], -1).gather(-1, states[..., None])
    return solver.states.cost(states, torch.float64) - likelihood.sum(-1) - densities.sum((-2, -1))


MODELS = [
    (kind, prior)
    for kind, prior in itertools.product(COMPONENTS, ["independent", "chain", "tree", "ising", "submodular"])
    if kind not in ("three", "shifted") or prior not in ("ising", "submodular")
]


@lenient
@pytest.mark.parametrize("loss", ["real", "complex", "logistic"])
@pytest.mark.parametrize(("kind", "prior"), MODELS)
def test_the_objective_never_rises(loss, kind, prior):
    y, A, options = problem(loss, seed=MODELS.index((kind, prior)))
    solver = tsb.MAPMM(COMPONENTS[kind], state_prior(prior, len(COMPONENTS[kind])), max_iter=3, **options)
    x0 = torch.logspace(-2, 0.5, 6)[:, None, None] * torch.randn(6, 2, N, dtype=y.dtype)
    solution = solver.solve(y, A, x0=x0, history=True)
    first = objective(y, A, x0, torch.ones(x0.shape, dtype=torch.int64), solver)
    falls = -solution.history.diff(dim=0, prepend=first[None])
    assert (falls >= -1e-9).all()
    # A point mass with an exact refit can settle in one step; the other models must go on falling.
    assert (falls[0 if kind == "point" else 1 :] > 1e-6).any()
    assert torch.allclose(solution.objective, objective(y, A, solution.x, solution.states, solver))
    assert torch.allclose(solution.objective, solution.history[-1])


@pytest.mark.parametrize(
    ("loss", "m", "kind"),
    [
        *[("real", 9, kind) for kind in COMPONENTS],
        *[("real", 20, "normal"), ("complex", 9, "three"), ("complex", 20, "laplace"), ("logistic", 20, "normal")],
        ("complex", 20, "normal"),
    ],
)
def test_no_nearby_x_is_better_and_gradients_are_right(loss, m, kind):
    y, A, options = problem(loss, m=m)
    solver = tsb.MAPMM(COMPONENTS[kind], state_prior("independent", len(COMPONENTS[kind])), **options)
    solution = solver.solve(y, A)
    moves = 1e-4 * torch.eye(N, dtype=y.dtype)[:, None]
    nearby = solution.x + torch.cat([moves, -moves, *([1j * moves] if loss == "complex" else [])])
    assert (objective(y, A, nearby, solution.states.expand(nearby.shape), solver) > solution.objective).all()
    assert solution.x.abs().max() > 0.1
    change, shift = torch.randn_like(A), torch.zeros((), dtype=torch.float64, requires_grad=True)

    def size(shift):
        return solver(y, A + shift * change, x0=solution.x).abs().square().sum()

    numeric = float(size(1e-4) - size(-1e-4)) / 2e-4
    assert torch.autograd.grad(size(shift), shift)[0].item() == pytest.approx(numeric, rel=1e-2)


def test_orthogonal_columns_give_the_global_minimum():
    A, y = torch.linalg.qr(torch.randn(N, N, dtype=torch.float64)).Q, 0.6 * torch.randn(N, dtype=torch.float64)
    solver = tsb.MAPMM([Gaussian(0.0, 0.1), Gaussian(0.0, 1.0)], state_prior("chain"), noise_std=0.2)
    every = torch.cartesian_prod(*[torch.arange(2)] * N)
    variance = torch.tensor([0.01, 1.0], dtype=torch.float64)[every]
    values = objective(y, A, y @ A * variance / (variance + 0.04), every, solver)
    assert torch.equal(solver.solve(y, A).states, every[values.argmin()])
    assert distance(solver(y, A), (y @ A * variance / (variance + 0.04))[values.argmin()]) < 1e-9
    assert 0 < every[values.argmin()].sum() < N


@pytest.mark.parametrize(("kind", "noise"), [("normal", 0.2), ("normal", 0.005), ("point", 0.2), ("three", 0.2)])
@pytest.mark.parametrize("loss", ["real", "complex"])
def test_conjugate_gradients_agree_with_cholesky(kind, noise, loss, monkeypatch):
    y, A, options = problem(loss)
    solver = tsb.MAPMM(COMPONENTS[kind], state_prior("chain", len(COMPONENTS[kind])), start="zero", **options)
    noise = torch.tensor(noise, dtype=torch.float64, requires_grad=True)

    def answer(A):
        x = solver(y.requires_grad_(), A, noise_std=noise)
        return x, *torch.autograd.grad(x.abs().square().sum(), [y, noise])

    expected = answer(A)
    monkeypatch.setattr(model, "_BUILD_UP_TO", 0)
    for ours, theirs in zip(answer(Matrix(A)), expected, strict=True):
        assert distance(ours, theirs) < 1e-6


def test_structure_and_a_good_start_save_measurements():
    x = torch.zeros(6, 128, dtype=torch.float64)
    x[:, 30:50] = 10 * torch.randn(6, 20)
    A = sparse(m=48, n=128)[1]
    y, parts = x @ A.T + 0.01 * torch.randn(6, 48), [Gaussian(0.0, 0.02), Gaussian(0.0, 10.0)]
    chain = Chain([[0.99, 0.01], [0.05, 0.95]], [0.9, 0.1])
    names = ("auto", "message", "continuation", "zero")
    runs = {start: tsb.MAPMM(parts, chain, noise_std=0.01, start=start).solve(y, A) for start in names}
    assert distance(runs["auto"].x, x) < 0.03 < 0.3 < distance(runs["zero"].x, x)
    assert distance(tsb.MAPMM(parts, Bernoulli(0.15), noise_std=0.01)(y, A), x) > 0.1
    assert torch.allclose(runs["auto"].objective, runs["message"].objective.minimum(runs["continuation"].objective))


def test_the_message_start_follows_its_formulas_and_stops_when_settled(monkeypatch):
    (y, A, _), seen, step = sparse((), m=40, n=60, k=5), [], starts._pass
    monkeypatch.setattr(starts, "_pass", lambda *given: seen.append(step(*given)) or seen[-1])
    tsb.MAPMM([Gaussian(0.0, 0.01), Gaussian(0.5, 1.5)], Bernoulli(0.1), noise_std=0.01, start="message")(y, A)
    means, variances, probs = torch.tensor([[0, 0.5], [1e-4, 2.25], [0.9, 0.1]], dtype=torch.float64)[..., None]
    x, r = torch.zeros(60).double(), y
    for state in seen[:4]:
        z, level = x + r @ A, r.square().mean()
        weights = (probs.log() + torch.distributions.Normal(means, (variances + level).sqrt()).log_prob(z)).softmax(0)
        own = (variances * z + level * means) / (variances + level)
        mean = (weights * own).sum(0)
        spread = (weights * (own**2 + variances * level / (variances + level))).sum(0) - mean**2
        x, r = x.lerp(mean, 0.7), r.lerp(y - A @ mean + r * spread.sum() / (40 * level), 0.7)
        assert distance(state.x[0], x) < 1e-9
        assert torch.equal(state.states[0], weights.argmax(0))
    assert 4 < len(seen) < 50


@pytest.mark.parametrize("wide", [lambda mean: Laplace(1.0, mean=mean), lambda mean: Gaussian(mean, 1.5)])
def test_moving_every_mean_moves_the_answer(wide):
    (y, A, options), shift = problem("real"), torch.linspace(-3, 3, N, dtype=torch.float64)
    plain = tsb.MAPMM([PointMass(), wide(0.0)], Bernoulli(0.3), **options).solve(y, A, x0=y @ A)
    moved = tsb.MAPMM([PointMass(mean=shift), wide(shift)], Bernoulli(0.3), **options)
    assert distance(moved(y + A @ shift, A, x0=y @ A + shift) - shift, plain.x) < 1e-6
    assert 0 < plain.states.sum() < 2 * N


def test_the_torch_backend_does_not_size_active_sets_on_the_host(monkeypatch):
    y, A, options = problem("real")
    solver = tsb.MAPMM(COMPONENTS["point"], Bernoulli(0.3), **options)
    expected = solver(y, A)
    monkeypatch.setattr(linear, "_active", None)
    assert distance(solver(y, A, backend="torch"), expected) < 1e-9


def test_the_convex_start_finds_an_easy_signal():
    y, A, x = sparse()
    assert distance(tsb.MAPMM(COMPONENTS["point"], Bernoulli(0.1), noise_std=0.01, start="convex")(y, A), x) < 0.03


def test_per_problem_values_match_separate_calls():
    y, A, _ = problem("real")
    noise, prob = torch.tensor([[0.05], [0.3]]), torch.tensor([[0.1], [0.4]])
    solver = tsb.MAPMM(COMPONENTS["normal"], Bernoulli(0.5), noise_std=1.0)
    together = solver(y, A, noise_std=noise, prob=prob)
    for k in range(2):
        assert distance(together[k], solver(y[k], A, noise_std=noise[k], prob=prob[k])) < 1e-9


@pytest.mark.parametrize("init", ["auto", "exact"])
@pytest.mark.parametrize("loss", ["real", "logistic"])
@pytest.mark.parametrize("prior", ["independent", "chain", "tree", "ising"])
def test_nets_train_every_parameter_and_trace(prior, loss, init, tmp_path):
    y, A, options = problem(loss)
    learn = ("threshold", "step", "prior", *(() if prior == "independent" else ("coupling",)))
    solver = tsb.MAPMM(COMPONENTS["normal"], state_prior(prior), start="zero", **options)
    net = solver.unroll(2, learn=learn, init=init)
    net(y, A).square().sum().backward()
    for name, parameter in net.named_parameters():
        assert parameter.grad.isfinite().all(), name
        assert parameter.grad.abs().max() > 0, name
    tsb.save(net, tmp_path / "net.safetensors")
    assert distance(torch.vmap(tsb.load(tmp_path / "net.safetensors").bind(A))(y), net(y, A)) < 1e-9


def test_refusals():
    y, A, _ = problem("real")
    parts, prior = COMPONENTS["point"], Bernoulli(0.1)
    for action, message in [
        (lambda: tsb.MAPMM(parts, prior)(y, A), "noise_std must be given"),
        (lambda: tsb.MAPMM(COMPONENTS["three"], prior, noise_std=1), "2 priors"),
        (lambda: tsb.MAPMM(parts, prior, loss="logistic")(y, A), "-1 or 1"),
        (lambda: tsb.MAPMM(parts, prior, loss="logistic")(y + 0j, A), "complex"),
        (lambda: tsb.MAPMM(parts, prior, loss="logistic", start="message"), "Gaussian loss"),
        (lambda: tsb.MAPMM(parts, Bernoulli(torch.tensor(0.1, requires_grad=True)), noise_std=1)(y, A), "piecewise"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()
    with pytest.raises(TypeError, match="Gaussian, Laplace or PointMass"):
        tsb.MAPMM([PointMass(), tsb.priors.BernoulliGaussian(0.1)], prior, noise_std=1)
    with pytest.raises(NotImplementedError, match="nearest"):
        tsb.MAPMM(parts, state_prior("submodular"), noise_std=1).unroll(2)
