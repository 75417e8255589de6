"""The long run of a birth-death chain, in time proportional to its length.

Eigenvalue routines lose an extinction rate below about 1e-13. Instead the flux balance

    death[n] u[n] = birth[n-1] u[n-1] + (the sum of q[k] over k >= n)

is iterated, with q = u / sum(u). It has no subtraction. u is the time spent in each state before
extinction, from a start with the distribution q, so this is inverse iteration. At the fixed point q is the
quasi-stationary distribution and sum(u) the mean time to extinction. The first q is a state above every
metastable mode: on its way down the chain visits them all, however deep the valleys between them. With all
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

# To prevent overflow, the time in state n is kept as u[n] * RADIX ** exponents[n].
RADIX = 2.0**300
# Smaller probabilities than this cannot affect a moment.
MIN_PROBABILITY = 1e-80
MAX_SWEEPS = 5000
# A cumulant whose relative rounding error may be above this is worked out again in high precision.
CUMULANT_RTOL = 1e-10


@compiled(nogil=True, error_model="numpy")
def _flux_balance_sweep(
    birth: np.ndarray, death: np.ndarray, q: np.ndarray, end: int, last_rise: int, u: np.ndarray, exponents: np.ndarray
) -> tuple[int, int]:
    """Fill in `u` and its `exponents` from q[:end], by the flux balance above, as far as u is not negligible.

    Beyond the state `last_rise`, birth[n - 1] < death[n]. Returns the length filled in, and the highest exponent.
    """
    tail = 0.0
    for n in range(end - 1, -1, -1):
        tail += q[n]
        u[n] = tail
    x = 0.0
    exponent = 0
    max_exponent = 0
    unit = 1.0  # the number 1, in the scale of the present exponent
    for n in range(len(birth)):
        inverse = 1.0 / death[n]
        x *= birth[n - 1] * inverse
        if n < end:
            x += unit * u[n] * inverse
        if x > RADIX or 0 < x < 1 / RADIX:
            shift = 1 if x > RADIX else -1
            x *= RADIX ** float(-shift)
            exponent += shift
            max_exponent = max(max_exponent, exponent)
            unit = RADIX ** float(-max(exponent, -3)) if exponent < 3 else 0.0
        u[n] = x
        exponents[n] = exponent
        if exponent < max_exponent and n > last_rise and n >= end:  # negligible, and only falling from here
            return n + 1, max_exponent
        if x == 0:
            return n + 1, max_exponent
    return len(birth), max_exponent


@compiled(nogil=True, error_model="numpy")
def _normalise(u: np.ndarray, exponents: np.ndarray, max_exponent: int, q: np.ndarray) -> tuple[float, float, int]:
    """Put u / sum(u) in q. Returns sum(u) / RADIX^max_exponent, the largest relative change, and q's new length."""
    total = 0.0
    for n in range(len(u)):
        if exponents[n] < max_exponent:
            u[n] = u[n] / RADIX if exponents[n] == max_exponent - 1 else 0.0
        total += u[n]
    change = 0.0
    end = 0
    for n in range(len(u)):
        probability = u[n] * (1 / total)
        if probability > MIN_PROBABILITY:
            change = max(change, abs(1 - q[n] / probability))
        if probability > MIN_PROBABILITY * 1e-15:  # less would be lost in the rounding of the smallest that is kept
            end = n + 1
        q[n] = probability
    return total, change, end


