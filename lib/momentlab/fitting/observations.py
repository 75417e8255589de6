"""Series of counts, put in order and checked against a model."""

import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from momentlab.core.numeric.dependence import needed_for, part_for
from momentlab.core.numeric.form import start_formulas
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError
from momentlab.files.spreadsheet import is_missing
from momentlab.methods.master_equation.transition_probability import HIDDEN

from . import table
from .table import DataColumns
from .times import TIME_HEADER


@dataclass(frozen=True)
class Observations:
    """The rows of every series, one series after another. Each begins with a row in which no count is HIDDEN.

    `species` are those that were counted and all that they depend on, and `counts` is shaped (species, rows).
    """

    species: list[str]
    counts: np.ndarray
    times: np.ndarray
    is_first: np.ndarray
    places: list[str]  # where each row stands in the data, for messages
    labels: dict[str, np.ndarray]  # the column that tells the series apart, if there is one
    time_column: str
    time_unit: str | None
    unstated: list[str]  # species that start at 0 only because `initial` leaves them out

    @cached_property
    def is_complete(self) -> np.ndarray:
        return np.asarray((self.counts != HIDDEN).all(axis=0))

    @cached_property
    def steps(self) -> np.ndarray:
        """The complete rows that come straight after a complete row of their own series."""
        return np.flatnonzero(self.is_complete & np.roll(self.is_complete, 1) & ~self.is_first)

    @cached_property
    def hidden_runs(self) -> list[np.ndarray]:
        """Each run of rows with hidden counts, with the complete row before it, and any that follows it."""
        found = []
        for rows in np.split(np.arange(len(self.times)), np.flatnonzero(self.is_complete)[1:]):
            after = rows[-1] + 1
            if len(rows) > 1:
                found.append(np.append(rows, after) if after < len(self.times) and not self.is_first[after] else rows)
        return found

    def columns(self) -> dict[str, np.ndarray]:
        """The observations as a mapping of columns, which `fit` could read again. A hidden count is NaN."""
        counts = [np.where(row == HIDDEN, np.nan, row) if HIDDEN in row else row for row in self.counts]
        return {**self.labels, "time": self.times, **dict(zip(self.species, counts))}


def read(model: Model, data: Any, initial: Values | None, time: str | None, series: str | None) -> Observations:
    given = table.read(model, data, time, series)
    counts = np.full((len(model.species), len(given.times)), HIDDEN)
    for name, cells in given.counts.items():
        counts[model.position(name)] = [_count(cell, name, place) for cell, place in zip(cells, given.places)]
    counted = [name for name, row in zip(model.species, counts) if (row != HIDDEN).any()]
    if not counted:
        raise table.no_counts(model, given.other_headers)
    uncounted = [name for name in model.species if name not in given.counts]
    unused = [header for header in given.other_headers if not TIME_HEADER.fullmatch(header)]
    # With no `initial`, a species without a column is no loss if a conservation law gives it from the others.
    if uncounted and unused and (initial is not None or part_for(model, counted).species != model.species):
        warnings.warn(
            f"No column is headed {' or '.join(map(repr, uncounted))}, which is taken as never seen, and these columns "
            f"are not used: {', '.join(map(repr, unused))}. If one counts a species, give it that species' name.",
            stacklevel=3,
        )
    species = needed_for(model, counted)
    counts = counts[[model.position(name) for name in species]]

    order, is_first = _sort_rows(given)
    unstated = _fill_starts(model, species, counts, order[is_first], initial, given)
    is_kept = (counts[:, order] != HIDDEN).any(axis=0)
    order, is_first = order[is_kept], is_first[is_kept]
    if is_first.all():
        raise ModelError("The data need at least two rows with counts in one series: the first is the start.")
    labels = {series: np.array(given.labels, dtype=object)[order]} if series else {}
    places = [given.places[k] for k in order]
    return Observations(
        species,
        counts[:, order],
        given.times[order],
        is_first,
        places,
        labels,
        given.time_column,
        given.time_unit,
        unstated,
    )


