"""A first look at a solve: its error bars, its convergence, the rules that shrink, and a sampler's chains."""

from pathlib import Path

import torch

import torchsparse_bayes as tsb
from torchsparse_bayes.penalties import L1, SCAD, Hard
from torchsparse_bayes.priors import BernoulliGaussian, BesselK


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    torch.manual_seed(0)
    A, x = torch.randn(60, 120).double() / 60**0.5, BernoulliGaussian(0.1).sample((120,)).double()
    y = A @ x + 0.05 * torch.randn(60)

    fit = tsb.CCM().solve(y, A)
    print(fit, f"{tsb.metrics.nmse_db(fit.x, x):.1f} dB, noise_std {fit.noise_std.item():.3f}", sep="\n")
    lassos = {"ISTA": tsb.ProximalGradient(L1(0.05), accelerate=False), "FISTA": tsb.Lasso(0.05)}
    lassos["ADMM"] = tsb.ADMM(L1(0.05))
    runs = {name: solver.solve(y, A, history=True, tol=1e-6) for name, solver in lassos.items()}
    rules = {"soft": L1(1), "hard": Hard(1), "SCAD": SCAD(1), "Bernoulli-Gaussian": BernoulliGaussian(0.1, 3)}
    rules["Bessel K"] = BesselK(0.5, 0.1)
    draws = tsb.AntiSparseGibbs(snr_db=10, n_samples=40 if small else 2000, burn_in=200).solve(y[:6], A[:6, :8])

    folder.mkdir(parents=True, exist_ok=True)
    tsb.plot.recovery(fit, x).savefig(folder / "recovery.png")
    tsb.plot.convergence(runs).savefig(folder / "convergence.png")
    tsb.plot.thresholds(rules).savefig(folder / "thresholds.png")
    tsb.plot.chains(draws).savefig(folder / "chains.png")


if __name__ == "__main__":
    main()
