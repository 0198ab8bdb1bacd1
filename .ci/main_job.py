"""Fit the endive data with an installed copy of the package, and check the posterior."""

import os
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_exchange as px

if __name__ == "__main__":
    installed = Path(px.__file__).parent
    assert installed.is_relative_to(sys.prefix), f"{installed} is not the installed copy"
    assert (installed / "py.typed").exists()
    assert os.access(installed, os.W_OK, effective_ids=True) != ("--read-only" in sys.argv)

    graph = px.lattice((14, 179))
    if folder := os.environ.get("PYMC_EXCHANGE_DATA"):
        y = np.loadtxt(Path(folder) / "endive.csv", delimiter=",")
        limit = 4.5 / np.sqrt(1000)  # in posterior sd, for an ESS of 1,000
    else:
        y = px.IsingFamily(graph).sample(np.random.default_rng(0), 0.1996, -0.3801)
        limit = 4.5
    with pm.Model():
        px.Ising("y", pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1), graph=graph, observed=y)
        idata = pm.sample(step=px.ExchangeStep(), chains=2, random_seed=1, progressbar=False)
    print(report := px.diagnose(idata))
    assert report.ok
    major, rest = divmod(int(idata["sample_stats"]["exchange_version"].max()), 10_000)
    assert f"{major}.{rest // 100}.{rest % 100}" == version("pymc-exchange") == px.__version__
    for name, mean, sd in (("J", 0.1996, 0.0218), ("h", -0.3801, 0.0493)):
        assert abs(float(idata["posterior"][name].mean()) - mean) < limit * sd, name
