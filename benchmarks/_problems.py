"""The test problems and the timing that the benchmarks share."""

import argparse
import contextlib
import ctypes
import functools
import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

CPU_TIME = bool(os.environ.get("BENCH_CPU_TIME"))  # for a busy machine: count CPU time, and use one thread only
THREADS = (1,) if CPU_TIME else (1, 2)

clock = time.process_time if CPU_TIME else time.perf_counter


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


def regression(m: int, n: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """y ``[1, M]`` and A. Unit columns i and j have correlation 0.6^|i - j|; k non-zeros, at 10 dB."""
    random = np.random.default_rng(0)
    A = lfilter([1], [1, -0.6], random.standard_normal((m, n)))
    A /= np.linalg.norm(A, axis=0)
    clean = A[:, random.choice(n, k, replace=False)] @ random.standard_normal(k)
    return clean + 0.1**0.5 * clean.std() * random.standard_normal((1, m)), A


def device_option(description: str | None) -> torch.device:
    """Read ``--device``, where our solvers run. The peers stay on the CPU."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", type=torch.device)
    return parser.parse_args().device


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Hold torch, and every BLAS and OpenMP library that a peer has loaded, to ``count`` threads."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(count):
        torch.set_num_threads(count)
        yield


def race(
    runners: Mapping[str, Callable[[], Any]], repeats: int = 5, *, warm_up: bool = True
) -> dict[str, tuple[float, Any]]:
    """Each runner's median time over interleaved repeats, and its result. The warm-up run is for compiling."""
    results = {name: run() for name, run in runners.items() if warm_up}
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(repeats):
        for name, run in runners.items():
            begin = clock()
            results[name] = run()
            if torch.accelerator.is_available():
                torch.accelerator.synchronize()
            times[name].append(clock() - begin)
    return {name: (statistics.median(times[name]), results[name]) for name in runners}


def print_table(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """Print in Markdown, as the docs show it."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)


def headline(job: str, ratio: float, detail: str, *, cost: bool = False) -> None:
    """Print a row of a script's table. ``ratio`` is our speed over the fastest peer's, unless it is a ``cost``."""
    _print_header()
    figure = f"{ratio:.{2 if ratio < 3 else 1 if ratio < 100 else 0}f}"
    print(f"| {job} | {figure} times {'as much' if cost else 'as fast'} | {detail} |", flush=True)


@functools.cache
def _print_header() -> None:
    print("| job | result | measured |\n| --- | --- | --- |")


def cost(run: Callable[[], object]) -> tuple[float, float]:
    """The CPU time, and the rise in resident memory at its peak in MiB. It needs Linux."""

    def resident(field: str) -> float:
        return int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0]) / 1024

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # forget the last peak
    before, begin = resident("VmRSS"), time.process_time()
    run()
    return time.process_time() - begin, resident("VmHWM") - before


def duration(seconds: float) -> str:
    unit, name = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{seconds / unit:.3g} {name}"
