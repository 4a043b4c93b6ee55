"""Solvers as layers: the cost of implicit gradients, and of training the exact CCM sweep."""

import warnings
from collections.abc import Callable

import torch
from _problems import device_option, matrix, print_table, race, signals
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

import torchsparse_bayes as tsb


def gradient(solver: torch.nn.Module, y: Tensor, A: Tensor, x: Tensor) -> Tensor:
    """Of the squared error, in y."""
    y = y.clone().requires_grad_()
    return torch.autograd.grad((solver(y, A) - x).square().sum(), y)[0].cpu()


def lasso_layer(y: Tensor, A: Tensor, x: Tensor) -> None:
    exact = gradient(tsb.Lasso(0.05, tol=1e-13), *(value.cpu() for value in (y.double(), A.double(), x.double())))

    def error(estimate: Tensor) -> float:
        return float(((estimate - exact).norm(dim=-1) / exact.norm(dim=-1)).median())

    ours = tsb.Lasso(0.05)
    goal, steps = error(gradient(ours, y, A, x)), 100
    while steps < 1600 and error(gradient(tsb.Lasso(0.05, tol=0, max_iter=steps), y, A, x)) > goal:
        steps = int(steps * 1.5)
    solvers = {"implicit": ours, f"backpropagation, {steps} FISTA steps": tsb.Lasso(0.05, tol=0, max_iter=steps)}
    results = race({name: lambda s=solver: gradient(s, y, A, x) for name, solver in solvers.items()}, repeats=3)
    rows = [
        [name, f"{t:.2f}", f"{t / results['implicit'][0]:.1f}", f"{error(g):.0e}"] for name, (t, g) in results.items()
    ]
    print_table("Lasso layer, 256 problems", ["gradient", "seconds", "times implicit", "median error"], rows)


def exact_sweep(y: Tensor, A: Tensor, x: Tensor) -> None:
    def training_step(block_size: int) -> Callable[[], None]:
        solver = tsb.CCM(tsb.priors.BernoulliGaussian(0.1), block_size=block_size)
        layer = solver.unroll(16).bind(tsb.operators.Dense(A)).to(y.device)
        return lambda: (layer(y) - x).square().mean().backward()

    results = race({f"blocks of {size}": training_step(size) for size in (50, 1)}, repeats=3)
    rows = [[name, f"{t:.2f}", f"{t / results['blocks of 50'][0]:.1f}"] for name, (t, _) in results.items()]
    print_table("A training step of CCM, 16 layers, 64 signals", ["sweep", "seconds", "times blocks"], rows)


def memory(y: Tensor, A: Tensor, x: Tensor) -> None:
    rows = []
    for steps in (50, 5000):
        solver = tsb.Lasso(0.05, tol=0, max_iter=steps, gradient="implicit", backend="torch")
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
            gradient(solver, y, A, x)
        events = [e for e in trace.profiler.kineto_results.events() if e.name() == "[memory]"]
        held = torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).cumsum(0)
        rows.append([steps, f"{held.max() / 2**20:.2f}"])
    print_table("Peak tensor memory of forward and backward, 16 problems", ["steps", "MiB"], rows)


if __name__ == "__main__":
    device, generator = device_option(__doc__), torch.Generator().manual_seed(0)
    warnings.simplefilter("ignore", tsb.ConvergenceWarning)
    A = matrix("iid", generator).float()
    y, x, _ = signals(A, 256, 30, generator)
    lasso_layer(y.to(device), A.to(device), x.to(device))
    exact_sweep(y[:64].to(device), A.to(device), x[:64].to(device))
    memory(y[:16], A, x[:16])
