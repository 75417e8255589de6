"""The distribution of the wait: the probability that has arrived, followed through time."""

import math
import warnings
from dataclasses import replace
from itertools import compress

import numpy as np

from momentlab.core.numeric.form import numeric_form
from momentlab.core.symbolic import parsing
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, TooLarge
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.steps.evolution import Snapshot, follow

from .absorption import Absorption, Passage
from .log_occupation import log_of

LATE = 1e11  # jumps at the fastest rate, beyond which only an exponential tail can be followed
EXPONENTIAL = 1e-6  # how closely the wait's moments must be those of such a tail
UNDERFLOW = -640.0  # the logarithm of a chance so small that only 0 is lost if it is given as 0


def cdf(problem: Absorption, timed: Passage | None, times: np.ndarray) -> np.ndarray:
    """The chance of having arrived by each of some increasing times. `timed` has the mean wait, if that is known."""
    is_waiting = problem.target.not_met(problem.start.states)
    at_once = problem.start.probabilities[~is_waiting].sum()
    if not problem.failure and not problem.passage.can_arrive.any():
        return np.full(len(times), at_once)

    def arrived(now: Snapshot) -> float:
        return at_once - (1 - at_once) * math.expm1(now.log_survival)

    latest = LATE / timed.space.rates.sum(axis=0).max() if timed else math.inf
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
    if timed and times[-1] > latest:
        chances[times > latest] += _exponential_tail(timed, chances[-1], latest, times[times > latest])
    return chances


def _confined(problem: Absorption) -> Process:
    """A run that leaves the window for good need not be followed, so nothing more happens to it."""
    process, passage = problem.process, problem.passage
    if problem.failure:
        return process
    leaks = passage.leaks(passage.log_time, passage.log_probability, misses_count=True)
    is_open = np.split(leaks[:-1], 2)[1] > problem.tolerance
    model = process.numeric.model
    ceilings = [f"({model.species[i]} <= {most})" for i, most in zip(process.free, passage.space.window.high)]
    inside = parsing.expression(" * ".join(["1", *compress(ceilings, is_open)]))
    return replace(process, numeric=numeric_form(model.with_rates([rate * inside for rate in model.rates])))


def _exponential_tail(passage: Passage, so_far: float, latest: float, times: np.ndarray) -> np.ndarray:
    """The chance of arriving between `latest` and these times, if all that still waits is in one long-lived mode.

    Then E[T^k / k!] is that probability times the k-th power of the mode's lifetime, which is checked.
    """
    probability = math.exp(passage.log_probability)
    waiting = probability - so_far
    if waiting < 10 * passage.problem.tolerance * probability:
        return np.zeros(len(times))
    log_lifetime = passage.log_arriving(passage.solve(passage.log_second)) - passage.log_total_time
    passage.forget_factors()
    still_there = math.exp(passage.log_total_time - log_lifetime - latest * math.exp(-log_lifetime))
    if not abs(still_there - waiting) < EXPONENTIAL * probability:
        raise TooLarge("So late a time is beyond the master equation, as the process has more than one lasting mode.")
    return -waiting * np.expm1(-np.exp(np.log(times - latest) - log_lifetime))
