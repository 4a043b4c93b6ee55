"""The layout: imports run downward and in no circle, and a name with an underscore stays in its own file."""

import ast
import graphlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchsparse_bayes

ROOT = Path(torchsparse_bayes.__file__).parent
TREES = {".".join(p.relative_to(ROOT).with_suffix("").parts): ast.parse(p.read_text()) for p in ROOT.rglob("*.py")}
FLOORS = [
    {"__init__", "lightning", "spectral", "sklearn", "plot", "selection", "extend"},
    {"backends"},
    {"solvers"},
    {"core"},
    {"operators", "penalties", "priors", "states", "metrics"},
    {"base"},
]
# Other libraries' names, which we have to use or override.
FOREIGN = {*dir(torch.nn.Module()), *dir(torch.Tensor), *dir(torch), "_replace", "_asdict", "_subclasses"}
FOREIGN |= {"_are_functorch_transforms_active", "_current_level", "_nrt", "_trainer", "_n_features_out"}
FOREIGN |= {"_get_sequence_nr", "_sequence_nr", "_execution_engine", "_current_graph_task_id", "_functorch"}
FOREIGN |= {"_final_module", "_get_module_for_linking"}
FOREIGN |= set(dir(torch.distributions.Distribution))


def floor(module):
    return next(index for index, rooms in enumerate(FLOORS) if module.partition(".")[0] in rooms)


def imports(module):
    """The files of this package that a file imports, also lazily or for annotations."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            target = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            for alias in node.names:
                ends = ([alias.name], [alias.name, "__init__"], [], ["__init__"])
                yield next(name for end in ends if (name := ".".join(target + end)) in TREES)
        elif isinstance(node, ast.ImportFrom):
            assert node.module.partition(".")[0] != ROOT.name, f"{module} must import relatively"


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def borrowed(tree):
    """The private names that a file uses but does not define."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (defined if own else used).add(node.attr)
        elif isinstance(node, ast.keyword):
            used.add(node.arg or "")
        elif isinstance(node, ast.ImportFrom) and node.level:
            used |= {*(node.module or "").split("."), *(alias.name for alias in node.names)}
    return set(filter(is_private, used - defined - FOREIGN))


def test_imports_run_downward():
    pairs = [(module, other) for module in TREES for other in imports(module)]
    assert [pair for pair in pairs if floor(pair[1]) < floor(pair[0])] == []
    assert ("backends.numba.omp", "solvers.classical.omp") in pairs


def test_imports_make_no_circle():
    graphlib.TopologicalSorter({module: set(imports(module)) for module in TREES}).prepare()


def test_private_names_stay_in_their_file():
    assert {module: names for module, tree in TREES.items() if (names := borrowed(tree))} == {}
    assert borrowed(ast.parse("from ._a import _b\nc._d(_e=1)\nself._f = c._f")) == {"_a", "_b", "_d", "_e"}


@pytest.mark.parametrize("room", ["base", "core", "operators", "penalties", "priors", "states", "solvers", "lightning"])
def test_no_class_overrides_another_files_private_name(room):
    for name in (name.removesuffix(".__init__") for name in TREES if name.startswith(f"{room}.")):
        module = importlib.import_module(f"{ROOT.name}.{name}")
        for _, kind in inspect.getmembers(module, inspect.isclass):
            others = [base for base in kind.__mro__ if base.__module__.startswith(ROOT.name)]
            theirs = {key for base in others if base.__module__ != kind.__module__ for key in vars(base)}
            assert not set(filter(is_private, theirs & vars(kind).keys())) - FOREIGN, kind


def test_no_function_takes_more_than_a_dozen_arguments():
    functions = [(m, node) for m, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    assert [
        (module, node.name) for module, node in functions if len(node.args.args) > 12 and node.name != "__init__"
    ] == []


def test_import_is_light():
    heavy = "{'lightning', 'numba', 'triton', 'sklearn', 'matplotlib'}"
    code = f"import sys, torchsparse_bayes; print(*{heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""
