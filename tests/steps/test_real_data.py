"""Posteriors of published data sets, against answers found by other methods."""

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.spatial import KDTree

import pymc_exchange as px
from tests import oracles
from tests.models import STEPS, ising_model

pytestmark = pytest.mark.slow


def check(idata, right, slack=0.0, **options):
    for name, values in right.items():
        draws = idata["posterior"][name].values.reshape(*idata["posterior"][name].shape[:2], -1)
        for k, (mean, sd) in enumerate(np.reshape(values, (-1, 2))):
            # The right answers are rounded to about 0.01 sd.
            oracles.assert_posterior(draws[..., k], mean, sd, slack=slack + 0.015, **options)


def neighbours(cells):
    return px.Graph(KDTree(cells).query_pairs(1.01, output_type="ndarray"), len(cells))


@pytest.mark.parametrize("step", [None, *STEPS[1:]])
def test_torus(data_dir, step):
    y = np.loadtxt(data_dir / "torus.csv", delimiter=",")
    with ising_model(y, px.lattice(y.shape, periodic=True)):
        idata = oracles.sample(tune=1000, step=step and step())
    check(idata, {"J": (0.3129, 0.0313), "h": (-0.0290, 0.0247)})
    if step is None:
        oracles.assert_converged(idata, ["J", "h"], least_ess=1000)


@pytest.mark.both_lines
def test_endive(data_dir):
    y = np.loadtxt(data_dir / "endive.csv", delimiter=",")
    with ising_model(y, px.lattice(y.shape)):
        idata = oracles.sample(tune=1000, step=px.ExchangeStep())
    check(idata, {"J": (0.1996, 0.0218), "h": (-0.3801, 0.0493)})
    oracles.assert_converged(idata, ["J", "h"], least_ess=1000)


def test_hydrocotyle_regression(data_dir):
    cells = pd.read_csv(data_dir / "hydrocotyle.csv")
    with pm.Model():
        b = pm.Normal("b", 0, 1, shape=3)
        h = b[0] + b[1] * cells.altitude.values + b[2] * cells.temperature.values
        graph = neighbours(cells[["X", "Y"]])
        px.Ising("y", pm.Uniform("J", 0, 1), h, graph=graph, observed=cells.obs)
        idata = oracles.sample(tune=1000)
    right = {"b": [(-0.113, 0.195), (-0.0358, 0.0097), (0.0289, 0.0219)], "J": (0.410, 0.013)}
    check(idata, right, slack=0.05)
    oracles.assert_converged(idata, right, least_ess=400)


