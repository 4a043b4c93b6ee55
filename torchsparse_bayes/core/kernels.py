"""The choice of a backend. Kernels are registered for a solver class and a device; no solver knows of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from ..base.checks import check_choice, readable
from ..base.derivatives import in_forward_mode
from ..base.part import overridden
from .algorithm import Algorithm
from .problem import Problem
from .stage import Run

Kernel = Callable[[Any, Problem, Any], Run]
Suits = Callable[[Any, Problem], bool | str]
K = TypeVar("K", bound=Kernel)

# The methods that a subclass may override and keep its base's kernel, as no step reads them.
_OUTSIDE_THE_LOOP = {
    *("start", "stages", "limits", "check", "check_parts", "check_values", "objective", "extras", "knobs"),
    *("differentiate", "solve", "unroll", "bind", "config", "extra_repr", "sample", "log_prob"),
}


@dataclass(frozen=True)
class _Entry:
    run: Kernel
    backend: str
    device: str
    suits: Suits | None
    nets: bool


_KERNELS: dict[type, list[_Entry]] = {}


def register_kernel(
    solver: type, *, device: str = "cpu", backend: str = "compiled", suits: Suits | None = None, nets: bool = False
) -> Callable[[K], K]:
    """Register the decorated function ``(solver, problem, state) -> Run`` to run in place of the loop.

    It must take the steps that ``step`` would if ``problem.plain``, and must not write in ``state``. It serves a
    subclass too, unless that overrides a method that the steps use. The last one registered is tried first.

    Args:
        solver: The class.
        device: The type of the device that it runs on.
        backend: The name that asks for it: "compiled" or "triton".
        suits: A function ``(solver, problem)`` that returns True, or else the reason why it cannot take this call.
        nets: Whether it is for the unrolled net, and so carries gradients, instead of for the fixed solver.
    """
    if not (isinstance(solver, type) and issubclass(solver, Algorithm)):
        raise TypeError(f"register_kernel takes a subclass of Solver, as in @register_kernel(Mine); got {solver!r}.")
    check_choice("backend", backend, ("compiled", "triton"))

    def add(run: K) -> K:
        _KERNELS.setdefault(solver, []).insert(0, _Entry(run, backend, device, suits, nets))
        return run

    return add


def acts_as(part: Any, *kinds: type) -> bool:
    """Whether ``part`` is of one of these classes, or of a subclass that overrides nothing that a step could use."""
    return any(isinstance(part, kind) and not _changes(part, kind) for kind in kinds)


def _changes(part: Any, kind: type) -> set[str]:
    own = set() if type(part) is kind else overridden(type(part), kind) - _OUTSIDE_THE_LOOP
    if isinstance(part, Algorithm):
        own.discard("forward")
    return own | (part.__dict__.keys() & {"step", "measure", "prox", "posterior"})


def choose(solver: Algorithm, problem: Problem) -> Kernel | None:
    """The kernel for this stage, or None for the torch path. A backend that was asked for by name must have one."""
    is_net = problem.layers is not None
    if problem.backend == "torch" or in_forward_mode():
        return None
    # Triton's kernels are torch operators, which torch.compile follows. Unasked, it does its own fusing.
    compiles = problem.backend == "triton" and torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    plain, reason, elsewhere = compiles or readable(problem.y), "", ""
    for kind in type(solver).__mro__ if plain else ():
        for entry in _KERNELS.get(kind, ()):
            if entry.nets != is_net or problem.backend not in ("auto", entry.backend):
                continue
            if entry.device != problem.y.device.type:
                elsewhere = f"its kernel needs tensors on the {entry.device.upper()}"
            elif changes := _changes(solver, kind):
                reason = f"it overrides {', '.join(sorted(changes))}, which the kernel of {kind.__name__} would skip"
            elif isinstance(verdict := entry.suits is None or entry.suits(solver, problem), str) or not verdict:
                reason = verdict or "its kernel does not suit this call"
            else:
                return entry.run if is_net or not (problem.history or problem.iterates) else None
    if problem.backend == "triton" or (problem.backend == "compiled" and not is_net):
        reason = (
            reason
            or elsewhere
            or ("it has no kernel" if plain else "kernels cannot run under compile, export, trace or vmap")
        )
        raise ValueError(
            f"{type(solver).__name__} cannot use backend={problem.backend!r}: {reason}. Use 'auto' or 'torch'."
        )
    return None
