"""Learned ISTA, plain and with coupled weights."""

from typing import Any

from torch import Tensor

from ...base.linalg import apply, apply_adjoint
from ...base.registry import register
from ...base.tensors import nonzero, soft
from ...core import Knob, Layer, Plan, Problem, State, matrix_knobs
from .base import Learned, Shrinking, one_matrix, select_support

_LAM = 0.1  # of the lasso whose steps the untrained nets take
_LEARN = ("threshold", "step", "matrices")


@register(name="_Coupled", trusted=True)
class _Coupled(Shrinking):
    def step(self, problem: Problem, state: State, layer: Layer) -> State:
        rate = self._rate(problem, layer)
        v = state.x + rate * layer.adjoint(problem.A, problem.residual(state.x))
        return State(select_support(v, rate * layer.threshold, layer.index))

    def _rate(self, problem: Problem, layer: Layer) -> Tensor:
        return layer.step / nonzero(problem.A.norm()).square()

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        return {"threshold": Knob("threshold", _LAM), "step": Knob("step", limit=32.0), **matrix_knobs(plan)}


@register(name="_Free", trusted=True)
class _Free(_Coupled):
    def step(self, problem: Problem, state: State, layer: Layer) -> State:
        # W1 and W2 are ISTA's matrices plus what was learned, which keeps both in proportion to A.
        rate, norms = self._rate(problem, layer), problem.A.column_norms()
        pull = problem.A.adjoint(problem.residual(state.x))
        if (change := layer.matrix_change()) is not None:
            pull = pull + norms * apply_adjoint(change, problem.y)
        if "feedback" in layer.values:
            change = Layer(values={"matrix": layer.values["feedback"]}).matrix_change()
            assert change is not None
            pull = pull + norms * apply(change, norms * state.x)
        return State(soft(state.x + rate * pull, rate * layer.threshold))

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        n = plan.n_coefficients("matrices")
        feedback = Knob("matrices", 0.0, "shift", 20.0, (1 + plan.is_complex, n, n), skip=(1, 0))
        return {**super().knobs(plan), "feedback": feedback}


class LISTA(Learned):
    """``x <- soft(W1_k y + W2_k x, theta_k)``, with all three learned in each layer (Gregor and LeCun, 2010).

    It is bound to A ``[M, N]``, real or complex, and takes y ``[..., M]`` to x ``[..., N]``. Untrained, it is ISTA for
    a lasso with lam 0.1, so signals should be of about unit size.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.LISTA(torch.eye(2), 3)(torch.tensor([2.0, 0.05])).detach()
    tensor([1.9000, 0.0000])
    """

    def __init__(self, A: Any, n_layers: int) -> None:
        super().__init__(_Free(), one_matrix(A, "LISTA"), n_layers, _LEARN)


class LISTACPSS(Learned):
    """``x <- ss(x + W_k^H (y - A x), theta_k)``, with both learned in each layer (Chen, Liu, Wang and Yin, 2018).

    ``ss`` is a soft threshold that lets the largest ``min(1.2 k, 13)`` percent of the entries pass whole. It is bound,
    called and started as :class:`LISTA` is.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.LISTACPSS(torch.eye(100), 3)(torch.linspace(0, 9.9, 100))[-5:].detach()
    tensor([9.4000, 9.5000, 9.7000, 9.8000, 9.9000])
    """

    def __init__(self, A: Any, n_layers: int) -> None:
        super().__init__(_Coupled(), one_matrix(A, "LISTACPSS"), n_layers, _LEARN)