def test_lsat_network(data_dir):
    with pm.Model():
        J, h = pm.Normal("J", 0, 1, shape=10), pm.Normal("h", 0, 1, shape=5)
        px.Ising("y", J, h, graph=px.complete(5), observed=pd.read_csv(data_dir / "lsat.csv"))
        idata = oracles.sample(tune=1000)
    h = [(1.182, 0.088), (0.234, 0.072), (-0.179, 0.073), (0.413, 0.075), (0.828, 0.085)]
    means = [0.116, 0.168, 0.060, 0.030, 0.112, 0.052, 0.116, 0.115, 0.050, 0.142]
    sds = [0.062, 0.062, 0.067, 0.083, 0.036, 0.041, 0.050, 0.038, 0.048, 0.051]
    check(idata, {"h": h, "J": np.column_stack([means, sds])})
    oracles.assert_converged(idata, ["J", "h"], least_ess=400)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_pepper_with_imputed_covariates(data_dir):
    """Five rows of each field are narrow enough for a transfer matrix."""
    plots = pd.read_csv(data_dir / "pepper.csv").query("row <= 5")
    plots = plots.sort_values(["field", "quadrat", "row"])
    graph = neighbours(np.column_stack([plots.row, plots.quadrat, 5 * (plots.field == "F2")]))
    with pm.Model():
        water, b = pm.Normal("water", 10, 3, observed=plots.water), pm.Normal("b", 0, 1, shape=3)
        h = b[0] + b[1] * water + b[2] * plots.leaf.values
        px.Ising("y", pm.Uniform("J", 0, 1), h, graph=graph, observed=plots.disease == "Y")
        posterior = oracles.sample(500)["posterior"]
    draws = np.dstack([posterior[name] for name in ("J", "b", "water_unobserved")])
    assert draws.shape[2] == 4 + plots.water.isna().sum() > 4

    # Importance sampling is right whatever it draws from, and the trace only makes it quick.
    flat = draws.reshape(-1, draws.shape[2])
    near = stats.multivariate_t(flat.mean(axis=0), np.cov(flat.T), df=6, seed=0)
    theta = near.rvs(10_000)
    J, b, water = theta[:, 0], theta[:, 1:4], np.tile(plots.water.values, (len(theta), 1))
    water[:, plots.water.isna()] = theta[:, 4:]
    h = b[:, :1] + b[:, 1:2] * water + b[:, 2:] * plots.leaf.values
    y, rows = np.where(plots.disease == "Y", 1, -1), oracles.all_states(5)
    log_w = J * y[graph.edges].prod(axis=1).sum() + h @ y - near.logpdf(theta)
    log_w += stats.uniform.logpdf(J) - (b**2).sum(1) / 2 - ((theta[:, 4:] - 10) ** 2).sum(1) / 18
    between = np.exp(J[:, None, None] * (rows @ rows.T))
    inside = J[:, None] * (rows[:, 1:] * rows[:, :-1]).sum(axis=1)
    for field in h.reshape(-1, 2, 20, 5).transpose(1, 2, 0, 3):
        carried = np.ones(inside.shape)
        for column in field:
            weights = carried * np.exp(inside + column @ rows.T)
            log_w -= np.log(total := weights.sum(axis=1))
            carried = np.einsum("sa,sab->sb", weights / total[:, None], between)
    oracles.assert_weighted(draws, theta, log_w)


def test_pigmentosa_matches_its_closed_form_under_nuts(data_dir):
    eyes = pd.read_csv(data_dir / "pigmentosa.csv").sort_values(["ID", "eye"])
    X = np.column_stack([np.ones(len(eyes)), (eyes.age - 35) / 15, eyes.psc])
    y = 2 * eyes.va.values - 1
    runs = []
    for is_closed_form in (False, True):
        with pm.Model():
            J, h = pm.Normal("J", 0, 1), pt.dot(X, pm.Normal("b", 0, 1, shape=3))
            if is_closed_form:
                left, right = h[::2], h[1::2]
                z = pt.exp(J) * pt.cosh(left + right) + pt.exp(-J) * pt.cosh(left - right)
                pm.Potential("y", J * (y[::2] @ y[1::2]) + (h * y).sum() - pt.log(z).sum())
            else:
                graph = px.Graph(np.arange(len(y)).reshape(-1, 2), len(y))
                px.Ising("y", J, h, graph=graph, observed=eyes.va)
            runs.append(oracles.sample(tune=600))
    oracles.assert_converged(runs[0], ["J", "b"], least_ess=400)
    ours, nuts = (np.dstack([run["posterior"]["J"], run["posterior"]["b"]]) for run in runs)
    for k in range(4):
        for power in (1, 2):
            a, b = ((draws[..., k] - nuts[..., k].mean()) ** power for draws in (ours, nuts))
            error = np.sqrt(a.var() / oracles.ess(a) + b.var() / oracles.ess(b))
            assert abs(a.mean() - b.mean()) < oracles.Z_LIMIT * error


def test_takeover_bids_regression(data_dir):
    firms = pd.read_csv(data_dir / "takeover_bids.csv")
    with pm.Model():
        b, g = pm.Normal("b", 0, 1, shape=2), pm.Normal("g", 0, 1, shape=2)
        mu, nu = (
            pt.exp(b[0] + b[1] * firms.whtknght.values),
            pt.exp(g[0] + g[1] * firms["size"].values),
        )
        px.COMPoisson("y", mu, nu, observed=firms.numbids)
        idata = oracles.sample(tune=600)
    right = {"b": [(0.327, 0.101), (0.459, 0.112)], "g": [(0.625, 0.176), (-0.171, 0.052)]}
    check(idata, right, slack=0.06)


