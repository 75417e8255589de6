"""Probabilities on states, and the moments that follow from them."""

import warnings
from typing import Any

import numpy as np

from ..core import algebra
from ..core.algebra import Index
from ..core.model import Model
from ..core.results import Result
from ..errors import AccuracyWarning


class Distribution(Result):
    """`probabilities[..., k]` is that of the counts `states[k]`; over `times` there is a row for each.

    `truncation_error` is the probability on the window's edge for a long-run distribution, and the
    chance of having been stopped at the edge by each time for a transient one.
    """

    def __init__(self, model: Model, title: str, states: np.ndarray, probabilities: np.ndarray, error: Any) -> None:
        self.model, self._title = model, title
        self.states, self.probabilities, self.truncation_error = states.T, probabilities, error

    def marginal(self, species: str) -> np.ndarray:
        """The probabilities of the counts 0, 1, 2, ... of one species."""
        counts = self.states[:, self.model.position(species)]
        return np.apply_along_axis(lambda p: np.bincount(counts, p), -1, self.probabilities)

    def _moment(self, index: Index) -> Any:
        value = self.probabilities @ algebra.power(list(self.states.T.astype(float)), index)
        return float(value) if self.times is None else value

    def _cumulant(self, index: Index) -> Any:
        rows = zip(np.atleast_2d(self.probabilities), np.atleast_1d(self.truncation_error))
        values, doubts = np.array([self._centred(index, p, error) for p, error in rows]).T
        if doubts.max() > 1e-4:
            warnings.warn(
                f"The cumulant {index} may be off by {doubts.max():.0e} of its size: at this order, rounding and "
                "the cut tails of the distribution matter. A smaller tolerance helps with the tails.",
                AccuracyWarning,
                stacklevel=3,
            )
        return float(values[0]) if self.times is None else values

    def _centred(self, index: Index, p: np.ndarray, error: float) -> tuple[float, float]:
        """A cumulant from centred moments, and its likely error beside its natural size."""
        mean, order = p @ self.states, sum(index)
        if order == 1:
            return mean[index.index(1)], 0.0
        offsets = list((self.states - mean).T)
        value = algebra.cumulants({part: p @ algebra.power(offsets, part) for part in algebra.below(index)})[index]
        weights = abs(algebra.power(offsets, index))
        size = max(abs(value), algebra.power([(1 + p @ y**2) ** (1 / order) for y in offsets], index))
        return value, (1e-14 * p @ weights + error * weights[p > 0].max()) / size

    def _heading(self) -> str:
        return f"{self._title} on {len(self.states):,} states (truncation error {np.max(self.truncation_error):.0e})"
