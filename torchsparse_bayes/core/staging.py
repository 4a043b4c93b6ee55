"""Running a solver's stages through the loop, and counting their steps."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ..base.checks import readable
from ..base.devices import free_memory, limited, moved
from ..base.part import RunMode, altered, own_tensors, rebuild, selected, trusted
from ..base.tensors import is_inexact, like, widened
from ..operators.base import holds_matrix
from ..operators.views import view_of
from . import inputs
from .algorithm import Algorithm
from .kernels import choose
from .loop import divisible, iterate
from .problem import Problem, State, changed_weights
from .stage import Run, Stage
from .subset import Subset

_ENTRIES = 2**22  # matrix entries of a chunk, counted once for each problem
_FEWEST = 2048  # problems in a chunk, which keeps matrix products efficient
_FEW_BYTES = 2**26  # of a batch, for which the device is not asked about its memory


def run_stages(solver: Algorithm, problem: Problem) -> Run:
    """Run a list of stages in turn, or send a generator the run of each stage that it yields."""
    stages: Any = type(solver).stages(solver, problem)
    run: Any = None
    steps: list[Tensor] = []
    if isinstance(stages, (list, tuple)):
        for index, stage in enumerate(stages):
            if len(stages) > 1:
                x0 = run.state.x if index and stage.x0 is None else stage.x0
                stage = dataclasses.replace(stage, x0=x0, trial=index < len(stages) - 1)
            run = _run_stage(solver, problem, stage, steps)
    else:
        while True:
            try:
                stage = stages.send(run)
            except StopIteration as end:
                run = end.args[0] if end.args and end.args[0] is not None else run  # torch.compile lacks `value`
                break
            run = _run_stage(solver, problem, stage, steps)
    if not isinstance(run, Run):
        raise TypeError(f"{type(solver).__name__}.stages must give at least one Stage, and may return a Run.")
    return run if len(steps) == 1 and steps[0] is run.n_iter else run.replace(total_iter=sum(steps[1:], steps[0]))


def _run_stage(solver: Algorithm, problem: Problem, stage: Stage, steps: list[Tensor]) -> Run:
    """Run one stage, and add the count of its steps to ``steps``."""
    if not isinstance(stage, Stage):
        raise TypeError(f"{type(solver).__name__}.stages must give tsb.extend.Stage objects, got {stage!r}.")
    if stage.double and limited(problem.y) and can_widen(solver, problem):
        return _run_on_host(solver, problem, stage, steps)
    if stage.double and (y := widened(problem.y)).dtype != problem.y.dtype:
        x0 = problem.x0 if stage.x0 is None else stage.x0
        wide = problem.replace(y=y, A=view_of(problem.A, y.dtype, y.device), x0=None if x0 is None else widened(x0))
        solver = inputs.resolve(solver, RunMode(y, *solver.run_mode[1:]))
        run = _run_stage(solver, wide, dataclasses.replace(stage, x0=None), steps)
        state = run.state.map_tensors(lambda value: like(value, problem.y) if is_inexact(value) else value)
        return run.replace(state=state, measure=like(run.measure, problem.y))
    changes: dict[str, Any] = {}
    if stage.solver is not None:
        mode = RunMode(solver.run_mode.y, False, *solver.run_mode[2:])
        solver = inputs.resolve(inputs.override(stage.solver, stage.values or {}), mode)
        max_iter, tol = type(solver).limits(solver, problem.y, problem.A)
        backend = "torch" if problem.backend == "torch" or torch.is_grad_enabled() else "auto"
        changes = {"A": inputs.working_operator(solver, problem.A), "max_iter": max_iter, "tol": tol, "cache": {}}
        changes |= {"backend": backend, "plan": None, "layers": None}
    elif stage.values:
        solver = inputs.resolve(inputs.override(solver, stage.values), solver.run_mode)
    given = {"stage": stage.name or None, "tol": stage.tol, "max_iter": stage.max_iter, "x0": stage.x0}
    changes |= {name: value for name, value in given.items() if value is not None}
    if stage.trial:
        changes |= {"history": False, "iterates": False, "plan": None, "layers": None}
        changes |= {"tol": 0.0} if problem.plain else {}
    elif problem.layers is not None and stage.solver is None:
        changes |= {"tol": 0.0, "max_iter": problem.max_iter}  # a net always runs its layers
    problem = problem.replace(**changes) if changes else problem

    some = None
    if stage.rows is not None and trusted(solver) and (holds_matrix(problem.A) or divisible(solver, problem)):
        some = Subset(solver, problem, stage.rows)
        solver, problem = some.solver, some.problem
    if stage.solver is not None:
        run = run_stages(solver, problem)
    else:
        state = solver.start(problem) if stage.state is None else some.take(stage.state) if some else stage.state
        run = _run_from(solver, problem, state, stage)
    taken = run.n_iter if run.total_iter is None else run.total_iter
    if some is None:
        steps.append(taken)
        return run
    steps.append(some.spread(taken))
    measure, status, n_iter = map(some.spread, (run.measure, run.status, run.n_iter))
    return Run(run.state.map_tensors(some.spread), measure, status, n_iter, run.backend)


def can_widen(solver: Algorithm, problem: Problem) -> bool:
    """Whether a stage can run in double precision: on the device, or on the CPU if all its tensors are known."""
    return not limited(problem.y) or (trusted(solver) and trusted(problem.A))


def _run_on_host(solver: Algorithm, problem: Problem, stage: Stage, steps: list[Tensor]) -> Run:
    def host(value: Any) -> Any:
        return value.cpu() if isinstance(value, Tensor) else value

    def parts(module: Any) -> Any:
        return rebuild(module, lambda part: {k: host(v) for k, v in own_tensors(part).items()} | {"call_view": None})

    y, device = problem.y.cpu(), problem.y.device
    there = problem.replace(y=y, A=view_of(parts(problem.A), y.dtype, y.device), x0=host(problem.x0), cache={})
    there = there.replace(**changed_weights(problem, host))
    values = {name: host(value) for name, value in (stage.values or {}).items()}
    stage = dataclasses.replace(stage, x0=host(stage.x0), rows=host(stage.rows), values=values)
    run = _run_stage(parts(solver), there, stage, steps)
    steps[-1] = steps[-1].to(device)
    measure, status, n_iter = (value.to(device) for value in (run.measure, run.status, run.n_iter))
    return Run(run.state.map_tensors(lambda value: moved(value, device)), measure, status, n_iter, run.backend)


def _run_from(solver: Algorithm, problem: Problem, state: Any, stage: Stage) -> Run:
    if stage.step is not None:
        return iterate(solver, problem, state, stage.step, stage.measure or (lambda *_: 0 * problem.y_norm))
    kernel = choose(solver, problem)
    return iterate(solver, problem, state) if kernel is None else kernel(solver, problem, state)


def run_in_chunks(solver: Algorithm, problem: Problem) -> Run:
    """Solve a very large batch a part at a time, so that memory does not grow with it. Of the state, x is kept."""
    size = math.prod(problem.batch)
    most = _most_at_once(solver, problem, size)
    if size <= most or problem.progress or not divisible(solver, problem):
        return run_stages(solver, problem)
    count = -(-size // most)
    outputs: list[Tensor] = []
    for k in range(count):
        span, rows = slice(k * size // count, (k + 1) * size // count), problem.y.new_zeros(size, dtype=torch.bool)
        rows[span] = True
        rows = rows.view(problem.batch)
        run = run_stages(selected(solver, rows), problem.select_rows(rows))
        parts = (run.state.x, run.measure, run.status, run.n_iter)
        outputs = outputs or [part.new_empty(size, *part.shape[1:]) for part in parts]
        for output, part in zip(outputs, parts, strict=True):
            output[span] = part
    x, measure, status, n_iter = (output.unflatten(0, problem.batch) for output in outputs)
    return Run(State(x), measure, status, n_iter, run.backend)


def _most_at_once(solver: Algorithm, problem: Problem, size: int) -> int:
    y, each = problem.y, 8 * (1 + problem.y.is_complex()) * solver.numbers_held(problem)
    most = max(_ENTRIES // math.prod(problem.A.shape[-2:]), _FEWEST) if y.is_cpu else size
    if size * each > _FEW_BYTES:
        most = int(min(most, max(free_memory(y.device) / (2 * each), 1)))
    return most if size > most and readable(y) else size


def run_quietly(solver: Algorithm, problem: Problem) -> Run:
    """Solve inside a pipeline: within the solver's own limits, with no check and no warning."""
    return _run_stage(altered(solver, run_mode=RunMode(problem.y)), problem, Stage(solver=solver), [])
