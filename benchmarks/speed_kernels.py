"""CCM and OMP beside SPAMS, and what a second thread gives each kernel: 1024 signals, 250 x 500, 30 dB."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import spams
import torch
from _peers import GAP, as_array, per_signal, runner
from _problems import THREADS, device_option, duration, headline, matrix, race, signals, threads
from torch import Tensor

import torchsparse_bayes as tsb

LAM = 0.05


def ours(solver: tsb.Solver, y: Tensor, A: Tensor) -> Callable[[], Tensor]:
    y, A = y.to(DEVICE), A.to(DEVICE)
    return lambda: solver(y, A).cpu()


def ccm(told: Callable[..., tsb.CCM], y: Tensor, A: Tensor, x: Tensor) -> None:
    runners = {
        "SPAMS": runner("SPAMS", y.numpy(), A.numpy(), LAM),
        "CCM, given the prior and the noise": ours(told(), y, A),
        "the same in float32 with `tol=1e-4`": ours(told(tol=1e-4), y.float(), A.float()),
        "`CCM()`, given nothing": ours(tsb.CCM(), y, A),
    }
    results = race(runners, 5)
    times, errors = per_signal(results)[0], {k: tsb.metrics.nmse_db(as_array(v), x) for k, (_, v) in results.items()}
    for name in list(runners)[1:]:
        detail = f"ours {duration(times[name])} at {errors[name]:.2f} dB"
        detail += f", SPAMS's lasso {duration(times['SPAMS'])} at {errors['SPAMS']:.2f} dB"
        headline(name, times["SPAMS"] / times[name], detail)


def omp(y: Tensor, A: Tensor) -> None:
    peer = partial(spams.omp, y.numpy().T, np.asfortranarray(A), L=50, numThreads=1)
    results = race({"ours": ours(tsb.OMP(50), y, A), "SPAMS": peer}, 9)
    times, detail = per_signal(results)
    misfits = [(y - torch.from_numpy(as_array(x)) @ A.T).norm() / y.norm() for _, x in results.values()]
    detail += "; residuals {:.4f} and {:.4f} of y".format(*misfits)
    headline("OMP, 50 atoms", times["SPAMS"] / times["ours"], detail)


def second_thread(name: str, run: Callable[[], Tensor]) -> None:
    def on(count: int) -> None:
        torch.set_num_threads(count)
        run()

    (one, _), (two, _) = race({"one": partial(on, 1), "two": partial(on, 2)}, 7).values()
    headline(f"{name} on two threads, over one", one / two, f"{duration(two)} and {duration(one)} for the batch")


DEVICE = device_option(__doc__)

if __name__ == "__main__":
    warnings.simplefilter("ignore", tsb.ConvergenceWarning)  # one of the signals takes EM over 1000 sweeps
    generator = torch.Generator().manual_seed(0)
    A = matrix("iid", generator)
    y, x, noise_std = signals(A, 1024, 30, generator)
    told = partial(tsb.CCM, tsb.priors.BernoulliGaussian(0.1), noise_std=noise_std)
    with threads(1):
        ccm(told, y, A, x)
        omp(y, A)
    if 2 in THREADS:
        for name, solver in {"CCM": told(), "OMP": tsb.OMP(50), "the lasso": tsb.Lasso(LAM, tol=GAP)}.items():
            second_thread(name, ours(solver, y, A))
