"""Posterior predictive checks by a few numbers or curves."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data.inputs import as_masked, read_numbers
from pymc_exchange.families.base import Family
from pymc_exchange.plots.common import RED, draw_envelope, predictions
from pymc_exchange.types import Array, ArrayLike, Data, Trace

#: A histogram reaches past its central 80% by this many times their range: 6.4 sds for a Normal.
_REACH = 2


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
        numbers and curves. A model nearly always reproduces its own sufficient statistics, so
        others are the sharper check. The function sees patterns without their padding, and each
        prediction with NaN where the data is missing. A curve is a vector, a Series or a pair
        ``(x, y)``, and is drawn over the band that holds 94% of the predictions at each x.
        An `ERGMFamily` gives the counts by degree, by shared partners and by distance.
    var_name : str, optional
        The observed variable, if there are several.
    observed : array_like, optional
        The data. By default from the trace's ``observed_data``.
    ax : sequence of matplotlib.axes.Axes, optional
        One for each statistic.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     y = px.COMPoisson("y", pm.Gamma("mu", 2, 1), 2.0, observed=[2, 3, 1, 2, 2])
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    ...     idata = pm.sample_posterior_predictive(
    ...         idata, var_names=["y"], extend_inferencedata=True, progressbar=False
    ...     )
    >>> histogram, band = px.plot_statistics(idata, lambda y: {"sd": y.std(), "ranked": np.sort(y)})
    """
    import matplotlib.pyplot as plt

    observed, predicted, labelled = predictions(idata, var_name, observed)
    if isinstance(family, Family):
        if labelled.indexes:
            family.checked_labels({None: labelled}, str(labelled.name))
        first, *others = map(family.goodness_of_fit, [observed, *predicted])
    else:
        first, *others = map(getattr(family, "statistics", family), _alike(observed, predicted))
    seen, draws = _read(first, "the data"), [_read(other, "a prediction") for other in others]
    if ax is None:
        ax = plt.subplots(1, len(seen), figsize=(3.4 * len(seen), 2.8), layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != len(seen):
        raise ValueError(f"ax has {len(axes)} axes. Give one for each of {list(seen)}.")
    for panel, (name, (x, value)) in zip(axes, seen.items(), strict=True):
        if not all(name in draw and np.array_equal(draw[name][0], x) for draw in draws):
            raise ValueError(
                f"The statistic {name!r} is not taken at the same x for the data and for every "
                "prediction. Give the function one fixed grid."
            )
        values, title = np.array([draw[name][1] for draw in draws]), str(name)
        if x is None:
            _draw_histogram(panel, value, values, title)
        else:
            curves = np.array([value, *values])
            shown = _before_zeros(curves) if isinstance(family, Family) else len(x)
            draw_envelope(panel, x[:shown], curves[:, :shown])
            panel.set_title(title, parse_math=False)
            if x.dtype.kind in "OU":
                plt.setp(panel.get_xticklabels(), parse_math=False)
    for is_curve in (False, True):
        for panel in axes[[(x is not None) == is_curve for x, _ in seen.values()]][:1]:
            panel.legend(frameon=False, fontsize="small")
    return axes


def _before_zeros(curves: Array) -> int:
    """Return the length of tables of counts, up to the first of the zeros in which all end."""
    return int(np.flatnonzero(curves.any(axis=0)).max(initial=0)) + 2


def _draw_histogram(ax: Any, value: Array, values: Array, name: str) -> None:
    low, high = np.quantile(values, [0.1, 0.9])
    reach = _REACH * (high - low or np.ptp(np.quantile(values, [0.02, 0.98])) or np.inf)
    is_far = (values < low - reach) | (values > high + reach)
    if is_far.any():
        far = values[is_far]
        name += f"\n({len(far)} not shown, as far as {far[np.abs(far - low).argmax()]:.3g})"
    ax.hist(values[~is_far], bins=_bins(values[~is_far]), color="0.7", label="predicted")
    ax.axvline(value, color=RED, linewidth=2, label="data")
    ax.set_xlabel(name, parse_math=False)
    ax.locator_params(axis="x", nbins=5)  # With more, long numbers run into each other.
    ax.set(yticks=[], title=f"P(predicted ≥ data) = {np.mean(values >= value):.2f}")


def _alike(observed: Data, predicted: Array) -> Iterator[Array]:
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


def _read(statistics: Any, source: str) -> dict[Any, tuple[Any, Array]]:
    """Return each statistic as x and y. A number has None for x."""
    if not isinstance(statistics, Mapping | pd.Series):
        raise TypeError(f"The function returned {statistics!r:.80}. It must return a dict.")
    found = {}
    for name, given in statistics.items():
        if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
            x, y = np.asarray(given[0]), np.asarray(given[1], float)
        else:
            y = np.asarray(given, float)
            x = np.asarray(given.index) if isinstance(given, pd.Series) else np.arange(y.size)
        if y.size != 1 and (y.shape != x.shape or y.ndim != 1 or not y.size):
            raise ValueError(
                f"The statistic {name!r} has shape {y.shape}. Each must be a number, or a curve "
                "with one value for each x."
            )
        is_finite = np.isfinite(y)
        if not is_finite.all():
            value = str(y[~is_finite][0]).replace("nan", "NaN")
            place = f" at x = {x[is_finite.argmin()]}" if y.size > 1 else ""
            raise ValueError(
                f"The statistic {name!r} of {source} is {value}{place}. Make it a number for every "
                "data set. Each prediction is given the data's missing cells, as NaN, so skip "
                "those as np.nanmean does."
            )
        found[name] = (None, y.reshape(())) if y.size == 1 else (x, y)
    return found


def _bins(values: Array) -> Any:
    """Give each bin as many of the values that a whole-number statistic can take."""
    distinct = np.unique(values)
    if len(distinct) < 2 or (distinct % 1).any():
        return 25
    spacing = np.gcd.reduce(np.diff(distinct).astype(int))
    width = spacing * np.ceil(np.ptp(distinct) / spacing / 25)
    return np.arange(distinct[0] - spacing / 2, distinct[-1] + width, width)
