"""The long run of a birth-death chain, in time proportional to its length.

Eigenvalue routines lose an extinction rate below about 1e-13. Instead the flux balance

    death[n] u[n] = birth[n-1] u[n-1] + (the sum of q[k] over k >= n)

is iterated, with q = u / sum(u). It has no subtraction. u is the time spent in each state before
extinction, from a start with the distribution q, so this is inverse iteration. At the fixed point q is the
quasi-stationary distribution and sum(u) the mean time to extinction. The first q is a state above every
long-lived mode: on its way down the chain visits them all, however deep the valleys between them. With all
of q in the lowest state, one sweep gives the stationary product form.
"""

import math

import flint
import numpy as np

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index
from momentlab.methods.common.compiling import compiled
from momentlab.methods.master_equation.distributions import Distribution

from .lines import Line
from .slowest_mode import has_converged

BIG = 2.0**300  # u[n] is kept as a float times a power of this, its level
KEPT = 1e-80  # smaller probabilities cannot affect a moment
SWEEPS = 5000
DIGITS = 1e-10  # relative error of a cumulant, above which it is worked out again in high precision


@compiled(nogil=True, error_model="numpy")
def _balance(
    birth: np.ndarray, death: np.ndarray, q: np.ndarray, end: int, last_rise: int, u: np.ndarray, levels: np.ndarray
) -> tuple[int, int]:
    """Fill in u and its levels from q[:end], as far as u matters. Returns that length, and the highest level."""
    tail = 0.0
    for n in range(end - 1, -1, -1):
        tail += q[n]
        u[n] = tail
    x = 0.0
    level = 0
    top = 0
    unit = 1.0  # 1, at the present level
    for n in range(len(birth)):
        inverse = 1.0 / death[n]
        x *= birth[n - 1] * inverse
        if n < end:
            x += unit * u[n] * inverse
        if x > BIG or 0 < x < 1 / BIG:
            shift = 1 if x > BIG else -1
            x *= BIG ** float(-shift)
            level += shift
            top = max(top, level)
            unit = BIG ** float(-max(level, -3)) if level < 3 else 0.0
        u[n] = x
        levels[n] = level
        if level < top and n > last_rise and n >= end:  # negligible, and only falling from here
            return n + 1, top
        if x == 0:
            return n + 1, top
    return len(birth), top


@compiled(nogil=True, error_model="numpy")
def _normalise(u: np.ndarray, levels: np.ndarray, top: int, q: np.ndarray) -> tuple[float, float, int]:
    """Put u / sum(u) in q. Returns the sum at the level `top`, the largest relative change, and q's new length."""
    total = 0.0
    for n in range(len(u)):
        if levels[n] < top:
            u[n] = u[n] / BIG if levels[n] == top - 1 else 0.0
        total += u[n]
    change = 0.0
    end = 0
    for n in range(len(u)):
        share = u[n] * (1 / total)
        if share > KEPT:
            change = max(change, abs(1 - q[n] / share))
        if share > KEPT * 1e-15:  # less than this would be lost in the rounding of the smallest that is kept
            end = n + 1
        q[n] = share
    return total, change, end


@compiled(nogil=True, error_model="numpy")
def _above_every_mode(birth: np.ndarray, death: np.ndarray, times: np.ndarray) -> int:
    """A state such that no mode above it can be the slowest. `times` is room to work in.

    The mean time from n down to n - 1 is (1 + birth[n] * that from n + 1) / death[n]. From those follows the time
    spent at n or above, between being at n and dying out. The largest of these is within a factor 4 of the
    slowest mode's lifetime, and marks its place, by Hardy's inequality.
    """
    descent = 0.0
    for n in range(len(birth) - 1, -1, -1):
        inverse = 1.0 / death[n]
        descent = inverse + (birth[n] * inverse) * descent
        if descent == np.inf:
            return n
        times[n] = descent
    above = times[0]
    longest = above
    highest = 0
    for n in range(1, len(birth)):
        share = 1 - 1 / (1 + birth[n - 1] * times[n])  # of the time at n - 1 or above, which is at n or above
        above = times[n] + share * above
        longest = max(longest, above)
        if above >= longest / 4:
            highest = n
    return highest


