"""Learned ISTA with analytic weights."""

from typing import Any

import torch
from torch import Tensor

from ...base.devices import hosted
from ...base.linalg import apply
from ...base.registry import register
from ...base.tensors import nonzero, widened
from ...core import Knob, Layer, Plan, Problem, State
from .base import Learned, Shrinking, geometric, one_matrix, select_support


@register(name="_Analytic", trusted=True)
class _Analytic(Shrinking):
    weights: Tensor  # W^H

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.declare("weights", weights, "any", per=None, required=True)

    def step(self, problem: Problem, state: State, layer: Layer) -> State:
        v = state.x + layer.step * apply(self.weights, problem.residual(state.x))
        return State(select_support(v, layer.values["threshold"], layer.index))

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        n, m = self.weights.shape  # the eigenvalues of W^H A that are not zero lie near N / M
        return {
            "threshold": Knob("threshold", geometric(0.5, 0.02, plan)),
            "step": Knob("step", min(2 * m / n, 1.0), limit=32.0),
        }


class ALISTA(Learned):
    """``x <- ss(x + g_k W^H (y - A x), theta_k)``, with two numbers learned per layer (Liu, Chen, Wang and Yin, 2019).

    W minimises ``|W^H A|_F`` under a unit diagonal, and ``ss`` is that of :class:`LISTACPSS`. It is bound to A
    ``[M, N]``, real or complex, and takes y ``[..., M]`` to x ``[..., N]``. The thresholds start at 0.5 and fall to
    0.02, so signals should be of about unit size.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.ALISTA(2 * torch.eye(2), 3)(torch.tensor([2.0, 0.01])).detach()
    tensor([0.9800, 0.0000])
    """

    def __init__(self, A: Any, n_layers: int) -> None:
        matrix = one_matrix(A, "ALISTA")
        wide = widened(matrix)
        inverse = hosted(torch.linalg.pinv)(wide, rtol=torch.finfo(matrix.dtype).eps * max(matrix.shape))
        live = (wide != 0).any(0).unsqueeze(-1)
        weights = live * inverse / nonzero((inverse * wide.mT).sum(-1, keepdim=True).real)
        super().__init__(_Analytic(weights.to(matrix.dtype)), matrix, n_layers, ("threshold", "step"))
