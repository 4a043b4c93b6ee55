"""Counts of operations. On a card each costs some microseconds of the host's time, whatever its size."""

import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes

import torchsparse_bayes as tsb
from tests.contract.cases import lenient
from tests.devices.modes import Launches
from tests.problems import seeded
from torchsparse_bayes.core import staging
from torchsparse_bayes.operators.base import around
from torchsparse_bayes.penalties import L1, Group, HardRidge
from torchsparse_bayes.priors import BernoulliGaussian

NOISE = 2e-4**0.5  # 30 dB
LASSO_SWEEPS = 260  # over twice what the kernel takes on these problems in the interpreter


def standard(count):
    A = torch.randn(250, 500, generator=seeded())
    A, x = A / A.norm(dim=0), BernoulliGaussian(0.1).sample((count, 500), generator=seeded(1))
    return x @ A.T + NOISE * torch.randn(count, 250, generator=seeded(2)), A, x


def launches(call):
    with Launches() as mode:
        call()
    return mode.calls.total()


@pytest.mark.parametrize(
    ("solver", "most"),
    [
        (tsb.CCM(BernoulliGaussian(0.1), noise_std=NOISE), 5000),
        (tsb.CCM(), 5000),
        (tsb.Lasso(0.05), 500),
        (tsb.OMP(50), 500),
        (tsb.OMP(radius=NOISE * 250**0.5), 500),
    ],
)
def test_a_large_batch_takes_few_launches_with_triton(solver, most, monkeypatch):
    """The interpreter is too slow for this size. So the CPU solves each stage, and the real hand-over to Triton is
    then counted around a kernel that only takes as many steps."""
    launch = pytest.importorskip("torchsparse_bayes.backends.triton.launch")
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    run_from, played = staging._run_from, []

    def play(solver, problem, state, stage):
        if isinstance(solver, tsb.VAMP):  # a start that has no kernel
            return run_from(solver, problem, state, stage)
        with _disable_current_modes():
            apart = problem.replace(A=around(problem.A.matrix), cache={})  # so that it fills no cache for the other
            run = run_from(solver, apart, state, stage)
            steps = [LASSO_SWEEPS if isinstance(solver, tsb.Lasso) else int(run.n_iter.max()) + 1]

        def kernel(_, programs, reference, state, data, shape, size, taken, *flags, **options):
            steps[0] -= taken
            state[0].fill_(steps[0] > 0)
            if isinstance(solver, tsb.Lasso):
                state[3].copy_(run.state.x)
            if isinstance(solver, tsb.FastSBL) and solver.noise_std is None:
                state[3].fill_(1)  # at worst the noise moves between any two reads

        monkeypatch.setattr(launch, "start", kernel)
        played.append(run_from(solver, problem.replace(backend="triton"), state, stage).backend)
        return run.replace(backend="triton")

    monkeypatch.setattr(staging, "_run_from", play)
    y, A, _ = standard(1024)
    count = launches(lambda: solver.solve(y, A))
    assert set(played) == {"triton"}
    assert count <= most


def test_a_gibbs_sweep_takes_few_launches_with_triton(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(
        pytest.importorskip("torchsparse_bayes.backends.triton.launch"),
        "start",
        lambda *given, **_: given[3][0].fill_(1),
    )
    y, A, x = standard(8)
    few, more = (
        launches(lambda n=n: tsb.AntiSparseGibbs(burn_in=0, tol=0, max_iter=n, backend="triton").solve(y, A, x0=x))
        for n in (64, 65)
    )
    assert 0 < more - few <= 50


def test_a_training_step_of_ccm():
    (y, A, x), net = standard(4), tsb.CCM(BernoulliGaussian(0.1), noise_std=NOISE).unroll(16)
    count = launches(lambda: (net(y, A) - x).square().mean().backward())
    assert count <= 5000


# What the first release took for the same call. Each ends at max_iter, so the steps are as many.
@pytest.mark.parametrize(
    ("solver", "released"),
    [
        (tsb.GIST(L1(0.001), max_iter=300), 5177),
        (tsb.GIST(HardRidge(0.01, 0.001), max_iter=300), 8178),
        (tsb.GIST(Group(HardRidge(0.01, 0.001), 2), max_iter=300), 12082),
        (tsb.FastSBL(max_iter=30), 15632),
        (tsb.FastSBL(noise_std=NOISE, max_iter=30), 15007),
        (tsb.FITRA(0.1, max_iter=300), 19787),
    ],
)
@lenient
def test_the_torch_path_takes_half_of_what_it_did(solver, released):
    y, A, _ = standard(17 if isinstance(solver, tsb.FITRA) else 2)  # from 17 on, it took the steps of a large batch
    count = launches(lambda: solver(y, A, backend="torch"))
    assert count <= released / 2
