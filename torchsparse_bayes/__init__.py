"""Recover x from y = A x + noise, with solvers that are PyTorch modules: fixed, or unrolled and trainable."""

import importlib
from types import ModuleType

from . import metrics, operators, penalties, priors, states
from ._version import __version__
from .core.layer import Knob, Layer, Plan
from .core.problem import Problem, State
from .core.saving import load, save
from .core.solution import ConvergenceWarning, Solution, Status
from .core.solver import Solver
from .solvers.ccm.ccm import CCM
from .solvers.classical.admm import ADMM
from .solvers.classical.bpdn import BPDN
from .solvers.classical.lasso import Lasso
from .solvers.classical.lla import LLA
from .solvers.classical.lmmse import LMMSE
from .solvers.classical.omp import OMP
from .solvers.classical.oracle import SupportOracle
from .solvers.classical.proximal_gradient import ProximalGradient
from .solvers.classical.vamp import VAMP
from .solvers.mapmm.mapmm import MAPMM

__all__ = [
    "ADMM",
    "BPDN",
    "CCM",
    "LLA",
    "LMMSE",
    "MAPMM",
    "OMP",
    "VAMP",
    "ConvergenceWarning",
    "Knob",
    "Lasso",
    "Layer",
    "Plan",
    "Problem",
    "ProximalGradient",
    "Solution",
    "Solver",
    "State",
    "Status",
    "SupportOracle",
    "__version__",
    "load",
    "metrics",
    "operators",
    "penalties",
    "priors",
    "save",
    "states",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("lightning", "plot"):  # slow to import, so loaded on first use
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
