"""What a solve returns, and the warning when it falls short."""

import enum
import inspect
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..base.tensors import dtype_name


class Status(enum.IntEnum):
    """What happened to one problem. Compare it with ``Solution.status``."""

    CONVERGED = 0
    COMPLETED = 1  # a net, or tol=0, ran its steps
    MAX_ITER = 2
    STALLED = 3
    NOT_MIXED = 4
    TARGET_MISSED = 5
    DIVERGED = 6
    NONFINITE = 7


class ConvergenceWarning(UserWarning):
    """Some problems of a call fell short. ``solve(...).status`` says which."""


_ADVICE = {
    Status.MAX_ITER: "reached max_iter={max_iter} before tol={tol:.2g}; raise max_iter or tol",
    Status.STALLED: (
        "cannot be brought to tol={tol:.2g} in {dtype}; raise tol or use double precision, and standardise A's "
        "columns if their norms differ widely"
    ),
    Status.NOT_MIXED: "have chains that did not mix; raise n_samples and burn_in",
    Status.TARGET_MISSED: "cannot reach the radius, SNR or PAPR that was asked for; relax it",
    Status.DIVERGED: "diverged; use smaller steps or blocks",
    Status.NONFINITE: "hold NaN or inf; check those rows of the input",
}


class Lazy:
    """An extra that is computed when first read, with or without gradients as the call was.

    ``compute`` is given the function that takes a tensor from the problem's batch shape to the user's. It must hold
    copies of whatever the user could change in the meantime.
    """

    def __init__(self, compute: Callable[[Callable[[Tensor], Tensor]], Any]) -> None:
        self.compute, self.with_gradient = compute, torch.is_grad_enabled()


class Extras(dict[str, Any]):
    """A Solution's extras. However it is read, it gives the value of a :class:`Lazy` one."""

    def __init__(self, values: dict[str, Any], shaped: Callable[[Any], Any]) -> None:
        super().__init__({name: shaped(value) for name, value in values.items()})
        self._shaped = shaped

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        if isinstance(value, Lazy):
            with torch.set_grad_enabled(value.with_gradient):
                value = self[name] = value.compute(self._shaped)
        return value

    def __iter__(self) -> Iterator[str]:  # with this, dict(extras) and ** go through __getitem__
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name: str, *default: Any) -> Any:
        self.get(name)
        return super().pop(name, *default)

    def items(self) -> Any:
        return dict(self).items()

    def values(self) -> Any:
        return dict(self).values()

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The answer to a batch of problems, and how it was reached.

    A solver's further results, which its docstring lists as extras, are attributes too.

    Attributes:
        x: ``[..., N]``.
        status: ``[...]``, a :class:`Status` per problem.
        n_iter: ``[...]``, the number of steps in the run that gave x.
        total_iter: ``[...]``, the steps of all stages, such as starts and restarts.
        measure: ``[...]``, the final value that is compared with ``tol``.
        objective: ``[...]``, or None if the solver has none.
        backend: "torch", "compiled" or "triton", whichever ran.
        history: ``[K, ...]``, the objective (or else the measure) after each step, if asked for.
        iterates: ``[K, ..., N]``, x after each step, if asked for. A problem that has stopped repeats its last.

    >>> import torch, torchsparse_bayes as tsb
    >>> solution = tsb.Lasso(1.0).solve(torch.tensor([3.0, 0.5]), torch.eye(2))
    >>> solution.x, bool(solution.status == tsb.Status.CONVERGED)
    (tensor([2., 0.]), True)
    """

    x: Tensor
    status: Tensor
    n_iter: Tensor
    measure: Tensor
    objective: Tensor | None
    backend: str
    history: Tensor | None = None
    iterates: Tensor | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    total_iter: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        """``[...]``, whether the status is ``CONVERGED``."""
        return self.status == Status.CONVERGED

    def __getattr__(self, name: str) -> Any:
        extras = self.__dict__.get("extras", {})
        if name not in extras:
            public = sorted(key for key in extras if not key.startswith("_"))
            raise AttributeError(f"This Solution has no {name!r}. The estimate is x, and its extras are {public}.")
        return extras[name]

    def __repr__(self) -> str:
        parts = [f"x={list(self.x.shape)} {dtype_name(self.x)}"]
        if self.status.numel() and not self.x.is_meta:
            parts += [f"{count} {status.name}" for status, count in _tally(self.status).items()]
            parts += [f"n_iter<={int(self.n_iter.max())}", f"measure<={float(self.measure.max()):.2g}"]
        parts += [f"backend={self.backend}", *(name for name in self.extras if not name.startswith("_"))]
        return f"Solution({', '.join(parts)})"


def _tally(status: Tensor) -> dict[Status, int]:
    counts = torch.bincount(status.flatten().long(), minlength=len(Status)).tolist()
    return {Status(code): count for code, count in enumerate(counts) if count}


def warn_if_short(name: str, status: Tensor, differentiated: bool, **settings: Any) -> None:
    """Give the call's one warning, if any problem needs it."""
    short = {code: count for code, count in _tally(status).items() if code in _ADVICE}
    if short:
        text = ". ".join(
            f"{count} of {status.numel()} problems ({code.name}) {_ADVICE[code].format(**settings)}"
            for code, count in short.items()
        )
        warn(
            f"{name}: {text}."
            + (" Their gradients assume convergence, so they are inaccurate." if differentiated else "")
        )


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Raise a warning at the first line outside this package and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch", "torchsparse_bayes"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
