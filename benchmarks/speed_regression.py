"""One large lasso, dense and sparse, beside the peers at one duality gap. float64."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from _peers import GAP, per_signal, runner, shortfalls, worst_gap
from _problems import THREADS, cost, device_option, duration, headline, race, regression, threads

import torchsparse_bayes as tsb


def compare(job: str, y: np.ndarray, A: Any, share: int, peers: list[str], repeats: int) -> Any:
    """lam is the least that gives x = 0, over ``share``. Return our call."""
    lam = float(np.abs(y @ A).max()) / share
    given = (y, A) if scipy.sparse.issparse(A) else [torch.from_numpy(value).to(DEVICE) for value in (y, A)]
    runners = {"ours": lambda: tsb.Lasso(lam, tol=GAP)(*given).cpu()}
    with threads(1):
        runners["ours"]()  # compile
        runners |= {name: runner(name, y, A, lam) for name in peers}
        results = race(runners, repeats, warm_up=False)
    times, detail = per_signal(results)
    detail += shortfalls({name: worst_gap(y, A, lam, x) for name, (_, x) in results.items()}, GAP)
    headline(f"{job}, `lam` 1/{share}", min(times[name] for name in peers) / times["ours"], detail)
    return runners["ours"]


def second_thread(run: Any) -> None:
    def on(count: int) -> None:
        torch.set_num_threads(count)
        run()

    (one, _), (two, _) = race({"one": partial(on, 1), "two": partial(on, 2)}, 9).values()
    headline("the same on two threads, over ours on one", one / two, f"{duration(two)} and {duration(one)}")


DEVICE = device_option(__doc__)

if __name__ == "__main__":
    y, A = regression(1000, 10_000, 200)
    run = compare("1000 x 10,000", y, A, 10, ["SPAMS", "scikit-learn", "celer", "skglm"], 3)
    if 2 in THREADS:
        second_thread(run)
    compare("1000 x 10,000", y, A, 100, ["SPAMS", "celer", "skglm"], 1)

    random = np.random.default_rng(0)
    A = scipy.sparse.random(20_000, 200_000, 0.001, "csc", random_state=random, data_rvs=random.standard_normal)
    clean = A[:, random.choice(200_000, 1000, replace=False)] @ random.standard_normal(1000)
    y = clean + 0.1**0.5 * clean.std() * random.standard_normal((1, 20_000))
    for share in (20, 100):
        run = compare(
            "sparse, 20,000 x 200,000", y, A, share, ["scikit-learn", "celer", "skglm"], 3 if share < 50 else 1
        )
    held, added = (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes) / 2**20, cost(run)[1]
    detail = f"{added:.0f} MiB beside the matrix's {held:.0f}"
    headline("the same, peak memory with the matrix over the matrix's", 1 + added / held, detail, cost=True)
