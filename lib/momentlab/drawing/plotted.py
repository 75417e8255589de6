"""What a figure plots, read from its artists as a table in long form."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import Collection, PathCollection, QuadMesh
from matplotlib.colors import to_hex
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch, StepPatch
from matplotlib.ticker import FixedLocator

COLUMNS = ["panel", "series", "x", "y", "z"]  # z is what a colour stands for
DATA_DIGITS = 8  # as in a table's file: enough to compute with, and too few to show rounding error


def all_axes(figure: Figure) -> list[Any]:
    """A figure's axes, and then its insets and secondary axes, which Matplotlib does not list with them."""
    return [*figure.axes, *(inset for ax in figure.axes for inset in ax.child_axes)]


def panels(figure: Figure) -> dict[str, Axes]:
    """The axes that plot something of their own, by their letters: "(a)", "(b)", and so on."""
    found = [ax for ax in all_axes(figure) if isinstance(ax, Axes) and ax.get_label() != "<colorbar>"]
    return {f"({ascii_lowercase[number % 26] * (1 + number // 26)})": ax for number, ax in enumerate(found)}


def rows(figure: Figure) -> Iterator[list[str]]:
    """The header, and a row for each point. A coordinate that is not on the data's scale is left empty."""
    yield COLUMNS
    by_letter = panels(figure)
    # A series is often labelled in one panel only, and known by its style in the others.
    labels = {_line_style(curve): _label(curve) for ax in by_letter.values() for curve in ax.lines if _label(curve)}
    for letter, ax in by_letter.items():
        axes = " against ".join(filter(None, [ax.get_ylabel(), ax.get_xlabel()]))
        title = ax.get_title() or ax.get_title("left")
        panel = f"{letter} {': '.join(filter(None, [title, axes]))}".strip()
        formatters = [_axis_formatter(ax.xaxis), _axis_formatter(ax.yaxis), _number]
        in_containers = {part: _label(whole) for whole in ax.containers for part in whole.get_children()}
        seen: dict[str, int] = {}
        artists = [*ax.lines, *ax.collections, *ax.patches, *ax.images]
        # Contours do not keep the values that they came from. A hidden mesh with a label can carry those.
        for artist in (each for each in artists if each.get_visible() or (isinstance(each, QuadMesh) and _label(each))):
            if not _is_readable(artist, ax):
                kind = type(artist).__name__
                warnings.warn(
                    f"The figure's data file leaves out a {kind} in panel {letter}, which it cannot read.", stacklevel=2
                )
                continue
            label = _label(artist) or in_containers.get(artist) or labels.get(_line_style(artist), "")
            for kind, points in _series(artist, ax):
                name = ", ".join(filter(None, [label, kind])) or "unlabelled"
                seen[name] = seen.get(name, 0) + 1
                series = name if seen[name] == 1 else f"{name} ({seen[name]})"
                for point in points:
                    yield [panel, series, *(write(value) for write, value in zip(formatters, [*point, np.nan]))]


def _is_readable(artist: Any, ax: Axes) -> bool:
    """Whether `_series` finds an artist's true coordinates. Those of hexagons, arrows and 3D plots lie elsewhere."""
    if ax.name == "3d" or isinstance(artist, FancyArrowPatch):
        return False
    if isinstance(artist, AxesImage | QuadMesh):  # a subclass of AxesImage has uneven cells
        return type(artist) in (AxesImage, QuadMesh) and artist.get_transform() == ax.transData
    if isinstance(artist, Collection) and not isinstance(artist, ContourSet | PathCollection):
        return artist.get_array() is None and artist.get_offset_transform() != ax.transData
    return True


def _label(artist: Any) -> str:
    """A label that starts with an underscore stays out of a legend, and still names its series here."""
    label = str(artist.get_label() or "")
    is_matplotlibs = re.fullmatch(r"_[a-z]+\d+|_no_?legend_", label)
    return "" if is_matplotlibs else label.removeprefix("_")


def _line_style(artist: Any) -> tuple[str, ...] | None:
    if not isinstance(artist, Line2D):
        return None
    return to_hex(artist.get_color()), str(artist.get_linestyle()), str(artist.get_marker())


