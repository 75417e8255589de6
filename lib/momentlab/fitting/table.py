"""The columns that a fit needs, from a mapping, a DataFrame or a CSV file, and which of them is the time."""

import math
import os
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, TooLarge
from momentlab.files import dates, numbers, spreadsheet
from momentlab.files.spreadsheet import UNNAMED, is_not_seen

UNITS = "second|minute|hour|day|week|month|year|generation"
TIME_HEADING = re.compile(
    rf"(?i)(?:t|time|date|datetime|timestamp|(?P<unit>{UNITS})s?)(?:[ ._]*[(\[](?P<bracketed>.+)[)\]])?"
    rf"|time[ ._](?:in[ ._])?(?P<named>{UNITS})s?|date[ ._]time"
)
OTHER_DATE_IN_DIGITS = re.compile(r"([0-9]{6}|[0-9]{8}|[0-9]{12}|[0-9]{14})(\.0)?")  # such as 202051, or 28062020


class DataColumns(NamedTuple):
    """The cells of each species, in `counts` by its name. `places` says where each row stands, for messages."""

    counts: dict[str, list[Any]]
    times: np.ndarray
    labels: list[Any] | None  # of each row's series
    places: list[str]
    time_column: str
    time_unit: str | None
    other_headings: list[str]


def read(model: Model, data: Any, time: str | None, series: str | None) -> DataColumns:
    asked = [name for name in (time, series) if name is not None]
    if not all(isinstance(name, str) for name in asked):
        raise ModelError("time and series must each be the heading of a column.")
    clocks = [name for name in dict.fromkeys(["time", model.time, "t"]) if name and name not in model.species]

    names = [*asked, *model.species]

    def plain_name(heading: str) -> str | None:
        """A column that may be the time keeps its own heading."""
        if time or heading in names:
            return spreadsheet.match_name(heading, names)
        return heading if heading in clocks else spreadsheet.match_name(heading, names) or _as_clock(heading, clocks)

    def any_name(heading: str) -> str | None:
        return plain_name(heading) or (heading if TIME_HEADING.fullmatch(heading) or heading == UNNAMED else None)

    # Columns such as "day" are looked at only if there is no plain one, so that a fault in them does no harm.
    try:
        found = _columns(data, [*asked, *clocks, *model.species], plain_name)
    except ModelError as error:
        if time or isinstance(error, TooLarge):
            raise
        found = None  # the second reading will meet any true fault again
    if not found or not (time or any(name in clocks or name.lower() == "time" for name in found[0])):
        found = _columns(data, [*clocks, *names], any_name)
    columns, others, places, sheet = found

    headings = ", ".join(repr(heading) for heading in [*columns, *others] if heading != UNNAMED)
    for name in asked:
        if name not in columns:
            raise ModelError(f"The data have no column {name!r}. They have {headings}.")
    if len(places) < 2:
        raise ModelError("The data need at least two rows: the first is the start.")
    species = [name for name in model.species if name in columns and name not in asked]
    candidates = {heading: cells for heading, cells in columns.items() if heading not in [*species, series]}
    time = time or _time_heading(candidates, clocks, others, places, headings)
    if sheet:
        columns = sheet.columns(numeric=[time, *species], whole=species)
    times, unit = _times(time, columns[time], places, takes_formulas=sheet is None)
    others += [heading for heading in candidates if heading not in (time, UNNAMED)]
    counts = {name: columns[name] for name in species}
    return DataColumns(counts, times, columns[series] if series else None, places, time, unit, others)


def _as_clock(heading: str, clocks: list[str]) -> str | None:
    return heading if spreadsheet.match_name(heading, clocks) else None


def _columns(
    data: Any, names: list[str], name_of: Callable[[str], str | None]
) -> tuple[dict[str, list[Any]], list[str], list[str], spreadsheet.Sheet | None]:
    """The columns that have a name, the headings of the others, each row's place, and the file if there is one."""
    if not isinstance(data, str | os.PathLike):
        columns, others = _from_mapping(data, name_of)
        return columns, others, [f"row {k + 1}" for k in range(max(map(len, columns.values()), default=0))], None
    try:
        sheet = spreadsheet.read(os.fspath(data), names, name_of)
    except OSError as error:
        raise ModelError(f"The data file {data} cannot be read: {error.strerror}.") from None
    places = [f"row {number} (line {row.line} of {sheet.path.name})" for number, row in enumerate(sheet.rows, 1)]
    return sheet.columns(), sheet.other_headings, places, sheet


def _from_mapping(data: Any, name_of: Callable[[str], str | None]) -> tuple[dict[str, list[Any]], list[str]]:
    if hasattr(data, "to_frame"):  # a Series
        data = data.to_frame()
    if not hasattr(data, "keys"):
        raise ModelError("data must map 'time' and each species to a list, or be a DataFrame or a CSV file's path.")
    given = [(heading, data[heading]) for heading in list(data.keys())]
    if hasattr(getattr(data, "index", None), "names"):  # a DataFrame, whose index may hold the time or the series
        levels = [(name or UNNAMED, data.index.get_level_values(k)) for k, name in enumerate(data.index.names)]
        given += [(name, level) for name, level in dict(levels).items() if name not in data]
    headings = [str(heading).strip() for heading, _ in given]
    columns = {}
    others = []
    for heading, (_, cells) in zip(headings, given):
        name = name_of(heading)
        if name is None or (name != heading and name in headings):
            others += [] if heading == UNNAMED else [heading]
        elif name in columns or np.asarray(cells, dtype=object).ndim != 1:
            raise ModelError(f"The data must have one list of values for {name}.")
        else:
            columns[name] = list(cells)
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ModelError(f"The data's columns differ in length: {lengths}.")
    return columns, others


