"""`spectral.estimate` on measured series and on noise, beside astropy, nifty-ls and UTide. All run on one thread.

The folder holds the three files that docs/series.md names.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nifty_ls
import numpy as np
import torch
import utide
from _problems import print_table
from astropy.timeseries import LombScargle
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import torchsparse_bayes as tsb


def estimate(*data: Any, **options: Any) -> tsb.spectral.Spectrum:
    return tsb.spectral.estimate(*data, progress=False, **options)


def timed(call: Callable[[], Any], repeats: int = 2) -> tuple[Any, str]:
    """The result, and the least CPU time."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = call()
        seconds.append(time.process_time() - start)
    return result, f"{min(seconds):.2g} s"


def three_tones(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    t = np.sort(rng.uniform(0, n / 5, n))
    waves = np.cos(2 * np.pi * (np.outer(t, [0.31, 1.1, 0.07]) + rng.random(3)))
    return t, waves @ [1, 0.5, 0.3] + rng.standard_normal(n)


def periodograms(t: np.ndarray, y: np.ndarray, dy: np.ndarray | None, grid: np.ndarray) -> str:
    power, slow = timed(lambda: LombScargle(t, y, dy).power(grid, method="fast", assume_regular_frequency=True))
    ends = {"fmin": grid[0], "fmax": grid[-1], "Nf": len(grid)}
    _, fast = timed(lambda: nifty_ls.lombscargle(t, y, dy, nthreads=1, **ends))
    return f"highest peak {1 / grid[power.argmax()]:.6g}; astropy {slow}, nifty-ls {fast}"


def tides(folder: Path) -> list[list[str]]:
    seconds, level, flag = np.loadtxt(folder / "can1998.dtf", usecols=(0, 5, 6)).T
    dates, good = np.datetime64("1998-01-01") + seconds.astype("timedelta64[s]"), (flag != 2) & (np.abs(level) < 9)
    early, late = good & (seconds < 4380 * 3600), good & (seconds >= 4380 * 3600)

    def peer(rows: np.ndarray) -> Any:
        return utide.solve(dates[rows], level[rows], lat=-25, trend=False, conf_int="none", verbose=False)

    (ours, taken), (theirs, their_time) = (
        timed(lambda: estimate(dates[early], level[early])),
        timed(lambda: peer(early)),
    )
    forecasts = ours.predict(dates[late]).numpy(), utide.reconstruct(dates[late], theirs, verbose=False, min_SNR=0).h
    errors = [f"{np.sqrt(np.mean((forecast - level[late]) ** 2)):.3f} m" for forecast in forecasts]
    year, year_time = timed(lambda: estimate(dates[good], level[good]), 1)
    return [
        ["sea level: half a year forecasts the rest, RMS", errors[0], f"UTide {errors[1]}"],
        ["that fit", f"{taken}, {int(ours.count)} lines", f"UTide {their_time}"],
        ["the whole year", f"{year_time}, {int(year.count)} lines", f"UTide {timed(lambda: peer(good))[1]}"],
    ]


def files(folder: Path, rng: np.random.Generator) -> None:
    def row(name: str, t: np.ndarray, y: np.ndarray, dy: np.ndarray | None, **options: Any) -> list[str]:
        found, taken = timed(lambda: estimate(t, y, dy=dy, **options))
        periods = ", ".join(f"{period:.6g}" for period in found.periods)
        return [name, f"periods {periods}; {taken}", periodograms(t, y, dy, found.grid.numpy())]

    star = np.loadtxt(folder / "LINEAR_11375941.csv", delimiter=",", skiprows=1).T
    rows = [row("a variable star, `fmax=24`", *star, fmax=24)]
    table = np.loadtxt(folder / "164922_fixed.txt", str, skiprows=1, usecols=range(4)).T
    (t, y, dy), labels = table[:3].astype(float), table[3]
    y = y + 300 * (labels == "j") - 80 * (labels == "a")
    rows += [row("radial velocities, with offsets added", t, y, dy, groups=labels)]
    rows += [row("three tones in 5000 uneven samples", *three_tones(5000, rng), None), *tides(folder)]
    t, grid, r = rng.uniform(0, 1000, 20_000), np.arange(1, 50_001) / 5000, torch.randn(20_000)
    fast, blocks = (tsb.operators.Sinusoids(t, grid, form=form) for form in ("auto", "blocks"))
    times = [timed(lambda A=A: A.adjoint(r), 3)[1] for A in (fast, blocks)]
    rows += [["one float32 adjoint, 20,000 times by 50,000 frequencies", times[0], f'`form="blocks"` {times[1]}']]
    print_table("Measured and long series; periods in days", ["case", "ours", "peer"], rows)


def noise(_: Path, rng: np.random.Generator) -> None:
    uneven, white = np.sort(rng.uniform(0, 1000, (500, 30))), rng.standard_normal((500, 30))
    red = lfilter([1], [1, -0.9], rng.standard_normal((200, 400)))[:, 100:]
    cases = [
        ("500 white, 30 uneven samples, `fmax=2`", uneven, white, 2, 0.01),
        ("the same, `false_alarm=0.3`", uneven, white, 2, 0.3),
        ("200 AR(1) with a pole at 0.9, 300 even samples", np.tile(np.arange(300.0), (200, 1)), red, 0.5, 0.01),
    ]
    rows = []
    for name, t, y, fmax, level in cases:
        ours, theirs = (estimate(t, y, fmax=fmax, false_alarm=level).count > 0).double().mean(), []
        for one in map(LombScargle, t, y):
            power = one.autopower(maximum_frequency=0.999 * fmax, method="fastnifty", method_kwds={"nthreads": 1})[1]
            theirs.append(one.false_alarm_probability(power.max(), maximum_frequency=fmax) < level)
        rows.append([name, f"{ours:.1%}", f"{np.mean(theirs):.1%}"])
    print_table("Series of noise with any line", ["series", "ours", "astropy, by Baluev's level"], rows)


def growth(folder: Path, _: np.random.Generator) -> None:
    rows = []
    for n in (3125, 12_500, 50_000):
        command = [sys.executable, __file__, str(folder), f"--one={n}"]
        rows.append([n, *subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip().split(";")])
    print_table("Three tones at uneven times, each in a fresh process", ["samples", "lines", "time", "added MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=("files", "noise", "growth"))
    parser.add_argument("--seed", type=int, default=2008)
    parser.add_argument("--one", type=int, help=argparse.SUPPRESS)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    torch.set_num_threads(1)
    threadpool_limits(1)
    estimate(np.arange(300), rng.standard_normal(300).cumsum())  # loads the kernels
    if options.one:
        before, data = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, three_tones(options.one, rng)
        found, taken = timed(lambda: estimate(*data), 1)
        print(f"{int(found.count)};{taken};{(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024}")
        return
    for part in (growth, files, noise):  # a child starts with its parent's peak memory, so those go first
        if options.only in (None, part.__name__):
            part(options.folder, np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
