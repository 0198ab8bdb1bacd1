"""COM-Poisson counts through Bambi."""

import pickle
import sys

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import gammaln, logsumexp

import pymc_exchange as px
from tests import oracles

RNG, N = np.random.default_rng(0), 150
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
QUIET = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
QUIET |= {"compute_convergence_checks": False}
MEAN = "y ~ x + offset(log_t) + (1|g)"


def log_probabilities(mean, nu):
    """Return log p(y) for y up to 80, finding each rate by bisection."""
    y, low, high = np.arange(80), np.full_like(mean, -20), np.full_like(mean, 60)
    for _ in range(45):
        log_f = (middle := (low + high) / 2)[:, None] * y - nu[:, None] * gammaln(y + 1)
        log_p = log_f - logsumexp(log_f, axis=1, keepdims=True)
        low, high = np.where(np.exp(log_p) @ y < mean, (middle, high), (low, middle))
    return log_p


@pytest.mark.slow
@pytest.mark.both_lines
def test_a_formula_fits_predicts_and_compares_as_the_same_model_in_pymc():
    normal = bmb.Prior("Normal", mu=0, sigma=2)
    priors = {
        "Intercept": normal,
        "x": normal,
        "1|g": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=0.3)),
    }
    both = {"mean": priors, "nu": {"Intercept": normal, "w": normal}}
    model = bmb.Model(bmb.Formula(MEAN, "nu ~ w"), DATA, family=px.bambi_family(), priors=both)
    idata = model.fit(**QUIET)
    x, w = DATA.x.values, DATA.w.values
    with pm.Model():  # Bambi's priors are on the intercepts of centred predictors.
        a, b, c, d = (pm.Normal(name, 0, 2) for name in ("a", "x", "c", "nu_w"))
        u = pm.HalfNormal("1|g_sigma", 0.3) * pm.Normal("u", shape=5)
        mean = pm.math.exp(a + b * (x - x.mean()) + DATA.log_t.values + u[GROUPS])
        px.COMPoisson("y", mean=mean, nu=pm.math.exp(c + d * (w - w.mean())), observed=DATA.y)
        pm.Deterministic("Intercept", a - b * x.mean())
        pm.Deterministic("nu_Intercept", c - d * w.mean())
        own = oracles.sample(400)["posterior"]
    for name in ("Intercept", "x", "1|g_sigma", "nu_Intercept", "nu_w"):
        oracles.assert_same_mean(idata["posterior"][name], own[name])

    model.compute_log_likelihood(idata)
    for draw in (0, 200):
        p = {name: v.values[0, draw] for name, v in idata["posterior"].data_vars.items()}
        mean = np.exp(p["Intercept"] + p["x"] * x + DATA.log_t.values + p["1|g"][GROUPS])
        right = log_probabilities(mean, np.exp(p["nu_Intercept"] + p["nu_w"] * w))
        assert np.allclose(idata["log_likelihood"]["y"][0, draw], right[range(N), DATA.y])

    new = DATA[:6].assign(log_t=2.0)
    predicted = model.predict(idata, "response", new, inplace=False, random_seed=0)
    p = idata["posterior"]
    means = np.exp(p["Intercept"].values[..., None] + p["x"].values[..., None] * x[:6] + 2)
    errors = predicted["posterior_predictive"]["y"].values - means * np.exp(
        p["1|g"].values[..., GROUPS[:6]]
    )
    assert all(oracles.z_of_mean(errors[..., k], 0) < oracles.Z_LIMIT for k in range(6))

    rival = bmb.Model(MEAN, DATA, family="negativebinomial", priors=priors)
    rival.compute_log_likelihood(other := rival.fit(**QUIET))
    assert az.compare({"rival": other, "ours": idata}).index[0] == "ours"


def test_nu_has_a_default_prior_and_the_family_can_be_pickled():
    family = pickle.loads(pickle.dumps(px.bambi_family()))
    (model := bmb.Model("y ~ x", DATA, family=family)).build()
    assert pm.logp(model.backend.model["nu"], 1.0).eval() == pytest.approx(-np.log(2 * np.pi) / 2)


SMALL = pd.DataFrame({"y": [1, 3, 4], "w": [0.5, 2, 1], "status": ["left", "none", "right"]})
#: The likelihood of those rows, given the probability of each count.
RESPONSES = {
    "weighted(y, w)": lambda p: p[SMALL.y] ** SMALL.w,
    "censored(y, status)": lambda p: [p[:2].sum(), p[3], p[4:].sum()],
    "truncated(y, lb=1)": lambda p: p[SMALL.y] / p[1:].sum(),
    "constrained(y, 1, 5)": lambda p: p[SMALL.y] / p[1:6].sum(),
}


@pytest.mark.slow
@pytest.mark.both_lines
@pytest.mark.parametrize("response", RESPONSES)
def test_a_response_function_gives_the_likelihood_of_the_summed_series(response):
    (model := bmb.Model(f"{response} ~ 1", SMALL, family=px.bambi_family())).build()
    logp = model.backend.model.observedlogp
    point = {"Intercept": np.log(2.5), "nu_log__": np.log(1.6)}
    right = RESPONSES[response](np.exp(log_probabilities(np.array([2.5]), np.array([1.6]))[0]))
    assert logp.eval(point, mode="FAST_COMPILE") == pytest.approx(np.log(right).sum())


@pytest.mark.parametrize("response", ["y", *RESPONSES])
def test_counts_that_are_not_whole_are_refused(response):
    data = SMALL.assign(y=SMALL.y + 0.5)
    with pytest.raises(ValueError, match="whole"):
        bmb.Model(f"{response} ~ 1", data, family=px.bambi_family()).build()


def test_without_bambi_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "bambi", None)
    with pytest.raises(ModuleNotFoundError, match=r"pymc-exchange\[bambi\]"):
        px.bambi_family()
