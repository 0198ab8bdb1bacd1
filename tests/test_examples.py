"""The examples and the manual's code run, at a small size."""

import functools
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pymc as pm
import pytest
from dask.distributed import Client, LocalCluster
from nbclient import NotebookClient

import pymc_exchange as px
from examples import calibration, dask_chains, demo
from tests import oracles
from tests.models import assert_ising_posterior, ising_model

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
README = PAGES[0].read_text(encoding="utf-8")
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))
#: The first page that a user runs, and those that lean on NUTS, Bambi or compiled densities.
COMPILED = ("README", "counts", "own-model")
#: What the manual may call without a seed.
RANDOM = {
    pm: ["sample", "sample_posterior_predictive"],
    px: ["evidence", "compute_log_likelihood", "plot_answers"],
}


def seeded(function):
    @functools.wraps(function)
    def call(*arguments, random_seed=None, **options):
        return function(*arguments, random_seed=random_seed or 0, **options)

    return call


@pytest.fixture
def short_runs(monkeypatch):
    """Seed all that is random, and cut every fit short, the first less so. Yield the posteriors."""
    sample, posteriors = pm.sample, []

    @functools.wraps(sample)
    def short(draws=None, **options):
        n = 30 if posteriors else 120
        idata = sample(n, **options | {"tune": n, "chains": 2, "cores": 1, "progressbar": False})
        posteriors.append({name: v.values for name, v in idata["posterior"].data_vars.items()})
        return idata

    monkeypatch.setattr(pm, "sample", short)
    for module, names in RANDOM.items():
        for name in names:
            monkeypatch.setattr(module, name, seeded(getattr(module, name)))
    yield posteriors
    plt.close("all")


def first_summary(text):
    """Return the mean and the sd in each row of the first table that has them, by name."""
    table = re.search(r"^ +mean +sd .*\n(?:edge *\n)?((?:\S.*\d\.\d.*\n)+)", text, re.M)
    rows = re.findall(r"^(\S.*?) +(-?\d+\.\d+) +(\d+\.\d+)", table[1], re.M) if table else []
    return {name: (float(mean), float(sd)) for name, mean, sd in rows}


def words(text):
    """Return the words of some output, but for verdicts, which a short run may give otherwise."""
    verdicts = {"present", "absent", "undecided", "No", "problems", "found"}
    return set(re.findall(r"[A-Za-z]\w*", text)) - verdicts


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[] if p.stem in COMPILED else [pytest.mark.interpreted])
        for p in PAGES
        if python_blocks(p)
    ],
)
@pytest.mark.slow
@pytest.mark.pymc6
@pytest.mark.filterwarnings("ignore:Monte Carlo error could change")
@pytest.mark.filterwarnings("ignore:The evidence rests on approximate draws")
@pytest.mark.filterwarnings("ignore:The importance weights have a Pareto k")  # with so few draws
@oracles.ignore_doubts
def test_the_manuals_code_gives_what_it_shows(page, short_runs, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert short_runs
    for posterior in short_runs:
        assert any(np.ptp(draws, axis=1).any() for draws in posterior.values())

    if shown := re.search(r"^```\n\n```text\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
        assert_same_output(shown[1], capsys.readouterr().out, short_runs[0])


def assert_same_output(shown, printed, posterior):
    """Compare a page's output with a short run's: its words, and its means and sds."""
    assert words(shown) <= words(printed)
    columns = [c for v in posterior.values() for c in v.reshape(*v.shape[:2], -1).T]
    ess = min(oracles.ess(column.T.astype(float)) for column in columns if np.ptp(column))
    for name, (mean, sd) in first_summary(shown).items():
        # The page's own run is over ten times as long. Both tables are rounded to 0.01 or less.
        limit = oracles.Z_LIMIT * sd * (1.1 / ess) ** 0.5 + 0.01
        assert first_summary(printed)[name] == pytest.approx((mean, sd), abs=limit), name


@pytest.mark.parametrize("old, new", [("0.28", "0.48"), ("0.03", "0.09"), ("eti89", "hdi94")])
def test_output_that_has_drifted_is_noticed(old, new):
    shown = "   mean    sd  eti89_lb\nJ  0.28  0.03  0.24\n"
    posterior = {"J": np.random.default_rng(0).normal(0.28, 0.03, (2, 120))}
    assert_same_output(shown, shown, posterior)
    with pytest.raises(AssertionError):
        assert_same_output(shown, shown.replace(old, new), posterior)


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda p: p.name)
def test_the_manuals_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "guide", re.findall(r"docs/.*md", README.split("## Guides")[1].split("##")[0])
)
def test_a_guide_opens_with_an_example_and_what_it_gives(guide):
    opening = (ROOT / guide).read_text(encoding="utf-8").split("\n## ")[0]
    assert re.search(r"```python.*```text\n[^`].*\.png\)\n\nThis takes about [1-9]", opening, re.S)
    assert first_summary(opening)


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r":: pymc_exchange\.(\w+)", page)) == sorted(px.__all__)


def test_a_distribution_shows_its_arguments():
    assert list(inspect.signature(px.Ising).parameters)[:4] == ["name", "J", "h", "graph"]
    assert "observed" in inspect.signature(px.Intractable).parameters


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_is_saved_with_its_outputs_and_a_conclusion(path):
    cells = nbformat.read(path, as_version=4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert any("ExchangeStep" in output.get("text", "") for output in outputs), "PyMC is silenced"
    assert not [o for o in outputs if o.output_type == "error" or "site-packages" in str(o)]
    assert cells[-1].source.startswith("## What we learnt")


@pytest.mark.slow
@pytest.mark.parametrize(  # CI's two lines share them.
    "path",
    [pytest.param(p, marks=[pytest.mark.pymc6] * (k % 3 == 1)) for k, p in enumerate(NOTEBOOKS)],
    ids=lambda p: p.stem,
)
def test_a_notebook_runs(path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    # With fewer draws, ArviZ 1 has no tail to fit for the LOO of a thinned trace.
    cells[0].source, count = re.subn(r"^DRAWS = \d+", "DRAWS = 26", cells[0].source, flags=re.M)
    assert count == 1
    NotebookClient(notebook, timeout=600, kernel_name="python3").execute()


def test_the_demo_prints_a_summary_for_each_method(short_runs, capsys):
    demo.main()
    printed = capsys.readouterr().out
    assert printed.count("ess_bulk") == printed.count("r_hat") == 3


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_chains_from_a_cluster_join_into_one_trace(client):
    with ising_model() as model:
        step = px.MAVMStep()
    idata = dask_chains.sample_on(client, model, chains=3, draws=300, tune=300, step=step)
    assert idata["sample_stats"]["exchange_accept"].shape == (3, 300)
    assert len(np.unique(idata["posterior"]["J"].values[:, 0])) == 3
    assert px.diagnose(idata).exact
    assert_ising_posterior(idata)


@pytest.mark.slow
def test_calibration_runs_through_the_client(client):
    results = calibration.calibrate(client, simulations=2, tasks=1)
    assert [ranks.shape for ranks in results.values()] == [(2, 2)] * 3
    assert all(0 <= ranks.min() < ranks.max() <= calibration.DRAWS for ranks in results.values())


def test_calibration_would_notice_a_posterior_that_is_too_narrow():
    rng = np.random.default_rng(0)
    truth, draws = rng.normal(size=(200, 1)), rng.normal(size=(200, calibration.DRAWS))
    assert calibration.uniformity((draws < truth).sum(axis=1)) > oracles.P_LIMIT
    assert calibration.uniformity((0.5 * draws < truth).sum(axis=1)) < oracles.P_LIMIT
