"""Handing a problem to a kernel. Kernels see a flat batch; an array with a single row serves every problem."""

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.tensors import eps
from ...base.threads import Job, run_rows
from ...core import Problem, Run, State, Status
from ...core.loop import judge, progress_bar
from ...operators import Operator
from ...operators.base import dense
from ...operators.views import cached


def array(value: Tensor) -> np.ndarray:
    """A contiguous array that shares the tensor's memory if it can."""
    value = value.contiguous()
    return value.numpy(force=value.requires_grad or value.is_conj() or value.is_neg())


def per_problem(value: Tensor, problem: Problem, *sizes: int) -> np.ndarray:
    """Broadcast ``value`` to ``[B, *sizes]``, or to ``[1, *sizes]`` if the problems share it. It is only to be read."""
    if value.ndim == 0:
        return array(value).repeat(math.prod(sizes)).reshape(1, *sizes)
    shared = math.prod(value.shape[: max(value.ndim - len(sizes), 0)]) == 1
    batch = (1,) * len(problem.batch) if shared else problem.batch
    return array(value.expand(*batch, *sizes).reshape(-1, *sizes))


def fresh(value: Tensor) -> Tensor:
    """Copy a tensor, for a kernel to write in through :func:`flat`."""
    return (
        (value.detach() if value.requires_grad else value).resolve_conj().clone(memory_format=torch.contiguous_format)
    )


def flat(value: Tensor, problem: Problem) -> np.ndarray:
    """View a contiguous tensor ``[*batch, ...]`` as ``[B, ...]``."""
    return array(value).reshape(math.prod(problem.batch), *value.shape[len(problem.batch) :])


def matrices(values: Tensor, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return ``[..., rows, columns]`` as a stack without repeats, and for each problem the index of its matrix."""
    stack = array(values).reshape(-1, *values.shape[-2:])
    if len(stack) == 1:
        return stack, np.zeros(math.prod(problem.batch), np.int64)
    return stack, np.broadcast_to(np.arange(len(stack)).reshape(values.shape[:-2]), problem.batch).flatten()


def column_rows(A: Operator) -> Tensor:
    """The columns as contiguous rows ``[..., N, M]``."""
    return cached(A, "column rows", lambda: dense(A).matrix.mT.contiguous())


def fills_lanes(problem: Problem) -> bool:
    """Whether enough real problems share one matrix to give each a vector lane."""
    return not problem.y.is_complex() and math.prod(problem.A.shape[:-2]) == 1 and math.prod(problem.batch) >= 6


def column_blocks(A: Operator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """One real matrix in blocks ``[count, rows, size]``, padded to multiples of ``size``, and their Gram matrices."""

    def cut() -> tuple[Tensor, Tensor]:
        m, n = A.shape[-2:]
        padded = torch.nn.functional.pad(dense(A).matrix.reshape(m, n), (0, -n % size, 0, -m % size))
        blocks = padded.unflatten(1, (-1, size)).transpose(0, 1).contiguous()
        return blocks, blocks.mT @ blocks

    blocks, grams = cached(A, f"column blocks of {size}", cut)
    return array(blocks), array(grams)


def gram_pays(A: Any, size: int, rows_used: int) -> bool:
    """Whether to form A^H A, if each of ``size`` problems would otherwise take ``rows_used`` products with A."""
    n, count = A.shape[-1], math.prod(A.shape[:-2])
    # A matrix product runs about ten times as fast as a kernel's own dot products.
    return count * n * n <= 2**26 and 10 * rows_used * size >= n * count


def launch(
    solver: Any,
    problem: Problem,
    kernel: Callable[..., None],
    state: State,
    *groups: Any,
    passes: int = 1,
    lanes: int = 1,
) -> Run:
    """Run ``kernel(first, last, job, *groups)`` on threads, over the problems from ``first`` up to ``last``.

    The kernel writes its answer into arrays that view ``state``, and must release the GIL (``nogil=True``).
    ``passes`` says that each problem takes so many products with A, if that is known to be far more than a few dozen.
    ``lanes`` is how many problems the kernel runs side by side.
    """
    size, y_norms, tol = math.prod(problem.batch), array(problem.y_norm), problem.reachable_tol
    measure, n_iter = np.zeros(size), np.zeros(size, np.int64)
    each = y_norms.reshape(size, -1)[:, 0].astype(np.float64) if size else measure
    rest = (measure, n_iter, each, 0.0 if problem.plain else tol, problem.max_iter, eps(problem.y))

    def run(first: int, last: int, stop: np.ndarray) -> None:
        kernel(first, last, Job(stop, *rest), *groups)

    bar = progress_bar(solver, problem, size, "problem") if problem.progress else None
    try:
        work, long = math.prod(problem.A.shape[-2:]) * passes, problem.max_iter > 10_000
        run_rows(run, size, (), torch.get_num_threads(), work, bar and bar.update, long=long, lanes=lanes)
    finally:
        if bar is not None:
            bar.close()
    final = torch.from_numpy(measure.reshape(problem.batch).astype(y_norms.dtype))
    if problem.plain:  # a kernel that has no move left skips the remaining steps
        n_iter[:] = problem.max_iter
    counts = torch.from_numpy(n_iter.reshape(problem.batch))
    if measure.max(initial=0) <= problem.tol == tol and cmath.isfinite(state.x.sum().item()):
        # The usual end, where judging each problem would take longer than a small solve.
        return Run(state, final, torch.from_numpy(np.zeros(problem.batch, np.int8)), counts, "compiled")
    status = judge(solver, problem, state, final)
    # A kernel stops early without converging only when it makes no more progress.
    status = status.masked_fill((status == Status.MAX_ITER) & (counts < problem.max_iter), Status.STALLED)
    return Run(state, final, status, counts, "compiled")
