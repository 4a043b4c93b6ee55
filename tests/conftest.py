import os

import pytest
import torch
from hypothesis import settings

# `pytest --hypothesis-profile thorough` searches further.
settings.register_profile("quick", max_examples=8, derandomize=True, deadline=None, database=None)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=100)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
