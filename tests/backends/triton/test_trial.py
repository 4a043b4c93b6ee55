"""What "auto" does on a card, played in the interpreter."""

import warnings

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes.backends.triton import launch, shrinkage, trial
from torchsparse_bayes.priors import BernoulliGaussian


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
    from triton.runtime.errors import OutOfResources

    def refuse(*arguments, **options):
        if arguments[5][0] == 9:
            raise OutOfResources(2, 1, "threads")
        start(*arguments, **options)

    return refuse


@pytest.mark.parametrize(
    ("fault", "cause"), [(wrong, "off by"), (broken, "compiler"), (broken_at_this_size, "threads")]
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
