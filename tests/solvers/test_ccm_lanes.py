"""The kernel that gives each problem a vector lane, and the cheap checks that spare an easy problem its restarts."""

import numba
import numpy as np
import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, seeded, sparse
from torchsparse_bayes.base import lane_math, lanes
from torchsparse_bayes.priors import BernoulliGaussian

COUNT = 37  # two rounds of the lanes, and part of a third


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 80), (np.float64, 700)])
def test_the_exponential_is_right_to_rounding(dtype, reach):
    @numba.njit
    def exponentiate(values):
        for place in range(0, len(values), lanes.WIDTH):
            lanes.store(values, place, lane_math.exp(lanes.load(values, place)))
        return values

    values = np.linspace(-reach, reach, 1600, dtype=dtype)
    assert np.abs(exponentiate(values.copy()) / np.exp(values.astype(float)) - 1).max() < 4 * np.finfo(dtype).eps


@pytest.mark.parametrize("start", ["adaptive", "annealed", "zero"])
@pytest.mark.parametrize(("told_prior", "told_noise"), [(True, True), (True, False), (False, True), (False, False)])
def test_lanes_take_the_steps_of_the_torch_path(start, told_prior, told_noise):
    y, A, _ = sparse((COUNT,), m=19, n=29, noise=0.1)
    A = A * torch.linspace(0, 3, 29)
    prior = BernoulliGaussian(torch.linspace(0, 1, 29), torch.linspace(1, 2, COUNT)[:, None]) if told_prior else None
    noise = torch.linspace(0.1, 0.3, COUNT)[:, None] if told_noise else None
    solver = tsb.CCM(prior, noise_std=noise, start=start, tol=0, max_iter=18)
    ours, definition = (solver.solve(y, A, backend=backend) for backend in ("compiled", "torch"))
    for name in ("x", "measure", "noise_std"):
        assert distance(getattr(ours, name), getattr(definition, name)) < 1e-9


def test_a_problem_does_not_notice_its_lane_or_its_neighbours():
    y, A, _ = sparse((COUNT,), noise=0.05)
    solver = tsb.CCM(start="adaptive", validate=False)
    first = solver.solve(y, A)
    others = y.flip(0)
    others[1], others[2], others[3] = torch.nan, 0, 1e30 * others[3]
    with pytest.warns(tsb.ConvergenceWarning, match="NONFINITE"):
        second = solver.solve(others, A)
    assert len(first.n_iter.unique()) > 5
    assert torch.equal(second.x.flip(0)[:-4], first.x[:-4])
    assert torch.equal(second.n_iter.flip(0)[:-4], first.n_iter[:-4])
    assert distance(solver(y[20], A), first.x[20]) < 1e-8


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_lanes_recover_a_noiseless_signal_to_single_precision(unit):
    y, A, x = sparse((COUNT,), m=40, n=60, dtype=torch.float32, noise=0)
    assert distance(tsb.CCM()(y * unit, A) / unit, x) < 2e-6


@pytest.mark.parametrize(("correlation", "searched"), [(0.0, False), (0.9, True)])
def test_only_a_hard_fit_pays_for_sbl(monkeypatch, correlation, searched):
    places, draw = torch.arange(300), {"generator": seeded(), "dtype": torch.float64}
    A = (
        torch.randn(200, 300, **draw)
        @ torch.linalg.cholesky(correlation ** (places[:, None] - places).abs().double()).T
    )
    A, x = A / A.norm(dim=0), BernoulliGaussian(0.07).sample((8, 300), generator=seeded(1)).double()
    y, calls, start = x @ A.T + 0.02 * torch.randn(8, 200, **draw), [], tsb.FastSBL.start
    monkeypatch.setattr(tsb.FastSBL, "start", lambda *arguments: calls.append(1) or start(*arguments))
    fit = tsb.CCM().solve(y, A)
    assert bool(calls) == searched
    assert distance(fit.x, x) < 2 * distance(tsb.SupportOracle()(y, A, support=x != 0), x)
    assert distance(tsb.CCM()(y, A, x0=fit.x), fit.x) < 1e-6  # a restart that won was run to the end