def _number(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value + 0.0:.{DATA_DIGITS}g}" if np.isfinite(value) else ""  # adding 0.0 turns -0.0 into 0.0


def _axis_formatter(axis: Axis) -> Callable[[Any], str]:
    """On an axis of categories, whose ticks 0, 1, 2, ... have labels of their own, a position stands for its label."""
    has_fixed_ticks = axis.have_units() or isinstance(axis.get_major_locator(), FixedLocator)
    ticks = list(axis.get_majorticklocs()) if has_fixed_ticks else []
    if ticks != list(range(len(ticks))):
        return _number
    names = dict(zip(ticks, map(str, axis.get_major_formatter().format_ticks(ticks))))
    return lambda value: names.get(value) or _number(value)


def _series(artist: Any, ax: Axes) -> Iterator[tuple[str, Iterable[Any]]]:
    """Each set of points in an artist, with words for what it is, unless it is a plain line or scatter."""
    if isinstance(artist, Line2D):
        if np.size(artist.get_xydata()):
            yield "", _data_coordinates(artist.get_xydata(), artist.get_transform(), ax)
    elif isinstance(artist, ContourSet):
        levels = [*[-np.inf] * (artist.extend in ("min", "both")), *artist.levels, np.inf]
        for k, path in enumerate(artist.get_paths()):
            region = f"region from {levels[k]:g} to {levels[k + 1]:g}"
            kind = region if artist.filled else f"contour at {np.asarray(artist.levels)[k]:g}"
            for outline in path.to_polygons(closed_only=False):
                yield kind, np.asarray(outline)
    elif isinstance(artist, PathCollection):
        values = artist.get_array()
        places = _data_coordinates(np.ma.filled(artist.get_offsets(), np.nan), artist.get_offset_transform(), ax)
        columns = [places] if values is None else [places, values]
        yield "", np.ma.column_stack(columns).filled(np.nan)
    elif isinstance(artist, AxesImage | QuadMesh):
        yield "", _image_cells(artist)
    elif isinstance(artist, Collection):  # a band, or error bars
        for path in artist.get_paths():
            yield "outline", _data_coordinates(path.vertices, artist.get_transform(), ax)
    elif isinstance(artist, StepPatch):
        yield "outline", np.asarray(artist.get_path().vertices)
    elif isinstance(artist, Patch):  # a bar, or a shaded span
        corners = artist.get_patch_transform().transform(artist.get_path().vertices)
        yield "outline", _data_coordinates(corners, artist.get_data_transform(), ax)


def _data_coordinates(points: Any, transform: Any, ax: Axes) -> np.ndarray:
    """A line across the whole panel has only one true coordinate."""
    has_x = transform in (ax.transData, ax.get_xaxis_transform())
    has_y = transform in (ax.transData, ax.get_yaxis_transform())
    return np.where([has_x, has_y], points, np.nan)


def _image_cells(picture: Any) -> Iterator[tuple[Any, ...]]:
    """The centre and the value of each cell of an image or a mesh that has one."""
    values = np.ma.masked_invalid(picture.get_array())
    if isinstance(picture, QuadMesh):
        corners = np.asarray(picture.get_coordinates())
        centres = corners if corners.shape[:2] == values.shape[:2] else (corners[1:, 1:] + corners[:-1, :-1]) / 2
    else:
        left, right, bottom, top = picture.get_extent()
        first, last = (bottom, top) if picture.origin == "lower" else (top, bottom)
        x_centres = np.linspace(left, right, 2 * values.shape[1] + 1)[1::2].round(12)
        y_centres = np.linspace(first, last, 2 * values.shape[0] + 1)[1::2].round(12)
        centres = np.stack(np.meshgrid(x_centres, y_centres), axis=-1)
    for cell in np.ndindex(values.shape[:2]):
        if values.ndim == 3:  # the image holds colours, and no values
            yield *centres[cell], to_hex(tuple(values[cell] / (255 if values.dtype == np.uint8 else 1)))
        elif values[cell] is not np.ma.masked:
            yield *centres[cell], float(values[cell])
