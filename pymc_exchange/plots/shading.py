"""Turning a field, or its draws, into colours, and explaining them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import matplotlib as mpl
import numpy as np
import pandas as pd

from pymc_exchange.data.labels import is_numbering
from pymc_exchange.data.spelling import plain
from pymc_exchange.plots.common import add_legend
from pymc_exchange.types import Array

#: Names for the labels: a sequence, or a mapping from their codes.
Legend: TypeAlias = Any

#: Whole numbers count as labels, unasked, if they are no more than this many and below the second.
_MOST_LABELS, _HIGHEST_LABEL = 20, 127
#: A label that is no more probable than the others keeps this much of its colour.
_LEAST_ALPHA = 0.1


@dataclass
class Shading:
    """What to show at each site. `values` is NaN where missing."""

    values: Array
    title: str = ""
    labels: dict[int, str] | None = None  #: the legend's entries, if the values are labels
    certainty: Array | None = None  #: the probability of each site's label
    is_share: bool = False  #: whether the values are probabilities

    def style(self, given: dict[str, Any]) -> dict[str, Any]:
        """Return the options for Matplotlib, with the user's."""
        if not self.labels:
            return (
                {"vmin": 0, "vmax": 1} | given if self.is_share and "norm" not in given else given
            )
        codes = np.array(list(self.labels))
        default = "tab10" if len(codes) <= 10 else "tab20" if len(codes) <= 20 else "turbo"
        source = mpl.colormaps.get_cmap(given.get("cmap", default))
        is_list = len(codes) <= source.N <= 20
        colours = source(np.arange(len(codes)) if is_list else np.linspace(0, 1, len(codes)))
        norm = mpl.colors.BoundaryNorm([*codes - 0.5, codes[-1] + 0.5], len(codes))
        style = given | {"cmap": mpl.colors.ListedColormap(colours), "norm": norm}
        if self.certainty is not None:
            even = 1 / max(len(codes), 2)
            style["alpha"] = np.interp(self.certainty, [even, 1], [_LEAST_ALPHA, 1])
        return style

    def explain(self, axes: list[Any], colours: Any, extras: list[Any]) -> None:
        """Add the keys, given what maps values to colours, and any further entries of a legend."""
        ax = axes[-1]
        entries = [
            (name, mpl.patches.Patch(facecolor=colours.cmap(colours.norm(code))))
            for code, name in (self.labels or {}).items()
        ]
        if not self.labels:
            ax.figure.colorbar(colours, ax=axes if axes[1:] else ax)
        elif self.certainty is not None:
            greys = mpl.colors.LinearSegmentedColormap.from_list("", [str(1 - _LEAST_ALPHA), "0.2"])
            scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(1 / max(len(entries), 2), 1), greys)
            options = {"location": "bottom", "shrink": 0.5, "label": "probability of that label"}
            ax.figure.colorbar(scale, ax=axes if axes[1:] else ax, **options)
        if entries:
            place = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5)}
            further = [(extra.get_label(), extra) for extra in extras]
            add_legend(ax, entries + further, ncols=1 + len(entries) // 16, **place)
        elif extras:
            ax.legend(handles=extras, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
        if self.title:
            ax.set_title(self.title, parse_math=False)


def shade_values(values: Array, is_inside: Array, labels: Legend) -> Shading:
    return Shading(values, labels=_legend(np.unique(values[is_inside & ~np.isnan(values)]), labels))


def shade_draws(draws: Array, name: Hashable, is_inside: Array, labels: Legend) -> Shading:
    """Show the most probable of many labels, the probability of the higher of two, or the mean."""
    legend = None
    if draws.dtype.kind != "f" or labels is not None:
        codes = np.unique(np.concatenate([np.unique(draw[is_inside]) for draw in draws]))
        legend = _legend(codes, labels) if labels is not None or codes.max() > 1 else None
        if legend is None and _is_binary(codes):
            return _probability((draws == 1).mean(axis=0), name)
    if legend is None:
        return Shading(draws.mean(axis=0), f"posterior mean of {name}")
    return _most_probable(np.array([(draws == code).mean(axis=0) for code in legend]), name, legend)


def shade_shares(shares: Any, labels: Legend) -> Shading:
    """Do the same, given a DataArray of each label's probability."""
    shares = shares.sortby("label")
    codes = shares["label"].values
    flat = shares.transpose("label", ...).values.reshape(len(codes), -1)
    legend = (
        _legend(codes, labels is None or labels) if labels is not None or len(codes) > 2 else None
    )
    if legend is None and _is_binary(codes):
        return _probability(flat[codes.argmax()], shares.name)
    if legend is None:
        return Shading(codes @ flat, f"posterior mean of {shares.name}")
    return _most_probable(np.nan_to_num(flat), shares.name, {int(c): legend[c] for c in codes})


def _is_binary(codes: Array) -> bool:
    return any(np.isin(codes, pair).all() for pair in ((0, 1), (-1, 1)))


def _probability(shares: Array, name: Hashable) -> Shading:
    return Shading(shares, f"probability that {name} is 1", is_share=True)


def _most_probable(shares: Array, name: Hashable, legend: dict[int, str]) -> Shading:
    best = np.array(list(legend), float)[shares.argmax(axis=0)]
    return Shading(best, f"most probable label of {name}", legend, shares.max(axis=0))


def outside_of(draws: Array) -> Array:
    """Find a mask by the value that draws hold outside it: -1 among labels, or 0 among spins."""
    for code, other in ((-1, 0), (0, -1)):
        is_code = draws[0] == code
        if not is_code.any() or not ((draws == code) == is_code).all():
            continue
        rest = set(np.unique(draws[:, ~is_code]).tolist())
        is_labels = code == -1 and rest <= set(range(_HIGHEST_LABEL)) and max(rest, default=0) > 1
        if is_labels or (len(draws) > 1 and rest == {other, 1}):
            return is_code
    return np.zeros(draws.shape[1:], bool)


def _legend(codes: Array, labels: Legend) -> dict[int, str] | None:
    """Name the distinct values, if they are labels."""
    if labels is False or not len(codes):
        return None
    is_whole = np.isfinite(codes).all() and not (codes % 1).any()
    if labels is None:
        is_few = len(codes) <= _MOST_LABELS and codes[0] >= -1 and codes[-1] < _HIGHEST_LABEL
        if not (is_whole and is_few):
            return None
    if labels is None or (labels is True and is_whole):
        return {int(code): str(int(code)) for code in codes}
    legend = {} if labels is True else _by_code(labels, codes[0] < 0)
    if not set(codes.tolist()) <= set(legend):
        raise ValueError(
            f"labels names {len(legend)} values, {list(legend)[:8]}, but the field has "
            f"{len(codes)}, from {codes[0]:g} to {codes[-1]:g}. Give a name for each label from 0 "
            "up, or a dict from each value to its name, or leave labels out."
        )
    return legend


def _by_code(labels: Legend, is_signed: bool) -> dict[int, str]:
    """Read a mapping between codes and names, either way round, or names in the codes' order."""
    if isinstance(labels, set | frozenset):
        raise TypeError("labels is a set, which has no order. Give a list or a dict.")
    is_indexed = isinstance(labels, pd.Series) and not is_numbering(labels.index)
    if not is_indexed and not isinstance(labels, Mapping):
        names = list(map(str, labels))
        codes = (-1, 1) if is_signed and len(names) == 2 else range(len(names))
        return dict(zip(codes, names, strict=True))
    for pairs in (list(labels.items()), [(code, name) for name, code in labels.items()]):
        legend = {code: str(name) for code, name in pairs if isinstance(plain(code), int)}
        if len(legend) == len(pairs):
            return {int(code): legend[code] for code in sorted(legend)}
    raise ValueError(
        f"labels has the keys {list(labels.keys())[:8]}. Give a dict from each of the field's "
        "whole numbers to its name, or a list of the names in order."
    )
