"""Lattices with diagonals and masks, against enumeration."""

import pickle

import numpy as np
import pytest
import xarray
from scipy.special import gammaln

import pymc_exchange as px
from tests import oracles
from tests.moves import bridge

pytestmark = pytest.mark.no_pymc

MASK = np.array([[1, 1, 0, 1], [1, 0, 1, 0], [1, 1, 0, 0]], bool)
RASTER = px.lattice(MASK.shape, diagonal=True, mask=MASK)
#: The same graph, written out on the cells inside.
PLAIN = px.Graph([(0, 1), (0, 3), (1, 3), (1, 4), (2, 4), (3, 5), (3, 6), (4, 6), (5, 6)], 7)
H = np.where(MASK, np.linspace(-0.5, 0.6, 12).reshape(3, 4), np.nan)


@pytest.mark.parametrize("shape", [(5,), (1, 1), (2, 5), (4, 1, 3), (3, 4), (3, 2, 4)])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_edges_are_all_pairs_of_adjacent_cells_inside(shape, periodic, diagonal):
    cells, mask = np.array(list(np.ndindex(shape))), np.random.default_rng(0).random(shape) < 0.8
    gaps = abs(cells[:, None] - cells)
    gaps = np.minimum(gaps, shape - gaps) if periodic else gaps
    adjacent = np.triu((gaps.max(axis=2) if diagonal else gaps.sum(axis=2)) == 1)
    assert np.array_equal(
        px.lattice(shape, periodic, diagonal=diagonal).edges, np.argwhere(adjacent)
    )
    graph = pickle.loads(pickle.dumps(px.lattice(shape, periodic, diagonal=diagonal, mask=mask)))
    assert np.array_equal(graph.edges, np.argwhere(adjacent & np.outer(mask, mask)))
    assert graph.shape == shape and np.array_equal(graph.mask, mask)
    assert np.diff(graph.inside.colours[graph.inside.edges]).all()


@pytest.mark.parametrize(
    ("J", "h", "method"),
    [(0.3, H, "spins"), (0.3, H, "enumeration"), (np.linspace(0, 1, 9), abs(H), "clusters")],
)
def test_ising_draws_match_enumeration_and_hold_zero_outside(J, h, method):
    x = px.IsingFamily(RASTER, method=method).sample(np.random.default_rng(0), J, h, size=20_000)
    assert x.shape == (20_000, 3, 4) and not x[:, ~MASK].any()

    def p_value(J):
        right = oracles.normalise(oracles.ising_log_f(PLAIN, oracles.all_states(7), J, h[MASK]))
        return oracles.p_value(oracles.state_index(x[:, MASK], 7), right)

    assert p_value(J) > oracles.P_LIMIT > p_value(1.15 * J)


@pytest.mark.parametrize("beta", [0.6, -0.5])
def test_potts_draws_match_enumeration_and_hold_minus_one_outside(beta):
    h, rng = [0.0, 0.4, -0.3], np.random.default_rng(0)
    x = px.PottsFamily(RASTER, 3).sample(rng, beta, h, size=8000)
    right = oracles.normalise(oracles.potts_log_f(PLAIN, oracles.all_states(7, range(3)), beta, h))
    assert (x[:, ~MASK] == -1).all()
    assert oracles.p_value(oracles.state_index(x[:, MASK], 7, range(3)), right) > oracles.P_LIMIT


@pytest.mark.parametrize("J", [0.04, -0.03])
def test_a_cube_with_26_neighbours_is_vectorised_and_exact(J):
    """On a 3 x 3 x 3 torus all cells are neighbours, so the spin sum has a closed form."""
    family, up = (
        px.IsingFamily(px.lattice((3, 3, 3), True, diagonal=True), method="spins"),
        np.arange(28),
    )
    assert family.sweeper(4000).runs_on_blocks(J)
    rng, total = np.random.default_rng(0), 2 * up - 27
    right = oracles.normalise(J * total**2 / 2 + 0.1 * total - gammaln(up + 1) - gammaln(28 - up))
    x = family.sample(rng, J, 0.1, size=4000)
    for state in x, family.transition(rng, x, J, 0.1):
        assert oracles.p_value((state > 0).sum(axis=(1, 2, 3)), right) > oracles.P_LIMIT
    # A bridge measures the field in the same layout, where a byte has to hold a sum of degrees.
    log_w = bridge(rng, family, x[:40], (J, 20.0), (J + 0.01, 21.0), 1)
    assert log_w == pytest.approx(40 * (0.01 * 351 + 27))


@pytest.mark.parametrize("filler", [np.nan, -9999, np.inf, 0, -1, 0.5, None, "NA"])
def test_cells_outside_may_hold_anything(filler):
    inside = np.array([1, 0, 0, 1, 1, 0, 1])
    y = np.full(MASK.shape, filler, object if filler in (None, "NA") else float)
    y[MASK] = inside
    for data in (y, y.ravel(), np.ma.masked_array(y, ~MASK), xarray.DataArray(y)):
        assert px.IsingFamily(RASTER).log_density(data, 0.3, H) == pytest.approx(
            px.IsingFamily(PLAIN).log_density(inside, 0.3, H[MASK])
        )
        assert px.PottsFamily(RASTER, 2).statistics(data) == px.PottsFamily(PLAIN, 2).statistics(
            inside
        )
    assert px.IsingFamily(RASTER).pseudo_likelihood_estimate(y) == pytest.approx(
        px.IsingFamily(PLAIN).pseudo_likelihood_estimate(inside)
    )


def test_cells_outside_cost_no_sampling():
    mask = np.zeros((300, 300), bool)
    mask[:20, :20] = True
    families = [px.IsingFamily(px.lattice(m.shape, mask=m)) for m in (mask, mask[:20, :20])]
    large, small = (family.sample(np.random.default_rng(0), 0.3, 0.1) for family in families)
    assert np.array_equal(large[:20, :20], small)
    assert families[0].simulator(()).effort.work == families[1].simulator(()).effort.work


def test_faults_inside_are_refused_with_the_rasters_index():
    family, bad = px.IsingFamily(RASTER), H.copy()
    bad[2, 1] = np.nan
    with pytest.raises(ValueError, match=r"h must be finite, not nan \(at index \(2, 1\)"):
        family.sample(np.random.default_rng(0), 0.1, bad)
    with pytest.raises(ValueError, match=r"-9999 at index \(2, 1\)"):
        px.PottsFamily(RASTER, 2).statistics(np.where(np.isnan(bad), -9999, 1))
    with pytest.raises(ValueError, match="transposed"):
        family.statistics(np.ones((4, 3)))


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (MASK.T, r"mask has shape \(4, 3\)"),
        (MASK * 255, "255 at index"),
        (np.where(MASK, 1, np.nan), "nan at index"),
        (MASK & False, "False everywhere"),
    ],
)
def test_bad_masks_are_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        px.lattice((3, 4), mask=mask)


def test_data_is_checked_against_the_masks_coordinates():
    mask = xarray.DataArray(MASK, {"y": [30.0, 20, 10], "x": [1.0, 2, 3, 4]})
    family = px.IsingFamily(px.lattice(mask.shape, mask=mask))
    assert family.statistics(mask)["spin_sum"] == 7
    with pytest.raises(ValueError, match="different orders"):
        family.statistics(mask.sortby("y"))