@compiled(nogil=True, error_model="numpy")
def _state_above_modes(birth: np.ndarray, death: np.ndarray, times: np.ndarray) -> int:
    """A state such that no mode above it can be the slowest. `times` is a work array.

    The mean time to descend from n to n - 1 is (1 + birth[n] * the time from n + 1 to n) / death[n]. These times give,
    for each n, the expected time that a run from n spends at n or above before it dies out. By Hardy's inequality, the
    largest such time is within a factor 4 of the slowest mode's lifetime, and so marks where that mode is.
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
        probability = 1 - 1 / (1 + birth[n - 1] * times[n])  # the share of `above` that is spent at n or above
        above = times[n] + probability * above
        longest = max(longest, above)
        if above >= longest / 4:
            highest = n
    return highest


def iterate(birth: np.ndarray, death: np.ndarray, has_extinction: bool) -> tuple[np.ndarray, float] | None:
    """The long-run distribution, and log10 of the mean time to extinction, by inverse iteration.

    `birth` and `death` have the rates in each state. If the chain `has_extinction`, a death from the first state is
    extinction. The answer is None if the iteration does not converge, because two rates of decay are too close.
    """
    count = len(birth)
    q = np.zeros(count)
    u = np.empty(count)
    exponents = np.empty(count, dtype=np.int32)
    rises = birth[:-1] >= death[1:]
    last_rise = len(rises) - int(rises[::-1].argmax()) if rises.any() else 0
    end = _state_above_modes(birth, death, u) + 1 if has_extinction else 1
    q[end - 1] = 1
    last_change = math.inf
    last_total = math.inf
    for _ in range(MAX_SWEEPS):
        length, max_exponent = _flux_balance_sweep(birth, death, q, end, last_rise, u, exponents)
        q[length:end] = 0
        total, change, end = _normalise(u[:length], exponents, max_exponent, q)
        change = max(change, abs(1 - last_total / total))
        if not has_extinction or has_converged(change, last_change):
            return q, math.log10(total) + max_exponent * math.log10(RADIX)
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
        """`q` has the probabilities on a `Line`, from the place `first` on."""
        support = np.flatnonzero(q > MIN_PROBABILITY)
        places = np.arange(support[0], support[-1] + 1)
        title = "The quasi-stationary distribution" if line.has_extinction else "The stationary distribution"
        super().__init__(line.process.numeric.model, title, line.states(first + places), q[places], error)
        self._line = line
        self._places = first + places
        self._loses_probability = line.has_extinction and support[0] == 0
        if line.has_extinction:
            self.log10_extinction_time = log10_time

    def _cumulant(self, index: Index) -> float:
        order = sum(index)
        if order == 1:
            return self._moment(index)
        counts, powers = self._counts_and_powers(index)
        q = self.probabilities
        places = np.arange(len(q))
        offsets = places - q @ places
        value = _cumulant_of(q, offsets, order)
        size = q @ abs(offsets) ** order
        rounding = 1e-15 * order * math.sqrt(len(q)) * size
        if rounding > CUMULANT_RTOL * abs(value):
            value = self._precise_cumulant(order, places - round(q @ places), size)
        steps = counts[:, 1] - counts[:, 0] if len(q) > 1 else np.zeros(len(counts))
        return float(algebra.power(steps.tolist(), powers) * value)

    def _precise_cumulant(self, order: int, offsets: np.ndarray, size: float) -> float:
        """Repeat the iteration in high precision, since cancellation magnifies errors by about N^(order/2 - 1).

        `offsets` are the states' distances from the mean, and `size` is the absolute moment of that order.
        """
        precise = np.frompyfunc(flint.arb, 1, 1)
        midpoint = np.frompyfunc(flint.arb.mid, 1, 1)
        zero = 1e-50 * size  # the rounding error, at 60 digits, in a cumulant that is really 0
        with flint.ctx.workdps(60 + 4 * order):
            birth, death = self._line.precise_rates(self._places)
            q = precise(self.probabilities)
            offsets = precise(offsets.astype(float))
            value = math.inf
            for _ in range(MAX_SWEEPS):
                u = self._precise_sweep(birth, death, q)
                q = midpoint(u / u.sum())
                earlier = value
                value = _cumulant_of(q, offsets, order)
                if not self._loses_probability or abs(value - earlier) <= 1e-13 * abs(value) + zero:
                    break
        return value if abs(value) > zero else 0.0

    def _precise_sweep(self, birth: np.ndarray, death: np.ndarray, q: np.ndarray) -> np.ndarray:
        if self._loses_probability:
            u = np.cumsum(q[::-1])[::-1]
            u[0] /= death[0]
        else:  # extinction is too rare to matter, and the product form is exact
            u = np.full(len(q), flint.arb(0))
            u[0] = flint.arb(1)
        for n in range(1, len(u)):
            u[n] = (u[n] + birth[n - 1] * u[n - 1]) / death[n]
        return u


def _cumulant_of(q: np.ndarray, offsets: np.ndarray, order: int) -> float:
    """The cumulant of `offsets` that have the probabilities `q`. Both may be floats or FLINT numbers."""
    moments: algebra.Moments = {}
    weighted = q
    for k in range(1, order + 1):
        weighted = weighted * offsets
        moments[k,] = weighted.sum()
    return float(algebra.cumulants(moments)[order,])
