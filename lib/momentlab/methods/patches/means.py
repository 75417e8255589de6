"""The long-run mean of a patch: by the mean field, and exactly for infinitely many patches.

Both are found as a mean at which the per capita growth rate is zero. If there are several such means, we take the first
that is reached from a mean of 1.
Below, β is the birth rate, δ the rate of disturbance and m the probability of migration.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from momentlab import limits
from momentlab.errors import AccuracyWarning, ModelError

from .births import INITIAL_COUNTS_CHECKED, BirthRate

GrowthRate = Callable[[float], float]  # the per capita growth rate, as a function of the mean

MIN_MEAN = 1e-12  # A mean that is still falling here is taken to go to 0.
ROUNDING_ERROR = 1e-14  # the relative error that a few operations in floats can leave in a rate
TAIL_TOLERANCE = 1e-16  # the share of the population that may live in patches beyond the truncation: less than rounding
INITIAL_TRUNCATION = 128  # the number of counts in the stationary distribution, which doubles as needed
# The factor from one mean to the next in the search for a bracket. Two roots closer than this would be missed.
FINE_SEARCH_FACTOR = 1.02  # for the mean field, since a birth rate may have sharp features
COARSE_SEARCH_FACTOR = 1.25  # for the exact mean, since an average over the patches has none
THRESHOLD_SEARCH_GRID = np.geomspace(1e-3, 1e3, 64)  # the means among which an Allee threshold is looked for


def mean_field(birth_rate: BirthRate, disturbance: float) -> float:
    """The limit of du/dt = β(u) - δ u, from u = 1. This is equation (1) of Ayati and Neuhauser (2001)."""

    def growth_rate(mean: float) -> float:
        rate = birth_rate.at(mean)
        if math.isnan(rate):
            raise ModelError(f"The mean field reaches x = {mean:.4g}, where the birth rate is undefined.")
        return rate / mean - disturbance

    with np.errstate(all="ignore"):
        return _first_equilibrium(growth_rate, FINE_SEARCH_FACTOR)


def exact_mean(birth_rate: BirthRate, disturbance: float, migration: float) -> float:
    """The stationary mean u with infinitely many patches, from a self-consistency equation.

    Births balance losses, so E[β(X)] = δ u, and migrants reach each patch at m times that rate. Given u, one patch is
    thus a birth process with catastrophes. It goes from n to n + 1 at the rate b(n) = (1 - m) β(n) + m δ u, and to 0 at
    the rate δ. Its stationary distribution has

        P(X > n) = Π b(k) / (b(k) + δ), over k from 0 to n,    and    P(X = n | X ≥ n) = δ / (b(n) + δ).

    The equation for u is that this distribution gives E[β(X)] = δ u again.
    """
    truncation = INITIAL_TRUNCATION

    def growth_rate(mean: float) -> float:
        nonlocal truncation
        while True:
            # Each array has an entry for each count n below the truncation.
            births = birth_rate.table(truncation)
            arrival_rates = (1 - migration) * births + migration * disturbance * mean  # b(n)
            total_rates = arrival_rates + disturbance
            tail = (arrival_rates / total_rates).cumprod()  # P(X > n)
            if tail[-1] * truncation <= TAIL_TOLERANCE * tail[0]:
                weighted_births = births * disturbance / total_rates  # β(n) P(X = n | X ≥ n)
                mean_births = weighted_births[0] + tail[:-1] @ weighted_births[1:]
                return mean_births / mean - disturbance
            truncation *= 2

    mean = _first_equilibrium(growth_rate, COARSE_SEARCH_FACTOR)
    if _has_allee_effect(birth_rate.table(max(truncation, INITIAL_COUNTS_CHECKED))):
        _warn_of_threshold(growth_rate)
    return mean


def _first_equilibrium(growth_rate: GrowthRate, factor: float) -> float:
    """The first root of `growth_rate`, in the direction in which it points from a mean of 1. It is 0 if there is none.

    The mean is multiplied or divided by `factor` until the sign changes, and Brent's method then finds the root.
    """
    mean = 1.0
    initial_growth = growth_rate(mean)
    if initial_growth == 0:
        return mean
    rising = initial_growth > 0
    while MIN_MEAN < mean < limits.COUNT:
        next_mean = mean * factor if rising else mean / factor
        if (growth_rate(next_mean) > 0) != rising:
            return brentq(growth_rate, mean, next_mean, xtol=ROUNDING_ERROR * MIN_MEAN, rtol=ROUNDING_ERROR)
        mean = next_mean
    if rising:
        raise ModelError(
            f"The population grows without bound: births outrun disturbance at every mean from 1 to {limits.COUNT:.0e}."
        )
    return 0.0


def _has_allee_effect(births: np.ndarray) -> bool:
    """Whether the per capita birth rate rises anywhere, given the `births` at the counts 0, 1, 2, ...

    If it does not, the growth rate falls with the mean, and has one root at most.
    """
    per_capita = births[1:] / np.arange(1, len(births))
    return bool((np.diff(per_capita) > ROUNDING_ERROR * per_capita.max()).any())


def _warn_of_threshold(growth_rate: GrowthRate) -> None:
    """Near a threshold, the outcome depends on how the start is spread over the patches, not only on its mean."""
    was_falling = False
    for mean in THRESHOLD_SEARCH_GRID:
        try:
            falling = growth_rate(mean) < 0
        except ModelError:  # The birth rate is not valid at the counts that so large a mean needs.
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
