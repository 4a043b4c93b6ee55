"""The priors that the kernels know, as mixtures of the pieces that ``shrinkage`` lists."""

import math
from typing import Any

import numpy as np
import torch

from ...base.tensors import like, safe_log, widened
from ...core import Problem
from ...core.kernels import acts_as
from ...priors import (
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
from .launch import per_problem


def has_pieces(prior: Any) -> bool:
    """Whether :func:`pieces` takes this prior."""
    if acts_as(prior, LookupTable):
        return has_pieces(prior.prior)
    normal = acts_as(prior, BernoulliGaussian, Gaussian, GaussianMixture, Discrete, PointMass, Custom)
    return normal or acts_as(prior, BernoulliUniform) or (acts_as(prior, Laplace) and prior.mean is None)


def pieces(prior: Any, problem: Problem) -> tuple[np.ndarray, ...]:
    """The kinds of the K pieces; then their log weights, places and widths, as ``[1 or B, 1 or N, K]`` in double."""
    y = problem.y
    if isinstance(prior, LookupTable):
        return pieces(prior.prior, problem)
    if isinstance(prior, Laplace):
        widths = like(prior.scale, y)[..., None]
        kinds, log_weights, places = [2, 2], like(math.log(0.5), y), widths.new_tensor([1, -1])
    elif isinstance(prior, BernoulliUniform):
        prob, low, high = prior.bounds(y)
        rows = ([1 - prob, prob / 2, prob / 2], [0 * low, low, -high], [0 * low, high - low, high - low])
        weights, places, widths = (torch.stack(row, -1) for row in rows)
        kinds, log_weights = [0, 1, 1], safe_log(weights)
    else:
        weights, places, widths = prior.normalised(y)
        kinds, log_weights = [0] * weights.shape[-1], safe_log(weights)
    values = (log_weights.double(), places.to(widened(y[:0]).dtype), widths.double())
    return np.array(kinds), *(per_problem(v, problem, v.shape[-2] if v.ndim > 1 else 1, len(kinds)) for v in values)
