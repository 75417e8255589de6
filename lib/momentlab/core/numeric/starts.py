"""Where a process starts: at known counts, or in the last distribution of an earlier result."""

from dataclasses import dataclass

import numpy as np

from momentlab.core.symbolic.inputs import Values
from momentlab.errors import ImpossibleState, ModelError

from .form import NumericModel

DISALLOWED_CHANCE = 1e-12  # probability that an earlier result may have on states which the new model does not allow


class HasStates:
    """A result that knows the probability of each state, so that another calculation can start from it."""

    def last_distribution(self, species: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Counts of these species, shaped (species, n), and their probabilities. One that it lacks is at 0."""
        raise NotImplementedError


Initial = Values | HasStates


@dataclass(frozen=True)
class Start:
    """Distinct `states`, shaped (species, n), with `probabilities` that add up to 1."""

    states: np.ndarray
    probabilities: np.ndarray

    @property
    def is_certain(self) -> bool:
        return len(self.probabilities) == 1

    @property
    def likeliest(self) -> np.ndarray:
        return self.states[:, self.probabilities.argmax()]


def starting(numeric: NumericModel, initial: Initial) -> Start:
    """The checked start of a method that can begin from a distribution."""
    if not isinstance(initial, HasStates):
        return Start(numeric.start(initial)[:, None], np.ones(1))
    states, probabilities = initial.last_distribution(numeric.species)
    if not probabilities.sum() > 0:
        raise ModelError("The earlier result has no surviving run to start from.")
    states, merged = np.unique(states, axis=1, return_inverse=True)
    probabilities = np.bincount(merged.ravel(), probabilities)
    possible = numeric.allows(states) & ~numeric.faults(states, numeric.rates(states)).any(axis=0)
    if probabilities[~possible].sum() > DISALLOWED_CHANCE:
        worst = states[:, np.where(possible, 0, probabilities).argmax()]
        opening = f"The earlier result gives a chance to {numeric.describe(worst)}, which this model does not allow. "
        numeric.check(worst[:, None], opening=opening)
        raise ImpossibleState(f"{opening}It is above a limit.")
    kept = possible & (probabilities > 0)
    return Start(states[:, kept], probabilities[kept] / probabilities[kept].sum())
