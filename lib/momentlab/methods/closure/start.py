"""The cumulants at time 0: from counts, from means and cumulants that the user gives, or from an earlier result."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.core.numeric.form import numeric_form, start_formulas
from momentlab.core.numeric.starts import HasStates, Initial, ProbabilityVector, check_species, starting
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import AccuracyWarning, ModelError

from .conditional import Conditional, binary_species
from .feasibility import TOLERANCE, FeasibilityTest, in_words
from .results import ClosedResult, is_mean_or_variance
from .rules import CLOSURES

Cumulants = Mapping[tuple[str, ...], Any]  # as the user gives them: {("I", "I"): 5.5}


def initial_state(
    model: Model, indices: list[Index], initial: Initial | ClosedResult, cumulants: Cumulants | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The cumulants at `indices`, and nearby whole counts at which to check the rates (None if those are invalid)."""
    numeric = numeric_form(model)
    if isinstance(initial, HasStates | ClosedResult) and cumulants is not None:
        raise ModelError("An earlier result has cumulants of its own. To give others, give initial as means.")
    if isinstance(initial, ClosedResult):
        state = _from_result(model, indices, initial)
    elif isinstance(initial, HasStates) or (not cumulants and _is_whole(model, initial)):
        start = starting(numeric, initial)
        return cumulants_of(start, indices), start.likeliest
    else:
        state = _from_user(model, indices, initial, cumulants or {})
    counts = np.floor(state[: len(model.species), None].clip(0, numeric.ceilings[:, None])).astype(np.int64)
    return state, None if numeric.invalid_rates(counts, numeric.rates(counts)).any() else counts[:, 0]


def cumulants_of(start: ProbabilityVector, indices: list[Index]) -> np.ndarray:
    """The cumulants of a distribution. They are found from its moments about the mean, which do not cancel."""
    mean = start.states @ start.probabilities
    if len(start.probabilities) == 1:
        return np.append(mean, np.zeros(len(indices) - len(mean)))
    offsets = list(start.states - mean[:, None])
    central = {index: algebra.power(offsets, index) @ start.probabilities for index in indices}
    state = np.array(list(algebra.cumulants(central).values()))
    state[: len(mean)] = mean
    return state


def _is_whole(model: Model, initial: Values) -> bool:
    """Whether every starting value is a whole number, and so can be a count."""
    means = map(model.bindings.apply, start_formulas(model, initial))
    return all(mean.is_number and inputs.nearest_whole(mean) is not None for mean in means)


def _from_user(model: Model, indices: list[Index], initial: Values, cumulants: Cumulants) -> np.ndarray:
    """The state from given means and cumulants. One that is not given is 0, unless it follows from the others."""
    known = {}
    for index, name, mean in zip(indices, model.species, start_formulas(model, initial)):
        known[index] = float(inputs.exact(model.bindings.apply(mean), f"The start of {name}"))
    advice = "Name a species once for each order, as in {('X', 'X'): 4} for a variance. The means belong in initial."
    if not isinstance(cumulants, Mapping):
        raise ModelError(f"cumulants must be a mapping. {advice}")
    for names, value in cumulants.items():
        if not isinstance(names, tuple) or len(names) < 2:
            raise ModelError(f"{names!r} names no cumulant of order 2 or more. {advice}")
        positions = [model.position(name) for name in names]
        index = tuple(positions.count(i) for i in range(len(model.species)))
        if index not in indices:
            raise ModelError(f"The cumulant {names} is above the order of the equations, which is {sum(indices[-1])}.")
        what = f"The cumulant {names}"
        number = float(inputs.exact(model.bindings.apply(model.fixed_formula(value, what)), what))
        if known.setdefault(index, number) != number:
            raise ModelError(f"{what} is given twice, with its names in another order and with another value.")
    completed = _completed(model, indices, known)
    for index, given in known.items():
        if abs(given - completed[index]) > TOLERANCE * (1 + abs(given)):
            names = tuple(name for name, power in zip(model.species, index) for _ in range(power))
            raise ModelError(
                f"The cumulant {names} must be {completed[index]:g}, which follows from the others for a species that "
                "is 0 or 1. Leave it out."
            )
    state = np.array(list(completed.values()), dtype=float)
    if violation := FeasibilityTest(model, indices, state).first_violation(state[None]):
        raise ModelError(f"No population has these starting moments: {violation[1]}.")
    return state


def _from_result(model: Model, indices: list[Index], earlier: ClosedResult) -> np.ndarray:
    """The state from an earlier result. Species are matched by name, and one that it lacks starts at 0."""
    check_species(model.species, earlier.model)
    known = {}
    for index, value in earlier.last_cumulants().items():
        powers = dict(zip(earlier.model.species, index))
        here = tuple(powers.get(name, 0) for name in model.species)
        if sum(here) == sum(index):
            known[here] = value
    if np.isnan(list(known.values())).any():
        raise ModelError("The earlier closure failed before its last time, and has no moments there to start from.")
    if any(value < 0 for index, value in known.items() if is_mean_or_variance(index)):
        raise ModelError("The earlier result has a negative mean or variance, so it cannot be a start.")
    if earlier.order < sum(indices[-1]):
        message = f"The earlier result stops at order {earlier.order}, so the higher cumulants start at 0."
        warnings.warn(message, AccuracyWarning, stacklevel=5)
        known = _completed(model, indices, known)
    return np.array([known.get(index, 0.0) for index in indices])


def _completed(model: Model, indices: list[Index], known: Moments) -> Moments:
    """The cumulants at `indices`. One that is not known is 0, unless g² = g fixes it, for a species with the limit 1.

    That holds at the start under any closure, though only the conditional ones keep it true afterwards.
    """
    cumulants = {index: known.get(index, 0.0) for index in indices}
    if not binary_species(model):
        return cumulants
    identities = Conditional.of(CLOSURES["normal"], model)
    means = np.array(list(cumulants.values()))
    genes = []
    for group in identities.exclusive:
        total = means[list(group)].sum()
        if abs(total - round(total)) > TOLERANCE:
            names = in_words([model.species[i] for i in group])
            raise ModelError(
                f"{names} are each 0 or 1 and their total never changes, so their means cannot add up to {total:g}. "
                "For the forms of one gene, give means that add up to 1."
            )
        if round(total) <= 1:  # otherwise several of them are 1 together
            genes.append(group)
    return replace(identities, exclusive=tuple(genes)).consistent_cumulants(cumulants)
