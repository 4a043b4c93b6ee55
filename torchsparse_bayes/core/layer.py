"""What a solver declares in order to unroll, and what each of its steps then receives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from torch import Tensor

from ..base.linalg import apply_adjoint
from ..base.part import Part
from ..operators import Operator
from ..priors import Prior

P = TypeVar("P", bound=Part)

GROUPS = ("threshold", "step", "prior", "prior_per_coefficient", "coupling", "matrices")


@dataclass(frozen=True)
class Plan:
    """The arguments of ``unroll``. Of A it keeps the last two sizes, and whether it is complex."""

    n_layers: int
    learn: tuple[str, ...]
    tied: bool
    init: Literal["auto", "exact"]
    matrix_shape: tuple[int, ...] | None = None
    signal_shape: tuple[int, ...] | None = None
    is_complex: bool = False
    checkpoint: bool = False

    def n_coefficients(self, group: str) -> int:
        """Return N, or raise the error that says ``group`` needs it."""
        if self.matrix_shape is not None:
            return self.matrix_shape[-1]
        if self.signal_shape is None:
            raise ValueError(f"learn={group!r} needs the signal's size: pass A= or signal_shape= to unroll.")
        return math.prod(self.signal_shape)


@dataclass(frozen=True)
class Knob:
    """A value that a net can learn. A step reads it from its :class:`Layer`.

    Attributes:
        group: The name in ``learn`` that trains it, which may be a name of your own. Otherwise it stays at ``initial``.
        initial: One number, or one per layer.
        kind: "scale" multiplies ``initial`` by a factor between ``1 / limit`` and ``limit``;
            "shift" adds a term between ``-limit`` and ``limit``.
        limit: The bound, which holds whatever the optimiser does.
        shape: Its shape in each layer.
        shared: Whether all layers use one value.
        skip: How many of the first and of the last layers go without it, because it could not change the output.
    """

    group: str
    initial: float | Sequence[float] = 1.0
    kind: Literal["scale", "shift"] = "scale"
    limit: float = 1e4
    shape: tuple[int, ...] = ()
    shared: bool = False
    skip: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Layer:
    """The number of a step, counted from zero, and its knobs' values. A fixed solver's layers hold no values."""

    index: int = 0
    values: Mapping[str, Tensor] = field(default_factory=dict)

    def get(self, name: str, default: float = 1.0) -> Tensor | float:
        """Return a knob's value, or ``default`` if this layer has none."""
        return self.values.get(name, default)

    @property
    def threshold(self) -> Tensor | float:
        """The multiplier of the threshold."""
        return self.get("threshold")

    @property
    def step(self) -> Tensor | float:
        """The multiplier of the step."""
        return self.get("step")

    def prior(self, prior: P, reference: Tensor, prefix: str = "prior") -> P:
        """Return a prior, on coefficients or on states, as knobs like those of :func:`prior_knobs` have moved it."""
        offsets = {n: self.values[f"{prefix}_{n}"] for n in prior.declared if f"{prefix}_{n}" in self.values}
        return prior.shifted(offsets, reference) if offsets else prior

    def matrix_change(self) -> Tensor | None:
        """Return what the knob of :func:`matrix_knobs` adds to a matrix of unit columns."""
        raw = self.values.get("matrix")
        if raw is None:
            return None
        change = raw[0] + 1j * raw[1] if len(raw) == 2 else raw[0]
        # An optimiser moves every entry by about its rate; this keeps that small beside a column.
        return change / (10 * raw.shape[1] ** 0.5)

    def adjoint(self, A: Operator, r: Tensor) -> Tensor:
        """Return A^H r, with the matrix that this layer has learned."""
        change = self.matrix_change()
        if change is None:
            return A.adjoint(r)
        return A.adjoint(r) + apply_adjoint(change, r) * type(A).column_norms(A)


def prior_knobs(prior: Prior, plan: Plan, prefix: str = "prior") -> dict[str, Knob]:
    """Offsets of the prior's hyperparameters, shared by the layers, if the plan learns them."""
    for group in ("prior_per_coefficient", "prior"):
        if group in plan.learn:
            each = () if group == "prior" else (plan.n_coefficients(group),)
            return {
                f"{prefix}_{name}": Knob(group, 0.0, "shift", 8.0, (*each, *shape), shared=True)
                for name, shape in prior.learnable().items()
            }
    return {}


def matrix_knobs(plan: Plan) -> dict[str, Knob]:
    """A change per layer to the matrix that maps the residual back, if the plan learns it."""
    if "matrices" not in plan.learn:
        return {}
    if plan.matrix_shape is None:
        raise ValueError("learn='matrices' needs the matrix's shape: pass A= to unroll.")
    return {"matrix": Knob("matrices", 0.0, "shift", 20.0, (2 if plan.is_complex else 1, *plan.matrix_shape))}
