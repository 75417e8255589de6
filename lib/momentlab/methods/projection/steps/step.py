"""What every kind of step returns, and the accuracy that it promises."""

from typing import NamedTuple

import numpy as np

from momentlab.core.numeric.starts import ProbabilityVector

# A step's last two estimates of each probability must agree to this relative error. The later one is used.
STEP_RTOL = 1e-10
# This is the smallest loss that a float can tell from 0, with a few digits to spare.
MIN_LOSS = 1e-312


class Step(NamedTuple):
    """The outcome of one step of the master equation.

    Attributes
    ----------
    vector
        The distribution at the end of the step, given survival.
    length
        The time that has passed.
    log_survival
        The logarithm of the probability of surviving the step.
    lost
        The probability lost by truncation, as a fraction of what survived the step.
    lost_of_start
        The same loss, as a fraction of what began the step.
    impossible
        The probability that reached a state with an impossible rate, as a fraction of what survived.
    likeliest_impossible
        The likeliest such state, and a time at which it is impossible. It is None if no such state was reached.
    work
        The cost of the step, in multiplications.
    rounding
        The probability that rounding may have moved between metastable modes.
    """

    vector: ProbabilityVector
    length: float
    log_survival: float
    lost: float
    lost_of_start: float
    impossible: float
    likeliest_impossible: tuple[np.ndarray, float] | None
    work: float
    rounding: float = 0.0


def excess_difference(p: np.ndarray, earlier: np.ndarray) -> float:
    """By how much two estimates differ beyond the relative error that is allowed, summed over the states."""
    return float((abs(p - earlier) - STEP_RTOL * abs(p)).clip(0).sum())