def _count(cell: Any, name: str, place: str) -> int:
    if is_missing(cell):
        return HIDDEN
    return inputs.whole(int(cell) if isinstance(cell, float) and cell.is_integer() else cell, f"In {place}, {name}")


def _sort_rows(given: DataColumns) -> tuple[np.ndarray, np.ndarray]:
    """The rows by series and then by time, and which of those begin a series."""
    for label, place in zip(given.labels or [], given.places):
        if label == "" if isinstance(label, str) else is_missing(label):  # "NA" may be a place, and "none" a treatment
            raise ModelError(f"In {place}, the series is missing.")
    numbers: dict[Any, int] = {}
    which = np.array([numbers.setdefault(label, len(numbers)) for label in given.labels or [0] * len(given.times)])
    _warn_of_misspelt_labels(Counter(given.labels or []))
    order = np.lexsort((given.times, which))
    is_first = np.diff(which[order], prepend=-1) > 0
    advice = "If the rows belong to independent series, give series, the header of a column that tells them apart."
    is_repeated = (np.diff(given.times[order]) == 0) & ~is_first[1:]
    if is_repeated.any():
        k = is_repeated.argmax()
        later, earlier = given.places[order[k + 1]], given.places[order[k]]
        raise ModelError(f"Times must increase, but {later} has the time of {earlier}. {advice}")
    # Shuffled rows go back in time at about every second row. Stacked series, or a typing error, do so seldom.
    falls = np.flatnonzero(np.diff(given.times) < 0)
    if given.labels is None and 0 < len(falls) < min(len(order) - 1, max(2, len(order) / 4)):
        message = f"The time goes back at {given.places[falls[0] + 1]}, so the rows were sorted into one series."
        warnings.warn(f"{message} {advice}", stacklevel=4)
    return order, is_first


def _warn_of_misspelt_labels(rows: Counter[Any]) -> None:
    """A misspelt label makes a series of its own, and drops a step from the true one."""
    spellings: dict[str, Any] = {}
    for label in rows:
        plain = unicodedata.normalize("NFKC", str(label)).casefold().strip(" .")
        if (first := spellings.setdefault(plain, label)) != label:
            warnings.warn(f"{first!r} and {label!r} are taken for different series.", stacklevel=5)
    if lone := [label for label, count in rows.items() if count == 1]:
        warnings.warn(f"The series {lone[0]!r} has one row, and so adds nothing. Is it misspelt?", stacklevel=5)


def _fill_starts(
    model: Model,
    species: list[str],
    counts: np.ndarray,
    first_rows: np.ndarray,
    initial: Values | None,
    given: DataColumns,
) -> list[str]:
    """Fill in the counts that each series' first row lacks. Returns the species that start at 0 by default."""
    if initial is None:
        if HIDDEN in counts[:, first_rows]:
            i, k = np.argwhere(counts[:, first_rows] == HIDDEN)[0]
            name = species[i]
            lack = (
                f"no count of {name} in {given.places[first_rows[k]]}"
                if name in given.counts
                else f"no column {name!r}"
            )
            others = table.also_have(given.other_headers)
            raise ModelError(
                f"The data have {lack}, and the counts that they have depend on it.{others} The likelihood "
                f"can sum over what was not seen, but needs a start: give initial, as in {{{name!r}: 100}}."
            )
        return []
    starts = dict(zip(model.species, start_formulas(model, initial)))
    stated = inputs.named(initial, "initial")
    unstated = [name for name, row in zip(species, counts) if HIDDEN in row[first_rows] and name not in stated]
    for name, row in zip(species, counts):
        start = inputs.whole(model.bindings.apply(starts[name]), f"The start of {name}")
        if name in stated and not np.isin(row[first_rows], [HIDDEN, start]).any():
            raise ModelError(
                f"initial has {name} = {start}, but {given.places[first_rows[0]]} has {row[first_rows[0]]}. initial is "
                "for the time of the first row. To start earlier, add a row with that time and no counts."
            )
        row[first_rows] = np.where(row[first_rows] == HIDDEN, start, row[first_rows])
    return unstated
