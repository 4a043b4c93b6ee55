"""The SBL paper's experiments: error, support size and steps against SNR, M and K, real and complex."""

import math
import warnings
from pathlib import Path

import torch
from _problems import print_table
from matplotlib.figure import Figure
from torch import Tensor

import torchsparse_bayes as tsb
from torchsparse_bayes.priors import BesselK, ThreeLayer

N, TRIALS, FEW = 256, 20, 2  # EM gets only FEW of the trials
SWEEPS = {"snr_db": (10, 15, 20, 30, 40), "m": (50, 60, 70), "k": (30, 40, 50)}
LABELS = {"snr_db": "SNR (dB)", "m": "M, at 20 dB", "k": "K, at 20 dB"}
PRIORS = {
    "Fast-2L(0)": BesselK(0, 1),
    "Fast-2L(0.5)": BesselK(0.5, 1),
    "Fast-3L": ThreeLayer(1, 1, 0.1),
    "Fast-RVM": BesselK(1, 0),
    "Fast-Laplace": BesselK(1, None),
}


def draw(
    count: int,
    snr_db: float,
    generator: torch.Generator,
    m: int = 100,
    k: int = 20,
    dtype: torch.dtype = torch.float64,
    shared: bool = False,
) -> tuple[Tensor, Tensor, Tensor, float]:
    """Standard normal matrices and k non-zeros; returns y, A, x and the noise level."""
    options = {"generator": generator, "dtype": dtype}
    A = torch.randn(*(() if shared else (count,)), m, N, **options)
    x = torch.randn(count, N, **options) * (torch.rand(count, N, generator=generator).argsort() < k)
    noise_std = (k * 10 ** (-snr_db / 10)) ** 0.5
    return (A @ x.unsqueeze(-1)).squeeze(-1) + noise_std * torch.randn(count, m, **options), A, x, noise_std


def cell(dtype: torch.dtype, with_em: bool, snr_db: float = 20, **sizes: int) -> dict[str, tuple[float, ...]]:
    """Each solver's NMSE, mean support size and mean steps."""
    y, A, x, noise_std = draw(TRIALS, snr_db, torch.Generator().manual_seed(0), dtype=dtype, **sizes)
    m, rho = y.shape[-1], 1 if dtype.is_complex else 0.5
    lam = noise_std * math.sqrt(m * math.log(N) / rho)
    solvers = {name: (tsb.FastSBL(prior, noise_std=noise_std), TRIALS) for name, prior in PRIORS.items()}
    solvers["FastSBL(), noise learned"] = tsb.FastSBL(), TRIALS
    solvers["Reweighted SpaRSA"] = tsb.SpaRSA(lam, delta=3 * noise_std / m**0.5, tol=1e-6), TRIALS
    if with_em:
        solvers["EM-RVM"] = tsb.EMSBL(BesselK(1, 0), noise_std=noise_std), FEW
    results = {}
    for name, (solver, count) in solvers.items():
        fit = solver.solve(y[:count], A[:count])
        figures = tsb.metrics.nmse_db(fit.x, x[:count]), (fit.x != 0).sum() / count, fit.n_iter.sum() / count
        results[name] = tuple(map(float, figures))
    oracle = tsb.metrics.nmse_db(tsb.SupportOracle()(y, A, support=x != 0), x)
    return results | {"Oracle": (float(oracle), float((x[0] != 0).sum()), math.nan)}


def near_the_oracle() -> None:
    rows = []
    for field, dtype in (("real", torch.float64), ("complex", torch.complex128)):
        y, A, x, noise_std = draw(300, 30, torch.Generator().manual_seed(1), dtype=dtype)
        known, learned = tsb.FastSBL(BesselK(0, 1), noise_std=noise_std).solve(y, A), tsb.FastSBL().solve(y, A)
        errors = [tsb.metrics.nmse_db(v, x) for v in (tsb.SupportOracle()(y, A, support=x != 0), known.x, learned.x)]
        rows.append([field, *(f"{error:.2f}" for error in errors), f"{known.n_iter.double().mean():.1f}"])
    header = ["", "oracle", "Fast-2L(0)", "FastSBL(), noise learned", "steps of Fast-2L(0)"]
    print_table("NMSE in dB at 30 dB, 300 trials", header, rows)


def experiment(field: str, dtype: torch.dtype, folder: Path) -> None:
    figure = Figure(figsize=(14, 10), layout="constrained")
    for column, (swept, values) in zip(figure.subplots(3, 3).T, SWEEPS.items(), strict=True):
        cells = [cell(dtype, swept == "snr_db", **{swept: value}) for value in values]
        curves = {name: [results[name] for results in cells] for name in cells[0]}
        rows = [
            [name, *("{:.1f} / {:.1f} / {:.0f}".format(*point).removesuffix(" / nan") for point in curve)]
            for name, curve in curves.items()
        ]
        print_table(f"{field}: NMSE in dB / support / steps", [LABELS[swept], *map(str, values)], rows)
        for index, (axes, label) in enumerate(zip(column, ("NMSE (dB)", "support size", "steps"), strict=True)):
            for name, curve in curves.items():
                style = "k--" if name == "Oracle" else "o-"
                axes.plot(values, [point[index] for point in curve], style, markersize=3, label=name)
            axes.set(xlabel=LABELS[swept], ylabel=label, yscale="log" if index else "linear")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False, title=field)
    figure.savefig(folder / f"sbl_{field}.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("always", tsb.ConvergenceWarning)
    folder = Path("runs/reproduce")
    folder.mkdir(parents=True, exist_ok=True)
    near_the_oracle()
    experiment("real", torch.float64, folder)
    experiment("complex", torch.complex128, folder)
