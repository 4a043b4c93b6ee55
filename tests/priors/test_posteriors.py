import math

import mpmath
import pytest
import torch
from scipy import stats

import torchsparse_bayes as tsb
from torchsparse_bayes import priors
from torchsparse_bayes.priors.base import moments_of


def normal(x, mean=0, std=1):
    return mpmath.npdf(x, mean, std)


# Each prior beside its point masses, and its density on intervals, written without the library.
LINE = (-mpmath.inf, mpmath.inf)
PRIORS = {
    "Gaussian": (priors.Gaussian(0.5, 2), {}, [(*LINE, lambda x: normal(x, 0.5, 2))]),
    "BernoulliGaussian": (priors.BernoulliGaussian(0.1, 2), {0: 0.9}, [(*LINE, lambda x: 0.1 * normal(x, 0, 2))]),
    "GaussianMixture": (
        priors.GaussianMixture([2, 0, 3, 5], [-1, 9, 0.5, 3], [1, 1, 0, 2]),
        {0.5: 0.3},
        [(*LINE, lambda x: 0.2 * normal(x, -1, 1) + 0.5 * normal(x, 3, 2))],
    ),
    "BernoulliUniform": (priors.BernoulliUniform(0.2, 3, 6), {0: 0.8}, [(a, a + 3, lambda x: 1 / 30) for a in (3, -6)]),
    "thin": (priors.BernoulliUniform(0.5, 2, 2.01), {0: 0.5}, [(a, a + 0.01, lambda x: 25) for a in (2, -2.01)]),
    "three points": (priors.BernoulliUniform(0.2, 3, 3), {0: 0.8, 3: 0.1, -3: 0.1}, []),
    "Discrete": (priors.Discrete([-1, 0, 2], [0.2, 0.5, 0.3]), {-1: 0.2, 0: 0.5, 2: 0.3}, []),
    "Laplace": (priors.Laplace(2), {}, [(*LINE, lambda x: mpmath.exp(-abs(x) / 2) / 4)]),
    "PointMass": (priors.PointMass(), {0: 1}, []),
}
every = pytest.mark.parametrize("name", PRIORS)


def quadrature(name, t, s):
    _, atoms, slabs = PRIORS[name]
    terms = [(mpmath.mpf(x), mass * normal(t, x, s)) for x, mass in atoms.items()]
    nodes = mpmath.calculus.quadrature.GaussLegendre(mpmath.mp).calc_nodes(3, 60)
    for low, high, density in slabs:
        centre = min(max(t, low), high)
        cuts = {centre + side * s * 2.0**k for side in (-1, 1) for k in range(-9, 7)} | {centre, *range(-9, 30, 3)}
        cuts = sorted({min(max(cut, low), high) for cut in cuts})
        for a, b in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
            places = [((a + b) / 2 + (b - a) / 2 * x, (b - a) / 2 * w) for x, w in nodes]
            terms += [(x, w * density(x) * normal(t, x, s)) for x, w in places]
    total = sum(w for _, w in terms)
    mean = sum(x * w for x, w in terms) / total
    return float(mean), float(sum((x - mean) ** 2 * w for x, w in terms) / total), float(mpmath.log(total))


@every
@pytest.mark.parametrize(("t", "s"), [(0.3, 1), (2, 1), (-20, 1), (1.52, 0.1), (4, 0.1), (-6.2, 0.05), (7, 10)])
def test_posterior_agrees_with_quadrature(name, t, s):
    prior, expected = PRIORS[name][0], quadrature(name, t, s)
    for dtype, tol in ((torch.float64, 1e-7), (torch.float32, 1e-3)):
        seen = torch.tensor([t], dtype=dtype)
        ours = [v.item() for v in (*prior.posterior(seen, s), prior.log_evidence(seen, s))]
        assert ours == pytest.approx(expected, rel=tol, abs=tol * 1e-3 * s * s)


@every
@pytest.mark.parametrize("s", [0.05, 1.0, 20.0])
def test_the_kernel_and_the_sweep_shrink_as_the_prior_does(name, s):
    t, prior = torch.linspace(-12, 12, 49, dtype=torch.float64), PRIORS[name][0]
    mean, variance = prior.posterior(t, s)
    for backend in ("compiled", "torch"):
        solution = tsb.CCM(prior, noise_std=s, start="zero", backend=backend).solve(t, torch.eye(49))
        assert torch.allclose(solution.x, mean, rtol=1e-9, atol=1e-12)
        assert torch.allclose(solution.variance, variance, rtol=1e-7, atol=1e-12)


@every
def test_tweedie_identities(name):
    t, prior = torch.linspace(-9, 9, 38, dtype=torch.float64, requires_grad=True), PRIORS[name][0]
    mean, variance = prior.posterior(t, 0.7)
    assert torch.allclose(mean, t + 0.49 * torch.autograd.grad(prior.log_evidence(t, 0.7).sum(), t)[0])
    assert torch.allclose(torch.autograd.grad(mean.sum(), t)[0], variance / 0.49)


