import pytest
import scipy.stats
import torch

from tests.problems import clipped
from torchsparse_bayes.priors import Democratic

AXIS = torch.linspace(-15, 15, 1200, dtype=torch.float64)
WIDTH = float(AXIS[1] - AXIS[0])


def test_density_moments_and_entropy_agree_with_a_sum_over_the_plane():
    democratic, grid = Democratic(2, torch.tensor(1.5).double()), torch.cartesian_prod(AXIS, AXIS)
    log_density = democratic.log_prob(grid)
    mass = log_density.exp() * WIDTH**2
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    assert torch.allclose(mass @ grid.square(), democratic.variance, rtol=1e-3)
    assert -(mass @ log_density) == pytest.approx(democratic.entropy().item(), rel=1e-3)


def test_marginals_and_conditionals_follow_from_the_joint():
    democratic, rest = Democratic(4, torch.tensor(1.5).double()), torch.tensor([0.3, -2.0, 1.0]).double()
    points = torch.cat([AXIS[:, None], rest.expand(1200, 3)], -1)
    assert torch.allclose(democratic.marginal_log_prob(points), democratic.log_prob(points))
    for k in (2, 3, 4):
        summed = democratic.marginal_log_prob(points[:, :k]).exp().sum() * WIDTH
        assert summed == pytest.approx(democratic.marginal_log_prob(rest[: k - 1]).exp().item(), rel=1e-3)
    conditional = democratic.conditional_log_prob(AXIS, rest)
    assert torch.allclose(conditional, democratic.log_prob(points) - democratic.marginal_log_prob(rest))
    assert conditional.exp()[AXIS.abs() > 2].sum() * WIDTH == pytest.approx(
        democratic.dominance_prob(rest).item(), rel=0.02
    )
    assert democratic.marginal_log_prob(torch.zeros(1)).isfinite()


@pytest.mark.parametrize("method", ["exact", "gibbs", "pmala"])
def test_the_three_generators_agree_with_the_distribution(method):
    democratic = Democratic(3, 2.0)
    x = democratic.sample((3000,)) if method == "exact" else democratic.chain(150, (3000,), method=method)[-1]
    assert scipy.stats.kstest(x.abs().amax(-1), scipy.stats.gamma(3, scale=0.5).cdf).pvalue > 1e-3
    assert torch.allclose(x.T @ x / 3000, democratic.variance.diag(), atol=0.2)


def test_one_langevin_move_agrees_with_quadrature():
    """The accept step makes up for any proposal in the long run, so only a single move can show a wrong one."""
    start, grid = torch.full((2,), 2.0).double(), torch.cartesian_prod(AXIS[::8], AXIS[::8])
    forward, back = (-(b - clipped(a, 2.0)).square().sum(-1) / 8 for a, b in ((start, grid), (grid, start)))
    chance = (2 - grid.abs().amax(-1) + back - forward).clamp(max=0).exp()
    found = Democratic(2, 1.0).chain(1, (100_000,), method="pmala", step_size=4.0)[0].mean(0)
    assert found.tolist() == pytest.approx((start + (forward.softmax(0) * chance) @ (grid - start)).tolist(), abs=0.02)


def test_batches_and_gradients():
    rate = torch.tensor([1.0, 2.0], requires_grad=True)
    democratic = Democratic(3, rate).expand((5, 2))
    x = democratic.rsample((7,))
    assert (x.shape, democratic.log_prob(x).shape, democratic.entropy().shape) == ((7, 5, 2, 3), (7, 5, 2), (5, 2))
    assert torch.allclose(torch.autograd.grad(x.abs().sum(), rate)[0], -x.abs().sum((0, 1, 3)) / rate)
    with pytest.raises(ValueError, match="rate must be positive"):
        Democratic(3, 0.0)
