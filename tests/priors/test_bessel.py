import math

import mpmath
import pytest
import torch
from scipy import integrate, stats

from torchsparse_bayes.priors import BesselK, ThreeLayer
from torchsparse_bayes.priors.scale import best_ratio, cutoff

FIELDS = pytest.mark.parametrize(("dtype", "rho"), [(torch.float64, 0.5), (torch.complex128, 1.0)])


@FIELDS
@pytest.mark.parametrize(("shape", "a"), [(0.1, 1.5), (0.5, 1.5), (1.0, 1.5), (1.5, 1.5), (12.0, 1.5), (1.2, 15.0)])
def test_densities_match_the_special_functions(dtype, rho, shape, a):
    sizes, nu, rate, b = [1e-20, 1e-3, 0.7, 9.0, 1e3], shape - rho, 2.0, 0.1
    scale = 2 * (rho * rate) ** ((shape + rho) / 2) / (math.pi**rho * math.gamma(shape))
    two = [scale * r**nu * mpmath.besselk(nu, 2 * (rho * rate) ** 0.5 * r) for r in sizes]
    scale = (rho / (math.pi * b)) ** rho * math.gamma(a + rho) / mpmath.beta(shape, a)
    three = [scale * mpmath.hyperu(a + rho, 1 - nu, rho * r * r / b) for r in sizes]
    for prior, exact in ((BesselK(shape, rate), two), (ThreeLayer(shape, a, b), three)):
        found = prior.log_prob(torch.tensor([0, *sizes], dtype=dtype)).tolist()
        assert found[1:] == pytest.approx([float(mpmath.log(value)) for value in exact], abs=1e-6)
        assert found[0] == (pytest.approx(found[1], abs=1e-6) if nu > 0 else math.inf)


@FIELDS
@pytest.mark.parametrize("prior", [BesselK(1.2, 2.0), ThreeLayer(1.2, 1.5, 0.3)], ids=["2L", "3L"])
def test_samples_follow_the_density(dtype, rho, prior):
    sizes = prior.sample((40_000,), generator=torch.Generator().manual_seed(0), dtype=dtype).abs()
    r = torch.linspace(0, 0.5, 501, dtype=torch.float64)
    density = prior.log_prob(r.to(dtype)).exp() * (2 if rho == 0.5 else 2 * math.pi * r)
    assert stats.binomtest(int((sizes < 0.5).sum()), len(sizes), integrate.simpson(density, x=r)).pvalue > 1e-3


@FIELDS
def test_type_one_gives_the_soft_and_log_sum_rules(dtype, rho):
    t = torch.tensor([0, 1e-30, 0.5, 0.99, 1.1, 1.99, -2.05, 30], dtype=torch.float64)
    soft = BesselK(rho + 0.5, rho).threshold(t.to(dtype), 1.0, kind="type1")
    assert torch.allclose(soft.real, t.sign() * (t.abs() - 1).relu())
    log_sum = BesselK(0, 0).threshold(t.to(dtype), 1.0, kind="type1")
    assert torch.allclose(log_sum.real, (t.abs() > 2) * (t + t.sign() * (t**2 - 4).relu().sqrt()) / 2)


@FIELDS
def test_without_a_rate_type_one_is_the_mode_of_a_power_law(dtype, rho):
    """The density is |x|^(-2 k) with k = rho - concentration, so the mode solves r^2 - |t| r + k / rho = 0."""
    size, phase = torch.tensor([1.7, 3, 10]).double(), 0.6 + 0.8j if dtype.is_complex else -1
    mode = (size + (size**2 - 4 * (rho - 0.3) / rho).sqrt()) / 2
    assert torch.allclose(BesselK(0.3, 0).threshold(size * phase, 1.0, kind="type1"), mode * phase)


@pytest.mark.parametrize("prior", [BesselK(0.5, 1), ThreeLayer(1, 1, 0.1)], ids=["2L", "3L"])
@pytest.mark.parametrize("kind", ["type1", "type2"])
def test_thresholds_keep_the_phase(prior, kind):
    t = torch.tensor([3 + 4j, -2 - 1j], dtype=torch.complex128)
    assert torch.allclose(prior.threshold(t, 0.5, kind=kind).sgn(), t.sgn())


@pytest.mark.parametrize(("k", "rho", "expected"), [(1, 0.5, 9.899), (1, 1, 5.828), (0.5, 1, 3.732), (0, 0.5, 1)])
def test_the_cutoff_is_where_a_variance_appears(k, rho, expected):
    k = torch.tensor(k).double()
    assert float(cutoff(k, rho)) == pytest.approx(expected, abs=1e-3)
    below, above = best_ratio(expected * torch.tensor([0.999, 1.001]).double(), 0 * k, k, rho)
    assert below == 0 < above


@pytest.mark.parametrize("rho", [0.5, 1.0])
@pytest.mark.parametrize("k", [1.0, 0.5, 0.0, -0.5])
def test_the_cubic_finds_the_last_maximum_of_a_grid(rho, k):
    t, h = 10 ** (3 * torch.rand(200, 1).double() - 1), 10 ** (4 * torch.rand(200, 1).double() - 4)
    x = torch.logspace(-5, 5, 4001, dtype=torch.float64)
    rising = (rho * (t * x / (1 + x) - x.log1p()) - k * x.log() - h * x).diff() > 0
    expected = (rising * x[1:]).amax(-1, keepdim=True)
    assert (expected > 0).sum() > 20
    assert torch.allclose(best_ratio(t, h, torch.tensor(k).double(), rho), expected, rtol=0.01)


@pytest.mark.parametrize("kind", ["type1", "type2"])
@pytest.mark.parametrize("build", [lambda p: BesselK(p[0], p[1]), lambda p: ThreeLayer(*p)], ids=["2L", "3L"])
def test_gradients(kind, build):
    p = torch.tensor([0.7, 1.2, 0.4], dtype=torch.float64, requires_grad=True)
    t = torch.tensor([0.2, -3.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda p, t: build(p).threshold(t, 0.5, kind=kind) + build(p).log_prob(t), (p, t), fast_mode=True
    )
    extremes = torch.tensor([0, 1e-30, 1e15], requires_grad=True)
    answer = build(p).threshold(extremes, 0.5, kind=kind)
    assert all(value.isfinite().all() for value in (answer, *torch.autograd.grad(answer.sum(), (p, extremes))))


def test_an_improper_prior_has_a_penalty_but_no_density():
    assert BesselK(0, 0).penalty(torch.tensor([1.0, math.e])).diff().item() == pytest.approx(1)
    with pytest.raises(ValueError, match="improper"):
        BesselK(0, 1).log_prob(torch.ones(1))
    with pytest.raises(ValueError, match="rate=None"):
        BesselK(1, None).sample((2,))
