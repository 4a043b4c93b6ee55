"""Choosing a solver's numbers by its error on some problems."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch

from ..core import Solver
from .report import on_device
from .trial import Trial

_FACTORS = (4.0, 2.0, 2.0**0.5, 2.0**0.25)


def error_of(solver: Solver, trial: Trial) -> float:
    error = trial.score(trial.run(on_device(solver, trial.y.device)).x)
    return math.inf if math.isnan(error) else error


def best_of(candidates: Iterable[Solver], trial: Trial) -> Solver:
    """Return the candidate with the least error, stopping after three in a row that are worse."""
    tried: list[tuple[float, Solver]] = []
    for solver in candidates:
        tried.append((error_of(solver, trial), solver))
        best = min(range(len(tried)), key=lambda index: tried[index][0])
        if tried[best][0] < min(error for error, _ in tried[-3:]):
            break
    return tried[best][1]


def search(
    solver: Solver, trial: Trial, names: tuple[str, ...], tries: int, factors: tuple[float, ...] = _FACTORS
) -> Solver:
    """Scale one of the solver's numbers at a time for as long as that helps, by ever smaller factors."""
    moves = list(_moves(solver, names))
    least = error_of(solver, trial) if moves else 0.0
    for factor in factors:
        for move in moves:
            for direction in (factor, 1 / factor):
                before = solver
                while tries > 0:
                    try:
                        candidate = move(solver, direction)
                        tries, error = tries - 1, error_of(candidate, trial)
                    except ValueError:  # past the end of its range
                        break
                    if error > least - 0.01:
                        break
                    solver, least = candidate, error
                if solver is not before:
                    break
    return solver


def _moves(solver: Solver, names: tuple[str, ...]) -> Iterator[Callable[[Solver, float], Solver]]:
    for path, part in solver.named_modules():
        for name in getattr(part, "declared", ()):
            value = getattr(part, name)
            if name in names and value is not None and bool(torch.as_tensor(value).any()):
                yield partial(_scaled, path, name)


def _scaled(path: str, name: str, solver: Solver, factor: float) -> Solver:
    twin = copy.deepcopy(solver)
    part = twin.get_submodule(path)
    setattr(part, name, getattr(part, name) * factor)
    return twin


def changed(solver: Solver, **attributes: Any) -> Solver:
    twin = copy.deepcopy(solver)
    for name, value in attributes.items():
        setattr(twin, name, value)
    return twin
