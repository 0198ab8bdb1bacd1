"""The manual's table of what works with what is true: each "yes" runs, and each "no" is refused."""

import functools
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from tests import oracles

PAGE = (Path(__file__).parents[1] / "docs/what-works.md").read_text(encoding="utf-8")
HEAD, _, *ROWS = (
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in re.search(r"^\|.*?\n\n", PAGE, re.S | re.M)[0].strip().splitlines()
)
CELLS = {
    (re.sub(r"[`[]|\]\(.*\)", "", row[0]), re.sub(r"[`[]|\]\(.*\)", "", column)): cell.split()[0]
    for row in ROWS
    for column, cell in zip(HEAD[1:-1], row[1:-1], strict=True)
}
GRAPH, LABELS = px.lattice(4), [0.0, 1, 1, 0]
PLOT = {"radius": 0.5, "window": ((0, 3), (0, 3))}


def coins(rng, theta, size=(4,)):
    return (rng.logistic(size=size) < theta).astype(int)


def own(statistics, **options):
    def transition(rng, x, theta):
        return coins(rng, theta, x.shape)

    return functools.partial(
        px.Intractable, statistics=statistics, sampler=coins, transition=transition, **options
    )


#: How to declare each, given a name and one parameter; its data; and where its Z is known.
FAMILIES = {
    "Ising": (functools.partial(px.Ising, graph=GRAPH), LABELS, None),
    "Potts": (functools.partial(px.Potts, q=3, graph=GRAPH), LABELS, None),
    "OrdinalMRF": (
        functools.partial(px.OrdinalMRF, thresholds=[0, -1], graph=GRAPH, categories=range(3)),
        LABELS,
        None,
    ),
    "COMPoisson": (functools.partial(px.COMPoisson, nu=1.5), LABELS, None),
    "Strauss": (
        functools.partial(px.Strauss, gamma=0.5, **PLOT),
        [[0.5, 1.0], [2.0, 2.0]],
        None,
    ),
    "MultiStrauss": (
        functools.partial(px.MultiStrauss, gamma=0.5, types=["a", "b"], **PLOT),
        [[0.5, 1.0, 0], [2.0, 2.0, 1]],
        None,
    ),
    "Geyer": (
        functools.partial(px.Geyer, gamma=1.2, saturation=1, approximate=10, **PLOT),
        [[0.5, 1.0], [2.0, 2.0]],
        None,
    ),
    "ERGM": (
        functools.partial(px.ERGM, formula="edges", graph=nx.path_graph(3), approximate=10),
        1 - np.eye(3),
        None,
    ),
    "Intractable with a signature": (own(lambda x: x, signature="()->()"), LABELS, np.log(2)),
    "Intractable without": (own(np.sum), LABELS, np.log(16)),
}


def fit(family, data, **options):
    with pm.Model() as model:
        x = FAMILIES[family][0]("y", pm.Uniform("theta", 0.2, 1), observed=data, **options)
        if data is None:
            pm.Normal("noisy", x, observed=np.zeros(x.shape.eval()))
        draws = 500 if data is None else 100
        return oracles.sample(draws, tune=draws // 2, chains=1, nuts_sampler="pymc"), model


@functools.cache
def plain_fit(family):
    return fit(family, FAMILIES[family][1])


def works(family, feature):
    _, data, log_z = FAMILIES[family]
    options = {"known": log_z and {"y": ((0.0,), log_z)}, "random_seed": 0, "progressbar": False}
    match feature:
        case "missing data":
            gappy = np.array(data)
            gappy[0] = np.nan
            return np.ptp(fit(family, gappy)[0]["posterior"]["y_unobserved"].values) > 0
        case "hidden":
            shape = 4 if data is LABELS else None
            return np.ptp(fit(family, None, shape=shape)[0]["posterior"]["y"].values, axis=1).any()
        case "tractable":
            return "lp" in fit(family, data, tractable=True)[0]["sample_stats"]
        case "LOO":
            scores = px.compute_log_likelihood(*plain_fit(family), **options)["log_likelihood"]
            return scores["y"].shape == (1, 100, len(data)) and (scores["y"] < 0).all()
        case "evidence":
            return np.isfinite(
                px.evidence(*plain_fit(family), tolerance=0.3, **options).log_evidence
            )
        case "approximate":
            return px.diagnose(fit(family, data, approximate="auto")[0]).approximation < 0.05


def test_the_table_has_every_distribution():
    declared = {n for n in px.__all__ if pm.Distribution in getattr(getattr(px, n), "__mro__", ())}
    assert {family.split()[0] for family, _ in CELLS} == declared


@pytest.mark.interpreted
@pytest.mark.slow
@pytest.mark.pymc6
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore:The evidence rests on approximate draws")
@pytest.mark.parametrize(("family", "feature"), CELLS)
def test_a_cell_of_the_table_is_true(family, feature):
    if CELLS[family, feature] == "no":
        with pytest.raises((ValueError, TypeError, px.NormaliserError), match=REFUSALS[feature]):
            works(family, feature)
    else:
        assert CELLS[family, feature].startswith("yes") and works(family, feature)


REFUSALS = {
    "missing data": "missing|NaN",
    "hidden": "unobserved",
    "tractable": "tractable",
    "LOO": "pointwise|signature",
}


@pytest.mark.parametrize(("q", "words"), [(2, "binary sites"), (3, "with three"), (5, "with five")])
def test_z_is_computed_as_far_as_the_page_says(q, words):
    most = int(re.search(rf"(\d+)\s{words}", PAGE)[1])
    px.Potts.dist(0.1, q=q, graph=px.complete(most), tractable=True)
    with pytest.raises(ValueError, match=f"at most {most} sites"):
        px.Potts.dist(0.1, q=q, graph=px.complete(most + 1), tractable=True)
