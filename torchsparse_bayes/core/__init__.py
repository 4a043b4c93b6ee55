"""The one path of a call. It knows no particular solver. These are the names that a solver is written with."""

from .algorithm import Options
from .implicit import attach
from .kernels import register_kernel
from .layer import Knob, Layer, Plan, matrix_knobs, prior_knobs
from .problem import Problem, State
from .rows import Linear, LinearOptions
from .solution import Status
from .solver import DirectSolver, Solver
from .stage import Run, Stage, Stages
from .subset import Subset

__all__ = [
    "DirectSolver",
    "Knob",
    "Layer",
    "Linear",
    "LinearOptions",
    "Options",
    "Plan",
    "Problem",
    "Run",
    "Solver",
    "Stage",
    "Stages",
    "State",
    "Status",
    "Subset",
    "attach",
    "matrix_knobs",
    "prior_knobs",
    "register_kernel",
]
