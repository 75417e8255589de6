"""A check for the methods that never look at single states: is the process likely to meet an impossible rate?

A rate is impossible if it is negative or undefined, or if it would take a count below zero. The states near the start
are searched for one. If one is found, the master equation gives the probability of reaching it.
"""

import math
import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np

from momentlab.core.numeric.dependence import part_for
from momentlab.core.numeric.form import NumericModel, numeric_form
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.errors import AccuracyWarning, TooLarge

from .states.space import IMPOSSIBLE, Process, StateSpace
from .states.window import Window
from .steps.evolution import solve_forward

# This many states around the start are enough to find a mistake in a rate, and take a few milliseconds.
MAX_SEARCH_STATES = 20_000
# A model with many transitions is searched in fewer states, so that no more rates than this are evaluated.
MAX_SEARCH_RATES = 4e6
# The master equation is solved for as long as the fastest state takes to make this many jumps. That is enough to cross
# the states that matter, and takes a fraction of a second.
MAX_SEARCH_JUMPS = 1500
# A smaller probability of meeting an impossible state is below the error of any approximation.
PROBABILITY_THRESHOLD = 1e-6


def check_reachable(numeric: NumericModel, start: np.ndarray, end: float = math.inf) -> None:
    """Refuse an impossible rate or jump near the start, if the process is likely to meet it by `end`."""
    numeric.check(start[:, None])
    space = _states_near_start(numeric, tuple(start))
    if space is None or not space.rate_to(IMPOSSIBLE).any():
        return

    # Only the species that affect the faulty transitions are followed, and only within the states that were searched.
    impossible_states = space.jumps_to(IMPOSSIBLE)[2]
    is_invalid = numeric.invalid_rates(impossible_states, numeric.rates(impossible_states)).any(axis=1)
    is_changed = numeric.jumps[is_invalid].any(axis=0)
    part = part_for(numeric.model, [numeric.species[i] for i in np.flatnonzero(is_changed)])
    kept = [numeric.model.position(name) for name in part.species]
    process = Process(numeric_form(part), start[kept, None])
    process = replace(
        process, active_window=Window.enclosing(np.hstack([space.states, impossible_states])[kept][process.free])
    )
    duration = min(end, MAX_SEARCH_JUMPS / space.rates.sum(axis=0).max())
    try:
        solve_forward(process, ProbabilityVector.at(start[kept]), np.array([duration]), PROBABILITY_THRESHOLD)
    except TooLarge:
        message = (
            f"A rate is impossible at {numeric.describe(impossible_states[:, 0])}, "
            "whose probability is too costly to find."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)


@lru_cache(maxsize=1)  # one model is often closed in several ways
def _states_near_start(numeric: NumericModel, start: tuple[int, ...]) -> StateSpace | None:
    """The states that can be reached near the start, or None if there are too many species to search."""
    process = Process(numeric, np.array(start)[:, None])
    states = min(MAX_SEARCH_STATES, MAX_SEARCH_RATES / len(numeric.jumps))
    side = max(2, int(states ** (1 / len(process.free))))
    if side ** len(process.free) > 2 * MAX_SEARCH_STATES:
        return None
    low = np.maximum(process.starts[process.free, 0] - side // 2, 0)
    return StateSpace(process, Window(low, low + side - 1))
