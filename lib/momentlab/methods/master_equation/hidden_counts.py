"""The forward algorithm: the likelihood of a sequence of observations in which some counts were not seen.

The master equation carries the distribution to the next observation, and only the states that agree with it are kept.
Their total probability is that of the observation, given the earlier ones. Their probabilities are then scaled to add
up to 1, and the next step begins.

A state that is truncated as unlikely now may be the only one to explain a later observation. So the whole sequence is
solved again, further into the tails, until that changes nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.schedule import Piece
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.errors import ModelError
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.steps.evolution import Snapshot, solve_forward

from .transition_probability import (
    ASSUMED_PROBABILITY,
    HIDDEN,
    NO_PATH_MESSAGE,
    TRANSITION_RTOL,
    LogProbability,
    NegligibleProbability,
    NoSuchStep,
    Observation,
)

# There is one depth for each pass. States are followed down to this fraction of the next observation's probability.
TAIL_DEPTHS = (1e-2, 1e-20, 1e-80, 1e-250)
# Two passes' log-likelihoods must agree to this. The deeper pass, whose result is kept, is far more accurate still.
LOG_AGREEMENT = 1e-7


def forward_algorithm(
    numeric: NumericModel,
    counts: np.ndarray,
    rows: Sequence[int],
    between: Callable[[int, int], list[Piece]],
    blame: Callable[[int, ModelError], ModelError],
    is_checked: bool = True,
) -> LogProbability:
    """The probability of the later `rows` of `counts`, given the first, in which no count is HIDDEN.

    `counts` is shaped (species, rows). `between(a, b)` gives the pieces of time from row a to row b, and `blame(row,
    error)` makes the refusal for the step to a row. Without `is_checked`, the first pass that succeeds is returned, and
    its result may be too low.
    """
    for earlier_row, row in pairwise(rows):
        bounds, last = Observation(numeric, counts[:, row]).bounds, counts[:, earlier_row]
        if not bounds.contains(np.where(last == HIDDEN, bounds.low, last)[:, None])[0]:
            raise blame(row, NoSuchStep(NO_PATH_MESSAGE))
    rows = [row for k, row in enumerate(rows) if not _is_implied(numeric, counts[:, rows[max(k - 1, 0) : k + 2]])]
    process = Process(numeric, counts[:, rows[:1]], skips_impossible=True)

    earlier = math.nan
    for depth in TAIL_DEPTHS:
        vector = ProbabilityVector.at(counts[:, rows[0]])
        log_value = impossible_probability = 0.0
        try:
            for earlier_row, row in pairwise(rows):
                vector, result = _filter_step(process, vector, counts[:, row], between(earlier_row, row), depth)
                log_value += result.log
                impossible_probability = max(impossible_probability, result.impossible_rates)
        except ModelError as error:
            if isinstance(error, NegligibleProbability) and depth > TAIL_DEPTHS[-1]:
                continue
            raise blame(row, error) from None
        if not is_checked or log_value > math.log(depth) or abs(log_value - earlier) < LOG_AGREEMENT:
            return LogProbability(log_value, impossible_probability)
        earlier = log_value
    raise blame(rows[-1], NegligibleProbability("ends a run of rows that is too unlikely for a float."))


def _is_implied(numeric: NumericModel, three_rows: np.ndarray) -> bool:
    """Whether the middle one of three rows is certain, as when a monotone count is the same before and after it."""
    if three_rows.shape[1] < 3:
        return False
    is_monotone = (numeric.jumps.min(axis=0) >= 0) | (numeric.jumps.max(axis=0) <= 0)
    return bool(((three_rows[:, 1] == HIDDEN) | (is_monotone & (np.ptp(three_rows, axis=1) == 0))).all())


def _filter_step(
    process: Process, before: ProbabilityVector, after: np.ndarray, pieces: list[Piece], depth: float
) -> tuple[ProbabilityVector, LogProbability]:
    """One step of the forward algorithm: the distribution given the observation `after`, and its probability."""
    observation = Observation(process.numeric, after)
    can_reach = observation.can_be_reached_from(before.states)
    if not can_reach.any():
        raise NegligibleProbability("is impossible at these rates, given the rows before.")

    def log_rarest(now: Snapshot) -> float:
        return observation.log_probability(now) + math.log(depth)

    process = replace(process, alive=observation.can_be_reached_from)
    start, end = before.given(can_reach), np.array([pieces[-1].end])
    (now,) = solve_forward(
        process, start, end, TRANSITION_RTOL, log_rarest, math.log(ASSUMED_PROBABILITY * depth), pieces
    )
    log_value, impossible_probability = observation.likelihood(now, pieces)
    log_value += math.log(before.probabilities[can_reach].sum())
    return now.vector.given(observation.matches(now.vector.states)), LogProbability(log_value, impossible_probability)
