"""A network's edge table and centrality."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model

from pymc_exchange.data.graphs import Graph, GraphLike, as_graph
from pymc_exchange.data.inputs import refuse_where
from pymc_exchange.data.labels import as_index
from pymc_exchange.data.sites import Sites
from pymc_exchange.data.traces import variable
from pymc_exchange.errors import warn
from pymc_exchange.networks.record import recorded_graph, recorded_indicators
from pymc_exchange.summaries import inclusion as evidence
from pymc_exchange.summaries.edges import beside, by_edge, site_names
from pymc_exchange.summaries.prior import read_prior
from pymc_exchange.types import Array, ArrayLike, Trace

_SAMPLE = "Pass what pm.sample returned."


def edge_table(
    idata: Trace,
    graph: "GraphLike | None" = None,
    *,
    var_name: str = "J",
    inclusion: str | None = None,
    prior: ArrayLike | None = None,
    prob: float = 0.95,
    model: Model | None = None,
) -> pd.DataFrame:
    """Summarise each edge of a network, and weigh the evidence that it is there.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample`` returned.
    graph : Graph, networkx.Graph or adjacency matrix, optional
        The graph that was fitted. The trace's names for its edges are checked against it. A trace
        of `network_model` needs none, and holds its indicators' name and prior too.
    var_name : str
        The couplings, or anything else with a value for each edge, such as a difference between
        groups. Under edge selection, name a ``pm.Deterministic`` of indicator times slab.
    inclusion : str, optional
        The name of the edges' indicators. Those of a `network_model` with groups go with
        ``var_name="difference"``.
    prior : float or array_like, optional
        An edge's prior probability. By default it is read from the model, with the values that
        the trace holds for any ``pm.Data``, and averaged over any prior of its own, such as a Beta.
    prob : float
        The probability of the central interval from ``lower`` to ``upper``.
    model : pymc.Model, optional
        The model that was sampled. By default the one in context.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``graph.edge_names``, and then by any further dimensions, with ``mean``, ``sd``,
        ``lower`` and ``upper``. With indicators it adds their mean, ``inclusion``; its Monte Carlo
        standard error, ``inclusion_error``; the ``bayes_factor``; and a ``verdict``, which is
        "present" above 10, "absent" below 1/10, and otherwise "undecided". ``is_bound`` is true
        where an indicator never changed, so that the Bayes factor is only a bound. An edge whose
        prior probability is 0 or 1 has no Bayes factor, and the verdict "fixed".

    Warns
    -----
    ExchangeWarning
        If two Monte Carlo standard errors could change a verdict.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> graph = px.complete(["sleep", "mood", "worry"])
    >>> answers = pm.draw(px.Ising.dist([0.8, 0, 0], graph=graph, size=200), random_seed=1)
    >>> with pm.Model():
    ...     y = px.Ising("y", pm.Normal("J", shape=3), graph=graph, observed=answers)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    >>> table = px.edge_table(idata, graph)
    >>> table["mean"].idxmax(), list(table.columns)
    ('sleep -- mood', ['mean', 'sd', 'lower', 'upper'])
    """
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, not {prob!r}.")
    graph = recorded_graph(idata) if graph is None else as_graph(graph)
    if inclusion is None:
        inclusion = recorded_indicators(idata, var_name)
    J = _couplings(idata, var_name, graph)
    draws = J.values.reshape(-1, *J.shape[2:]).astype(float)
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    levels = [as_index(J[dim].values).rename(dim) for dim in J.dims[2:]]
    index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
    if inclusion is not None:
        stored = variable(idata, "posterior", inclusion, _SAMPLE, "inclusion")
        on = _indicators(stored, J, var_name, graph)
        share, size = on.mean(axis=(0, 1)), evidence.effective_draws(on)
        chance = read_prior(prior, model, stored, J, graph, idata, share)
        factors = evidence.bayes_factors(share, size, chance)
        errors = np.sqrt(np.where(share % 1, share * (1 - share), 1 / size) / size)
        columns |= {
            "inclusion": share,
            "inclusion_error": np.where(evidence.is_fixed(chance), 0.0, errors),
            "bayes_factor": factors,
            "verdict": evidence.verdicts(factors),
            "is_bound": evidence.is_bound(share, chance),
        }
        doubtful = index[evidence.is_in_doubt(share, size, chance).ravel()]
        if len(doubtful):
            warn(
                f"Monte Carlo error could change the verdict on {len(doubtful)} of {len(index)} "
                f"edges: {doubtful[:10].tolist()}{'...' if len(doubtful) > 10 else ''}. Report "
                "their Bayes factors, or raise draws: four times as many halve the error."
            )
    elif prior is not None:
        raise ValueError("prior is that of the indicators. Name those as inclusion=.")
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def centrality(
    idata: Trace,
    graph: "GraphLike | None" = None,
    *,
    var_name: str = "J",
    groups: Sequence[Any] | Mapping[Any, Any] | None = None,
) -> xr.Dataset:
    """Return how strongly each site of a network is tied to the others, at each draw.

    Parameters
    ----------
    idata, graph, var_name
        As for `edge_table`.
    groups : sequence or mapping, optional
        Each item's group, such as its scale, in the graph's order or by name.

    Returns
    -------
    xarray.Dataset
        Over chain, draw, any further dimensions, and site: ``strength``, the sum of a site's
        absolute couplings; and ``expected_influence``, their signed sum. With ``groups``,
        ``bridge_strength`` and ``bridge_expected_influence`` are the same sums over the edges to
        other groups alone. ``az.summary`` takes it.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> graph = px.complete(["sleep", "mood", "worry"])
    >>> answers = pm.draw(px.Ising.dist([0.8, 0, 0], graph=graph, size=200), random_seed=1)
    >>> with pm.Model():
    ...     y = px.Ising("y", pm.Normal("J", shape=3), graph=graph, observed=answers)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    >>> px.centrality(idata, graph)["strength"].mean(("chain", "draw")).to_series().idxmin()
    'worry'
    """
    graph = recorded_graph(idata) if graph is None else as_graph(graph)
    J = _couplings(idata, var_name, graph).transpose(..., "edge")
    terms = {"strength": np.abs(J.values), "expected_influence": J.values}
    if groups is not None:
        own = pd.factorize(Sites(graph, None, var_name).groups(groups))[0]
        is_bridge = np.ptp(own[graph.edges], axis=1) > 0
        terms |= {f"bridge_{name}": values * is_bridge for name, values in terms.items()}
    if taken := [dim for dim in J.dims if dim in ("site", *terms)]:
        raise ValueError(
            f"{var_name} has a dimension {taken[0]!r}, and the result needs that name. Rename it, "
            f"in the model's dims or in the trace: .rename({taken[0]}='study')"
        )

    def by_site(values: Array) -> tuple[tuple[object, ...], Array]:
        totals = np.zeros((graph.n, *J.shape[:-1]))
        for ends in graph.edges.T:
            np.add.at(totals, ends, np.moveaxis(values, -1, 0))
        return (*J.dims[:-1], "site"), np.moveaxis(totals, 0, -1)

    coords = {dim: J[dim].values for dim in J.dims[:-1]} | {"site": graph.sites}
    return xr.Dataset({name: by_site(values) for name, values in terms.items()}, coords)


def _couplings(idata: Trace, var_name: str, graph: Graph) -> xr.DataArray:
    J = by_edge(variable(idata, "posterior", var_name, _SAMPLE), var_name, graph)
    if graph.names is None and site_names(J, graph) is not None:
        raise ValueError(
            f"{var_name} has names for its edges, and the graph has none. Give the graph that was "
            "fitted, such as px.complete(table.columns)."
        )
    return J


def _indicators(stored: xr.DataArray, J: xr.DataArray, var_name: str, graph: Graph) -> Array:
    name = str(stored.name)
    on = beside(by_edge(stored, name, graph), J, name).values.astype(float)
    refuse_where((on != 0) & (on != 1), on, name, "inclusion must name indicators of 0 and 1.")
    if J.values[on == 0].any():
        warn(
            f"{var_name} is not 0 where {name} is. If it is a slab, its summary mixes in draws "
            f"from its prior: store {name} * {var_name} as a pm.Deterministic, and name that."
        )
    return on
