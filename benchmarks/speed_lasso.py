"""The lasso in four shapes, beside SPAMS, scikit-learn, celer and skglm: float64, to a relative gap of 1e-6."""

import numpy as np
import torch
from _peers import GAP, per_signal, runner, worst_gap
from _problems import THREADS, device_option, headline, matrix, race, signals, threads
from scipy.signal import lfilter

import torchsparse_bayes as tsb


def compare(
    job: str, target: float, y: np.ndarray, A: np.ndarray, lam: float, peers: dict[str, int], repeats: int = 3
) -> None:
    """``peers`` says how many of the signals each peer is given."""

    def part(count: int) -> tuple[np.ndarray, np.ndarray, float]:
        return y[:count], A[:count] if A.ndim > 2 else A, lam

    tensors = [torch.from_numpy(value).to(DEVICE) for value in (y, A)]
    runners = {"ours": lambda: tsb.Lasso(lam, tol=GAP)(*tensors).cpu().numpy()}
    runners |= {name: runner(name, *part(count)) for name, count in peers.items()}
    for count in THREADS if y.size > 100 else (1,):
        with threads(count):
            results = race(runners, repeats, warm_up=repeats > 1 and count == 1)
        gaps = {name: worst_gap(*part(len(x)), x) for name, (_, x) in results.items()}
        if gaps["ours"] > 1.001 * GAP:
            raise RuntimeError(f"{job}: our gap is {gaps['ours']:.2g}")
        times, detail = per_signal(results)
        detail += "".join(f"; {name} stops at gap {gap:.0e}" for name, gap in gaps.items() if gap > 1.001 * GAP)
        ratio = min(times[name] for name in peers) / times["ours"]
        headline(job + (", two threads" if count == 2 else ""), ratio, target, detail)


def one_matrix(generator: torch.Generator) -> None:
    A = matrix("iid", generator)
    y = signals(A, 1024, 30, generator)[0]
    peers = {"SPAMS": 1024, "scikit-learn": 256, "celer": 32, "skglm": 32}
    compare("lasso, 1024 signals, 250 x 500", 4, y.numpy(), A.numpy(), 0.05, peers)


def one_large(generator: torch.Generator) -> None:
    """Columns i and j have correlation 0.6^|i - j|; 200 non-zeros, 10 dB."""
    random = np.random.default_rng(generator.initial_seed())
    A = lfilter([1], [1, -0.6], random.standard_normal((1000, 10_000)))
    A /= np.linalg.norm(A, axis=0)
    clean = A[:, random.choice(10_000, 200, replace=False)] @ random.standard_normal(200)
    y = clean + 0.1**0.5 * clean.std() * random.standard_normal((1, 1000))
    for share in (10, 100):
        lam = float(np.abs(y @ A).max()) / share
        compare(f"lasso, 1000 x 10000, lam 1/{share}", 1, y, A, lam, {"celer": 1, "skglm": 1}, 3 if share == 10 else 1)


def many_matrices(generator: torch.Generator) -> None:
    A = torch.stack([matrix("iid", generator, 32, 64) for _ in range(1024)])
    y = signals(A, 1, 30, generator)[0].squeeze(1)
    peers = {"SPAMS": 1024, "scikit-learn": 128, "celer": 128, "skglm": 32}
    compare("lasso, 1024 matrices of 32 x 64", 10, y.numpy(), A.numpy(), 0.05, peers, 7)


def one_small(generator: torch.Generator) -> None:
    A = matrix("iid", generator, 20, 40)
    y = signals(A, 1, 30, generator)[0]
    compare("lasso, one of 20 x 40", 1, y.numpy(), A.numpy(), 0.05, {"scikit-learn": 1}, 501)


DEVICE = device_option(__doc__)

if __name__ == "__main__":
    for shape in (one_matrix, one_large, many_matrices, one_small):
        shape(torch.Generator().manual_seed(0))
