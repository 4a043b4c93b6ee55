"""The solvers that are torch operations around two matrix products: 1024 signals, 250 x 500, float32."""

import collections
import warnings
from collections.abc import Iterator

import torch
from _peers import shortfalls, worst_gap
from _problems import device_option, duration, headline, matrix, race, signals, threads
from torch import Tensor

import torchsparse_bayes as tsb

LAM, GAP, STEPS = 0.05, 1e-4, 30


def iteration(name: str, solver: tsb.Solver, y: Tensor, A: Tensor) -> None:
    """Whole calls over their steps: counted, unrolled, and to a tolerance but cut off before any problem is done."""
    x, operator, net = y @ A, tsb.operators.Dense(A), solver.unroll(STEPS).to(y.device).requires_grad_(False)

    def products() -> None:
        for _ in range(STEPS):
            x @ A.T @ A

    runners = {
        "products": products,
        "`tol=0`": lambda: solver(y, operator, max_iter=STEPS, tol=0),
        "as a layer of a net": lambda: net(y, operator),
        "with its stopping tests": lambda: solver(y, operator, max_iter=STEPS),
    }
    with warnings.catch_warnings(action="ignore", category=tsb.ConvergenceWarning):
        times = {form: seconds / STEPS for form, (seconds, _) in race(runners, 3).items()}
    floor = times.pop("products")
    for form, seconds in times.items():
        detail = f"{duration(seconds)} and {duration(floor)}"
        headline(f"a {name} step over its products, {form}", seconds / floor, detail, cost=True)


def fista(y: Tensor, A: Tensor, steps: int) -> Iterator[Tensor]:
    """The iterates of Beck and Teboulle's algorithm, as a textbook gives it."""
    step, t = float(torch.linalg.matrix_norm(A, 2)) ** -2, 1.0
    x = z = y.new_zeros(len(y), A.shape[1])
    for _ in range(steps):
        old, x = x, torch.nn.functional.softshrink(z + step * ((y - z @ A.T) @ A), LAM * step)
        before, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
        z = x + (before - 1) / t * (x - old)
        yield x


def lasso(y: Tensor, A: Tensor) -> None:
    """FISTA is told how many steps it needs, so it spends nothing on stopping tests."""

    def gap(x: Tensor) -> float:
        return worst_gap(y.cpu().numpy(), A.cpu().numpy(), LAM, x.cpu().numpy())

    steps = next(k for k, x in enumerate(fista(y, A, 5000), 1) if k % 20 == 0 and gap(x) <= GAP)
    runners = {
        "ours": lambda: tsb.Lasso(LAM, tol=0.9 * GAP, backend="torch")(y, A),  # the margin is for float32's rounding
        "FISTA": lambda: collections.deque(fista(y, A, steps), 1)[0],
    }
    (ours, x), (peer, _) = race(runners, 3, warm_up=False).values()
    detail = f"ours {duration(ours)}, {steps} textbook FISTA steps {duration(peer)}" + shortfalls({"ours": gap(x)}, GAP)
    headline('lasso with `backend="torch"`, to a gap of 1e-4', peer / ours, detail)


if __name__ == "__main__":
    device, generator = device_option(__doc__), torch.Generator().manual_seed(0)
    A = matrix("iid", generator).float()
    y, A = signals(A, 1024, 30, generator)[0].to(device), A.to(device)
    with threads(1):
        iteration("ProximalGradient", tsb.ProximalGradient(tsb.penalties.L1(LAM)), y, A)
        iteration("FITRA", tsb.FITRA(10.0), y, A)
        lasso(y, A)
