"""A solver with its A."""

from typing import Any

import torch
from torch import Tensor, nn

from ..base.part import Part
from ..base.registry import register
from ..operators import Operator
from ..operators.base import as_map
from .solution import Solution


class Bound(Part):
    """What ``solver.bind(A)`` returns: a layer from y ``[..., M]`` to x ``[..., N]``. It shares both, not copies.

    Bind ``Dense(A)`` if A is constant, so that its norm and factorisations are computed once.

    >>> import torch, torchsparse_bayes as tsb
    >>> layer = tsb.Lasso(1.0).bind(torch.eye(2))
    >>> torch.nn.Sequential(layer, torch.nn.ReLU())(torch.tensor([3.0, -3.0]))
    tensor([2., 0.])
    """

    def __init__(self, solver: Any, A: Any) -> None:
        super().__init__()
        self.solver = solver
        A = A if isinstance(A, nn.Parameter) and A.layout != torch.strided else as_map(A, "A")
        if isinstance(A, (Operator, nn.Parameter)):
            self.A = A
        else:
            self.register_buffer("A", A)

    def forward(self, y: Any, **keywords: Any) -> Tensor:
        return self.solver(y, self.A, **keywords)

    def solve(self, y: Any, **keywords: Any) -> Solution:
        """As :meth:`Solver.solve`."""
        return self.solver.solve(y, self.A, **keywords)


@register(name="Synthesised", trusted=True)
class Synthesised(Part):
    """A layer that finds coefficients in a ``basis``, and returns the signal that they make."""

    def __init__(self, layer: Bound, basis: Operator) -> None:
        super().__init__()
        self.layer, self.basis = layer, basis

    def forward(self, y: Any, **keywords: Any) -> Tensor:
        return self.basis(self.layer(y, **keywords))
