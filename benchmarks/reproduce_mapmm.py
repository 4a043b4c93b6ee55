"""The MAP-MM paper's experiments: median error and mean wrong states against M, for its three priors."""

import argparse
import warnings
from pathlib import Path

import torch
from _problems import print_table
from _structured import NOISE, PARENTS, N, draw, median_error, model, solver
from matplotlib.figure import Figure
from torch import Tensor

import torchsparse_bayes as tsb

KINDS = ("Bernoulli", "tree", "chain")
GROUPS = {
    "tree": tsb.penalties.TreeGroup(1.0, PARENTS),
    "chain": tsb.penalties.OverlappingGroup(1.0, [[i, i + 1] for i in range(N - 1)]),
}
METHODS = ("oracle", "OMP", "BPDN", "group", "MAP-MM", "MAP-MM-I", "default")


def measure(kind: str, ratio: float, m: int, count: int) -> dict[str, tuple[float, float | None]]:
    """Each method's error, and its wrong states if it has states."""
    y, A, x, states = draw(kind, ratio, m, count)
    variance, noise = torch.where(states == 1, *model(kind, ratio)[1].flip(0)).square(), NOISE**2 * torch.eye(m)
    oracle = [v * (torch.linalg.solve(A * v @ A.T + noise, row) @ A) for v, row in zip(variance, y, strict=True)]
    y, A = y.float(), tsb.operators.Dense(A.float())
    greedy = torch.stack([tsb.OMP(min(max(int(s.sum()), 1), m))(row, A) for row, s in zip(y, states, strict=True)])
    convex = {"BPDN": None} | ({"group": GROUPS[kind]} if kind in GROUPS else {})
    estimates: dict[str, tuple[Tensor, Tensor | None]] = {
        "oracle": (torch.stack(oracle), None),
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
    for kind, (errors, wrongs) in zip(KINDS, figure.subplots(2, 3, sharex=True).T, strict=True):
        results = [measure(kind, ratio, m, count) for m in sizes]
        rows += [[kind, m, *[cell(*r.get(name, ())) for name in METHODS]] for m, r in zip(sizes, results, strict=True)]
        for name, (_, wrong) in results[0].items():
            style = {"marker": "o", "label": name, "color": f"C{METHODS.index(name)}"}
            errors.semilogy(sizes, [r[name][0] for r in results], **style)
            if wrong is not None:
                wrongs.plot(sizes, [r[name][1] for r in results], **style)
        errors.set(title=f"{kind}, r = {ratio:g}", ylabel="median relative error")
        wrongs.set(xlabel="M", ylabel="mean wrong states", xticks=sizes)
        wrongs.set_yscale("symlog", linthresh=1)
    figure.legend(*errors.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    print_table(f"Median error (mean wrong states) of {count} signals, r = {ratio:g}", ["prior", "M", *METHODS], rows)
    Path("runs/reproduce").mkdir(parents=True, exist_ok=True)
    figure.savefig(f"runs/reproduce/mapmm_r{ratio:g}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ratios", type=float, nargs="+", default=[100, 10], help="large deviation over small")
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 256, 384, 512], help="values of M")
    parser.add_argument("--count", type=int, default=10, help="signals at each size")
    arguments = parser.parse_args()
    # The convex baselines stop at 600 steps, well after their error has settled.
    warnings.filterwarnings("ignore", "BPDN", tsb.ConvergenceWarning)
    for value in arguments.ratios:
        main(value, arguments.sizes, arguments.count)
