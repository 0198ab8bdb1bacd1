"""Putting each item's name beside its node, clear of every other name and node."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase

from pymc_exchange.types import Array

#: A node's diameter, and the space kept around a name, in points.
NODE, _GAP = 11.0, 1.5
#: Font sizes, each with how many rings of places around a node it may try. The last always fits.
_TRIES = (9, 2), (8, 2), (7, 2), (6, 3), (5, 3), (5, 200)
_DIRECTIONS = np.exp(2j * np.pi * np.arange(16) / 16).view(float).reshape(-1, 2)


class Names(Artist):
    """Places the names afresh whenever the axes have changed size. It draws nothing itself."""

    zorder = -1

    def __init__(
        self, ax: Axes, xy: Array, labels: Sequence[object], lines: Array, diameter: float
    ) -> None:
        from matplotlib.patheffects import withStroke

        super().__init__()
        self.set_in_layout(False)
        self._ax, self._xy, self._placed_for = ax, xy, np.zeros(0)
        self._diameter = diameter
        along = np.linspace(0.05, 0.95, 19)[:, None, None]
        self._ink = (lines[:, 0] * along + lines[:, 1] * (1 - along)).reshape(-1, 2)
        halo = [withStroke(linewidth=2.5, foreground="white")]
        style = {
            "textcoords": "offset points",
            "ha": "center",
            "va": "center",
            "path_effects": halo,
            "parse_math": False,
        }
        self._texts = [
            ax.annotate(str(label), point, (0, 0), **style)  # type: ignore[arg-type]
            for label, point in zip(labels, xy, strict=True)
        ]
        ax.add_artist(self)
        ax.apply_aspect()
        self._place(None)

    def draw(self, renderer: RendererBase) -> None:
        self._place(renderer)

    def _place(self, renderer: RendererBase | None) -> None:
        unit = 72 / self._ax.figure.dpi
        nodes, ink = (self._ax.transData.transform(xy) * unit for xy in (self._xy, self._ink))
        if np.array_equal(nodes, self._placed_for):
            return
        self._placed_for = nodes
        for size, rings in _TRIES:
            for text in self._texts:
                text.set_fontsize(size)
            halves = np.array([text.get_window_extent(renderer).size for text in self._texts])
            frame = self._ax.bbox.get_points() * unit
            centres = _places(nodes, self._diameter, halves * unit / 2 + _GAP, ink, frame, rings)
            if centres is not None:
                for text, offset in zip(self._texts, centres - nodes, strict=True):
                    text.set_position(tuple(offset))
                return


def _places(
    nodes: Array, diameter: float, halves: Array, ink: Array, frame: Array, rings: int
) -> Array | None:
    """Give each box, the most crowded first, the free place that hides least of the edges."""
    taken, sizes, centres = nodes, np.full(nodes.shape, diameter / 2), np.empty_like(nodes)
    crowding = (1 / (diameter + np.linalg.norm(nodes[:, None] - nodes, axis=-1)) ** 2).sum(axis=1)
    for k in np.argsort(-crowding, kind="stable"):
        for ring in itertools.count():
            if ring == rings:
                return None
            reach = halves[k] + diameter / 2 + 0.1 + 4 * ring
            options = nodes[k] + _DIRECTIONS / np.abs(_DIRECTIONS).max(axis=1)[:, None] * reach
            is_free = (
                (np.abs(options[:, None] - taken) >= halves[k] + sizes).any(axis=2).all(axis=1)
            )
            if is_free.any():
                break
        options = options[is_free]
        hidden = (np.abs(options[:, None] - ink) < halves[k]).all(axis=2).sum(axis=1)
        # A name should be nearer to its own node than to another, and inside the frame.
        gaps = np.linalg.norm(np.maximum(np.abs(options[:, None] - nodes) - halves[k], 0), axis=2)
        rivals = (gaps < gaps[:, k, None] + diameter / 2).sum(axis=1)
        is_out = ((options - halves[k] < frame[0]) | (options + halves[k] > frame[1])).any(axis=1)
        centres[k] = options[np.argmin(hidden + 10 * rivals + np.where(is_out, 10, 0) + gaps[:, k])]
        taken, sizes = np.vstack([taken, centres[k]]), np.vstack([sizes, halves[k]])
    return centres
