"""How much of each node's variance the rest of its row explains."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model

from pymc_exchange.data.traces import SAMPLE, posterior_for
from pymc_exchange.distributions.ops import FamilyRV
from pymc_exchange.errors import warn
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.guards.routes import as_tensor
from pymc_exchange.networks.record import record_of, recorded_graph, term_names
from pymc_exchange.posterior.recorded import at_draws, changed_data
from pymc_exchange.posterior.terms import Term, intractable_node
from pymc_exchange.summaries.edges import by_edge
from pymc_exchange.summaries.observed import observed_networks
from pymc_exchange.types import Array, Trace

#: The data's scores, as (rows, sites) with NaN for a gap, and their conditional means at each draw.
_Predicted = tuple[Array, Iterable[Array]]


def predictability(
    idata: Trace, model: Model | None = None, *, var_names: list[str] | None = None
) -> xr.DataArray:
    """Return the share of each node's variance that the rest of its row explains, at each draw.

    That is 1 less the mean squared error of the node's conditional mean score, over the variance of
    that score in the data. Covariates count among the rest. A missing cell is not predicted, and
    helps to predict the others at the value that the draw gave it.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample`` returned.
    model : pymc.Model, optional
        The model that was sampled. By default the one in context. A trace of `network_model` needs
        none.
    var_names : list of str, optional
        The `Ising` or `OrdinalMRF` variables of a model of your own. By default all.

    Returns
    -------
    xarray.DataArray
        Over chain, draw and site. Groups, or several variables, add the dimension ``group``, and
        each has its own variances. A node that never varies gets NaN.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> graph = px.complete(["sleep", "mood", "worry"])
    >>> answers = pm.draw(px.Ising.dist([0.8, 0, 0], graph=graph, size=200), random_seed=1)
    >>> with pm.Model():
    ...     y = px.Ising("y", pm.Normal("J", shape=3), graph=graph, observed=answers)
    ...     idata = pm.sample(100, tune=100, chains=1, progressbar=False)
    ...     shares = px.predictability(idata)
    >>> shares.mean(("chain", "draw")).to_series().idxmin()
    'worry'
    """
    posterior = posterior_for(idata, "predictability")
    if (record := record_of(idata)) is not None and var_names is None:
        sites = record["item"].values
        by_edge(_stored(posterior, "J"), "J", recorded_graph(idata))  # This checks its order.
        labels = np.ravel(posterior["group"]).tolist() if "row_group" in record else []
        parts = [_from_record(record, posterior, label) for label in labels or [None]]
    else:
        if model is None and Model.get_context(False) is None:
            raise ValueError("predictability needs the model that was sampled. Give it as model=.")
        model = pm.modelcontext(model)
        terms = observed_networks(model, var_names, "predictability")
        if changed := changed_data(idata, model):
            warn(
                f"The model's {' and '.join(map(repr, changed))} is not what the trace was fitted "
                "to. The model's present data is predicted, as for held-out data."
            )
        parts = [_from_model(model, term, posterior, bool(changed)) for term in terms.values()]
        graph = cast(PairwiseField, next(iter(terms.values())).family).graph
        sites, labels = np.array(graph.sites)[graph.cells], list(terms) if len(terms) > 1 else []

    coords: dict[str, Any] = {dim: posterior[dim].values for dim in SAMPLE}
    shares = np.stack([_explained(*part) for part in parts], axis=1)
    shares = shares.reshape(*map(len, coords.values()), len(parts), len(sites))
    coords |= {"group": labels or [0], "site": sites}
    found = xr.DataArray(shares, coords, list(coords), name="predictability")
    return found if labels else found.squeeze("group", drop=True)


def _explained(scores: Array, means: Iterable[Array]) -> Array:
    seen = np.ma.masked_invalid(scores)
    total = ((seen - seen.mean(axis=0)) ** 2).sum(axis=0).filled(0.0)
    errors = np.array([np.nansum((scores - mean) ** 2, axis=0) for mean in means])
    return 1 - errors / np.where(total > 0, total, np.nan)


def _from_model(model: Model, term: Term, posterior: xr.Dataset, is_new_data: bool) -> _Predicted:
    family, node = (
        cast(PairwiseField, term.family),
        intractable_node(as_tensor(model[term.name]), FamilyRV),
    )
    assert node is not None
    if not (family.match == 1).all():
        raise ValueError(
            f"The labels of {term.whole_name!r} have no order, so it has no mean score. "
            "predictability takes Ising and OrdinalMRF variables."
        )
    tensors = node.op.family_params(node.inputs)
    unknown = [] if term.unknown is None else [model.values_to_rvs[term.unknown]]
    by_label = np.broadcast_to(family.scores, (family.inside.n, len(family.match)))
    start = term.data(model.initial_point(random_seed=0))
    scores = by_label[np.arange(family.inside.n), family.labels_of(start)].astype(float)
    if len(scores) < 2:
        raise ValueError(f"{term.whole_name!r} is one row, so no site of it has a variance.")
    if term.mask is not None:
        scores[family.graph.gather(term.mask)] = np.nan

    def means() -> Iterator[Array]:
        for values in at_draws(model, tensors + unknown, posterior, is_new_data):
            x = term.data({term.unknown.name: values.pop()}) if unknown else start
            # The base class answers by label, where a subclass may answer by the data's numbers.
            log_p = PairwiseField.label_scores(family, x, term.theta(values, x))
            chances = np.exp(family.graph.gather(log_p)).reshape(-1, *scores.shape)
            yield np.einsum("lrs,sl->rs", chances, by_label)

    return scores, means()


def _from_record(record: xr.Dataset, posterior: xr.Dataset, label: Hashable) -> _Predicted:
    """Predict one group of a `network_model`, whose docstring gives the log f of a whole row."""
    counts, all_scores = record["item_categories"].values, record["item_scores"].values

    def own(values: xr.DataArray) -> xr.DataArray:
        return values.sel(group=label) if "group" in values.dims else values

    group = None if label is None else int(own(record["group_number"]))
    rows = np.s_[:] if group is None else record["row_group"].values == group
    ordinal, normal, scores = counts > 0, counts == 0, all_scores[rows]
    m, levels = np.nanmean(all_scores, axis=0) * ordinal, np.arange(counts.max())[:, None]

    def draws(name: str) -> Array:
        stored = own(_stored(posterior, name))
        return stored.values.reshape(-1, *stored.shape[2:])

    J = draws("J")
    thresholds = draws("thresholds") if ordinal.any() else None
    location, precision = (draws(n) if normal.any() else None for n in ("location", "precision"))
    effects = draws("effects") if "covariate_values" in record else None
    covariates = None if effects is None else record["covariate_values"].values[rows]
    imputed = []
    for name, kind in zip(term_names(group), (ordinal, normal), strict=True):
        if (is_gap := np.isnan(scores) & kind).any():
            values, items = draws(f"{name}_unobserved").reshape(len(J), -1), is_gap.nonzero()[1]
            if kind is ordinal:  # A short item repeats its last number.
                passed = values[..., None] >= record["answer_numbers"].values[items]
                values = np.minimum(passed.sum(axis=-1), counts[items] - 1)
            imputed.append((is_gap, values))

    def means() -> Iterator[Array]:
        for k in range(len(J)):
            x, W, mean = scores.copy(), np.zeros((len(counts),) * 2), np.empty(scores.shape)
            W[np.triu_indices(len(W), 1)] = J[k]
            W += W.T
            for is_gap, values in imputed:
                x[is_gap] = values[k]
            if location is not None:
                x[:, normal] -= location[k]
            field = x @ W - m @ W * normal
            if effects is not None:
                field += covariates @ effects[k]
            if location is not None and precision is not None:
                mean[:, normal] = location[k] + field[:, normal] / precision[k]
            if thresholds is not None:
                table = np.vstack([np.zeros(ordinal.sum()), thresholds[k].T])
                table[levels >= counts[ordinal]] = -np.inf
                weights = table[:, None] + levels[:, None] * field[:, ordinal]
                weights = np.exp(weights - weights.max(axis=0))
                mean[:, ordinal] = np.tensordot(levels[:, 0], weights, 1) / weights.sum(axis=0)
            yield mean

    return scores, means()


def _stored(posterior: xr.Dataset, name: str) -> xr.DataArray:
    if name not in posterior:
        raise ValueError(
            f"The trace has no draws of {name!r}. Keep it among pm.sample's var_names."
        )
    return posterior[name].transpose(*SAMPLE, ...)
