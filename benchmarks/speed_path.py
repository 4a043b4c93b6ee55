"""Five-fold cross-validation of the lasso over 100 values of lam at 500 x 5000, at one duality gap. One thread.

We are timed on all of ``tsb.cross_validate``, with its final fit. A peer is charged five times its path on one fold.
"""

from collections.abc import Callable
from functools import cache

import celer
import numpy as np
import skglm
import spams
from _peers import GAP, first_tolerance, loosest, shortfalls, worst_gap
from _problems import clock, device_option, duration, headline, race, regression, threads
from sklearn import linear_model

import torchsparse_bayes as tsb

FOLDS = 5


def timed_once(path: Callable[[float], np.ndarray]) -> Callable[[float], tuple[float, np.ndarray]]:
    """The slow peers are timed while their tolerance is being found."""

    @cache
    def run(tol: float) -> tuple[float, np.ndarray]:
        begin, x = clock(), path(tol)
        return clock() - begin, x

    return run


def peers(y: np.ndarray, A: np.ndarray, lams: np.ndarray) -> dict[str, tuple[float, np.ndarray]]:
    """Each peer's time, and its x at each lam."""
    alphas, m = lams / len(y), len(y)

    def between_kinks(kinks: np.ndarray) -> np.ndarray:
        """LARS gives x where the support changes, and it is linear in lam between those."""
        at = np.abs((y - kinks @ A.T) @ A).max(-1)
        kinks = kinks[: at.argmin() + 1]
        place = np.interp(-lams, -at[: len(kinks)], np.arange(len(kinks)))
        left = np.minimum(place.astype(int), len(kinks) - 2)
        return kinks[left] + (place - left)[:, None] * (kinks[left + 1] - kinks[left])

    def by_spams() -> np.ndarray:
        options = {"lambda1": lams[-1], "mode": 2, "numThreads": 1, "max_length_path": 4 * m, "L": m}
        return spams.lasso(np.asfortranarray(y[:, None]), D=A, return_reg_path=True, **options)[1]

    def by_lars() -> np.ndarray:
        return linear_model.lars_path(A, y, method="lasso", alpha_min=alphas[-1], max_iter=10 * m)[2]

    descents = {
        "scikit-learn": lambda tol: linear_model.lasso_path(A, y, alphas=alphas, tol=tol, max_iter=10**5)[1].T,
        "celer": lambda tol: celer.celer_path(A, y, "lasso", alphas=alphas, tol=tol)[1].T,
        "skglm": lambda tol: skglm.Lasso(tol=tol, fit_intercept=False).path(A, y, alphas)[1].T,
    }
    exact = race({"SPAMS": by_spams, "scikit-learn's LARS": by_lars}, 3, warm_up=False)
    results = {name: (t, between_kinks(np.concatenate([0 * x[:, :1], x], 1).T)) for name, (t, x) in exact.items()}
    skglm.Lasso(fit_intercept=False).path(A, y, alphas[:3])  # compile
    for name, path in descents.items():
        start = first_tolerance(name, lams[-1], m, GAP) / 9
        results[name] = loosest(timed_once(path), lambda run: worst_gap(y, A, lams[:, None], run[1]), start, GAP)()
    return results


if __name__ == "__main__":
    device_option(__doc__)  # this one always runs on the CPU
    (y,), A = regression(500, 5000, 50)
    lams, solver = np.abs(y @ A).max() * np.logspace(0, -2, 100), tsb.Lasso(None, tol=GAP)
    kept = len(y) - len(y) // FOLDS
    fold = (y[-kept:], np.asfortranarray(A[-kept:]), lams * kept / len(y))
    with threads(1):
        gaps = {"ours": worst_gap(*fold[:2], fold[2][:, None], tsb.path(solver, *fold).x)}
        rivals = peers(*fold)
        ours = race({"ours": lambda: tsb.cross_validate(solver, y, A, lams, FOLDS)}, 3, warm_up=False)["ours"][0]
    gaps |= {name: worst_gap(*fold[:2], fold[2][:, None], x) for name, (_, x) in rivals.items()}
    times = {"ours": ours} | {name: FOLDS * seconds for name, (seconds, _) in rivals.items()}
    detail = ", ".join(f"{name} {duration(seconds)}" for name, seconds in times.items()) + shortfalls(gaps, GAP)
    headline("100 values of `lam`, five folds, 500 x 5000", min(times[name] for name in rivals) / times["ours"], detail)
