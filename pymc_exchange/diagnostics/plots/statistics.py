"""Posterior predictive checks by a few numbers."""

from typing import Any

import numpy as np

from pymc_exchange.diagnostics.plots.common import RED, predictions
from pymc_exchange.families.base import Family


def plot_statistics(
    idata: Any, family: Family, *, var_name: str | None = None, observed: Any = None, ax: Any = None
) -> Any:
    """Compare the data's sufficient statistics with those of posterior predictive draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a ``posterior_predictive`` group.
    family : family or callable
        Such as ``IsingFamily(graph)``; or a function that turns one data set into a dict of
        numbers. A model nearly always reproduces its own sufficient statistics, so others are the
        sharper check.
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
    statistics: Any = getattr(family, "statistics", family)
    seen = statistics(observed)
    draws = [statistics(x) for x in predicted]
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


def _bins(values: np.ndarray) -> Any:
    """Give each bin as many of the values that a whole-number statistic can take."""
    distinct = np.unique(values)
    if len(distinct) < 2 or (distinct % 1).any():
        return 25
    spacing = np.gcd.reduce(np.diff(distinct).astype(int))
    width = spacing * np.ceil(np.ptp(distinct) / spacing / 25)
    return np.arange(distinct[0] - spacing / 2, distinct[-1] + width, width)
