"""Handing a problem to a Triton kernel, through an operator of ``torch.library`` that makes one launch."""

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.checks import readable
from ...base.tensors import like, real_dtype
from ...core import Problem, Run, State
from ...core.loop import judge, progress_bar
from ...operators import Operator
from ..numba.launch import column_rows

Operation = Callable[[list[Tensor], list[Tensor], list[int], int, list[int]], None]

_MOST_ROWS = 8192  # a program keeps a residual in its registers
INTERPRETED_LANES = 64  # the interpreter pays by the instruction, whatever the size of its tile
_WORK = 2**26  # coordinate updates in a launch, so that it ends within about a second and Ctrl-C is heard
_AT_ONCE = 2**10  # problems that a card is taken to run side by side


class LaunchError(RuntimeError):
    """Triton raises errors of many kinds, from its own to those of the C compiler."""


def fits(problem: Problem) -> bool | str:
    """Whether the serial kernels can hold a column."""
    return problem.A.shape[-2] <= _MOST_ROWS or f"its kernel takes at most {_MOST_ROWS} rows"


@functools.cache
def kernels(name: str) -> Any:
    return importlib.import_module(f"{__package__}.{name}_kernel")


def power_of_two(size: int) -> int:
    return 1 << max(size - 1, 0).bit_length()


def pointer(value: Tensor) -> Tensor:
    return torch.view_as_real(value) if value.is_complex() else value


def strided(value: Tensor) -> tuple[Tensor, int, int]:
    """A table as a kernel takes it: with its first two strides, which are zero where it is broadcast."""
    value = pointer(value)
    return value, value.stride(0) * (value.shape[0] > 1), value.stride(1) * (value.shape[1] > 1)


def start(kernel: Any, programs: int, reference: Tensor, *arguments: Any, **options: Any) -> None:
    """Launch on the device of ``reference``."""
    # The interpreter computes with NumPy, which would warn of the branch that a `where` drops.
    with torch.cuda.device(reference.device) if reference.is_cuda else np.errstate(all="ignore"):
        try:
            if programs:
                kernel[programs,](*arguments, **options)
        except Exception as error:
            raise LaunchError(f"Triton could not compile or launch {kernel.fn.__module__}: {error}") from error


def operation(name: str, rows_a_warp: int = 256) -> Operation:
    """Register the function ``solve`` of a serial kernel. ``shape`` begins with M; ``flags`` are its own constants."""

    def run(state: list[Tensor], data: list[Tensor], shape: list[int], steps: int, flags: list[int]) -> None:
        is_complex, size = any(value.is_complex() for value in data), state[0].shape[0]
        m = shape[0] * (1 + is_complex)
        rows, lanes = max(power_of_two(m), 32), min(power_of_two(size), INTERPRETED_LANES) if state[0].is_cpu else 1
        tensors = tuple(map(pointer, state)), tuple(map(strided, data))
        arguments = (*tensors, (m, *shape[1:]), size, steps, *flags, is_complex, lanes, rows)
        options = {"num_warps": min(max(rows // rows_a_warp, 1), 16), "num_stages": 1}
        if torch.version.hip is None:  # unless told what it may use, NVIDIA's assembler spills to fit more programs
            options["maxnreg"] = min(2048 // options["num_warps"], 255)
        start(kernels(name).solve, -(-size // lanes), state[0], *arguments, **options)

    return torch.library.custom_op(f"torchsparse_bayes::{name}", run, mutates_args=["state"])


def table(value: Tensor | float, problem: Problem, own: int = 1) -> Tensor:
    """A value that broadcasts with the batch and has ``own`` axes after it, as ``[B or 1, ...]``."""
    value = value if isinstance(value, Tensor) else like(value, problem.y)
    value = value.detach()[(None,) * max(own - value.ndim, 0)]
    sizes = value.shape[value.ndim - own :]
    shared = math.prod(value.shape[: value.ndim - own]) == 1
    rows = value.reshape(1, *sizes) if shared else flat(value.expand(*problem.batch, *sizes), problem)
    return rows.resolve_conj().contiguous()


def flat(value: Tensor, problem: Problem) -> Tensor:
    """View ``[*batch, ...]`` as ``[B, ...]``."""
    return value.flatten(0, len(problem.batch) - 1)


def matrices(A: Operator, problem: Problem) -> list[Tensor]:
    """The columns as rows of a stack of matrices, and for each problem the index of its matrix."""
    stack = column_rows(A).detach().resolve_conj().reshape(-1, A.shape[-1], A.shape[-2])
    return [stack, table(torch.arange(len(stack), device=stack.device).view(*A.shape[:-2], 1), problem)]


def new_job(problem: Problem) -> list[Tensor]:
    """For each problem: whether it goes on, its count of steps, and its measure. They begin a kernel's state."""
    y, size = problem.y, math.prod(problem.batch)
    counts, measures = (y.new_zeros(size, dtype=dtype) for dtype in (torch.int64, real_dtype(y.dtype)))
    return [y.new_ones(size, dtype=torch.int32), counts, measures]


def sweep(
    run: Operation, solver: Any, problem: Problem, state: list[Tensor], data: list[Tensor], flags: Sequence[int]
) -> None:
    """Launch until every problem has stopped, or has had ``max_iter`` sweeps. The host reads once a launch."""
    size, (m, n) = math.prod(problem.batch), problem.A.shape[-2:]
    stride = max(_WORK // (max(size, _AT_ONCE) * n * (1 + m // 1024)), 1)
    with shown(solver, problem) as bar:
        for done in range(0, problem.max_iter, stride):
            if done and not (problem.plain or (readable(state[0]) and state[0].any())):
                break
            steps = min(stride, problem.max_iter - done)
            run(state, data, [m, n], steps, list(flags))
            if bar is not None:
                bar.update(steps)


def shown(solver: Any, problem: Problem) -> Any:
    """A context that gives the progress bar, or None."""
    return progress_bar(solver, problem, problem.max_iter, "step") if problem.progress else contextlib.nullcontext()


def finish(solver: Any, problem: Problem, state: State, job: Sequence[Tensor]) -> Run:
    counts, measure = job[1].view(problem.batch), job[2].view(problem.batch)
    return Run(state, measure, judge(solver, problem, state, measure), counts, "triton")
