"""Everything runs on a device that lacks what MPS lacks, and gives the answers of the CPU."""

import sys

import lightning
import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator

import torchsparse_bayes as tsb
from tests.contract.cases import each, lenient
from tests.devices.modes import APPLE, apple, lacking
from tests.problems import distance, seeded, sparse
from torchsparse_bayes import operators, penalties, priors, states
from torchsparse_bayes.lightning import cli


@pytest.fixture
def mode():
    torch.use_deterministic_algorithms(True)
    try:
        with apple() as played:
            yield played
    finally:
        torch.use_deterministic_algorithms(False)


def small(dtype=torch.float32):
    return sparse((2,), m=6, n=8, k=1, dtype=dtype)


def there(*values):
    return [value.to(APPLE) for value in values]


def test_the_device_refuses_what_it_should(mode):
    (square,) = there(torch.eye(2))
    assert {"_linalg_eigh", "_linalg_svd", "special_log_ndtr"} <= lacking()
    for refused in (
        square.double,
        lambda: torch.linalg.eigvalsh(square),
        lambda: torch.linalg.cholesky(square + 0j),
        lambda: square + torch.eye(2),
        lambda: square.normal_(generator=seeded()),
        lambda: square.cumsum(0),
    ):
        with pytest.raises((TypeError, RuntimeError), match=r"MPS|same device|generator|deterministic"):
            refused()


@each()
@lenient
def test_every_solver_runs_with_its_extras_gradient_and_net(case, thorough, hurry, mode):
    """Complex values meet more refusals than real ones do, so the solver takes those and its net the others."""
    if not case.random:  # whose chains are short already
        hurry()
    y, A, x = small(torch.complex64 if case.complex else torch.float32)
    brief = {"max_iter": 3} | ({"tol": 0} if case.name in ("BPDN", "SpaRSA-reweighted", "MAPMM") else {})  # many stages
    solver = case.build(1.0, **{} if thorough or case.random else brief)

    def run(solver, y, A, x):
        with torch.no_grad():
            solution = solver.solve(y, A, generator=seeded(), backend="torch", **case.keywords(x))
        assert {v.device for v in solution.extras.values() if isinstance(v, torch.Tensor)} <= {y.device}
        return solution.x

    expected = run(solver, y, A, x)
    ours = run(solver.to(APPLE), *there(y, A, x))
    assert ours.isfinite().all() if case.random else distance(ours.cpu(), expected) < 0.02
    y, A, x = there(*small())
    layers = [case.build(1.0).unroll(1)] if case.unrolls else []
    layers += [solver] if case.differentiable and (thorough or not case.unrolls) else []
    for layer in layers:
        answer = layer.to(APPLE)(y.requires_grad_(), A.requires_grad_(), **case.keywords(x))
        assert all(grad.isfinite().all() for grad in torch.autograd.grad(answer.sum(), (y, A)))


def test_a_problem_that_needs_double_precision_is_finished_on_the_cpu(mode):
    y, A, _ = sparse((2,), m=20, n=6, dtype=torch.float32)
    solver = tsb.Lasso(torch.full((6,), 1e-4), backend="torch")
    expected = solver.solve(y, A)
    solution = solver.to(APPLE).solve(*there(y, A))
    assert solution.converged.all()
    assert (solution.total_iter > solution.n_iter).all()
    assert distance(solution.x.cpu(), expected.x) < 1e-6


def test_the_search_of_sbl_and_its_predictions_run(mode):
    A = torch.randn(12, 5)
    y = A @ torch.tensor([1.0, -0.5, 0.2, 0.0, 0.1]) + 0.5 * torch.randn(12) + 3
    solver = tsb.FastSBL(fit_intercept=True, backend="torch")
    expected, ours = solver.solve(y, A).predict(A), solver.solve(*there(y, A)).predict(A.numpy())
    assert max(distance(a.cpu(), b) for a, b in zip(ours, expected, strict=True)) < 0.02


COUNTED = {"tol": 0, "max_iter": 2, "backend": "torch"}
UNIFORM = priors.BernoulliUniform(0.2, 1.0, 2.0)
PARTS = [priors.Gaussian(0, 0.01), priors.Laplace(1.0)]


@pytest.mark.parametrize(
    "solver",
    [
        tsb.CCM(priors.LookupTable(UNIFORM, 0.1, limit=3.0, n_points=64), noise_std=0.1, block_size=8, **COUNTED),
        tsb.VAMP(priors.Custom(density=lambda x: (-x.abs()).exp(), low=-3, high=3), noise_std=0.1, **COUNTED),
        tsb.MAPMM(PARTS, states.Chain([[0.9, 0.1], [0.3, 0.7]], [0.5, 0.5]), noise_std=0.1, start="zero", **COUNTED),
        tsb.MAPMM(PARTS, states.Ising.lattice((2, 4), 0.3, 1.0), noise_std=0.1, start="zero", **COUNTED),
        tsb.ProximalGradient(penalties.Group(penalties.L1(0.1), [0, 0, 1, 1, 1, 2, 3, 3]), **COUNTED),
        tsb.Lasso(0.1, fit_intercept=True, **COUNTED),
    ],
)
def test_other_parts_run(solver, mode):
    y, A, _ = small()
    weights = [1, 2, 1, 1, 0, 1]
    expected = solver(y, A, sample_weight=weights)
    assert distance(solver.to(APPLE)(*there(y, A), sample_weight=weights).cpu(), expected) < 1e-3


