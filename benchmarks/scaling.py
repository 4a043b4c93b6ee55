"""How time and memory grow with the job, and what a first call costs. Linux, one thread, CPU time."""

import argparse
import compileall
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from _problems import cost, duration, matrix, print_table, signals
from torch.profiler import ProfilerActivity, profile

import torchsparse_bayes as tsb
from torchsparse_bayes import penalties, priors, states

NOISE, SPARSE = 0.02, priors.BernoulliGaussian(0.05)
CHAINS = {"noise_std": 0.2, "n_samples": 8, "burn_in": 2, "n_chains": 2}
STEPS = {"max_iter": 10}  # of the solvers that have no kernel; the others run to their tolerance
SOLVERS = [
    tsb.Lasso(0.1),
    tsb.LLA(penalties.MCP(0.1)),
    tsb.OMP(5),
    tsb.CCM(SPARSE, noise_std=NOISE),
    tsb.FastSBL(),
    tsb.EMSBL(**STEPS),
    tsb.ProximalGradient(penalties.L1(0.1), **STEPS),
    tsb.ADMM(penalties.L1(0.1), **STEPS),
    tsb.SpaRSA(0.1, **STEPS),
    tsb.BPDN(0.5, **STEPS),
    tsb.VAMP(SPARSE, noise_std=NOISE, **STEPS),
    tsb.LMMSE(SPARSE, noise_std=NOISE),
    tsb.SupportOracle(),
    tsb.GIST(penalties.HardRidge(0.02, 0.01), **STEPS),
    tsb.Screening(8, **STEPS),
    tsb.IAA(**STEPS),
    tsb.SLIM(**STEPS),
    tsb.SPICE(**STEPS),
    tsb.LZAF(noise_std=NOISE, **STEPS),
    tsb.MAPMM([priors.Gaussian(0, 0.003), priors.Gaussian()], states.Bernoulli(0.05), noise_std=NOISE, **STEPS),
    tsb.FITRA(0.3, **STEPS),
    tsb.AntiSparseGibbs(**CHAINS),
    tsb.AntiSparsePMALA(**CHAINS),
    tsb.GaussianGibbs(**CHAINS),
]
# A program that solves once with the solver in its first argument, and prints the CPU time and the kernels compiled.
FIRST_CALL = """
import sys, time, torch, torchsparse_bayes as tsb
solver, begin = eval(sys.argv[1]), time.process_time()
solver(torch.ones(3), torch.eye(3))
kernels = [m.solve for name, m in sys.modules.items() if ".backends.numba." in name and name.endswith("_kernel")]
print(time.process_time() - begin, sum(len(kernel.stats.cache_misses) for kernel in kernels))
"""


def job(solver: tsb.Solver, count: int, m: int, n: int) -> Callable[[], object]:
    """Signals with five non-zeros, on one matrix."""
    torch.manual_seed(0)
    A, x = torch.randn(m, n) / m**0.5, torch.nn.functional.pad(torch.randn(count, 5), (0, n - 5))
    keywords = {"support": x != 0} if isinstance(solver, tsb.SupportOracle) else {}
    return partial(solver, x @ A.T + NOISE * torch.randn(count, m), A, **keywords)


def growth() -> None:
    rows = []
    for solver in SOLVERS:
        for count in (32, 320):  # a large batch may have a kernel of its own to compile
            job(solver, count, 50, 100)()
        sizes = [(32, 50, 100), (320, 50, 100), (32, 500, 100), (32, 50, 1000)]
        (seconds, memory), *larger = (cost(job(solver, *size)) for size in sizes)
        cells = [f"{t / seconds:.1f} times, {peak:.0f} MiB" for t, peak in larger]
        rows.append([type(solver).__name__, f"{duration(seconds)}, {memory:.0f} MiB", *cells])
    print_table("Time and peak memory", ["solver", "32 of 50 x 100", "batch x 10", "M x 10", "N x 10"], rows)


def million() -> None:
    rows = []
    for solver in (tsb.Lasso(0.1), tsb.OMP(5), tsb.ProximalGradient(penalties.L1(0.1), **STEPS)):
        job(solver, 10, 8, 16)()
        costs = [cost(job(solver, count, 8, 16)) for count in (10**5, 10**6)]
        rows.append([type(solver).__name__, *(f"{duration(t)}, {peak:.0f} MiB" for t, peak in costs)])
    print_table("8 x 16, float32; a million answers fill 61 MiB", ["solver", "100,000", "1,000,000"], rows)


