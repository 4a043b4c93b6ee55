"""Solvers as layers: the cost of implicit gradients, and of training the exact CCM sweep. One thread, float32."""

import warnings
from collections.abc import Callable

import torch
from _problems import device_option, duration, headline, matrix, race, signals
from torch import Tensor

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
    goal, steps = max(error(gradient(ours, y, A, x)), 1e-5), 300  # backpropagation's rounding is not far below that
    while steps < 2000 and error(gradient(tsb.Lasso(0.05, tol=0, max_iter=steps), y, A, x)) > goal:
        steps = int(steps * 1.2)
    solvers = {"implicit": ours, f"backpropagation, {steps} FISTA steps": tsb.Lasso(0.05, tol=0, max_iter=steps)}
    results = race({name: lambda s=solver: gradient(s, y, A, x) for name, solver in solvers.items()}, 2, warm_up=False)
    detail = "; ".join(f"{name}: {duration(t)}, median error {error(g):.0e}" for name, (t, g) in results.items())
    implicit, unrolled = (t for t, _ in results.values())
    headline("implicit gradient of 256 lassos, over backpropagation", unrolled / implicit, detail)


def exact_sweep(y: Tensor, A: Tensor, x: Tensor) -> None:
    def training_step(block_size: int) -> Callable[[], None]:
        solver = tsb.CCM(tsb.priors.BernoulliGaussian(0.1), block_size=block_size)
        layer = solver.unroll(16).bind(tsb.operators.Dense(A)).to(y.device)
        return lambda: (layer(y) - x).square().mean().backward()

    results = race({f"blocks of {size}": training_step(size) for size in (50, 1)}, repeats=3)
    (blocks, _), (exact, _) = results.values()
    detail = f"{duration(exact)} and {duration(blocks)}; 16 layers, 64 signals"
    headline("training step of CCM, `block_size=1` over 50", exact / blocks, detail, cost=True)


if __name__ == "__main__":
    device, generator = device_option(__doc__), torch.Generator().manual_seed(0)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tsb.ConvergenceWarning)
    A = matrix("iid", generator).float()
    y, x, _ = signals(A, 256, 30, generator)
    lasso_layer(y.to(device), A.to(device), x.to(device))
    exact_sweep(y[:64].to(device), A.to(device), x[:64].to(device))
