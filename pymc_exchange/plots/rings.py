"""Rings that show a share for each node of a network."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.path import Path

from pymc_exchange.data.inputs import read_numbers, refuse_where
from pymc_exchange.data.sites import Sites
from pymc_exchange.data.traces import SAMPLE, by_chain
from pymc_exchange.plots.common import Values
from pymc_exchange.types import Array

#: A ring's outer diameter, in points.
RING = 20.0
_FILLED, _EMPTY = "0.2", "0.87"
RING_KEY: dict[str, Any] = {
    "linestyle": "none",
    "marker": "o",
    "markersize": 12,
    "fillstyle": "right",
    "markerfacecolor": _FILLED,
    "markerfacecoloralt": _EMPTY,
    "markeredgewidth": 0,
}


def read_shares(shares: Values, sites: Sites, J: xr.DataArray) -> list[Array]:
    """Return each site's mean share, for each panel. `J` is what ``by_edge`` returned."""
    panels, cure = J.dims[3:], "Give a number of at most 1 for each item."
    if isinstance(shares, xr.DataArray):
        shares = by_chain(shares)
        shares = shares.mean([dim for dim in SAMPLE if dim in shares.dims])
        further = [dim for dim in panels if dim in shares.dims]
        if shares.ndim != len(further) + 1 or any(not shares[d].equals(J[d]) for d in further):
            raise ValueError(
                f"predictability has the dimensions {shares.dims}, and the panels have {panels}. "
                "Give it one for the sites, and no other but the panels', with the same labels."
            )
        lacking = {dim: J[dim].values for dim in panels if dim not in further}
        shares = shares.expand_dims(lacking).transpose(..., *panels)
    values = read_numbers(sites.read(shares, "predictability", "a share"), "predictability", cure)
    if values.shape not in ((sites.n,), (sites.n, *J.shape[3:])):
        raise ValueError(f"predictability has shape {values.shape}, for {sites.n} items. {cure}")
    refuse_where(values > 1, values, "predictability", cure)
    return list(np.broadcast_to(values.reshape(sites.n, -1).T, (J[0, 0, 0].size, sites.n)))


def draw_rings(ax: Axes, xy: Array, shares: Array) -> None:
    """Fill a disc behind each node, clockwise from the top. A negative share leaves it empty."""
    ax.scatter(xy[:, 0], xy[:, 1], RING**2, _EMPTY, linewidths=0, zorder=1)
    for (x, y), share in zip(xy, shares, strict=True):
        if share > 0:
            angles = np.linspace(0, 2 * np.pi * share, 60)
            wedge = Path([(0, 0), *zip(np.sin(angles), np.cos(angles), strict=True), (0, 0)])
            ax.scatter(x, y, RING**2, _FILLED, marker=wedge, linewidths=0, zorder=1)
