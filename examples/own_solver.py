"""A solver of your own, with two stages, a Numba kernel, an unrolled form and saving."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsparse_bayes as tsb
from torchsparse_bayes import extend


@dataclass(frozen=True)
class Moving(tsb.State):
    velocity: Tensor


@tsb.register
class LogSum(tsb.Solver):
    """Minimise ``|y - A x|^2 / 2 + lam sum(log(1 + bend |x| / lam)) lam / bend`` by the heavy-ball method.

    Large coefficients are shrunk less than by the lasso, which is the limit ``bend=0`` and the first stage.
    """

    default_max_iter = 20_000

    def __init__(self, lam: float, bend: float = 0.1, momentum: float = 0.4, **options: Any) -> None:
        super().__init__(**options)
        self.declare("lam", lam, "positive")
        self.declare("bend", bend, "nonnegative")
        self.declare("momentum", momentum, "probability")

    def stages(self, problem: tsb.Problem) -> extend.Stages:
        if problem.plain or problem.x0 is not None:
            return [extend.Stage()]
        return [extend.Stage("lasso", values={"bend": 0.0}, tol=1e-3), extend.Stage()]

    def start(self, problem: tsb.Problem) -> Moving:
        x = problem.initial()
        return Moving(x, torch.zeros_like(x))

    def step(self, problem: tsb.Problem, state: Moving, layer: tsb.Layer) -> Moving:
        rate = layer.step / extend.nonzero(problem.A.norm()[..., None]) ** 2
        ahead = state.x + rate * problem.A.adjoint(problem.residual(state.x)) + self.momentum * state.velocity
        slope = self.lam / (1 + self.bend * state.x.abs() / self.lam)
        x = extend.soft(ahead, layer.threshold * rate * slope)
        return Moving(x, x - state.x)

    def measure(self, problem: tsb.Problem, state: Moving, previous: Moving) -> Tensor:
        moves = state.velocity.norm(dim=-1, keepdim=True) + previous.velocity.norm(dim=-1, keepdim=True)
        return problem.A.norm()[..., None] * moves / problem.y_norm

    def knobs(self, plan: tsb.Plan) -> dict[str, tsb.Knob]:
        return {"threshold": tsb.Knob("threshold"), "step": tsb.Knob("step", limit=16)}


@numba.njit(nogil=True)
def roll(first: int, last: int, job: extend.Job, state: tuple, data: tuple, values: tuple) -> None:
    (x, velocity), (stack, which, y, norms), (lams, bends, momenta) = state, data, values
    for b in range(first, last):
        matrix, norm = stack[which[b]], norms[b % len(norms), 0]
        lam, bend, momentum = lams[b % len(lams)], bends[b % len(bends)], momenta[b % len(momenta)]
        rate = 1 / norm**2 if norm else 1.0
        while job.n_iter[b] < job.max_iter and not job.stop[0]:
            ahead = x[b] + rate * ((y[b] - matrix @ x[b]).conj() @ matrix).conj() + momentum * velocity[b]
            before = np.sqrt(np.sum(np.abs(velocity[b]) ** 2))
            for n in range(len(ahead)):
                cut, size = rate * lam[n] / (1 + bend[n] * abs(x[b, n]) / lam[n]), abs(ahead[n])
                new = 0.0 if size <= cut else ahead[n] * (1 - cut / size)
                velocity[b, n], x[b, n] = new - x[b, n], new
            job.n_iter[b] += 1
            job.measure[b] = norm * (np.sqrt(np.sum(np.abs(velocity[b]) ** 2)) + before) / job.y_norms[b]
            if not job.measure[b] > job.tol:
                break


def suits(solver: LogSum, problem: tsb.Problem) -> bool | str:
    return problem.A.shape[-2] * problem.A.shape[-1] <= 2**20 or "A is too large to build"


@extend.register_kernel(LogSum, suits=suits)
def run(solver: LogSum, problem: tsb.Problem, state: Moving) -> extend.Run:
    state = Moving(extend.fresh(state.x), extend.fresh(state.velocity))
    arrays = extend.flat(state.x, problem), extend.flat(state.velocity, problem)
    norms = extend.per_problem(problem.A.norm()[..., None], problem, 1)
    data = (*extend.matrices(problem.A.to_dense(), problem), extend.flat(problem.y, problem), norms)
    size = problem.A.shape[-1]
    values = tuple(extend.per_problem(value, problem, size) for value in (solver.lam, solver.bend, solver.momentum))
    return extend.launch(solver, problem, roll, state, arrays, data, values)


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    torch.manual_seed(0)
    folder.mkdir(parents=True, exist_ok=True)
    A, x = torch.randn(40, 60) / 40**0.5, torch.randn(512, 60) * (torch.rand(512, 60) < 0.1)
    y = x @ A.T + 0.03 * torch.randn(512, 40)
    net = LogSum(0.08, 0.3).unroll(10)
    optimizer = torch.optim.Adam(net.parameters(), lr=0.05)
    for _ in range(2 if small else 150):
        optimizer.zero_grad()
        (net(y[64:], A) - x[64:]).square().mean().log().backward()
        optimizer.step()
    tsb.save(net, folder / "own_solver.safetensors")

    solvers = {"lasso": tsb.Lasso(0.08), "log-sum": LogSum(0.08, 0.3)}
    solvers["log-sum, 10 trained layers"] = tsb.load(folder / "own_solver.safetensors")
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.bar(range(60), x[0].numpy(), color="0.85", label="truth")
    for (name, solver), marker in zip(solvers.items(), "o+x", strict=True):
        with torch.no_grad():
            solution = solver.solve(y[:64], A)
        print(f"{name:28} {tsb.metrics.nmse_db(solution.x, x[:64]):.1f} dB, {solution.backend}")
        axes.plot(solution.x[0], marker, label=name)
    axes.set(xlabel="coefficient", ylabel="value")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(folder / "own_solver.png", dpi=110)


if __name__ == "__main__":
    main()