def gradient() -> None:
    generator, rows = torch.Generator().manual_seed(0), []
    A = matrix("iid", generator).float()
    y, x, _ = signals(A, 16, 30, generator)
    for steps in (50, 5000):
        solver = tsb.Lasso(0.05, tol=0, max_iter=steps, gradient="implicit", backend="torch")
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
            (solver(y.clone().requires_grad_(), A) - x).square().sum().backward()
        events = [e for e in trace.profiler.kineto_results.events() if e.name() == "[memory]"]
        held = torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).cumsum(0)
        rows.append([steps, f"{held.max() / 2**20:.2f}"])
    print_table("Peak tensor memory of an implicit gradient, 16 lassos", ["steps", "MiB"], rows)


def python(code: str, *arguments: str, folder: str | None = None, **environment: str) -> list[float]:
    command = [sys.executable, "-c", code, *arguments]
    output = subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)
    return [float(word) for word in output.split()]


def install(folder: str) -> Path:
    """Copy the package there with its bytecode, as pip does, and without compiled kernels."""
    copy = Path(folder, "torchsparse_bayes")
    shutil.copytree(Path(tsb.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(copy, quiet=1)
    return copy


def imports() -> None:
    code = (
        "from time import process_time as now; import torch; t = now(); import torchsparse_bayes; print(t, now() - t)"
    )
    with tempfile.TemporaryDirectory() as folder:
        install(folder)
        theirs, ours = map(statistics.median, zip(*(python(code, folder=folder) for _ in range(3)), strict=True))
    print_table("Import", ["torch", "torchsparse_bayes, after it"], [[duration(theirs), duration(ours)]])


def compiling() -> None:
    def twice(name: str, solver: str, folder: str, **environment: str) -> list[str]:
        calls = [python(FIRST_CALL, solver, folder=folder, **environment) for _ in range(2)]
        return [name, *(f"{duration(seconds)}, {count:.0f} compiled" for seconds, count in calls)]

    with tempfile.TemporaryDirectory() as folder:
        solvers = {"Lasso": "tsb.Lasso(0.1)", "OMP": "tsb.OMP(1)", "CCM": "tsb.CCM(start='adaptive')"}
        rows = [twice(name, solver, folder, NUMBA_CACHE_DIR=folder) for name, solver in solvers.items()]
        # A file in the place of a folder cannot be written in, even by root.
        blocked = install(folder) / "backends" / "numba" / "__pycache__"
        shutil.rmtree(blocked)
        blocked.touch()
        for name, home in (("OMP, read-only install", folder), ("OMP, no writable folder at all", str(blocked))):
            rows.append(twice(name, solvers["OMP"], folder, XDG_CACHE_HOME=home, NUMBA_CACHE_DIR=""))
    print_table("The first call in a process", ["kernel", "first process", "second process"], rows)


def interrupt() -> None:
    code = """
import signal, sys, time, torch, torchsparse_bayes as tsb
signal.signal(signal.SIGINT, signal.default_int_handler)
solver, count, m, n = eval(sys.argv[1])
y, A = torch.randn(count, m), torch.randn(m, n)
solver(0 * y[:1], A, max_iter=1, tol=1.0)
try:
    print(flush=True)
    solver(y, A)
except KeyboardInterrupt:
    print(time.time())
"""
    jobs = {
        "one lasso of 1500 x 3000": "tsb.Lasso(1e-3), 1, 1500, 3000",
        "OMP, 2000 signals of 500 atoms": "tsb.OMP(500), 2000, 600, 2000",
        "one CCM of 20 x 40, `max_iter=10**9`": "tsb.CCM(tol=0, max_iter=10**9), 1, 20, 40",
    }
    rows = []
    for name, arguments in jobs.items():
        with subprocess.Popen([sys.executable, "-c", code, arguments], stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(2)
            sent = time.time()
            process.send_signal(signal.SIGINT)
            rows.append([name, duration(float(process.stdout.readline()) - sent)])
    print_table("Ctrl-C", ["solve", "stops within"], rows)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (growth, million, gradient, imports, compiling, interrupt)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(checks)}; all if none is named")
    chosen = parser.parse_args().checks or checks
    if unknown := set(chosen) - set(checks):
        parser.error(f"there is no check {', '.join(sorted(unknown))}; choose from {', '.join(checks)}")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tsb.ConvergenceWarning)
    for name in chosen:
        checks[name]()
