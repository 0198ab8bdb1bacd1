"""The rows of the table. Each runs in a process of its own."""

import shutil
import subprocess
import sys
import tempfile
import traceback
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import shapely
from scipy.spatial import KDTree

import pymc_exchange as px
from benchmarks import (
    centred,
    covariates,
    evidence,
    figure7,
    images,
    many,
    network_model,
    own_models,
    patterns,
    questionnaires,
    random_graphs,
    scaling,
)
from benchmarks.measure import (
    Result,
    Skip,
    beside_sweep,
    data_file,
    lattice_model,
    peak_bytes,
    sample,
    sampling_seconds,
    seconds,
    sweeps,
    worst_ess,
)

RNG = np.random.default_rng(0)


def draw_sweeps(graph, J, h=0.0, **options):
    return sweeps(partial(px.IsingFamily(graph).sample, RNG, J, h), graph.n, **options)


def torus_draw(shape, J, limit, h=0.0):
    return Result(draw_sweeps(px.lattice(shape, True), J, h), "sweeps", f"<= {limit}")


def worst_coupling():
    graph = px.lattice((10, 30), True)
    costs = {J: draw_sweeps(graph, J, duration=0.05, rounds=3) for J in np.linspace(0, 1, 51)}
    worst = max(costs, key=costs.get)
    return Result(costs[worst], "sweeps", "<= 400", f"at J = {worst:.2f}")


def effective_sample(name, periodic, limit):
    sites = np.loadtxt(data_file(name), delimiter=",").size
    with lattice_model(name, periodic):
        costs = []
        for seed in range(3):
            idata, sweep = beside_sweep(partial(sample, 5000, random_seed=seed), sites)
            costs.append(sampling_seconds(idata) / worst_ess(idata, "Jh") / sweep)
    note = f"ESS {worst_ess(idata, 'Jh'):.0f} in {sampling_seconds(idata):.1f} s"
    return Result(np.median(costs), "sweeps", f"<= {limit}", note)


def endive_against_pseudo_likelihood():
    y = np.loadtxt(data_file("endive.csv"), delimiter=",")
    spins, graph = np.where(y > 0, 1.0, -1.0).ravel(), px.lattice(y.shape)
    around = np.bincount(graph.edges.ravel(), spins[graph.edges[:, ::-1].ravel()])
    exact = lattice_model("endive.csv", False)
    with pm.Model() as pseudo:
        fields = pm.Uniform("J", 0, 1) * around + pm.Uniform("h", -1, 1)
        pm.Bernoulli("y", logit_p=2 * fields, observed=spins > 0)
    (ours, note, _), (peer, other, _) = (many.cost(model, "Jh") for model in (exact, pseudo))
    return Result(ours / peer, "times", "", f"{note}; peer {other}")


def large_draw():
    small = draw_sweeps(px.lattice((200, 200), True), 0.3)
    before = peak_bytes()
    large = draw_sweeps(px.lattice((2000, 2000), True), 0.3, duration=0.8)
    return {
        "": Result(large / small, "times", "<= 2.5"),
        ": memory": Result((peak_bytes() - before) / 4e6, "bytes a site", "<= 100"),
    }


def new_process():
    ours = (
        "import numpy as np, pymc as pm, pymc_exchange as px\n"
        f"y = np.loadtxt({str(data_file('torus.csv'))!r}, delimiter=',')\n"
        "with pm.Model():\n"
        "    J, h = pm.Uniform('J', 0, 1), pm.Uniform('h', -1, 1)\n"
        "    px.Ising('y', J, h, graph=px.lattice(y.shape, True), observed=y)\n"
        "    pm.sample(chains=2, cores=1, random_seed=1)\n"
    )
    peer = (
        "import numpy as np, pymc as pm\n"
        "with pm.Model():\n"
        "    pm.Normal('y', pm.Normal('m'), pm.HalfNormal('s'), observed=np.arange(5.0))\n"
        "    pm.sample(step=pm.Metropolis(), chains=2, cores=1, random_seed=1)\n"
    )

    def run(code, *settings):
        command = ["env", *settings, sys.executable, "-c", code]
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True), 0)

    times = np.array([[run(ours), run(peer)] for _ in range(4)])[1:]
    with tempfile.TemporaryDirectory() as empty:
        compiling = run(ours, f"NUMBA_CACHE_DIR={empty}") - np.median(times[:, 0])
    ratio, note = np.median(times[:, 0] / times[:, 1]), f"{np.median(times[:, 0]):.1f} s"
    return {
        "": Result(ratio, "times", "<= 2", note),
        ": compiling, with an empty cache": Result(compiling, "s", "<= 10"),
    }


def hydrocotyle_draw():
    cells = pd.read_csv(data_file("hydrocotyle.csv"))
    graph = px.Graph(KDTree(cells[["X", "Y"]]).query_pairs(1.01), len(cells))
    h = -0.113 - 0.0358 * cells.altitude.values + 0.0289 * cells.temperature.values
    return Result(draw_sweeps(graph, 0.41, h), "sweeps", "<= 60")


def hidden_field_update():
    graph = px.lattice((100, 100))
    y = px.IsingFamily(graph).sample(RNG, 0.3, 0.0) + RNG.normal(size=graph.shape)
    with pm.Model() as model:
        x = px.Ising("x", pm.Uniform("J", 0, 0.6), 0.0, graph=graph)
        pm.Normal("y", x, pm.HalfNormal("sd"), observed=y)
        step = px.FieldStep([x])
    return Result(sweeps(partial(step.step, model.initial_point()), graph.n), "sweeps", "<= 30")


