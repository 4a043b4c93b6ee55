"""The line-spectrum pipeline against its own matrix products, and its time and memory on long series."""

import argparse
import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from _problems import duration, headline, print_table, race, threads
from torch import Tensor

import torchsparse_bayes as tsb
from torchsparse_bayes.penalties import Group, HardRidge

F64 = torch.float64


def five_tones(t: Tensor, count: int, top: float) -> Tensor:
    frequencies = top * (0.05 + 0.18 * torch.arange(5) + 0.12 * torch.rand(count, 1, 5, dtype=F64))
    angles = 2 * math.pi * (t.unsqueeze(-1) * frequencies + torch.rand(count, 1, 5))
    return angles.cos() @ t.new_tensor([2, 4, 3, 3.5, 3]) + torch.randn(count, len(t))


def iteration(device: torch.device, steps: int = 50) -> None:
    for m, n in ((250, 500), (100, 500)):
        A, y, x = (torch.randn(shape, device=device) for shape in ((m, n), (1024, m), (1024, n)))
        solver = tsb.GIST(Group(HardRidge(0.01, 0.01), torch.arange(n) % (n // 2)), tol=0, max_iter=steps).to(device)

        def products(A: Tensor = A, x: Tensor = x) -> None:
            for _ in range(steps):
                x @ A.T @ A

        runners = {name: partial(solver, y, tsb.operators.Dense(A), backend=name) for name in ("auto", "torch")}
        base, *ours = (result[0] for result in race({"products": products, **runners}, repeats=3).values())
        detail = f"products {duration(base / steps)}; a kernel thresholds"
        headline(f"a GIST step over its products, 1024 of {m} x {n}", ours[0] / base, detail, cost=True)
        if m == 250:
            headline('the same with `backend="torch"`', ours[1] / base, "group hard-ridge", cost=True)


def against_products(device: torch.device) -> None:
    t, grid = torch.arange(100, dtype=F64), torch.arange(1, 251, dtype=F64) / 500
    y = five_tones(t, 64, 0.5).float()
    X, screened, gram = torch.randn(100, 500), torch.randn(64, 100, 50), torch.randn(64, 50, 50)
    x, path, gaps = torch.randn(64, 500), torch.randn(64, 50, 240), y.masked_fill(torch.rand(64, 100) < 0.05, math.nan)
    y, gaps, X, screened, gram, x, path = (v.to(device) for v in (y, gaps, X, screened, gram, x, path))

    def products(folded: bool) -> None:
        for _ in range(200):
            x @ X.T @ X
            gram @ path if folded else screened.mT @ (screened @ path)

    results = race(
        {
            "estimate": lambda: tsb.spectral.estimate(t, y, frequencies=grid, method="gist", progress=False),
            "gaps": lambda: tsb.spectral.estimate(t, gaps, frequencies=grid, method="gist", progress=False),
            "products": lambda: products(False),
            "folded": lambda: products(True),
        },
        repeats=3,
    )
    seconds = {name: result[0] for name, result in results.items()}
    # The pipeline folds each fit's two products into one with the Gram matrix, so that is the cost to compare with.
    ratios = {name: (seconds[name] / seconds["folded"], seconds[name] / seconds["products"]) for name in seconds}
    detail = f"{duration(seconds['estimate'])}; {ratios['estimate'][1]:.1f} times the products without a Gram matrix"
    detail += "; with different gaps in each series, {:.1f} and {:.1f}".format(*ratios["gaps"])
    headline("`spectral.estimate`, 64 series, over its products", ratios["estimate"][0], detail, cost=True)


def measure(n: int, even: bool, d: int | None, count: int) -> list[str]:
    torch.manual_seed(0)
    t = torch.arange(n, dtype=F64) if even else n * torch.rand(n, dtype=F64)
    top = 0.5 if even or d is None else d / (5 * n)
    grid = None if d is None else top * torch.arange(1, d + 1, dtype=F64) / d
    y, begin = five_tones(t, count, top), time.process_time()
    found = tsb.spectral.estimate(t, y, frequencies=grid)
    seconds = time.process_time() - begin
    # Linux's own count, since getrusage would include the parent's peak.
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
    return [str(found.grid.shape[-1]), f"{found.count.double().mean():.2f}", f"{seconds:.1f}", f"{peak / 1e9:.2f}"]


def sizes() -> None:
    cases = {
        "64 series of 100": (100, True, 250, 64),
        "64 series of 1000": (1000, True, 2500, 64),
        "a year of hours": (8760, True, None, 1),
        "ten years of hours": (87600, True, None, 1),
        "2000 uneven samples": (2000, False, 50_000, 1),
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [[name, *pool.submit(measure, *case).result()] for name, case in cases.items()]
    header = ["series", "frequencies", "lines found, of 5", "CPU seconds", "peak GB, with torch"]
    print_table("float64, each in a fresh process", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--large", action="store_true", help="measure long series on the CPU instead, for minutes")
    options = parser.parse_args()
    torch.manual_seed(0)
    if options.large:
        sizes()
    else:
        with threads(1):
            iteration(options.device)
            against_products(options.device)
