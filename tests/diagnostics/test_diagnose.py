import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray

import pymc_exchange as px
from tests import oracles
from tests.models import GAUSSIAN, failing_above, gaussian_model, ising_model

pytestmark = pytest.mark.pymc6


@pytest.fixture(scope="module")
def healthy():
    with ising_model():
        return oracles.sample()


def test_a_healthy_run_is_ok_and_reports_arviz_figures(healthy):
    report, stats = px.diagnose(healthy), healthy["sample_stats"]
    assert report.ok and report.exact and report.failed_draws == 0
    assert report.ess["J"] == pytest.approx(float(az.ess(healthy)["J"]))
    assert report.r_hat["h"] == pytest.approx(float(az.rhat(healthy)["h"]))
    assert report.acceptance == pytest.approx(float(stats["exchange_accept"].mean()))
    right = min(report.ess.values()) / int(stats["exchange_draws"].sum())
    assert report.ess_per_exact_draw == pytest.approx(right)
    assert "No problems" in str(report)


def test_one_healthy_chain_is_ok(healthy):
    assert px.diagnose(healthy.sel(chain=[0])).ok


def test_traces_go_through_arviz_and_netcdf(healthy, tmp_path):
    healthy.to_netcdf(str(tmp_path / "trace.nc"))
    loaded = az.from_netcdf(str(tmp_path / "trace.nc"))
    assert px.diagnose(loaded) == px.diagnose(healthy)
    for name in px.ExchangeStep.stats_dtypes_shapes.keys() - {"warning"}:
        assert loaded["sample_stats"][name].equals(healthy["sample_stats"][name])
    assert list(az.summary(loaded).index) == ["J", "h"]
    az.plot_trace(loaded)
    assert plt.gcf().axes[0].has_data()
    plt.close("all")


def test_the_slow_entry_is_found_among_thousands(healthy):
    draws = np.random.default_rng(0).normal(size=(2, 200, 3000))
    draws[..., 1234] = np.repeat(draws[:, ::10, 0], 10, axis=1)
    posterior = xarray.Dataset({"x": (("chain", "draw", "site"), draws)})
    report = px.diagnose({"posterior": posterior, "sample_stats": healthy["sample_stats"]})
    assert report.ess["x"] == pytest.approx(oracles.ess(draws[..., 1234], "bulk"))


@pytest.mark.slow
def test_a_stuck_savm_chain_is_caught():
    graph = px.lattice((12, 12))
    with ising_model(px.IsingFamily(graph).sample(np.random.default_rng(0), 0.3, 0.0), graph):
        report = px.diagnose(oracles.sample(300, step=px.SAVMStep(theta_hat=[0.0, 0.5])))
    assert not report.ok
    assert any("stuck" in problem and "theta_hat" in problem for problem in report.problems)


def test_failed_draws_are_a_problem():
    with gaussian_model(), pytest.warns(px.ExchangeWarning):
        report = px.diagnose(oracles.sample(step=px.ExchangeStep(**failing_above(3.0))))
    assert report.failed_draws > 0
    assert f"{report.failed_draws} exact draws failed" in report.problems[-1]


def test_an_approximate_and_short_run_says_both():
    with ising_model(), pytest.warns(px.ExchangeWarning, match="keeps a correlation"):
        report = px.diagnose(oracles.sample(40, tune=20, step=px.ExchangeStep(approximate=1)))
    assert not report.exact
    assert "Double approximate" in str(report)
    assert "ESS is below" in str(report)


@pytest.mark.slow
def test_two_steps_and_a_hidden_field():
    with pm.Model():
        J, h = pm.Uniform("J", 0, 0.3), pm.Uniform("h", -0.1, 0.1)
        px.Ising("x", J, h, graph=px.lattice((8, 8)))
        report = px.diagnose(oracles.sample(step=[px.ExchangeStep([J]), px.ExchangeStep([h])]))
    assert set(report.ess) == {"J", "h"}
    assert report.skipped == ("x",)


