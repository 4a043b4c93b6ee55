"""Gradients at a fixed point z = T(z), in memory that does not depend on how z was found.

A loss's gradient g at z reaches T's other inputs as the u that solves (I - J^T) u = g, with J the Jacobian in z.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..base.checks import readable
from ..base.derivatives import first_order
from ..base.tensors import eps, is_inexact, nonzero, norm
from .problem import Problem, State
from .solution import warn

S = TypeVar("S", bound=State)
Guess = Callable[[Tensor], Tensor]

_BASIS_ENTRIES = 2**26  # the most numbers in each of the linear solver's two bases
_MAX_PRODUCTS = 2000


def attach(update: Callable[[S], S], state: S, problem: Problem, guess: Guess | None = None) -> S:
    """Return ``state``, a fixed point of ``update``, with the gradient of whatever else ``update`` reads.

    If ``update`` reads one field, ``guess(b)`` may offer a quick solution of (I - J^T) w = b, which is then checked.
    """
    inexact = {k: v for k, v in state.tensor_fields().items() if is_inexact(v)}
    leaves = {name: value.clone().requires_grad_() for name, value in inexact.items()}
    results = update(state.replace(**leaves)).tensor_fields()
    names = [name for name in leaves if results[name] is not leaves[name] and results[name].requires_grad]
    outputs = [results[name].expand_as(leaves[name]) for name in names]
    attached = _FixedPoint.apply([leaves[name] for name in names], outputs, len(problem.batch), guess, *outputs)
    return state.replace(**dict(zip(names, attached, strict=True)))


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, leaves: list[Tensor], outputs: list[Tensor], batch_dims: int, guess: Any, *_: Tensor) -> Any:
        ctx.leaves, ctx.outputs, ctx.batch_dims, ctx.guess = leaves, outputs, batch_dims, guess
        ctx.anchors = outputs
        return tuple(leaf.detach().clone() for leaf in leaves)

    @staticmethod
    @first_order
    def backward(ctx: Any, *grads: Tensor) -> Any:
        def pull(outputs: Sequence[Tensor], leaves: Sequence[Tensor], vectors: Sequence[Tensor]) -> Sequence[Any]:
            return torch.autograd.grad(outputs, leaves, vectors, retain_graph=True, allow_unused=True)

        # u = g + w, where w is zero in the fields that T does not read.
        first = pull(ctx.outputs, ctx.leaves, grads)
        read = [index for index, value in enumerate(first) if value is not None]
        total = list(grads)
        if read and grads[0].numel():
            leaves, outputs = [ctx.leaves[i] for i in read], [ctx.outputs[i] for i in read]
            layout = _Layout(leaves, ctx.batch_dims)

            def multiply(w: Tensor) -> Tensor:
                return w - layout.pack(pull(outputs, leaves, layout.unpack(w)))

            start = ctx.guess and layout.pack([ctx.guess(first[read[0]])])
            solution = _minimal_residual(multiply, layout.pack([first[i] for i in read]), start)
            for index, value in zip(read, layout.unpack(solution), strict=True):
                total[index] = total[index] + value
        return None, None, None, None, *total


class _Layout:
    """Lays the gradients of several fields out as one real vector per problem, in common units."""

    def __init__(self, fields: Sequence[Tensor], batch_dims: int) -> None:
        self.fields, self.size = fields, fields[0].shape[:batch_dims].numel()
        rows = [self._rows(field.detach()) for field in fields]
        self.scales = [nonzero(norm(row)) for row in rows]
        self.widths, self.dtype = [row.shape[1] for row in rows], rows[0].dtype

    def _rows(self, value: Tensor) -> Tensor:
        return (torch.view_as_real(value.resolve_conj()) if value.is_complex() else value).reshape(self.size, -1)

    def pack(self, values: Sequence[Tensor | None]) -> Tensor:
        filled = [torch.zeros_like(f) if v is None else v for v, f in zip(values, self.fields, strict=True)]
        return torch.cat([(self._rows(v) * s).to(self.dtype) for v, s in zip(filled, self.scales, strict=True)], 1)

    def unpack(self, vector: Tensor) -> list[Tensor]:
        values = []
        for part, scale, field in zip(vector.split(self.widths, 1), self.scales, self.fields, strict=True):
            part = (part / scale).contiguous()
            part = torch.view_as_complex(part.reshape(self.size, -1, 2)) if field.is_complex() else part
            values.append(part.reshape(field.shape))
        return values


def _minimal_residual(multiply: Callable[[Tensor], Tensor], b: Tensor, start: Tensor | None) -> Tensor:
    """Solve one real linear system per row of ``b`` by restarted generalised conjugate residuals."""
    size, width = b.shape
    scale, tol = nonzero(norm(b)), eps(b) ** 0.75
    depth = min(width, max(_BASIS_ENTRIES // b.numel(), 10), 300)
    directions, images = b.new_empty(2, size, depth, width)
    u, r = torch.zeros_like(b), b / scale
    if start is not None:
        rest = r - multiply(start / scale)
        good = norm(rest) < 0.01
        u, r = torch.where(good, start / scale, u), torch.where(good, rest, r)
    left, direction = norm(r), r
    for count in range(min(_MAX_PRODUCTS, 20 * width)):
        if count % 2 == 0 and readable(left) and not (left > tol).any():
            break
        k = count % depth
        direction = direction / nonzero(norm(direction))
        image = multiply(direction)
        for _ in range(2 if k else 0):  # twice, or the basis drifts from orthogonal
            overlap = image.unsqueeze(1) @ images[:, :k].mT
            image = image - (overlap @ images[:, :k]).squeeze(1)
            direction = direction - (overlap @ directions[:, :k]).squeeze(1)
        length = norm(image)
        usable = ((left > tol) & (length > 10 * eps(b) * norm(direction))) / nonzero(length)
        directions[:, k], images[:, k] = direction * usable, image * usable
        share = (images[:, k] * r).sum(-1, keepdim=True)
        u, r = u + share * directions[:, k], r - share * images[:, k]
        before, left = left, norm(r)
        # A residual that hardly moved would repeat the last direction, so the last image takes its place.
        direction = torch.where((left > 0.9 * before) & (usable > 0) & (k + 1 < depth), images[:, k], r)
    unsolved = int((left > tol**0.5).sum()) if readable(left) else 0
    if unsolved:
        warn(
            f"The implicit gradient of {unsolved} of {size} problems is inexact: their solutions are not unique, or "
            "too ill-conditioned. Regularise more, use double precision, or pass gradient='backprop'."
        )
    return u * scale
