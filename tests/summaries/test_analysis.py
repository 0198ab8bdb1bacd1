"""A whole analysis of two groups with missing answers, from a trace with no completed table."""

import itertools

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import betaln, softmax

import pymc_exchange as px
from pymc_exchange.guards import storage
from tests import oracles
from tests.networks import Summed

pytestmark = [
    pytest.mark.slow,
    pytest.mark.both_lines,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:Monte Carlo"),
]

GRAPH, RNG = px.complete(["a", "b", "c", "d"]), np.random.default_rng(0)
FAMILY = px.OrdinalMRFFamily(GRAPH, categories=range(1, 4), scores=[-1, 0, 1])
TRUTH = {"men": [0.8, 0, 0, 0, 0, 0.5], "women": [-0.4, 0, 0, 0, 0, 0.5]}
Y = {name: FAMILY.sample(RNG, J, [0.0, 0.0], size=300).astype(float) for name, J in TRUTH.items()}
Y["men"][::3, 1] = np.nan


def model_of(differs):
    with pm.Model(coords={"edge": GRAPH.edge_names, "group": list(Y)}) as model:
        on = pm.Bernoulli("on", pm.Beta("share", 1, 3), dims="edge") if differs else 0
        gap = pm.Deterministic("gap", on * pm.Normal("slab", dims="edge"), dims="edge")
        J = pm.Normal("common", dims="edge") + np.array([[0.5], [-0.5]]) * gap
        J, thresholds = pm.Deterministic("J", J, dims=("group", "edge")), pm.Normal("t", shape=2)
        for k, (name, y) in enumerate(Y.items()):
            px.OrdinalMRF(
                name,
                J[k],
                thresholds,
                graph=GRAPH,
                categories=range(1, 4),
                scores=[-1, 0, 1],
                observed=y,
            )
    return model


def first_gap_by_summing(size=1000):
    """Return the posterior mean of the gap in a -- b, and its error, from the exact likelihood.

    Each set of indicators is integrated by importance sampling about its own mode. Those with
    a -- b off are left out, since its gap is over five standard deviations from 0.
    """
    summed, rng, log_weights, gaps = Summed([3] * 4, [-1, 0, 1]), np.random.default_rng(1), [], []
    rows = [np.unique(np.nan_to_num(y, nan=0), axis=0, return_counts=True) for y in Y.values()]
    fits = [np.array([summed.fits(np.where(r, r - 1, np.nan)) for r in own]) for own, _ in rows]

    def log_joint(z, on):
        gap, thresholds = z[..., 8:] @ np.eye(6)[on], np.tile(z[..., 6:8], 4)
        total = stats.norm.logpdf(z).sum(axis=-1) + betaln(1 + on.sum(), 9 - on.sum())
        for half, fit, (_, counts) in zip((0.5, -0.5), fits, rows, strict=True):
            theta = np.concatenate([z[..., :6] + half * gap, thresholds], axis=-1)
            total += np.log(np.exp(summed.log_p(theta)) @ fit.T) @ counts
        return total

    for others in itertools.product([False, True], repeat=5):
        on = np.array([True, *others])
        steps = 1e-3 * np.eye(8 + on.sum())
        mode = np.zeros(len(steps))
        for _ in range(8):  # Newton's method, by central differences
            at = mode + np.concatenate([steps, -steps])
            slope = np.subtract(*log_joint(at, on).reshape(2, -1)) / 2e-3
            pairs = log_joint(at[:, None] + at - mode, on).reshape(2, len(mode), 2, -1)
            covariance = np.linalg.inv(np.einsum("a,aibj,b->ij", [1, -1], pairs, [-1, 1]) / 4e-6)
            mode = mode + covariance @ slope
        proposal = stats.multivariate_t(mode, (covariance + covariance.T) / 2, df=20)
        z = proposal.rvs(size, random_state=rng)
        log_weights.append(log_joint(z, on) - proposal.logpdf(z))
        gaps.append(z[:, 8])
    weights, gaps = softmax(np.ravel(log_weights)), np.ravel(gaps)
    mean = weights @ gaps
    return mean, np.linalg.norm(weights * (gaps - mean))


@pytest.fixture(scope="module")
def fits():
    found = {}
    for name, model in {"different": model_of(True), "same": model_of(False)}.items():
        kept = [v.name for v in model.unobserved_RVs if v.name != "men"]
        found[name] = oracles.sample(200, 150, model=model, var_names=kept), model
    yield found
    plt.close("all")


def test_the_difference_is_found_by_the_table_and_by_pooled_loo(fits):
    idata, model = fits["different"]
    assert "men" not in idata["posterior"] and "on" in px.diagnose(idata).ess
    table = px.edge_table(idata, GRAPH, var_name="gap", inclusion="on", model=model)
    assert table.index[table["verdict"] == "present"].tolist() == ["a -- b"]
    draws, (mean, error) = idata["posterior"]["gap"].values[..., 0], first_gap_by_summing()
    error = np.hypot(error, np.asarray(az.mcse(draws)).item())
    assert abs(table.loc["a -- b", "mean"] - mean) < 4 * error < 0.1
    apart = px.compute_log_likelihood(idata, model, progressbar=False)["log_likelihood"]
    total = apart["men_observed"].sum() + apart["women"].sum()
    traces = {
        name: px.compute_log_likelihood(*fit, pool="y", progressbar=False)
        for name, fit in fits.items()
    }
    pooled = traces["different"]["log_likelihood"]["y"]
    assert pooled.shape == (2, 200, 2300) and float(pooled.sum()) == pytest.approx(float(total))
    assert az.compare(traces).index[0] == "different"


def test_the_predictive_check_sees_what_the_wrong_model_misses(fits):
    def missed(name, **options):
        axes = px.plot_answers(*fits[name], random_seed=0, **options)
        seen = axes[1].collections[0].get_segments()
        return axes, [max(low - x, x - high) for (x, low), (_, high) in seen]

    axes, right = missed("different", var_names=["men"])
    assert max(right) < 0.05 and missed("same", var_names=["men"])[1][0] > 0.1
    y, first_share = Y["men"], axes[0].collections[0].get_segments()[1][0, 0]
    assert first_share == pytest.approx(np.sum(y[:, 1] == 1) / 200)
    people = np.bincount(np.nansum(y - 1, axis=1).astype(int), minlength=9)
    assert axes[2].lines[0].get_ydata().tolist() == people.tolist()
    assert missed("same")[0][2].lines[0].get_ydata().sum() == 600
    with pytest.raises(ValueError, match=r"\['men', 'women'\]"):
        px.plot_answers(*fits["same"], var_names=["y"])


def test_large_completed_tables_are_warned_of_with_a_cure(monkeypatch):
    monkeypatch.setattr(storage, "_LARGE", 1e4)
    with (
        model_of(False) as model,
        pytest.warns(px.ExchangeWarning, match="men_unobserved") as found,
    ):
        oracles.sample(5, 5)
    [line] = [
        str(w.message).split("var_names=")[1] for w in found if "var_names=" in str(w.message)
    ]
    assert set(eval(line, {"model": model})) == {
        "slab",
        "common",
        "t",
        "men_unobserved",
        "gap",
        "J",
    }
