"""Running this code and an earlier commit's in turn, each in a process of its own."""

import contextlib
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pymc_exchange as px
from benchmarks.measure import Skip

RELEASE = "8f5411f"


@contextlib.contextmanager
def worker_at(commit):
    """Yield a pool of one process, which has imported that commit's package."""
    command = ["git", "archive", commit, "pymc_exchange"]
    archive = subprocess.run(command, capture_output=True, cwd=Path(__file__).parents[1])
    if archive.returncode:
        raise Skip(f"git has no commit {commit}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        sys.path.insert(0, folder)  # A spawned process starts with this one's path.
        pool = multiprocessing.get_context("spawn").Pool(1)
        sys.path.remove(folder)
        with pool:
            assert pool.apply(_package_file).startswith(folder)
            yield pool


def _package_file():
    return px.__file__
