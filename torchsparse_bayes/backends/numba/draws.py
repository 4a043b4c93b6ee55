"""Random numbers for kernels. Each chain owns its state, one integer in an array, so threads share nothing."""

import math

import numpy as np
from numpy import ndarray

from ...base.vectors import jit


@jit
def uniform(state: ndarray) -> float:
    """On the open interval (0, 1), by SplitMix64 (Steele, Lea and Flood, 2014)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = state[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@jit
def normal(state: ndarray) -> float:
    """By the ratio of uniforms with Leva's bounds (1992), which spare nearly every logarithm."""
    while True:
        u, v = uniform(state), 1.7156 * (uniform(state) - 0.5)
        a, b = u - 0.449871, abs(v) + 0.386595
        q = a * a + b * (0.196 * b - 0.25472 * a)
        if q < 0.27597 or (q < 0.27846 and v * v < -4 * u * u * math.log(u)):
            return v / u


@jit
def gamma(state: ndarray, shape: float) -> float:
    """Gamma(shape, 1), by Marsaglia and Tsang's method (2000)."""
    boost = uniform(state) ** (1 / shape) if shape < 1 else 1.0
    d = shape + (shape < 1) - 1 / 3
    while True:
        z = normal(state)
        v = (1 + z / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(uniform(state)) < z * z / 2 + d * (1 - v + math.log(v)):
            return boost * d * v


@jit
def cut_normal(state: ndarray, low: float, width: float) -> float:
    """A standard normal cut to [low, low + width], as an offset from ``low``; for low + width / 2 >= 0."""
    for _ in range(10_000):  # every proposal is accepted at least a third of the time; only NaN runs this out
        if low >= 0:
            rate = (low + math.sqrt(low * low + 4)) / 2
            offset = -math.log1p(uniform(state) * math.expm1(-rate * width)) / rate
            log_chance = -((offset - 1 / rate) ** 2) / 2
        elif width < 2.5:
            offset = width * uniform(state)
            log_chance = -((low + offset) ** 2) / 2
        else:
            offset = normal(state) - low
            log_chance = 0.0 if 0 <= offset <= width else -np.inf
        if math.log(uniform(state)) < log_chance:
            return offset
    return np.nan
