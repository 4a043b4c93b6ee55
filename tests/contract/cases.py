"""Every solver's line in the contract suite. Each must solve ``problems.sparse`` with these settings."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pytest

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
    accuracy: float = 0.15  # the relative error that it reaches on the test problem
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


def forms(**required):
    """Parametrise over each backend of each case, and its net, as ``make(unit=1, **options)``."""

    def maker(case, form):
        def make(unit=1.0, **options):
            if form == "net":
                return case.build(unit, **options).unroll(4).eval()
            return case.build(unit, backend=form, **options)

        make.form = form
        # For tests that do not need the answer to have settled.
        make.briefly = lambda steps, unit=1.0: make(unit, **{} if form == "net" or case.random else {"max_iter": steps})
        return make

    chosen = [
        pytest.param(case, maker(case, form), id=f"{case.name}-{form}")
        for case in CASES
        for form, exists in (("torch", True), ("compiled", case.kernel), ("net", case.unrolls))
        if exists and all(getattr(case, key) == value for key, value in required.items())
    ]
    return pytest.mark.parametrize(("case", "make"), chosen)
