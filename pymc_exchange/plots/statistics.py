"""Posterior predictive checks by a few numbers."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data.inputs import as_masked, read_numbers
from pymc_exchange.families.base import Family
from pymc_exchange.plots.common import RED, predictions
from pymc_exchange.types import Array, ArrayLike, Data, Trace


def plot_statistics(
    idata: Trace,
    family: Family | Callable[[Any], Any],
    *,
    var_name: str | None = None,
    observed: ArrayLike | None = None,
    ax: Any = None,
) -> Array:
    """Compare the data's sufficient statistics with those of posterior predictive draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a ``posterior_predictive`` group.
    family : family or callable
        Such as ``IsingFamily(graph)``; or a function that turns one data set into a dict of
        numbers. A model nearly always reproduces its own sufficient statistics, so others are the
        sharper check. The function sees patterns without their padding, and each prediction with
        NaN where the data is missing.
    var_name : str, optional
        The observed variable, if there are several.
    observed : array_like, optional
        The data. By default from the trace's ``observed_data``.
    ax : sequence of matplotlib.axes.Axes, optional
        One for each statistic.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    import matplotlib.pyplot as plt

    observed, predicted = predictions(idata, var_name, observed)
    if isinstance(family, Family):
        seen, draws = family.statistics(observed), list(map(family.statistics, predicted))
    else:
        seen, *draws = (
            getattr(family, "statistics", family)(x) for x in _alike(observed, predicted)
        )
    _refuse_undefined(seen, "the data")
    for draw in draws:
        _refuse_undefined(draw, "a prediction")
    if ax is None:
        ax = plt.subplots(1, len(seen), figsize=(3.4 * len(seen), 2.8), layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != len(seen):
        raise ValueError(f"ax has {len(axes)} axes. Give one for each of {list(seen)}.")
    for panel, (name, value) in zip(axes, seen.items(), strict=True):
        values = np.array([draw[name] for draw in draws], dtype=float)
        panel.hist(values, bins=_bins(values), color="0.7", label="predicted")
        panel.axvline(value, color=RED, linewidth=2, label="data")
        tail = np.mean(values >= value)
        panel.set(
            xlabel=name.replace("_", " "), yticks=[], title=f"P(predicted ≥ data) = {tail:.2f}"
        )
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def _alike(observed: Data, predicted: list[Array]) -> Iterator[Array]:
    """Yield copies of the data and the predictions, all with the data's gaps and no padding."""
    cells = as_masked(observed, "observed")
    if predicted[0].dtype.kind == "f" and any(np.isnan(x).any() for x in predicted):
        for x in [read_numbers(observed, "observed", "Give an array."), *predicted]:
            yield x[~np.isnan(x).all(axis=tuple(range(1, x.ndim)))]
    elif not cells.mask.any():
        yield copy.deepcopy(observed)
        yield from (x.copy() for x in predicted)
    elif cells.shape != predicted[0].shape:
        raise ValueError(
            f"observed has missing cells and the shape {cells.shape}, but each prediction has "
            f"{predicted[0].shape}. Predict the whole variable, and name it in var_name."
        )
    else:
        yield read_numbers(observed, "observed", "Give numbers, with NaN in each missing cell.")
        yield from (np.where(cells.mask, np.nan, x) for x in predicted)


def _refuse_undefined(statistics: Any, source: str) -> None:
    if not isinstance(statistics, Mapping | pd.Series):
        raise TypeError(f"The function returned {statistics!r:.80}. It must return a dict.")
    for name, value in statistics.items():
        if np.size(value) != 1:
            raise ValueError(
                f"The statistic {name!r} has shape {np.shape(value)}. Each must be one number: "
                "give each entry its own name."
            )
        if not np.isfinite(value):
            raise ValueError(
                f"The statistic {name!r} of {source} is {str(value).replace('nan', 'NaN')}. Make "
                "it a number for every data set. Each prediction is given the data's missing "
                "cells, as NaN, so skip those as np.nanmean does."
            )


def _bins(values: Array) -> Any:
    """Give each bin as many of the values that a whole-number statistic can take."""
    distinct = np.unique(values)
    if len(distinct) < 2 or (distinct % 1).any():
        return 25
    spacing = np.gcd.reduce(np.diff(distinct).astype(int))
    width = spacing * np.ceil(np.ptp(distinct) / spacing / 25)
    return np.arange(distinct[0] - spacing / 2, distinct[-1] + width, width)
