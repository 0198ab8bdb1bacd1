"""A kernel is loaded from disk until any source that it uses changes."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

import pymc_exchange as px
from pymc_exchange.compiled import cache

FILES = {
    "__init__": "",
    "unrelated": "",
    "constants": "STEP = 1",
    "helpers": """
from pymc_exchange.compiled.jit import helper
from pymc_exchange.constants import STEP
@helper
def step(): return STEP""",
    "kernels": """
from pymc_exchange import helpers
from pymc_exchange.compiled.jit import kernel
@kernel
def count() -> int: return helpers.step()""",
}
REPORT = "from pymc_exchange.kernels import count; print(count(), len(count.stats.cache_hits))"


@pytest.mark.slow
def test_an_upgrade_compiles_anew_only_what_it_changes(tmp_path, monkeypatch):
    """The package here has our decorators and no PyMC, so that it loads quickly."""
    ours, package = Path(px.__file__).parent, tmp_path / "pymc_exchange"
    shutil.copytree(ours / "compiled", package / "compiled", ignore=lambda *_: ["__pycache__"])
    shutil.copy(ours / "errors.py", package)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def value_and_hits(**files):
        for name, source in files.items():
            (package / f"{name}.py").write_text(source)
        return subprocess.check_output([sys.executable, "-Bc", REPORT], cwd=tmp_path).split()

    assert value_and_hits(**FILES) == [b"1", b"0"]
    assert value_and_hits(unrelated="OTHER = 2") == [b"1", b"1"]
    assert value_and_hits(constants="STEP = 2") == [b"2", b"0"]


def test_every_compiled_function_that_a_module_holds_comes_by_an_import_that_is_followed():
    for name, module in list(sys.modules.items()):
        if name.startswith("pymc_exchange.") and name == module.__name__:
            held = {f.__module__ for f in vars(module).values() if isinstance(f, Dispatcher)}
            assert held <= cache.reached_from(name)
