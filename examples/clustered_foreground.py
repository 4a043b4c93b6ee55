"""A foreground of two discs on a 32 x 32 lattice, from 256 measurements: knowing that it clusters recovers it."""

from pathlib import Path

import torch

import torchsparse_bayes as tsb

NOISE = 0.01


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    side, generator = 12 if small else 32, torch.Generator().manual_seed(0)
    grid = torch.cartesian_prod(*[torch.arange(side) / side] * 2)
    inside = ((grid - torch.tensor([0.3, 0.3])).norm(dim=-1) < 0.16) | ((grid - 0.7).norm(dim=-1) < 0.12)
    x = torch.where(inside, 100.0, 1.0) * torch.randn(2 if small else 21, side**2, generator=generator)
    m = side**2 // 4
    A = torch.randn(m, side**2, generator=generator) / m**0.5
    y = x @ A.T + NOISE * torch.randn(len(x), m, generator=generator)

    components = [tsb.priors.Gaussian(0.0, 1.0), tsb.priors.Gaussian(0.0, 100.0)]
    solvers = {
        "lattice prior": tsb.MAPMM(components, tsb.states.Ising.lattice((side, side), 2.0), noise_std=NOISE),
        "independent states": tsb.MAPMM(components, tsb.states.Bernoulli(inside.float().mean()), noise_std=NOISE),
        "BPDN": tsb.BPDN(NOISE * m**0.5, tol=1e-3),
    }
    estimates = {name: solver(y, A) for name, solver in solvers.items()}
    errors = {name: (value - x).norm(dim=-1) / x.norm(dim=-1) for name, value in estimates.items()}
    for name, error in errors.items():
        print(f"{name}: median error {error.median():.3f}, from {error.min():.3f} to {error.max():.3f}")
    k = errors["lattice prior"].median(0).indices  # the picture is of a typical one
    shown = {"|x|": x[k]} | {f"{name}: error {errors[name][k]:.3f}": value[k] for name, value in estimates.items()}
    pictures = {name: (value.abs() / 150).sqrt().view(side, side) for name, value in shown.items()}
    folder.mkdir(parents=True, exist_ok=True)
    tsb.plot.images(pictures).savefig(folder / "clustered_foreground.png")


if __name__ == "__main__":
    main()
