"""Any submodular cost, minimised by Wolfe's minimum-norm point (Fujishige's method)."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from ..base.tensors import nonzero
from .base import StatePrior

_ALL_SETS_UP_TO, _TRIALS = 8, 200


class Submodular(StatePrior):
    """``R(s) = function(s)``, for states ``[..., N]`` of 0 and 1 and a function with diminishing returns.

    ``function`` takes one float64 vector ``[N]`` of zeros and ones, on the CPU, and returns a number. Each vertex of
    each problem's search calls it N times, so it suits N up to a few hundred. A function that is seen not to be
    submodular is refused: every set is tried up to N = 8, and 200 random ones beyond. It has no soft states.

    >>> import torch, torchsparse_bayes as tsb
    >>> prior = tsb.states.Submodular(lambda s: 4 * s.sum().sqrt())
    >>> prior.minimise(torch.tensor([[3.5, 0.0], [3.5, 0.0], [0.5, 0.0]]))
    tensor([1, 1, 0])
    """

    def __init__(self, function: Callable[[Tensor], Tensor | float]) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be callable, such as lambda s: s.sum().sqrt(); got {function!r}.")
        self.function = function
        self._verified: set[int] = set()

    def _values(self, sets: Tensor) -> Tensor:
        with torch.no_grad():
            values = torch.tensor([float(self.function(s.clone())) for s in sets.double()], dtype=torch.float64)
        if not values.isfinite().all():
            raise ValueError("function must return finite numbers; use a large cost for a forbidden set.")
        return values

    def _verify(self, n_coefficients: int) -> None:
        n, generator = n_coefficients, torch.Generator().manual_seed(0)
        if n in self._verified or n < 2:
            return
        units = torch.eye(n)
        if n <= _ALL_SETS_UP_TO:
            sets, pairs = torch.cartesian_prod(*[torch.arange(2.0)] * n), itertools.combinations(range(n), 2)
            trials = [(s, i, j) for i, j in pairs for s in sets if s[i] == s[j] == 0]
        else:
            sets = (torch.rand(_TRIALS, n, generator=generator) < torch.linspace(0, 1, _TRIALS)[:, None]).float()
            chosen = [torch.randperm(n, generator=generator)[:2].tolist() for _ in sets]
            # Costs most often tie neighbours together, so half of the trials take those.
            chosen[::2] = [[i, (i + 1) % n] for i, _ in chosen[::2]]
            trials = [(s * (1 - units[i] - units[j]), i, j) for s, (i, j) in zip(sets, chosen, strict=True)]
        for s, i, j in trials:
            values = self._values(torch.stack([s, s + units[i], s + units[j], s + units[i] + units[j]]))
            if values[3] - values[2] > values[1] - values[0] + 1e-6 * values.abs().max():
                raise ValueError(
                    f"function is not submodular: adding {i} to the set {s.nonzero().flatten().tolist()} costs "
                    f"{values[1] - values[0]:.4g}, but more, {values[3] - values[2]:.4g}, once {j} is in it. "
                    "Chain and Tree take any costs between neighbours."
                )
        self._verified.add(n)

    def cost(self, states: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        states, reference = self.read_states(states, dtype)
        return self._values(states.reshape(-1, states.shape[-1]).cpu()).reshape(states.shape[:-1]).to(reference)

    def minimise(self, costs: Tensor) -> Tensor:
        costs = self.checked(costs).detach()
        n = costs.shape[-2]
        self._verify(n)
        units = torch.eye(n)
        most = self._values(units) - self._values(torch.zeros(1, n))
        fewest = self._values(torch.ones(1, n)) - self._values(1 - units)
        # Past the range of its gains a coefficient's state is decided, and more would only add rounding.
        margin = nonzero((most - fewest).max())
        excess = (costs[..., 1] - costs[..., 0]).cpu().double().nan_to_num().clamp(-most - margin, margin - fewest)
        states = torch.zeros(excess.shape, dtype=torch.int64)
        for out, one in zip(states.view(-1, n), excess.reshape(-1, n), strict=True):
            out.copy_(self._search(one))
        return states.to(costs.device)

    def _vertex(self, excess: Tensor, direction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The base polytope's vertex least along ``direction``, and the best set met on the way, with its cost."""
        rank = direction.argsort().argsort()
        sets = (rank < torch.arange(len(rank) + 1).unsqueeze(-1)).double()
        values = self._values(sets) + sets @ excess
        return values.diff()[rank], sets[values.argmin()], values.min() - values[0]

    def _search(self, excess: Tensor) -> Tensor:
        point, states, lowest = self._vertex(excess, excess)
        corners, weights = point.unsqueeze(0), point.new_ones(1)
        for _ in range(100 * len(excess)):
            vertex, candidate, value = self._vertex(excess, point)
            if value < lowest:
                states, lowest = candidate, value
            certified = lowest - point.clamp(max=0).sum() <= 1e-10 * vertex.abs().sum()
            if certified or point @ (point - vertex) <= 1e-14 * (vertex @ vertex):
                break
            corners, weights = _nearest(torch.cat([corners, vertex[None]]), torch.cat([weights, weights.new_zeros(1)]))
            point = weights @ corners
        return states


def _nearest(corners: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Move ``weights`` toward the affine hull's point of least norm, dropping the corners that stand in the way."""
    while len(corners) > 1:
        rest = torch.linalg.lstsq((corners[1:] - corners[0]).T, -corners[0, :, None], driver="gelsd").solution[:, 0]
        target = torch.cat([1 - rest.sum(0, keepdim=True), rest])
        if (target > 0).all():
            return corners, target
        reach, blocking = torch.where(target <= 0, weights / nonzero(weights - target), torch.inf).min(0)
        kept = torch.arange(len(corners)) != blocking
        corners, weights = corners[kept], weights.lerp(target, reach)[kept].clamp(min=0)
    return corners, corners.new_ones(1)