def strauss_model(points, low, high, **options):
    with pm.Model() as model:
        beta, gamma = pm.Uniform("beta", low, high), pm.Uniform("gamma", 0, 1)
        px.Strauss("y", beta, gamma, observed=points, **options)
    return model


def test_strauss_pattern(data_dir):
    points = pd.read_csv(data_dir / "strauss.csv")
    with strauss_model(points, 50, 200, radius=0.05, window=((0, 1), (0, 1))):
        idata = oracles.sample(600)
    check(idata, {"beta": (107.9, 17.7), "gamma": (0.349, 0.134)}, slack=0.04)


PINES = {"radius": 6.99, "window": ((0, 96), (0, 100))}
PINES_POSTERIOR = {"beta": (0.0202, 0.0044), "gamma": (0.238, 0.079)}


def test_swedish_pines_approximately(data_dir):
    with strauss_model(pd.read_csv(data_dir / "swedish_pines.csv"), 0, 0.05, **PINES):
        idata = oracles.sample(400, step=px.ExchangeStep(approximate="auto", updates_per_draw=4))
    check(idata, PINES_POSTERIOR, slack=0.04, least_ess=60)
    assert not idata["sample_stats"]["exchange_exact"].any()


@pytest.mark.pymc6
def test_the_pines_radius_moves_between_its_two_modes(data_dir):
    """Few pairs are closer than 7, and again than 9.7. Exact draws do not reach the second.

    The right answers are a grid's, with log Z from integrating a separate sampler's mean count over
    beta. Their standard errors are under 0.01 for the share, and 0.03 sd for the means. The share
    takes about 18 draws for each effective one, so this run should have four times the least ESS.
    """
    points = pd.read_csv(data_dir / "swedish_pines.csv")
    with pm.Model():
        priors = pm.Uniform("beta", 0, 0.05), pm.Uniform("gamma", 0, 1)
        shape = PINES | {"radius": pm.Uniform("radius", 1, 15)}
        px.Strauss("y", *priors, observed=points, approximate="auto", **shape)
        posterior = oracles.sample(1200, tune=400)["posterior"]
    is_wide = posterior["radius"].values > 8.25
    assert (np.count_nonzero(np.diff(is_wide), axis=1) > 10).all()
    oracles.assert_posterior(is_wide, 0.50, slack=0.04, least_ess=30)
    right = {"beta": (0.0203, 0.0304), "gamma": (0.276, 0.377), "radius": (7.23, 9.435)}
    for name, means in right.items():
        for is_inside, mean in zip((~is_wide, is_wide), means, strict=True):
            errors = is_inside * (posterior[name].values - mean)
            oracles.assert_posterior(errors, 0.0, slack=0.04, least_ess=60)


def test_swedish_pines_exactly(data_dir):
    points = pd.read_csv(data_dir / "swedish_pines.csv")
    with strauss_model(points, 0, 0.05, max_events=2**24, **PINES):
        idata = oracles.sample(200, tune=200)
    check(idata, PINES_POSTERIOR, slack=0.04, least_ess=60)
    assert idata["sample_stats"]["exchange_exact"].all()
    assert not idata["sample_stats"]["exchange_failed"].any()


def test_florentine_marriages_by_callables_alone(data_dir):
    """The right answer is a grid's, with Z summed exactly by recursion over the nodes' degrees."""
    ties = pd.read_csv(data_dir / "florentine_marriage.csv", index_col=0).values

    def log_density(x, t):
        degree = x.sum(axis=1)
        return t[0] * degree.sum() / 2 + t[1] * (degree * (degree - 1)).sum() / 2

    @numba.njit
    def toggle(x, t, pairs, noise):
        for k in range(len(noise)):
            i, j = divmod(int(pairs[k] * 256), 16)
            if i != j:
                stars = x[i].sum() + x[j].sum() - 2 * x[i, j]
                x[i, j] = x[j, i] = noise[k] < t[0] + t[1] * stars
            elif i == 0 and noise[k] < (120 - x.sum()) * (t[0] + 14 * t[1]):
                for a in range(16):  # The complement crosses to the mode of nearly full graphs.
                    for b in range(16):
                        x[a, b] = a != b and not x[a, b]
        return x

    with pm.Model():
        pm.Normal("t", 0, 10, shape=2)
        step = px.ExchangeStep(
            log_density=log_density,
            transition=lambda rng, x, t: toggle(x, t, rng.random(512), rng.logistic(size=512)),
            observed=ties,
            approximate=5,
        )
        idata = oracles.sample(500, tune=500, step=step)
    check(idata, {"t": [(-1.106, 0.848), (-0.1195, 0.1766)]})


