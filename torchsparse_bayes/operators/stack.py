"""Several measurements of one signal."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..base.checks import broadcast
from ..base.tensors import as_tensor, safe_sqrt
from .base import Operator, as_operator
from .views import ability


class Stack(Operator):
    """Apply each of ``operators``, or of matrices, to the same signal, and put their outputs end to end.

    >>> import torch, torchsparse_bayes as tsb
    >>> both = tsb.operators.Stack([tsb.operators.Diagonal(torch.tensor([1.0, 2.0])), torch.ones(1, 2)])
    >>> both(torch.tensor([3.0, 4.0]))
    tensor([3., 8., 7.])
    """

    operators: Any

    def __init__(self, operators: Iterable[Any]) -> None:
        super().__init__()
        if isinstance(operators, Operator):
            raise TypeError(f"operators must be a list, as in Stack([A, B]); got a {type(operators).__name__}.")
        self.operators = nn.ModuleList(as_operator(each, "Each of operators") for each in operators)
        shapes = [list(each.shape) for each in self.operators]
        if len({shape[-1] for shape in shapes}) != 1:
            raise ValueError(f"operators must be one or more with the same number of columns, got shapes {shapes}.")
        self._batch()

    def _batch(self) -> tuple[int, ...]:
        batch: tuple[int, ...] = ()
        for index, each in enumerate(self.operators):
            batch = broadcast(f"operators[{index}]", each.shape[:-2], batch)
        return batch

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*self._batch(), sum(each.shape[-2] for each in self.operators), self.operators[0].shape[-1])

    def promoted_dtypes(self) -> list[torch.dtype]:
        return [dtype for each in self.operators for dtype in each.promoted_dtypes()]

    def forward(self, x: Tensor) -> Tensor:
        outputs = [each.forward(x) for each in self.operators]
        batch = torch.broadcast_shapes(*(output.shape[:-1] for output in outputs))
        return torch.cat([output.expand(*batch, -1) for output in outputs], -1)

    def adjoint(self, r: Tensor) -> Tensor:
        r, sizes = as_tensor(r, "r"), [each.shape[-2] for each in self.operators]
        if r.shape[-1:] != (sum(sizes),):
            raise ValueError(f"r has shape {list(r.shape)}, but this Stack has shape {list(self.shape)}.")
        first, *rest = (each.adjoint(part) for each, part in zip(self.operators, r.split(sizes, -1), strict=True))
        return sum(rest, first)

    @ability
    def column_norms(self) -> Tensor:
        first, *rest = (type(each).column_norms(each).square() for each in self.operators)
        return safe_sqrt(sum(rest, first))
