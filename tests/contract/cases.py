"""Every solver's line in the contract suite. Each must solve ``problems.sparse`` with these settings."""

import functools
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

from tests.problems import seeded, sparse

# For the Bayesian solvers, which come as near as a fit on the true support does, and in few steps.
SHARP = {"accuracy": 0.02, "depth": 16}

lenient = pytest.mark.filterwarnings("ignore::torchsparse_bayes.ConvergenceWarning")


@dataclass(frozen=True)
class Case:
    name: str
    build: Callable  # (unit, **options) -> solver, with the hyperparameters in the units of y times `unit`
    unrolls: bool = True
    kernel: bool = False
    complex: bool = True
    iterative: bool = True  # whether two steps are too few
    matrix_free: bool = False
    serial: bool = False  # whether a step's operations may grow with N
    has_units: bool = False  # whether the model itself changes with the units
    differentiable: bool = True
    random: bool = False
    images: bool = False  # whether it fills in a coefficient from its neighbours
    target: Callable = lambda y, A, x: x  # what it should return on the test problem, found without the library
    accuracy: float = 0.06  # its relative distance from that
    misfit: float = 0.05  # the relative distance of its A x from y
    depth: int = 200  # the layers that its untrained net needs to do as well
    agreement: float = 1e-5  # the relative distance between two routes to the answer, in double precision
    finest: float = 1e-13  # the tol that it can reach in double precision, for finite differences
    keywords: Callable = lambda x: {}  # what a call needs to be told of the truth


# A family lists its solvers as CASES in a file cases_<family>.py beside this one.
CASES = [
    case
    for path in sorted(Path(__file__).parent.glob("cases_*.py"))
    for case in importlib.import_module(f"{__package__}.{path.stem}").CASES
]


def each(**required):
    """Parametrise a test over the cases with these properties."""
    chosen = [case for case in CASES if all(getattr(case, key) == value for key, value in required.items())]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case.name)


@functools.cache
def _settled(case, form, dtype):
    y, A, x = sparse(dtype=dtype)
    with torch.no_grad():
        return Maker(case, form)().solve(y, A, generator=seeded(), **case.keywords(x))


@functools.cache
def target_of(case, dtype=torch.float64):
    return case.target(*sparse(dtype=torch.complex128 if dtype.is_complex else torch.float64)).to(dtype)


@dataclass(frozen=True)
class Maker:
    """Builds a case on one backend, or as a net."""

    case: Case
    form: str

    def __call__(self, unit=1.0, **options):
        if self.form == "net":
            return self.case.build(unit, **options).unroll(4).eval()
        return self.case.build(unit, backend=self.form, **options)

    def briefly(self, steps, unit=1.0, **options):
        """For what holds at every step, and need not wait for the answer to settle."""
        return self(unit, **options, **{} if self.form == "net" or self.case.random else {"max_iter": steps})

    def settled(self, dtype=torch.float64):
        """The Solution of ``sparse(dtype=dtype)``, which many tests compare with."""
        return _settled(self.case, self.form, dtype)

    def finished(self, dtype=torch.float64):
        """The same, but a net has as many layers as it needs."""
        if self.form != "net":
            return self.settled(dtype)
        net = self.case.build(1.0).unroll(self.case.depth).eval().requires_grad_(False)
        return net.solve(*sparse(dtype=dtype)[:2], generator=seeded())


def forms(**required):
    """Parametrise over each backend of each case, and its net, as ``make(unit=1, **options)``."""
    chosen = [
        pytest.param(case, Maker(case, form), id=f"{case.name}-{form}")
        for case in CASES
        for form, exists in (("torch", True), ("compiled", case.kernel), ("net", case.unrolls))
        if exists and all(getattr(case, key) == value for key, value in required.items())
    ]
    return pytest.mark.parametrize(("case", "make"), chosen)
