"""Two states on a graph whose neighbours like to agree."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..base.checks import check_shape, on_host, readable, require
from ..base.part import coerce
from ..base.random import uniform
from ..base.tensors import Value, as_tensor, eps, is_inexact, like, nonzero
from ..base.threads import run_rows
from .base import StatePrior

_MAX_STEPS, _CHECK_EVERY = 20_000, 25  # of the total-variation form
_SWEEPS = 200  # of the Gibbs sampler


class Ising(StatePrior):
    """``R(s) = sum_edges coupling [s_i != s_j] + sum_i field s_i``, for states ``[..., N]`` of 0 and 1.

    ``minimise`` is a minimum cut on the CPU. Elsewhere it takes the sign of a total-variation problem's solution, and
    iterates until a duality gap certifies it. ``soft`` is a sigmoid of that solution, and ``sample`` a Gibbs sampler,
    which mixes slowly under a strong coupling.

    Args:
        edges: ``[E, 2]``, pairs of coefficients.
        coupling: A number or ``[E]``. A negative one is not submodular, and is refused.
        field: The price of state 1; it broadcasts with s.
        n_steps: The total-variation steps of ``soft``, and of ``minimise`` where values cannot be read.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.states.Ising.lattice(3, coupling=1.0).minimise(torch.tensor([[5.0, 0.0], [0.0, 1.0], [5.0, 0.0]]))
    tensor([1, 1, 1])
    """

    edges: Tensor
    coupling: Value
    field: Value
    n_steps: int
    learned_by: ClassVar[dict[str, str]] = {"coupling": "coupling", "field": "prior"}

    def __init__(self, edges: Any, coupling: Value = 1.0, field: Value = 0.0, *, n_steps: int = 30) -> None:
        super().__init__()
        edges = as_tensor(edges, "edges")
        if edges.ndim != 2 or edges.shape[1] != 2 or is_inexact(edges):
            raise ValueError(f"edges must be integers [E, 2], got {edges.dtype} of shape {list(edges.shape)}.")
        require(edges >= 0, "edges", edges, "zero or positive")
        self.register_buffer("edges", edges.long().clone())
        self._count_nodes()
        weights = coerce("coupling", coupling)
        require(weights >= 0, "coupling", weights, "zero or positive, or the prior is not submodular")
        self.declare("coupling", weights, "nonnegative", per=None, required=True)
        self.declare("field", field, required=True)
        self.declare("n_steps", n_steps, "count", required=True)
        self.check_values()

    @classmethod
    def lattice(cls, shape: int | Sequence[int], coupling: Value = 1.0, field: Value = 0.0, **options: int) -> Self:
        """Join each point of a grid of ``shape``, flattened by rows, to its neighbours along every axis.

        Coefficients beyond the grid, such as an intercept, have no neighbours.
        """
        shape = check_shape("shape", shape)
        index = torch.arange(math.prod(shape)).reshape(shape)
        pairs = [
            torch.stack([index.narrow(axis, end, size - 1).flatten() for end in (0, 1)], -1)
            for axis, size in enumerate(shape)
        ]
        return cls(torch.cat(pairs), coupling, field, **options)

    def _count_nodes(self) -> None:
        self._n_nodes = int(self.edges.max()) + 1 if len(self.edges) else 0

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._count_nodes()

    def check_values(self) -> None:
        shape = list(getattr(self.coupling, "shape", ()))
        require(shape in ([], [1], [len(self.edges)]), "coupling", shape, f"a number or of shape [{len(self.edges)}]")

    def inner_width(self, n_coefficients: int) -> int:
        require(self._n_nodes <= n_coefficients, "edges", self._n_nodes - 1, f"indices below N = {n_coefficients}")
        return n_coefficients

    def cost(self, states: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        states, reference = self.read_states(states, dtype)
        return self._energy(states, like(self.field, reference))

    def minimise(self, costs: Tensor) -> Tensor:
        with torch.no_grad():
            excess = self._excess(costs)
            if self.run_mode.counted or not readable(excess):
                return (self._relaxed(excess) > 0).long()
            return self._cut(excess) if self.run_mode.kernels and on_host(excess) else self._certified(excess)

    def soft(self, costs: Tensor, temperature: Value = 1.0) -> Tensor:
        odds = self._relaxed(self._excess(costs)) / temperature
        return torch.stack([(-odds).sigmoid(), odds.sigmoid()], -1)

    def _excess(self, costs: Tensor) -> Tensor:
        """What state 1 costs each coefficient beyond state 0."""
        costs = self.checked(costs)
        return costs[..., 1] - costs[..., 0] + like(self.field, costs)

    def _differences(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self.edges[:, 0]) - values.index_select(-1, self.edges[:, 1])

    def _spread(self, base: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Add values on the edges to their first and their second ends."""
        return base.index_add(-1, self.edges[:, 0], first).index_add(-1, self.edges[:, 1], second)

    def _energy(self, states: Tensor, excess: Tensor) -> Tensor:
        return (excess * states).sum(-1) + (like(self.coupling, excess) * (self._differences(states) != 0)).sum(-1)

    def _denoise(self, excess: Tensor) -> Iterator[Tensor]:
        """The iterates of ``min |u + excess|^2 / 2 + sum coupling |u_i - u_j|``, by accelerated steps on its dual."""
        bound, ones = like(self.coupling, excess), excess.new_ones(len(self.edges))
        degree = self._spread(excess.new_zeros(excess.shape[-1]), ones, ones)
        rate = 1 / degree[self.edges].sum(-1)
        flow = before = torch.zeros_like(self._differences(excess))
        u = u_before = -excess
        for k in itertools.count():
            push = k / (k + 3)
            ahead = flow + push * (flow - before) + rate * self._differences(u + push * (u - u_before))
            before, flow = flow, ahead.clamp(-bound, bound)
            u_before, u = u, self._spread(-excess, -flow, flow)
            yield u

    def _relaxed(self, excess: Tensor) -> Tensor:
        steps = self._denoise(excess)
        for _ in range(self.n_steps):
            u = next(steps)
        return u

    def _certified(self, excess: Tensor) -> Tensor:
        weights = like(self.coupling, excess).expand(len(self.edges))
        # Past this bound a coefficient's state is decided, and more would only add rounding.
        bound = nonzero(2 * self._spread(excess.new_zeros(excess.shape[-1]), weights, weights))
        excess = excess.clamp(-bound, bound)
        states, done = torch.zeros_like(excess, dtype=torch.int64), ~excess.sum(-1).isfinite()
        for u in itertools.islice(self._denoise(excess), _CHECK_EVERY, _MAX_STEPS, _CHECK_EVERY):
            states = torch.where(done.unsqueeze(-1), states, u > 0)
            gap = self._energy(states, excess) + u.relu().sum(-1)
            done = done | (gap <= 4 * eps(u) * bound.sum())
            if done.all():
                return states
        raise RuntimeError(f"Ising could not certify its states in {_MAX_STEPS} steps; use the CPU's minimum cut.")

    def _cut(self, excess: Tensor) -> Tensor:
        from ..base.mincut import cut

        n, edges = excess.shape[-1], self.edges.numpy()
        tails, heads = np.concatenate([edges, edges[:, ::-1]]).T
        order = tails.argsort(kind="stable")
        twins = np.roll(order.argsort(), len(edges))[order]
        rows = excess.reshape(-1, n).double().contiguous().clone()
        weights = like(self.coupling, rows).detach().expand(len(edges)).repeat(2).numpy()[order]
        states = np.zeros(rows.shape, np.int64)
        starts = np.searchsorted(tails[order], np.arange(n + 1))
        arguments = (states, rows.numpy(), starts, heads[order], twins, weights)
        run_rows(cut, len(rows), arguments, torch.get_num_threads(), n + len(heads))
        return torch.from_numpy(states).reshape(excess.shape)

    def draw(self, costs: Tensor, generator: torch.Generator | None) -> Tensor:
        excess, weights = self._excess(costs), like(self.coupling, costs) * (self.edges[:, 0] != self.edges[:, 1])
        draw = functools.partial(uniform, excess.shape, excess, generator)
        states = (draw() < 0.5).long()
        for _ in range(_SWEEPS * (1 + 2 * len(self.edges) // excess.shape[-1])):
            # Points that outrank all their neighbours share no edge, so they can be drawn at once.
            rank, pull = self._differences(draw()), weights.unsqueeze(-1) * (1 - 2 * states[..., self.edges])
            beaten = self._spread(torch.zeros_like(excess), weights * (rank <= 0), weights * (rank >= 0)) > 0
            drawn = draw() < (-self._spread(excess, pull[..., 1], pull[..., 0])).sigmoid()
            states = torch.where(beaten, states, drawn)
        return states
