"""Reproduce the GIST paper's five-tone experiment, then test the default pipeline on random tones and on noise."""

import argparse
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import torch
from _problems import print_table
from torch import Tensor

import torchsparse_bayes as tsb
from torchsparse_bayes.plot import new_figure
from torchsparse_bayes.spectral import path as gist_path
from torchsparse_bayes.spectral import tuning as gist_tuning

F64 = torch.float64
TIMES, GRID = torch.arange(1, 101, dtype=F64), torch.arange(1, 251, dtype=F64) / 500
TONES = torch.tensor([0.248, 0.25, 0.252, 0.398, 0.4], dtype=F64)
AMPLITUDES = torch.tensor([2, 4, 3, 3.5, 3], dtype=F64)
PHASES = math.pi / torch.tensor([4, 6, 3, 5, 2], dtype=F64)
VARIANCES = (1, 4, 8)
METHODS = {
    "GIST": {},
    "GIST, literal": {"criterion": "linear", "relaxation": 2.0, "progressive": True},
    "GIST, linear criterion": {"criterion": "linear"},
    "GIST, hard": {"rule": "hard"},
    "GIST, soft": {"rule": "soft"},
    "GIST, polished": {"method": "gist", "polish": True},
    **{name: {"method": name} for name in ("bp", "iaa", "slim", "cg-slim", "spice", "lzaf", "periodogram")},
}


def angles(t: Tensor, frequencies: Tensor, phases: Tensor) -> Tensor:
    return 2 * math.pi * t.unsqueeze(-1) * frequencies.unsqueeze(-2) + phases.unsqueeze(-2)


def noisy(clean: Tensor, runs: int, variance: float, generator: torch.Generator) -> Tensor:
    return clean + variance**0.5 * torch.randn(runs, clean.shape[-1], dtype=F64, generator=generator)


def uneven_times(runs: int, generator: torch.Generator) -> Tensor:
    return 100 * torch.rand(runs, 100, dtype=F64, generator=generator)


def hits(lines: Tensor, tones: Tensor) -> Tensor:
    """``[runs, tones]``: whether a line falls in each tone's cell of the grid."""
    return ((lines.unsqueeze(-1) - tones).abs() < 0.001).any(-2)


def percent(flags: Tensor) -> str:
    return f"{100 * flags.double().mean():.0f}"


@contextmanager
def literal() -> Iterator[None]:
    """The paper's fits begin at zero, with one ridge and one screen. ``estimate`` has no option for that."""

    def from_zero(gram: Tensor, target: Tensor, x0: Tensor, tuning: gist_path.Tuning) -> tuple[Tensor, Tensor, Tensor]:
        return gist_path.fit_path(gram, target, 0 * x0, tuning)

    with (
        mock.patch.object(gist_path, "_RIDGES", (0.01,)),
        mock.patch.multiple(gist_tuning, _WIDEST=25, fit_path=from_zero),
    ):
        yield


