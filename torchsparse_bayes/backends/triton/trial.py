"""Registering a Triton kernel, so that "auto" takes it only after it has matched the torch path on that device."""

import functools
import importlib.util
import os
import threading
import warnings
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from ...base.tensors import eps
from ...core import Problem, Run, register_kernel
from ...core.kernels import Kernel, Suits
from ...core.loop import iterate
from .launch import LaunchError

# (solver, y, A, backend) -> what must agree. It solves the tiny problem with the variant that `solver` needs.
Trial = Callable[[Any, Tensor, Tensor, str], list[Tensor]]

AUTO_DEVICES = {"cuda"}  # ROCm's devices have this type too
VERDICTS: dict[Hashable, bool] = {}

_LOCK = threading.Lock()
_INSTALLED = importlib.util.find_spec("triton") is not None


def register(
    kind: type, suits: Suits, trial: Trial, variant: Callable[[Any], Hashable] = lambda _: None, *, nets: bool = False
) -> Callable[[Kernel], Kernel]:
    """Register a kernel for cards, and for the interpreter. Each ``variant`` of it is tried by itself."""

    def key(solver: Any, problem: Problem) -> Hashable:
        return kind, nets, variant(solver), problem.y.device, problem.y.dtype

    def allowed(solver: Any, problem: Problem) -> bool | str:
        y, named = problem.y, problem.backend == "triton"
        if not (named or y.device.type in AUTO_DEVICES):
            return False
        if not _INSTALLED:
            return "Triton is not installed"
        if y.is_cpu and os.environ.get("TRITON_INTERPRET") != "1":
            return "its kernel needs tensors on a CUDA or ROCm device, or TRITON_INTERPRET=1"
        verdict = suits(solver, problem)
        if named or verdict is not True:
            return verdict
        if key(solver, problem) not in VERDICTS and _is_busy(y):
            return False
        return _verdict(kind, key(solver, problem), functools.partial(_compare, trial, solver, y.dtype, y.device))

    def add(run: Kernel) -> Kernel:
        def guarded(solver: Any, problem: Problem, state: Any) -> Run:
            if problem.backend == "triton":
                return run(solver, problem, state)
            try:
                return run(solver, problem, state)
            except LaunchError as error:  # each size compiles anew, so the trial does not speak for all
                _reject(kind, key(solver, problem), error)
                return iterate(solver, problem, state)

        for device in ("cpu", "cuda"):
            register_kernel(kind, device=device, backend="triton", suits=allowed, nets=nets)(guarded)
        return run

    return add


def _is_busy(y: Tensor) -> bool:
    """Whether a trial would be captured in a CUDA graph, or would wait for the backward pass that it is part of."""
    return (y.is_cuda and torch.cuda.is_current_stream_capturing()) or torch._C._current_graph_task_id() != -1


def _verdict(kind: type, key: Hashable, compare: Callable[[], None]) -> bool:
    if key not in VERDICTS:
        # A new thread has none of the caller's modes: no inference mode, no checkpoint, no dispatch mode.
        with _LOCK, ThreadPoolExecutor(1) as pool:
            if key not in VERDICTS:
                error = pool.submit(compare).exception()
                VERDICTS[key] = error is None
                if error is not None:
                    _reject(kind, key, error)
    return VERDICTS[key]


def _reject(kind: type, key: Hashable, error: BaseException) -> None:
    VERDICTS[key] = False
    cause = f"{type(error).__name__}: {str(error).strip()[-300:]}"
    warnings.warn(
        f"The Triton kernel of {kind.__name__} failed on this device ({cause}), so the torch path runs instead. "
        "Pass backend='torch' to skip the kernel.",
        RuntimeWarning,
        stacklevel=2,
    )


def _compare(trial: Trial, solver: Any, dtype: torch.dtype, device: torch.device) -> None:
    # No size is a power of two, a column is zero, and the rows need more than one warp.
    draw: dict[str, Any] = {"generator": torch.Generator().manual_seed(0), "dtype": dtype, "device": "cpu"}
    A, x = torch.randn(300, 7, **draw) / 300**0.5, 2 * torch.randn(3, 7, **draw)
    A[:, 2], x[:, ::3] = 0, 0
    y = x @ A.T + 0.05 * torch.randn(3, 300, **draw)
    answers = [trial(solver, y.to(device), A.to(device), backend) for backend in ("triton", "torch")]
    for ours, expected in zip(*answers, strict=True):
        distance = float((ours - expected).detach().norm() / expected.detach().norm())
        if not distance <= 3 * eps(y) ** 0.5:
            raise ArithmeticError(f"its answer is off by {distance:.1e} of the torch path's")
