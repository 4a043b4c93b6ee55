"""The priors that the kernels know, as mixtures of normal (0), uniform (1) and exponential (2) pieces."""

import math
from typing import Any

import torch
from torch import Tensor

from ..base.devices import constant
from ..base.tensors import like, safe_log
from ..core.kernels import acts_as
from ..priors import (
    BernoulliGaussian,
    BernoulliUniform,
    Custom,
    Discrete,
    Gaussian,
    GaussianMixture,
    Laplace,
    LookupTable,
    PointMass,
)


def has_pieces(prior: Any) -> bool:
    """Whether :func:`piece_tensors` takes this prior."""
    if acts_as(prior, LookupTable):
        return has_pieces(prior.prior)
    normal = acts_as(prior, BernoulliGaussian, Gaussian, GaussianMixture, Discrete, PointMass, Custom)
    return normal or acts_as(prior, BernoulliUniform) or (acts_as(prior, Laplace) and prior.mean is None)


def piece_tensors(prior: Any, y: Tensor) -> tuple[list[int], Tensor, Tensor, Tensor]:
    """The kinds of the K pieces; then their log weights, places and widths, which broadcast to ``[..., N, K]``."""
    if isinstance(prior, LookupTable):
        return piece_tensors(prior.prior, y)
    if isinstance(prior, Laplace):
        widths = like(prior.scale, y)[..., None]
        kinds, log_weights, places = [2, 2], like(math.log(0.5), y), constant((1.0, -1.0), widths)
    elif isinstance(prior, BernoulliUniform):
        prob, low, high = prior.bounds(y)
        rows = ([1 - prob, prob / 2, prob / 2], [0 * low, low, -high], [0 * low, high - low, high - low])
        weights, places, widths = (torch.stack(row, -1) for row in rows)
        kinds, log_weights = [0, 1, 1], safe_log(weights)
    else:
        weights, places, widths = prior.normalised(y)
        kinds, log_weights = [0] * weights.shape[-1], safe_log(weights)
    return kinds, log_weights, places, widths
