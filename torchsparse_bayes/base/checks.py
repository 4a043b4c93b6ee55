"""Checks of values. Every message names the argument, the value and the remedy."""

import cmath
import difflib
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

Range = Literal["any", "real", "nonnegative", "positive", "probability", "flag", "count", "whole"]

COUNTS = {"count": 1, "whole": 0}  # the least that each may be

_RANGES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "nonnegative": ("zero or positive", lambda v: v >= 0),
    "positive": ("positive", lambda v: v > 0),
    "probability": ("between 0 and 1", lambda v: (v >= 0) & (v <= 1)),
    "flag": ("true or false", lambda v: (v == 0) | (v == 1)),
}


def tracing() -> bool:
    """Whether torch.compile, export, jit.trace or a torch.func transform is running, so values cannot be read."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or torch.jit.is_tracing()


def readable(x: Any) -> bool:
    """Whether the host can read the values of ``x``."""
    if not isinstance(x, Tensor):
        return True
    return not (tracing() or x.is_meta or isinstance(x, torch._subclasses.FakeTensor))


def on_host(x: Tensor) -> bool:
    """Whether ``x`` is a plain tensor on the CPU, which a kernel can take and which costs no wait to read."""
    return x.is_cpu and readable(x)


def require(holds: Tensor | bool, name: str, value: Any, rule: str) -> None:
    """Raise unless ``holds`` everywhere, quoting the first entry of ``value`` that breaks ``rule``."""
    if holds is True or not readable(holds) or bool(holds.all() if isinstance(holds, Tensor) else holds):
        return
    place = ""
    if isinstance(holds, Tensor):
        index = tuple((~holds).nonzero()[0].tolist())
        value = torch.as_tensor(value).expand(holds.shape)[index].item()
        place = f" at index {list(index)}" if index else ""
    raise ValueError(f"{name} must be {rule}, got {value!r}{place}.")


def check_finite(name: str, x: Tensor, remedy: str = "") -> None:
    # One sum is much cheaper than a mask, and only overflow makes it cry wolf.
    if readable(x) and not cmath.isfinite((x.detach() if x.requires_grad else x).sum().item()):
        require(x.isfinite(), name, x, f"finite{remedy}")


def check_range(name: str, value: Any, valid: Range) -> None:
    is_tensor = isinstance(value, Tensor)
    if valid != "any" and (value.is_complex() if is_tensor else isinstance(value, complex)):
        raise ValueError(f"{name} must be real, got a complex value.")
    if is_tensor:
        check_finite(name, value)
    else:
        require(value == value and abs(value) != float("inf"), name, value, "finite")
    if valid in _RANGES:
        rule, holds = _RANGES[valid]
        require(holds(value), name, value, rule)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if isinstance(value, Tensor) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def suggestion(name: str, known: Sequence[str]) -> str:
    """A remark that names what a misspelt ``name`` may have meant, or nothing."""
    close = difflib.get_close_matches(name, known, 1)
    return f" (did you mean {close[0]}?)" if close else ""


def check_type(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, such as {example}; got {value!r}.")


def check_shape(name: str, shape: int | Sequence[int]) -> tuple[int, ...]:
    """Return a signal's shape as a tuple of positive integers."""
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    require(len(sizes) > 0, name, shape, "a length or a tuple of lengths")
    return tuple(check_count(name, size) for size in sizes)


def broadcast(name: str, shape: Sequence[int], batch: Sequence[int]) -> tuple[int, ...]:
    """Broadcast the batch shape of the argument ``name`` with that of the arguments before it."""
    if not shape:
        return tuple(batch)
    width = max(len(shape), len(batch))
    ours, theirs = ((1,) * (width - len(sizes)) + tuple(sizes) for sizes in (shape, batch))
    if any(a != 1 and b != 1 and a != b for a, b in zip(ours, theirs, strict=True)):
        raise ValueError(
            f"{name} has batch shape {list(shape)}, which does not broadcast with the batch shape {list(batch)} "
            "of the other arguments; give one entry per problem, or one for all."
        )
    return tuple(b if a == 1 else a for a, b in zip(ours, theirs, strict=True))