def com_poisson_draws():
    mu, nu = RNG.uniform(1, 55, 10_000), RNG.uniform(0.4, 2.7, 10_000)
    ours, peer = partial(px.COMPoissonFamily().sample, RNG, mu, nu), partial(RNG.poisson, mu)
    ours()
    return Result(np.median([seconds(ours) / seconds(peer) for _ in range(5)]), "times", "<= 5")


def strauss_draws(beta, gamma):
    script = (
        "library(spatstat.random);"
        f"draw <- function() rStrauss({beta}, {gamma}, 0.05, expand=FALSE);"
        "x <- draw(); cat(system.time(for (i in 1:300) draw())[['elapsed']] / 300)"
    )
    ours = partial(px.StraussFamily(0.05, ((0, 1), (0, 1))).sample, RNG, beta, gamma)
    ours()
    ratios = []
    for _ in range(3):
        peer = shutil.which("Rscript") and subprocess.run(
            ["Rscript", "-e", script], capture_output=True
        )
        if not peer or peer.returncode:
            raise Skip("R with spatstat.random is not installed")
        ratios.append(float(peer.stdout) / seconds(ours))
    return Result(np.median(ratios), "times", ">= 3")


def masked_draw():
    mask = np.hypot(*np.indices((200, 200)) - 99.5) < 100
    draw = partial(
        px.IsingFamily(px.lattice(mask.shape, diagonal=True, mask=mask)).sample, RNG, 0.12, 0.0
    )
    return Result(sweeps(draw, mask.sum()), "sweeps", "<= 12", "of the cells inside")


def polygon_draws(side):
    """Both patterns have about 75 points, in windows of the same area."""
    window = shapely.Point(0, 0).buffer(0.6) - shapely.Point(0.2, 0).buffer(0.2)
    trend = np.exp(np.linspace(-1, 1, side)) * np.ones((side, 1))
    ours = partial(px.StraussFamily(0.05, window).sample, RNG, 100 * trend / trend.mean(), 0.5)
    peer = partial(px.StraussFamily(0.05, ((0, 1), (0, 1))).sample, RNG, 92.0, 0.5)
    counts = [np.mean([len(draw()) for _ in range(500)]) for draw in (ours, peer)]
    ratio = np.median([seconds(ours) / seconds(peer) for _ in range(7)])
    return Result(ratio, "times", "<= 3", "{:.0f} points against {:.0f}".format(*counts))


ROWS = (
    {
        "draw, 100 x 100, J = 0.3": partial(torus_draw, (100, 100), 0.3, 3),
        "draw, 10 x 30, J = 0.3": partial(torus_draw, (10, 30), 0.3, 12),
        "draw, 10 x 30, worst J": worst_coupling,
        "draw, 64 x 64, J = 0.4407": partial(torus_draw, (64, 64), 0.4407, 170),
        "draw, 100 x 100, a field at each site": partial(
            torus_draw, (100, 100), 0.3, 16, RNG.normal(0, 0.3, (100, 100))
        ),
        "draw, 100 x 100, a J on each edge": partial(
            torus_draw, (100, 100), RNG.uniform(0.2, 0.4, 20_000), 12
        ),
        "draw, hydrocotyle map": hydrocotyle_draw,
        "draw per site, 2000 x 2000 over 200 x 200": large_draw,
        "effective sample, torus": partial(effective_sample, "torus.csv", True, 80),
        "effective sample, endive": partial(effective_sample, "endive.csv", False, 10),
        "endive, over NUTS on its pseudo-likelihood": endive_against_pseudo_likelihood,
        "new process, over pm.Metropolis": new_process,
        "update of a hidden 100 x 100 field": hidden_field_update,
        "COM-Poisson draws, over Generator.poisson": com_poisson_draws,
        "Strauss (100, 0.5), rate over spatstat's": partial(strauss_draws, 100, 0.5),
        "Strauss (200, 0.1), rate over spatstat's": partial(strauss_draws, 200, 0.1),
        "draw, 200 x 200 with a round mask and diagonals": masked_draw,
        "Strauss on a polygon, 128 x 128 trend, over a rectangle": partial(polygon_draws, 128),
        "Strauss on a polygon, 512 x 512 trend, over a rectangle": partial(polygon_draws, 512),
        "evidence, torus, over its fit": partial(evidence.over_the_fit, "torus.csv", True),
        "evidence, endive, over its fit": partial(evidence.over_the_fit, "endive.csv", False),
    }
    | patterns.ROWS
    | random_graphs.ROWS
    | centred.ROWS
    | scaling.ROWS
    | many.ROWS
    | own_models.ROWS
    | figure7.ROWS
    | network_model.ROWS
    | covariates.ROWS
    | questionnaires.ROWS
    | images.ROWS
)


def run(name):
    """Measure a row. Return the cells of each of its figures, and whether that is a miss.

    A row gives one result, or a dict of them by the words that end their names.
    """
    try:
        results = ROWS[name]()
    except Skip as reason:
        return [([name, "skipped", "", "", str(reason)], False)]
    except Exception as error:  # One row should not cost a long run all the others.
        traceback.print_exc()
        return [([name, f"raised {type(error).__name__}", "a figure", "", ""], True)]
    lines, peak = [], f"{peak_bytes() / 1e6:.0f}"
    for ending, result in ({"": results} if isinstance(results, Result) else results).items():
        value, unit, limit, note = result
        figure = np.format_float_positional(value, precision=3, fractional=False, trim="-")
        lines.append(([name + ending, f"{figure} {unit}", limit, peak, note], result.is_miss))
    return lines