@every
@pytest.mark.parametrize("s", [1e-3, 1.0, 1e3])
def test_finite_at_the_extremes_in_single_precision(name, s):
    t = torch.tensor([0, 1e-30, 3, 4.5, 6, -6, 1e3, 1e15, -1e15], requires_grad=True)
    noise = torch.tensor(s, requires_grad=True)
    mean, variance = PRIORS[name][0].posterior(t, noise)
    (mean + variance).sum().backward()
    assert all(value.isfinite().all() for value in (mean, variance, t.grad, noise.grad))
    assert (variance >= 0).all()
    assert mean[-2] >= mean[-3] >= mean[0] >= mean[-1]


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: priors.BernoulliUniform(a, b, 2 * b + a),
        lambda a, b: priors.BernoulliGaussian(a, b),
        lambda a, b: priors.Laplace(a * b),
        lambda a, b: priors.GaussianMixture(torch.stack([a, b]), torch.stack([b, -a]), torch.stack([a, b])),
    ],
)
def test_gradcheck_in_the_hyperparameters(build):
    t = torch.linspace(-8, 8, 12, dtype=torch.float64)
    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.3, 1.1, 0.6)]
    assert torch.autograd.gradcheck(lambda a, b, s: build(a, b).posterior(t, s), values)


@pytest.mark.parametrize(
    "prior", [priors.BernoulliGaussian(0.2, 1.5), priors.GaussianMixture([0.8, 0.2], [0, 0], [0, 1.5])]
)
def test_complex_posterior_agrees_with_a_sum_over_the_plane(prior):
    axis = torch.linspace(-8, 8, 401, dtype=torch.float64)
    x, t = torch.complex(*torch.meshgrid(axis, axis, indexing="ij")).flatten(), torch.tensor(0.8 - 0.9j).cdouble()
    weights = 0.2 * (-x.abs().square() / 2.25).exp() / (math.pi * 2.25) * 0.04**2 + 0.8 * (x.abs() < 1e-9)
    weights = weights * (-(t - x).abs().square() / 0.49).exp() / (math.pi * 0.49)
    mean = (weights * x).sum() / weights.sum()
    expected = [mean, (weights * (x - mean).abs().square()).sum() / weights.sum(), weights.sum().log()]
    for ours, theirs in zip((*prior.posterior(t, 0.7), prior.log_evidence(t, 0.7)), expected, strict=True):
        assert ours.item() == pytest.approx(theirs.item(), rel=1e-6)


@every
def test_samples_and_log_prob_match_the_definition(name):
    prior, atoms, slabs = PRIORS[name]
    x = prior.sample((100_000,), dtype=torch.float64)
    for place, mass in atoms.items():
        assert (x == place).double().mean() == pytest.approx(mass, abs=0.006)
        assert prior.log_prob(torch.tensor(float(place))) == pytest.approx(math.log(mass), abs=1e-6)
    for low, high, density in slabs:
        low, high = max(low, 0.7) if high > 0 else low, min(high, 4)
        assert ((x > low) & (x < high)).double().mean() == pytest.approx(
            float(mpmath.quad(density, [low, high])), abs=0.006
        )
        middle = (low + high) / 2
        assert prior.log_prob(x.new_tensor(middle)).exp() == pytest.approx(float(density(middle)))
    mean, variance = moments_of(prior, x)
    assert [x.mean(), x.var()] == pytest.approx([mean.item(), variance.item()], rel=0.04, abs=0.03)


@pytest.mark.parametrize("name", ["BernoulliUniform", "BernoulliGaussian", "Laplace"])
def test_the_posterior_mean_is_the_prox_of_the_mmse_penalty(name):
    prior, grid = PRIORS[name][0], torch.linspace(-7, 7, 1401, dtype=torch.float64)
    t, penalty = torch.linspace(-5, 5, 21, dtype=torch.float64), prior.mmse_penalty(grid, 0.8)
    best = grid[((grid - t[:, None]).square() / 2 + penalty).argmin(-1)]
    assert torch.allclose(best, prior.posterior(t, 0.8)[0], atol=0.011)
    assert penalty[-1].isinf() == (name == "BernoulliUniform")


class PosteriorAlone(priors.Prior):
    def posterior(self, t, noise_std):
        return PRIORS["GaussianMixture"][0].posterior(t, noise_std)


def test_moments_are_read_off_a_posterior():
    assert [float(v) for v in PosteriorAlone().moments()] == pytest.approx([1.45, 6.975 - 1.45**2], rel=1e-5)


def test_a_mean_that_drifts_with_the_noise_is_no_moment():
    class Drifting(priors.Prior):
        def posterior(self, t, noise_std):
            return t + noise_std.log(), torch.ones_like(t)

    with pytest.raises(ValueError, match="does not settle"):
        Drifting().moments()


