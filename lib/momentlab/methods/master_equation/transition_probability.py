"""The probability of going from one state to another in a given time, to many digits however small it is.

At fixed rates, the transition probability from x to y in the time t is the entry (y, x) of exp(t Q). It is found by
solving the master equation from x. A "step" here is the move from one observation to the next.

Where some counts were not seen, the steps are no longer independent, and `forward_algorithm` takes them in turn.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy as sp

from momentlab import limits
from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.schedule import Piece
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.errors import ModelError
from momentlab.methods.projection.states.growth import WindowSolution, enlarge_until_converged
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.states.window import Window
from momentlab.methods.projection.steps.box import SMALL_BOX_CELLS, Box
from momentlab.methods.projection.steps.evolution import Snapshot, solve_forward
from momentlab.methods.projection.steps.sliding_window import CHEAP_STEP_WORK
from momentlab.methods.projection.steps.uniformisation import Uniformiser

# With this relative error, a log-likelihood is smooth enough for derivatives by finite differences.
TRANSITION_RTOL = 1e-9
# A step that the model explains at all is seldom rarer than this, so one pass is usually enough.
ASSUMED_PROBABILITY = 1e-8
# A column that several steps share drops probabilities below this, and then gives steps as rare as about 1e-13.
COLUMN_CUTOFF = 1e-25
# If no path makes a step within a window of this many states, none is likely to be found in a larger one.
MAX_DETOUR_STATES = 10_000
# A float keeps too few digits of a probability below this fraction of the runs that could still make the step.
MIN_FRACTION = 1e-303
# This stands in place of a count that was not seen.
HIDDEN = -1
NO_PATH_MESSAGE = "is impossible: no run of the model's jumps makes it."

# There is one depth for each pass. States are followed down to this fraction of the next observation's probability.
TAIL_DEPTHS = (1e-2, 1e-20, 1e-80, 1e-250)
# Two passes' log-likelihoods must agree to this. The deeper pass, whose result is kept, is far more accurate still.
LOG_AGREEMENT = 1e-7


class LogProbability(NamedTuple):
    """The logarithm of a probability, and roughly the probability of the states where a negative rate was set to 0."""

    log: float
    impossible_rates: float


class NoSuchStep(ModelError):
    """A step that the model could not make, whatever the values of its parameters."""


class NegligibleProbability(ModelError):
    """A step whose probability is 0, as far as can be told, at these values of the parameters."""


class Observation:
    """The event that the counts are `after`, apart from those that are HIDDEN."""

    def __init__(self, numeric: NumericModel, after: np.ndarray) -> None:
        self.numeric = numeric
        self._after = after
        self._is_seen = after != HIDDEN
        # A count that only falls must not pass below its target, nor one that only rises above it.
        lowest = np.where(self._is_seen & (numeric.jumps.max(axis=0) <= 0), after, 0)
        highest = np.where(self._is_seen & (numeric.jumps.min(axis=0) >= 0), after, limits.COUNT)
        self.bounds = Window(lowest, highest)

    def matches(self, states: np.ndarray) -> np.ndarray:
        return np.asarray((states == self._after[:, None])[self._is_seen].all(axis=0))

    def can_be_reached_from(self, states: np.ndarray) -> np.ndarray:
        """Which states may still lead to the observation.

        Runs in other states are killed. Otherwise they could outweigh the rest by more than the range of a float.
        """
        can_move = self.numeric.varies_in_time or (self.numeric.rates(states) > 0).any(axis=0)
        return (can_move | self.matches(states)) & self.bounds.contains(states)

    def log_probability(self, now: Snapshot) -> float:
        """The log probability of the observation at the time of a snapshot."""
        fraction = now.vector.probabilities @ self.matches(now.vector.states)
        return now.log_survival + math.log(fraction) if fraction > MIN_FRACTION else -math.inf

    def likelihood(self, now: Snapshot, pieces: list[Piece]) -> LogProbability:
        """The final result for the observation at the time of a snapshot. It is refused if the probability is 0."""
        if (log_value := self.log_probability(now)) == -math.inf:
            raise NegligibleProbability(
                "is impossible at these rates, or needs a long detour, or is too unlikely for a float."
            )
        states, p = now.vector
        rates = [self.numeric.rates(states, piece.middle) for piece in pieces]
        impossible_probability = max(p @ self.numeric.invalid_rates(states, each).any(axis=0) for each in rates)
        return LogProbability(log_value, float(impossible_probability) * math.exp(now.log_survival))


def transition_probability(
    numeric: NumericModel, before: np.ndarray, after: np.ndarray, pieces: list[Piece]
) -> LogProbability:
    """The probability of going from the state `before` to `after`, over the time that the `pieces` cover.

    The message of a refusal is a clause, to follow a name for the step.
    """
    observation = Observation(numeric, after)
    process = Process(numeric, before[:, None], observation.can_be_reached_from, skips_impossible=True)
    free = process.free
    is_on_lattice = (process.lattice.nearest(before, after[free, None])[:, 0] == after).all()
    if not (
        is_on_lattice
        and observation.bounds.contains(before[:, None])[0]
        and process.bounds.contains(after[free, None])[0]
    ):
        raise NoSuchStep(NO_PATH_MESSAGE)
    if not observation.can_be_reached_from(before[:, None])[0]:
        there = dict(zip(numeric.model.symbols, map(sp.Integer, before)))
        if all(rate.xreplace(there) in (0, sp.nan) for rate in numeric.model.rates):
            raise NoSuchStep(NO_PATH_MESSAGE)
        raise NegligibleProbability("is impossible at these rates, which are all 0 where it begins.")

    # States far from both ends are made absorbing. In a growing population, they may get nearly all the probability.
    def solve(window: Window) -> WindowSolution:
        near = replace(process, active_window=window.clipped_to(Window(*observation.bounds.corners[free].T)))
        start, end = ProbabilityVector.at(before), np.array([pieces[-1].end])
        (now,) = solve_forward(
            near, start, end, TRANSITION_RTOL / 10, observation.log_probability, math.log(ASSUMED_PROBABILITY), pieces
        )
        states, p = now.vector
        log_value = observation.log_probability(now)
        outside = window.faces_crossed(states[free])[:-1] @ p
        leaks = outside / np.maximum(outside, max(math.exp(log_value - now.log_survival), MIN_FRACTION))
        may_agree = log_value > -math.inf or window.volume > MAX_DETOUR_STATES
        return WindowSolution(now, len(p), np.append(leaks, 0), log_value if may_agree else math.nan)

    now = enlarge_until_converged(
        _window_around_steps(process, before[:, None], after[:, None]), solve, TRANSITION_RTOL, process.max_states
    )
    return observation.likelihood(now, pieces)


def batch_log_probabilities(
    numeric: NumericModel, before: np.ndarray, after: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Many transition probabilities at once, if the rates are fixed and all the steps fit in one small box.

    Step k goes from `before[:, k]` to `after[:, k]` in the time `gaps[k]`. Steps with the same start and the same gap
    share a column of exp(gap * Q), and each column is a single uniformisation. Returns an array for each of the two
    fields of a `LogProbability`. A step gets NaN if its column would be slow, or loses too much to be accurate.
    """
    probabilities, lost, impossible_probability = np.full((3, len(gaps)), np.nan)
    if numeric.varies_in_time or not len(gaps):
        return probabilities, impossible_probability
    process = Process(numeric, np.hstack([before, after]), skips_impossible=True)
    window = _window_around_steps(process, before, after).clipped_to(process.bounds)
    if window.volume > SMALL_BOX_CELLS:
        return probabilities, impossible_probability
    box = Box(process, window)
    _, exit_rates, _ = box.rates(0.0)
    max_exit_rate = exit_rates.max()
    uniformiser = Uniformiser(box, max_exit_rate or 1, exit_rates, COLUMN_CUTOFF, COLUMN_CUTOFF)
    cells = np.arange(box.size)
    states = box.states_of(cells)
    is_impossible = numeric.invalid_rates(states, numeric.rates(states)).any(axis=0)
    is_padding = ~box.is_interior

    starts, ends = box.cells_of(before), box.cells_of(after)
    columns = np.unique(gaps, return_inverse=True)[1] * box.size + starts
    order = np.argsort(columns)
    for steps in np.split(order, np.flatnonzero(np.diff(columns[order])) + 1):
        start, gap = starts[steps[0]], gaps[steps[0]]
        if max_exit_rate * gap * box.size * len(numeric.jumps) < CHEAP_STEP_WORK * len(steps):
            uniformiser.clear_losses()
            p = uniformiser.advance(1.0 * (cells == start), 0, gap)
            lost[steps] = uniformiser.dropped + p @ is_padding
            probabilities[steps], impossible_probability[steps] = p[ends[steps]], p @ is_impossible
    return np.log(np.where(lost < TRANSITION_RTOL * probabilities, probabilities, np.nan)), impossible_probability


