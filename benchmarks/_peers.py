"""The peers' lassos behind one signature, and the one formula that judges every answer."""

import warnings
from collections.abc import Callable
from functools import partial

import celer
import numpy as np
import skglm
import spams
import torch
from _problems import duration
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

GAP = 1e-6

warnings.simplefilter("ignore", ConvergenceWarning)  # `worst_gap` is the judge


def worst_gap(y: np.ndarray, A: np.ndarray, lam: float, x: np.ndarray) -> float:
    """The largest duality gap over |y|^2 / 2, in double precision."""
    y, A, x = (np.asarray(value, np.float64) for value in (y, A, x))
    r = y - np.einsum("...mn,...n->...m", A, x, optimize=True)
    dual = r * np.minimum(1, lam / np.abs(np.einsum("...mn,...m->...n", A, r, optimize=True)).max(-1, keepdims=True))
    gap = (r**2 - y**2 + (y - dual) ** 2).sum(-1) / 2 + lam * np.abs(x).sum(-1)
    return float((gap / (y**2).sum(-1) * 2).max())


def lasso(name: str, y: np.ndarray, A: np.ndarray, lam: float, tol: float) -> np.ndarray:
    """Solve for the rows of ``y`` with one matrix in Fortran order, which is the one that every peer wants."""
    if name == "SPAMS":  # LARS is exact, and has no tolerance
        return spams.lasso(y.T, D=A, lambda1=lam, mode=2, numThreads=torch.get_num_threads()).toarray().T
    options = {"alpha": lam / len(A), "fit_intercept": False, "tol": tol}  # these three divide the loss by M
    if name == "scikit-learn":
        model = linear_model.Lasso(**options, precompute=len(y) > 1, max_iter=10**5)
        return model.fit(A, y.T).coef_.reshape(len(y), -1)
    return np.stack([{"celer": celer, "skglm": skglm}[name].Lasso(**options).fit(A, row).coef_ for row in y])


def runner(name: str, y: np.ndarray, A: np.ndarray, lam: float) -> Callable[[], np.ndarray]:
    """A call of the peer at the loosest tolerance that reaches ``GAP``. A is one matrix, or one for each row of y."""
    columns = np.asfortranarray(A) if A.ndim == 2 else [np.asfortranarray(matrix) for matrix in A]

    def solve(tol: float) -> np.ndarray:
        if A.ndim == 2:
            return lasso(name, y, columns, lam, tol)
        return np.concatenate([lasso(name, row[None], own, lam, tol) for row, own in zip(y, columns, strict=True)])

    if name != "skglm":  # scikit-learn and celer compare their gap with tol |y|^2
        return partial(solve, GAP / 2)
    tolerances = lam / A.shape[-2] * np.logspace(-4, -8, 9)  # skglm's bounds the violation of optimality
    return partial(solve, next(tol for tol in tolerances if worst_gap(y, A, lam, solve(tol)) <= GAP))


def per_signal(results: dict[str, tuple[float, np.ndarray]]) -> tuple[dict[str, float], str]:
    """From a race, the seconds per signal, and those in words. The slower peers are given only part of a batch."""
    times = {name: seconds / len(x) for name, (seconds, x) in results.items()}
    return times, ", ".join(f"{name} {duration(seconds)}" for name, seconds in times.items())