def iterate(birth: np.ndarray, death: np.ndarray, dies: bool) -> tuple[np.ndarray, float] | None:
    """The distribution, and log10 of the mean time to extinction. None if two rates of decay are too close."""
    count = len(birth)
    q = np.zeros(count)
    u = np.empty(count)
    levels = np.empty(count, dtype=np.int32)
    rises = birth[:-1] >= death[1:]
    last_rise = len(rises) - int(rises[::-1].argmax()) if rises.any() else 0
    end = _above_every_mode(birth, death, u) + 1 if dies else 1
    q[end - 1] = 1
    last_change = math.inf
    last_total = math.inf
    for _ in range(SWEEPS):
        length, top = _balance(birth, death, q, end, last_rise, u, levels)
        q[length:end] = 0
        total, change, end = _normalise(u[:length], levels, top, q)
        change = max(change, abs(1 - last_total / total))
        if not dies or has_converged(change, last_change):
            return q, math.log10(total) + top * math.log10(BIG)
        last_change = change
        last_total = total
    return None


class BirthDeathDistribution(Distribution):
    """The long run of a birth-death chain, from `stationary` or `quasi_stationary`.

    It has all that a `Distribution` has, and its high cumulants keep their digits.

    Attributes
    ----------
    log10_extinction_time : float
        From `quasi_stationary` only: the logarithm to base 10 of the mean time to extinction from this distribution,
        not from the start.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> round(ml.quasi_stationary(sis, extinct="I").log10_extinction_time, 4)
    32.9567
    """

    def __init__(self, line: Line, first: int, q: np.ndarray, log10_time: float, error: float) -> None:
        """`q` has the probabilities on a `Line`, from its place `first` on."""
        body = np.flatnonzero(q > KEPT)
        places = np.arange(body[0], body[-1] + 1)
        title = "The quasi-stationary distribution" if line.dies else "The stationary distribution"
        super().__init__(line.numeric.model, title, line.states(first + places), q[places], error)
        self._line = line
        self._places = first + places
        self._drains = line.dies and body[0] == 0
        if line.dies:
            self.log10_extinction_time = log10_time

    def _cumulant(self, index: Index) -> float:
        order = sum(index)
        if order == 1:
            return self._moment(index)
        counts, powers = self._involved(index)
        q = self.probabilities
        places = np.arange(len(q))
        offsets = places - q @ places
        value = algebra.cumulants({(k,): q @ offsets**k for k in range(1, order + 1)})[order,]
        size = q @ abs(offsets) ** order
        rounding = 1e-15 * order * math.sqrt(len(q)) * size
        if rounding > DIGITS * abs(value):
            value = self._refined(order, places - round(q @ places), size)
        steps = counts[:, 1] - counts[:, 0] if len(q) > 1 else np.zeros(len(counts))
        return float(algebra.power(steps.tolist(), powers) * value)

    def _refined(self, order: int, offsets: np.ndarray, size: float) -> float:
        """The same iteration with exact rates: the r-th cumulant loses about N^(r/2 - 1) to cancellation."""
        precise = np.frompyfunc(flint.arb, 1, 1)
        midpoint = np.frompyfunc(flint.arb.mid, 1, 1)
        zero = 1e-50 * size  # what 60 digits leave of a cumulant that vanishes
        with flint.ctx.workdps(60 + 4 * order):
            birth, death = self._line.precise_rates(self._places)
            q = precise(self.probabilities)
            offsets = precise(offsets.astype(float))
            value = math.inf
            for _ in range(SWEEPS):
                u = self._precise_sweep(birth, death, q)
                q = midpoint(u / u.sum())
                earlier = value
                value = _cumulant_of(q, offsets, order)
                if not self._drains or abs(value - earlier) <= 1e-13 * abs(value) + zero:
                    break
        return value if abs(value) > zero else 0.0

    def _precise_sweep(self, birth: np.ndarray, death: np.ndarray, q: np.ndarray) -> np.ndarray:
        if self._drains:
            u = np.cumsum(q[::-1])[::-1]
            u[0] /= death[0]
        else:  # extinction is too rare to matter, and the product form is exact
            u = np.full(len(q), flint.arb(0))
            u[0] = flint.arb(1)
        for n in range(1, len(u)):
            u[n] = (u[n] + birth[n - 1] * u[n - 1]) / death[n]
        return u


def _cumulant_of(q: np.ndarray, offsets: np.ndarray, order: int) -> float:
    moments: algebra.Moments = {}
    weighted = q
    for k in range(1, order + 1):
        weighted = weighted * offsets
        moments[k,] = weighted.sum()
    return float(algebra.cumulants(moments)[order,].mid())
