"""The test problems and the timing that the benchmarks share."""

import argparse
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor


def toeplitz_rows(m: int, n: int, correlation: float, generator: torch.Generator) -> Tensor:
    """Gaussian rows whose entries i and j have covariance correlation^|i - j|, then unit columns."""
    index = torch.arange(n, dtype=torch.float64)
    factor = torch.linalg.cholesky(correlation ** (index[:, None] - index).abs())
    A = torch.randn(m, n, generator=generator, dtype=torch.float64) @ factor.T
    return A / A.norm(dim=0)


def matrix(kind: str, generator: torch.Generator, m: int = 250, n: int = 500) -> Tensor:
    """A matrix with unit columns: "iid", "coherent", or "condition C" for geometric singular values."""
    A = toeplitz_rows(m, n, 0.9 if kind == "coherent" else 0.0, generator)
    if kind.startswith("condition"):
        left, _, right = torch.linalg.svd(A, full_matrices=False)
        A = left * float(kind.split()[1]) ** -torch.linspace(0, 1, m, dtype=A.dtype) @ right
    return A / A.norm(dim=0)


def signals(A: Tensor, count: int, snr_db: float, generator: torch.Generator) -> tuple[Tensor, Tensor, float]:
    """``count`` signals per matrix with a tenth of their entries N(0, 1); returns y, x and the noise level."""
    *batch, m, n = A.shape
    draw = {"generator": generator, "dtype": A.dtype}
    x = torch.randn(*batch, count, n, **draw) * (torch.rand(*batch, count, n, **draw) < 0.1)
    noise_std = (0.1 * n / m * 10 ** (-snr_db / 10)) ** 0.5
    return x @ A.mT + noise_std * torch.randn(*batch, count, m, **draw), x, noise_std


def device_option(description: str | None) -> torch.device:
    """Read ``--device``, where our solvers run. The peers stay on the CPU."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", type=torch.device)
    return parser.parse_args().device


def race(runners: Mapping[str, Callable[[], Any]], repeats: int = 5) -> dict[str, tuple[float, Any]]:
    """Each runner's median time over interleaved repeats, after one run that compiles, and its result."""
    results = {name: run() for name, run in runners.items()}
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(repeats):
        for name, run in runners.items():
            begin = time.perf_counter()
            run()
            if torch.accelerator.is_available():
                torch.accelerator.synchronize()
            times[name].append(time.perf_counter() - begin)
    return {name: (statistics.median(times[name]), results[name]) for name in runners}


def print_table(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """Print in Markdown, as the docs show it."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)
