"""Settings for all tests, and the choice of PyTensor's backend for each.

Compiling a tiny model takes far longer than a short run of it. So quick tests run PyTensor's graphs
in Python, after the usual rewrites, and slow tests compile them as a user's session does: with C on
PyMC 5 and with numba on PyMC 6. Two markers make the exceptions. Our kernels are always compiled.
"""

import gc
import os
from pathlib import Path

import matplotlib
import pytensor
import pytest
from hypothesis import settings
from pytensor.compile.mode import Mode

gc.set_threshold(200_000, 20, 50)  # Compilers leave a large heap, which is slow to search so often.
matplotlib.use("agg")
pytensor.config.traceback__limit = 0  # Or every new tensor records the call stack.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

#: A fused loop would call Python for each entry, where the Ops that it joins call NumPy once.
IN_PYTHON = Mode("py", "fast_run").excluding("fusion")
IN_PYTHON_AS_FLAGS = "linker=py,optimizer_excluding=fusion"


def pytest_addoption(parser):
    parser.addoption(
        "--compile",
        choices=["all", "marked", "none"],
        default="marked",
        help="which tests compile their PyTensor graphs (default: those marked slow or compiled)",
    )


def pytest_collection_finish():
    gc.freeze()  # What has been imported by now is never garbage.


def is_compiled(item):
    choice = item.config.getoption("--compile")
    if choice != "marked":
        return choice == "all"
    marks = {mark.name for mark in item.iter_markers()}
    return bool(marks & {"compiled", "slow"}) and "interpreted" not in marks


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Set the backend for a test, for its fixtures and for the processes that it starts."""
    if is_compiled(item):
        return (yield)
    with (
        pytensor.config.change_flags(mode=IN_PYTHON),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("PYTENSOR_FLAGS", IN_PYTHON_AS_FLAGS, prepend=",")
        return (yield)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("PYMC_EXCHANGE_DATA")
    if not folder:
        pytest.skip("set PYMC_EXCHANGE_DATA to the folder that holds the real data sets")
    return Path(folder)
