"""The figure of a comparison."""

import itertools
from collections.abc import Mapping, Sequence

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from momentlab.drawing.style import SHEET, line

NUMERICAL_ERROR = 1e-9  # the methods' own numerical error: smaller errors are drawn at this value
MARKERS = "osD^vP"

Errors = Mapping[str, Mapping[str, float]]  # by method, then by quantity


def chart(
    errors: Errors, names: Sequence[str], species: Sequence[str], noise: Sequence[float], title: str, label: str
) -> Figure:
    """A panel for the means and one for the variances, with a row for each of the `names`.

    `noise` has the reference's noise in the means and in the variances, or is empty. Errors below it are shaded.
    """
    markers = dict(zip(species, itertools.cycle(MARKERS)))
    with matplotlib.style.context(SHEET):
        figure = Figure((7.6, 1.3 + 0.22 * len(errors)))
        axes = figure.subplots(1, 2, sharey=True)
        for ax, what in zip(axes, ("mean", "variance")):
            _panel(ax, what, errors, markers)
            ax.set_yticks(range(len(names)), names)
            ax.set_xlabel(f"{label} of the {what}")
        for ax, level in zip(axes, noise):
            left, _ = ax.get_xlim()
            ax.axvspan(left, max(left, level), color="0.9", zorder=0)
            ax.set_xlim(left=left)
        keys = [Line2D([], [], color="0.3", marker=marker, linestyle="") for marker in markers.values()]
        figure.legend(keys, species, loc="outside upper center", ncols=len(species), title=title)
    return figure


def _panel(ax: Axes, what: str, errors: Errors, markers: Mapping[str, str]) -> None:
    ax.set_xscale("log")
    for row, (method, by_quantity) in enumerate(errors.items()):
        for name, marker in markers.items():
            error = by_quantity[f"{what} of {name}"]
            if np.isfinite(error):
                style = {"color": line(method)["color"], "alpha": 0.85, "label": f"_{name}"}  # _ hides it from legends
                ax.plot(max(error, NUMERICAL_ERROR), row, marker, **style)
    low, high = np.log10(ax.get_xlim())
    ax.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))  # whole decades, so that only they need labels
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_ylim(len(errors) - 0.4, -0.6)
    ax.grid(color="0.92")
