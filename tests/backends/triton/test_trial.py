"""What "auto" does on a card, played in the interpreter."""

import warnings

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes.backends.triton import ccm, gibbs, lasso, launch, omp, sbl, shrinkage, trial
from torchsparse_bayes.priors import BernoulliGaussian, BernoulliUniform, Gaussian, Laplace


@pytest.fixture
def problem(device, monkeypatch):
    monkeypatch.setattr(trial, "AUTO_DEVICES", {device})
    monkeypatch.setattr(trial, "VERDICTS", {})
    return [value.to(device) for value in sparse(m=9, n=5, k=2, dtype=torch.float32)[:2]]


@pytest.mark.parametrize(
    "solver",
    [
        tsb.CCM(BernoulliGaussian(0.3), tol=0, max_iter=1),
        tsb.Lasso(0.1, tol=0, max_iter=1),
        tsb.AntiSparseGibbs(tol=0, max_iter=1),
        tsb.CCM(block_size=3).unroll(2, checkpoint=True),
        tsb.Lasso(0.1).unroll(2),
    ],
)
def test_a_sound_kernel_is_taken_and_its_trial_leaves_no_trace(solver, problem):
    def run():
        torch.manual_seed(0)
        with torch.inference_mode():
            return solver.to(problem[0].device).solve(*problem)

    first, second = run(), run()
    assert first.backend == "triton"
    assert list(trial.VERDICTS.values()) == [True]
    assert torch.equal(first.x, second.x)


def test_every_variant_passes_its_trial(thorough, device):
    if not thorough:
        pytest.skip("it takes a minute in the interpreter")
    given = [None, BernoulliGaussian(0.5), Gaussian(), Laplace(), BernoulliUniform(0.5, 1.0, 2.0)]
    trials = [(ccm, tsb.CCM(prior)) for prior in given] + [(omp, None), (gibbs, None), (shrinkage, tsb.CCM())]
    trials += [(sbl, tsb.FastSBL(noise_std=noise)) for noise in (None, 0.1)]
    trials += [(module, tsb.Lasso(0.1, positive)) for module in (lasso, shrinkage) for positive in (False, True)]
    for module, solver in trials:
        real = (
            module is gibbs
            or getattr(solver, "positive", False)
            or getattr(getattr(solver, "prior", 0), "real_only", 0)
        )
        for dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128)[: 2 if real else 4]:
            trial._compare(module._trial, solver, dtype, torch.device(device))


def test_the_trial_runs_once(problem, monkeypatch):
    sizes, start = [], launch.start
    monkeypatch.setattr(launch, "start", lambda *given, **options: sizes.append(given[5]) or start(*given, **options))
    tsb.OMP(2)(*problem)
    assert {size[0] for size in sizes} == {300, 9}
    sizes.clear()
    tsb.OMP(2)(*problem)
    assert {size[0] for size in sizes} == {9}


def wrong(start):
    def spoiled(kernel, programs, reference, state, *rest, **options):
        start(kernel, programs, reference, state, *rest, **options)
        state[6].mul_(1.01)

    return spoiled


def broken(start):
    def refuse(*arguments, **options):
        raise RuntimeError("no C compiler")

    return refuse


def broken_at_this_size(start):
    def refuse(kernel, programs, reference, state, data, shape, *rest, **options):
        start(kernel, programs, reference, state, data, shape, *rest[:-1], 33 if shape[0] == 9 else rest[-1], **options)

    return refuse


@pytest.mark.parametrize(
    ("fault", "cause"), [(wrong, "off by"), (broken, "compiler"), (broken_at_this_size, "power of 2")]
)
def test_a_kernel_that_fails_warns_once_and_is_left_out(fault, cause, problem, monkeypatch):
    monkeypatch.setattr(launch, "start", fault(launch.start))
    with pytest.warns(RuntimeWarning, match=f"Triton kernel of OMP failed.*{cause}") as caught:
        first = tsb.OMP(2).solve(*problem)
    with warnings.catch_warnings(action="error"):
        second = tsb.OMP(2).solve(*problem)
    assert len(caught) == 1
    assert "triton" not in (first.backend, second.backend)
    assert distance(first.x, tsb.OMP(2, backend="torch")(*problem)) < 1e-5


def test_a_wrong_gradient_fails_the_trial(problem, monkeypatch):
    right = shrinkage._shrink_backward
    monkeypatch.setattr(shrinkage, "_shrink_backward", lambda *given: [1.01 * value for value in right(*given)])
    with pytest.warns(RuntimeWarning, match="off by"):
        assert tsb.Lasso(0.1).unroll(2).to(problem[0].device).solve(*problem).backend == "torch"
