"""Dates, timestamps and durations, as days since the earliest of them.

A column is read as a whole, since one cell such as 22/01/1978 decides the order of day and month for all the others.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from momentlab.errors import ModelError

from .text import plain_dashes

# For `strptime`, once every separator is a space.
DATE_FORMS = [
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%y %m %d", "%d %m %y", "%m %d %y", "%Y %m"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d", "%b %Y", "%Y %b"),
]
MONTH_FORM = "%b %y"  # as a spreadsheet's Jan-20
DAY_FORMS = ["%d %b", "%b %d"]  # as a spreadsheet's 18-Jun
TRIAL_YEARS = [2000, 2001]  # A date with no year is tried in a leap year and in a common one.
CLOCK_FORMS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p", " %I %p"]
LONG_MONTH = re.compile(r"(?i)\b(january|february|march|april|june|july|august|sept(ember)?|october|(nov|dec)ember)\b")
WEEKDAY = re.compile(r"(?i)^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b[., ]*")
MONTH_AND_YEAR = re.compile(r"(0[1-9]|1[0-2])[-/]((?:19|20)[0-9]{2})")
EIGHT_DIGITS = re.compile(r"(1[6-9]|2[01])[0-9]{2}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])(\.0)?")
DURATION = re.compile(  # but not 3m, which may be months
    r"-?([0-9]+\.?|[0-9]*\.[0-9]+) ?(?!m$)[a-z]+(,? \+?[0-9:.]+)?|[0-9]+:[0-9]{2}:[0-9.]+"
)
PANDAS_UNITS = {"d": "D", "w|wks?|weeks?": "W", "hrs": "h", "mins": "min", "secs": "s"}  # by how people write them
ISO_DURATION = re.compile(
    r"P(?=.*[0-9])((?P<weeks>N)W)?((?P<days>N)D)?(T((?P<hours>N)H)?((?P<minutes>N)M)?((?P<seconds>N)S)?)?".replace(
        "N", "[0-9]+([.,][0-9]+)?"
    )
)
WRITE_ISO = "Write each date as year-month-day, as in 2010-06-04."


def are_dates_in_digits(cells: Sequence[Any]) -> bool:
    """Whether these numbers all look like dates of eight digits, such as 20200618."""
    return all(EIGHT_DIGITS.fullmatch(str(cell)) for cell in cells)


def days(cells: Sequence[Any], places: Sequence[str]) -> np.ndarray | None:
    """The cells as days, or None if the first is not a date or a duration. `places` names each cell in messages."""
    texts = [_as_text(cell) for cell in cells]
    readings, period = _readings(texts)
    furthest = max(map(len, readings))
    if not furthest:
        return None
    if furthest < len(texts):
        raise ModelError(
            f"In {places[furthest]}, the time {texts[furthest]!r} cannot be read as a date or a duration in the form "
            f"of those before it. {WRITE_ISO} Write durations as 36 h or 36:00:00, or as plain numbers if any is "
            "over 292 years."  # which is the longest that pandas can read
        )
    try:
        first, *others = [_since_earliest(reading) for reading in readings if len(reading) == len(texts)]
    except TypeError:
        raise ModelError("Some of the times have a time zone, and some do not. Give it for all or for none.") from None
    steps_back = np.diff(first) < -period / 2
    if steps_back.any():
        k = int(steps_back.argmax()) + 1
        raise ModelError(
            f"In {places[k]}, {texts[k]!r} is ambiguous: it may be before {texts[k - 1]!r}, or in the next "
            f"{'day' if period == 1 else 'year'}. Give the whole date, as in 2010-06-04 or 2010-06-04 09:30."
        )
    for other in others:
        if (other != first).any():
            k = int((other != first).argmax())
            doubt = "day and month could be swapped, or day and year"
            if period < math.inf:
                doubt = "its number may be a day or a year, or the days since February may count a leap day or not"
            raise ModelError(
                f"In {places[k]}, {texts[k]!r} is ambiguous: {doubt}, and no other row decides it. {WRITE_ISO}"
            )
    are_dates = not _read_while_possible(texts[:1], "duration")
    if are_dates and first.max() > 50 * 365 and not re.search("[0-9]{4}", texts[0]):
        raise ModelError(f"With years of two digits, the century of these dates is in doubt. {WRITE_ISO}")
    if all(_is_season(text) for text in texts):
        raise ModelError(f"{texts[0]!r} is ambiguous: it may be a month, or a season. Give the year alone, or a date.")
    return first


def possible_days(cells: Sequence[Any]) -> list[np.ndarray]:
    """The days by every form in which all the cells can be read. There are several if the column is ambiguous."""
    readings, _ = _readings([_as_text(cell) for cell in cells])
    with suppress(TypeError):  # only some have a time zone
        return [_since_earliest(reading) for reading in readings if len(reading) == len(cells)]
    return []


def _readings(texts: Sequence[str]) -> tuple[list[list[Any]], float]:
    """The texts read in each form, as far as it fits them, and the period in days after which such texts repeat.

    Only if no whole date or duration fits are they read as times of day, or as a month with one number.
    """
    forms = ["ISO", "duration", *map("".join, product(DATE_FORMS, CLOCK_FORMS))]
    whole = [_read_while_possible(texts, form) for form in forms]
    if any(whole):
        return whole, math.inf
    clocks = [_read_while_possible(texts, form.strip()) for form in CLOCK_FORMS[1:]]
    if any(clocks):
        return clocks, 1
    months = _read_while_possible(texts, MONTH_FORM)
    # The number is a year if it mostly stays while the month moves on, and no step is then longer than a year.
    steps = [(a, b) for a, b in pairwise(months) if a != b]
    stays = [a.year == b.year for a, b in steps]
    if steps and np.mean(stays) >= 1 / 2 and all(abs(b - a).days <= 366 for a, b in steps):
        return [months], math.inf
    days = [
        _read_while_possible([f"{year} {text}" for text in texts], f"%Y {form}")
        for form, year in product(DAY_FORMS, TRIAL_YEARS)
    ]
    return [*days, months], 365 if len(texts) in map(len, days) else math.inf


def _as_text(cell: Any) -> str:
    if isinstance(cell, timedelta | np.timedelta64):
        with suppress(ValueError):  # a month has no one length
            return str(pd.Timedelta(cell))
    if isinstance(cell, date | np.datetime64):
        return pd.Timestamp(cell).isoformat()
    if isinstance(cell, pd.Period):
        # Before pandas 3, `start_time` is in nanoseconds, which reach back only to 1677.
        start = cell.asfreq("us", "start")
        return f"{start.year:04}-{start.strftime('%m-%dT%H:%M:%S.%u')}"
    text = plain_dashes(str(cell).strip())
    if parts := MONTH_AND_YEAR.fullmatch(text):
        return f"{parts[2]}-{parts[1]}-01"
    return text[:8] if EIGHT_DIGITS.fullmatch(text) else text.removesuffix(" UTC")


def _read_while_possible(texts: Sequence[str], form: str) -> list[Any]:
    moments = []
    for text in texts:
        try:
            moments.append(_read(text, form))
        except (ValueError, OverflowError):
            break
    return moments


def _read(text: str, form: str) -> Any:
    if form == "ISO":
        return datetime.fromisoformat(text)
    if form != "duration":
        return datetime.strptime(_in_words(text), form)
    if parts := ISO_DURATION.fullmatch(text):  # pandas takes decimals in its seconds only
        return timedelta(**{unit: float(size.replace(",", ".")) for unit, size in parts.groupdict("0").items()})
    if not DURATION.fullmatch(text):  # pandas would read more, such as "1,5 days" for 15
        raise ValueError(text)
    for written, unit in PANDAS_UNITS.items():
        text = re.sub(rf"(?<![a-z])({written})\b", unit, text)
    return pd.Timedelta(text)


def _in_words(text: str) -> str:
    """A date as the forms expect it: "Friday, 4th Sept. 2020" and "04SEP2020" each become a day, "Sep" and a year."""
    text = re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", WEEKDAY.sub("", text))
    text = re.sub(r"[-/., ]+|(?<=[0-9])(?=[A-Za-z])|(?<=[A-Za-z])(?=[0-9])", " ", text)
    return LONG_MONTH.sub(lambda month: month[0][:3], text)


def _since_earliest(moments: Sequence[Any]) -> np.ndarray:
    earliest = min(moments)
    return np.array([(moment - earliest) / timedelta(days=1) for moment in moments])


def _is_season(text: str) -> bool:
    """Whether the text could name a season that spans two years, such as 2010/11."""
    years = re.fullmatch(r"[0-9]{2}([0-9]{2})[-/]([0-9]{2})", text)
    return years is not None and int(years[2]) == int(years[1]) + 1
