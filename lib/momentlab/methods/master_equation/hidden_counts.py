"""The chance of a run of observations in which some counts were not seen, by the forward algorithm.

Follow the distribution to the next observation, and keep the states that agree with it. Their total is the chance of
that observation, given those before. Scale them up to 1, and go on.

A state that is dropped as unlikely now may be the only one to explain a later observation. So the whole run is
followed again, further into the tails, until that changes nothing.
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
from momentlab.methods.projection.steps.evolution import Snapshot, follow

from .transition_probability import HIDDEN, NO_RUN, STEP_TOLERANCE, USUAL_CHANCE, Arrival, Chance, NoSuchStep, Unlikely

DEPTHS = (1e-2, 1e-20, 1e-80, 1e-250)  # how rare, beside the next observation, a state may be and keep its digits
AGREEMENT = 1e-7  # between two passes' logarithms. The deeper one, which is kept, is far better still.


def chance_of_run(
    numeric: NumericModel,
    counts: np.ndarray,
    rows: Sequence[int],
    between: Callable[[int, int], list[Piece]],
    blame: Callable[[int, ModelError], ModelError],
    is_checked: bool = True,
) -> Chance:
    """Of the later `rows`, given the first, in which no count is HIDDEN. `counts` is shaped (species, rows).

    `between` gives the time from one row to another, and `blame` words the refusal of the step to a row.
    A result that is not checked by a deeper pass may be too low.
    """
    for earlier_row, row in pairwise(rows):
        bounds, last = Arrival(numeric, counts[:, row]).bounds, counts[:, earlier_row]
        if not bounds.holds(np.where(last == HIDDEN, bounds.low, last)[:, None])[0]:
            raise blame(row, NoSuchStep(NO_RUN))
    rows = [row for k, row in enumerate(rows) if not _is_implied(numeric, counts[:, rows[max(k - 1, 0) : k + 2]])]
    process = Process(numeric, counts[:, rows[:1]], skips_impossible=True)

    earlier = math.nan
    for depth in DEPTHS:
        vector = ProbabilityVector.at(counts[:, rows[0]])
        log = faulty = 0.0
        try:
            for earlier_row, row in pairwise(rows):
                vector, chance = _next_row(process, vector, counts[:, row], between(earlier_row, row), depth)
                log += chance.log
                faulty = max(faulty, chance.impossible_rates)
        except ModelError as error:
            if isinstance(error, Unlikely) and depth > DEPTHS[-1]:
                continue
            raise blame(row, error) from None
        if not is_checked or log > math.log(depth) or abs(log - earlier) < AGREEMENT:
            return Chance(log, faulty)
        earlier = log
    raise blame(rows[-1], Unlikely("ends a run of rows that is too unlikely for a float."))


def _is_implied(numeric: NumericModel, three: np.ndarray) -> bool:
    """Whether the middle one of three rows is certain: a count that moves one way is the same before and after."""
    if three.shape[1] < 3:
        return False
    is_one_way = (numeric.jumps.min(axis=0) >= 0) | (numeric.jumps.max(axis=0) <= 0)
    return bool(((three[:, 1] == HIDDEN) | (is_one_way & (np.ptp(three, axis=1) == 0))).all())


def _next_row(
    process: Process, before: ProbabilityVector, after: np.ndarray, pieces: list[Piece], depth: float
) -> tuple[ProbabilityVector, Chance]:
    """The distribution given the next observation, and that observation's chance."""
    arrival = Arrival(process.numeric, after)
    may_arrive = arrival.is_possible(before.states)
    if not may_arrive.any():
        raise Unlikely("is impossible at these rates, given the rows before.")

    def log_rarest(now: Snapshot) -> float:
        return arrival.log_chance(now) + math.log(depth)

    process = replace(process, alive=arrival.is_possible)
    start, end = before.given(may_arrive), np.array([pieces[-1].end])
    (now,) = follow(process, start, end, STEP_TOLERANCE, log_rarest, math.log(USUAL_CHANCE * depth), pieces)
    log, faulty = arrival.chance(now, pieces)
    log += math.log(before.probabilities[may_arrive].sum())
    return now.vector.given(arrival.has_come(now.vector.states)), Chance(log, faulty)
