"""A series of counts, from a mapping, a DataFrame or a CSV file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentlab.core.numeric.dependence import needed_for
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError
from momentlab.files import spreadsheet


@dataclass(frozen=True)
class Observations:
    """`counts` is shaped (species, times). `places` says where each time stands in the data, for messages.

    `unseen` are the model's species that the data lack. The others do not depend on them.
    """

    times: np.ndarray
    counts: np.ndarray
    places: list[str]
    unseen: list[str]


def read(model: Model, data: Any) -> Observations:
    time_names = [name for name in dict.fromkeys(["time", model.time, "t"]) if name and name not in model.species]
    names = [*time_names, *model.species]
    if isinstance(data, str | os.PathLike):
        columns, places, others = _from_file(data, names, model.species)
    else:
        columns, places, others = _from_table(data, names)

    needed = needed_for(model, columns)
    unseen = [name for name in model.species if name not in columns]
    time_name = next((name for name in time_names if name in columns), None)
    missing = [name for name in unseen if name in needed or len(unseen) == len(model.species)]
    if time_name is None:
        missing.insert(0, "time")
    if time_name is None or missing:
        found = f" They also have {', '.join(map(repr, others))}." if others else ""
        raise ModelError(
            f"The data have no column {' or '.join(map(repr, missing))}. The exact likelihood needs the time and "
            f"every species on which those counted depend, through a rate or a limit.{found}"
        )
    if len(places) < 2:
        raise ModelError("The data need at least two rows: the first is the start.")

    times = np.array(
        [float(inputs.exact(value, f"In {place}, time")) for value, place in zip(columns[time_name], places)]
    )
    for k in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise ModelError(f"Times must increase, but {places[k + 1]} has {times[k + 1]:g} after {times[k]:g}.")
    counts = [
        [inputs.whole(value, f"In {place}, {name}") for value, place in zip(columns[name], places)]
        for name in model.species
        if name not in unseen
    ]
    return Observations(times, np.array(counts), places, unseen)


Columns = tuple[dict[str, list[Any]], list[str], list[str]]  # by name; each row's place; the other headings


def _from_file(path: Any, names: list[str], species: Sequence[str]) -> Columns:
    try:
        sheet = spreadsheet.read(path, names)
    except OSError as error:
        raise ModelError(f"The data file {path} cannot be read: {error.strerror}.") from None
    places = [f"row {number} (line {row.line} of {sheet.path.name})" for number, row in enumerate(sheet.rows, 1)]
    return sheet.numbers(whole=species), places, sheet.other_headings


def _from_table(data: Any, names: list[str]) -> Columns:
    if getattr(getattr(data, "index", None), "name", None) is not None and data.index.name not in data:
        data = data.reset_index()  # a DataFrame with the time as its index
    if not hasattr(data, "keys"):
        raise ModelError("data must map 'time' and each species to a list, or be a DataFrame or a CSV file's path.")
    headings = list(data.keys())
    columns = {}
    others = []
    for heading in headings:
        name = spreadsheet.match_name(str(heading).strip(), names)
        if name is None or (name != heading and name in headings):
            others.append(heading)
        elif name in columns or np.ndim(data[heading]) != 1:
            raise ModelError(f"The data must have one list of values for {name}.")
        else:
            columns[name] = list(data[heading])
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ModelError(f"The data's columns differ in length: {lengths}.")
    return columns, [f"row {number + 1}" for number in range(max(lengths.values(), default=0))], others
