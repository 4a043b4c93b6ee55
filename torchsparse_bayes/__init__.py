"""Recover x from y = A x + noise, with solvers that are PyTorch modules: fixed, or unrolled and trainable."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import backends as backends
from . import extend, metrics, operators, penalties, priors, states
from .base.registry import register
from .base.version import __version__
from .core.bound import Bound
from .core.layer import Knob, Layer, Plan
from .core.problem import Problem, State
from .core.saving import load, save
from .core.solution import ConvergenceWarning, Solution, Status
from .core.solver import Solver
from .core.unrolled import Unrolled
from .operators.base import Adjoint, Composed
from .selection import cross_validate, path
from .solvers.antisparse.fitra import FITRA
from .solvers.antisparse.gaussian import GaussianGibbs
from .solvers.antisparse.gibbs import AntiSparseGibbs
from .solvers.antisparse.pmala import AntiSparsePMALA
from .solvers.ccm.ccm import CCM
from .solvers.classical.admm import ADMM
from .solvers.classical.bpdn import BPDN
from .solvers.classical.lasso import Lasso
from .solvers.classical.lla import LLA
from .solvers.classical.lmmse import LMMSE
from .solvers.classical.omp import OMP
from .solvers.classical.oracle import SupportOracle
from .solvers.classical.proximal_gradient import ProximalGradient
from .solvers.classical.sparsa import SpaRSA
from .solvers.classical.vamp import VAMP
from .solvers.gist.gist import GIST
from .solvers.gist.screening import Screening
from .solvers.images.patches import PatchSBL
from .solvers.images.variation import TotalVariation
from .solvers.learned.alista import ALISTA
from .solvers.learned.lista import LISTA, LISTACPSS
from .solvers.mapmm.mapmm import MAPMM
from .solvers.reweighted.iaa import IAA
from .solvers.reweighted.lzaf import LZAF
from .solvers.reweighted.slim import SLIM
from .solvers.reweighted.spice import SPICE
from .solvers.sbl.em import EMSBL
from .solvers.sbl.fast import FastSBL

if TYPE_CHECKING:
    from . import spectral

__all__ = [
    "ADMM",
    "ALISTA",
    "BPDN",
    "CCM",
    "EMSBL",
    "FITRA",
    "GIST",
    "IAA",
    "LISTA",
    "LISTACPSS",
    "LLA",
    "LMMSE",
    "LZAF",
    "MAPMM",
    "OMP",
    "SLIM",
    "SPICE",
    "VAMP",
    "AntiSparseGibbs",
    "AntiSparsePMALA",
    "ConvergenceWarning",
    "FastSBL",
    "GaussianGibbs",
    "Knob",
    "Lasso",
    "Layer",
    "PatchSBL",
    "Plan",
    "Problem",
    "ProximalGradient",
    "Screening",
    "Solution",
    "Solver",
    "SpaRSA",
    "State",
    "Status",
    "SupportOracle",
    "TotalVariation",
    "__version__",
    "cross_validate",
    "extend",
    "load",
    "metrics",
    "operators",
    "path",
    "penalties",
    "priors",
    "register",
    "save",
    "spectral",
    "states",
]


def _register_our_classes() -> None:
    """Files of format 1 call them by their bare names."""
    found = [globals().get(name) for name in __all__] + [Adjoint, Bound, Composed, Unrolled]
    for kind in found + [
        getattr(room, name) for room in (operators, penalties, priors, states) for name in room.__all__
    ]:
        if isinstance(kind, type) and issubclass(kind, extend.Part):
            register(kind, name=kind.__name__, trusted=kind not in _OPEN)


# What these, or their subclasses, hold is not known.
_OPEN = (Solver, operators.Operator, operators.Function, priors.Prior, states.StatePrior)
_register_our_classes()


def __getattr__(name: str) -> ModuleType:
    if name in ("lightning", "plot", "sklearn", "spectral"):  # slow to import, so loaded on first use
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
