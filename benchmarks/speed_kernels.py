"""OMP and CCM beside the peers, and what a second thread gives each kernel: 1024 signals, 250 x 500, float64."""

from collections.abc import Callable

import numpy as np
import spams
import torch
from _peers import GAP, per_signal, runner
from _problems import THREADS, device_option, duration, headline, matrix, race, signals, threads
from torch import Tensor

import torchsparse_bayes as tsb


def ours(solver: tsb.Solver, y: Tensor, A: Tensor) -> Callable[[], np.ndarray]:
    y, A = y.to(DEVICE), A.to(DEVICE)
    return lambda: solver(y, A).cpu().numpy()


def omp(y: Tensor, A: Tensor) -> None:
    columns = np.asfortranarray(A)
    runners = {
        "ours": ours(tsb.OMP(50), y, A),
        "SPAMS": lambda: spams.omp(y.numpy().T, columns, L=50, numThreads=torch.get_num_threads()).toarray().T,
    }
    for count in THREADS:
        with threads(count):
            results = race(runners)
        times, detail = per_signal(results)
        misfits = [(y - torch.from_numpy(x) @ A.T).norm() / y.norm() for _, x in results.values()]
        detail += "; residuals {:.4f} and {:.4f} of y".format(*misfits)
        headline("OMP, 50 atoms" + ", two threads" * (count == 2), times["SPAMS"] / times["ours"], 1.5, detail)


def ccm(solver: tsb.CCM, y: Tensor, A: Tensor, x: Tensor, noise_std: float) -> None:
    """The peers' lam is the noise level, about where the lasso is most accurate."""
    peers = {"SPAMS": 256, "scikit-learn": 32, "celer": 16, "skglm": 16}
    runners = {"ours": ours(solver, y, A)}
    runners |= {name: runner(name, y[:count].numpy(), A.numpy(), noise_std) for name, count in peers.items()}
    for count in THREADS:
        with threads(count):
            results = race(runners, 2, warm_up=count == 1)
        times, detail = per_signal(results)
        ratio = min(times[name] for name in peers) / times["ours"]
        headline("CCM against the peers' lasso" + ", two threads" * (count == 2), ratio, 1, detail)
    own, other = (float(tsb.metrics.nmse_db(results[name][1][:256], x[:256])) for name in ("ours", "SPAMS"))
    headline("CCM, dB gained on that lasso", other - own, 8, f"NMSE {own:.1f} and {other:.1f} dB")


def second_thread(name: str, run: Callable[[], np.ndarray], repeats: int = 7) -> None:
    def on(count: int) -> None:
        torch.set_num_threads(count)
        run()

    on(2)  # compile
    (one, _), (two, _) = race({"one": lambda: on(1), "two": lambda: on(2)}, repeats, warm_up=False).values()
    headline(f"{name}, two threads over one", one / two, 1.7, f"{duration(one)} and {duration(two)} for the batch")


DEVICE = device_option(__doc__)

if __name__ == "__main__":
    generator = torch.Generator().manual_seed(0)
    A = matrix("iid", generator)
    y = signals(A, 1024, 30, generator)[0]
    quiet, x, noise_std = signals(A, 1024, 40, generator)
    solver = tsb.CCM(tsb.priors.BernoulliGaussian(0.1), noise_std=noise_std)
    if 2 in THREADS:
        second_thread("lasso", ours(tsb.Lasso(0.05, tol=GAP), y, A))
        second_thread("OMP", ours(tsb.OMP(50), y, A))
        second_thread("CCM", ours(solver, quiet, A), 2)
    omp(y, A)
    ccm(solver, quiet, A, x, noise_std)
