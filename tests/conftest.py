import os

import pytest
import torch
from hypothesis import settings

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


@pytest.fixture
def thorough(request):
    return request.config.getoption("--thorough")
