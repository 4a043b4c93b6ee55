import torch

import torchsparse_bayes as tsb
from tests.problems import distance, seeded, sparse
from torchsparse_bayes.priors import Laplace, PointMass

MEAN = torch.linspace(-2, 2, 30, dtype=torch.float64)


def test_a_mean_moves_the_whole_prior():
    t = torch.randn(4, 30, dtype=torch.float64)
    for plain, moved in ((Laplace(0.7), Laplace(0.7, mean=MEAN)), (PointMass(), PointMass(mean=MEAN))):
        draws = [prior.sample((4, 30), generator=seeded(), dtype=torch.float64) for prior in (plain, moved)]
        assert torch.allclose(draws[0] + MEAN, draws[1])
        assert torch.allclose(plain.log_prob(draws[0]), moved.log_prob(draws[1]))
        assert torch.allclose(plain.posterior(t, 0.5)[0] + MEAN, moved.posterior(t + MEAN, 0.5)[0])
        assert torch.allclose(plain.log_evidence(t, 0.5), moved.log_evidence(t + MEAN, 0.5))


def test_a_solver_sees_the_mean_and_a_net_learns_none_unless_given():
    y, A, _ = sparse(m=60)
    plain, moved = (tsb.CCM(Laplace(0.7, mean=mean), noise_std=0.3) for mean in (None, MEAN))
    assert distance(moved(y + A @ MEAN, A) - MEAN, plain(y, A, backend="torch")) < 1e-5
    assert not any("mean" in key for key in plain.unroll(2, learn=("prior",)).state_dict())
