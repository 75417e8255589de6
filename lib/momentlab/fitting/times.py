"""Which column of the data is the time, and its cells as numbers."""

import math
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from momentlab.core.symbolic import inputs
from momentlab.errors import ModelError
from momentlab.files import dates, numbers, spreadsheet
from momentlab.files.spreadsheet import UNNAMED, is_missing

UNITS = "second|minute|hour|day|week|month|year|generation"
TIME_HEADER = re.compile(
    rf"(?i)(?:(?-i:t)|time|date|datetime|timestamp|(?P<unit>{UNITS})s?)(?:[ ._]*[(\[](?P<bracketed>.+)[)\]])?"
    rf"|time[ ._](?:in[ ._])?(?P<named>{UNITS})s?|date[ ._]time"
)
DAY_HEADER = re.compile("(?i)(?<![a-z])(date|days?)(?![a-z])")  # anywhere in a header, as in "Sampling date"
SHORT_UNIT = re.compile(r"(?i)(^|[ _(\[])(h|hrs?|hours|min|minutes|s|sec|seconds)[)\]]?$")  # as in "Time (h)"
OTHER_DATE_IN_DIGITS = re.compile(r"([0-9]{6}|[0-9]{8}|[0-9]{12}|[0-9]{14})(\.0)?")  # such as 202051, or 28062020
OVER_24_HOURS = re.compile("(2[5-9]|[3-9][0-9]|[1-9][0-9]{2,}):")  # as in 36:00:00, which no clock shows
YEAR = "(1[6-9]|2[01])[0-9]{2}"
MONTH = "(0?[1-9]|1[0-2])"


class NumericDateFormat(NamedTuple):
    """A way to write a date or a time of day that also reads as a number."""

    meaning: str
    form: str  # a pattern that every cell matches
    evidence: str  # a pattern that some cell or the header must contain, or else the cells are read as numbers


NUMERIC_DATE_FORMATS = [
    NumericDateFormat("a year and a month", rf"{YEAR}[.,]{MONTH}", r"month|quarter|[.,](0[1-9]|1[0-2])$"),
    NumericDateFormat("a year and a month", r"[0-9]{2}[.,](0[1-9]|1[0-2])", "month"),
    NumericDateFormat("a year and a week", rf"{YEAR}[.,][0-5]?[0-9]", "week"),
    NumericDateFormat("a month and a year", rf"{MONTH}[.,](19|20)[0-9][0-9]?", r"month|date|[.,][0-9]{4}$"),
    NumericDateFormat("a day and a month", rf"[0-3]?[0-9][.,]{MONTH}|{MONTH}[.,][0-3][0-9]", "date"),
    NumericDateFormat("a day and a month, or a time of day", "[0-3]?[0-9][.,][0-5][0-9]", "^0[0-9]"),
    NumericDateFormat("a time of day, or a day and a month", "[0-3][0-9][0-5][0-9]", "^0[1-9][0-9]{2}$"),
    NumericDateFormat("a time of day", "[0-2][0-9]([0-5][0-9]){2}", "^0[1-9][0-9]{4}$"),
]
# The quarters, months and weeks in a year, the days in a month, and the minutes in an hour
CALENDAR_BASES = {4, 12, 52, 53, 28, 29, 30, 31, 60}


def choose_header(
    candidates: dict[str, list[Any]], clocks: list[str], others: list[str], places: list[str], headers: str
) -> str:
    """The header of the column of times.

    We prefer "time" or the model's own name, and then a word such as "day". A capital T comes last, since it may be a
    temperature.
    """
    capitals = [header for header in candidates if len(header) == 1 and header not in clocks]
    plain = [header for header in candidates if header not in [*capitals, UNNAMED]]
    for clock in clocks:
        if header := spreadsheet.match_name(clock, plain):
            texts = [str(cell) for cell in candidates[header]]
            is_clock = re.match("(?i)[0-9]{1,2}(:| ?[ap]m)", texts[0]) and not any(map(OVER_24_HOURS.match, texts))
            if is_clock and any(TIME_HEADER.fullmatch(other) or DAY_HEADER.search(other) for other in others):
                raise ModelError(time_of_day_message(header))
            return header
    if UNNAMED in candidates and dates.days(candidates[UNNAMED], places) is not None:
        plain = [UNNAMED]
    if capitals:
        # Beside T, another column is the time only if it holds figures that tell as many rows apart.
        cells = set(map(str, candidates[plain[0]])) if plain else set()
        rivals = set(map(str, candidates[capitals[0]]))
        is_better = len(plain) == 1 and len(cells) >= len(rivals) and all(re.search("[0-9]", cell) for cell in cells)
        chosen = plain[0] if is_better else capitals[0]
        doubt = f"and not {capitals[0]!r}" if is_better else "though it may be something else, such as a temperature"
        warnings.warn(f"The column {chosen!r} is taken for the time, {doubt}. To be sure, give time.", stacklevel=5)
        return chosen
    if len(plain) == 1:
        return plain[0]
    if plain:
        raise ModelError(f"The time could be {' or '.join(map(repr, plain))}. Say which, as in time={plain[0]!r}.")
    raise no_time_column(headers)


def no_time_column(headers: str) -> ModelError:
    return ModelError(f"The data have no column 'time'. They have {headers}. Give the header of the times as time.")


def time_of_day_message(header: str) -> str:
    return (
        f"{header!r} seems to be the time of day alone. Join it to the date in one column, as in "
        f"2010-06-04 09:30, or give time={header!r} if it is the time since the start."
    )


