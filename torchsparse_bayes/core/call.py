"""One call of a solver or a net, from its arguments to its Solution."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..base.checks import readable, tracing
from ..base.derivatives import REMEDY, has_tangent, in_forward_mode
from ..base.part import RunMode, altered, definer, parts_of, tensors_of, trusted
from ..base.products import full_precision, graph_mark, guard_backward, is_reduced
from ..base.tensors import along, column_labels, dtype_name, safe_norm
from ..operators.base import holds_matrix
from ..operators.sparse import Sparse
from . import inputs
from .algorithm import OPTIONS, Algorithm, check_options
from .layer import Layer, Plan
from .probing import probe
from .problem import Problem
from .quick import solve_quickly
from .rows import Linear, Rows, read_weights, reshape_rows
from .solution import Extras, Lazy, Solution, Status, warn, warn_if_short
from .stage import Run
from .staging import run_in_chunks, run_stages

Layers = Callable[[Problem], Sequence[Layer]]


def call(
    solver: Algorithm,
    y: Any,
    A: Any,
    brief: bool,
    net: tuple[Plan, Layers, bool] | None,
    /,
    *,
    x0: Any = None,
    generator: torch.Generator | None = None,
    history: bool = False,
    iterates: bool = False,
    progress: bool = False,
    **overrides: Any,
) -> Any:
    """Return x if ``brief``, else the Solution. ``net`` holds a net's plan, its layers and whether it is training."""
    if net is None and torch.compiler.is_dynamo_compiling() and overrides.get("tol", solver.tol) != 0:
        # A loop that stops by its data would be traced to max_iter, so it runs eagerly between two graphs.
        records = {"history": history, "iterates": iterates, "progress": progress}
        return torch.compiler.disable(call)(
            solver, y, A, brief, net, x0=x0, generator=generator, **records, **overrides
        )
    plan, layers, training = net or (None, None, False)
    # A user's solver may have a hyperparameter of this name.
    weights = (
        None
        if "sample_weight" in solver.declared and overrides.get("sample_weight") is not None
        else overrides.pop("sample_weight", None)
    )
    if overrides:
        options = {name: overrides.pop(name) for name in OPTIONS if name in overrides}
        if isinstance(solver, Linear) and "fit_intercept" in overrides:
            options["fit_intercept"] = overrides.pop("fit_intercept")
        solver = inputs.override(check_options(altered(solver, **options)), overrides)
    if net is None and x0 is None and weights is None and not (history or iterates or progress):
        answer = solve_quickly(solver, y, A, brief)
        if answer is not None:
            return answer
    solver.check_parts()
    validate = solver.validate and not tracing()
    labels = column_labels(A)
    solver, y, A, x0 = inputs.on_one_device(solver, y, A, x0)
    y, A, x0, batch = inputs.prepare(solver, y, A, x0, validate)
    if weights is not None:
        weights, batch = read_weights(weights, y, batch, validate)

    mark = graph_mark() if is_reduced(y) and torch.is_grad_enabled() else None
    with _without_autocast(y), full_precision(y):
        whole, signal = batch or (1,), y.shape[y.ndim - solver.signal_dims : -1]
        y = y if y.shape[: -solver.signal_dims] == whole else y.expand(*whole, *signal, -1)
        x0 = None if x0 is None else x0.expand(*whole, *signal, -1)
        bad = None
        if not validate:
            y, x0, bad = _set_aside(y, A, x0, whole)
        elif not trusted(A) and readable(y):
            probe(A, whole)
        counted = plan is not None or solver.tol == 0
        rows = reshape_rows(solver, y, A, weights, plan is not None and "matrices" in plan.learn, counted)
        y, A = rows.y, rows.A
        mode = RunMode(y, training, plan is not None and not validate, counted, solver.backend != "torch")
        solver = inputs.resolve(solver, mode)
        solver = altered(solver, **solver.for_x_alone) if brief and solver.for_x_alone else solver
        max_iter, tol = (plan.n_layers, 0.0) if plan else type(solver).limits(solver, y, A)
        problem = Problem(
            y, inputs.working_operator(solver, A), x0, safe_norm(y), whole, tol, max_iter, plan, generator, validate,
            solver.backend, history, iterates, progress, labels=labels,
        )  # fmt: skip
        problem = rows.with_weights(problem)
        solver.check(problem)
        if torch.jit.is_tracing() and not (problem.plain or solver.is_direct):
            warn(
                f"A trace cannot stop or restart by its data, so {type(solver).__name__} takes all {max_iter} steps "
                "from its first start. Trace solver.unroll(n_layers), or set tol=0 and max_iter.",
                UserWarning,
            )
        if layers is not None:
            run, implicit = run_stages(solver, problem.replace(layers=layers(problem))), False
        else:
            run, implicit = _run_fixed(solver, problem, brief)
        solution = _finish(solver, problem, run, rows, bad, brief, single=not batch)
    if mark is not None:
        guard_backward([*vars(solution).values(), *dict.values(solution.extras)], mark)

    if (validate or not problem.plain) and readable(run.status) and solution.status.any():
        settings = {"max_iter": max_iter, "tol": tol, "dtype": dtype_name(y)}
        warn_if_short(type(solver).__name__, solution.status, implicit, **settings)
    return solution.x if brief else solution