def _window_around_steps(process: Process, before: np.ndarray, after: np.ndarray) -> Window:
    """A first window around the ends of some steps.

    Hardly any run of a stable population strays by twelve Poisson standard deviations, so that margin is usually
    enough. In four species or more, so wide a window would cost more than several smaller ones.
    """
    ends = np.hstack([before, after])[process.free]
    deviations = 12 if len(process.free) < 4 else 2
    stride = abs(after - before)[process.free].sum(axis=0).max()
    return Window.enclosing(ends, stride + deviations * np.sqrt(ends.max(axis=1) + 4 * process.max_jump**2)[:, None])


def forward_algorithm(
    numeric: NumericModel,
    counts: np.ndarray,
    rows: Sequence[int],
    between: Callable[[int, int], list[Piece]],
    blame: Callable[[int, ModelError], ModelError],
    is_checked: bool = True,
) -> LogProbability:
    """The probability of the later `rows` of `counts`, given the first, in which no count is HIDDEN.

    The master equation carries the distribution to the next observation, and only the states that agree with it are
    kept. Their total probability is that of the observation, given the earlier ones. Their probabilities are then
    scaled to add up to 1, and the next step begins. A state that is truncated as unlikely now may be the only one to
    explain a later observation. So the whole sequence is solved again, further into the tails, until that changes
    nothing.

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
