"""Batches of lassos beside SPAMS, scikit-learn, celer and skglm, each run to one duality gap."""

from typing import Any

import numpy as np
import torch
from _peers import GAP, as_array, per_signal, runner, shortfalls, worst_gap
from _problems import THREADS, device_option, headline, matrix, race, signals, threads
from torch import Tensor

import torchsparse_bayes as tsb

LAM = 0.05


def compare(job: str, y: Tensor, A: Tensor, peers: dict[str, int], repeats: int, counts: tuple = (1,)) -> None:
    """``peers`` says how many of the signals each peer is given."""

    def part(count: int) -> tuple[np.ndarray, np.ndarray, float]:
        return y[:count].numpy(), (A[:count] if A.ndim > 2 else A).numpy(), LAM

    gap = GAP if y.dtype == torch.float64 else 1e-4
    # Rounding the answer to float32 adds to its gap.
    solver, tensors = tsb.Lasso(LAM, tol=gap if gap == GAP else 0.9 * gap), (y.to(DEVICE), A.to(DEVICE))
    runners: dict[str, Any] = {"ours": lambda: solver(*tensors).cpu()}
    with threads(1):
        runners |= {name: runner(name, *part(count), gap) for name, count in peers.items()}
    for count in counts:
        with threads(count):
            results = race(runners, repeats)
        gaps = {name: worst_gap(*part(len(as_array(x))), x) for name, (_, x) in results.items()}
        times, detail = per_signal(results)
        ratio = min(times[name] for name in peers) / times["ours"]
        headline(job + ", two threads" * (count == 2), ratio, detail + shortfalls(gaps, gap))


DEVICE = device_option(__doc__)

if __name__ == "__main__":
    generator = torch.Generator().manual_seed(0)
    A = matrix("iid", generator)
    y = signals(A, 1024, 30, generator)[0]
    peers = {"SPAMS": 1024, "scikit-learn": 256, "celer": 16, "skglm": 16}
    compare("1024 signals, 250 x 500", y, A, peers, 3, THREADS)
    compare("the same in float32, to a gap of 1e-4", y.float(), A.float(), peers, 3)

    A = torch.stack([matrix("iid", generator, 32, 64) for _ in range(1024)])
    y = signals(A, 1, 30, generator)[0].squeeze(1)
    peers = {"SPAMS": 1024, "scikit-learn": 64, "celer": 32, "skglm": 16}
    compare("1024 signals, each with a matrix of 32 x 64", y, A, peers, 9, THREADS)

    A = matrix("iid", generator, 20, 40)
    compare(
        "one of 20 x 40, checks included", signals(A, 1, 30, generator)[0], A, {"SPAMS": 1, "scikit-learn": 1}, 1001
    )
