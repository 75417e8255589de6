"""The pictures that results draw. Each adds to the axes that it is given, so that several can share them."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook, rc_params_from_file
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .style import METHODS, SHEET, line

# As a fraction of the largest probability. A smaller one is under a pixel high, and does not widen the axes.
MIN_VISIBLE_PROBABILITY = 1e-4
MAX_MARKERS = 40  # up to this many, each count gets a dot
BAND_OPACITY = 0.15  # light enough for two bands to overlap and a line to show through
# Marks on artists, by which a later call finds what an earlier one drew.
LEGEND_ID = "legend of results"
SPREAD_ID = "mean and spread"
DISTRIBUTION_ID = "distribution"


def new_axes() -> Axes:
    """Axes in the house style, which leave matplotlib's settings as they were."""
    # The first figure starts Jupyter's backend, whose settings the end of a style's context would undo.
    sheet = _style_settings()
    figure = plt.figure(figsize=sheet["figure.figsize"], layout="constrained")
    with plt.style.context(SHEET):
        ax = figure.add_subplot()
        ax.tick_params(labelfontfamily=sheet["font.family"], labelsize=sheet["xtick.labelsize"])
    return ax


@cache
def _style_settings() -> Any:
    return rc_params_from_file(SHEET, use_default_template=False)


def line_keywords(method: str, species: str, place: int | None, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords for one line. One species gets its method's colour. With several, `place` chooses the colour."""
    keywords = line(method) if method.partition(",")[0] in METHODS else {"label": method}
    keywords |= cbook.normalize_kwargs(dict(changes), Line2D)
    if place is not None:
        colours = _style_settings()["axes.prop_cycle"].by_key()["color"]
        if "color" not in changes and "c" not in changes:
            keywords["color"] = colours[place % len(colours)]
        keywords["label"] = f"{species}, {keywords['label']}" if keywords["label"] else species
    return keywords


def path(ax: Axes, times: np.ndarray, mean: np.ndarray, deviation: np.ndarray | None, keywords: dict[str, Any]) -> None:
    """The mean through time, in a band of one standard deviation that stops at zero."""
    if len(times) == 1:
        keywords = {"marker": "o", **keywords}
    (curve,) = ax.plot(times, mean, **keywords)
    if deviation is not None:
        low = np.maximum(mean - deviation, np.minimum(mean, 0))
        band = ax.fill_between(times, low, mean + deviation, color=curve.get_color(), alpha=BAND_OPACITY, linewidth=0)
        band.set_label(f"_{keywords['label']} ± 1 standard deviation")  # for the figure's data, and not its legend


def distribution(ax: Axes, probabilities: np.ndarray, keywords: dict[str, Any]) -> None:
    """The probabilities of the counts 0, 1, 2, ..., from the first that can be seen to the last."""
    seen = np.flatnonzero(probabilities >= MIN_VISIBLE_PROBABILITY * probabilities.max())
    counts = np.arange(seen[0], seen[-1] + 1)
    counts = counts[probabilities[counts] > 0]  # jumps of two, say, never visit the counts between
    if len(counts) <= MAX_MARKERS:
        keywords = {"marker": "o", **keywords}
    (curve,) = ax.plot(counts, probabilities[counts], gid=DISTRIBUTION_ID, **keywords)
    shade = ax.fill_between(counts, probabilities[counts], color=curve.get_color(), alpha=BAND_OPACITY, linewidth=0)
    shade.sticky_edges.y.append(0)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    _arrange_spreads(ax)


def spread(ax: Axes, mean: float, deviation: float | None, keywords: dict[str, Any]) -> None:
    """A dot at the mean, on a bar of one standard deviation each way. Two moments say nothing more of the shape."""
    half_width = 0 if deviation is None or np.isnan(deviation) else deviation
    counts = [mean - half_width, mean, mean + half_width]
    keywords = {"marker": "o", "markevery": [1], **keywords}
    ax.plot(counts, [0.5, 0.5, 0.5], transform=ax.get_xaxis_transform(), gid=SPREAD_ID, scaley=False, **keywords)
    _arrange_spreads(ax)


def _arrange_spreads(ax: Axes) -> None:
    """Space the bars evenly: up the whole height when alone, and low down under a distribution."""
    bars = [curve for curve in ax.lines if curve.get_gid() == SPREAD_ID]
    has_distribution = any(curve.get_gid() == DISTRIBUTION_ID for curve in ax.lines)
    top = 0.4 if has_distribution else 1
    for k, bar in enumerate(bars):
        bar.set_ydata(np.full(3, top * (len(bars) - k) / (len(bars) + 1)))
    ax.yaxis.set_visible(has_distribution)
    ax.spines["left"].set_visible(has_distribution)


def label_axes(ax: Axes, x_label: str, y_label: str) -> None:
    """Name the axes that have no name yet, and give a legend to two lines or more."""
    ax.set_xlabel(ax.get_xlabel() or x_label)
    ax.set_ylabel(ax.get_ylabel() or y_label)
    handles, _ = ax.get_legend_handles_labels()
    if len(handles) > 1:
        font = {"family": ax.xaxis.label.get_fontfamily(), "size": _style_settings()["legend.fontsize"]}
        ax.legend(frameon=False, prop=font).set_gid(LEGEND_ID)
