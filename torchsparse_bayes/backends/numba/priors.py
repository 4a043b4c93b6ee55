"""The priors that the kernels know, as mixtures of the pieces that ``shrinkage`` lists."""

from typing import Any

import numpy as np

from ...base.tensors import widened
from ...core import Problem
from ..pieces import piece_tensors
from .launch import per_problem


def pieces(prior: Any, problem: Problem) -> tuple[np.ndarray, ...]:
    """The kinds of the K pieces; then their log weights, places and widths, as ``[1 or B, 1 or N, K]`` in double."""
    y = problem.y
    kinds, log_weights, places, widths = piece_tensors(prior, y)
    values = (log_weights.double(), places.to(widened(y[:0]).dtype), widths.double())
    return np.array(kinds), *(per_problem(v, problem, v.shape[-2] if v.ndim > 1 else 1, len(kinds)) for v in values)
