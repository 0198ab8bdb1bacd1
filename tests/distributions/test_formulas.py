"""COM-Poisson counts through Bambi."""

import pickle
import sys

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit, gammaln, logsumexp
from scipy.stats import kstest

import pymc_exchange as px
from tests import oracles

RNG, N = np.random.default_rng(0), 50
DATA = pd.DataFrame(
    {
        "x": RNG.normal(10, 1, N),
        "w": RNG.normal(-5, 0.5, N),
        "log_t": RNG.uniform(0, 1, N),
        "g": np.array(list("abcde"))[np.arange(N) % 5],
    }
)
GROUPS = np.arange(N) % 5
MEANS = np.exp(-2 + 0.3 * DATA.x + DATA.log_t + 0.3 * RNG.normal(size=5)[GROUPS]).values
DATA["y"] = pm.draw(
    px.COMPoisson.dist(mean=MEANS, nu=np.exp(3.5 + 0.5 * DATA.w.values)), random_seed=0
)
IS_COUNTED = RNG.random(N) < expit(6 + DATA.w)
QUIET = {"draws": 40, "tune": 20, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
QUIET |= {"compute_convergence_checks": False, "inference_method": "pymc", "max_treedepth": 3}
MEAN = "y ~ x + offset(log_t) + (1|g)"
#: Enough for the long tails that a short run's draws may have.
COUNTS = np.arange(200)


def log_probabilities(mean, nu):
    """Return log p(y) for each of `COUNTS`, finding each rate by bisection."""
    y, low, high = COUNTS, np.full_like(mean, -20), 10 + 7 * nu
    rest = nu[:, None] * gammaln(y + 1)
    for _ in range(45):
        log_f = (middle := (low + high) / 2)[:, None] * y - rest
        log_p = log_f - logsumexp(log_f, axis=1, keepdims=True)
        low, high = np.where(np.exp(log_p) @ y < mean, (middle, high), (low, middle))
    return log_p


def by_formula(zero_inflated, data):
    normal = bmb.Prior("Normal", mu=0, sigma=2)
    groups = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=0.3))
    priors = {"mean": {"Intercept": normal, "x": normal, "1|g": groups}}
    others = ["nu", "psi"] if zero_inflated else ["nu"]
    priors |= {name: {"Intercept": normal, "w": normal} for name in others}
    formula = bmb.Formula(MEAN, *(f"{name} ~ w" for name in others))
    family = px.bambi_family(zero_inflated=zero_inflated)
    return bmb.Model(formula, data, family=family, priors=priors)


def by_hand(zero_inflated, data):
    """Bambi's priors are on the intercepts of centred predictors."""

    def line(prefix, name):
        centred = data[name].values - data[name].mean()
        return pm.Normal(f"{prefix}Intercept", 0, 2) + pm.Normal(prefix + name, 0, 2) * centred

    with pm.Model() as model:
        u = pm.HalfNormal("1|g_sigma", 0.3) * pm.Normal("1|g_offset", shape=5)
        mean = pm.math.exp(line("", "x") + data.log_t.values + u[GROUPS])
        counts = {"mean": mean, "nu": pm.math.exp(line("nu_", "w")), "tractable": True}
        if zero_inflated:
            psi = pm.math.sigmoid(line("psi_", "w"))
            parts = [pm.DiracDelta.dist(0), px.COMPoisson.dist(**counts)]
            pm.Mixture("y", pm.math.stack([1 - psi, psi], axis=1), parts, observed=data.y)
        else:
            px.COMPoisson("y", **counts, observed=data.y)
    return model


