"""The three signal models of the MAP-MM paper's experiments."""

import torch
from torch import Tensor

import torchsparse_bayes as tsb

N, NOISE = 1024, 0.01
PARENTS = torch.arange(N) // 2 - (torch.arange(N) == 0).long()


def model(kind: str, ratio: float) -> tuple[tsb.states.StatePrior, Tensor]:
    """The state prior, and the deviations ``[2, N]`` or ``[2, 1]`` of small and large coefficients."""
    stds = torch.tensor([[1.0], [ratio]], dtype=torch.float64)
    if kind == "Bernoulli":
        return tsb.states.Bernoulli(1 / 8), stds
    if kind == "chain":
        return tsb.states.Chain([[1 - 0.00224, 0.00224], [0.0198, 1 - 0.0198]], [0.75, 0.25]), stds
    level = torch.tensor([i.bit_length() for i in range(N)], dtype=torch.float64)
    large = torch.stack([2 * 2 ** (-5 * level), 0.5 + 0.5 * 2 ** (-0.5 * level)], -1)
    large[:2] = 0.9
    prior = tsb.states.Tree(PARENTS, torch.stack([1 - large, large], -1), [0.0, 1.0])
    return prior, stds * 2 ** (-torch.tensor([[0.2], [0.1]]) * level / 2)


def solver(kind: str, ratio: float, **options: object) -> tsb.MAPMM:
    prior, stds = model(kind, ratio)
    return tsb.MAPMM([tsb.priors.Gaussian(0.0, std) for std in stds], prior, noise_std=NOISE, **options)


def draw(kind: str, ratio: float, m: int, count: int, seed: int = 0) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """y, one Gaussian A with unit columns, x and its states."""
    generator = torch.Generator().manual_seed(seed)
    normal = {"generator": generator, "dtype": torch.float64}
    prior, stds = model(kind, ratio)
    states = prior.sample((count, N), generator=generator)
    x = torch.where(states == 1, stds[1], stds[0]) * torch.randn(count, N, **normal)
    A = torch.randn(m, N, **normal)
    A /= A.norm(dim=0)
    return x @ A.T + NOISE * torch.randn(count, m, **normal), A, x, states


def median_error(estimate: Tensor, x: Tensor) -> float:
    return float(((estimate - x).norm(dim=-1) / x.norm(dim=-1)).quantile(0.5))
