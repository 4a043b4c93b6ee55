"""Spreading a batch over threads.

Kernels release the GIL and run on plain threads that last for one call. Numba's own thread pools are not used,
because each of them breaks either after a fork or under concurrent callers.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

INLINE = 50_000  # matrix entries in a whole job that is over before a thread would have started
_CHUNK = 2_000_000  # matrix entries per chunk, at most


class Job(NamedTuple):
    """What every kernel receives. For each of its problems b it fills in ``measure[b]`` and ``n_iter[b]``."""

    stop: np.ndarray  # return soon once stop[0] is true, which is how Ctrl-C arrives
    measure: np.ndarray
    n_iter: np.ndarray
    y_norms: np.ndarray
    tol: float  # zero means that the steps are counted
    max_iter: int
    eps: float  # of the problem's dtype


def run_rows(
    kernel: Callable[..., None],
    size: int,
    arguments: tuple[Any, ...],
    n_threads: int,
    work: int,
    on_progress: Callable[[int], Any] | None = None,
    *,
    long: bool = False,
    lanes: int = 1,
) -> None:
    """Call ``kernel(first, last, stop, *arguments)`` over ``size`` problems, each of about ``work`` entries.

    The kernel must return soon after ``stop[0]`` turns true, which is how Ctrl-C reaches it. A small job runs in
    the caller's thread, out of that reach, unless it may be ``long``. A kernel that runs several problems side by side
    says how many in ``lanes``, and gets long spans, since its lanes fall idle at the end of each.
    """
    stop = np.zeros(1, np.bool_)
    if size * work <= INLINE and on_progress is None and not long:
        kernel(0, size, stop, *arguments)
        return
    chunk = max(min(_CHUNK // work, size // (4 * n_threads)), 1)
    if lanes > 1:
        chunk = max(-(-size // (n_threads * (1 if on_progress is None else 8))), lanes)
    spans = [(first, min(first + chunk, size)) for first in range(0, size, chunk)]
    pool = ThreadPoolExecutor(n_threads)
    try:
        jobs = [pool.submit(kernel, first, last, stop, *arguments) for first, last in spans]
        for job, (first, last) in zip(jobs, spans, strict=True):
            job.result()
            if on_progress is not None:
                on_progress(last - first)
    finally:
        stop[0] = True
        pool.shutdown(cancel_futures=True)
