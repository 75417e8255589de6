"""The distribution of the wait: the probability that has arrived, followed through time."""

import math
import warnings
from dataclasses import replace

import numpy as np

from momentlab import limits
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, TooLarge
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.states.window import Window
from momentlab.methods.projection.steps.evolution import Snapshot, follow

from .absorption import Absorption, Passage
from .log_occupation import log_of

LATE = 1e11  # jumps at the fastest rate, beyond which only an exponential tail can be followed
EXPONENTIAL = 1e-6  # how closely the wait's moments must be those of such a tail
UNDERFLOW = -640.0  # the logarithm of a chance so small that only 0 is lost if it is given as 0


def cdf(problem: Absorption, times: np.ndarray) -> np.ndarray:
    """The chance of having arrived by each of some increasing times."""
    is_waiting = problem.target.not_met(problem.start.states)
    at_once = problem.start.probabilities[~is_waiting].sum()
    if not problem.failure and not problem.passage.can_arrive.any():
        return np.full(len(times), at_once)

    def arrived(now: Snapshot) -> float:
        return at_once - (1 - at_once) * math.expm1(now.log_survival)

    latest = math.inf if problem.time_failure else LATE / problem.passage.space.rates.sum(axis=0).max()
    with progress("solving", 1) as bar:
        start = problem.start.given(is_waiting)
        followed = np.minimum(times, latest)
        history = follow(
            _confined(problem), start, followed, problem.tolerance, lambda now: log_of(arrived(now)), bar=bar
        )
    chances = np.array([arrived(now) for now in history])
    for time, now, chance in zip(times, history, chances):
        if not now.resolves(max(log_of(chance), UNDERFLOW), problem.tolerance):
            message = (
                f"The chance by t = {time:.4g} is too small to follow, and may be off by {math.exp(now.log_lost):.0e}."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
            break
    if times[-1] > latest:
        chances[times > latest] += _exponential_tail(
            problem.passage, history[-1], chances[-1], latest, times[times > latest]
        )
    return chances


def _confined(problem: Absorption) -> Process:
    """A run that leaves the window for good need not be followed, so nothing more happens to it."""
    process, passage = problem.process, problem.passage
    if problem.failure:
        return process
    leaks = passage.leaks(passage.log_time, passage.log_probability, misses_count=True)
    is_open = np.split(leaks[:-1], 2)[1] > problem.tolerance
    highest = np.where(is_open, passage.space.window.high, limits.COUNT)
    return replace(process, active=Window(np.zeros_like(highest), highest))


def _exponential_tail(passage: Passage, now: Snapshot, so_far: float, latest: float, times: np.ndarray) -> np.ndarray:
    """The chance of arriving between `latest` and these times, if all that still waits is in one long-lived mode.

    Then E[T^k / k!] is that probability times the k-th power of the mode's lifetime, which is checked. `now` is
    the process at `latest`, by when the chance `so_far` has arrived.
    """
    probability = math.exp(passage.log_probability)
    waiting = probability - so_far
    if waiting < 10 * passage.problem.tolerance * probability:
        return np.zeros(len(times))
    log_lifetime = passage.log_arriving(passage.solve(passage.log_second)) - passage.log_total_time
    passage.forget_factors()
    still_there = math.exp(passage.log_total_time - log_lifetime - latest * math.exp(-log_lifetime))
    # A second mode may be too light to show in those moments, and yet bring most of the arrivals so far.
    numeric = passage.space.numeric
    states, p = now.vector
    arrives = ~np.array([passage.problem.target.not_met(states + jump[:, None]) for jump in numeric.jumps])
    flow = (arrives * passage.problem.process.rates(states, 0.0)[0]).sum(axis=0) @ p * math.exp(now.log_survival)
    excess = latest * (flow - waiting * math.exp(-log_lifetime))
    if not (abs(still_there - waiting) < EXPONENTIAL * probability and excess <= EXPONENTIAL * so_far):
        raise TooLarge("So late a time is beyond the master equation, as the process has more than one lasting mode.")
    return -waiting * np.expm1(-np.exp(np.log(times - latest) - log_lifetime))
