"""The distribution function of the first passage time T.

With the target absorbing, P(T <= t) is 1 minus the probability of survival to t, which the master equation gives.
"""

import math
import warnings
from dataclasses import replace

import numpy as np

from momentlab import limits
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, TooLarge
from momentlab.methods.projection.states.occupation import safe_log
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.states.window import Window
from momentlab.methods.projection.steps.evolution import Snapshot, solve_forward

from .absorption import AbsorptionProblem, TruncatedPassage

# The master equation is solved until the fastest state would have made this many jumps. Beyond that time, only an
# exponential tail can be given.
MAX_SOLVED_JUMPS = 1e11
# The moments of T must agree with those of an exponential tail to within this fraction.
TAIL_TOLERANCE = 1e-6
# A probability with a smaller logarithm than this may be given as 0 with no warning.
LOG_UNDERFLOW = -640.0


def cdf(problem: AbsorptionProblem, times: np.ndarray) -> np.ndarray:
    """P(T <= t) at each of some increasing times."""
    is_waiting = problem.target.not_met(problem.start.states)
    at_once = problem.start.probabilities[~is_waiting].sum()
    if not problem.probability_error and not problem.passage.can_arrive.any():
        return np.full(len(times), at_once)

    def arrival_probability(now: Snapshot) -> float:
        return at_once - (1 - at_once) * math.expm1(now.log_survival)

    latest = math.inf if problem.mean_time_error else MAX_SOLVED_JUMPS / problem.passage.space.rates.sum(axis=0).max()
    with progress("solving", 1) as bar:
        start = problem.start.given(is_waiting)
        solved_times = np.minimum(times, latest)
        history = solve_forward(
            _with_absorbing_escapes(problem),
            start,
            solved_times,
            problem.tolerance,
            lambda now: safe_log(arrival_probability(now)),
            bar=bar,
        )
    probabilities = np.array([arrival_probability(now) for now in history])
    for time, now, probability in zip(times, history, probabilities):
        if not now.is_accurate_for(max(safe_log(probability), LOG_UNDERFLOW), problem.tolerance):
            message = (
                f"The probability by t = {time:.4g} is too small to follow, and may be off by "
                f"{math.exp(now.log_lost):.0e}."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
            break
    if times[-1] > latest:
        probabilities[times > latest] += _exponential_tail(
            problem.passage, history[-1], probabilities[-1], latest, times[times > latest]
        )
    return probabilities


def _with_absorbing_escapes(problem: AbsorptionProblem) -> Process:
    """The process, made to stop beyond each upper face of the window through which runs leave for good."""
    process, passage = problem.process, problem.passage
    if problem.probability_error:
        return process
    leaks = passage.leaks(passage.log_occupation, passage.log_probability, count_non_arrivals=True)
    is_open = np.split(leaks[:-1], 2)[1] > problem.tolerance
    highest = np.where(is_open, passage.space.window.high, limits.COUNT)
    return replace(process, active_window=Window(np.zeros_like(highest), highest))


def _exponential_tail(
    passage: TruncatedPassage, now: Snapshot, so_far: float, latest: float, times: np.ndarray
) -> np.ndarray:
    """P(latest < T <= t) at each of `times`, if all that has not yet arrived is in one metastable mode.

    In that case E[T^k / k!] is the probability of the mode times the k-th power of its lifetime. The tail is refused
    unless this holds. `now` is the solution at `latest`, and `so_far` is P(T <= latest).
    """
    probability = math.exp(passage.log_probability)
    waiting = probability - so_far
    if waiting < 10 * passage.problem.tolerance * probability:
        return np.zeros(len(times))
    log_twice_weighted = passage.with_factors(lambda: passage.solve(passage.log_time_weighted))
    log_lifetime = passage.log_arrival_flow(log_twice_weighted) - passage.log_partial_mean
    predicted_waiting = math.exp(passage.log_partial_mean - log_lifetime - latest * math.exp(-log_lifetime))
    # A second mode may have too little probability to show in those moments, and yet cause most arrivals so far.
    numeric = passage.space.numeric
    states, p = now.vector
    arrives = ~np.array([passage.problem.target.not_met(states + jump[:, None]) for jump in numeric.jumps])
    flow = (arrives * passage.problem.process.rates(states, 0.0)[0]).sum(axis=0) @ p * math.exp(now.log_survival)
    excess = latest * (flow - waiting * math.exp(-log_lifetime))
    if not (abs(predicted_waiting - waiting) < TAIL_TOLERANCE * probability and excess <= TAIL_TOLERANCE * so_far):
        raise TooLarge("So late a time is beyond the master equation, as the process has more than one lasting mode.")
    return -waiting * np.expm1(-np.exp(np.log(times - latest) - log_lifetime))
