"""Numbers, counts and times as users give them, checked and made exact."""

import math
import numbers
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from momentlab import limits
from momentlab.errors import ModelError
from momentlab.files.numbers import is_whole, warn_if_doubtful

from . import parsing

Values = Mapping[str, Any]

MAX_DENOMINATOR = 10_000  # a float that equals a fraction with a denominator up to this is taken for that fraction


def exact(value: Any, name: str) -> sp.Expr:
    """A number without rounding: 0.02 is 1/50, and the float nearest to a third is 1/3."""
    number = formula(value, name)
    if not number.is_number:
        raise ModelError(f"{name} must be a finite number, not {value!r}.")
    return number


def formula(value: Any, name: str) -> sp.Expr:
    """An exact number, or a formula from a text or from SymPy."""
    if isinstance(value, str):
        warn_if_doubtful(name, value)
        try:
            value = parsing.expression(value)
        except ModelError as error:
            raise ModelError(f"{name}: {error}") from None
    if isinstance(value, sp.Expr) and not value.is_Float:
        if value.is_real or not value.is_number:
            return value
    elif isinstance(value, numbers.Rational) and not isinstance(value, bool):
        return sp.Rational(int(value.numerator), int(value.denominator))
    elif isinstance(value, float | np.floating | Decimal | sp.Float) and math.isfinite(value):
        written = Fraction(str(value))
        simple = written.limit_denominator(MAX_DENOMINATOR)
        return sp.Rational(simple if float(simple) == float(written) else written)
    raise ModelError(f"{name} must be a finite number, not {value!r}.")


def named(values: Values | None, what: str) -> dict[str, Any]:
    """A mapping, with its names spelt as the parser spells them."""
    if not isinstance(values, Mapping | None):
        raise ModelError(f"{what} must map names to values, as in {{'X': 5}}, not be {values!r}.")
    return {parsing.plain(name): value for name, value in (values or {}).items()}


def nearest_whole(value: sp.Expr) -> int | None:
    """The whole number that equals `value` to within rounding error, or None if there is none."""
    if value.is_Integer:
        return int(value)
    nearest = round(Fraction(value.p, value.q)) if value.is_Rational else round(float(value))
    return nearest if is_whole(value, nearest) else None


def whole(value: Any, name: str, least: int = 0, most: int = limits.COUNT) -> int:
    """A whole number within bounds: 24.999999999999996 is 25, and 24.5 is refused."""
    count = value if type(value) is int else nearest_whole(exact(value, name))
    if count is None or count < least:
        raise ModelError(f"{name} must be a whole number, at least {least}, not {value}.")
    if count > most:
        raise ModelError(f"{name} may be at most {most:,}, not {value}.")
    return count


def real(value: Any, name: str) -> float:
    """A number above 0, as a float."""
    number = float(exact(value, name))
    if not number > 0:
        raise ModelError(f"{name} must be above 0, not {value}.")
    return number


def output_times(times: Any) -> np.ndarray:
    """Times as a float array. The start is always at time 0, whether or not 0 is among them."""
    try:
        array = np.atleast_1d(np.array(times, dtype=float))
    except (TypeError, ValueError):
        raise ModelError(f"times must be a list of numbers, not {times!r}.") from None
    if array.ndim != 1 or not array.size or not np.isfinite(array).all() or array[0] < 0:
        raise ModelError("times must be a list of one or more finite numbers, none of them negative.")
    if (np.diff(array) < 0).any():
        raise ModelError(f"times must be in increasing order, but fall after {array[np.diff(array).argmin()]:g}.")
    return array