def seems_time_of_day(times: np.ndarray, days: np.ndarray) -> bool:
    """Whether these times may be hours of the day, and do not advance in proportion to the days beside them."""
    may_be_clock = times.max() <= 24 or (times.max() <= 2400 and times.min() >= 100 and (times % 100 < 60).all())
    if not may_be_clock or not np.ptp(days) or (days % 1).any():
        return False
    unit = np.ptp(days) / (np.ptp(times) or 1)  # in days
    return bool(np.ptp(days - unit * times) > max(unit / 2, 1) or unit < 1 / 2)  # either column may have been rounded


def rises_from_zero(times: np.ndarray, days: np.ndarray) -> bool:
    """Whether the least time is 0, and no greater time stands beside an earlier day."""
    return bool(times.min() == 0 and (np.diff(days[np.argsort(times)]) >= 0).all())


def check_numeric_dates(header: str, cells: list[Any]) -> None:
    """Refuse times such as 2020.11 or 0900, or warn if the signs are weaker. `cells` are as they were written."""
    texts = [str(cell).strip() for cell in cells]
    for candidate in NUMERIC_DATE_FORMATS:
        has_form = all(re.fullmatch(candidate.form, text) for text in texts)
        if has_form and any(re.search(candidate.evidence, text) for text in [header.lower(), *texts]):
            raise ModelError(
                f"The times in {header!r} are ambiguous: {texts[0]} may be a number, or {candidate.meaning}. Write "
                "dates as 2010-06-04, months as 2010-06, weeks as 2010-W22, or times of day as 09:30. If they are "
                "numbers, count them from 0, with no zeros in front."
            )
    if re.search("(?i)min|sec|ss", header) and re.fullmatch("[0-9]+:[0-9]{2}", texts[0]):
        raise ModelError(f"In {header!r}, {texts[0]} may be in hours or in minutes. Write the seconds, as in 0:09:30.")
    if "week" in header.lower() and all(re.fullmatch(f"{YEAR}[-/][0-9]{{1,2}}", text) for text in texts):
        raise ModelError(f"In {header!r}, {texts[0]} may be a month or a week. Write weeks as 2010-W22.")
    if carry := _calendar_carry(texts):
        warnings.warn(
            f"The times in {header!r} are read as plain numbers, but are evenly spaced only if {carry[0]} and "
            f"{carry[1]} are dates or times of day. If they are, write them as 2010-06-04, 2010-06, 2010-W22 or 09:30.",
            stacklevel=5,
        )


def _calendar_carry(texts: list[str]) -> tuple[str, str] | None:
    """Two adjacent times that seem to carry as a clock or calendar does, as in 900, 930, 1000 or 20.4, 21.1."""
    pairs = []
    for text in texts:
        match = re.fullmatch(r"([1-9][0-9]{0,3})[.,]([0-9]{1,2})|([1-9][0-9]?)([0-9]{2})", text)
        if not match:
            return None
        pairs.append([int(part) for part in match.groups() if part])
    major_steps, minor_steps = np.diff(pairs, axis=0).T
    spacings = set(minor_steps[major_steps == 0])
    carries = np.flatnonzero(major_steps == 1)
    if len(spacings) != 1 or not len(carries) or not set(spacings.pop() - minor_steps[carries]) <= CALENDAR_BASES:
        return None
    return texts[carries[0]], texts[carries[0] + 1]


def as_numbers(header: str, cells: list[Any], places: list[str], takes_formulas: bool) -> tuple[np.ndarray, str | None]:
    """The times as numbers, and their unit if it is known."""
    for cell, place in zip(cells, places):
        if is_missing(cell):
            raise ModelError(f"In {place}, the time is missing. Give it, or leave out the row.")
    in_digits = dates.are_dates_in_digits(cells)
    if in_digits and "date" not in header.lower():
        warnings.warn(
            f"The times in {header!r} are read as dates, year first. If they are, head the column 'date'. If they "
            "are plain numbers, take the first from them all.",
            stacklevel=5,
        )
    is_number = [bool(numbers.PLAIN_NUMBER.fullmatch(str(cell).strip())) for cell in cells]
    if (in_digits or not is_number[0]) and (days := dates.days(cells, places)) is not None:
        if SHORT_UNIT.search(header):
            warnings.warn(
                f"The times in {header!r}, such as {cells[0]!s}, are counted in days, so the rates are for each day. "
                "To keep the header's unit, give plain numbers.",
                stacklevel=5,
            )
        return days, "days"

    if all(OTHER_DATE_IN_DIGITS.fullmatch(str(cell)) for cell in cells):
        doubt = f"The times in {header!r}, such as {str(cells[0]).removesuffix('.0')}, may be dates, weeks or months."
        if re.search("(?i)date|week|month", header):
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
    doubtful = [cell for cell in cells if isinstance(cell, str) and re.fullmatch(r"\d+[-/]\d+", cell.strip())]
    if doubtful:
        warnings.warn(
            f"The time {doubtful[0]!r} is worked out as arithmetic. If it is a date, give it in full.", stacklevel=5
        )
    times = [
        cell if isinstance(cell, float) and math.isfinite(cell) else float(inputs.exact(cell, f"In {place}, time"))
        for cell, place in zip(cells, places)
    ]
    words = TIME_HEADER.fullmatch(header)
    word = words and (words["unit"] or words["named"])
    return np.array(times), (words and words["bracketed"]) or (f"{word.lower()}s" if word else None)
