"""Tune the lasso's lam by the gradient of its error on held-out rows, and check the result against a grid."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsparse_bayes as tsb


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    torch.manual_seed(0)
    A, x = torch.randn(200, 150) / 10, tsb.priors.BernoulliGaussian(0.1).sample((16, 150))
    y = x @ A.T + 0.1 * torch.randn(16, 200)

    def held_out_error(lam: Tensor) -> Tensor:
        return (tsb.Lasso(lam)(y[:, :100], A[:100]) @ A[100:].T - y[:, 100:]).square().mean((-2, -1))

    log_lam, path = torch.zeros((), requires_grad=True), []
    optimizer = torch.optim.SGD([log_lam], lr=0.4)
    for _ in range(2 if small else 20):
        optimizer.zero_grad()
        error = held_out_error(log_lam.exp())
        error.log().backward()
        path.append((log_lam.exp().item(), error.item()))
        optimizer.step()
    grid = torch.logspace(-2, 0.2, 4 if small else 40)
    errors = held_out_error(grid[:, None, None])  # the whole grid is one batch
    print(f"lam {path[-1][0]:.3f} by gradient, {grid[errors.argmin()]:.3f} on the grid")

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(grid, errors, label="grid")
    axes.loglog(*zip(*path, strict=True), "o", label="gradient steps")
    axes.set(xlabel="lam", ylabel="held-out squared error")
    axes.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "tune_lam.png", dpi=110)


if __name__ == "__main__":
    main()
