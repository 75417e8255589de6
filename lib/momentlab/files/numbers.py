"""Numbers in text. Parameters, grids, models and data all read theirs here, so that all apply the same rules.

Three kinds of text can mislead. A comma may be a decimal mark or a separator, a point may mark thousands, and a date is
a valid piece of arithmetic.
"""

import math
import re
import warnings
from collections.abc import Collection
from fractions import Fraction
from typing import Any

from momentlab.errors import ModelError

from .text import plain_dashes

DECIMAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
PLAIN_NUMBER = re.compile(DECIMAL)
FRACTION = re.compile(rf"({DECIMAL})(?:\s*/\s*({DECIMAL}))?")
WITH_COMMA = re.compile(r"[+-]?[0-9][0-9.]*(,[0-9][0-9.]*)+([eE][+-]?[0-9]+)?")
WITH_DECIMAL_MARK = re.compile(r"[+-]?[0-9]*(?P<mark>[.,])[0-9]+([eE][+-]?[0-9]+)?")
# 4.125 is about four, or about four thousand.
DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(?P<mark>[.,])[0-9]{3}")
IN_THOUSANDS = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<gap>[., '’])[0-9]{3}((?P=gap)[0-9]{3})*((?!(?P=gap))(?P<mark>[.,])[0-9]+)?"
)
LIKE_A_DATE = re.compile(r"[12][0-9]{3}([-/])[01]?[0-9]\1[0-3]?[0-9]|[0-3]?[0-9]([-/])[0-3]?[0-9]\2[12][0-9]{3}")

LONGEST_NUMBER = 300  # characters; a float has no use for more
LARGEST_INTEGER = 10**30  # a whole number beyond this, such as 1e100, is meant as a float


def looks_numeric(text: str) -> bool:
    """Whether a text is meant as one number, and so is no name or formula."""
    text = plain_dashes(text.strip())
    return bool(FRACTION.fullmatch(text) or WITH_COMMA.fullmatch(text))


def number(name: str, value: Any) -> int | float:
    """A decimal or a fraction, standing alone."""
    text = plain_dashes(str(value).strip())
    if WITH_COMMA.fullmatch(text):
        raise ModelError(f"{name}: {text!r} is ambiguous. Write one number, with a decimal point and no comma.")
    match = FRACTION.fullmatch(text) if len(text) <= LONGEST_NUMBER else None
    if match and float(match[2] or 1) and math.isfinite(float(match[1]) / float(match[2] or 1)):
        warn_if_doubtful(name, text)
        exact = Fraction(match[1]) / Fraction(match[2] or 1)
        return int(exact) if exact.denominator == 1 and abs(exact) < LARGEST_INTEGER else float(exact)
    raise ModelError(f"{name} must be a number, not {value!r}.")


def integer(name: str, value: Any) -> int:
    """Like `number`, but the value must be a whole number."""
    if isinstance(value, str) and "." in value and DECIMAL_OR_THOUSANDS.fullmatch(value.strip()):
        raise ModelError(
            f"{name}: {value!r} is ambiguous, as the point may mark thousands. Write a whole number with no point."
        )
    found = number(name, value)
    if not is_whole(found, round(found)):
        raise ModelError(f"{name} must be a whole number, not {value}.")
    return round(found)


def is_whole(value: Any, nearest: int) -> bool:
    """Whether `value` equals `nearest` but for rounding error, as 24.999999999999996 equals 25."""
    return bool(abs(value - nearest) <= 1e-12 + 1e-15 * abs(nearest))


def warn_if_doubtful(name: str, text: str) -> None:
    """Warn of a text that has a value as Python reads it, but may well mean another."""
    text = plain_dashes(text.strip())
    # 1.125 gets no warning. Only needless zeros, as in 2.500, suggest that the point marks thousands.
    if "." in text and DECIMAL_OR_THOUSANDS.fullmatch(text) and text.endswith("00"):
        warnings.warn(
            f"{name}: {text!r} is read as {float(text):g}. If the point marks thousands, write "
            f"{text.replace('.', '')}, and if not, write {float(text):g}.",
            stacklevel=4,
        )
    elif LIKE_A_DATE.fullmatch(text):
        warnings.warn(
            f"{name}: {text!r} looks like a date, but is worked out as arithmetic. Give a number.", stacklevel=4
        )


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a spreadsheet's cell shows beyond doubt, if it shows one."""
    if cell.isdigit():
        return None
    text = plain_dashes(cell)
    found = WITH_DECIMAL_MARK.fullmatch(text) or IN_THOUSANDS.fullmatch(text)
    return found["mark"] if found and not DECIMAL_OR_THOUSANDS.fullmatch(text) else None


def in_plain_digits(cell: str, marks: Collection[str | None], usual_mark: str, is_count: bool) -> str | None:
    """A cell's number as Python reads it, or None if that is ambiguous. Any other text stays as it is.

    `marks` are the decimal marks that the file's other numbers show, and `usual_mark` goes with its separator.
    """
    if cell.isdigit():  # most cells, which need none of the patterns
        return cell
    text = plain_dashes(cell)
    if doubtful := DECIMAL_OR_THOUSANDS.fullmatch(text):
        mark = doubtful["mark"]
        if set(marks) == {mark} or (not marks and not is_count and mark == usual_mark):
            return f"{text.replace(',', '.')}0"  # with a fourth decimal, it is no longer ambiguous
        return text.replace(mark, "") if len(marks) == 1 and is_count else None
    if grouped := IN_THOUSANDS.fullmatch(text):
        return text.replace(grouped["gap"], "").replace(",", ".")
    if WITH_DECIMAL_MARK.fullmatch(text) or PLAIN_NUMBER.fullmatch(text):
        return text.replace(",", ".")
    return cell
