"""The right side of closed equations, as a function of floats."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from momentlab.core.numeric.form import constants_in_time
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError

from .closure import Closure
from .hierarchy import Hierarchy, cumulant_slopes
from .integration import Breakdown
from .tallies import RoundTallies, in_no_rate, round_tallies
from .tape import Tape


class UndefinedStart(ModelError):
    """The closed equations have no value at the starting moments."""


def _slopes(hierarchy: Hierarchy, closure: Closure | RoundTallies, inputs: Sequence[Any]) -> list[Any]:
    """The rate of change of each cumulant. `inputs` are the cumulants, and then the constants in the rates."""
    indices = hierarchy.indices
    central = closure.central(dict(zip(indices, inputs)), hierarchy.needed)
    coefficients = hierarchy.code.function(*inputs[: len(hierarchy.species)], *inputs[len(indices) :])
    slopes = [0] * len(indices)
    for term in hierarchy.terms:
        moment = central.get(term.moment, 1)  # the moment of order 0 is in no table
        slopes[term.equation] += term.weight * moment * coefficients[term.coefficient]
    return list(cumulant_slopes(dict(zip(indices, slopes)), central).values())


@lru_cache(maxsize=64)
def _tape(hierarchy: Hierarchy, closure: Closure | RoundTallies) -> Tape | None:
    """None for a closure of the user's own that holds a function, such as a root or a maximum."""
    try:
        return Tape(partial(_slopes, hierarchy, closure), len(hierarchy.indices) + len(hierarchy.code.constants))
    except TypeError:
        return None


class Slope:
    """The rate of change of the state, which is an array of cumulants. Where it has no value it raises Breakdown."""

    def __init__(self, model: Model, hierarchy: Hierarchy, closure: Closure | RoundTallies) -> None:
        self._hierarchy = hierarchy
        self._closure = closure
        self._constants = constants_in_time(model, hierarchy.code)
        tape = _tape(hierarchy, closure)
        self._function = tape.player() if tape else self._in_python

    def __call__(self, time: float, state: np.ndarray) -> np.ndarray:
        slopes = self.unchecked(time, state)
        if not np.isfinite(slopes.sum()):
            self._check_closure(state)
        return slopes

    def unchecked(self, time: float, state: np.ndarray) -> np.ndarray:
        """NaN where there is no value."""
        return self._function(np.concatenate([state, self._constants(time)]))

    def _in_python(self, inputs: np.ndarray) -> np.ndarray:
        try:
            return np.array(_slopes(self._hierarchy, self._closure, list(inputs)), dtype=float)
        except (ArithmeticError, ValueError, TypeError):  # the last is from a complex number
            return np.full(len(self._hierarchy.indices), np.nan)

    def _check_closure(self, state: np.ndarray) -> None:
        """Work out the closure in Python's floats, whose exceptions tell what went wrong."""
        try:
            central = self._closure.central(dict(zip(self._hierarchy.indices, state.tolist())), self._hierarchy.needed)
            is_infinite = np.isinf(np.array(list(central.values()), dtype=float)).any()
        except OverflowError:
            is_infinite = True
        except (ArithmeticError, ValueError, TypeError):
            raise Breakdown("a moment that it needs to be positive reaches zero") from None
        if is_infinite:
            raise Breakdown("the moments blow up")

    def coefficients(self, time: float, state: np.ndarray) -> np.ndarray:
        """The rates' Taylor coefficients about the means."""
        means = state[: len(self._hierarchy.species)]
        return np.array(self._hierarchy.code.function(*means, *self._constants(time)))

    def is_defined(self, state: np.ndarray) -> bool:
        return bool(np.isfinite(self.unchecked(0.0, state)).all())


def slope_from(state: np.ndarray, model: Model, hierarchy: Hierarchy, closure: Closure) -> Slope:
    """A slope that is defined at the starting state, or else the reason why there is none."""
    absent = [i for i in range(len(model.species)) if state[i] == 0]
    absent_tallies = tuple(i for i in in_no_rate(model) if i in absent)
    if closure.divides and absent_tallies:
        slope = Slope(model, hierarchy, round_tallies(closure, hierarchy, absent_tallies))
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
