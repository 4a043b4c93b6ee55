"""Seismic deconvolution with an operator from PyLops, which is passed as it is."""

from pathlib import Path

import numpy as np
import pylops
from matplotlib.figure import Figure

import torchsparse_bayes as tsb


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    n, rng = 120 if small else 400, np.random.default_rng(0)
    wavelet, _, centre = pylops.utils.wavelets.ricker(0.004 * np.arange(21), f0=25)
    A = pylops.signalprocessing.Convolve1D(n, h=wavelet, offset=centre)
    reflectors = np.zeros(n)
    places = np.arange(15, n - 15, 20)
    reflectors[places + rng.integers(-6, 6, len(places))] = rng.standard_normal(len(places))
    trace = A @ reflectors + 0.02 * rng.standard_normal(n)

    found = {"lasso": tsb.Lasso(0.1, tol=1e-4)(trace, A), "FastSBL": tsb.FastSBL()(trace, A)}
    figure = Figure(figsize=(9, 6), layout="constrained")
    top, *rest = figure.subplots(3, sharex=True)
    top.plot(trace, linewidth=1)
    top.set_title("the recorded trace", loc="left")
    for axes, (name, x) in zip(rest, found.items(), strict=True):
        title = f"{name}: NMSE {tsb.metrics.nmse_db(x, reflectors):.1f} dB"
        print(title)
        axes.vlines(range(n), 0, x.numpy())
        axes.plot(reflectors.nonzero()[0], reflectors[reflectors != 0], "ko", markerfacecolor="none")
        axes.set_title(title, loc="left")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "pylops_deconvolution.png", dpi=110)


if __name__ == "__main__":
    main()
