"""Effective samples per second on scenario 1 with the noise fixed at 20 dB: our samplers beside Pyro's NUTS."""

import time

import pyro
import torch
from _problems import device_option, print_table
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size
from reproduce_antisparse import SAMPLERS, frames
from torch import Tensor


def nuts(y: Tensor, A: Tensor) -> Tensor:
    """The same posterior, with the rate integrated out, from the same start; a third of the chain is warm-up."""
    n, variance, b = A.shape[1], y.square().mean() / 100, 1e-3 * y.norm() / A.norm()

    def potential(values: dict[str, Tensor]) -> Tensor:
        x = values["x"]
        return (y - A @ x).square().sum() / (2 * variance) + (1e-3 + n) * (b + n * x.abs().max()).log()

    chain = MCMC(NUTS(potential_fn=potential), 100, 50, {"x": 0.9 * A.T @ y}, disable_progbar=True)
    chain.run()
    return chain.get_samples(group_by_chain=True)["x"]


if __name__ == "__main__":
    device = device_option(__doc__)
    torch.set_num_threads(1)
    pyro.set_rng_seed(0)
    y, A = (value[0] for value in frames(1, 50, 70))
    runners = {"Pyro NUTS": lambda: nuts(y, A)}
    for name, kind in SAMPLERS.items():
        kind(max_iter=4, tol=0)(y, A)  # compile
        solver = kind(n_samples=2000, burn_in=1000, n_chains=1, tol=0)
        runners[name] = lambda solver=solver: solver.solve(y.to(device), A.to(device)).samples.cpu()
    rates = {}
    for name, run in runners.items():
        begin = time.perf_counter()
        samples = run()
        seconds = time.perf_counter() - begin
        rates[name] = float(effective_sample_size(samples).median()) / seconds  # one estimator for all
    rows = [[name, f"{rate:.1f}", f"{rate / rates['Pyro NUTS']:.0f}"] for name, rate in rates.items()]
    print_table(
        "The samplers on 50 x 70, one thread, the median entry. NUTS has only 100 draws, so its figure is rough.",
        ["sampler", "effective samples per second", "times NUTS"],
        rows,
    )
