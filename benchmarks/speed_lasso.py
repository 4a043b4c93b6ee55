"""1024 lasso problems on one 250 x 500 matrix: ours beside scikit-learn and SPAMS, at a relative gap of 1e-6."""

import numpy as np
import spams
import torch
from _problems import device_option, matrix, print_table, race, signals
from sklearn.linear_model import Lasso
from threadpoolctl import threadpool_limits

import torchsparse_bayes as tsb

LAM, GAP = 0.05, 1e-6


def worst_gap(A: np.ndarray, y: np.ndarray, x: np.ndarray) -> float:
    """The largest duality gap over |y|^2 / 2, by one formula for every solver."""
    r = y - x @ A.T
    dual = r * np.minimum(1, LAM / np.abs(r @ A).max(-1, keepdims=True))
    gap = (r**2 - y**2 + (y - dual) ** 2).sum(-1) / 2 + LAM * np.abs(x).sum(-1)
    return float((gap / (y**2).sum(-1) * 2).max())


def compare(A: np.ndarray, y: np.ndarray, threads: int, device: torch.device) -> list[list[object]]:
    torch.set_num_threads(threads)
    tensors = [torch.from_numpy(value).to(device) for value in (y, A)]
    columns, targets = np.asfortranarray(A), np.asfortranarray(y.T)
    # scikit-learn divides the loss by M, and compares its gap with tol |y|^2. SPAMS's LARS is exact.
    peer = Lasso(LAM / len(A), fit_intercept=False, precompute=True, tol=GAP / 2, max_iter=10**5)
    with threadpool_limits(threads):
        results = race(
            {
                "tsb.Lasso": lambda: tsb.Lasso(LAM, tol=GAP)(*tensors).cpu().numpy(),
                "SPAMS": lambda: spams.lasso(targets, D=columns, lambda1=LAM, mode=2, numThreads=threads).toarray().T,
                "scikit-learn": lambda: peer.fit(columns, targets).coef_,
            },
            repeats=3,
        )
    ours = results["tsb.Lasso"][0]
    return [
        [threads, name, f"{1e3 * seconds / len(y):.3f}", f"{seconds / ours:.1f}", f"{worst_gap(A, y, x):.1e}"]
        for name, (seconds, x) in results.items()
    ]


if __name__ == "__main__":
    device, generator = device_option(__doc__), torch.Generator().manual_seed(0)
    A = matrix("iid", generator)
    y = signals(A, 1024, 30, generator)[0]
    rows = [row for threads in (1, 2) for row in compare(A.numpy(), y.numpy(), threads, device)]
    print_table("Lasso, float64", ["threads", "solver", "ms per signal", "time over ours", "worst gap"], rows)
