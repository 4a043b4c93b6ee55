"""Each Triton kernel against the torch path. No size is a power of two, and a column is zero."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import lenient
from tests.problems import distance, seeded, sparse
from torchsparse_bayes import Status
from torchsparse_bayes.backends.triton import lasso, launch
from torchsparse_bayes.penalties import ElasticNet
from torchsparse_bayes.priors import BernoulliGaussian, BernoulliUniform, BesselK, Discrete, GaussianMixture, Laplace

F32, F64, C64, C128 = torch.float32, torch.float64, torch.complex64, torch.complex128
EACH = torch.linspace(0.1, 0.4, 5, dtype=F64)


def problem(dtype, matrices=(), m=9, n=5):
    """Three problems, of which one is all but empty. The columns are uneven."""
    y, A, _ = sparse(m=m, n=n, k=2, dtype=dtype, matrices=matrices)
    A = A * torch.linspace(0.7, 1.5, n)
    A[..., 3], y[1] = 0, 1e-3 * y[1]
    return y, A


def both(solver, y, A, device, **keywords):
    solver, y, A = solver.to(device), y.to(device), A.to(device)
    ours, expected = (
        solver.solve(y, A, backend=backend, generator=torch.Generator(device).manual_seed(0), **keywords)
        for backend in ("triton", "torch")
    )
    assert (ours.backend, expected.backend) == ("triton", "torch")
    assert torch.equal(ours.status, expected.status)
    return ours, expected


def close(a, b):
    return distance(a, b) < (2e-5 if a.dtype in (F32, C64) else 1e-11)


@pytest.mark.parametrize(
    ("solver", "dtype", "matrices"),
    [
        (tsb.CCM(BernoulliGaussian(EACH, 2 * EACH), noise_std=EACH[:3, None] / 5), F32, ()),
        (tsb.CCM(BernoulliGaussian(0.2), noise_std=0.05, start="annealed", anneal_steps=3), C128, (3,)),
        (tsb.CCM(), F64, (3,)),
        (tsb.CCM(), C64, ()),
        (tsb.CCM(GaussianMixture([0.5, 0.3, 0.2], [0.0, 1.0, -2.0], [0.0, 1.0, 0.5])), F64, ()),
        (tsb.CCM(Discrete([1, 1j, -1.5], [1.0, 1.0, 2.0]), noise_std=0.5, start="zero"), C64, (3,)),
    ],
)
def test_ccm_takes_the_same_sweeps(solver, dtype, matrices, device):
    ours, expected = both(solver, *problem(dtype, matrices), device, tol=0, max_iter=3)
    for name in ("x", "objective", "noise_std"):
        assert close(getattr(ours, name), getattr(expected, name)), name
    assert close(ours.variance[:, :3], expected.variance[:, :3])
    assert distance(ours.measure, expected.measure) < 1e-3


@pytest.mark.parametrize("prior", [BernoulliUniform(0.3, 1.0, 1.0 + EACH[:2].flip(0) * 4), Laplace(EACH[:2])])
def test_ccm_knows_the_tails_of_a_prior_with_edges(prior, device):
    y = torch.linspace(-6, 6, 64, dtype=F64).view(4, 8, 2)
    noise_std = torch.tensor([1e-3, 1e-2, 0.1, 0.3, 0.5, 1, 10, 1e3], dtype=F64)[:, None]
    solver = tsb.CCM(prior, noise_std=noise_std, start="zero", tol=0, max_iter=1)
    ours, expected = both(solver, torch.cat([y, y / 3]), torch.eye(2, dtype=F64), device)
    assert torch.allclose(ours.x, expected.x, rtol=1e-7, atol=1e-9)
    assert torch.allclose(ours.variance, expected.variance, rtol=1e-5, atol=1e-20)


@pytest.mark.parametrize("lanes", [1, 64])
def test_ccm_stops_each_problem_by_itself_across_launches(lanes, device, monkeypatch):
    monkeypatch.setattr(launch, "INTERPRETED_LANES", lanes)  # a card has one
    monkeypatch.setattr(launch, "_WORK", 7 * 5 * 2**10)
    y, A = problem(F64)
    ours, expected = both(tsb.CCM(BernoulliGaussian(0.5), noise_std=0.1, start="zero", tol=1e-3), y, A, device)
    assert close(ours.x, expected.x)
    assert ours.n_iter.tolist() == expected.n_iter.tolist()
    assert ours.n_iter.min() < 16 < ours.n_iter.max()  # the 16th renews the residual


@pytest.mark.parametrize(
    ("solver", "dtype", "matrices"),
    [
        (tsb.Lasso(EACH[:3, None] / 5), F32, ()),
        (tsb.Lasso(EACH * torch.tensor([0, 1, 1, 1, 1]), positive=True), F64, (3,)),
        (tsb.Lasso(0.05), C64, (3,)),
    ],
)
def test_the_lasso_meets_the_same_certificate(solver, dtype, matrices, device):
    ours, expected = both(solver, *problem(dtype, matrices), device)
    assert ours.converged.all()
    assert distance(ours.x, expected.x) < (1e-7 if dtype == F64 else 1e-4)
    assert ours.n_iter.min() < ours.n_iter.max() < 100  # so the kernel did it alone


def test_a_lasso_that_crawls_is_finished_on_torch(device, monkeypatch):
    monkeypatch.setattr(lasso, "_MOST_SWEEPS", 2)
    y, A = problem(F64)
    ours, expected = both(tsb.Lasso(0.05), y, A, device)
    assert ours.converged.all()
    assert distance(ours.x, expected.x) < 1e-8
    with pytest.warns(tsb.ConvergenceWarning):
        assert tsb.Lasso(0.05, backend="triton", max_iter=2).solve(y.to(device), A.to(device)).n_iter.max() == 2


@pytest.mark.parametrize(
    ("solver", "dtype", "matrices"),
    [
        (tsb.OMP(4), F32, ()),
        (tsb.OMP(radius=0.025), F64, (3,)),
        (tsb.OMP(5, radius=EACH[:3, None] / 5), C128, ()),
        (tsb.OMP(2, tol=0, max_iter=3), C64, (3,)),
    ],
)
def test_omp_chooses_the_same_columns(solver, dtype, matrices, device):
    ours, expected = both(solver, *problem(dtype, matrices, n=37), device)
    assert close(ours.x, expected.x)
    assert torch.equal(ours.support, expected.support)
    assert ours.n_iter.tolist() == expected.n_iter.tolist()
    assert solver.radius is None or ours.n_iter.min() < ours.n_iter.max()


def test_omp_passes_over_a_column_that_adds_nothing(device):
    y, A = problem(F32)
    A[:, 1] = A[:, 0] + 1e-4 * A[:, 1]
    ours, expected = both(tsb.OMP(5), y, A, device)
    assert ours.support.sum(-1).tolist() == [3, 3, 3]
    assert close(ours.x, expected.x)


@pytest.mark.parametrize(
    ("solver", "dtype", "matrices", "x0"),
    [
        (tsb.FastSBL(noise_std=0.05, tol=0.1), F32, (), None),
        (tsb.FastSBL(BesselK(0.5, 0.0), noise_std=0.05, fit_intercept=True, tol=0.1), C128, (3,), torch.ones(5)),
        (tsb.FastSBL(BesselK(0.0, 0.0), tol=1.0), C64, (), None),
        (tsb.FastSBL(tol=0, max_iter=5), F64, (3,), None),
    ],
)
def test_sbl_makes_the_same_moves(solver, dtype, matrices, x0, device):
    ours, expected = both(solver, *problem(dtype, matrices), device, x0=None if x0 is None else x0.to(device))
    for name in ("x", "noise_std", "variance"):
        assert close(getattr(ours, name), getattr(expected, name)), name
    assert ours.n_iter.tolist() == expected.n_iter.tolist()


@pytest.mark.parametrize(("dtype", "matrices"), [(F32, ()), (F64, (3,))])
def test_gibbs_draws_the_same_values(dtype, matrices, device):
    # From far in the tails to a likelihood that the prior overwhelms.
    values = {"noise_std": torch.tensor([[1e-3], [0.3], [3.0]]), "rate": torch.tensor([[1e3], [0.5], [10.0]])}
    sampler = tsb.AntiSparseGibbs(**values, n_chains=21, burn_in=0, tol=0, max_iter=2)
    ours, expected = both(sampler, *problem(dtype, matrices), device)
    assert (ours.samples - expected.samples).abs().max() < (1e-4 if dtype == F32 else 1e-9)


NETS = {
    "lasso": lambda: tsb.Lasso(EACH).unroll(2),
    "positive": lambda: tsb.Lasso(0.1, positive=True).unroll(2),
    "elastic": lambda: tsb.ProximalGradient(ElasticNet(EACH[:3, None], 0.3)).unroll(2),
    "ccm": lambda: tsb.CCM(BernoulliGaussian(0.3), block_size=2).unroll(2, learn=("threshold", "step", "prior")),
    "blind": lambda: tsb.CCM(block_size=3).unroll(2),
}


@pytest.mark.parametrize(
    ("name", "dtype", "trains_A"),
    [("lasso", F32, True), ("lasso", C128, False), ("positive", F64, False), ("elastic", F64, True),
     ("ccm", F64, False), ("ccm", C128, True), ("blind", C64, False)],
)  # fmt: skip
def test_a_net_has_the_same_first_and_second_derivatives(name, dtype, trains_A, device):
    y, A = (value.to(device) for value in problem(dtype))
    net = NETS[name]().to(device, dtype.to_real())
    inputs = [y.requires_grad_(), *([A.requires_grad_()] if trains_A else []), *net.parameters()]

    def derivatives(backend):
        x = net(y, A, backend=backend)
        loss = (x - 1).abs().square().sum()
        (slope,) = torch.autograd.grad(loss, y, create_graph=True)
        second = torch.autograd.grad(slope.abs().square().sum(), y, retain_graph=True)
        return x, *torch.autograd.grad(loss, inputs), *second

    assert net.solve(y, A, backend="triton").backend == "triton"
    for ours, expected in zip(derivatives("triton"), derivatives("torch"), strict=True):
        assert distance(ours, expected) < (1e-3 if dtype in (F32, C64) else 1e-10)


@pytest.mark.parametrize(
    "solver", [tsb.OMP(2), tsb.Lasso(0.3), tsb.CCM(BernoulliGaussian(0.3), noise_std=0.1, start="zero")]
)
def test_a_fixed_solver_has_the_same_implicit_gradient(solver, device):
    y, A = (value.to(device).requires_grad_() for value in problem(F64, m=37))
    ours, expected = (torch.autograd.grad(solver(y, A, backend=b).square().sum(), (y, A)) for b in ("triton", "torch"))
    assert max(map(distance, ours, expected)) < 1e-6


@pytest.mark.parametrize("backend", ["triton", "torch"])
@pytest.mark.parametrize("name", ["lasso", "ccm"])
def test_a_batch_of_gradients_passes_through_a_net(name, backend, device):
    y, A = (value.to(device) for value in problem(F64, m=3))
    net = NETS[name]().to(device)
    ours = torch.autograd.functional.jacobian(lambda y: net(y, A, backend=backend), y[0], vectorize=True)
    assert close(ours, torch.func.jacrev(lambda y: net(y, A))(y[0]))


def test_torch_compile_follows_the_operators(device):
    y, A = (value.to(device) for value in problem(F32))
    net = tsb.Lasso(0.1, backend="triton").unroll(1).to(device)
    pursuit = tsb.OMP(1, backend="triton", tol=0)

    def run(y):
        return net(y, A) + pursuit(y.detach(), A)

    answers = [f(y.requires_grad_()) for f in (torch.compile(run, backend="aot_eager", fullgraph=True), run)]
    assert close(*answers)
    assert close(*[torch.autograd.grad(x.sum(), y)[0] for x in answers])


@pytest.mark.parametrize("solver", [tsb.OMP(2), tsb.Lasso(0.3), tsb.CCM(start="zero", max_iter=2)])
@lenient
def test_a_bad_row_and_an_empty_batch_do_no_harm(solver, device):
    y, A = (value.to(device) for value in problem(F32, (3,), m=37))
    A[0, 0, 0] = torch.nan
    ours = solver.solve(y, A, backend="triton", validate=False)
    assert ours.status[0] == Status.NONFINITE
    assert distance(ours.x[1:], solver(y[1:], A[1:], backend="torch")) < 1e-4
    assert solver(y[:0], A[1], backend="triton").shape == (0, 5)


def test_a_call_without_a_kernel_is_refused_by_name(device, monkeypatch):
    y, A = (value.to(device) for value in problem(F32))
    with pytest.raises(ValueError, match="block_size=1"):
        tsb.CCM(block_size=2, backend="triton")(y, A)
    with pytest.raises(ValueError, match="has no kernel"):
        tsb.VAMP().unroll(2).to(device)(y, A, backend="triton")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="CUDA or ROCm device"):
        tsb.OMP(2, backend="triton")(y.cpu(), A.cpu(), generator=seeded())


def test_each_kernel_compiles_for_three_cards_without_spills(thorough):
    command = [sys.executable, "-m", "tests.backends.triton.compile_ahead", *["--thorough"] * thorough]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = [json.loads(line) for line in done.stdout.splitlines()]
    assert [row for row in rows if row["spilled"] or not row["registers"]] == []
    for target in ("sm_80", "sm_90", "gfx942"):
        assert len({row["kernel"] for row in rows if row["target"] == target}) >= 10


@pytest.mark.parametrize(
    "solver",
    [
        tsb.CCM(BernoulliGaussian(EACH[:3, None]), tol=0, max_iter=1, fit_intercept=True),
        tsb.Lasso(EACH[:2, None, None], tol=1e-3),
        tsb.OMP(2),
        tsb.FastSBL(tol=0, max_iter=2),
        tsb.AntiSparseGibbs(n_chains=2, tol=0, max_iter=1),
        tsb.CCM(block_size=2).unroll(1),
    ],
)
def test_a_batch_of_two_axes_shares_matrices_along_one(solver, device):
    y, A, x = sparse((3, 2), m=19, n=3, k=2, matrices=(2,))
    y, A, x = y.transpose(0, 1), A.unsqueeze(1), x[0, 0].to(device)
    given = y.clone()
    with torch.inference_mode():
        ours, expected = both(solver, y, A, device, x0=x, progress=True)
    assert distance(ours.x, expected.x) < (1e-2 if isinstance(solver, tsb.Lasso) else 1e-9)
    assert torch.equal(y, given)
