"""The unit of time, and other things that all benchmarks need."""

import logging
import operator
import os
import resource
import sys
import time
from pathlib import Path
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
from numba.core import event

import pymc_exchange as px


class Result(NamedTuple):
    value: float
    unit: str
    limit: str  #: such as "<= 3" or ">= 3", or nothing
    note: str = ""

    @property
    def is_miss(self):
        if not self.limit:
            return False
        sign, bound = self.limit.split()
        return not {"<=": operator.le, ">=": operator.ge}[sign](self.value, float(bound))


class Skip(Exception):
    """The row cannot be measured here."""


def data_file(name):
    if not os.environ.get("PYMC_EXCHANGE_DATA"):
        raise Skip("PYMC_EXCHANGE_DATA is not set")
    return Path(os.environ["PYMC_EXCHANGE_DATA"]) / name


def lattice_model(name, periodic):
    """Return the Ising model of a field in the data folder."""
    y = np.loadtxt(data_file(name), delimiter=",")
    with pm.Model() as model:
        J, h = pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1)
        px.Ising("y", J, h, graph=px.lattice(y.shape, periodic), observed=y)
    return model


def peak_bytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def seconds(action, duration=0.3):
    """Return the mean time of a call."""
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < duration or not calls:
        action()
        calls += 1
    return elapsed / calls


def update_seconds():
    """Return the time that mcising takes for one Metropolis update."""
    from mcising._core import IsingSimulation

    simulation = IsingSimulation(100, 1.0, 0.0, 0.0, 0.0, 1, "metropolis")
    simulation.sweep(50, temperature=1 / 0.3)
    return seconds(lambda: simulation.sweep(100, temperature=1 / 0.3), 0.1) / 1e6


def sweeps(action, sites, duration=0.3, rounds=5):
    """Return a call's time in sweeps: the median over rounds that alternate with the peer."""
    for _ in range(3):
        action()
    return np.median([seconds(action, duration) / update_seconds() / sites for _ in range(rounds)])


def beside_sweep(action, sites):
    """Return what a long call returns, and a sweep's time: the mean of one before and one after."""
    before, result = update_seconds(), action()
    return result, sites * (before + update_seconds()) / 2


def sample(draws, callback=None, **options):
    """Run pm.sample, and note in the trace how long numba compiled while the chains ran."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False} | options
    last_draw = 0.0

    def after_draw(**arguments):
        nonlocal last_draw
        if callback:
            callback(**arguments)
        last_draw = time.time()

    with event.install_recorder("numba:compiler_lock") as lock:
        idata = pm.sample(draws, callback=after_draw, compute_convergence_checks=False, **options)
    attrs = idata["sample_stats"].attrs
    times = np.clip([at for at, _ in lock.buffer], last_draw - attrs["sampling_time"], last_draw)
    is_held = np.cumsum([1 if change.is_start else -1 for _, change in lock.buffer]) > 0
    attrs["compiling_time"] = np.diff(times)[is_held[:-1]].sum()
    return idata


def sample_with_cpu_time(draws, **options):
    """Return a trace, and the CPU seconds of its tuning and drawing, without compiling."""
    clocks = []
    idata = sample(draws, lambda **_: clocks.append((time.process_time(), time.time())), **options)
    cpu, wall = np.subtract(clocks[-1], clocks[0])
    return idata, sampling_seconds(idata) * cpu / wall


def seconds_of_each_draw(draws, tune, model):
    """Return the CPU seconds of each draw of one chain, tuning's too. The first has no figure."""
    times = []
    sample(draws, lambda **_: times.append(time.process_time()), tune=tune, chains=1, model=model)
    return np.diff(times, prepend=np.nan)


def worst_ess(idata, names):
    # ArviZ gives a chain that never moved the full number of its draws.
    if any(np.ptp(idata["posterior"][name].values) == 0 for name in names):
        return 1.0
    return min(float(az.ess(idata, var_names=[name])[name].min()) for name in names)


def sampling_seconds(idata):
    """Return the time spent on tuning and drawing. Kernels compile when they are first needed."""
    attrs = idata["sample_stats"].attrs
    return attrs["sampling_time"] - attrs["compiling_time"]
