"""VAMP told nothing, and from products alone."""

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance
from torchsparse_bayes.operators import Convolution, Diagonal, Masked, SubsampledDCT, SubsampledFFT
from torchsparse_bayes.priors import BernoulliGaussian, Gaussian

N = 4096


def _rows():
    return torch.randperm(N)[: N // 3]


@pytest.mark.parametrize(
    "build",
    [
        lambda: SubsampledDCT(N, _rows()),
        lambda: SubsampledFFT(N, _rows()),
        lambda: Masked(torch.rand(N) < 1 / 3) @ SubsampledDCT(N),
        lambda: SubsampledDCT(N, _rows()) @ Diagonal(0.5 + torch.rand(N)),
        lambda: tsb.operators.Dense(torch.randn(200, 600) / 25),
    ],
    ids=["DCT", "FFT", "missing samples", "uneven columns", "matrix"],
)
def test_told_nothing_it_nears_the_oracle_and_finds_the_noise(build):
    A = build()
    x = BernoulliGaussian(0.04).sample((A.shape[-1],))
    y = A(x) + 0.004 * torch.randn_like(A(x))
    found, oracle = tsb.VAMP().solve(y, A), tsb.SupportOracle()(y, A, support=x != 0)
    assert found.converged
    assert tsb.metrics.nmse_db(found.x, x) < tsb.metrics.nmse_db(oracle, x) + 2 < -30
    assert float(found.noise_std) == pytest.approx(0.004, rel=0.15)


def test_from_products_a_normal_prior_gives_the_ridge_fit_and_its_variance():
    A, y = Convolution(torch.randn(9).double(), N, mode="circular"), torch.randn(N).double()
    found, power = tsb.VAMP(Gaussian(0, 2.0), noise_std=0.5).solve(y, A), torch.fft.fft(A.kernel, N).abs() ** 2
    assert distance(found.x, A.ridge_solve(y, 1 / 16)) < 1e-7
    assert float(found.variance.mean()) == pytest.approx(float((1 / (4 * power + 1 / 4)).mean()))


def test_a_solver_that_needs_every_entry_names_those_that_do_not():
    with pytest.raises(ValueError, match=r"EMSBL or VAMP.*PatchSBL or TotalVariation"):
        tsb.CCM()(torch.ones(128**2), SubsampledDCT((128, 128)))
