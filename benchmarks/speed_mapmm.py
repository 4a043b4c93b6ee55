"""64 Bernoulli signals at M = 384, N = 1024: MAPMM beside spgl1's BPDN, on one thread."""

import time

import numpy as np
import spgl1
import torch
from _problems import device_option, print_table, race
from _structured import NOISE, draw, median_error, solver
from threadpoolctl import threadpool_limits

PEER_SIGNALS = 16  # spgl1 takes them one at a time, so a part of the batch gives its time per signal

if __name__ == "__main__":
    y, A, x, _ = draw("Bernoulli", 100, 384, 64)
    device = device_option(__doc__)
    torch.set_num_threads(1)

    def ours(**options: str) -> torch.Tensor:
        return solver("Bernoulli", 100, **options).to(device)(y.to(device), A.to(device)).cpu()

    def peer() -> torch.Tensor:
        fits = [spgl1.spg_bpdn(A.numpy(), row, NOISE * len(A) ** 0.5)[0] for row in y[:PEER_SIGNALS].numpy()]
        return torch.from_numpy(np.stack(fits))

    runners = {
        "tsb.MAPMM": ours,
        'tsb.MAPMM, start="message"': lambda: ours(start="message"),
    }
    with threadpool_limits(1):
        results = race(runners, repeats=1)
        begin, fits = time.perf_counter(), peer()  # once, as it is slow and has nothing to warm up
        results["spgl1"] = time.perf_counter() - begin, fits
    each = {name: seconds / len(estimate) for name, (seconds, estimate) in results.items()}
    rows = [
        [
            name,
            f"{1e3 * each[name]:.1f}",
            f"{each['spgl1'] / each[name]:.1f}",
            f"{median_error(estimate[:PEER_SIGNALS], x[:PEER_SIGNALS]):.4f}",
        ]
        for name, (_, estimate) in results.items()
    ]
    header = ["solver", "ms per signal", "speed over spgl1", f"median error of the first {PEER_SIGNALS}"]
    print_table("Bernoulli, r = 100, float64", header, rows)
