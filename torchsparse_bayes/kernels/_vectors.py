"""The compiler's settings, and the vector loops that kernels share."""

from collections.abc import Callable
from typing import Any

import numba
from numpy import ndarray

# Sums may be reordered, so that they vectorise; NaN and inf keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return numba.njit(**_OPTIONS)(function)


@jit
def own(rows: ndarray, problem: int) -> ndarray:
    """One problem's row of an array that may have a single row for all."""
    return rows[problem if len(rows) > 1 else 0]


@jit
def abs2(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@jit
def dot(a: ndarray, b: ndarray) -> Any:
    """a^H b."""
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i].conjugate() * b[i]
    return total


@jit
def subtract(target: ndarray, factor: Any, vector: ndarray) -> None:
    """target -= factor * vector, in the target's precision."""
    factor = target.dtype.type(factor)
    for i in range(len(target)):
        target[i] -= factor * vector[i]


@jit
def assign(target: ndarray, source: ndarray) -> None:
    """target[:] = source, which Numba would take far longer to compile."""
    for i in range(len(target)):
        target[i] = source[i]
