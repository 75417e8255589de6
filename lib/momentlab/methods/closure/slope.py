"""The right side of closed equations, as a function of floats."""

import numpy as np

from momentlab.core.numeric.form import constants_in_time
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError

from .closure import Closure
from .hierarchy import Hierarchy, cumulant_slopes
from .integration import Breakdown
from .tallies import RoundTallies, in_no_rate


class UndefinedStart(ModelError):
    """The closed equations have no value at the starting moments."""


class Slope:
    """The rate of change of the state: the hierarchy's terms, summed as arrays."""

    def __init__(self, model: Model, hierarchy: Hierarchy, closure: Closure | RoundTallies) -> None:
        self._hierarchy = hierarchy
        self._closure = closure
        self._constants = constants_in_time(model, hierarchy.code)
        self._moments = hierarchy.indices + hierarchy.needed
        place = {index: k for k, index in enumerate(self._moments, start=1)}  # place 0 has the moment of order 0
        terms = hierarchy.terms
        self._equations = np.array([term.equation for term in terms], dtype=int)
        self._weights = np.array([term.weight for term in terms], dtype=float)
        self._coefficient_places = np.array([term.coefficient for term in terms], dtype=int)
        self._moment_places = np.array([place.get(term.moment, 0) for term in terms], dtype=int)

    def __call__(self, time: float, state: np.ndarray) -> list[float]:
        indices = self._hierarchy.indices
        try:
            central = self._closure.central(dict(zip(indices, state.tolist())), self._hierarchy.needed)
            moments = np.array([1.0, *(central[index] for index in self._moments)], dtype=float)
        except OverflowError:
            raise Breakdown("the moments blow up") from None
        except (ZeroDivisionError, ValueError, TypeError):  # the last is from a complex number
            raise Breakdown("a moment that it needs to be positive reaches zero") from None
        coefficients = self.coefficients(time, state)
        terms = self._weights * coefficients[self._coefficient_places] * moments[self._moment_places]
        slopes = np.bincount(self._equations, terms, len(indices)).tolist()
        return list(cumulant_slopes(dict(zip(indices, slopes)), central).values())

    def coefficients(self, time: float, state: np.ndarray) -> np.ndarray:
        """The rates' Taylor coefficients about the means."""
        means = state[: len(self._hierarchy.species)]
        return np.array(self._hierarchy.code.function(*means, *self._constants(time)))

    def is_defined(self, state: np.ndarray) -> bool:
        try:
            return bool(np.isfinite(self(0.0, state)).all())
        except Breakdown:
            return False


def slope_from(state: np.ndarray, model: Model, hierarchy: Hierarchy, closure: Closure) -> Slope:
    """A slope that is defined at the starting state, or else the reason why there is none."""
    absent = [i for i in range(len(model.species)) if state[i] == 0]
    absent_tallies = [i for i in absent if i in in_no_rate(model)]
    if closure.divides and absent_tallies:
        slope = Slope(model, hierarchy, RoundTallies(closure, hierarchy, absent_tallies))
        absent = [i for i in absent if i not in absent_tallies]
    else:
        slope = Slope(model, hierarchy, closure)
    if slope.is_defined(state):
        return slope

    names = " and ".join(model.species[i] for i in absent)
    fact = f"the mean of {names} is 0" if len(absent) == 1 else f"the means of {names} are 0"
    where = f"at the start, where {fact}" if absent else "at the start"
    advice = f"Start with {names} above 0" if absent else "Start elsewhere"
    if not np.isfinite(slope.coefficients(0.0, state)).all():
        raise UndefinedStart(
            f"A rate has no Taylor series {where}: it holds a fractional power, a logarithm or a quotient that is "
            f"not smooth there. {advice}."
        )
    raise UndefinedStart(
        f"The {closure.name} closure divides by zero {where}. {advice}, or use a closure that does not divide, "
        "such as normal."
    )
