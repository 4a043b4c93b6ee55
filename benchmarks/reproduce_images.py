"""Whole images: the figures of docs/images.md.

    accuracy  PatchSBL, and any nets, over TV at each test picture's best weight
    time      one 256 x 256 picture on one thread
    memory    2048 x 2048, and EMSBL and VAMP on 65,536 spikes, each in a process of its own
    inputs    shapes that do not fit, bytes, and a blank picture

A net is that of the newest run of ``tsb-train --config images --data.task TASK`` under ``--runs``; ``--train`` makes
those runs first, which takes some minutes for each task.
"""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import yaml

import torchsparse_bayes as tsb

TASKS = ("cs", "mri", "blur", "inpaint")
PARTS = ("accuracy", "time", "memory", "inputs")


def row(*cells: object) -> None:
    print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def table(*headings: str) -> None:
    print()
    row(*headings)
    row(*["---"] * len(headings))


def psnr(estimate: torch.Tensor, x: torch.Tensor) -> float:
    return float(tsb.metrics.psnr_db(estimate.clamp(0, 1), x, dim=-1).mean())


def best_tv(y: torch.Tensor, A: tsb.operators.Operator, x: torch.Tensor) -> float:
    """Climb by factors of two, and then of its root, to the weight that is best against the truth."""
    scores: dict[float, float] = {}

    def score(power: float) -> float:
        if power not in scores:
            scores[power] = psnr(tsb.TotalVariation(0.002 * 2**power, tol=0.005)(y, A), x)
        return scores[power]

    best = 0.0
    for stride in (1.0, 0.5):
        while (better := max(best, best - stride, best + stride, key=score)) != best and abs(best) < 7:
            best = better
    return max(scores.values())


def newest_net(runs: Path, task: str) -> torch.nn.Module | None:
    for path in sorted(runs.rglob("net.safetensors"), key=lambda path: -path.stat().st_mtime):
        config = path.with_name("config.yaml")
        if config.exists() and yaml.safe_load(config.read_text())["data"].get("init_args", {}).get("task") == task:
            return tsb.load(path)
    return None


def accuracy(options: argparse.Namespace) -> None:
    table("task", "TV", "fixed", "over TV", "untrained net", "net", "over TV")
    for task in TASKS:
        data, net = tsb.lightning.ImageData(task=task), newest_net(options.runs, task)
        y, x = data.test_set
        tv = sum(best_tv(one, data.A, truth) for one, truth in zip(y, x, strict=True)) / len(x)
        fixed = psnr(tsb.PatchSBL()(y, data.A), x)
        trained = psnr(net(y, data.A), x) if net else float("nan")
        for parameter in net.parameters() if net else ():
            parameter.zero_()  # as training began
        untrained = psnr(net(y, data.A), x) if net else float("nan")
        row(task, tv, fixed, fixed - tv, untrained, trained, trained - tv)
    if options.set11:
        blocks(options.set11, newest_net(options.runs, "blocks"))


def blocks(folder: Path, net: torch.nn.Module | None) -> None:
    from torchsparse_bayes.lightning.data.pictures import read_folder
    from torchsparse_bayes.lightning.data.tasks import TASKS as OPERATORS

    table("solver", f"PSNR on {folder.name}")
    for name, solver in {"fixed": tsb.PatchSBL(), **({"net": net} if net else {})}.items():
        scores = []
        for picture in read_folder(folder, 33):
            height, width = picture.shape
            padded = torch.nn.functional.pad(picture, (0, -width % 33, 0, -height % 33))
            A = OPERATORS["blocks"](padded.shape, None)
            estimate = solver(A(padded.flatten()), A).view_as(padded)[:height, :width]
            scores.append(psnr(estimate.flatten(), picture.flatten()))
        row(name, sum(scores) / len(scores))


def timing(options: argparse.Namespace) -> None:
    table("task", "steps", "seconds, the slowest picture", "on the torch path", "TV at one weight")
    for task in TASKS:
        data, times = tsb.lightning.ImageData(task=task), []
        for solver in (tsb.PatchSBL(), tsb.PatchSBL(backend="torch"), tsb.TotalVariation(0.002)):
            solver(data.test_set[0][0], data.A, tol=0, max_iter=1)
            times.append(max(timed(solver, y, data.A)[::-1] for y in data.test_set[0]))
        row(task, times[0][1], *(seconds for seconds, _ in times))


