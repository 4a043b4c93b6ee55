"""Priors on a finite set of values."""

from typing import Any

import torch
from torch import Tensor

from ..base.tensors import Value, like
from .mixture import NormalMixture, check_components


class Atoms(NormalMixture):
    """A mixture of point masses."""

    def tail_slope(self, variance: Tensor, noise_std: Tensor) -> float:
        return 0.0


class Discrete(Atoms):
    """One of ``values``, real or complex, with ``probs`` (normalised; None means equal). Both are ``[..., K]``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.priors.Discrete([-1.0, 1.0], [0.5, 0.5]).posterior(torch.tensor([0.5]), 1.0)[0]
    tensor([0.4621])
    """

    values: Tensor
    probs: Tensor | None

    def __init__(self, values: Any, probs: Any = None) -> None:
        super().__init__()
        self.declare("values", values, "any", event_dims=1, required=True)
        self.declare("probs", probs, "nonnegative", event_dims=1)
        self.check_values()

    def check_values(self) -> None:
        check_components(self, None if self.probs is None else "probs", "values")

    def components(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        probs = like(1.0 if self.probs is None else self.probs, reference)
        return probs, like(self.values, reference), like(0.0, reference)


class PointMass(Atoms):
    """Always ``mean``, which broadcasts with x. None is zero: the component that makes coefficients vanish.

    >>> import torchsparse_bayes as tsb
    >>> tsb.priors.PointMass().sample((2,))
    tensor([0., 0.])
    """

    mean: Value | None

    def __init__(self, *, mean: Value | None = None) -> None:
        super().__init__()
        self.declare("mean", mean, "any")

    def learnable(self) -> dict[str, tuple[int, ...]]:
        return {}  # a net moves a mean in units of the prior's spread, and this has none

    def components(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        zero = like(0.0, reference)[None]
        return torch.ones_like(zero), zero if self.mean is None else like(self.mean, reference)[..., None], zero