@pytest.mark.parametrize(
    "build",
    [
        lambda: operators.SubsampledDCT(8, torch.arange(6)) @ operators.Wavelet(8, "haar"),
        lambda: operators.Sinusoids(np.arange(6) ** 1.5, [0.1, 0.2, 0.3]),
        lambda: operators.Convolution([1.0, 0.5], 6),
        lambda: operators.base.as_map(small()[1].relu().to_sparse(), "A", False),
    ],
)
def test_operators_run(build, mode):
    y, solver = small()[0], tsb.ADMM(penalties.L1(0.1), **COUNTED)
    assert distance(solver(*there(y, build())).cpu(), solver(y, build()).float()) < 1e-3


def test_times_that_single_precision_would_spoil_are_refused(mode):
    with pytest.raises(ValueError, match="Subtract the first time"):
        operators.Sinusoids(2_460_000 + np.linspace(0, 30, 50), [0.3]).to(APPLE)


def test_learned_baselines_run(mode):
    y, A, _ = small()
    assert distance(tsb.ALISTA(A.to(APPLE), 2)(y.to(APPLE)).cpu(), tsb.ALISTA(A, 2)(y)) < 1e-4


def test_a_spectrum_is_estimated():
    t = torch.arange(40.0)
    y = torch.cos(2 * torch.pi * 0.2 * t) + 0.01 * torch.randn(40)
    with apple():
        spectrum = tsb.spectral.estimate(*there(t, y), dy=torch.ones(40, device=APPLE))
        assert distance(spectrum.predict(t.to(APPLE)), y) < 0.05
    assert spectrum.frequencies.tolist() == pytest.approx([0.2], abs=1e-3)


def test_lists_and_arrays_follow_the_tensors(mode):
    y, A, x = small()
    lam = np.linspace(0.1, 0.2, 8).tolist()
    expected = tsb.Lasso(lam, **COUNTED)(y, A, x0=x)
    for answer in (
        tsb.Lasso(lam, **COUNTED)(y.to(APPLE), A.numpy(), x0=x.numpy()),
        tsb.Lasso(1.0, **COUNTED)(y.numpy(), A.to(APPLE), x0=x.tolist(), lam=lam),
    ):
        assert distance(answer.cpu(), expected) < 1e-5
    assert tsb.SupportOracle()(*there(y, A), support=(x != 0).tolist()).device == APPLE
    with pytest.raises(ValueError, match="lam is on cpu"):
        tsb.Lasso(torch.tensor(lam))(*there(y, A))


@pytest.mark.parametrize(
    "build",
    [lambda: priors.BernoulliGaussian(0.5), lambda: priors.Laplace(1.0), lambda: priors.BesselK(1.0, 1.0),
     lambda: priors.GaussianMixture([0.5, 0.5], [-1.0, 1.0], [0.1, 0.1]), lambda: states.Bernoulli(0.5)],
)  # fmt: skip
def test_a_moved_prior_draws_there_from_a_generator_of_the_cpu(build, mode):
    drawn = build().to(APPLE).float().sample((20,), generator=seeded())
    assert drawn.device == APPLE
    assert distance(drawn.cpu().float(), build().sample((20,), generator=seeded()).float()) < 1e-5
    assert build().to(APPLE).cpu().sample((2,)).is_cpu


@pytest.mark.parametrize(
    "solver", [tsb.CCM(UNIFORM, noise_std=0.1, block_size=8), tsb.VAMP(UNIFORM, noise_std=0.1), tsb.Lasso(0.1)]
)
def test_no_layer_copies_from_the_host(solver, mode):
    y, A = there(small()[0], operators.Dense(small()[1]) @ operators.Wavelet(8, "db2", levels=1))
    net = solver.unroll(2).to(APPLE)
    net(y, A)
    before = mode.uploads
    net(y, A, validate=False).sum().backward()
    assert mode.uploads == before


@pytest.mark.filterwarnings("ignore")
def test_a_short_training_run(tmp_path, monkeypatch, hurry):
    hurry()
    strategy = lightning.pytorch.strategies.SingleDeviceStrategy
    monkeypatch.setattr(strategy, "root_device", APPLE)
    monkeypatch.setattr(lightning.pytorch.accelerators.CPUAccelerator, "setup_device", lambda *_: None)
    monkeypatch.setattr(torch.accelerator, "synchronize", lambda _: None)
    monkeypatch.chdir(tmp_path)
    small = ["--data.shape=[6,8]", "--data.n_test=4", "--model.n_layers=2", "--trainer.max_steps=2"]
    monkeypatch.setattr(
        sys, "argv", ["tsb-train", "--config=synthetic", "--trainer.accelerator=cpu", "--traceback=true", *small]
    )
    with apple() as mode:
        cli.main()
    assert mode.uploads > 0
    (path,) = tmp_path.rglob("net.safetensors")
    assert any(parameter.any() for parameter in tsb.load(path).parameters())


def test_a_lasso_takes_its_exact_steps_on_the_host(mode, monkeypatch):
    y, A, _ = small()
    expected = tsb.Lasso(0.01)(y.double(), A.double())
    monkeypatch.setattr(tsb.Lasso, "default_max_iter", 1)
    solution = tsb.Lasso(0.01).solve(*there(y, A))
    assert solution.converged.cpu().all()
    assert distance(solution.x.cpu(), expected.float()) < 1e-4


def test_scipy_s_operator_of_doubles_follows_y(mode):
    y, A, _ = small()
    solver = tsb.OMP(2, backend="torch")
    assert distance(solver(*there(y), aslinearoperator(A.double().numpy())).cpu(), solver(y, A)) < 1e-5
