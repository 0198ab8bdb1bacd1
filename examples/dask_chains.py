"""Run one chain on each worker of a Dask cluster, and join the chains into one trace.

Give a scheduler's address as the argument, or none for a cluster on this machine. Every worker
needs pymc-exchange installed.
"""

import sys

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from dask.distributed import Client, LocalCluster

import pymc_exchange as px


def run_chain(seed, model, **options):
    # Dask's workers may not start processes of their own, hence cores=1.
    return pm.sample(
        model=model,
        chains=1,
        cores=1,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
        **options,
    )


def join_chains(traces):
    """Join single-chain traces along ``chain``."""
    if not isinstance(traces[0], xr.DataTree):  # PyMC 5
        return az.concat(*traces, dim="chain")
    joined = traces[0].copy()
    for name, group in traces[0].children.items():
        if "chain" in group.dims:
            parts = [trace[name].to_dataset() for trace in traces]
            joined[name] = xr.concat(parts, "chain").assign_coords(chain=range(len(traces)))
    return joined


def sample_on(client, model, chains=4, random_seed=1, **options):
    """Like ``pm.sample``, with each chain a task. A ``step`` travels with its model."""
    seeds = np.random.SeedSequence(random_seed).generate_state(chains).tolist()
    tasks = [client.submit(lambda s: run_chain(s, model, **options), s, pure=False) for s in seeds]
    return join_chains(client.gather(tasks))


def connect():
    """Return a client for the scheduler named on the command line, or for a local cluster."""
    if len(sys.argv) > 1:
        return Client(sys.argv[1])
    return Client(LocalCluster(host="127.0.0.1", threads_per_worker=1, dashboard_address=None))


def torus_model():
    graph = px.lattice((10, 30), periodic=True)
    y = px.IsingFamily(graph).sample(np.random.default_rng(2006), 0.3, 0.0)
    with pm.Model() as model:
        px.Ising("y", pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1), graph=graph, observed=y)
    return model


if __name__ == "__main__":
    with connect() as client:
        print(px.diagnose(sample_on(client, torus_model())))
