"""Newton steps along the central path of SPICE's problem: least ``sum(|z|)`` subject to ``[B, I] z = y``.

The answer is ``z = p q``, with p the variances and ``q = [B, I]^H u``. At the minimum ``[B, I] z = y``, each
``t = 1 - |q|^2`` is zero or positive, and ``p t = 0``. The steps keep t and p positive while ``p t`` falls.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...base.linalg import apply, apply_adjoint
from ...base.tensors import abs2, as_parts, from_parts, inner, nonzero, safe_sqrt
from ..variances import marginal

_REACH = 0.9  # the share of the way to the boundary that a step may go
# The least that a slack counts for, in a step and in a gradient, or rounding would swamp the small variances.
_STEP_SLACK, _GRADIENT_SLACK = 1e-7, 1e-8
_REFINEMENTS = 4  # of a gradient


@dataclass(frozen=True)
class Programme:
    """B ``[..., M, N]`` has unit columns. ``pool`` averages the values of coefficients that share a variance."""

    B: Tensor
    y: Tensor
    pool: Callable[[Tensor], Tensor]
    paired: bool

    def correlate(self, u: Tensor) -> Tensor:
        return torch.cat([apply_adjoint(self.B, u), u], -1)

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values[..., : self.B.shape[-1]], values[..., self.B.shape[-1] :]

    def _products(self, a: Tensor, b: Tensor) -> Tensor:
        columns, samples = self._split((a.conj() * b).real)
        return torch.cat([self.pool(columns), samples], -1)

    def _miss(self, z: Tensor) -> Tensor:
        x, noise = self._split(z)
        return self.y - apply(self.B, x) - noise

    def gap(self, u: Tensor, p: Tensor) -> Tensor:
        """The relative duality gap, ``[..., 1]``."""
        x = self._split(p * self.correlate(u))[0]
        cost = torch.cat([safe_sqrt(self.pool(abs2(x))), (self.y - apply(self.B, x)).abs()], -1).sum(-1, keepdim=True)
        return (cost - inner(self.y, u)) / nonzero(cost)

    def _solve(self, q: Tensor, along: Tensor, across: Tensor, r: Tensor) -> Tensor:
        """Newton's step in q. Its system is a covariance: each z has one variance along its q, and one across it."""
        (columns, samples), (x_along, e_along), (x_across, e_across) = map(self._split, (q, along, across))
        # The columns' part comes from `marginal` too, since B^H u would cancel when B is tall.
        if self.paired:
            turn = _phase(from_parts(columns))
            matrix = as_parts(from_parts(self.B) * turn.conj().unsqueeze(-2))
            variances = torch.cat([x_along.chunk(2, -1)[0], x_across.chunk(2, -1)[0]], -1)
            u, Q, _, _ = marginal(matrix, r, variances, e_along)
            return torch.cat([as_parts(turn * from_parts(Q)), u], -1)
        if not r.is_complex():
            u, Q, _, _ = marginal(self.B, r, x_along, e_along)
            return torch.cat([Q, u], -1)
        turn, back = _phase(columns), _phase(samples).conj()
        turned = back.unsqueeze(-1) * self.B * turn.unsqueeze(-2)
        matrix = torch.cat([as_parts(turned, -2), as_parts(1j * turned, -2)], -1)
        variances, noise = torch.cat([x_along, x_across], -1), torch.cat([e_along, e_across], -1)
        u, Q, _, _ = marginal(matrix, as_parts(back * r), variances, noise)
        return torch.cat([turn * from_parts(Q), back.conj() * from_parts(u)], -1)

    def step(self, u: Tensor, p: Tensor, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the next u and p, and the step's length. After a short ``last`` one it aims nearer the path."""
        q = self.correlate(u)
        t = 1 - self._products(q, q)
        slack = t.clamp(min=_STEP_SLACK)
        aim = p + ((1 - last).clamp(min=0.1) * (p * t).mean(-1, keepdim=True) - p * t) / slack
        dq = self._solve(q, p * (2 - slack) / slack, p, self._miss(aim * q))
        du = self._split(dq)[1]
        slope, bend = 2 * self._products(q, dq), self._products(dq, dq)
        dp = aim - p + p * slope / slack
        room = _REACH * t
        excess = torch.maximum((slope + safe_sqrt(slope.square() + 4 * bend * room)) / (2 * room), -dp / (_REACH * p))
        length = 1 / excess.amax(-1, keepdim=True).clamp(min=1)
        # Once rounding has spoilt the system, the last good point stays.
        sound = (length > 0) & (t > 0).all(-1, keepdim=True)
        return torch.where(sound, u + length * du, u), torch.where(sound, p + length * dp, p), length.nan_to_num(0.0)

    def linearised(self, u: Tensor, p: Tensor) -> Tensor:
        """The coefficients at a point of the path, to first order in the changes of B and y that autograd follows."""
        fixed = Programme(self.B.detach(), self.y.detach(), self.pool, self.paired)
        q, moved = fixed.correlate(u), self.correlate(u)
        t = (1 - self._products(q, q)).clamp(min=_GRADIENT_SLACK)

        def response(dq: Tensor) -> Tensor:
            return p * (dq + 2 * q * self._products(q, dq) / t)

        z = p * q + response(moved - q)
        for _ in range(_REFINEMENTS):
            miss = self._miss(z)
            z = z + response(fixed._solve(q, p * (2 - t) / t, p, miss - miss.detach()))
        return self._split(z)[0]


def _phase(z: Tensor) -> Tensor:
    return nonzero(z) / nonzero(z).abs()
