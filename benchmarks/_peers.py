"""The peers' lassos behind one signature, and the one formula that judges every answer."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import celer
import numpy as np
import scipy.sparse
import skglm
import spams
import torch
from _problems import duration
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

GAP = 1e-6

warnings.simplefilter("ignore", ConvergenceWarning)  # `worst_gap` is the judge


def as_array(x: Any) -> np.ndarray:
    """An answer as a dense array. Each method returns its own kind, and the conversion is not timed."""
    if isinstance(x, list):
        return np.concatenate([as_array(each) for each in x])
    return x.toarray().T if scipy.sparse.issparse(x) else np.asarray(x)  # SPAMS's are sparse columns


def worst_gap(y: np.ndarray, A: Any, lam: Any, x: Any) -> float:
    """The largest duality gap over the objective, in double precision. A is one matrix, or one for each row of y."""
    y, A, x = y.astype(float), A.astype(float, copy=False), as_array(x).astype(float)
    r = y - (x @ A.T if A.ndim == 2 else np.einsum("bmn,bn->bm", A, x))
    pulls = r @ A if A.ndim == 2 else np.einsum("bmn,bm->bn", A, r)
    dual = r * np.minimum(1, lam / np.abs(pulls).max(-1, keepdims=True))
    objective = (r**2 / 2).sum(-1) + (lam * np.abs(x)).sum(-1)
    return float((1 - (dual * (y - dual / 2)).sum(-1) / objective).max())


def loosest(
    solve: Callable[[float], Any], gap_of: Callable[[Any], float], start: float, gap: float
) -> Callable[[], Any]:
    """``solve`` at the first tolerance, in steps of 3 down from ``start``, that reaches the gap or stops gaining."""
    reached = []
    for tol in start / 3.0 ** np.arange(9):
        reached.append(gap_of(solve(tol)))
        if reached[-1] <= gap:
            break
        if len(reached) > 3 and reached[-1] > reached[-4] / 2:
            return partial(solve, 27 * tol)
    return partial(solve, tol)


def lasso(name: str, y: np.ndarray, A: Any, lam: float, tol: float) -> Any:
    """Solve for the rows of ``y`` with one matrix by columns, which is how every peer wants it."""
    if name == "SPAMS":  # LARS is exact, and has no tolerance
        return spams.lasso(y.T, D=A, lambda1=lam, mode=2, numThreads=torch.get_num_threads())
    options = {"alpha": lam / A.shape[0], "fit_intercept": False, "tol": tol}  # these three divide the loss by M
    if name == "scikit-learn":
        model = linear_model.Lasso(**options, precompute=len(y) > 1, max_iter=10**5)
        return model.fit(A, y.T).coef_.reshape(len(y), -1)
    return np.stack([{"celer": celer, "skglm": skglm}[name].Lasso(**options).fit(A, row).coef_ for row in y])


def first_tolerance(name: str, lam: float, m: int, gap: float) -> float:
    """A little too loose. skglm's bounds the violation of optimality, and the others' the gap over |y|^2."""
    return 10 * gap * lam / m if name == "skglm" else gap / 2


def runner(name: str, y: np.ndarray, A: Any, lam: float, gap: float = GAP) -> Callable[[], Any]:
    """A call of the peer at the loosest tolerance that reaches ``gap``."""
    if A.ndim == 2:
        solve = partial(lasso, name, y, A if scipy.sparse.issparse(A) else np.asfortranarray(A), lam)
    else:
        pairs = [(row[None], np.asfortranarray(matrix)) for row, matrix in zip(y, A, strict=True)]

        def solve(tol: float) -> list:
            return [lasso(name, *pair, lam, tol) for pair in pairs]

    if name == "SPAMS":
        return partial(solve, 0.0)
    return loosest(solve, partial(worst_gap, y, A, lam), first_tolerance(name, lam, A.shape[-2], gap), gap)


def per_signal(results: dict[str, tuple[float, Any]]) -> tuple[dict[str, float], str]:
    """From a race, the seconds per signal, and those in words. The slower peers are given only part of a batch."""
    times = {name: seconds / len(as_array(x)) for name, (seconds, x) in results.items()}
    return times, ", ".join(f"{name} {duration(seconds)}" for name, seconds in times.items())


def shortfalls(gaps: dict[str, float], gap: float) -> str:
    """A remark on the peers that stop above the common gap. If we do, the row would mean nothing."""
    if gaps["ours"] > 1.001 * gap:
        raise RuntimeError(f"Our gap is {gaps['ours']:.2g}, above {gap:g}.")
    return "".join(f"; {name} stops at gap {own:.1e}" for name, own in gaps.items() if own > 1.001 * gap)
