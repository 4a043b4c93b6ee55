"""The SBL nets that mix the variances, and that gate them."""

import itertools
import math

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance


def test_a_layer_follows_its_formula_and_is_saved(tmp_path):
    A, y = torch.randn(4, 6, dtype=torch.float64), torch.randn(4, dtype=torch.float64)
    A, y = A / A.norm(dim=0), y / y.norm()
    solver = tsb.EMSBL(tsb.priors.BesselK(1.0, 0.0), noise_std=0.1)
    net = solver.unroll(1, learn=("matrices",), A=A, signal_shape=(2, 3)).double()
    net.raw_mixing.data.normal_()

    def inverse(variances):
        return torch.linalg.inv(A * variances @ A.T + 0.01 * torch.eye(4))

    first = inverse(1 / 6)
    mackay = (y @ first @ A) ** 2 / (A.T @ first @ A).diag() / 6
    grid = list(itertools.product(range(2), range(3)))
    weights = torch.tensor([[math.exp(-(math.dist(p, q) ** 2) / 2) + 0.5 / 6 for p in grid] for q in grid])
    weights = weights * net.layer_values()["mixing"][0]
    variances = weights @ mackay / weights.sum(1)
    assert distance(net(y, A), variances * (y @ inverse(variances) @ A)) < 1e-6

    net(y, A).square().sum().backward()
    assert all(parameter.grad.all() for parameter in net.parameters())
    assert distance(net(1e6 * y, A, noise_std=1e5), 1e6 * net(y, A)) < 1e-9
    tsb.save(net, tmp_path / "net.safetensors")
    assert torch.equal(tsb.load(tmp_path / "net.safetensors")(y, A), net(y, A))
    with pytest.raises(ValueError, match="pass A="):
        solver.unroll(1, learn=("matrices",))


def test_the_gate_reads_each_coefficients_own_score():
    y, solver = (
        torch.tensor([0.1, 0.3, 2.0], dtype=torch.float64),
        tsb.EMSBL(tsb.priors.BesselK(1.0, 0.0), noise_std=0.2),
    )
    net = solver.unroll(1, learn=("prior",))
    first = y.square().sum() / 3
    variances = y**2 * first / (first + 0.04) * torch.sigmoid(2 + (y / 0.2) ** 2 / 2)
    assert distance(net(y, torch.eye(3)), y * variances / (variances + 0.04)) < 1e-6
    net(torch.stack([y, 0 * y]), torch.eye(3, 4)).sum().backward()  # with a zero signal and a zero column
    assert all(parameter.grad.isfinite().all() and parameter.grad.all() for parameter in net.parameters())