def _without_autocast(y: Tensor) -> Any:
    device = y.device.type
    active = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if active else contextlib.nullcontext()


def _set_aside(y: Tensor, A: Any, x0: Tensor | None, batch: tuple[int, ...]) -> tuple[Tensor, Tensor | None, Tensor]:
    """Find the problems whose input is not finite, and give them zeros, which cannot harm a shared gradient."""
    bad = ~y.isfinite().flatten(len(batch)).all(-1)
    if x0 is not None:
        bad = bad | ~x0.isfinite().flatten(len(batch)).all(-1)
        x0 = x0.masked_fill(along(bad, x0), 0)
    if holds_matrix(A):
        bad = bad | ~(0 * A.matrix.detach()).sum((-2, -1)).isfinite()
    elif isinstance(A, Sparse):
        bad = bad | ~A.values.detach().isfinite().all()
    return y.masked_fill(along(bad, y), 0), x0, bad


def _run_fixed(solver: Algorithm, problem: Problem, brief: bool) -> tuple[Run, bool]:
    """Run, and attach the gradient that the call asks for. Also return whether that is the implicit one."""
    if in_forward_mode() and any(has_tangent(tensor) for tensor in _inputs(solver, problem)):
        if solver.gradient == "backprop" or (solver.gradient == "auto" and problem.plain) or solver.is_direct:
            with torch.enable_grad():  # the steps that carry gradients also carry tangents
                return run_stages(solver, problem), False
        raise RuntimeError(f"{type(solver).__name__} has no forward-mode derivative at its solution. {REMEDY}")
    if not (torch.is_grad_enabled() and _needs_gradient(solver, problem)):
        with torch.no_grad():
            return run_in_chunks(solver, problem) if brief and not tracing() else run_stages(solver, problem), False
    for part in parts_of(solver):
        for name in getattr(part, "without_gradient", ()):
            if getattr(getattr(part, name), "requires_grad", False):
                raise ValueError(
                    f"{name} requires a gradient, but {type(part).__name__} is piecewise constant in it, so there is "
                    "none. Detach it, or train solver.unroll(n_layers), which uses a surrogate."
                )
    if solver.gradient == "backprop" or (
        solver.gradient == "auto" and (problem.plain or _outgrew_gradient(type(solver)))
    ):
        return run_stages(solver, problem.replace(backend="torch")), False
    with torch.no_grad():
        run = run_stages(solver, problem)
    return run.replace(state=solver.differentiate(problem, run.state.map_tensors(Tensor.detach))), True


def _outgrew_gradient(kind: type[Algorithm]) -> bool:
    """Whether a subclass has changed the step for which its base wrote ``differentiate``."""
    if kind.differentiate is Algorithm.differentiate or getattr(definer(kind, "step"), "is_trusted", False):
        return False
    bases = [base for base in kind.__mro__ if issubclass(base, Algorithm) and base.differentiate is kind.differentiate]
    return any(base.step not in (kind.step, Algorithm.step) for base in bases)


def _inputs(solver: Algorithm, problem: Problem) -> list[Tensor]:
    held = [tensor for part in (problem.A, solver) for _, tensor in tensors_of(part)]
    return [problem.y, *held] if problem.x0 is None else [problem.y, problem.x0, *held]


def _needs_gradient(solver: Algorithm, problem: Problem) -> bool:
    if any(tensor.requires_grad for tensor in _inputs(solver, problem)):
        return True
    # A user's operator may use trainable tensors that it does not hold.
    return not (tracing() or trusted(problem.A)) and problem.A.forward(problem.initial()).requires_grad


def _finish(
    solver: Algorithm, problem: Problem, run: Run, rows: Rows, bad: Tensor | None, brief: bool, single: bool
) -> Solution:
    x, status, measure = run.state.x, run.status, run.measure
    objective = None if brief else solver.objective(problem, run.state)
    objective = None if objective is None else objective.reshape(problem.batch)
    extras = {} if brief else solver.extras(problem, run.state)
    if isinstance(solver, Linear) and not brief:
        extras = {"intercept": rows.intercept(x)} | extras
    if bad is not None:
        x, measure = x.masked_fill(along(bad, x), torch.nan), measure.masked_fill(bad, torch.nan)
        status = status.masked_fill(bad, Status.NONFINITE)
        objective = None if objective is None else objective.masked_fill(bad, torch.nan)

    def shaped(value: Any, axis: int = 0) -> Any:
        return value.squeeze(axis) if single and isinstance(value, Tensor) else value

    if brief:  # only x and the warning are wanted
        return Solution(shaped(x), status, run.n_iter, measure, None, run.backend)
    lazy = any(isinstance(value, Lazy) for value in extras.values())
    return solver.solution_type(
        shaped(x),
        shaped(status),
        shaped(run.n_iter),
        shaped(measure),
        shaped(objective),
        run.backend,
        shaped(run.history, 1),
        shaped(run.iterates, 1),
        Extras(extras, shaped) if lazy else {name: shaped(value) for name, value in extras.items()},
        shaped(run.n_iter if run.total_iter is None else run.total_iter),
    )
