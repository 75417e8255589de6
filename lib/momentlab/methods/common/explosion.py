"""Explosion: a count that becomes infinite in a finite time."""

import numpy as np

from momentlab.core.numeric.form import NumericModel
from momentlab.errors import ModelError

LARGE_COUNT = 1000  # a window that must grow past this is worth checking for explosion
FAR = (1e6, 1e9)  # two multiples of a state, at which only the highest powers in the rates count
FASTER = 1.9  # growth for each individual that rises by this factor between them is more than proportional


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