def paper(runs: int, generator: torch.Generator, folder: Path) -> None:
    clean = angles(TIMES, TONES, PHASES).cos() @ AMPLITUDES
    series = torch.stack([noisy(clean, runs, variance, generator) for variance in VARIANCES])
    figure, rows = new_figure(12, 9), []
    colours = ["C3" if true else "0.55" for true in hits(TONES, GRID)]
    for name, options in METHODS.items():
        y = series if name == "GIST" else series[:, : max(runs // 5, 1)]
        with literal() if name == "GIST, literal" else nullcontext():
            found = tsb.spectral.estimate(TIMES, y, frequencies=GRID, cutoff=0.01, **{"polish": False, **options})
        hit = hits(found.frequencies, TONES)
        rates = [" ".join(map(percent, hit[level].T)) for level in (0, 2)]
        exact = " / ".join(map(percent, hit.all(-1) & (found.count == 5)))
        false = " / ".join(f"{v:.1f}" for v in (found.count - hit.sum(-1)).double().mean(-1))
        top = " / ".join(map(percent, hits(found.frequencies[..., :5], TONES).all(-1)))
        rows.append([name, y.shape[1], *rates, exact, false, top])
        if name == "cg-slim":  # its picture is SLIM's
            continue
        axes = figure.add_subplot(4, 3, len(figure.axes) + 1)
        axes.vlines(GRID, 0, 100 * hits(found.frequencies[0], GRID).double().mean(0), linewidth=1.2, colors=colours)
        axes.set(title=name, xlim=(0.2, 0.45), ylim=(0, 105))
    figure.supxlabel("frequency (red: the five tones)")
    figure.supylabel("runs with a line, at noise variance 1 (%)")
    figure.savefig(folder / "gist.png", dpi=90)
    header = [
        "method",
        "runs",
        "found %, variance 1",
        "found %, variance 8",
        "exact %",
        "false per run",
        "top 5 exact %",
    ]
    print_table("The paper's signal; triples are noise variances 1 / 4 / 8", header, rows)


def variations(runs: int, generator: torch.Generator) -> None:
    runs = max(runs * 3 // 10, 1)
    uneven = uneven_times(runs, generator)
    shuffled = 2 * math.pi * torch.rand(runs, 5, dtype=F64, generator=generator)
    rows = []
    for name, t, tones, phases in [
        ("random phases", TIMES, TONES, shuffled),
        ("tones two grid steps apart", TIMES, TONES.new_tensor([0.246, 0.25, 0.254, 0.396, 0.4]), PHASES),
        ("off the grid", TIMES, TONES.new_tensor([0.2476, 0.2503, 0.2528, 0.3976, 0.4008]), PHASES),
        ("uneven times", uneven, TONES, PHASES),
    ]:
        y = noisy(angles(t, tones, phases).cos() @ AMPLITUDES, runs, 1, generator)
        found = tsb.spectral.estimate(t, y, frequencies=GRID, polish=False)
        hit = hits(found.frequencies, tones)
        false = (found.count - hit.sum(-1)).double().mean()
        rows.append([name, percent(hit), percent(hit.all(-1) & (found.count == 5)), f"{false:.1f}"])
    print_table(
        f"Unpolished GIST on variations, variance 1, {runs} runs", ["signal", "found %", "exact %", "false"], rows
    )

    tones, rows = torch.arange(10, dtype=F64), []
    for step in (0.002, 0.004):
        y = noisy(
            angles(TIMES, 0.24 + step * tones, PHASES.repeat(2)).cos() @ AMPLITUDES.repeat(2), runs, 10, generator
        )
        A, cells = tsb.operators.Sinusoids(TIMES, GRID), ((0.24 + step * tones) * 500).round().long() - 1
        screens = (tsb.Screening(keep, groups=A.groups, tol=0, max_iter=200) for keep in (15, 25, 30, 50))
        supports = (screen.solve(y - y.mean(-1, keepdim=True), A).support for screen in screens)
        rows.append([step, *(percent(~support[:, cells]) for support in supports)])
    print_table("Screening ten tones at variance 10: % missed", ["step", "keep 15", "25", "30", "50"], rows)


def cramer_rao(t: Tensor, frequencies: Tensor, phases: Tensor, variance: float) -> Tensor:
    """The bound on each frequency's variance, with amplitudes, phases and the mean unknown."""
    theta = angles(t, frequencies, phases)
    slopes = -2 * math.pi * t.unsqueeze(-1) * AMPLITUDES * theta.sin()
    jacobian = torch.cat([slopes, theta.cos(), theta.sin(), torch.ones_like(theta[..., :1])], -1)
    return variance * torch.linalg.inv(jacobian.mT @ jacobian).diagonal(dim1=-2, dim2=-1)[..., :5]


def random_tones(runs: int, generator: torch.Generator) -> None:
    rows, draw = [], {"dtype": F64, "generator": generator}
    for name, variance in (("even", 1), ("uneven", 1), ("even", 4)):
        t = TIMES if name == "even" else uneven_times(runs, generator)
        tones = 0.02 + 0.38 * torch.rand(runs, 5, **draw).sort().values + 0.02 * torch.arange(5)
        tones = tones.gather(-1, torch.rand(runs, 5, **draw).argsort())
        phases = 2 * math.pi * torch.rand(runs, 5, **draw)
        y = noisy(angles(t, tones, phases).cos() @ AMPLITUDES, runs, variance, generator)
        blank = noisy(0 * TIMES, runs, variance, generator)
        for noise in ("auto", "white"):
            found, empty = (tsb.spectral.estimate(t, v, noise=noise, progress=False) for v in (y, blank))
            errors, nearest = (found.frequencies.unsqueeze(-1) - tones.unsqueeze(-2)).abs().min(-2)
            ratio = (errors.square().mean() / cramer_rao(t, tones, phases, variance).mean()).sqrt()
            covered = errors < 1.96 * found.frequency_errors.gather(-1, nearest)
            rows.append([name, variance, noise, percent(found.count == 5), int((errors > 0.005).sum()), f"{ratio:.2f}"])
            rows[-1] += [percent(covered), percent(empty.count == 0)]
    header = [
        "times",
        "variance",
        "noise",
        "five lines %",
        "tones missed",
        "RMSE / bound",
        "95% intervals cover",
        "no line in noise %",
    ]
    print_table(
        f"The defaults on five random tones at least 0.02 apart, {runs} runs; RMSE counts every tone", header, rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=2013)
    parser.add_argument("--only", choices=("paper", "variations", "random"))
    options, folder = parser.parse_args(), Path("runs/reproduce")
    folder.mkdir(parents=True, exist_ok=True)
    parts = {"paper": lambda *given: paper(*given, folder), "variations": variations, "random": random_tones}
    for number, (name, part) in enumerate(parts.items()):
        if options.only in (None, name):
            part(options.runs, torch.Generator().manual_seed(options.seed + number))


if __name__ == "__main__":
    main()
