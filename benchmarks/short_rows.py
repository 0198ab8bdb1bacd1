"""Short versions of the main rows. Each takes a seed and returns CPU seconds."""

import logging
import time
from functools import cache, partial

import numpy as np
import pymc as pm

import pymc_exchange as px
from benchmarks import many, own_models
from benchmarks.measure import lattice_model, worst_ess


def draw(seed):
    family, rng = px.IsingFamily(px.lattice((10, 30), True)), np.random.default_rng(seed)
    start = time.process_time()
    for _ in range(20_000):
        family.sample(rng, 0.3, 0.0)
    return (time.process_time() - start) / 20_000


def trivial_move(seed):
    step, point = _compiled(own_models.trivial_step)
    step.set_rng(seed)
    for turn in range(2000):
        if turn == 500:
            step.stop_tuning()
            start = time.process_time()
        point, _ = step.step(point)
    return (time.process_time() - start) / 15_000


def effective_sample(build, draws, tune, seed):
    """Return the step's time for an effective sample of the worst parameter, tuning included."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    (model, step), seconds = _compiled(_with_step, build), 0.0

    def timed(point):
        nonlocal seconds
        start = time.process_time()
        result = type(step).step(step, point)
        seconds += time.process_time() - start
        return result

    step.step = timed
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(draws, tune=tune, step=step, model=model, random_seed=seed, **options)
    return seconds / worst_ess(idata, [rv.name for rv in model.free_RVs])


@cache
def _compiled(function, *arguments):
    return function(*arguments)


def _with_step(build):
    model = build()
    return model, px.ExchangeStep(model=model)


ROWS = {
    "draw, 10 x 30": draw,
    "torus": partial(effective_sample, partial(lattice_model, "torus.csv", True), 4000, 1000),
    "endive": partial(effective_sample, partial(lattice_model, "endive.csv", False), 4000, 1000),
    "ADHD": partial(effective_sample, lambda: many.network(many.symptoms()), 600, 300),
    "64 regions": partial(effective_sample, partial(many.regional_model, 64), 300, 200),
    "40 count groups": partial(
        effective_sample, partial(many.grouped_model, px.COMPoisson), 300, 200
    ),
    "move with trivial callables": trivial_move,
}
