"""The fit on a known support."""

from typing import Any, Unpack

from torch import Tensor

from ...base.checks import readable
from ...base.linalg import least_squares_on
from ...base.tensors import Value, energy
from ...core import DirectSolver, Options, Problem, State


class SupportOracle(DirectSolver):
    """Minimise ``|y - A x|^2 / 2 + ridge |x|^2 / 2`` over the x that vanish off ``support``, as a reference.

    ``support`` is a mask ``[..., N]``, usually given in the call. For a Bernoulli-Gaussian signal the best ridge is
    ``(noise_std / std)^2``. y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.SupportOracle()(torch.tensor([3.0, 0.5]), torch.eye(2), support=[False, True])
    tensor([0.0000, 0.5000])
    """

    support: Tensor
    ridge: Tensor
    least_squares = True
    nearest_unrolled = "Lasso"

    def __init__(self, *, support: Any = None, ridge: Value = 0.0, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.declare("support", support, "flag")
        self.declare("ridge", ridge, "nonnegative", per="problem", required=True)

    def check(self, problem: Problem) -> None:
        if self.support is None:
            raise ValueError("SupportOracle needs the support: call it with support=(x != 0), a mask [..., N].")

    def start(self, problem: Problem) -> State:
        support = self.support.expand_as(problem.initial())
        widest = int(support.sum(-1).max()) if readable(support) and support.numel() else support.shape[-1]
        used, index = support.float().topk(max(widest, 1))
        return State(least_squares_on(problem.A, problem.y, index, used > 0, self.ridge))

    def objective(self, problem: Problem, state: State) -> Tensor:
        return (energy(problem.residual(state.x)) + self.ridge * energy(state.x)) / 2
