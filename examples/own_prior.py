"""A prior of your own: signals whose entries are zero or one."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsparse_bayes as tsb


class OnOff(tsb.priors.Prior):
    """One with probability ``prob``, else zero."""

    def __init__(self, prob: float) -> None:
        super().__init__()
        self.declare("prob", prob, "probability")

    def posterior(self, t: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        mean = torch.sigmoid(torch.as_tensor(self.prob).logit() + (t - 0.5) / noise_std**2)
        return mean, mean * (1 - mean)


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    torch.manual_seed(0)
    A, x = torch.randn(40, 60) / 40**0.5, (torch.rand(64, 60) < 0.1).float()
    y = x @ A.T + 0.15 * torch.randn(64, 40)
    solvers = {"lasso": tsb.Lasso(0.15), "CCM with own prior": tsb.CCM(OnOff(0.1), noise_std=0.15)}
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.bar(range(60), x[0].numpy(), color="0.85", label="truth")
    for (name, solver), marker in zip(solvers.items(), "ox", strict=True):
        estimate = solver(y, A)
        print(f"{name:30} {tsb.metrics.nmse_db(estimate, x):.1f} dB")
        axes.plot(estimate[0], marker, label=name)
    axes.set(xlabel="coefficient", ylabel="value")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "own_prior.png", dpi=110)


if __name__ == "__main__":
    main()
