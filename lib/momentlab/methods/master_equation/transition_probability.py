"""The chance of going from one state to another in a given time, to many digits however small it is."""

import math
from typing import NamedTuple

import numpy as np

from momentlab import limits
from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.schedule import Piece
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.errors import ModelError
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.steps.evolution import Snapshot, follow

STEP_TOLERANCE = 1e-10  # relative, so that a log-likelihood is smooth enough for derivatives by differences
USUAL_CHANCE = 1e-8  # a step that the model explains at all is seldom rarer, so one pass is usually enough
SMALLEST_SHARE = 1e-303  # of the runs that could still arrive: a float keeps too few digits of less


class Chance(NamedTuple):
    log: float
    impossible_rates: float  # the chance of being, at the end, where a negative rate was taken as 0


def transition_probability(numeric: NumericModel, before: np.ndarray, after: np.ndarray, pieces: list[Piece]) -> Chance:
    """From the state `before`, at the start of the first piece of time, to `after` at the end of the last.

    A refusal is a clause, to follow a name for the step.
    """
    # A run is killed once it cannot arrive, which saves states. It also keeps such runs from outweighing the
    # others by more than the range of a float.
    lowest = np.where(numeric.jumps.max(axis=0) <= 0, after, 0)
    highest = np.where(numeric.jumps.min(axis=0) >= 0, after, limits.COUNT)

    def is_after(states: np.ndarray) -> np.ndarray:
        return (states == after[:, None]).all(axis=0)

    def may_arrive(states: np.ndarray) -> np.ndarray:
        can_move = numeric.varies_in_time or (numeric.rates(states) > 0).any(axis=0)
        return (can_move | is_after(states)) & ((lowest[:, None] <= states) & (states <= highest[:, None])).all(axis=0)

    def share(now: Snapshot) -> float:
        return float(now.vector.probabilities[is_after(now.vector.states)].sum())

    def log_chance(now: Snapshot) -> float:
        return now.log_survival + math.log(share(now)) if share(now) else -math.inf

    process = Process(numeric, before[:, None], may_arrive, limits.STATES, (lowest, highest), skips_impossible=True)
    free = after[process.free]
    is_on_lattice = (process.lattice.nearest(before, free[:, None])[:, 0] == after).all()
    if not (is_on_lattice and may_arrive(before[:, None])[0] and (free <= process.bounds.high).all()):
        raise ModelError("is impossible: no run of the model's jumps makes it.")

    end = pieces[-1].end
    start = ProbabilityVector.at(before)
    (now,) = follow(process, start, np.array([end]), STEP_TOLERANCE, log_chance, math.log(USUAL_CHANCE), pieces)
    if share(now) < SMALLEST_SHARE and not now.resolves(log_chance(now), STEP_TOLERANCE):
        raise ModelError("is impossible at these rates, or too unlikely for its chance to be found.")
    states, p = now.vector
    is_faulty = numeric.faults(states, numeric.rates(states, pieces[-1].inside(end))).any(axis=0)
    return Chance(log_chance(now), float(p[is_faulty].sum()) * math.exp(now.log_survival))
