"""What every kind of step returns, and the accuracy that it promises."""

from typing import NamedTuple

import numpy as np

from momentlab.core.numeric.starts import ProbabilityVector

STEP_ERROR = 1e-10  # of each probability, between a step's last two estimates. The later one is better still.
SMALLEST_LOSS = 1e-312  # that a float can tell from 0, with a few digits to spare


class Step(NamedTuple):
    """`vector` is given survival. `lost` and `impossible` are shares of what survived the step."""

    vector: ProbabilityVector
    length: float
    log_survival: float
    lost: float  # left out, as too unlikely to follow
    lost_of_start: float  # the same as a share of what began the step, if all of it would have survived
    impossible: float  # reached a state with an impossible rate
    culprit: tuple[np.ndarray, float] | None  # the likeliest such state, and a time at which it is one
    work: float  # in multiplications
    rounding: float = 0.0  # probability that rounding may have moved between slow modes


def disagreement(p: np.ndarray, earlier: np.ndarray) -> float:
    """How far two estimates differ in all, beyond the relative error that each probability may have."""
    return float((abs(p - earlier) - STEP_ERROR * abs(p)).clip(0).sum())
