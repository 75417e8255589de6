"""Explosion: a count that becomes infinite in a finite time."""

import numpy as np

from momentlab.core.numeric.form import NumericModel
from momentlab.errors import ModelError

# A window that must grow past this count is worth checking for explosion.
LARGE_COUNT = 1000
# Growth is compared at these two multiples of a state, at which only the highest powers in the rates count.
PROBE_MULTIPLES = (1e6, 1e9)
# Growth is superlinear if its rate per capita rises by this factor between the two.
SUPERLINEAR_FACTOR = 1.9


def check_explosion(numeric: NumericModel, state: np.ndarray, time: float = 0.0) -> None:
    """Refuse a model in which, far beyond this state, some species grow faster than in proportion to themselves.

    The growth must use up no other species, or it would stop when that species ran out. Each species is tried alone,
    and then all are tried together.
    """
    count = len(state)
    for growing in [*np.eye(count, dtype=bool), np.ones(count, dtype=bool)]:
        far = np.where(growing[:, None], np.outer(np.maximum(state, 1), PROBE_MULTIPLES), state[:, None])
        with np.errstate(all="ignore"):
            per_capita = numeric.jumps.T @ numeric.rates(far, time) / far.clip(1)
            near, beyond = per_capita.T
            accelerates = (near > 0) & (beyond > SUPERLINEAR_FACTOR * near)
            is_not_used_up = beyond >= np.minimum(SUPERLINEAR_FACTOR * near, 0)
        if np.where(growing, accelerates, is_not_used_up).all():
            raise ModelError(
                f"The process explodes: {numeric.species[growing.argmax()]} grows faster than in proportion to "
                "itself, so it can become infinite in a finite time and has no moments."
            )