def timed(solver: tsb.Solver, y: torch.Tensor, A: tsb.operators.Operator) -> tuple[int, float]:
    begin = time.process_time()
    return int(solver.solve(y, A).n_iter), time.process_time() - begin


def large(job: str) -> tuple[object, ...]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if job.isdigit():
        import skimage

        side = int(job)
        x = torch.from_numpy(skimage.data.camera() / 255).float().repeat(side // 512, side // 512).flatten()
        A = tsb.operators.SubsampledDCT((side, side), torch.rand(side**2) < 0.25)
        A = A @ tsb.operators.Diagonal(torch.where(torch.rand(side**2) < 0.5, -1.0, 1.0))
        solver, noise, job = tsb.PatchSBL(), 0.01, f"PatchSBL, cs, {side} x {side}; PSNR"
        solver(x[:64], torch.eye(64), signal_shape=(8, 8), tol=0, max_iter=1)  # loads the kernel
    else:
        x = torch.randn(2**16) * (torch.randperm(2**16) < 0.04 * 2**16)
        A = tsb.operators.SubsampledDCT(2**16, torch.randperm(2**16)[: 2**14])
        solver, noise, job = getattr(tsb, job)(), A(x).std() * 10**-1.5, f"{job}, 65,536 spikes; NMSE"
    y, begin = A(x) + noise * torch.randn(A.shape[0]), time.process_time()
    found = solver.solve(y, A)
    seconds, peak = time.process_time() - begin, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if (status := Path("/proc/self/status")).exists():  # Linux counts the parent's peak in the other figure
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    score = psnr(found.x, x) if "PSNR" in job else float(tsb.metrics.nmse_db(found.x, x))
    if "NMSE" in job:
        on_support = A @ tsb.operators.Masked(x != 0)
        job += f" (oracle {tsb.metrics.nmse_db(on_support.ridge_solve(y, 1e-9), x):.2f})"
    return job, score, int(found.n_iter), seconds, round(peak / 1e6)


def memory(options: argparse.Namespace) -> None:
    table("job", "dB", "steps", "seconds", "peak MB of the process")
    for job in ("512", "2048", "VAMP", "EMSBL"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row(*pool.submit(large, job).result())


def inputs(options: argparse.Namespace) -> None:
    A, solver = tsb.operators.Masked(torch.arange(48 * 64) % 5 < 2), tsb.PatchSBL((48, 64))
    ramp = torch.arange(64, dtype=torch.uint8).repeat(48)
    table("input", "outcome")
    row("bytes", f"off by at most {(solver(A(ramp), A) - ramp).abs().max():.2f} of 255")
    row("a blank picture", f"off by at most {(solver(A(torch.ones(48 * 64)), A) - 1).abs().max():.0e}")
    for name, attempt in {
        "a mask": lambda: solver(ramp, tsb.operators.Masked(torch.ones(48 * 48))),
        "a kernel": lambda: tsb.operators.Convolution(torch.ones(50, 50), (48, 64), mode="valid"),
        "a signal_shape": lambda: solver(ramp, A, signal_shape=(48, 48)),
    }.items():
        try:
            attempt()
            row(name, "ACCEPTED")
        except ValueError as error:
            row(name, error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--runs", type=Path, default=Path("runs/images"))
    parser.add_argument("--train", action="store_true")
    parser.add_argument("--set11", type=Path, help="a folder of pictures to score in the task 'blocks'")
    options = parser.parse_args()
    for task in [*TASKS, "blocks"] if options.train else ():
        command = "from torchsparse_bayes.lightning.cli import main; main()"
        where = f"--trainer.logger.init_args.save_dir={options.runs}"
        subprocess.run([sys.executable, "-c", command, "--config=images", f"--data.task={task}", where], check=True)
    torch.set_num_threads(1)
    with torch.no_grad():
        for part in options.only:
            {"accuracy": accuracy, "time": timing, "memory": memory, "inputs": inputs}[part](options)


if __name__ == "__main__":
    main()
