"""What a solver defines, and the options that every solver has."""

import inspect
import math
from typing import Any, ClassVar, Literal, TypedDict, Unpack

import torch
from torch import Tensor

from ..base.checks import check_choice, check_count, require, suggestion
from ..base.part import Part, argument_names, yielding
from ..base.tensors import real_dtype
from ..operators import Operator
from .implicit import attach
from .layer import Knob, Layer, Plan
from .problem import Backend, Problem
from .solution import Solution
from .stage import Stage, Stages

Gradient = Literal["auto", "implicit", "backprop"]

OPTIONS = {"max_iter": None, "tol": None, "validate": True, "backend": "auto", "gradient": "auto"}
_ONE_STAGE = (Stage(),)


class Options(TypedDict, total=False):
    """The keywords of :class:`Solver`."""

    max_iter: int | None
    tol: float | None
    validate: bool
    backend: Backend
    gradient: Gradient


class _Nothing(TypedDict):
    pass


class Algorithm(Part):
    """The methods and settings that the loop reads. :class:`Solver` adds those that a user calls.

    Attributes:
        default_max_iter: The limit on steps when ``max_iter`` is None.
        default_tol: The tolerance when ``tol`` is None, in single and in double precision.
        measure_every: Steps between measures. Raise it when a measure costs as much as a step.
        diverged_above: A larger measure ends a problem as ``DIVERGED``.
        needs_matrix: Whether it reads every entry of A. ``problem.A`` is then a ``Dense``, and an operator that is too
            large to build is refused.
        least_squares: Whether the rows matter only through ``|y - A x|^2``, and not by their number. ``sample_weight``
            then always scales them; otherwise whole weights repeat them.
        gaussian_loss: If false, only whole weights are taken.
        nearest_unrolled: The solver that ``unroll`` suggests, if this one has no knobs.
        solution_type: A subclass of ``Solution`` to return.
        signal_dims: How many axes of y and x belong to one problem.
    """

    default_max_iter: ClassVar[int] = 1000
    default_tol: ClassVar[tuple[float, float]] = (1e-6, 1e-10)
    measure_every: ClassVar[int] = 1
    diverged_above: ClassVar[float] = 1e37
    needs_matrix: ClassVar[bool] = False
    falls_back_on_products: ClassVar[bool] = False  # whether such an operator is handed over as it is instead
    nearest_unrolled: ClassVar[str] = "ProximalGradient"
    solution_type: ClassVar[type[Solution]] = Solution
    signal_dims = 1
    call_settings: ClassVar[tuple[str, ...]] = ()  # plain attributes that a call may set
    matrices_fit_any_A: ClassVar[bool] = False  # whether what a net learns under "matrices" is free of A's shape
    least_squares: ClassVar[bool] = False
    gaussian_loss = True
    is_direct: ClassVar[bool] = False
    for_x_alone: ClassVar[dict[str, Any]] = {}  # attributes to set in a call that returns no Solution

    max_iter: int | None
    tol: float | None
    validate: bool
    backend: Backend
    gradient: Gradient

    def __init__(
        self,
        *,
        max_iter: int | None = None,
        tol: float | None = None,
        validate: bool = True,
        backend: Backend = "auto",
        gradient: Gradient = "auto",
        **unknown: Unpack[_Nothing],
    ) -> None:
        for name in unknown:
            known = argument_names(type(self))
            raise TypeError(f"{type(self).__name__} takes {', '.join(known)}, not {name}{suggestion(name, known)}.")
        super().__init__()
        self.__dict__.update(max_iter=max_iter, tol=tol, validate=validate, backend=backend, gradient=gradient)
        check_options(self)

    def start(self, problem: Problem) -> Any:
        """Return the first :class:`State`."""
        raise NotImplementedError(f"{type(self).__name__} must define start(problem).")

    def step(self, problem: Problem, state: Any, layer: Layer) -> Any:
        """Return the next state, in new tensors. Multiply by the layer's values wherever a net should learn."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state, layer).")

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        """Return how far each problem is from convergence, without units: ``[...]`` or ``[..., 1]``."""
        raise NotImplementedError(f"{type(self).__name__} must define measure(problem, state, previous).")

    def check(self, problem: Problem) -> None:
        """Optional: raise if the solver cannot take this problem. Read values only if ``problem.validate``."""

    def objective(self, problem: Problem, state: Any) -> Tensor | None:
        """Optional: return what the solver minimises, per problem."""
        return None

    def extras(self, problem: Problem, state: Any) -> dict[str, Any]:
        """Optional: return further attributes for the Solution. Each tensor starts with the batch shape."""
        return {}

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        """Optional: return what a net can learn, by the names that ``step`` reads from its layer."""
        raise NotImplementedError(
            f"{type(self).__name__} does not unroll, as it defines no knobs(plan) to train;  "
            f"the nearest solver that does is {self.nearest_unrolled}."
        )

    def differentiate(self, problem: Problem, state: Any) -> Any:
        """Return the final state with its implicit gradient. The default takes it as a fixed point of ``step``."""
        first = self.start(problem)
        with torch.no_grad():
            second = self.step(problem, first, Layer()).tensor_fields()
        # What the step only hands on was computed by `start`, which is where its gradient comes from.
        constants = {name: value for name, value in first.tensor_fields().items() if second[name] is value}
        return attach(lambda z: self.step(problem, z.replace(**constants), Layer(problem.max_iter)), state, problem)

    @yielding
    def stages(self, problem: Problem) -> Stages:
        """Optional: return a list of stages, each of which begins at the answer of the one before.

        Where later stages depend on earlier results, write a generator: ``run = yield Stage(...)``. Its answer is the
        run that it returns, or else the last. Either way that must solve the call's own problem, as the objective and
        the gradient assume so.
        """
        return _ONE_STAGE

    @yielding
    def limits(self, y: Tensor, A: Operator) -> tuple[int, float]:
        """Optional: return the call's ``max_iter`` and ``tol``, if their defaults depend on the problem."""
        default_tol = self.default_tol[real_dtype(y.dtype) == torch.float64]
        return self.max_iter or self.default_max_iter, default_tol if self.tol is None else self.tol

    def numbers_held(self, problem: Problem) -> int:
        """About how many numbers one problem needs at once, for sizing the parts of a batch."""
        m, n = problem.A.shape[-2:]
        factors = 4 * min(m, n) * max(m, n) if self.needs_matrix else 0
        return 64 * (m + n) * math.prod(problem.y.shape[len(problem.batch) : -1]) + factors

    def check_parts(self) -> None:
        """Optional: raise if a prior or a penalty does not suit. Each call asks, as it may replace them."""

    @yielding
    def config(self) -> dict[str, Any]:
        given = Part.config(self).items()
        own = inspect.signature(type(self).__init__).parameters if type(self).__init__ is not Algorithm.__init__ else ()
        return {name: value for name, value in given if name not in OPTIONS or name in own or value != OPTIONS[name]}


def check_options(solver: Algorithm) -> Algorithm:
    """Return the solver, or raise if one of its options is wrong."""
    if solver.max_iter is not None:
        check_count("max_iter", solver.max_iter)
    if solver.tol is not None:
        require(0 <= solver.tol < float("inf"), "tol", solver.tol, "zero or positive")
    check_choice("validate", solver.validate, (True, False))
    check_choice("backend", solver.backend, ("auto", "torch", "compiled", "triton"))
    check_choice("gradient", solver.gradient, ("auto", "implicit", "backprop"))
    return solver
