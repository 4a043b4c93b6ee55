"""A short way into a kernel for tiny problems, on which each torch operation costs as much as a sweep.

It takes only calls with nothing to convert, differentiate or report. Every other call, and any that turns out to need
an error or a warning, takes the usual path.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import tracing
from ..base.derivatives import in_forward_mode
from ..base.threads import INLINE, Job
from ..operators import Dense
from .algorithm import Algorithm
from .solution import Solution

# By class, a function (hyperparameters, y [B, M], A [M, N], job) that returns x [B, N] and what gives the objective.
QUICK: dict[type, Callable[..., tuple[np.ndarray, Callable[[], np.ndarray]]]] = {}

_DTYPES = {np.dtype(np.float32): torch.float32, np.dtype(np.float64): torch.float64}


def _array(value: Any) -> np.ndarray | None:
    """The values of a real array, or of a tensor on the CPU that needs no gradient."""
    if type(value) is Tensor and value.dtype in _DTYPES.values() and value.is_cpu and value.layout is torch.strided:
        return None if value.requires_grad or value.is_neg() else value.numpy()
    return value if type(value) is np.ndarray and value.dtype in _DTYPES else None


def _writable(array: np.ndarray) -> np.ndarray:
    """Numba would compile anew for another layout, or for a read-only array."""
    return array if array.flags.carray else array.copy()


def _hyperparameter(solver: Algorithm, name: str, n: int) -> Any:
    """A positive number, or ``[N]`` of them; else None."""
    value = getattr(solver, name)
    if type(value) is float:
        return value if 0 < value < 1e30 else None
    array = _array(value)
    return array if array is not None and array.shape in ((), (n,)) and array.min() > 0 and array.max() < 1e30 else None


def solve_quickly(solver: Algorithm, y: Any, A: Any, brief: bool) -> Any:
    """Return x if ``brief``, else the Solution; or None, if the call must take the usual path."""
    if tracing() or (run := QUICK.get(type(solver))) is None or in_forward_mode():
        return None
    if any(map(solver.__dict__.get, ("step", "measure", "fit_intercept", "positive"))) or solver.backend not in (
        "auto",
        "compiled",
    ):
        return None
    y, A = _array(y), _array(A.matrix if type(A) is Dense else A)
    if y is None or A is None or y.dtype != A.dtype:
        return None
    eps, max_iter = float(np.finfo(y.dtype).eps), solver.max_iter or solver.default_max_iter
    tol = solver.default_tol[y.itemsize == 8] if solver.tol is None else solver.tol
    if not (tol >= 4 * eps and max_iter <= 10_000):  # a longer run must be open to Ctrl-C
        return None
    if A.ndim != 2 or y.shape[-1:] != A.shape[:1] or not 0 < y.size * A.shape[1] <= INLINE:
        return None
    values = {name: _hyperparameter(solver, name, A.shape[1]) for name in solver.declared}
    if any(value is None for value in values.values()):
        return None
    batch, y, A = y.shape[:-1], _writable(y).reshape(-1, len(A)), _writable(A)
    powers = [float(np.vdot(row, row)) for row in y.astype(np.float64, copy=False)]
    if not (min(powers) > 0 and math.isfinite(sum(powers) + np.vdot(A, A))):
        return None
    measure, n_iter = np.zeros(len(y)), np.zeros(len(y), np.int64)
    x, objective = run(values, y, A, Job(np.zeros(1, np.bool_), measure, n_iter, np.sqrt(powers), tol, max_iter, eps))
    if not (all(value <= tol for value in measure.tolist()) and math.isfinite(np.vdot(x, x))):
        return None
    answer = torch.from_numpy(x.reshape(*batch, -1))
    if brief:
        return answer
    arrays = (np.zeros(batch, np.int8), n_iter, measure.astype(y.dtype), objective())
    status, counts, final, value = (torch.from_numpy(array.reshape(batch)) for array in arrays)
    return Solution(
        answer,
        status,
        counts,
        final,
        value,
        "compiled",
        extras={"intercept": answer.new_zeros(batch)},
        total_iter=counts,
    )
