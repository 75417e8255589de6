"""The right-hand side of closed equations, as a function of floats for the ODE solver.

The state is an array of cumulants. Each evaluation takes three steps. The closure gives the central moments, the higher
ones too. The terms (d) of hierarchy.py are added up, with the rates' Taylor coefficients at the present means. Then
equation (e) of that file turns the sums into the derivatives of the cumulants.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.core.numeric.form import constants_in_time
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError

from .closure import Closure
from .feasibility import in_words
from .hierarchy import Hierarchy, cumulant_derivatives, indices_above
from .integration import IntegrationFailure
from .rules import normal_counterpart
from .tape import Tape

# A raw moment may exceed the central one by this factor, and a float still leaves the central one ten digits.
MAX_CANCELLATION = 1e6
EXTENDED_DIGITS = 100  # Beyond that, this many digits are used. Order 6 at counts of 1e15 loses about half of them.


class UndefinedStart(ModelError):
    """The closed equations have no value at the starting moments."""


class DividesByZero(UndefinedStart):
    """The equations are undefined at the start because the closure divides by a mean that is 0."""


def _derivatives(
    hierarchy: Hierarchy, closure: "Closure | CounterClosure", inputs: Sequence[Any], is_precise: bool = False
) -> list[Any]:
    """The time derivative of each cumulant. `inputs` holds the cumulants, and then the constants in the rates.

    With `is_precise`, the closure is evaluated to EXTENDED_DIGITS.
    """
    indices = hierarchy.indices
    if is_precise:
        with mpmath.workdps(EXTENDED_DIGITS):
            precise = closure.central_moments(dict(zip(indices, map(mpmath.mpf, inputs))), hierarchy.needed)
        central = {index: float(moment) for index, moment in precise.items()}
    else:
        central = closure.central_moments(dict(zip(indices, inputs)), hierarchy.needed)
    coefficients = hierarchy.coefficient_code.function(*inputs[: len(hierarchy.species)], *inputs[len(indices) :])
    derivatives = [0] * len(indices)
    for term in hierarchy.terms:
        moment = central.get(term.moment, 1)  # the moment of order 0 is in no table
        derivatives[term.equation] += term.weight * moment * coefficients[term.coefficient]
    of_moments = closure.consistent_derivatives(dict(zip(indices, derivatives)), inputs[: len(hierarchy.species)])
    return list(cumulant_derivatives(of_moments, central).values())


@lru_cache(maxsize=64)
def _tape(hierarchy: Hierarchy, closure: "Closure | CounterClosure") -> Tape | None:
    """A recording of `_derivatives`, or None if the user's closure holds a function such as a root or a maximum."""
    inputs = len(hierarchy.indices) + len(hierarchy.coefficient_code.constants)
    try:
        return Tape(partial(_derivatives, hierarchy, closure), inputs)
    except TypeError:
        return None


class RightHandSide:
    """The function f in state' = f(time, state). It raises IntegrationFailure where the closure is undefined."""

    def __init__(self, model: Model, hierarchy: Hierarchy, closure: "Closure | CounterClosure") -> None:
        self._hierarchy = hierarchy
        self._closure = closure
        self._constants = constants_in_time(model, hierarchy.coefficient_code)
        tape = _tape(hierarchy, closure)
        self._function = tape.evaluator() if tape else self._in_python
        # The named closures never form raw moments. A user's closure may, and needs more digits at large counts.
        self._may_cancel = type(closure) is Closure and closure.basis == "moment" and bool(hierarchy.needed)
        self._variance_positions = hierarchy.mean_and_variance_positions[-1]

    def __call__(self, time: float, state: np.ndarray) -> np.ndarray:
        derivatives = self.unchecked(time, state)
        if not math.isfinite(derivatives.dot(derivatives)):  # this is far quicker than np.isfinite
            self._check_closure(state)
        return derivatives

    def unchecked(self, time: float, state: np.ndarray) -> np.ndarray:
        """The derivatives, with NaN and no exception where they are undefined."""
        inputs = np.concatenate([state, self._constants(time)])
        if self._may_cancel and self._cancellation(state) > MAX_CANCELLATION:
            return self._in_python(inputs, is_precise=True)
        return self._function(inputs)

    def _cancellation(self, state: np.ndarray) -> float:
        """About how many times the highest raw moment exceeds the central one."""
        means = abs(state[: len(self._variance_positions)])
        return float(
            (means**2 / (1 + means + abs(state[self._variance_positions]))).max() ** (self._hierarchy.highest / 2)
        )

    def _in_python(self, inputs: np.ndarray, is_precise: bool = False) -> np.ndarray:
        """The derivatives without the tape, which is far slower."""
        try:
            return np.array(_derivatives(self._hierarchy, self._closure, list(inputs), is_precise), dtype=float)
        except (ArithmeticError, ValueError, TypeError):  # a complex number raises the TypeError
            return np.full(len(self._hierarchy.indices), np.nan)

    def _check_closure(self, state: np.ndarray) -> None:
        """Evaluate the closure in Python's floats, whose exceptions tell what went wrong."""
        cumulants = dict(zip(self._hierarchy.indices, state.tolist()))
        try:
            central = self._closure.central_moments(cumulants, self._hierarchy.needed)
            is_infinite = np.isinf(np.array(list(central.values()), dtype=float)).any()
        except OverflowError:
            is_infinite = True
        except (ArithmeticError, ValueError, TypeError):
            raise IntegrationFailure("a moment that it needs to be positive reaches zero") from None
        if is_infinite:
            raise IntegrationFailure("the moments blow up")

    def coefficients(self, time: float, state: np.ndarray) -> np.ndarray:
        """The rates' Taylor coefficients about the means."""
        means = state[: len(self._hierarchy.species)]
        return np.array(self._hierarchy.coefficient_code.function(*means, *self._constants(time)))


