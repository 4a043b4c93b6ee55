"""Penalties that are a sum of terms, each with a prox in closed form."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.checks import on_host
from ..base.tensors import Value, eps, inner, like, norm
from .base import Penalty

Prox = Callable[[Tensor, Tensor], Tensor]


class SumPenalty(Penalty):
    """The prox of the sum comes from accelerated steps on its dual. ``BPDN`` takes the terms one by one instead."""

    n_steps: int
    convex = True

    def __init__(self, n_steps: int) -> None:
        super().__init__()
        self.declare("n_steps", n_steps, "count", required=True)

    def terms(self) -> list[Prox]:
        raise NotImplementedError

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        (first, *rest), step = self.terms(), like(step, v)
        x = first(v, step)
        if not rest:
            return x
        duals = ahead = x.new_zeros(len(rest), *x.shape)
        age = torch.zeros_like(norm(x))
        for k in range(self.n_steps):
            points = len(rest) * ahead + first(v - ahead.sum(0), step)
            new = (points - torch.stack([term(points[i], len(rest) * step) for i, term in enumerate(rest)])) / len(rest)
            with torch.no_grad():
                age = torch.where(inner(ahead - new, new - duals).sum(0) > 0, 0, age + 1)
                # Only the CPU is asked whether it is done, as another device would have to wait for the answer.
                asked = k % 10 == 9 and on_host(v) and not self.run_mode.blind
                done = asked and not (norm(new - ahead) > 2 * eps(v) * norm(v)).any()
            duals, ahead = new, new + age / (age + 3) * (new - duals)
            if done:
                break
        return first(v - duals.sum(0), step)
