"""Accuracy against time, as a curve for each method over its own settings: 250 x 500 at 30 dB, one thread."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import spams
import torch
from _peers import as_array, lasso
from _problems import duration, matrix, print_table, race, signals, threads
from matplotlib.figure import Figure

import torchsparse_bayes as tsb

LAMS, ATOMS, TOLS = (0.2, 0.1, 0.05, 0.025, 0.012, 0.006), (30, 40, 50, 60, 70), (1e-2, 1e-4, 1e-6, 1e-9)


def methods(y: Any, A: Any, noise_std: float) -> dict[str, dict[str, Callable[[], Any]]]:
    """Each method's runs, by their settings. scikit-learn gets a quarter of the signals."""
    prior, rows, columns = tsb.priors.BernoulliGaussian(0.1), y.numpy(), np.asfortranarray(A)
    told, single = partial(tsb.CCM, prior, noise_std=noise_std), (y.float(), A.float())

    def lassos(solve: Callable[..., Any], tols: tuple[float, ...]) -> dict[str, Callable[[], Any]]:
        return {f"`lam` {lam}" + f", `tol` {tol}" * (tol > 0): partial(solve, lam, tol) for lam in LAMS for tol in tols}

    return {
        "CCM, given prior and noise, float32": {f"`tol` {tol}": partial(told(tol=tol), *single) for tol in TOLS[:3]},
        "CCM, given prior and noise": {f"`tol` {tol}": partial(told(tol=tol), y, A) for tol in TOLS},
        "CCM, given nothing": {f"`tol` {tol}": partial(tsb.CCM(tol=tol), y, A) for tol in TOLS},
        "FastSBL, given nothing": {f"`tol` {tol}": partial(tsb.FastSBL(tol=tol), y, A) for tol in (0.1, 1e-4)},
        "our OMP": {f"{k} atoms": partial(tsb.OMP(k), y, A) for k in ATOMS},
        "SPAMS's OMP": {f"{k} atoms": partial(spams.omp, rows.T, columns, L=k, numThreads=1) for k in ATOMS},
        "our lasso": lassos(lambda lam, tol: tsb.Lasso(lam, tol=tol)(y, A), (1e-2, 1e-6)),
        "SPAMS's lasso": lassos(partial(lasso, "SPAMS", rows, columns), (0,)),
        "scikit-learn's lasso": lassos(partial(lasso, "scikit-learn", rows[: len(y) // 4], columns), (1e-4,)),
    }


def frontier(points: list[tuple[float, float, str]]) -> list[tuple[float, float, str]]:
    """The runs that no quicker one of the same method matches, to a hundredth of a dB."""
    kept: list[tuple[float, float, str]] = []
    for point in sorted(points):
        kept += [point] if not kept or point[1] < kept[-1][1] - 0.01 else []
    return kept


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="ignored: this runs on the CPU")
    parser.add_argument("--plot", type=Path, default=Path(__file__).parent.parent / "docs/pictures/accuracy.png")
    options, generator = parser.parse_args(), torch.Generator().manual_seed(0)
    warnings.simplefilter("ignore", tsb.ConvergenceWarning)  # the error is the judge
    A = matrix("iid", generator)
    y, x, noise_std = signals(A, 512, 30, generator)
    figure, table = Figure(figsize=(9, 4.2), layout="constrained"), []
    axes = figure.subplots()
    for name, runners in methods(y, A, noise_std).items():
        with threads(1):
            results = race(runners, 3, warm_up=False)  # the median passes over a first call
        answers = {setting: (seconds, as_array(answer)) for setting, (seconds, answer) in results.items()}
        points = [(t / len(a), float(tsb.metrics.nmse_db(a, x[: len(a)])), key) for key, (t, a) in answers.items()]
        times, errors, settings = zip(*frontier(points), strict=True)
        style = "s--" if name.startswith(("SPAMS", "scikit")) else "o-"
        (line,) = axes.plot(1e6 * np.array(times), errors, style, markersize=5, label=name)
        axes.plot([1e6 * p[0] for p in points], [p[1] for p in points], ".", color=line.get_color(), alpha=0.5)
        table.append([name, settings[-1], f"{errors[-1]:.1f}", duration(times[-1])])
    axes.set(xscale="log", xlabel="microseconds per signal", ylabel="NMSE, dB")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(options.plot, dpi=90)
    print_table("Each method at its most accurate:", ["method", "setting", "NMSE, dB", "time per signal"], table)
