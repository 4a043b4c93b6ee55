"""What a solver of your own can be built from, beyond ``tsb.Solver``. The library's solvers use the same."""

from .backends.numba.launch import flat, fresh, launch, matrices, per_problem
from .base.part import Part
from .base.tensors import nonzero, soft
from .base.threads import Job
from .core import Options, Run, Stage, Stages, attach, matrix_knobs, prior_knobs, register_kernel

__all__ = [
    "Job",
    "Options",
    "Part",
    "Run",
    "Stage",
    "Stages",
    "attach",
    "flat",
    "fresh",
    "launch",
    "matrices",
    "matrix_knobs",
    "nonzero",
    "per_problem",
    "prior_knobs",
    "register_kernel",
    "soft",
]
