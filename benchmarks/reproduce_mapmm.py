"""The MAP-MM paper's experiments: median error and mean wrong states against M, for its three priors."""

import argparse
import warnings
from pathlib import Path

import torch
from _problems import print_table
from _structured import NOISE, PARENTS, N, draw, median_error, model, solver
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor

import torchsparse_bayes as tsb

KINDS = ("Bernoulli", "tree", "chain")
GROUPS = {
    "tree": tsb.penalties.TreeGroup(1.0, PARENTS),
    "chain": tsb.penalties.OverlappingGroup(1.0, [[i, i + 1] for i in range(N - 1)]),
}
METHODS = ("oracle", "OMP", "BPDN", "group", "MAP-MM", "MAP-MM-I", "default")


def oracle(kind: str, ratio: float, y: Tensor, A: Tensor, states: Tensor) -> Tensor:
    """The refit on the true states."""
    variance, noise = torch.where(states == 1, *model(kind, ratio)[1].flip(0)).square(), NOISE**2 * torch.eye(len(A))
    fits = [v * (torch.linalg.solve(A * v @ A.T + noise, row) @ A) for v, row in zip(variance, y, strict=True)]
    return torch.stack(fits)


def defaults(count: int = 50, seeds: range = range(1001, 1005)) -> None:
    """Enough signals for a median, on several matrices. Nothing was tuned on these seeds."""
    rows = []
    for kind, m in (("Bernoulli", 384), ("tree", 128), ("chain", 256)):
        parts = []
        for seed in seeds:
            y, A, x, states = draw(kind, 100, m, count, seed)
            found = solver(kind, 100).solve(y, A)
            parts.append((x, found.x, oracle(kind, 100, y, A, states), (found.states != states).sum(-1).double()))
        x, ours, known, wrong = map(torch.cat, zip(*parts, strict=True))
        lost = ((ours - x).norm(dim=-1) > 2 * (known - x).norm(dim=-1)).double().mean()
        rows.append(
            [kind, m, cell(median_error(known, x)), cell(median_error(ours, x), float(wrong.mean())), f"{lost:.0%}"]
        )
    title = f"Defaults at r = 100: median error (mean wrong states), {count} signals on each of {len(seeds)} matrices"
    print_table(title, ["prior", "M", "oracle", "default", "over twice the oracle's error"], rows)


def measure(kind: str, ratio: float, m: int, count: int) -> dict[str, tuple[float, float | None]]:
    """Each method's error, and its wrong states if it has states."""
    y, A, x, states = draw(kind, ratio, m, count)
    known = oracle(kind, ratio, y, A, states)
    y, A = y.float(), tsb.operators.Dense(A.float())
    greedy = torch.stack([tsb.OMP(min(max(int(s.sum()), 1), m))(row, A) for row, s in zip(y, states, strict=True)])
    convex = {"BPDN": None} | ({"group": GROUPS[kind]} if kind in GROUPS else {})
    estimates: dict[str, tuple[Tensor, Tensor | None]] = {
        "oracle": (known, None),
        "OMP": (greedy, greedy != 0),
        **{name: (tsb.BPDN(NOISE * m**0.5, p, tol=1e-3, max_iter=600)(y, A), None) for name, p in convex.items()},
    }
    runs = {
        "MAP-MM": solver(kind, ratio, start="zero").solve(y, A),
        "MAP-MM-I": solver(kind, ratio).solve(y, A, x0=estimates[list(convex)[-1]][0]),
        "default": solver(kind, ratio).solve(y, A),
    }
    estimates |= {name: (run.x, run.states) for name, run in runs.items()}
    return {
        name: (median_error(estimate, x), None if found is None else float((found != states).sum() / count))
        for name, (estimate, found) in estimates.items()
    }


def cell(error: float | None = None, wrong: float | None = None) -> str:
    return "-" if error is None else f"{error:.3f}" + ("" if wrong is None else f" ({wrong:.0f})")


def main(ratio: float, sizes: list[int], count: int) -> None:
    figure, rows = Figure(figsize=(13, 7), layout="constrained"), []
    for kind, (errors, wrongs) in zip(KINDS, figure.subplots(2, 3, sharex=True, sharey="row").T, strict=True):
        results = [measure(kind, ratio, m, count) for m in sizes]
        rows += [[kind, m, *[cell(*r.get(name, ())) for name in METHODS]] for m, r in zip(sizes, results, strict=True)]
        for name, (_, wrong) in results[0].items():
            style = {"marker": "o", "label": name, "color": f"C{METHODS.index(name)}"}
            if name == "oracle":  # on top, as the default often lies on it
                style |= {"marker": "", "color": "black", "linestyle": "--", "zorder": 3}
            errors.semilogy(sizes, [r[name][0] for r in results], **style)
            if wrong is not None:
                wrongs.plot(sizes, [r[name][1] for r in results], **style)
        errors.set(title=f"{kind}, r = {ratio:g}", ylabel="median relative error")
        wrongs.set(xlabel="M", ylabel="mean wrong states", xticks=sizes)
        errors.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        errors.yaxis.set_major_formatter("{x:g}")
        errors.minorticks_off()
        wrongs.set_yscale("symlog", linthresh=1, linscale=0.5)
        wrongs.set_ylim(-0.1, N)
        wrongs.yaxis.set_major_formatter("{x:g}")
    figure.legend(*errors.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    print_table(f"Median error (mean wrong states) of {count} signals, r = {ratio:g}", ["prior", "M", *METHODS], rows)
    Path("runs/reproduce").mkdir(parents=True, exist_ok=True)
    figure.savefig(f"runs/reproduce/mapmm_r{ratio:g}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ratios", type=float, nargs="+", default=[100, 10], help="large deviation over small")
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 256, 384, 512], help="values of M")
    parser.add_argument("--count", type=int, default=10, help="signals at each size")
    parser.add_argument("--only", choices=("defaults", "curves"))
    arguments = parser.parse_args()
    # The convex baselines stop at 600 steps, well after their error has settled.
    warnings.filterwarnings("ignore", "BPDN", tsb.ConvergenceWarning)
    if arguments.only != "curves":
        defaults()
    for value in arguments.ratios if arguments.only != "defaults" else ():
        main(value, arguments.sizes, arguments.count)
