"""Whatever has names gives the same summary or picture in any order, or is refused."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_exchange as px
from tests.data.test_areas import AREAS

pytestmark = pytest.mark.filterwarnings("ignore:Monte Carlo")

ITEMS, RNG = ["sleep", "mood", "worry", "anger"], np.random.default_rng(0)
GRAPH, BARE = px.complete(ITEMS), px.complete(4)
SAMPLE = {"chain": [0, 1], "draw": range(6)}
EDGES, WAVES, SITES = {"edge": GRAPH.edge_names}, {"wave": [2019, 2020]}, {"item": ITEMS}


def labelled(draw, coords, name=None):
    return xr.DataArray(draw([len(at) for at in coords.values()]), coords, name=name)


def bits(shape):
    return RNG.integers(2, size=shape)


def posterior(**variables):
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


ON = labelled(bits, SAMPLE | WAVES | EDGES, "on")
J = (ON * labelled(RNG.random, SAMPLE | WAVES | EDGES)).rename("J")
ONE, PRIOR = J[0, 0].sum("wave").to_pandas() + 1, labelled(RNG.random, WAVES | EDGES)
OWN = [name.replace(" -- ", "/") for name in GRAPH.edge_names]
BOOK = pd.Series(["Insomnia", "Low mood", "Anxious", "Irritable"], ITEMS)
SCALES = pd.Series(["body", "mind", "mind", "other"], ITEMS)
XY = pd.DataFrame(RNG.random((4, 2)), ITEMS, ["x", "y"])
PLACES, FIELD = dict(zip(ITEMS, XY.values, strict=True)), pd.Series([0, 2, 1, 1], ITEMS)
ANSWERS = labelled(bits, {"person": list("pqrst")} | SITES, "y")
PREDICTED = labelled(bits, SAMPLE | {"person": list("pqrst")} | SITES, "y")
RASTER = labelled(RNG.random, {"y": [1.5, 2.5, 3.5], "x": [4.5, 5.5, 6.5]})
SHARES = labelled(RNG.random, {"chain": [0], "label": [0, 1, 2]} | SITES, "x")

with pm.Model(coords=EDGES | WAVES | SITES) as MODEL:
    pm.Bernoulli("on", PRIOR.values, dims=("wave", "edge"))
    for wave, rows in enumerate([ANSWERS.values, 1 - ANSWERS.values[:3]]):
        couplings = MODEL["J"] if wave else pm.Normal("J", dims=("wave", "edge"))
        px.Ising(f"y{wave}", couplings[wave], graph=GRAPH, observed=rows)


def table(J=J, on=ON, graph=GRAPH, **options):
    return px.edge_table(posterior(J=J, on=on), graph, inclusion="on", **options)


def network(J=ONE, graph=GRAPH, positions=XY.values, **options):
    return px.plot_network(J, graph, positions=positions, **options)


def checks(data=ANSWERS, predicted=PREDICTED, family=None, **options):
    trace = {"observed_data": data.to_dataset(), "posterior_predictive": predicted.to_dataset()}
    family = family or (lambda y: {"means": np.asarray(y).mean(axis=0)})
    return px.plot_statistics(trace, family, **options)


def answers(J=J, **options):
    return px.plot_answers(posterior(J=J), MODEL, random_seed=0, **options)


# For each: a function of one argument, and that argument in the right order.
CASES = {
    "table: trace": (lambda v: table(v, v.copy(data=v > 0), prior=0.5), J),
    "table: graph": (lambda v: table(graph=px.complete(v), prior=0.5), ITEMS),
    "table: prior": (lambda v: table(prior=v), PRIOR),
    "table: prior by edge": (lambda v: table(prior=v), PRIOR[0].to_pandas()),
    "table: the model's prior": (lambda v: table(v * 0.1, v, model=MODEL), ON),
    "table: own names": (
        lambda v: table(J.assign_coords(edge=OWN), ON.assign_coords(edge=OWN), prior=v),
        pd.Series(PRIOR.values[0], OWN),
    ),
    "table: numbered edges": (
        lambda v: px.edge_table(posterior(J=v), GRAPH),
        J.assign_coords(edge=range(6)),
    ),
    "centrality: trace": (lambda v: px.centrality(posterior(J=v), GRAPH), J),
    "centrality: graph": (lambda v: px.centrality(posterior(J=J), px.complete(v)), ITEMS),
    "network: J": (network, ONE),
    "network: draws": (network, J),
    "network: J on a bare graph": (lambda v: network(v, BARE), ONE),
    "network: inclusion": (lambda v: network(J, inclusion=v), ON),
    "network: prior": (lambda v: network(J, inclusion=ON, prior=v**4), PRIOR),
    "network: labels": (lambda v: network(labels=v), BOOK),
    "network: labels in a dict": (lambda v: network(labels=v), BOOK.to_dict()),
    "network: the graph's own labels": (lambda v: network(labels=v), ITEMS),
    "network: numbered labels": (lambda v: network(ONE.values, BARE, labels=v), pd.Series(ITEMS)),
    "network: groups": (lambda v: network(groups=v), SCALES),
    "network: groups in a dict": (lambda v: network(groups=v), SCALES.to_dict()),
    "network: groups against J": (lambda v: network(ONE, BARE, groups=v), SCALES),
    "network: groups against labels": (
        lambda v: network(ONE.values, BARE, labels=BOOK, groups=v),
        SCALES,
    ),
    "network: positions": (lambda v: network(positions=v), XY),
    "network: positions in a dict": (lambda v: network(positions=v), PLACES),
    "network: positions by label": (lambda v: network(ONE.values, BARE, v, labels=ITEMS), PLACES),
    "field: field": (lambda v: px.plot_field(v, GRAPH), FIELD),
    "field: against positions": (lambda v: px.plot_field(v, positions=XY), FIELD),
    "field: positions": (lambda v: px.plot_field(FIELD, BARE, positions=v), XY),
    "field: positions in a dict": (lambda v: px.plot_field(FIELD, positions=v), PLACES),
    "field: areas": (lambda v: px.plot_field(v, AREAS), FIELD.set_axis(AREAS.index)),
    "field: raster": (lambda v: px.plot_field(v, px.lattice((3, 3), mask=RASTER > 0)), RASTER),
    "field: shares": (lambda v: px.plot_field(v, GRAPH), SHARES),
    "field: labels": (lambda v: px.plot_field(FIELD, GRAPH, labels=v), dict(enumerate("abc"))),
    "field: a column of labels": (
        lambda v: px.plot_field(FIELD, GRAPH, labels=v),
        pd.Series(list("abc")),
    ),
    "statistics: data": (checks, ANSWERS),
    "statistics: predictions": (lambda v: checks(predicted=v), PREDICTED),
    "statistics: observed": (lambda v: checks(observed=v), ANSWERS.to_pandas()),
    "statistics: family": (lambda v: checks(family=px.IsingFamily(px.complete(v))), ITEMS),
    "answers: trace": (answers, J),
    "answers: var_names": (lambda v: answers(var_names=v), ["y0", "y1"]),
}


def reorderings(value, rng):
    """Yield the value with each of its named axes shuffled in turn, and with its axes swapped."""

    def shuffled(n):
        order = rng.permutation(n)
        return order[::-1] if (order == np.arange(n)).all() else order

    if isinstance(value, xr.DataArray):
        yield from (value.isel({d: shuffled(n)}) for d, n in value.sizes.items() if d not in SAMPLE)
        yield value.transpose(*value.dims[::-1])
    elif isinstance(value, pd.Series | pd.DataFrame):
        yield from (value.take(shuffled(n), axis=k) for k, n in enumerate(value.shape))
    else:
        keys = [list(value)[k] for k in shuffled(len(value))]
        yield {key: value[key] for key in keys} if isinstance(value, dict) else keys


def content(result):
    """Return what a reader would take from a result, with rows and panels in order of name."""
    if isinstance(result, xr.Dataset):
        result = result.to_dataframe(sorted(result.dims))
    if isinstance(result, pd.DataFrame):
        return result.sort_index().round(9).to_csv()
    panels = []
    for ax in np.ravel(result):
        parts = [(text.get_text(), text.xy) for text in ax.texts]
        parts += [(line.get_marker(), line.get_xydata()) for line in ax.lines]
        parts += [image.get_array() for image in ax.images]
        for drawn in ax.collections:
            drawn.update_scalarmappable()
            parts += [drawn.get_offsets(), drawn.get_facecolors(), drawn.get_linewidths()]
            parts += [drawn.get_linestyles(), [path.vertices for path in drawn.get_paths()]]
        panels.append(f"{ax.get_title()} {parts}")
    key = np.ravel(result)[-1].get_legend()
    plt.close("all")
    return sorted(panels), key and [text.get_text() for text in key.get_texts()]


@pytest.mark.parametrize(("call", "value"), CASES.values(), ids=CASES)
def test_another_order_gives_the_same_result_or_is_refused(call, value):
    right = content(call(value))
    for other in reorderings(value, np.random.default_rng(1)):
        try:
            found = call(other)
        except ValueError as error:
            causes = "order", "transposed", "labels are the same", "graph that was fitted", "first"
            assert any(cause in str(error) for cause in causes), error
        else:
            assert content(found) == right
    plt.close("all")