def _time_heading(
    candidates: dict[str, list[Any]], clocks: list[str], others: list[str], places: list[str], headings: str
) -> str:
    """First "time" or the model's clock, then a word such as "day". A capital T may be a temperature."""
    capitals = [heading for heading in candidates if len(heading) == 1 and heading not in clocks]
    plain = [heading for heading in candidates if heading not in [*capitals, UNNAMED]]
    for clock in clocks:
        if heading := spreadsheet.match_name(clock, plain):
            if ":" in str(candidates[heading][0])[:3] and any(map(TIME_HEADING.fullmatch, others)):
                raise ModelError(
                    f"{heading!r} seems to be the time of day alone. Join it to the date in one column, as in "
                    f"2010-06-04 09:30, or give time={heading!r} if it is the time since the start."
                )
            return heading
    if UNNAMED in candidates and dates.days(candidates[UNNAMED], places) is not None:
        plain = [UNNAMED]
    if capitals:
        # Beside T, another column is the time only if it holds figures that tell as many rows apart.
        cells, rivals = set(map(str, candidates[plain[0]])) if plain else set(), set(map(str, candidates[capitals[0]]))
        is_better = len(plain) == 1 and len(cells) >= len(rivals) and all(re.search("[0-9]", cell) for cell in cells)
        chosen = plain[0] if is_better else capitals[0]
        doubt = f"and not {capitals[0]!r}" if is_better else "though it may be something else, such as a temperature"
        warnings.warn(f"The column {chosen!r} is taken for the time, {doubt}. To be sure, give time.", stacklevel=5)
        return chosen
    if len(plain) == 1:
        return plain[0]
    if plain:
        raise ModelError(f"The time could be {' or '.join(map(repr, plain))}. Say which, as in time={plain[0]!r}.")
    raise ModelError(f"The data have no column 'time'. They have {headings}. Give the heading of the times as time.")


def _times(heading: str, cells: list[Any], places: list[str], takes_formulas: bool) -> tuple[np.ndarray, str | None]:
    """The times as numbers, and their unit if it is known."""
    for cell, place in zip(cells, places):
        if is_not_seen(cell):
            raise ModelError(f"In {place}, the time is missing. Give it, or leave out the row.")
    in_digits = dates.are_dates_in_digits(cells)
    if in_digits and "date" not in heading.lower():
        warnings.warn(
            f"The times in {heading!r} are read as dates, year first. If they are, head the column 'date'. If they "
            "are plain numbers, take the first from them all.",
            stacklevel=5,
        )
    is_number = [bool(numbers.PLAIN_NUMBER.fullmatch(str(cell).strip())) for cell in cells]
    if (in_digits or not is_number[0]) and (days := dates.days(cells, places)) is not None:
        return days, "days"

    if all(OTHER_DATE_IN_DIGITS.fullmatch(str(cell)) for cell in cells):
        doubt = f"The times in {heading!r}, such as {str(cells[0]).removesuffix('.0')}, may be dates, weeks or months."
        if re.search("(?i)date|week|month", heading):
            raise ModelError(f"{doubt} Write dates as 2010-06-04, weeks as 2010-W22, or months as 2010-06.")
        if all(str(cell).startswith(("19", "20")) for cell in cells):
            warnings.warn(f"{doubt} They are read as plain numbers. Write a date as 2010-06-04.", stacklevel=5)
    for k in np.flatnonzero(np.logical_not(is_number)):
        text = str(cells[k]).strip()
        if not takes_formulas or numbers.LIKE_A_DATE.fullmatch(text) or re.search(r"\w \w|[:\[]|^P|\d[a-z]$", text):
            raise ModelError(
                f"In {places[k]}, the time must be a number or a date, not {cells[k]!r}. Write a date as 2010-06-04 "
                "or 2010-06-04 09:30+01:00, and a duration in days, hours or minutes, as 36 h or 90 min."
            )
    for cell in [cell for cell in cells if isinstance(cell, str) and re.fullmatch(r"\d+[-/]\d+", cell.strip())][:1]:
        warnings.warn(f"The time {cell!r} is worked out as arithmetic. If it is a date, give it in full.", stacklevel=5)
    times = [
        cell if isinstance(cell, float) and math.isfinite(cell) else float(inputs.exact(cell, f"In {place}, time"))
        for cell, place in zip(cells, places)
    ]
    words = TIME_HEADING.fullmatch(heading)
    word = words and (words["unit"] or words["named"])
    return np.array(times), (words and words["bracketed"]) or (f"{word.lower()}s" if word else None)
