"""Faults of a model that show only away from its start."""

import numpy as np

from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.structure import Lattice
from momentlab.errors import ModelError

from .states import IMPOSSIBLE, Space, Window

EXPLORED = 20_000  # states round the start: enough to find a slip in a rate, in a few milliseconds
STEPS = 3000  # of the uniformised chain: enough to cross the states that matter, in a fraction of a second
LIKELY = 1e-6  # a smaller chance of meeting an impossible state is below the error of any approximation

LARGE_COUNT = 1000  # a window that must grow past this is worth checking for explosion
FAR = (1e6, 1e9)  # two multiples of a state, at which only the highest powers in the rates count
FASTER = 1.9  # growth for each individual that rises by this factor between them is more than proportional


def check_reachable(numeric: NumericModel, start: np.ndarray, end: float | None = None) -> None:
    """Refuse an impossible rate or jump near the start, if the process is likely to meet it by `end`, or ever.

    This is for methods that never look at single states. It takes the rates as they are at time 0.
    """
    numeric.check(start[:, None])
    lattice = Lattice(numeric.model)
    side = max(2, int(EXPLORED ** (1 / len(lattice.free))))
    if side ** len(lattice.free) > 2 * EXPLORED:  # too many species to look round
        return
    low = np.maximum(start[lattice.free] - side // 2, 0)
    space = Space(numeric, lattice, Window(low, low + side - 1), start[:, None])
    faulty = space.rate_to(IMPOSSIBLE)
    if not faulty.any():
        return
    moves = space.moves().tocsr()
    leaving = space.rates.sum(axis=0)
    fastest = 2 * leaving.max()  # so that the steps are short, and the chain has no period
    duration = STEPS / fastest if end is None else min(end, STEPS / fastest)
    steps = max(100, int(np.ceil(duration * fastest)))
    h = duration / steps
    p = np.zeros(len(space))
    p[space.locate(start[:, None])] = 1
    chance = 0.0
    for _ in range(steps):
        chance += h * (faulty @ p)
        if chance > LIKELY:
            space.refuse_impossible(p, "The process can reach that state from its start.")
        p = p * (1 - h * leaving) + h * (moves @ p)


def check_explosion(numeric: NumericModel, state: np.ndarray, time: float = 0.0) -> None:
    """Refuse a model in which, far beyond this state, some species grow faster than in proportion to themselves.

    That must use up no other species, or it would stop when that one ran out. Each species is tried
    alone, and then all together.
    """
    count = len(state)
    for growing in [*np.eye(count, dtype=bool), np.ones(count, dtype=bool)]:
        far = np.where(growing[:, None], np.outer(np.maximum(state, 1), FAR), state[:, None])
        with np.errstate(all="ignore"):
            per_head = numeric.jumps.T @ numeric.rates(far, time) / far.clip(1)
            near, beyond = per_head.T
            accelerates = (near > 0) & (beyond > FASTER * near)
            lasts = beyond >= np.minimum(FASTER * near, 0)
        if np.where(growing, accelerates, lasts).all():
            raise ModelError(
                f"The process explodes: {numeric.species[growing.argmax()]} grows faster than in proportion to "
                "itself, so it can become infinite in a finite time and has no moments."
            )
