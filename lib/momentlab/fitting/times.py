"""Which column of the data is the time, and its cells as numbers."""

import math
import re
import warnings
from typing import Any

import numpy as np

from momentlab.core.symbolic import inputs
from momentlab.errors import ModelError
from momentlab.files import dates, numbers, spreadsheet
from momentlab.files.spreadsheet import UNNAMED, is_not_seen

UNITS = "second|minute|hour|day|week|month|year|generation"
TIME_HEADING = re.compile(
    rf"(?i)(?:(?-i:t)|time|date|datetime|timestamp|(?P<unit>{UNITS})s?)(?:[ ._]*[(\[](?P<bracketed>.+)[)\]])?"
    rf"|time[ ._](?:in[ ._])?(?P<named>{UNITS})s?|date[ ._]time"
)
OTHER_DATE_IN_DIGITS = re.compile(r"([0-9]{6}|[0-9]{8}|[0-9]{12}|[0-9]{14})(\.0)?")  # such as 202051, or 28062020


def choose_heading(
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
    raise ModelError(f"The data have no column 'time'. They have {headings}. Give the heading of the times as time.")


def as_numbers(
    heading: str, cells: list[Any], places: list[str], takes_formulas: bool
) -> tuple[np.ndarray, str | None]:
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
