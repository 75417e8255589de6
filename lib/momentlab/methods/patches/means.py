"""The long-run mean of a patch: by the mean field, and exactly for infinitely many patches.

Each is a size at which the growth per head is zero, and the first such size on the way from a mean of 1.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from momentlab import limits
from momentlab.errors import AccuracyWarning, ModelError

from .births import CHECKED_AT_ONCE, Births

Growth = Callable[[float], float]

EXTINCT = 1e-12  # a mean that is still falling here is taken to go to 0
RATE_ROUNDING = 1e-14  # relative: what a few operations in floats can leave
TAIL = 1e-16  # the share of the population that may live in patches beyond the table: less than rounding
FIRST_BIRTHS = 128  # of the table of births, which doubles as needed
# The factor from one size to the next in the search. Two roots closer than this would be missed.
FINE_STEP = 1.02  # a birth rate may have sharp features
COARSE_STEP = 1.25  # an average over the patches has none
MEANS_NEAR_START = np.geomspace(1e-3, 1e3, 64)  # among which a threshold is looked for


def mean_field(births: Births, disturbance: float) -> float:
    """The limit of du/dt = birth(u) - disturbance * u, from u = 1."""

    def growth(mean: float) -> float:
        rate = births.at(mean)
        if math.isnan(rate):
            raise ModelError(f"The mean field reaches x = {mean:.4g}, where the birth rate is undefined.")
        return rate / mean - disturbance

    with np.errstate(all="ignore"):
        return _settles_at(growth, FINE_STEP)


def exact_mean(births: Births, disturbance: float, migration: float) -> float:
    """The stationary mean u with infinitely many patches.

    Births balance losses, so E[birth(X)] = disturbance * u, and migrants reach each patch at `migration` times that
    rate. Given u, one patch is thus a chain of births that disturbances reset to 0. Its own E[birth(X)] must
    come out as disturbance * u again, which is the equation for u.
    """
    length = FIRST_BIRTHS

    def growth(mean: float) -> float:
        nonlocal length
        while True:
            rates = births.table(length)
            arrivals = (1 - migration) * rates + migration * disturbance * mean
            # The chance of more than each count: at every step up, an arrival came before a disturbance.
            changes = arrivals + disturbance
            above = (arrivals / changes).cumprod()
            if above[-1] * length <= TAIL * above[0]:
                # A patch that has reached a count stays there with the chance disturbance / changes.
                given_reached = rates * disturbance / changes
                return (given_reached[0] + above[:-1] @ given_reached[1:]) / mean - disturbance
            length *= 2

    mean = _settles_at(growth, COARSE_STEP)
    if _has_allee_effect(births.table(max(length, CHECKED_AT_ONCE))):
        _warn_of_threshold(growth)
    return mean


def _settles_at(growth: Growth, step: float) -> float:
    """The first root of a growth rate per head, in the direction in which it points from 1, or else 0."""
    here = 1.0
    at_start = growth(here)
    if at_start == 0:
        return here
    rising = at_start > 0
    while EXTINCT < here < limits.COUNT:
        there = here * step if rising else here / step
        if (growth(there) > 0) != rising:
            return brentq(growth, here, there, xtol=RATE_ROUNDING * EXTINCT, rtol=RATE_ROUNDING)
        here = there
    if rising:
        raise ModelError(
            f"The population grows without bound: births outrun disturbance at every mean from 1 to {limits.COUNT:.0e}."
        )
    return 0.0


def _has_allee_effect(rates: np.ndarray) -> bool:
    """Whether births per head rise anywhere. If they do not, growth falls with the mean and has one root at most."""
    per_head = rates[1:] / np.arange(1, len(rates))
    return bool((np.diff(per_head) > RATE_ROUNDING * per_head.max()).any())


def _warn_of_threshold(growth: Growth) -> None:
    """Near a threshold, the outcome depends on how the start is spread over the patches, not only on its mean."""
    was_falling = False
    for mean in MEANS_NEAR_START:
        try:
            falling = growth(mean) < 0
        except ModelError:  # the birth rate does not serve for so large a mean
            return
        if was_falling and not falling:
            warnings.warn(
                f"The long run depends on the start: there is a threshold near a mean of {mean:.2g}. This value is on "
                "the same side as a mean of 1, but a forest with exactly 1 in every patch may cross it. Use simulate "
                "to see whether it does.",
                AccuracyWarning,
                stacklevel=4,
            )
            return
        was_falling = falling
