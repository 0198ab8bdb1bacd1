"""A posterior predictive check for a questionnaire."""

from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from pymc import Model
from pymc.util import RandomState

from pymc_exchange.data.traces import posterior_for
from pymc_exchange.distributions.ops import FamilyRV, natural
from pymc_exchange.errors import announce_approximation, warn
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.guards.routes import as_tensor
from pymc_exchange.plots.common import INTERVAL, RED
from pymc_exchange.posterior.recorded import at_draws, changed_data
from pymc_exchange.posterior.terms import intractable_node
from pymc_exchange.summaries.observed import observed_networks
from pymc_exchange.types import Array, Trace

#: About this many data sets are predicted.
_DRAWS = 200


def plot_answers(
    idata: Trace,
    model: Model | None = None,
    *,
    var_names: list[str] | None = None,
    random_seed: RandomState = None,
    ax: Any = None,
) -> Array:
    """Compare a questionnaire's answers with those that its fitted network predicts.

    The panels show each item's share of each answer, each pair's correlation, and the distribution
    of the sum score, against central 94% intervals. Each prediction is given the data's missing
    answers, and a sum is over the items that were answered, each counted from 0.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample`` returned. The predictions are made here, from 200 of its draws. It must
        hold the parameters, or all that they are computed from.
    model : pymc.Model, optional
        The model that was sampled. By default the one in context.
    var_names : list of str, optional
        The `Ising`, `Potts` or `OrdinalMRF` variables whose rows are pooled. By default all.
    random_seed : int or numpy.random.Generator, optional
        For the predictions.
    ax : sequence of three matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> graph = px.complete(["sleep", "mood", "worry"])
    >>> answers = pm.draw(px.Ising.dist([0.8, 0, 0], graph=graph, size=200), random_seed=1)
    >>> with pm.Model():
    ...     y = px.Ising("y", pm.Normal("J", shape=3), graph=graph, observed=answers)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    ...     shares, correlations, sum_score = px.plot_answers(idata)
    """
    import matplotlib.pyplot as plt

    if ax is not None and np.size(ax) != 3:
        raise ValueError(f"ax has {np.size(ax)} axes. Give three.")
    model, posterior = pm.modelcontext(model), posterior_for(idata, "plot_answers")
    terms = observed_networks(model, var_names, "plot_answers")
    point = model.initial_point(random_seed=0)
    if changed := changed_data(idata, model):
        warn(
            f"The model's {' and '.join(map(repr, changed))} is not what the trace was fitted to. "
            "The answers are predicted with the model's present data, as for held-out data."
        )
    step = max(posterior.sizes["chain"] * posterior.sizes["draw"] // _DRAWS, 1)
    posterior = posterior.isel(draw=slice(None, None, step))
    rng = np.random.default_rng(random_seed)
    tables = []
    for name, term in terms.items():
        family, x, rv = cast(PairwiseField, term.family), term.value(point), model[term.name]
        node = intractable_node(as_tensor(rv), FamilyRV)
        assert node is not None
        is_missing = term.mask is not None and family.graph.gather(term.mask)
        if term.approximate:
            announce_approximation(f"Each draw of {name}", term.approximate)
        params = at_draws(model, node.op.family_params(node.inputs), posterior, bool(changed))
        fields = [x, *(node.op.coding.draw(rng, natural(at), np.shape(x), name) for at in params)]
        labels = [family.labels_of(family.read_data(field)).astype(np.float32) for field in fields]
        tables.append(np.where(is_missing, np.nan, labels))
    answers = np.concatenate(tables, axis=1)  # (the data and then each prediction, rows, items)

    top, counts = int(np.nanmax(answers)), np.maximum((~np.isnan(answers[0])).sum(axis=0), 1)
    shares = np.hstack([(answers == label).sum(axis=1) / counts for label in range(top + 1)])
    pairs = np.triu_indices(answers.shape[2], 1)
    correlations = np.array([pd.DataFrame(table).corr().to_numpy()[pairs] for table in answers])
    sums = np.nansum(answers, axis=2).astype(int)
    people = np.array([np.bincount(row, minlength=sums.max() + 1) for row in sums])

    axes = (
        plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")[1]
        if ax is None
        else np.ravel(ax)
    )
    _against(axes[0], shares[:, shares.any(axis=0)], "share of an answer")
    _against(axes[1], correlations[:, ~np.isnan(correlations[0])], "correlation of a pair")
    scores, (low, high) = np.arange(people.shape[1]), np.quantile(people[1:], INTERVAL, axis=0)
    axes[2].fill_between(scores, low, high, step="mid", color="0.8", label="94% predicted")
    axes[2].plot(scores, people[0], ".", color=RED, label="data")
    axes[2].set(xlabel="sum score", ylabel="people", title=_tally(people[0], low, high))
    axes[2].legend(frameon=False, fontsize="small")
    return axes


def _against(ax: Axes, values: Array, what: str) -> None:
    """Draw the predicted interval of each statistic against its value in the data."""
    seen, (low, high) = values[0], np.nanquantile(values[1:], INTERVAL, axis=0).reshape(2, -1)
    is_missed = (seen < low) | (seen > high)
    ax.vlines(seen, low, high, np.where(is_missed, RED, "0.6").tolist(), linewidth=1)
    ax.axline((0, 0), slope=1, color="0.2", linewidth=0.8)
    ax.set(xlabel=f"{what}, in the data", ylabel="94% predicted", title=_tally(seen, low, high))


def _tally(seen: Array, low: Array, high: Array) -> str:
    return f"{np.sum((seen < low) | (seen > high))} of {len(seen)} outside"
