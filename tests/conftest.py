import gc
import os

import pytest
import torch
from hypothesis import settings

# Importing, tracing and compiling make many objects, and each collection would walk through all of torch again.
gc.set_threshold(50_000)

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when it is first imported

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the awkward inputs at full size, and generate more")


def pytest_configure(config):
    count = 60 if config.getoption("--thorough") else 8
    settings.register_profile("seeded", max_examples=count, derandomize=True, deadline=None, database=None)
    settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # One worker takes all the cases of a solver, so that the other does not compile its kernel at the same time.
        case = getattr(item, "callspec", None) and item.callspec.params.get("case")
        name = type(case.build(1.0)).__name__ if hasattr(case, "build") else item.path.stem
        item.add_marker(pytest.mark.xdist_group({"LLA": "Lasso", "AntiSparsePMALA": "AntiSparseGibbs"}.get(name, name)))
    gc.freeze()


@pytest.fixture
def thorough(request):
    return request.config.getoption("--thorough")
