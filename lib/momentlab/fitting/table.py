"""The columns that a fit needs, from a mapping, a DataFrame or a CSV file."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, TooLarge
from momentlab.files import dates, spreadsheet
from momentlab.files.spreadsheet import UNNAMED

from .times import (
    DAY_HEADER,
    TIME_HEADER,
    as_numbers,
    check_numeric_dates,
    choose_header,
    no_time_column,
    rises_from_zero,
    seems_time_of_day,
    time_of_day_message,
)


class DataColumns(NamedTuple):
    """The cells of each species, in `counts` by its name. `places` says where each row stands, for messages."""

    counts: dict[str, list[Any]]
    times: np.ndarray
    labels: list[Any] | None  # the series that each row belongs to
    places: list[str]
    time_column: str
    time_unit: str | None
    other_headers: list[str]


def read(model: Model, data: Any, time: str | None, series: str | None) -> DataColumns:
    asked = [name for name in (time, series) if name is not None]
    if not all(isinstance(name, str) for name in asked):
        raise ModelError("time and series must each be the header of a column.")
    clocks = [name for name in dict.fromkeys(["time", model.time, "t"]) if name and name not in model.species]

    names = [*asked, *model.species]

    def plain_name(header: str) -> str | None:
        """The name under which to read a column, or None to ignore it. A column of times keeps its own header."""
        if time or header in names:
            return spreadsheet.match_name(header, names)
        return header if header in clocks else spreadsheet.match_name(header, names) or _as_clock(header, clocks)

    def any_name(header: str) -> str | None:
        return plain_name(header) or (header if TIME_HEADER.fullmatch(header) or header == UNNAMED else None)

    def check_header(found: list[str], others: list[str]) -> None:
        for name in asked:
            if name not in found:
                raise ModelError(f"The data have no column {name!r}. They have {_listed([*found, *others])}.")
        if not time and set(found) <= {*model.species, series}:
            raise no_time_column(_listed([*found, *others]))
        if not set(found) & set(model.species):
            raise no_counts(model, others)

    # Columns such as "day" are looked at only if there is no plain one, so that a fault in them does no harm.
    try:
        found = _columns(data, [*asked, *clocks, *model.species], plain_name, series, check_header)
    except ModelError as error:
        if time or isinstance(error, TooLarge):
            raise
        found = None  # the second reading will meet any true fault again
    if not found or not (time or any(name in clocks or name.lower() == "time" for name in found[0])):
        found = _columns(data, [*clocks, *names], any_name, series, check_header)
    columns, others, places, sheet = found

    if len(places) < 2:
        raise ModelError("The data need at least two rows: the first is the start.")
    species = [name for name in model.species if name in columns and name not in asked]
    candidates = {header: cells for header, cells in columns.items() if header not in [*species, series]}
    time = time or choose_header(candidates, clocks, others, places, _listed([*columns, *others]))
    check_numeric_dates(time, columns[time])
    if sheet:
        columns = sheet.columns(numeric=[time, *species], whole=species)
    times, unit = as_numbers(time, columns[time], places, takes_formulas=sheet is None)
    others += [header for header in candidates if header not in (time, UNNAMED)]
    labels = columns[series] if series else None
    if time not in asked and unit is None:
        for header in filter(DAY_HEADER.search, others):
            _check_against_days(time, times, labels, header, _cells_under(data, header, series))
    counts = {name: columns[name] for name in species}
    return DataColumns(counts, times, labels, places, time, unit, others)


def no_counts(model: Model, other_headers: list[str]) -> ModelError:
    """The refusal of data in which no species was counted."""
    return ModelError(
        f"The data have no counts of {' or '.join(map(repr, model.species))}.{also_have(other_headers)} Give a column "
        "the name of the species that it counts."
    )


def also_have(other_headers: list[str]) -> str:
    """A sentence on the columns that were not used, if there are any."""
    return f" They also have {_listed(other_headers)}." if other_headers else ""


def _listed(headers: list[str]) -> str:
    return ", ".join(repr(header) for header in headers if header != UNNAMED)


def _cells_under(data: Any, header: str, series: str | None) -> list[Any]:
    """The cells of a column that the fit does not use. A fault in it does no harm, and gives no cells."""
    names = [header, series] if series else [header]
    with suppress(ModelError):
        return _columns(data, names, partial(spreadsheet.match_name, names=names), series)[0].get(header, [])
    return []


def _check_against_days(time: str, times: np.ndarray, labels: list[Any] | None, header: str, cells: list[Any]) -> None:
    """Refuse times that seem to be hours on the dates under `header`, or warn if the evidence is weaker."""
    if len(cells) != len(times):
        return
    written_dates = dates.possible_days(cells)
    day_numbers = [np.array(cells, dtype=float)] if all(str(cell).isdecimal() for cell in cells) else []
    rows_by_series = pd.Series(times).groupby(np.array(labels or [0] * len(times), dtype=str)).indices.values()
    readings = written_dates or day_numbers
    if readings and all(
        any(seems_time_of_day(times[rows], days[rows]) for rows in rows_by_series) for days in readings
    ):
        # Times that start at 0 and rise with the dates are more likely to be counted from the start.
        is_elapsed = any(all(rises_from_zero(times[rows], days[rows]) for rows in rows_by_series) for days in readings)
        if written_dates and TIME_HEADER.fullmatch(header) and not is_elapsed:
            raise ModelError(time_of_day_message(time))
        warnings.warn(f"The column {header!r} is not used. {time_of_day_message(time)}", stacklevel=5)


def _as_clock(header: str, clocks: list[str]) -> str | None:
    return header if spreadsheet.match_name(header, clocks) else None


def _columns(
    data: Any,
    names: list[str],
    name_of: Callable[[str], str | None],
    series: str | None,
    check_header: Callable[[list[str], list[str]], None] | None = None,
) -> tuple[dict[str, list[Any]], list[str], list[str], spreadsheet.Sheet | None]:
    """The columns that have a name, the headers of the others, each row's place, and the file if there is one."""
    if not isinstance(data, str | os.PathLike):
        columns, others = _from_mapping(data, name_of)
        if check_header:
            check_header(list(columns), others)
        return columns, others, [f"row {k + 1}" for k in range(max(map(len, columns.values()), default=0))], None
    try:
        sheet = spreadsheet.read(os.fspath(data), names, name_of, labels=series, check_header=check_header)
    except OSError as error:
        raise ModelError(f"The data file {data} cannot be read: {error.strerror}.") from None
    places = [f"row {number} (line {row.line} of {sheet.path.name})" for number, row in enumerate(sheet.rows, 1)]
    return sheet.columns(), sheet.other_headers, places, sheet


def _from_mapping(data: Any, name_of: Callable[[str], str | None]) -> tuple[dict[str, list[Any]], list[str]]:
    if hasattr(data, "to_frame"):  # a Series
        data = data.to_frame()
    if not hasattr(data, "keys"):
        raise ModelError("data must map 'time' and each species to a list, or be a DataFrame or a CSV file's path.")
    given = [(header, data[header]) for header in list(data.keys())]
    if hasattr(getattr(data, "index", None), "names"):  # a DataFrame, whose index may hold the time or the series
        levels = [(name or UNNAMED, data.index.get_level_values(k)) for k, name in enumerate(data.index.names)]
        given += [(name, level) for name, level in dict(levels).items() if name not in data]
    headers = [str(header).strip() for header, _ in given]
    columns = {}
    others = []
    for header, (_, cells) in zip(headers, given):
        name = name_of(header)
        if name is None or (name != header and name in headers):
            others += [] if header == UNNAMED else [header]
        elif name in columns or np.asarray(cells, dtype=object).ndim != 1:
            raise ModelError(f"The data must have one list of values for {name}.")
        else:
            columns[name] = list(cells)
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ModelError(f"The data's columns differ in length: {lengths}.")
    return columns, others
