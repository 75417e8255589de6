"""Bounds on a formula while its variables range over intervals (Moore, Interval Analysis, 1966).

An interval is a pair (low, high). The bounds always hold, but for rounding, and they tighten as the
intervals shrink. Where a formula may be undefined, they are infinite. The functions use nothing but
floats and tuples, so that Numba can compile them too.
"""

import math
from collections.abc import Callable

import sympy as sp

from momentlab.core.symbolic.conditions import Indicator

Interval = tuple[float, float]

EXP_OVERFLOW = 709.0  # exp of more than this overflows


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
    # The peaks are at whole turns, and the troughs half a turn on.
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
    """A comparison, from the difference of its sides, and its value when that is below, at and above 0."""
    first = if_below if difference[0] < 0 else if_above
    last = if_above if difference[1] > 0 else if_below
    if difference[0] > 0 or difference[1] < 0:
        return first, last
    if difference[0] == 0:
        first = if_equal
    if difference[1] == 0:
        last = if_equal
    return min(first, if_equal, last), max(first, if_equal, last)


ARITHMETIC = (add, times, multiply, invert, whole_power, exp, log, power, cos, sin, least, greatest, compared)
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
    """Python source for the bounds of a formula. `known(part)` gives that of a part which needs no more work."""
    if (text := known(node)) is not None:
        return text
    if isinstance(node, Indicator):
        difference = source(node.args[0] - node.args[1], known)
        values = [str(float(type(node).test(sign, 0))) for sign in (-1, 0, 1)]
        return f"compared({difference}, {', '.join(values)})"
    if node.is_Pow and node.exp.is_Integer:
        return f"whole_power({source(node.base, known)}, {node.exp})"
    name = OPERATIONS[node.func].__name__
    text, *others = (source(part, known) for part in node.args)
    for other in others:
        text = f"{name}({text}, {other})"
    return text if others else f"{name}({text})"


def bounding(node: sp.Expr, *variables: sp.Symbol) -> Callable[..., Interval]:
    """The bounds of a formula, as a function of its variables' intervals."""
    names = {variable: f"span{k}" for k, variable in enumerate(variables)}

    def known(part: sp.Expr) -> str | None:
        return f"({float(part)!r}, {float(part)!r})" if part.is_number else names.get(part)

    scope = {function.__name__: function for function in ARITHMETIC}
    return eval(f"lambda {', '.join(names.values())}: {source(node, known)}", {"inf": math.inf, **scope})
