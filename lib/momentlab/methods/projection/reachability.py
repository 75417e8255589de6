"""A check for the methods that never look at single states: is the process likely to meet an impossible rate?"""

import contextlib
import math

import numpy as np

from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.errors import TooLarge

from .states.space import IMPOSSIBLE, Process, Space
from .states.window import Window
from .steps.evolution import follow

EXPLORED = 20_000  # states round the start: enough to find a slip in a rate, in a few milliseconds
EXPLORED_JUMPS = 1500  # at the fastest rate there: enough to cross the states that matter, in a fraction of a second
LIKELY = 1e-6  # a smaller chance of meeting an impossible state is below the error of any approximation


def check_reachable(numeric: NumericModel, start: np.ndarray, end: float = math.inf) -> None:
    """Refuse an impossible rate or jump near the start, if the process is likely to meet it by `end`."""
    numeric.check(start[:, None])
    process = Process(numeric, start[:, None], max_states=10 * EXPLORED)
    side = max(2, int(EXPLORED ** (1 / len(process.free))))
    if side ** len(process.free) > 2 * EXPLORED:  # too many species to look round
        return
    low = np.maximum(start[process.free] - side // 2, 0)
    space = Space(process, Window(low, low + side - 1))
    if space.rate_to(IMPOSSIBLE).any():
        duration = min(end, EXPLORED_JUMPS / space.rates.sum(axis=0).max())
        with contextlib.suppress(TooLarge):  # a model too large to check is what a closure is for
            follow(process, ProbabilityVector.at(start), np.array([duration]), LIKELY)
