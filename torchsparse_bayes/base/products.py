"""Matrix products in full single precision, where the caller has allowed TF32 or bfloat16 for their own.

With ten bits a solver cannot reach its tolerance. The settings are global, so they are raised while any solve or any
of its backward products is under way, and put back when the last one ends.
"""

import contextlib
import re
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_BACKENDS: Any = torch.backends
_MATMULS = (_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul)
_CONVOLUTIONS = _BACKENDS.cudnn.conv
_FULL = ("none", "ieee")
_MULTIPLIES = re.compile("[Mm]m|[Mm]v|Conv|Linalg|Cholesky|Solve|[a-z]Backward$|^Generated")  # or is a Function's

_LOCK = threading.RLock()


class _Hold:
    """While any of these is open, the settings are raised."""

    count = 0
    saved: Any = None

    def __init__(self) -> None:
        self._close = weakref.finalize(self, _Hold._release)  # also if a backward pass fails, and drops it
        with _LOCK:
            _Hold.count += 1
            if _Hold.count == 1:
                _Hold.saved = _raise_settings()

    def close(self) -> None:
        self._close()

    @staticmethod
    def _release() -> None:
        with _LOCK:
            _Hold.count -= 1
            if _Hold.count == 0:
                _restore_settings(*_Hold.saved)


def _raise_settings() -> tuple[Any, ...]:
    """torch has an older switch for products, and refuses to read it if the newer contradict it. So both are moved."""
    before, older = [(each, each.fp32_precision) for each in _MATMULS], None
    with contextlib.suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
    for each in _MATMULS:
        each.fp32_precision = "ieee"
    for each in (_BACKENDS.cudnn, _CONVOLUTIONS):  # the parent first, as a default cannot be written back
        if _CONVOLUTIONS.fp32_precision not in _FULL:
            before.insert(0, (each, each.fp32_precision))
            each.fp32_precision = "ieee"
    return before, older


def _restore_settings(before: list[tuple[Any, str]], older: str | None) -> None:
    if older is not None:
        torch.set_float32_matmul_precision(older)
    for each, value in before:
        each.fp32_precision = "none"  # a value that was inherited goes on following its parent
        if each.fp32_precision != value:
            each.fp32_precision = value


def is_reduced(x: Tensor) -> bool:
    """Whether the caller's settings would round a product with ``x``. Under torch.compile they cannot be changed."""
    if torch.compiler.is_compiling():
        return False
    if _Hold.count or _MATMULS[0].fp32_precision not in _FULL or _MATMULS[1].fp32_precision not in _FULL:
        return True
    return x.is_cuda and _CONVOLUTIONS.fp32_precision not in _FULL


def full_precision(x: Tensor) -> Any:
    """A context in which products on the device of ``x`` keep their precision."""
    return contextlib.closing(_Hold()) if is_reduced(x) else contextlib.nullcontext()


def precisely(x: Tensor, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it in full precision. It is for a checkpoint, which the backward pass replays outside the solve."""
    with full_precision(x):
        return function(*arguments)


def graph_mark() -> int:
    """A number that only the nodes of autograd made from now on will reach."""
    return torch.autograd._get_sequence_nr()


def guard_backward(outputs: Iterable[Any], mark: int) -> None:
    """Keep the precision of the backward products behind these tensors that were recorded since ``mark``."""
    stack, seen, end = [value.grad_fn for value in outputs if isinstance(value, Tensor)], set(), graph_mark()
    while stack:
        node: Any = stack.pop()
        if node is None or node in seen or not mark <= node._sequence_nr() < end:
            continue
        seen.add(node)
        stack += [parent for parent, _ in node.next_functions]
        if _MULTIPLIES.search(node.name()):
            _guard(node)


def _guard(node: Any) -> None:
    opened: list[tuple[Any, int]] = []

    def before(_: Any) -> None:
        hold = _Hold()
        opened.append((weakref.ref(hold), graph_mark()))
        torch.autograd.Variable._execution_engine.queue_callback(hold.close)  # so the pass owns it

    def after(results: Any, _: Any) -> None:
        reference, mark = opened.pop()
        if (hold := reference()) is not None:
            hold.close()
        if torch.is_grad_enabled():
            guard_backward(results, mark)

    node.register_prehook(before)
    node.register_hook(after)
