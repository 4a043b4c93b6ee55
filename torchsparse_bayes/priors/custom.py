"""Any prior: point masses plus a density."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..base.checks import check_count, readable, require
from ..base.devices import running_sum
from ..base.random import uniform
from ..base.tensors import as_tensor, like, safe_log
from .discrete import Atoms
from .mixture import check_components, draw_index


class Custom(Atoms):
    """A density on ``[low, high]`` with optional point masses, the same for every coefficient. Real only.

    The density is replaced by ``n_nodes`` Gauss-Legendre nodes, which must lie closer together than the noise
    level; solvers warn if they do not. The cost grows with the nodes: see :class:`LookupTable`.

    Args:
        density: A function of a float64 tensor, in any scale; or its values at the nodes, as the attribute holds them.
        values: Where the point masses are.
        probs: Their probabilities. The density gets the rest.

    >>> import torch, torchsparse_bayes as tsb
    >>> prior = tsb.priors.Custom(lambda x: torch.exp(-x * x / 2), -8, 8, values=[0.0], probs=[0.9])
    >>> prior.posterior(torch.tensor([0.1, 1.0]), 0.1)[0]
    tensor([0.0018, 0.9901])
    """

    density: Tensor
    values: Tensor | None
    probs: Tensor | None
    nodes: Tensor
    widths: Tensor
    real_only = True

    def __init__(
        self,
        density: Callable[[Tensor], Tensor] | Tensor,
        low: float,
        high: float,
        *,
        values: Any = None,
        probs: Any = None,
        n_nodes: int = 512,
    ) -> None:
        from scipy.special import roots_legendre

        super().__init__()
        require(0 < high - low < float("inf"), "high", high, f"finite and above low, {low}")
        self.low, self.high, self.n_nodes = float(low), float(high), check_count("n_nodes", n_nodes, 2)
        nodes, widths = (torch.from_numpy(part) * (self.high - self.low) / 2 for part in roots_legendre(n_nodes))
        self.register_buffer("nodes", nodes + (self.low + self.high) / 2)
        self.register_buffer("widths", widths)
        heights = as_tensor(density(self.nodes.clone()) if callable(density) else density, "density")
        self.declare("density", heights, "nonnegative", per=None, required=True)
        self.declare("values", values, per=None)
        self.declare("probs", probs, "probability", per=None)
        self.check_values()

    def check_values(self) -> None:
        check_components(self, "density", "nodes")
        if self.values is not None or self.probs is not None:
            check_components(self, None, "values", "probs")
        if self.probs is not None:
            require(self.probs.sum() <= 1 + 1e-6, "The sum of probs", self.probs.sum(), "at most 1")

    def _masses(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The places and probabilities of the point masses, and the density at the nodes, normalised."""
        density = like(self.density, reference)
        values, probs = (density[:0] if v is None else like(v, reference) for v in (self.values, self.probs))
        return values, probs, (1 - probs.sum()).relu() * density / (density * like(self.widths, reference)).sum()

    def components(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, probs, density = self._masses(reference)
        weights = torch.cat([probs, density * like(self.widths, reference)])
        return weights, torch.cat([values, like(self.nodes, reference)]), like(0.0, reference)

    def log_prob(self, x: Tensor) -> Tensor:
        self.check_field(x)
        values, probs, density = self._masses(x)
        nodes = like(self.nodes, x)
        left = (torch.bucketize(x.detach().contiguous(), nodes) - 1).clamp(0, self.n_nodes - 2)
        share = ((x - nodes[left]) / (nodes[left + 1] - nodes[left])).clamp(0, 1)
        between = torch.lerp(density[left], density[left + 1], share) * ((x >= self.low) & (x <= self.high))
        mass = (probs * (x.unsqueeze(-1) == values)).sum(-1)
        return safe_log(torch.where(mass > 0, mass, between))

    def draw(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        self.check_field(reference)
        weights, places, _ = self.components(reference)
        widths, n_atoms = like(self.widths, reference), len(weights) - self.n_nodes
        # Each node stands for a cell as wide as its quadrature weight.
        starts = torch.cat([places[:n_atoms], self.low + running_sum(widths) - widths])
        widths = torch.cat([widths.new_zeros(n_atoms), widths])
        choice, place = uniform((2, *shape), reference, generator)
        index = draw_index(weights, choice)
        return starts[index] + place * widths[index]

    def check_noise(self, noise_std: Tensor) -> None:
        spacing = 1.6 * (self.high - self.low) / self.n_nodes  # the widest gap, at the middle
        if readable(noise_std) and (noise_std < spacing).any():
            level = float(noise_std.min())
            warnings.warn(
                f"Custom's nodes are {spacing:.2g} apart, but the noise on a coefficient is {level:.2g}, so answers "
                "will snap to the nodes. Raise n_nodes or narrow [low, high].",
                stacklevel=2,
            )
