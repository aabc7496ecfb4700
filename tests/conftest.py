import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")

# Tracing a layer makes millions of objects, and a full collection visits all of torch's as well.
gc.set_threshold(50_000, 20, 100)

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real pictures, which may not be redistributed with the project."""
    folder = os.environ.get("PPD_TORCH_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set PPD_TORCH_TEST_DATA to a folder of real pictures")
    return Path(folder)
