"""The usual network model for a table of people."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_exchange.data.categories import CategoriesLike
from pymc_exchange.data.graphs import complete
from pymc_exchange.data.inputs import read_scalar
from pymc_exchange.distributions.public import OrdinalMRF
from pymc_exchange.networks.priors import INCLUSION, PRECISION_SHAPE, couplings, inclusion_after_cut
from pymc_exchange.networks.record import keep_record, term_names
from pymc_exchange.networks.table import Table, read_table
from pymc_exchange.types import Array


def network_model(
    data: pd.DataFrame,
    *,
    categories: "CategoriesLike | None" = None,
    continuous: Iterable[Hashable] = (),
    covariates: Iterable[Hashable] = (),
    group: Hashable | None = None,
    select: bool = False,
    scale: float = 0.5,
) -> pm.Model:
    r"""Return an ordinary PyMC model of the network among a table's columns.

    .. math:: \log f = \sum_i \mu_{i, s_i} + \sum_{i < j} J_{ij} x_i x_j + \sum_i h_i x_i
        - \sum_k p_k x_k^2 / 2

    An ordinal node's x is its answer's place s, counted from 0. A continuous node's is its
    standardised value less its ``location``, and p is its ``precision``. On an edge between the two
    kinds, s is taken less its mean in the data. h is the covariates times their ``effects``.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each person. Every column is a node, except those in ``covariates`` and
        ``group``. A node's missing cells are sampled as unknowns.
    categories : sequence or mapping, optional
        The answers of the binary and ordinal nodes, as for `OrdinalMRF`.
    continuous : list of column names, optional
        The nodes that are Normal, given all the others.
    covariates : list of column names, optional
        Columns that shift each node, and are taken as given. One that holds categories or words
        becomes an indicator for each but the first. All are standardised.
    group : column name, optional
        Each group gets its own thresholds, locations and precisions. Its J is ``common`` plus its
        ``difference``, and the differences sum to 0. The effects are shared.
    select : bool
        Multiply each edge's ``slab`` by an indicator ``on``, so that the data can speak for an edge
        or against it. With ``group`` they select the differences, and not the edges.
    scale : float
        The prior sd of a coupling, and of the gap between two groups' couplings.

    Returns
    -------
    pymc.Model
        With ``J`` over ``edge``, and ``effects`` ~ N(0, 1) over ``covariate`` and ``item``;
        ``thresholds`` ~ N(0, 10^2), ``location`` ~ N(0, 1), ``precision`` ~ Gamma(2, 1) and ``on``
        ~ Bernoulli(0.5). Groups add the dimension ``group``. The prior is cut to where the
        continuous nodes' precision matrix is positive definite, and Bayes factors allow for that.
        Its trace is all that `edge_table`, `centrality`, `predictability`, `plot_network` and
        `plot_centrality` need.

    Examples
    --------
    >>> import pandas as pd, pymc as pm, pymc_exchange as px
    >>> answers = pm.draw(px.Ising.dist([0.8, 0, 0], graph=px.complete(3), size=200), random_seed=1)
    >>> data = pd.DataFrame(answers, columns=["sleep", "mood", "worry"])
    >>> model = px.network_model(data, categories=[-1, 1])
    >>> idata = pm.sample(100, tune=100, chains=1, progressbar=False, model=model)
    >>> px.edge_table(idata)["mean"].idxmax()
    'sleep -- mood'
    """
    if not isinstance(select, bool | np.bool_):
        raise TypeError(f"select must be True or False, not {select!r}.")
    if not 0 < (scale := read_scalar(scale, "scale")) < np.inf:
        raise ValueError(f"scale must be a positive number, such as 0.5, not {scale}.")
    table = read_table(data, categories, continuous, covariates, group)
    graph, groups, normal = table.graph, max(len(table.groups), 1), int(table.is_continuous.sum())
    with pm.Model(coords={"item": graph.sites, "edge": graph.edge_names}, model=None) as model:
        if table.groups:
            model.add_coord("group", table.groups)
        # NUTS on its own jitters each entry by up to 1, which would start J outside the cut.
        J = couplings(groups, select, scale, None if table.categories else 3.0 * normal)
        own: dict[str, TensorVariable] = {}
        if table.categories:
            answers = table.categories.answers
            labels = answers[0][1:] if len(answers) == 1 else range(1, max(map(len, answers)))
            model.add_coord("answer", labels)
            dims = (*_dims(model, table, "ordinal_item", ~table.is_continuous), "answer")
            own["thresholds"] = pm.Normal("thresholds", 0, 10, dims=dims)
        if normal:
            dims = _dims(model, table, "continuous_item", table.is_continuous)
            own["location"] = pm.Normal("location", 0, 1, dims=dims)
            own["precision"] = pm.Gamma("precision", PRECISION_SHAPE, 1, dims=dims)
        effects = None
        if len(table.covariates.columns):
            model.add_coord("covariate", table.covariates.columns)
            effects = pm.Normal("effects", 0, 1, dims=("covariate", "item"))

        for k in range(groups):
            rows = table.membership == k
            h = None if effects is None else pt.dot(table.covariates.to_numpy()[rows], effects)
            mine = {name: value[k] if table.groups else value for name, value in own.items()}
            names = term_names(k if table.groups else None)
            if normal:
                _add_mixed(names, table, rows, J[k], h, **mine)
            else:
                _add_ordinal(names[0], table, rows, J[k], mine["thresholds"], h)

        # PyMC would store each completed table at every draw, beside the cells that were missing.
        for variable in list(model.deterministics):
            if f"{variable.name}_unobserved" in model.named_vars:
                model.deterministics.remove(variable)
        prior = np.full(len(graph.edges), INCLUSION) if select else None
        if prior is not None and normal > 1:
            is_cut = table.is_continuous[graph.edges].all(axis=1)
            prior[is_cut] = inclusion_after_cut(normal, groups, scale)
        keep_record(model, table, prior)
    return model


def _dims(model: pm.Model, table: Table, name: str, is_kind: Array) -> tuple[str, ...]:
    """Return the dims for a value on each node of one kind, in each group."""
    if is_kind.all():
        name = "item"
    else:
        model.add_coord(name, [table.graph.sites[k] for k in np.flatnonzero(is_kind)])
    return ("group", name) if table.groups else (name,)


def _add_ordinal(
    name: str,
    table: Table,
    rows: Array,
    J: TensorVariable,
    thresholds: TensorVariable,
    h: TensorVariable | None,
) -> TensorVariable:
    answers = table.answers[rows].reset_index(drop=True)
    graph = complete(answers.columns)
    return OrdinalMRF(
        name, J, thresholds, h=h, graph=graph, categories=table.categories, observed=answers
    )


def _add_mixed(
    names: tuple[str, str],
    table: Table,
    rows: Array,
    J: TensorVariable,
    h: TensorVariable | None,
    location: TensorVariable,
    precision: TensorVariable,
    thresholds: TensorVariable | None = None,
) -> None:
    """Add the answers with the continuous nodes integrated out, and then those given the answers.

    With the precision matrix P, and G for the couplings between the kinds, the continuous nodes are
    Normal about location + P^-1 (G' (s - m) + h). What they leave in the answers' log f is half
    that pull's square under P^-1, which is again pairwise.
    """
    ordinal, normal = np.flatnonzero(~table.is_continuous), np.flatnonzero(table.is_continuous)
    upper = pt.zeros((table.graph.n,) * 2)[tuple(table.graph.edges.T)].set(J)
    W = upper + upper.T
    if len(normal) == 1:
        covariance = 1 / precision[:, None]
    else:
        covariance = _inverse(f"{names[1]}_cut", pt.diag(precision) - W[normal][:, normal])
    mean = location if h is None else location + pt.dot(h[:, normal], covariance)
    if table.categories:
        G, m = W[ordinal][:, normal], np.nanmean(table.scores[:, ordinal], axis=0)
        slopes = pt.dot(G, covariance)
        E, s = pt.dot(slopes, G.T), np.arange(1, table.categories.counts.max())
        pairs = (W[ordinal][:, ordinal] + E)[np.triu_indices(len(ordinal), 1)]
        thresholds = thresholds + pt.diag(E)[:, None] * s**2 / 2 - pt.dot(E, m)[:, None] * s
        h = None if h is None else h[:, ordinal] + pt.dot(h[:, normal], slopes.T)
        y = _add_ordinal(names[0], table, rows, pairs, thresholds, h)
        scores = (y[..., None] > table.categories.numbers).sum(axis=-1)
        mean = mean + pt.dot(scores - m, slopes)
    pm.MvNormal(names[1], mean, covariance, observed=table.scores[rows][:, normal])


def _inverse(name: str, P: TensorVariable) -> TensorVariable:
    """Return the inverse of P, and cut from the prior all that is not positive definite."""
    root = pt.linalg.cholesky(P)  # NaN, if it is not
    is_definite, identity = pt.all(pt.diag(root) > 0), pt.eye(P.shape[0])
    pm.Potential(name, pt.switch(is_definite, 0.0, -np.inf))
    half = pt.linalg.solve_triangular(pt.switch(is_definite, root, identity), identity, lower=True)
    return pt.dot(half.T, half)
