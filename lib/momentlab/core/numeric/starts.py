"""Where a process starts: at known counts, or in the last distribution of an earlier result."""

import warnings
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import ImpossibleState, ModelError

from .form import NumericModel

DISALLOWED_TOLERANCE = 1e-12  # the probability that an earlier result may have on states that the new model forbids


class HasStates:
    """A result that knows the probability of each state, so that another calculation can start from it."""

    model: Model

    def last_counts(self, species: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Internal: the last counts of some species, shaped (species, n), and the probability of each column."""
        raise NotImplementedError


Initial = Values | HasStates


class ProbabilityVector(NamedTuple):
    """Distinct `states`, shaped (species, n), with `probabilities` that add up to 1."""

    states: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def at(cls, state: np.ndarray) -> "ProbabilityVector":
        return cls(state[:, None], np.ones(1))

    @classmethod
    def merged(cls, states: np.ndarray, probabilities: np.ndarray) -> "ProbabilityVector":
        """The distribution in which the probabilities of repeated states are added up."""
        distinct, places = np.unique(states, axis=1, return_inverse=True)
        return cls(distinct, np.bincount(places.ravel(), probabilities))

    @property
    def likeliest(self) -> np.ndarray:
        return self.states[:, self.probabilities.argmax()]

    def given(self, event: np.ndarray) -> "ProbabilityVector":
        """The distribution conditioned on being in one of the states that `event` marks."""
        return ProbabilityVector(self.states[:, event], self.probabilities[event] / self.probabilities[event].sum())

    def marginal(self, model: Model, part: Model) -> "ProbabilityVector":
        """The marginal distribution of the species in a part of the model."""
        return self.merged(self.states[[model.position(name) for name in part.species]], self.probabilities)


def starting(numeric: NumericModel, initial: Initial) -> ProbabilityVector:
    """The checked start of a method that can begin from a distribution."""
    if not isinstance(initial, HasStates):
        return ProbabilityVector.at(numeric.start(initial))
    check_species(numeric.species, initial.model)
    is_shared = np.isin(numeric.species, initial.model.species)
    counts, probabilities = initial.last_counts(list(compress(numeric.species, is_shared)))
    if not probabilities.sum() > 0:
        raise ModelError("The earlier result has no surviving run to start from.")
    states = np.zeros((len(numeric.species), len(probabilities)), dtype=np.int64)
    states[is_shared] = counts
    start = ProbabilityVector.merged(states, probabilities)
    states, probabilities = start
    possible = numeric.allows(states) & ~numeric.invalid_rates(states, numeric.rates(states)).any(axis=0)
    if probabilities[~possible].sum() > DISALLOWED_TOLERANCE:
        worst = states[:, np.where(possible, 0, probabilities).argmax()]
        opening = (
            f"The earlier result gives a probability to {numeric.describe(worst)}, which this model does not allow. "
        )
        numeric.check(worst[:, None], opening=opening)
        raise ImpossibleState(f"{opening}It is above a limit.")
    return start.given(possible & (probabilities > 0))


def check_species(species: Sequence[str], earlier: Model) -> None:
    """A model may add species, which start at 0, or drop some. If it does both, a species was probably renamed."""
    added = [name for name in species if name not in earlier.species]
    dropped = [name for name in earlier.species if name not in species]
    if not added or not dropped:
        return
    message = (
        f"The earlier result has {', '.join(dropped)}, which this model lacks, and this model has {', '.join(added)}, "
        "which would start at 0. Give a species the same name in both"
    )
    differs_in_case = set(map(str.casefold, added)) & set(map(str.casefold, dropped))
    if differs_in_case or len(added) == len(species):
        raise ModelError(f"{message}, or give initial as counts.")
    warnings.warn(f"{message}, unless that is meant.", stacklevel=4)
