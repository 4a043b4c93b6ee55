"""The compiler's settings, and the vector loops that kernels share."""

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy import ndarray

from . import compiling, simd

compiling.listen()

# Sums may be reordered, so that they vectorise; NaN and inf keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_OPTIONS["no_cfunc_wrapper"] = True
_LEAN = {**_OPTIONS, "_nrt": False}
_HELPER: Any = {**_LEAN, "pipeline_class": compiling.HelperCompiler}


def _modules_used(name: str, found: set[str]) -> set[str]:
    """Add this module to ``found``, and those of our package that it has taken anything from."""
    found.add(name)
    for value in list(vars(sys.modules[name]).values()):
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if str(home).startswith(__name__.partition(".")[0] + ".") and home not in found:
            _modules_used(home, found)
    return found


def _source(module: str) -> bytes:
    return Path(str(sys.modules[module].__file__)).read_bytes()


def jit(function: Callable[..., Any], options: dict[str, Any] = _OPTIONS) -> Callable[..., Any]:
    """Compile a kernel at its first call, and keep it on disk."""
    # Numba notices a change in a kernel's own file but not in its helpers', so the cache's name covers them all.
    function.__qualname__ += (
        f"_{zlib.crc32(b''.join(map(_source, sorted(_modules_used(function.__module__, set()))))):x}"
    )
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return numba.njit(**options)(function)


def lean_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """:func:`jit` for a kernel that allocates nothing, and so need count no references."""
    return jit(function, _LEAN)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels may call, and that neither allocates nor returns an array.

    It then needs no wrapper for Python, and counts no references, for which threads that share a matrix would contend.
    """
    return register_jitable(**_HELPER)(function)


def _unless(applies: Callable[..., bool], special: Callable[..., Any]) -> Callable[..., Any]:
    """Like :func:`helper`, but compile ``special`` instead where it ``applies`` to the arguments' types."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        choose = overload(function, jit_options=_HELPER, strict=False)
        choose(lambda *types: special if applies(*types) else function)
        return function

    return register


@numba.njit(inline="always")
def own(rows: ndarray, problem: int) -> ndarray:
    """One problem's row of an array that may have a single row for all."""
    return rows[problem * (len(rows) > 1)]


@helper
def abs2(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


def _soft_real(value: float, threshold: float) -> float:
    above, below = value - threshold, value + threshold
    return (above if above > 0 else 0.0) + (below if below < 0 else 0.0)


@_unless(lambda value, _: isinstance(value, numba.types.Float), _soft_real)
def soft(value: Any, threshold: float) -> Any:
    return value * (1 - threshold / abs(value) if abs2(value) > threshold * threshold else 0.0)


def _soft_step_real(old: float, slope: float, inverse: float, lam: float, positive: bool) -> float:
    # As a clamp, which halves the wait for the next coefficient.
    low, high = slope * inverse - lam * inverse, slope * inverse + (np.inf if positive else lam * inverse)
    change = -old if -old > low else low
    return high if high < change else change


@_unless(lambda old, *_: isinstance(old, numba.types.Float), _soft_step_real)
def soft_step(old: Any, slope: Any, inverse: float, lam: float, positive: bool) -> Any:
    """The change of a lasso's coefficient to its best value. ``inverse`` is one over its column's energy."""
    return soft(old + slope * inverse, lam * inverse) - old


@_unless(simd.suits, lambda a, b: simd.dot(a, b))
def dot(a: ndarray, b: ndarray) -> Any:
    """a^H b."""
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i].conjugate() * b[i]
    return total


@_unless(
    lambda target, factors, vectors: simd.widens(target, *vectors),
    lambda target, factors, vectors: simd.subtract((target,), (factors,), vectors),
)
def subtract_each(target: ndarray, factors: tuple[Any, ...], vectors: tuple[ndarray, ...]) -> None:
    """target -= the sum of factor * vector, in the target's precision. It costs little more than one term would."""
    for k in range(len(factors)):
        factor, vector = target.dtype.type(factors[k]), vectors[k]
        for i in range(len(target)):
            target[i] -= factor * vector[i]


@helper
def subtract(target: ndarray, factor: Any, vector: ndarray) -> None:
    """target -= factor * vector, in the target's precision."""
    subtract_each(target, (factor,), (vector,))


@helper
def subtract_rows(target: ndarray, factors: ndarray, rows: ndarray, index: ndarray) -> None:
    """target -= factors @ rows[index]."""
    whole = len(index) // 4 * 4
    for k in range(0, whole, 4):
        four = (rows[index[k]], rows[index[k + 1]], rows[index[k + 2]], rows[index[k + 3]])
        subtract_each(target, (factors[k], factors[k + 1], factors[k + 2], factors[k + 3]), four)
    for k in range(whole, len(index)):
        subtract(target, factors[k], rows[index[k]])


@_unless(
    lambda targets, factors, vectors: simd.suits(*targets, *vectors),
    lambda targets, factors, vectors: simd.subtract(targets, factors, vectors),
)
def subtract_from_both(targets: tuple[ndarray, ndarray], factors: tuple[Any, Any], vectors: tuple[Any, ...]) -> None:
    """:func:`subtract_each` for two targets. Where memory is the limit, that costs little more than one."""
    subtract_each(targets[0], factors[0], vectors)
    subtract_each(targets[1], factors[1], vectors)


@helper
def largest(values: ndarray) -> float:
    """The largest of zero and ``values``. Positive floats are in the order of their bits, whose maximum vectorises."""
    top: Any = 0
    for i in range(len(values)):
        bits = np.float64(values[i]).view(np.int64)
        top = bits if bits > top else top
    return np.int64(top).view(np.float64)


@helper
def assign(target: ndarray, source: ndarray) -> None:
    """target[:] = source, which Numba would take far longer to compile."""
    for i in range(len(target)):
        target[i] = source[i]
