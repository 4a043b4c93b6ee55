"""64 Bernoulli signals at M = 384, N = 1024: MAPMM beside spgl1's BPDN, on one thread."""

import numpy as np
import spgl1
import torch
from _problems import device_option, duration, headline, race, threads
from _structured import NOISE, draw, median_error, solver

PEER_SIGNALS = 16  # spgl1 takes them one at a time, so a part of the batch gives its time per signal

if __name__ == "__main__":
    y, A, x, _ = draw("Bernoulli", 100, 384, 64)
    device = device_option(__doc__)

    def ours() -> torch.Tensor:
        return solver("Bernoulli", 100).to(device)(y.to(device), A.to(device)).cpu()

    def peer() -> torch.Tensor:
        fits = [spgl1.spg_bpdn(A.numpy(), row, NOISE * len(A) ** 0.5)[0] for row in y[:PEER_SIGNALS].numpy()]
        return torch.from_numpy(np.stack(fits))

    with threads(1):  # spgl1 runs once, as it is slow and has nothing to warm up
        results = race({"ours": ours}, 2) | race({"spgl1": peer}, 1, warm_up=False)
    each = {name: seconds / len(estimate) for name, (seconds, estimate) in results.items()}
    detail = "; ".join(
        f"{name} {duration(each[name])}, median error {median_error(estimate[:PEER_SIGNALS], x[:PEER_SIGNALS]):.3f}"
        for name, (_, estimate) in results.items()
    )
    headline("`MAPMM`, 64 of 384 x 1024", each["spgl1"] / each["ours"], f"{detail}, on {PEER_SIGNALS} of them")
