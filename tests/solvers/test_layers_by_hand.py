"""A few layers of each net, with its learned values moved off their start, against its formulas written out.

A fixed point hides a wrong step that still converges to it, and an untrained net hides a value that is misapplied.
"""

import math

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import clipped, distance, disturbed, shrunk, sparse
from torchsparse_bayes.penalties import L1, MCP
from torchsparse_bayes.priors import BernoulliGaussian, BesselK, Gaussian
from torchsparse_bayes.states import Bernoulli

pytestmark = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])


def moved(solver, n_layers, **options):
    net = disturbed(solver.unroll(n_layers, **options)).double().eval()
    return net, net.layer_values()


def spike_and_slab(t, noise, prob=0.1):
    """The posterior mean and variance under a slab of variance one, in noise of this variance."""
    rho, power = 1 if t.is_complex() else 0.5, t.abs() ** 2
    slab, spike = (-rho * (power / v + v.log()) for v in (1 + noise, noise))
    active = torch.sigmoid(math.log(prob / (1 - prob)) + slab - spike)
    mean = active * t / (1 + noise)
    return mean, active * (power / (1 + noise) ** 2 + noise / (1 + noise)) - mean.abs() ** 2


def mean_square(v):
    return v.abs().square().mean(-1, keepdim=True)


@pytest.mark.parametrize(
    ("solver", "prox"),
    [
        (tsb.Lasso(0.2), lambda v, step, x: shrunk(v, 0.2 * step)),
        (tsb.ProximalGradient(L1(0.2)), lambda v, step, x: shrunk(v, 0.2 * step)),
        (tsb.LLA(MCP(0.2, 3.0)), lambda v, step, x: shrunk(v, (0.2 - x.abs() / 3).relu() * step)),
        (tsb.FITRA(2.0), lambda v, step, x: clipped(v, 2 * step)),
    ],
    ids=["Lasso", "ProximalGradient", "LLA", "FITRA"],
)
def test_fista(dtype, solver, prox):
    (y, A, _), (net, values) = sparse(dtype=dtype), moved(solver, 5)
    x, old, t = 0 * y @ A, 0 * y @ A, 0
    for k, momentum in enumerate([1, 1, *values["momentum"]]):
        t, before = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        z, step = x + momentum * (before - 1) / t * (x - old), values["step"][k] / torch.linalg.matrix_norm(A, 2) ** 2
        x, old = prox(z + step * (y - z @ A.T) @ A.conj(), step * values["threshold"][k], x), x
    assert distance(net(y, A), x) < 1e-10


@pytest.mark.parametrize("warm", [False, True])
def test_admm(dtype, warm):
    (y, A, truth), (net, values) = sparse(dtype=dtype), moved(tsb.ADMM(L1(0.05)), 4)
    z = warm * truth / 2
    multiplier = warm * (y - z @ A.T) @ A.conj()
    for step, threshold in zip(values["step"], values["threshold"], strict=True):
        rho = torch.linalg.matrix_norm(A, 2) ** 2 / 20 / step
        x = torch.linalg.solve(A.mH @ A + rho * torch.eye(30).double(), (y @ A.conj() + rho * z - multiplier).T).T
        z = shrunk(x + multiplier / rho, 0.05 * threshold / rho)
        multiplier = multiplier + rho * (x - z)
    assert distance(net(y, A, x0=truth / 2 if warm else None), z) < 1e-10


def test_vamp(dtype):
    (y, A, _), (net, values) = sparse(dtype=dtype), moved(tsb.VAMP(BernoulliGaussian(0.1), noise_std=0.05), 3)
    U, s, Vh = torch.linalg.svd(A, full_matrices=False)
    r, v = 0 * y @ A, torch.full((3, 1), 0.1, dtype=torch.float64)
    for step, threshold in zip(values["step"], values["threshold"], strict=True):
        d = s * v / (s * s * v + 0.05**2)
        a = (d * s).sum(-1, keepdim=True) / 30
        t, spread = r + step * (d * ((y - r @ A.T) @ U.conj())) @ Vh.conj() / a, threshold**2 * v * (1 - a) / a
        x, variance = spike_and_slab(t, spread)
        b = (variance.mean(-1, keepdim=True) / spread).clamp(max=0.999)
        r = (x - b * t) / (1 - b)
        v = (spread * b / (1 - b) + (mean_square(y - r @ A.T) - 0.05**2).relu() * 20 / 30) / 2
    assert distance(net(y, A), x) < 1e-8


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_ccm(dtype, backend):
    y, A, _ = sparse(dtype=dtype)
    net, values = moved(tsb.CCM(BernoulliGaussian(0.1), noise_std=0.01), 3, learn=("threshold", "step", "coupling"))
    gram = A @ A.mH / 1.5
    back = torch.linalg.solve(gram + 0.002 * torch.eye(20).double(), A)
    gains, x = (A.conj() * back).sum(0).real, 0 * y @ A
    for step, threshold, lean in zip(values["step"], values["threshold"], values["lean"], strict=True):
        r = y - x @ A.T
        white = (r.conj() * torch.linalg.solve(gram + 0.002 * torch.eye(20).double(), r.T).T).real.mean(-1, True)
        plain, white = (v.clamp(min=0.75 * 0.01**2) for v in (mean_square(r), white / gains.mean()))
        share = torch.sigmoid(lean + 5 * (gram.abs().square().sum() / 20 * plain / white).log())
        for block in (slice(k, 30, 10) for k in range(10)):
            r = y - x @ A.T
            t = x + step * ((1 - share) * (r @ A.conj()) + share * (r @ back.conj()) / gains)
            x[:, block] = spike_and_slab(t, threshold**2 * plain.lerp(white, share))[0][:, block]
    assert distance(net(y, A, backend=backend), x) < 1e-8


