"""Bounds on a formula while its variables range over intervals (Moore, Interval Analysis, 1966).

An interval is a pair (low, high). Apart from rounding error the bounds always hold, and they tighten as the
intervals shrink. Where a formula may be undefined, its bounds are infinite. The functions use only floats and tuples,
so that Numba can compile them too.
"""

import math
from collections.abc import Callable

import sympy as sp

from momentlab.core.symbolic.conditions import Indicator

Interval = tuple[float, float]

EXP_OVERFLOW = 709.0  # exp of more than this overflows


def point(x: float) -> Interval:
    return x, x


def add(a: Interval, b: Interval) -> Interval:
    return a[0] + b[0], a[1] + b[1]


def times(x: float, y: float) -> float:
    """A product in which 0 times infinity is 0."""
    return x * y if x != 0 and y != 0 else 0.0


def multiply(a: Interval, b: Interval) -> Interval:
    corners = times(a[0], b[0]), times(a[0], b[1]), times(a[1], b[0]), times(a[1], b[1])
    return min(corners), max(corners)


def invert(a: Interval) -> Interval:
    if a[0] > 0 or a[1] < 0:
        return 1 / a[1], 1 / a[0]
    if a[0] == 0 and a[1] > 0:
        return 1 / a[1], math.inf
    return -math.inf, math.inf


def whole_power(a: Interval, n: int) -> Interval:
    low = 1.0
    high = 1.0
    for _ in range(abs(n)):
        low *= a[0]
        high *= a[1]
    straddles_zero = n % 2 == 0 and a[0] < 0 < a[1]
    bounds = 0.0 if straddles_zero else min(low, high), max(low, high)
    return bounds if n > 0 else invert(bounds)


def exp(a: Interval) -> Interval:
    return math.exp(min(a[0], EXP_OVERFLOW)), math.exp(a[1]) if a[1] < EXP_OVERFLOW else math.inf


def log(a: Interval) -> Interval:
    return math.log(a[0]) if a[0] > 0 else -math.inf, math.log(a[1]) if a[1] > 0 else -math.inf


def power(a: Interval, b: Interval) -> Interval:
    return exp(multiply(b, log(a)))


def cos(a: Interval) -> Interval:
    if not a[1] - a[0] < 2 * math.pi:
        return -1.0, 1.0
    # The peaks are at whole multiples of 2π, and the troughs are halfway between them.
    first = a[0] / (2 * math.pi)
    last = a[1] / (2 * math.pi)
    ends = math.cos(a[0]), math.cos(a[1])
    low = -1.0 if math.floor(last - 0.5) >= first - 0.5 else min(ends)
    high = 1.0 if math.floor(last) >= first else max(ends)
    return low, high


def sin(a: Interval) -> Interval:
    return cos((a[0] - math.pi / 2, a[1] - math.pi / 2))


def least(a: Interval, b: Interval) -> Interval:
    return min(a[0], b[0]), min(a[1], b[1])


def greatest(a: Interval, b: Interval) -> Interval:
    return max(a[0], b[0]), max(a[1], b[1])


def compared(difference: Interval, if_below: float, if_equal: float, if_above: float) -> Interval:
    """Bounds on a comparison, given the difference of its sides and its values when that is below, at and above 0."""
    low, high = difference
    if low > 0:
        return if_above, if_above
    if high < 0:
        return if_below, if_below
    first = if_equal if low == 0 else if_below
    last = if_equal if high == 0 else if_above
    return min(first, if_equal, last), max(first, if_equal, last)


ARITHMETIC = (point, add, times, multiply, invert, whole_power, exp, log, power, cos, sin, least, greatest, compared)
# In generated code their names have a prefix, because that code may also call the ordinary exp, log, cos and sin.
SCOPE = {f"interval_{function.__name__}": function for function in ARITHMETIC}
OPERATIONS = {
    sp.Add: add,
    sp.Mul: multiply,
    sp.Min: least,
    sp.Max: greatest,
    sp.Pow: power,
    sp.exp: exp,
    sp.log: log,
    sp.cos: cos,
    sp.sin: sin,
}


def source(node: sp.Expr, known: Callable[[sp.Expr], str | None]) -> str:
    """Python source for the bounds of a formula.

    `known(part)` returns the source for a subexpression that the caller handles itself, and otherwise None.

    >>> t = sp.Symbol("t")
    >>> source(sp.cos(t) ** 2, {t: "span"}.get)
    'interval_whole_power(interval_cos(span), 2)'
    """
    if (text := known(node)) is not None:
        return text
    if isinstance(node, Indicator):
        difference = source(node.args[0] - node.args[1], known)
        values = [str(float(node.test(sign, 0))) for sign in (-1, 0, 1)]
        return f"interval_compared({difference}, {', '.join(values)})"
    if node.is_Pow and node.exp.is_Integer:
        return f"interval_whole_power({source(node.base, known)}, {node.exp})"
    name = f"interval_{OPERATIONS[node.func].__name__}"
    text, *others = (source(part, known) for part in node.args)
    for other in others:
        text = f"{name}({text}, {other})"
    return text if others else f"{name}({text})"


def bounding(node: sp.Expr, *variables: sp.Symbol) -> Callable[..., Interval]:
    """The bounds of a formula, as a function of its variables' intervals."""
    names = {variable: f"span{k}" for k, variable in enumerate(variables)}

    def known(part: sp.Expr) -> str | None:
        return f"({float(part)!r}, {float(part)!r})" if part.is_number else names.get(part)

    return eval(f"lambda {', '.join(names.values())}: {source(node, known)}", {"inf": math.inf, **SCOPE})
