"""One exact sweep of a CCM net, and its backward pass.

``links[v, j, i]`` is how much view v of coefficient i falls when coefficient j rises by one; only i > j is read.
"""

import numpy as np
from numpy import ndarray

from ...base.vectors import dot, jit, own, subtract
from .shrinkage import mixture


@jit
def forward(
    first: int, last: int, stop: ndarray, t: ndarray, x: ndarray, links: ndarray, weights: ndarray, noise: ndarray,
    rho: float, prior: tuple,
) -> None:  # fmt: skip
    """Turn ``t``, as seen before any coefficient moved, into what each sees at its turn."""
    kinds, log_weights, places, widths = prior
    for b in range(first, last):
        masses, centres, spreads = own(log_weights, b), own(places, b), own(widths, b)
        for j in range(t.shape[1]):
            new, _ = mixture(t[b, j], noise[b, j] * 1.0, rho, kinds, own(masses, j), own(centres, j), own(spreads, j))
            for v in range(len(links)):
                subtract(t[b, j + 1 :], weights[b, v] * (new - x[b, j]), links[v, j, j + 1 :])


@jit
def backward(
    first: int, last: int, stop: ndarray, g: ndarray, links: ndarray, weights: ndarray, along: ndarray, across: ndarray
) -> None:
    """Add to the gradient ``g`` of each t what it does to later ones.

    ``along`` and ``across`` are the gradients in t of the real and of the imaginary part of the posterior mean.
    """
    for b in range(first, last):
        for j in range(g.shape[1] - 2, -1, -1):
            pull = g.dtype.type(0)
            for v in range(len(links)):
                pull -= weights[b, v] * dot(links[v, j, j + 1 :], g[b, j + 1 :])
            g[b, j] += np.real(pull) * along[b, j] + np.imag(pull) * across[b, j]
