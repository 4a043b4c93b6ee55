"""The anti-sparse paper's toy problem and its two scenarios."""

import warnings

import torch
from _problems import print_table
from torch import Tensor

import torchsparse_bayes as tsb
from torchsparse_bayes.metrics import nmse_db, papr_db

TARGET_PAPR_DB = 1.7609  # a ratio of 1.5
SAMPLERS = {"P-MALA": tsb.AntiSparsePMALA, "Gibbs": tsb.AntiSparseGibbs}
TABLE_III = {
    "P-MALA MMSE": "22.4 / 3.69", "P-MALA mMAP": "23.7 / 2.82", "Gibbs MMSE": "9.6 / 3.69", "Gibbs mMAP": "12.7 / 2.82",
    "FITRA-mmse": "21.8 / 1.53", "FITRA-snr": "19.9 / 1.86", "FITRA-papr": "9.3 / 1.5", "least squares": "306.4 / 7.27",
    "Gaussian MMSE": "81.4 / 7.04", "Gaussian mMAP": "154.6 / 6.92",
}  # fmt: skip


def frames(runs: int, m: int, n: int) -> tuple[Tensor, Tensor]:
    """White y, and for each m random rows of the DCT."""
    rows = torch.rand(runs, n).argsort()[:, :m]
    return torch.randn(runs, m, dtype=torch.float64), tsb.operators.SubsampledDCT(n)(torch.eye(n).double()).T[rows]


def cell(x: Tensor, y: Tensor, A: Tensor) -> str:
    """Mean SNR of the fit in dB / mean PAPR as a ratio, over the x that are not zero."""
    return f"{-nmse_db(tsb.operators.Dense(A)(x), y, dim=-1).mean():.1f} / {(10 ** (papr_db(x) / 10)).nanmean():.2f}"


def toy() -> None:
    A = frames(20, 16, 16)[1]
    x = torch.randn(20, 16, dtype=torch.float64).sign() / 16
    y, rows = tsb.operators.Dense(A)(x), []
    for (name, kind), paper in zip(SAMPLERS.items(), ("near 40, PAPR 1.2", "over 75"), strict=True):
        for label, noise in {"Jeffreys": {"noise_prior": "jeffreys"}, "fixed at 40 dB": {"snr_db": 40}}.items():
            solution = kind(**noise, n_samples=1000, burn_in=2000, n_chains=1, tol=0).solve(y, A)
            snr = [f"{-nmse_db(v, x, dim=-1).median():.0f}" for v in (solution.x, solution.x_map)]
            rows.append([name, paper, label, *snr, f"{(10 ** (papr_db(solution.x_map) / 10)).median():.2f}"])
    print_table("Toy: median SNR of x in dB", ["sampler", "paper", "noise", "MMSE", "mMAP", "mMAP's PAPR"], rows)


def scenario_1() -> None:
    y, A = frames(20, 50, 70)
    columns = {}
    for noise in ("fixed", "inverse_gamma", "jeffreys"):
        estimates = {}
        for name, kind in (SAMPLERS | {"Gaussian": tsb.GaussianGibbs}).items():
            burn_in = 10_000 if name in SAMPLERS else 1000
            solution = kind(noise_prior=noise, n_samples=2000, burn_in=burn_in, n_chains=1, tol=0).solve(y, A)
            estimates |= {f"{name} MMSE": solution.x, f"{name} mMAP": solution.x_map}
            if name == "P-MALA":
                estimates["FITRA-mmse"] = tsb.FITRA(solution.fitra_lam, tol=1e-6)(y, A)
        columns[noise] = {name: cell(x, y, A) for name, x in estimates.items()}
    rows = [[name, TABLE_III[name], *(column[name] for column in columns.values())] for name in estimates]
    print_table("Scenario 1, 20 runs: SNR in dB / PAPR", ["method", "paper", *columns], rows)
    y, A = frames(200, 50, 70)
    solvers = {
        "FITRA-snr": tsb.FITRA(snr_db=20, tol=1e-6),
        "FITRA-papr": tsb.FITRA(papr_db=TARGET_PAPR_DB, tol=1e-6),
        "least squares": tsb.LMMSE(tsb.priors.Gaussian(), noise_std=0),
    }
    rows = [[name, TABLE_III[name], cell(solver(y, A), y, A)] for name, solver in solvers.items()]
    print_table("Scenario 1, 200 runs", ["method", "paper", "ours"], rows)


def scenario_2() -> None:
    rows = []
    for n in (128, 160, 192, 256):
        y, A = frames(5, 128, n)
        chain = tsb.AntiSparsePMALA(n_samples=1000, burn_in=1000, n_chains=1, tol=0).solve(y, A)
        fits = [tsb.FITRA(**target, tol=1e-6)(y, A) for target in ({"snr_db": 20}, {"papr_db": TARGET_PAPR_DB})]
        rows.append([n, *(cell(x, y, A) for x in (*fits, chain.x_map))])
    print_table("Scenario 2, M = 128, 5 runs: SNR in dB / PAPR", ["N", "FITRA-snr", "FITRA-papr", "P-MALA mMAP"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*improper.*")  # the paper's own choice
    for experiment in (toy, scenario_1, scenario_2):
        torch.manual_seed(0)
        experiment()