def test_complex_samples_and_moments():
    values = torch.tensor([1 + 2j, -1j], dtype=torch.complex128)
    discrete = priors.Discrete(values, [0.25, 0.75])
    shares = (discrete.sample((20_000, 1), dtype=values.dtype) == values).double().mean(0)
    assert shares.tolist() == pytest.approx([0.25, 0.75], abs=0.015)
    assert [v.item() for v in discrete.moments()] == pytest.approx([0.25 - 0.25j, 1.875])
    x = priors.Laplace(2.0, mean=values[0]).sample((5000,), dtype=values.dtype) - values[0]
    assert stats.kstest(x.abs(), stats.gamma(2, scale=2).cdf).pvalue > 1e-3
    assert stats.kstest(x.angle(), stats.uniform(-math.pi, 2 * math.pi).cdf).pvalue > 1e-3


@pytest.mark.parametrize("tabled", [False, True])
def test_a_lopsided_custom_prior_agrees_with_sums_over_a_grid(tabled):
    prior = priors.Custom(lambda x: x - 1, 1, 4, values=[-2], probs=[0.25], n_nodes=32)
    prior = priors.LookupTable(prior, 0.8, limit=6) if tabled else prior
    x, t = 1 + (torch.arange(3000).double() + 0.5) / 1000, torch.linspace(-4, 5, 10).double()
    x, mass = torch.cat([x, x.new_tensor([-2])]), torch.cat([(x - 1) / 6000, x.new_tensor([0.25])])
    joint = mass * torch.distributions.Normal(x, 0.8).log_prob(t[:, None]).exp()
    mean, square = (joint @ x**k / joint.sum(-1) for k in (1, 2))
    for ours, theirs in [
        *zip(prior.posterior(t, 0.8), (mean, square - mean**2), strict=True),
        *zip(prior.moments(), (mass @ x, mass @ x**2 - (mass @ x) ** 2), strict=True),
        (prior.log_evidence(t, 0.8), joint.sum(-1).log()),
        (prior.log_prob(x.new_tensor([-2, 2.5])).exp(), x.new_tensor([0.25, 0.25])),
    ]:
        assert torch.allclose(ours, theirs, atol=1e-4)


def test_custom_samples_fill_the_cells_between_the_nodes():
    x = priors.Custom(torch.ones_like, 1, 4, n_nodes=3).sample((2000,))
    assert stats.kstest(x, stats.uniform(1, 3).cdf).pvalue > 1e-3


def test_a_custom_prior_matches_the_closed_form(tmp_path):
    custom = priors.Custom(lambda x: (-x * x / 8).exp(), -16, 16, values=[0], probs=[0.9])
    tsb.save(custom, tmp_path / "prior")
    custom, exact = tsb.load(tmp_path / "prior"), PRIORS["BernoulliGaussian"][0]
    t = torch.linspace(-5, 5, 21, dtype=torch.float64)
    assert torch.allclose(tsb.CCM(custom, noise_std=0.3)(t, torch.eye(21)), exact.posterior(t, 0.3)[0], atol=1e-10)
    assert torch.allclose(custom.log_evidence(t, 0.3), exact.log_evidence(t, 0.3))
    assert torch.allclose(custom.log_prob(t), exact.log_prob(t), atol=3e-3)
    assert custom.sample((200_000,)).var() == pytest.approx(0.4, rel=0.04)
    with pytest.warns(UserWarning, match="n_nodes"):
        tsb.CCM(custom, noise_std=0.01)(t, torch.eye(21))


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_the_table_interpolates_at_its_level_and_defers_elsewhere(backend):
    exact, t = PRIORS["BernoulliUniform"][0], torch.linspace(-12, 12, 40, dtype=torch.float64)
    solver = tsb.CCM(priors.LookupTable(exact, 1.0, limit=10), start="zero", backend=backend)
    for s, low, high in ((1.0, 1e-7, 2e-5), (0.5, -1, 1e-10)):
        assert low < (solver(t, torch.eye(40), noise_std=s) - exact.posterior(t, s)[0]).abs().max() < high
    with pytest.raises(TypeError, match="prob"):
        solver(t, torch.eye(40), prob=0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: priors.BernoulliGaussian(1.5), "prob must be between 0 and 1, got 1.5"),
        (lambda: priors.Gaussian(0, 0), "std must be positive"),
        (lambda: priors.BernoulliUniform(0.1, 3, 2), "at least low"),
        (lambda: priors.GaussianMixture([1, 1], [0], [1, 1]), "one entry per component"),
        (lambda: priors.Discrete([1, 2], [0, 0]), "sum of probs"),
        (lambda: priors.Laplace().posterior(torch.tensor(1j), 1.0), "Laplace.*complex"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