def test_mapmm(dtype):
    y, A, _ = sparse(dtype=dtype)
    solver = tsb.MAPMM([Gaussian(0.0, 0.1), Gaussian(0.3, 1.5)], Bernoulli(0.2), noise_std=0.01)
    (net, values), x, rho = moved(solver, 3), 0 * y @ A, 1 if dtype.is_complex else 0.5
    for k in range(3):
        r = y - x @ A.T
        z, level = x + values["step"][k] * r @ A.conj(), values["threshold"][k] * mean_square(r)
        narrow, wide = (
            rho * ((z - m).abs() ** 2 / (v + level) + (v + level).log()) for m, v in ((0, 0.01), (0.3, 2.25))
        )
        large = torch.sigmoid((math.log(0.2 / 0.8) + narrow - wide - values["bias"][k]) / values["temperature"][k])
        x = (1 - large) * z * 0.01 / (0.01 + level) + large * (0.3 + (z - 0.3) * 2.25 / (2.25 + level))
    assert distance(net(y, A), x) < 1e-8
    assert torch.equal(net.solve(y, A).states, (large > 0.5).long())
    exact = moved(solver, 3, init="exact")[0]
    assert distance(exact.train()(y, A), exact.eval()(y, A)) < 1e-10  # its soft states only carry gradients


@pytest.mark.parametrize("init", ["exact", "auto"])
@pytest.mark.parametrize("concentration", [0.6, 1.3])
def test_emsbl(dtype, init, concentration):
    """The exact net takes EM's steps. The other's have the same fixed points, but lean less on the old variance."""
    (y, A, _), rho = sparse((), dtype=dtype), 1 if dtype.is_complex else 0.5
    net, values = moved(tsb.EMSBL(BesselK(concentration, 0.5), noise_std=0.1), 3, init=init)

    def posterior(variances, noise):
        covariance = (A.mH @ A / noise + (1 / variances).diag()).inverse()
        return covariance @ A.mH @ y / noise, covariance.diag().real

    variances, noise = y.norm() ** 2 / 30 * torch.ones(30).double(), 0.01
    for threshold, rate, step in zip(values["threshold"], values["rate"], values["step"], strict=True):
        (mean, spread), k = posterior(variances, noise), threshold * (rho + 1 - concentration) - rho
        kept = rho if init == "exact" else k.clamp(0, rho)
        push = 0 if init == "exact" else (-k).relu()
        top = rho * mean.abs() ** 2 + kept * spread + push * variances
        c = rho + (kept - rho) * spread / variances + k + push
        variances, noise = ((c * c + 2 * rate * top).sqrt() - c) / rate, 0.01 * step
    assert distance(net.train()(y, A), posterior(variances, noise)[0]) < 1e-7  # training prunes nothing


def test_fastsbl(dtype):
    """On orthonormal columns each layer adds the strongest one left, if it stands above the learned threshold."""
    net, values = moved(tsb.FastSBL(BesselK(1.0, 0.0), noise_std=0.5), 6)
    y = torch.tensor([3.0, -0.2, 1.0, 0.1, -2.0], dtype=dtype) * (0.6 + 0.8j if dtype.is_complex else 1)
    expected = y * (1 - values["threshold"] * 0.25 / y.abs() ** 2).relu()
    assert distance(net(y, torch.eye(5)), expected) < 1e-8

    # In training, the gradient also takes each column as fading in about the threshold.
    ratio = y.abs() ** 2 / 0.25
    threshold = values["threshold"].clone().requires_grad_()
    share = torch.sigmoid((ratio / threshold).log() / 0.3)
    soft = y.abs() * ((1 - threshold / ratio).relu() + share * (1 - 1 / ratio).relu())
    (slope,) = torch.autograd.grad(soft.sum(), threshold)
    (ours,) = torch.autograd.grad(net.train()(y, torch.eye(5)).abs().sum(), net.raw_threshold)
    assert ours.item() == pytest.approx((slope * threshold).item(), rel=0.05)  # but for the bound on the multiplier


def test_total_variation(dtype):
    (y, A, _), (net, values) = sparse((), dtype=dtype), moved(tsb.TotalVariation(0.02, (5, 6), real=False), 4)
    images = torch.eye(30, dtype=dtype).view(30, 5, 6)
    D = torch.stack([images.diff(dim=1, append=images[:, -1:]), images.diff(dim=2, append=images[:, :, -1:])])
    D, flat = D.flatten(2).mT, A.sum(1)
    z, p = (flat.conj() @ y / flat.norm() ** 2).expand(30), torch.zeros(2, 30, dtype=dtype)
    ridge = 0.02 / (0.035 * (y - A @ z).norm() / A.norm())
    for step, dual_step, threshold in zip(
        values["step"], [*values["dual_step"], 1], [*values["threshold"], 1], strict=True
    ):
        tau = step / ridge
        x = torch.linalg.solve(torch.eye(30) + tau * A.mH @ A, z + tau * (A.mH @ y - D.flatten(0, 1).T @ p.flatten()))
        q = p + dual_step / (8 * tau) * D @ (2 * x - z)
        z, p = z + 1.8 * (x - z), p + 1.8 * (q / (q.norm(dim=0) / (0.02 * threshold)).clamp(min=1) - p)
    assert distance(net(y, A), x) < 1e-8