@pytest.mark.slow
@pytest.mark.interpreted
@pytest.mark.both_lines
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
@pytest.mark.parametrize("zero_inflated", [False, True])
def test_a_formula_fits_predicts_and_scores_as_the_same_model_in_pymc(zero_inflated):
    data = DATA.assign(y=DATA.y * IS_COUNTED) if zero_inflated else DATA
    model, own = by_formula(zero_inflated, data), by_hand(zero_inflated, data)
    idata = model.fit(**QUIET)

    # The same density is the same posterior, and NUTS needs its gradient.
    rng, start = np.random.default_rng(1), own.initial_point()
    theirs, right = model.backend.model, own.compile_logp()
    logp, slope = theirs.compile_logp(), theirs.compile_dlogp([theirs["x"]])
    for _ in range(3):
        point = {name: rng.normal(0.3, 0.3, np.shape(value)) for name, value in start.items()}
        assert logp(point) == pytest.approx(right(point))
    by_differences = oracles.slopes(lambda z: right(point | {"x": z[0]}), [point["x"]])
    assert slope(point) == pytest.approx(by_differences, rel=1e-4)

    def probabilities(rows, draw):
        p = {name: v.values[0, draw] for name, v in idata["posterior"].data_vars.items()}
        x, w, groups = rows.x.values, rows.w.values, p["1|g"][GROUPS[: len(rows)]]
        mean = np.exp(p["Intercept"] + p["x"] * x + rows.log_t.values + groups)
        table = np.exp(log_probabilities(mean, np.exp(p["nu_Intercept"] + p["nu_w"] * w)))
        psi = expit(p["psi_Intercept"] + p["psi_w"] * w)[:, None] if zero_inflated else 1
        return psi * table + (1 - psi) * (COUNTS == 0)

    model.compute_log_likelihood(idata)
    for draw in (0, 20):
        expected = np.log(probabilities(data, draw)[range(N), data.y])
        np.testing.assert_allclose(idata["log_likelihood"]["y"][0, draw], expected, atol=1e-6)
    assert np.isfinite(az.loo(idata, pointwise=True).pareto_k).sum() == N

    # Each prediction, spread over its count's share of the distribution function, is uniform.
    new, draws = data[:30].assign(log_t=1.2), QUIET["draws"]
    predicted = model.predict(idata, "response", new, inplace=False, random_seed=0)
    y = predicted["posterior_predictive"]["y"].values.reshape(-1, 1)
    table = np.vstack([probabilities(new, draw) for draw in range(draws)])
    below, at = (np.take_along_axis(p, y, 1)[:, 0] for p in (table.cumsum(axis=1), table))
    assert kstest(below - rng.random(len(y)) * at, "uniform").pvalue > oracles.P_LIMIT


@pytest.mark.parametrize("zero_inflated", [False, True])
def test_there_are_default_priors_and_the_family_can_be_pickled(zero_inflated):
    family = pickle.loads(pickle.dumps(px.bambi_family(zero_inflated=zero_inflated)))
    (model := bmb.Model("y ~ x", DATA, family=family)).build()
    assert pm.logp(model.backend.model["nu"], 1.0).eval() == pytest.approx(-np.log(2 * np.pi) / 2)
    assert ("psi" in model.backend.model.named_vars) == zero_inflated


SMALL = pd.DataFrame({"y": [1, 3, 4], "w": [0.5, 2, 1], "status": ["left", "none", "right"]})
#: The likelihood of those rows, given the probability of each count.
RESPONSES = {
    "weighted(y, w)": lambda p: p[SMALL.y] ** SMALL.w,
    "censored(y, status)": lambda p: [p[:2].sum(), p[3], p[4:].sum()],
    "truncated(y, lb=1)": lambda p: p[SMALL.y] / p[1:].sum(),
    "constrained(y, 1, 5)": lambda p: p[SMALL.y] / p[1:6].sum(),
}


@pytest.mark.slow
@pytest.mark.interpreted
@pytest.mark.both_lines
@pytest.mark.parametrize("psi", [1, 0.7])
@pytest.mark.parametrize("response", RESPONSES)
def test_a_response_function_gives_the_likelihood_of_the_summed_series(response, psi):
    family, priors = px.bambi_family(zero_inflated=psi < 1), {"psi": psi} if psi < 1 else None
    (model := bmb.Model(f"{response} ~ 1", SMALL, family=family, priors=priors)).build()
    logp = model.backend.model.observedlogp
    point = {"Intercept": np.log(2.5), "nu_log__": np.log(1.6)}
    p = np.exp(log_probabilities(np.array([2.5]), np.array([1.6]))[0])
    right = RESPONSES[response](psi * p + (1 - psi) * (COUNTS == 0))
    assert logp.eval(point, mode="FAST_COMPILE") == pytest.approx(np.log(right).sum())


@pytest.mark.parametrize("response", ["y", *RESPONSES])
@pytest.mark.parametrize("zero_inflated", [False, True])
def test_counts_that_are_not_whole_are_refused(response, zero_inflated):
    data, family = SMALL.assign(y=SMALL.y + 0.5), px.bambi_family(zero_inflated=zero_inflated)
    with pytest.raises(ValueError, match="whole"):
        bmb.Model(f"{response} ~ 1", data, family=family).build()


def test_without_bambi_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "bambi", None)
    with pytest.raises(ModuleNotFoundError, match=r"pymc-exchange\[bambi\]"):
        px.bambi_family()
