"""The pass over the blocks of a sweep, and its gradient in a few operations a block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...base.derivatives import is_batched
from ...base.linalg import add_product, apply_adjoint

Weight = Tensor | float
# For each block, several views side by side; and the weight of each view.
Group = tuple[Sequence[Tensor], Sequence[Weight]]


class Blocks:
    """How n coefficients fall into blocks. With ``interleave`` a block takes every few, instead of neighbours."""

    def __init__(self, n: int, size: int, interleave: bool, device: torch.device) -> None:
        self.n, self.count = n, -(-n // size)
        self.spans = [
            slice(k, n, self.count) if interleave else slice(k * size, (k + 1) * size) for k in range(self.count)
        ]
        self._sizes = [len(range(n)[span]) for span in self.spans]
        self._even = interleave and n % self.count == 0  # then a transpose does it, at a fraction of an index's cost
        self._order: Tensor | None = None
        if interleave and not self._even:
            index = torch.arange(n, device=device)
            self._order = torch.cat([index[span] for span in self.spans])
            self._places = torch.zeros_like(index).scatter(0, self._order, index)

    def split(self, value: Tensor) -> Sequence[Tensor]:
        if value.ndim == 0 or value.shape[-1] < self.n:
            return [value] * self.count
        if self._even:
            return value.unflatten(-1, (-1, self.count)).movedim(-1, 0).contiguous().unbind()
        return (value if self._order is None else value.index_select(-1, self._order)).split(self._sizes, -1)

    def join(self, pieces: list[Tensor]) -> Tensor:
        if self._even:
            return torch.stack(pieces).movedim(0, -1).flatten(-2)
        whole = torch.cat(pieces, -1)
        return whole if self._order is None else whole.index_select(-1, self._places)

    def bound(self, formula: Callable[..., Tensor], constants: Sequence[Tensor]) -> list[Callable[[Tensor], Tensor]]:
        """For each block, the formula with that block's constants."""
        return [partial(formula, *own) for own in zip(*[self.split(value) for value in constants], strict=True)]


def pass_over(
    blocks: Blocks, columns: Sequence[Tensor], groups: Sequence[Group], shrink: Sequence[Any], x: Tensor, r: Tensor
) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    """Return the new x, what it was shrunk from, the residual, and each block's correlations with the views."""
    seen, means, pulls = [], [], []
    for k, old in enumerate(blocks.split(x)):
        t = old
        for views, weights in groups:
            pulls.append(apply_adjoint(views[k], r))
            parts = pulls[-1].chunk(len(weights), -1) if len(weights) > 1 else pulls[-1:]
            for weight, pull in zip(weights, parts, strict=True):
                t = t.addcmul(weight, pull) if isinstance(weight, Tensor) else t.add(pull, alpha=weight)
        seen.append(t)
        means.append(shrink[k](t))
        r = add_product(r, columns[k], old - means[k])
    return blocks.join(means), blocks.join(seen), r, pulls


@dataclass(frozen=True)
class Constant:
    """What has no gradient in a pass over a constant matrix."""

    blocks: Blocks
    columns: Sequence[Tensor]
    views: Sequence[Tensor]
    formula: Callable[..., Tensor]  # the mean, from its constants and t

    def run(self, x: Tensor, r: Tensor, weights: Tensor, *constants: Tensor) -> Any:
        shrink = self.blocks.bound(self.formula, constants)
        return pass_over(self.blocks, self.columns, [(self.views, weights.split(1, -1))], shrink, x, r)


class Pass(torch.autograd.Function):
    """``Constant.run`` as one node. The shrinkage is differentiated once, for all blocks together."""

    @staticmethod
    def forward(ctx: Any, fixed: Constant, *inputs: Tensor) -> Any:
        x, t, r, pulls = fixed.run(*inputs)
        count = inputs[2].shape[-1]
        ctx.fixed = fixed
        ctx.save_for_backward(t, torch.cat([pull.unflatten(-1, (count, -1)) for pull in pulls], -1), *inputs)
        return x, t, r

    @staticmethod
    def backward(ctx: Any, by_x: Tensor, by_t: Tensor, by_r: Tensor) -> Any:
        (t, pulls, *inputs), fixed, blocks = ctx.saved_tensors, ctx.fixed, ctx.fixed.blocks
        if (again := torch.is_grad_enabled()) or is_batched(by_x, by_t, by_r):  # the pass is replayed with a graph
            with torch.enable_grad():
                inputs = [value.view_as(value) for value in inputs]
                return None, *_gradients(fixed.run(*inputs)[:3], inputs, (by_x, by_t, by_r), create_graph=again)
        with torch.enable_grad():
            t, needs = t.detach().requires_grad_(), ctx.needs_input_grad[4:]
            constants = [value.detach().requires_grad_(need) for value, need in zip(inputs[3:], needs, strict=True)]
            mean = fixed.formula(*constants, t)
        units = [torch.full_like(mean, unit) for unit in ((1, 1j) if t.is_complex() else (1,))]
        slopes = [blocks.split(torch.autograd.grad(mean, t, unit, retain_graph=True)[0]) for unit in units]
        from_x, from_t, weights = blocks.split(by_x), blocks.split(by_t), inputs[2].unsqueeze(-1)
        by_means: list[Tensor] = []
        by_seen: list[Tensor] = []
        for k in reversed(range(blocks.count)):
            by_mean = add_product(from_x[k], fixed.columns[k].mH, by_r, -1)
            total = from_t[k].addcmul(by_mean.real, slopes[0][k])
            total = total.addcmul(by_mean.imag, slopes[1][k]) if t.is_complex() else total
            by_r = add_product(by_r, fixed.views[k], (weights * total.unsqueeze(-2)).flatten(-2))
            by_means.insert(0, by_mean)
            by_seen.insert(0, total)
        by_weights = (pulls.conj() * torch.cat(by_seen, -1).unsqueeze(-2)).real.sum(-1)
        by_mean = blocks.join(by_means)
        by_old = blocks.join(by_seen) + by_x - by_mean
        return None, by_old, by_r, by_weights, *_gradients([mean], constants, [by_mean])


def _gradients(outputs: Sequence[Tensor], inputs: Sequence[Tensor], grads: Sequence[Tensor], **options: Any) -> Any:
    """``autograd.grad``, with None for the inputs that need none."""
    wanted = [value for value in inputs if value.requires_grad]
    found = iter(torch.autograd.grad(outputs, wanted, grads, allow_unused=True, **options) if wanted else ())
    return [next(found) if value.requires_grad else None for value in inputs]
