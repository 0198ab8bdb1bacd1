import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

gc.set_threshold(200_000, 20, 50)  # Compilers leave a large heap, which is slow to search so often.
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("PYMC_EXCHANGE_DATA")
    if not folder:
        pytest.skip("set PYMC_EXCHANGE_DATA to the folder that holds the real data sets")
    return Path(folder)