def checked_right_hand_side(
    state: np.ndarray, model: Model, hierarchy: Hierarchy, closure: Closure, counters: tuple[int, ...]
) -> RightHandSide:
    """The right-hand side, if it is defined at the starting `state`. Otherwise raise UndefinedStart with the cause.

    `counters` has the positions of the counters that started at 0. A closure that divides by means leaves them out.
    """
    at_zero = [i for i in range(len(model.species)) if state[i] == 0]
    if closure.divides and counters:
        rhs = RightHandSide(model, hierarchy, _counter_closure(closure, hierarchy, counters))
        at_zero = [i for i in at_zero if i not in counters]
    else:
        rhs = RightHandSide(model, hierarchy, closure)
    if np.isfinite(rhs.unchecked(0.0, state)).all():
        return rhs

    names = in_words([model.species[i] for i in at_zero])
    fact = f"the mean of {names} is 0" if len(at_zero) == 1 else f"the means of {names} are 0"
    where = f"at the start, where {fact}" if at_zero else "at the start"
    advice = f"Start with {names} above 0" if at_zero else "Start elsewhere"
    if not np.isfinite(rhs.coefficients(0.0, state)).all():
        raise UndefinedStart(
            f"A rate has no Taylor series {where}: it holds a fractional power, a logarithm or a quotient that is "
            f"not smooth there. {advice}."
        )
    raise DividesByZero(
        f"The {closure.name} closure divides by zero {where}. {advice}, or use a closure that does not divide, "
        f"such as {normal_counterpart(closure)}."
    )


class CounterClosure:
    """A stand-in for `closure`, which applies it only to the cumulants that involve none of the `counters`.

    A counter is a species that is in no rate, and so only counts what the others do. It usually starts at 0, where a
    closure that divides by means is undefined. But nothing depends on where it starts. So the closure is applied to the
    other species alone, and the counter's higher cumulants are found in one of two ways:

    - If a conservation law makes it a sum of the others, as R = N - S - I, they are those of that sum, exactly.
    - Otherwise they are 0, as in the normal closure. This choice affects the counter's variance, but not its mean.

    Cumulants are multilinear. So each needed one is a weighted sum of the other species' cumulants, with the weights in
    `_weights[index]`, and `_closed` lists the higher ones among those.
    """

    def __init__(self, closure: Closure, hierarchy: Hierarchy, counters: tuple[int, ...]) -> None:
        self._closure = closure
        self.consistent_derivatives = closure.consistent_derivatives
        forms = _conservation_weights(sp.Matrix(hierarchy.jumps), counters)
        self._weights = {index: algebra.multilinear(forms, index) for index in hierarchy.needed}
        self._closed = indices_above(hierarchy.order, {part for weights in self._weights.values() for part in weights})

    def central_moments(self, cumulants: Moments, needed: list[Index]) -> Moments:
        others = algebra.cumulants(self._closure.central_moments(cumulants, self._closed))
        higher = {
            index: sum(weight * others[part] for part, weight in self._weights[index].items()) for index in needed
        }
        return algebra.central(cumulants | higher)


_counter_closure = lru_cache(maxsize=64)(CounterClosure)  # so that its right-hand side is recorded only once


def _conservation_weights(jumps: sp.Matrix, counters: tuple[int, ...]) -> list[list[float]]:
    """A matrix whose row i writes species i, up to a constant, as a weighted sum of species that are not counters.

    `jumps` is the stoichiometry matrix, with a row for each transition. The weights w of a counter solve
    jumps_of_others w = its own column. If there is no solution, no conservation law fixes it, and its row is 0.
    """
    forms = sp.eye(jumps.cols)
    jumps_of_others = jumps.copy()
    for i in counters:
        jumps_of_others[:, i] = sp.zeros(jumps.rows, 1)
    inverse = jumps_of_others.pinv()
    for i in counters:
        form = inverse * jumps[:, i]
        is_conserved = jumps_of_others * form == jumps[:, i]
        forms[i, :] = form.T if is_conserved else sp.zeros(1, jumps.cols)
    return [[float(weight) for weight in form] for form in forms.tolist()]
