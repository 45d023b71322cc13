"""What must be settled before any module is collected, the package's own examples included."""

import os
from importlib.util import find_spec

import pytest
import torch

# What `make test` runs, in about three minutes on two cores. `make test-all` adds every other test.
QUICK_TIER = (
    "tests/operators",
    "tests/priors",
    "tests/solvers",
    "tests/io",
    "tests/test_layout.py",
    "tests/test_defaults.py",
)

WITH_GPU_TESTS = ("tests/devices/test_tasks.py", "tests/devices/test_traces.py", "tests/gpu/test_kernels.py")

if find_spec("triton") is None:
    collect_ignore_glob = ["pnp/gpu/*"]
elif not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # Triton reads it on import, and then runs kernels in NumPy


def pytest_addoption(parser):
    parser.addoption("--gpu", help="the device of the tests that are marked cuda; cpu rehearses them")


def pytest_ignore_collect(collection_path, config):
    """A machine with a GPU often lacks the packages that other tests import."""
    if config.option.markexpr != "cuda":
        return None
    return not any((config.rootpath / path).is_relative_to(collection_path) for path in WITH_GPU_TESTS)


@pytest.fixture
def gpu(request):
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else None
    return request.config.getoption("--gpu") or found or pytest.skip("needs a GPU")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by the marks
def pytest_collection_modifyitems(config, items):
    quick = [config.rootpath / path for path in QUICK_TIER]
    for item in items:
        if any(item.path.is_relative_to(path) for path in quick):
            item.add_marker(pytest.mark.quick)


@pytest.fixture(autouse=True)
def keeps_the_thread_count():
    """A test that changed it would slow the later ones in its process, and alter their rounding."""
    before = torch.get_num_threads()
    yield
    after = torch.get_num_threads()
    if after != before:
        torch.set_num_threads(before)
        pytest.fail(f"left torch with {after} threads, where it had {before}")