@pytest.mark.parametrize("is_stuck", [False, True])
def test_many_indicators_are_checked_and_missing_cells_are_not(healthy, is_stuck):
    rng = np.random.default_rng(0)
    on, cells = rng.integers(2, size=(2, 2, 1000, 120))
    on[..., 7] = [[0], [1]] if is_stuck else on[..., 7]
    variables = {"on": on, "y_unobserved": cells, "y": cells}
    posterior = xarray.Dataset(
        {k: (("chain", "draw", f"{k}_dim"), v) for k, v in variables.items()}
    )
    stats = xarray.Dataset(dict(healthy["sample_stats"].data_vars))
    stats["field_changed"] = stats["exchange_accept"]
    report = px.diagnose(xarray.DataTree.from_dict({"posterior": posterior, "sample_stats": stats}))
    assert report.skipped == ("y_unobserved", "y") and report.ok != is_stuck
    assert (report.ess["on"] < 10) == is_stuck


def test_forgetting_the_step_in_the_callable_form_is_caught():
    with gaussian_model():
        px.ExchangeStep(**GAUSSIAN)
        idata = oracles.sample(10, tune=10, step=pm.Slice())
    with pytest.raises(ValueError, match=r"samples the prior|sample_stats"):
        px.diagnose(idata)


def with_posterior(healthy, draws, **stats):
    """Return a trace of one variable, whose statistics are a healthy run's but for those given."""
    dims, places = ("chain", "draw"), {"chain": 10 + np.arange(len(draws))}
    stats = {
        name: (dims, np.resize(values.values, draws.shape))
        for name, values in healthy["sample_stats"].items()
    } | {name: (dims, np.broadcast_to(values, draws.shape)) for name, values in stats.items()}
    return {
        "posterior": xarray.Dataset({"x": (dims, draws)}, places),
        "sample_stats": xarray.Dataset(stats, places),
    }


def test_chains_in_separate_modes_are_named_by_their_labels(healthy):
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    split = noise + np.array([[0], [6], [0], [-6]])
    assert "for group in [[10, 12], [11], [13]]]" in str(
        px.diagnose(with_posterior(healthy, split))
    )
    by_callables = str(px.diagnose(with_posterior(healthy, split, exchange_callables=True)))
    assert "[10, 12] and [11] and [13]" in by_callables and "for group in" not in by_callables
    for unsettled in (
        noise + np.arange(4)[:, None],
        1e-3 * noise.cumsum(1).cumsum(1) + 1e3 * np.arange(4)[:, None],
    ):
        report = px.diagnose(with_posterior(healthy, unsettled))
        assert not report.ok and "groups" not in str(report)


@pytest.mark.parametrize(
    ("a", "b", "is_piled"),
    [(30, 1, True), (30, 2, True), (300, 20, False), (1, 1, False), (2, 8, False)],
)
def test_only_a_gamma_that_is_piled_against_1_is_reported(healthy, a, b, is_piled):
    gamma = np.random.default_rng(0).beta(a, b, (2, 1000))
    report = px.diagnose(with_posterior(healthy, gamma, exchange_gamma=gamma))
    assert ("piled against 1" in str(report)) == is_piled


@pytest.mark.slow
def test_the_clustered_redwoods_get_a_word(data_dir):
    points = np.loadtxt(data_dir / "redwood.csv", delimiter=",", skiprows=1)
    with pm.Model():
        beta, gamma = (
            pm.Uniform("beta", 20, 150),
            pm.Deterministic("g", 1 - pm.Uniform("repulsion")),
        )
        px.Strauss("y", beta, gamma, radius=0.05, window=((0, 1), (-1, 0)), observed=points)
        idata = oracles.sample(150, tune=100)
    assert np.array_equal(idata["sample_stats"]["exchange_gamma"], idata["posterior"]["g"])
    assert "may be clustered" in px.diagnose(idata).problems[-1]


@pytest.mark.slow
def test_a_tractable_fit_by_nuts_is_checked():
    with pm.Model():
        px.COMPoisson("y", pm.Gamma("mu", 2, 1), 2.0, tractable=True, observed=[2, 3, 1, 2, 2])
        idata = oracles.sample(nuts_sampler="pymc")
    report = px.diagnose(idata)
    assert report.ok and report.exact and report.failed_draws == 0
    assert report.ess["mu"] == pytest.approx(float(az.ess(idata)["mu"]))
    assert report.acceptance == pytest.approx(
        float(idata["sample_stats"]["acceptance_rate"].mean())
    )
    assert "ESS is below" in str(px.diagnose(idata.sel(draw=slice(20))))
