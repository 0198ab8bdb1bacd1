"""Input with two readings."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_exchange as px
from tests.models import GRID, UNIT


@pytest.mark.parametrize(
    ("graph", "ambiguous", "explicit"),
    [
        (px.complete(3), (1 - np.eye(3), 0.0, None), ((1 - np.eye(3))[None], 0.0, 3)),
        (px.complete(3), (np.triu(np.ones((3, 3)), 1), 0.0, 3), (np.eye(3) + np.eye(3, k=1), 0, 3)),
        (GRID, (0.0, np.ones((3, 1)), 3), (0.0, np.ones((3, 1, 1)), 3)),
        (px.lattice(5), (0.0, np.ones((5, 1)), None), (0.0, np.ones((5, 1)), 5)),
    ],
)
def test_a_shape_with_two_readings_keeps_its_own_and_warns(graph, ambiguous, explicit):
    family, rng = px.IsingFamily(graph), np.random.default_rng(0)
    with pytest.warns(px.ExchangeWarning, match="is read as"):
        x = family.sample(rng, *ambiguous[:2], size=ambiguous[2])
    with pytest.warns(px.ExchangeWarning, match="is read as"):
        px.Ising.dist(*ambiguous[:2], graph=graph, size=ambiguous[2])
    assert x.shape == family.sample(rng, *explicit[:2], size=explicit[2]).shape


def test_a_potts_field_that_varies_by_row_has_two_readings_too():
    h = np.ones((3, 1, 2))
    with pytest.warns(px.ExchangeWarning, match=r"reshape\(\(3, 1, 1, 2\)\).*to \(3, 4, 2\)"):
        shapes = [px.Potts.dist(0.1, h, q=2, graph=GRID).type.shape]
    shapes += [
        px.Potts.dist(0.1, cured, q=2, graph=GRID).type.shape
        for cured in (h.reshape(3, 1, 1, 2), np.broadcast_to(h, (3, 4, 2)))
    ]
    assert shapes == [(3, 3, 4), (3, 3, 4), (3, 4)]


def test_repeated_points_and_swapped_columns_get_a_warning():
    family = px.StraussFamily(**UNIT)
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="1 coincident points.*0 and 2"):
        px.Strauss("y", 9, 0.5, observed=[[0.1, 0.2], [0.5, 0.5], [0.1, 0.2]], **UNIT)
    with pytest.warns(px.ExchangeWarning, match="y column first"):
        family.statistics(pd.DataFrame({"y": [0.1], "x": [0.2]}))
