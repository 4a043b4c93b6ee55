import ast
import subprocess
import sys
from pathlib import Path

import torchsparse_bayes

ROOT = Path(torchsparse_bayes.__file__).parent
FLOORS = [
    {"lightning", "spectral", "plot"},
    {"solvers"},
    {"core"},
    {"operators", "penalties", "priors", "states", "metrics"},
]


def floor(name):
    return next((index for index, rooms in enumerate(FLOORS) if name in rooms), len(FLOORS))


def imports(path):
    """The rooms of this package, and the other packages, that a file imports."""
    here = path.relative_to(ROOT).parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from ((False, alias.name.partition(".")[0]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield False, node.module.partition(".")[0]
        elif isinstance(node, ast.ImportFrom):
            target = [*here[: len(here) - node.level], *(node.module.split(".") if node.module else [])]
            yield from ((True, name) for name in target[:1] or [alias.name for alias in node.names])


def test_imports_run_downward():
    seen = set()
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        room = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for ours, name in imports(path):
            seen.add((room, name))
            assert floor(name) >= floor(room) if ours else name != ROOT.name, f"{path} imports {name}"
            assert room != "kernels" or (name == "kernels" if ours else name != "torch"), f"{path} imports {name}"
    assert {("solvers", "core"), ("core", "operators"), ("kernels", "numba")} <= seen


def test_import_is_light():
    code = "import sys, torchsparse_bayes; print(*{'lightning', 'numba', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""