def reference(data_dir, name):
    path = data_dir.parent / "reference" / name
    if not path.exists():
        pytest.skip(f"the reference answers, {name}, are not beside the data")
    return pd.read_csv(path)[["mean", "sd"]].values


def symptoms(data_dir):
    return pd.read_csv(data_dir / "adhd.csv").drop(columns="group")


@pytest.mark.pymc6
def test_adhd_network(data_dir):
    right, y = reference(data_dir, "adhd_network.csv"), symptoms(data_dir)
    with pm.Model():
        J, h = pm.Normal("J", shape=153), pm.Normal("h", shape=18)
        px.Ising("y", J, h, graph=px.complete(y.columns), observed=y)
        idata = oracles.sample(tune=1000)
    check(idata, {"h": right[:18], "J": right[18:]}, slack=0.03, least_ess=400)


@pytest.mark.pymc6
def test_adhd_edge_selection(data_dir):
    with pm.Model():
        J = pm.Bernoulli("on", 0.5, shape=28) * pm.Normal("slab", 0, 0.5, shape=28)
        y = symptoms(data_dir).iloc[:, :8]
        px.Ising("y", J, pm.Normal("h", shape=8), graph=px.complete(8), observed=y)
        draws = oracles.sample(tune=300)["posterior"]["on"].values
    # By reversible jumps on the enumerated likelihood, to 0.005.
    right = {2: 0.576, 4: 0.890, 5: 0.228, 7: 0.274, 10: 0.375, 12: 0.713, 19: 0.508, 25: 0.316}
    for edge, probability in right.items():
        oracles.assert_posterior(draws[..., edge], probability, slack=0.02, least_ess=400)


@pytest.mark.pymc6
def test_regional_effects(data_dir):
    right, y = (
        reference(data_dir, "regions.csv"),
        np.loadtxt(data_dir / "regions.csv", delimiter=","),
    )
    row, column = np.indices(y.shape)
    with pm.Model():
        b, u = pm.Normal("b", shape=2), pm.Normal("u", shape=64)
        h = b[0] + b[1] * (np.sin(column / 9) + (row - 3.5) / 7)
        h += pm.HalfNormal("sd", 0.5) * u[column // 6]
        px.Ising("y", pm.Uniform("J", 0, 1), h, graph=px.lattice(y.shape), observed=y)
        idata = oracles.sample(400, tune=400)
    check(idata, {"J": right[0], "b": right[1:3], "sd": right[3], "u": right[4:]}, slack=0.1)


@pytest.mark.pymc6
def test_wenchuan(data_dir):
    """The reference is that of a separate exchange sampler, good to 0.05 sd."""
    y = pd.read_csv(data_dir / "wenchuan.csv").dropna()
    right = reference(data_dir, "wenchuan_network.csv")
    with pm.Model():
        J, thresholds = pm.Normal("J", shape=136), pm.Normal("t", 0, 10, shape=(17, 4))
        px.OrdinalMRF(
            "y", J, thresholds, graph=px.complete(y.columns), categories=range(1, 6), observed=y
        )
        posterior = oracles.sample(400, 300)["posterior"]
    draws = np.concatenate([posterior["t"].values.reshape(2, -1, 68), posterior["J"]], axis=-1)
    for k, (mean, sd) in enumerate(right):
        oracles.assert_posterior(draws[..., k], mean, sd, slack=0.05)
