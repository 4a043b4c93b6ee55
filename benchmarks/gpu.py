"""For whoever has a card: do its answers agree with the CPU's, and how long does each path take?

It prints Markdown, to paste into a report, and fails if an answer disagrees. `--dry` runs the same steps on tiny
problems in Triton's interpreter, with no card; its times mean nothing.
"""

import argparse
import importlib.util
import os
import platform
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from _problems import duration, matrix, print_table, race, signals
from torch import Tensor

import torchsparse_bayes as tsb

LAM = 0.05
AGREE = 1e-2  # the median distance; float32 and a loose tol account for far less
PATHS = ("Triton", "torch", "CPU")

Job = Callable[[Tensor, Tensor, str], Tensor]  # y, A and the backend


def fista(y: Tensor, A: Tensor, steps: int) -> Tensor:
    """As in the textbook: a fixed step, no restart and no test."""
    rate = 1 / float(torch.linalg.matrix_norm(A.cpu(), 2)) ** 2
    x = z = y.new_zeros(len(y), A.shape[1])
    t = 1.0
    for _ in range(steps):
        previous, x = x, torch.nn.functional.softshrink(z + rate * ((y - z @ A.T) @ A), LAM * rate)
        last, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
        z = x + (last - 1) / t * (x - previous)
    return x


def steps_to_match(y: Tensor, A: Tensor, ours: Tensor) -> int:
    """About the fewest steps in which FISTA brings every objective within the default tol of ours."""

    def objective(x: Tensor) -> Tensor:
        return (y - x @ A.T).square().sum(-1) / 2 + LAM * x.abs().sum(-1)

    steps, goal = 10, objective(ours) * (1 + 1e-5)
    while steps < 10_000 and (objective(fista(y, A, steps)) > goal).any():
        steps += steps // 5
    return steps


def jobs(noise_std: float, count: int, sweeps: int, layers: int, **limits: Any) -> dict[str, Job]:
    prior = tsb.priors.BernoulliGaussian(0.1)

    def solve(solver: tsb.Solver) -> Job:
        return lambda y, A, backend: solver(y, A, backend=backend)

    def sample(y: Tensor, A: Tensor, backend: str) -> Tensor:
        sampler = tsb.AntiSparseGibbs(n_chains=1, burn_in=0, tol=0, max_iter=sweeps, backend=backend)
        return sampler(y, A, generator=torch.Generator().manual_seed(0))

    def train(net: Any) -> Job:
        def step(y: Tensor, A: Tensor, backend: str) -> Tensor:
            loss = net.to(y.device)(y, A, backend=backend).square().mean()
            return torch.cat(torch.autograd.grad(loss, list(net.parameters())))[None]

        return step

    return {
        "CCM, prior given": solve(tsb.CCM(prior, noise_std=noise_std, **limits)),
        "CCM, prior learned": solve(tsb.CCM(**limits)),
        "Lasso": solve(tsb.Lasso(LAM)),
        "OMP": solve(tsb.OMP(count)),
        "FastSBL": solve(tsb.FastSBL(noise_std=noise_std, **limits)),
        f"Gibbs, {sweeps} sweeps": sample,
        f"CCM.unroll({layers}), gradient": train(tsb.CCM(prior, noise_std=noise_std).unroll(layers)),
        f"Lasso.unroll({layers}), gradient": train(tsb.Lasso(LAM).unroll(layers)),
    }


def distances(x: Tensor, expected: Tensor) -> Tensor:
    gap = (x.cpu() - expected).norm(dim=-1)
    return torch.where(gap == 0, 0, gap / expected.norm(dim=-1))


def describe(device: torch.device, has_triton: bool) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    triton = f"Triton {importlib.import_module('triton').__version__}" if has_triton else "no Triton"
    host = f"{platform.machine()} CPU on {torch.get_num_threads()} threads"
    return f"{name}; {host}; torch {torch.__version__}; {triton}; torchsparse_bayes {tsb.__version__}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dry", action="store_true")
    parser.add_argument("--device", type=torch.device, help="by default torch's accelerator")
    parser.add_argument("--problems", type=int, default=1024)
    parser.add_argument("--double", action="store_true", help="use float64")
    options = parser.parse_args(arguments)
    if options.dry:
        os.environ["TRITON_INTERPRET"] = "1"
    elif options.device is None and not torch.accelerator.is_available():
        sys.exit("torch sees no GPU. Install its build for your card, or try `make bench-gpu DRY=1`.")
    device: Any = torch.device("cpu") if options.dry else options.device or torch.accelerator.current_accelerator()
    has_triton = (options.dry or device.type == "cuda") and importlib.util.find_spec("triton") is not None
    (size, m, n), repeats = ((8, 9, 6), 1) if options.dry else ((options.problems, 250, 500), 3)
    generator, dtype = torch.Generator().manual_seed(0), torch.float64 if options.double else torch.float32
    A = matrix("iid", generator, m, n)
    y, _, noise_std = signals(A, size, 30, generator)
    host = y.to(dtype), A.to(dtype)
    there = [value.to(device) for value in host]
    work = jobs(noise_std, 2, 1, 1, tol=0, max_iter=2) if options.dry else jobs(noise_std, 50, 2, 16)

    agreement, times, failed = [], [], []
    for name, job in work.items():
        runners = {"Triton": partial(job, *there, "triton")} if has_triton else {}
        runners |= {"torch": partial(job, *there, "torch"), "CPU": partial(job, *host, "auto")}
        if name == "Lasso":
            steps = steps_to_match(*there, runners["torch"]())
            runners["FISTA"] = partial(fista, *there, steps)
        results = {}
        for path, runner in runners.items():
            print(f"{name}: {path}", file=sys.stderr, flush=True)
            try:
                results |= race({path: runner}, repeats, warm_up=not options.dry)
            except Exception as error:  # the other paths are still worth reporting
                failed.append(f"{name}, {path}: {type(error).__name__}: {error}")
        # The CPU's sampler kernel has random numbers of its own.
        expected = job(*host, "torch") if name.startswith("Gibbs") or "CPU" not in results else results["CPU"][1]
        gaps = {path: distances(results[path][1], expected) for path in PATHS[:2] if path in results}
        failed += [f"{name}, {path}: it disagrees" for path, gap in gaps.items() if not gap.median() <= AGREE]
        cells = [f"{gaps[path].median():.0e}, {gaps[path].max():.0e}" if path in gaps else "" for path in PATHS[:2]]
        agreement.append([name, *cells])
        times.append([name, *[duration(results[path][0]) if path in results else "" for path in (*PATHS, "FISTA")]])

    print(f"{'A dry run in the interpreter: ' * options.dry}{describe(device, has_triton)}.")
    print(f"{size} problems of {m} x {n} at 30 dB in {str(dtype).removeprefix('torch.')}.")
    print_table("Relative distance from the CPU's answer: median, largest", ["job", *PATHS[:2]], agreement)
    print_table(f"Median time of {repeats}", ["job", *PATHS, f"textbook FISTA, {steps} steps"], times)
    if failed:
        sys.exit("\nFailed:\n" + "\n".join(f"- {line}" for line in failed))


if __name__ == "__main__":
    warnings.simplefilter("once", tsb.ConvergenceWarning)
    main()
