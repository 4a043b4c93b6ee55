"""The interface of a prior on states."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..base.checks import check_shape, require
from ..base.part import Part, device_of, tensors_of
from ..base.tensors import Value, as_tensor, promoted, working_dtype


class StatePrior(Part):
    """A cost ``R(s)``, minus the log probability up to a constant, on states s ``[..., N]`` from 0 to S - 1.

    Subclass it with ``n_states``, ``cost`` and ``minimise``; add ``soft`` to unroll with it.

    >>> import torch, torchsparse_bayes as tsb
    >>> class AllAlike(tsb.states.StatePrior):
    ...     def cost(self, states, dtype=None): return 1e9 * (states != states[..., :1]).any(-1)
    ...     def minimise(self, costs): return costs.sum(-2, keepdim=True).argmin(-1).expand(costs.shape[:-1])
    >>> AllAlike().minimise(torch.tensor([[0.0, 1.0], [3.0, 0.0]]))
    tensor([1, 1])
    """

    n_states: int = 2
    has_marginals: ClassVar[bool] = False  # whether `soft` gives the true posterior probabilities
    is_exact: ClassVar[bool] = False  # whether `minimise` needs no iteration that could fall short
    learned_by: ClassVar[dict[str, str]] = {}  # the group in a net's `learn` that trains each hyperparameter

    def cost(self, states: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return ``R(s)`` in ``dtype``: ``[..., N]`` to ``[...]``."""
        raise NotImplementedError(f"{type(self).__name__} must define cost(states, dtype).")

    def minimise(self, costs: Tensor) -> Tensor:
        """Return the s ``[..., N]`` that minimises ``sum_i costs[..., i, s_i] + R(s)``."""
        raise NotImplementedError(f"{type(self).__name__} must define minimise(costs).")

    def soft(self, costs: Tensor, temperature: Value = 1.0) -> Tensor:
        """Return differentiable weights ``[..., N, S]``, which tend to the minimiser as ``temperature`` falls."""
        raise NotImplementedError(f"{type(self).__name__} has no soft states; use Bernoulli, Chain, Tree or Ising.")

    def sample(self, shape: int | Sequence[int], *, generator: torch.Generator | None = None) -> Tensor:
        """Draw states of ``shape``, which is ``[..., N]``."""
        with torch.no_grad():
            costs = torch.zeros(*check_shape("shape", shape), self.n_states, device=device_of(self))
            return self.draw(self.checked(costs), generator)

    def draw(self, costs: Tensor, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} does not define sample(shape).")

    @property
    def without_gradient(self) -> tuple[str, ...]:
        return tuple(self.declared)

    def checked(self, costs: Any) -> Tensor:
        costs = as_tensor(costs, "costs")
        fits = costs.ndim >= 2 and costs.shape[-1] == self.n_states
        require(fits, "costs", list(costs.shape), f"of shape [..., N, {self.n_states}]")
        self.inner_width(costs.shape[-2])
        return promoted(costs)

    def read_states(self, states: Any, dtype: torch.dtype | None) -> tuple[Tensor, Tensor]:
        """The states as integers, and an empty tensor of the precision that their cost takes."""
        states = as_tensor(states, "states").long()
        self.inner_width(states.shape[-1])
        dtype = dtype or working_dtype(*[tensor.dtype for _, tensor in tensors_of(self)])
        return states, torch.empty((), dtype=dtype, device=states.device)


def check_weights(name: str, weights: Any, *sizes: int) -> None:
    """Check a table of probabilities that ends in the axes ``sizes``."""
    shape = tuple(getattr(weights, "shape", ()))
    require(shape[-len(sizes) :] == sizes, name, list(shape), f"of shape [..., {', '.join(map(str, sizes))}]")
    require(weights.sum(-1) > 0, f"The sum of each row of {name}", weights.sum(-1), "positive")


def count_states(name: str, weights: Any) -> int:
    shape = list(getattr(weights, "shape", ()))
    require(len(shape) > 0 and shape[-1] >= 2, name, shape, "of a shape that ends in two or more states")
    return int(shape[-1])
