"""Closed equations through time.

The equations are always integrated as cumulants, even if they were derived for raw moments, because at large counts a
variance is lost in the difference of two raw moments. The state is an array with an entry for each of the hierarchy's
indices, so it begins with the means.

The integration stops at a negative mean or variance, or at a mean above its limit. It goes on through the other
impossible moments of feasibility.py, which only give a warning.
"""

import math
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.integrate import OdeSolver
from scipy.optimize import bisect

from momentlab import limits
from momentlab.core.numeric.dependence import acting
from momentlab.core.numeric.form import NumericModel, numeric_form
from momentlab.core.numeric.starts import Initial
from momentlab.core.numeric.structure import Lattice
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, ClosureWarning, ModelError
from momentlab.methods.projection.reachability import check_reachable

from . import rules
from .closure import Closure
from .feasibility import FeasibilityTest
from .hierarchy import Hierarchy
from .integration import IntegrationFailure, solver_steps
from .results import ClosedResult, Failure, Trajectory
from .right_hand_side import DividesByZero, checked_right_hand_side
from .start import Cumulants, initial_state

BOUND_TOLERANCE = 1e-8  # A bound may be passed by this fraction of the mean, which is within the integration's error.
FAILURE_TIME_TOLERANCE = 1e-9  # The time of a failure is found to this relative accuracy.
BATCH_NUMBERS = 50_000  # Feasibility is tested on batches of states with this many numbers, which fit in the cache.
SWITCH_FRACTIONS = np.geomspace(1e-5, 0.5, 30)  # A switch of closures is considered at these fractions of the time.


def solve(
    model: Model,
    hierarchy: Hierarchy,
    closure: Closure,
    initial: Initial | ClosedResult,
    times: Any,
    cumulants: Cumulants | None,
) -> Trajectory:
    """The cumulants at `times`, with a ClosureWarning if the integration fails or the moments are not feasible."""
    times = inputs.output_times(times)
    state, counts = initial_state(model, hierarchy.indices, initial, cumulants)
    if counts is not None:
        check_reachable(numeric_form(model), counts, times[-1])
    from_zero = initial.counters_from_zero if isinstance(initial, ClosedResult) else ()
    try:
        result = trajectory(model, hierarchy, closure, state, times, from_zero=from_zero)
    except DividesByZero as refusal:
        advice = _advice_to_switch_closures(model, hierarchy, closure, state, times[-1])
        raise ModelError(f"{refusal}{advice}") from None
    sentences = list(result.remarks)
    if result.failure:
        lost = "Values" if all(np.isnan(result.mean(name)[-1]) for name in model.species) else "Its values"
        sentences.insert(0, f"{result.failure} {lost} from there on are NaN.")
    if sentences:
        warnings.warn(" ".join(sentences), ClosureWarning, stacklevel=3)
    return result


def trajectory(
    model: Model,
    hierarchy: Hierarchy,
    closure: Closure,
    state: np.ndarray,
    times: np.ndarray,
    checks_path: bool = True,
    from_zero: Sequence[str] = (),
    budget: float = math.inf,
) -> Trajectory:
    """Integrate from a `state` that has been checked. Any failure is recorded in the result, and gives no warning.

    With `checks_path`, feasibility is tested at every step, and otherwise only at `times`. `from_zero` names the
    counters that started at 0 in an earlier trajectory, which this one continues. `budget` limits the number of
    steps, as in `solver_steps_in_piece`.
    """
    numeric = numeric_form(model)
    means = state[: len(model.species)]
    closure.check_start(model, means)
    counters = np.flatnonzero(np.isin(model.species, acting(model), invert=True)).tolist()  # these are in no rate
    at_zero = tuple(i for i in counters if means[i] == 0 or model.species[i] in from_zero)
    # A trial step may overflow, and the solver may complain of it. What matters is reported as a failure.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("default", AccuracyWarning)
        state = np.array(list(closure.consistent_cumulants(dict(zip(hierarchy.indices, state))).values()), dtype=float)
        rhs = checked_right_hand_side(state, model, hierarchy, closure, at_zero)
        solution = solver_steps(rhs, hierarchy.indices, state, numeric, times[-1], budget)
        if numeric.varies_in_time:
            solution = _checking_rates(solution, numeric, np.floor(means).astype(np.int64))
        monitor = _FeasibilityMonitor(FeasibilityTest(model, hierarchy.indices, state))
        if checks_path:
            solution = monitor.over(solution)
        values, failure, steps = _values_at_times(model, hierarchy, counters, solution, state, times)
        violation = monitor.first_violation(times, values)
    names = tuple(model.species[i] for i in at_zero)
    cumulants = dict(zip(hierarchy.indices, values.T))
    return Trajectory(model, closure.name, cumulants, times, failure, violation, names, steps)


def _values_at_times(
    model: Model,
    hierarchy: Hierarchy,
    counters: list[int],
    solution: Iterator[OdeSolver],
    state: np.ndarray,
    times: np.ndarray,
) -> tuple[np.ndarray, Failure | None, int]:
    """The state at each time, from the solver's dense output, the failure if there is one, and the number of steps.

    The array has a row for each time, which is NaN after a failure. The failure of one of the `counters` does not
    stop the other species, since they do not depend on it.
    """
    others = [i for i in range(len(model.species)) if i not in counters]
    conditions = _StoppingConditions(model, hierarchy, others)
    counter_conditions = _StoppingConditions(model, hierarchy, counters)
    values = np.full((len(times), len(state)), np.nan)
    values[times == 0] = state
    time, steps = 0.0, 0
    first = bisect_right(times, 0)  # the first row that is still to be filled
    failure = counter_failure = None
    with progress("integrating", times[-1]) as bar:
        try:
            for solver in solution:
                steps += 1
                if solver.t >= times[first]:
                    last = bisect_right(times, solver.t)
                    values[first:last] = solver.dense_output()(times[first:last]).T
                    first = last
                if counters and not counter_failure and counter_conditions.is_violated(solver.y):
                    counter_failure = counter_conditions.crossing(solver.dense_output(), time, solver.t)
                if conditions.is_violated(solver.y):
                    failure = conditions.crossing(solver.dense_output(), time, solver.t)
                    break
                bar.update(solver.t - time)
                time = solver.t
        except IntegrationFailure as cause:
            failure = time, str(cause)

    if counter_failure:
        holds_counter = np.array(hierarchy.indices)[:, counters].any(axis=1)
        values[np.ix_(times > counter_failure[0], holds_counter)] = np.nan
    if failure:
        values[times > failure[0]] = np.nan
    never_negative = hierarchy.mean_and_variance_positions.ravel()
    values[:, never_negative] = np.maximum(values[:, never_negative], 0)  # they may be below 0 by BOUND_TOLERANCE
    return values, failure or counter_failure, steps


class _StoppingConditions:
    """The bounds on the means and variances of the species at the positions `species`.

    Each entry of the state has a lower and an upper bound, most of which are infinite.
    """

    def __init__(self, model: Model, hierarchy: Hierarchy, species: list[int]) -> None:
        self._names = model.species
        self._species_of = np.argmax(hierarchy.indices, axis=1)  # for each mean and variance in the state
        self._lower = np.full(len(hierarchy.indices), -np.inf)
        self._lower[hierarchy.mean_and_variance_positions[:, species]] = 0
        self._upper = np.full(len(hierarchy.indices), np.inf)
        self._upper[species] = numeric_form(model).ceilings[species]

    def _margins(self, state: np.ndarray) -> np.ndarray:
        """The distance from each entry to its nearer bound, which is negative beyond it."""
        allowance = BOUND_TOLERANCE * (1 + abs(state[self._species_of]))
        return np.minimum(state - self._lower, self._upper - state) + allowance

    def is_violated(self, state: np.ndarray) -> bool:
        """Whether some entry is beyond its bound. This is called at every step, so a quick test comes first."""
        is_outside = np.count_nonzero(state < self._lower) or np.count_nonzero(state > self._upper)
        return bool(is_outside and self._margins(state).min() < 0)

    def crossing(self, path: Callable[[float], np.ndarray], begin: float, end: float) -> Failure:
        """When and how `path(time)` crosses a bound, in a step that ends beyond one. Bisection finds the time."""

        def margin(time: float) -> float:
            return self._margins(path(time)).min()

        position = self._margins(path(end)).argmin()
        what = "mean" if position < len(self._names) else "variance"
        how = "turns negative" if path(end)[position] < 0 else "passes its limit, which closures ignore"
        if margin(begin) > 0 > margin(end):
            end = bisect(margin, begin, end, xtol=FAILURE_TIME_TOLERANCE * end)
        return end, f"the {what} of {self._names[self._species_of[position]]} {how}"


class _FeasibilityMonitor:
    """Tests the moments at each of the solver's steps until it finds a violation. Testing in batches is quicker."""

    def __init__(self, test: FeasibilityTest) -> None:
        self._test = test
        self._batch: list[tuple[float, np.ndarray]] = []
        self._violations: list[Failure] = []

    def over(self, solution: Iterator[OdeSolver]) -> Iterator[OdeSolver]:
        """Pass on the solver's steps, and keep each state for the test."""
        for solver in solution:
            if not self._violations:
                self._batch.append((solver.t, solver.y))
            if len(self._batch) * solver.n >= BATCH_NUMBERS:
                self._check(*zip(*self._batch))
                self._batch = []
            yield solver

    def first_violation(self, times: np.ndarray, values: np.ndarray) -> Failure | None:
        """The earliest violation at a step or at one of the `times`, up to the last complete row of `values`."""
        if self._batch:
            self._check(*zip(*self._batch))
        is_complete = ~np.isnan(values).any(axis=1)
        self._check(times[is_complete], values[is_complete])
        last_time = times[is_complete].max(initial=-np.inf)
        return min((violation for violation in self._violations if violation[0] <= last_time), default=None)

    def _check(self, times: Any, states: Any) -> None:
        if violation := self._test.first_violation(np.asarray(states)):
            self._violations.append((times[violation[0]], violation[1]))


def _checking_rates(solution: Iterator[OdeSolver], numeric: NumericModel, start: np.ndarray) -> Iterator[OdeSolver]:
    """Pass on the solver's steps, but refuse a rate that becomes invalid in time, at whole counts near the mean."""
    lattice = Lattice(numeric.model)
    for solver in solution:
        mean = solver.y[lattice.free].clip(0, limits.COUNT)
        states = lattice.nearest(start, np.column_stack([np.floor(mean), np.ceil(mean)]))
        was_valid = numeric.allows(states) & ~numeric.invalid_rates(states, numeric.rates(states)).any(axis=0)
        numeric.check(states[:, was_valid], (solver.t_old + solver.t) / 2)
        yield solver


def _advice_to_switch_closures(
    model: Model, hierarchy: Hierarchy, closure: Closure, state: np.ndarray, end: float
) -> str:
    """Advice to start with the normal closure, which does not divide, and to switch to `closure` at a stated time.

    Dividing by small means is inaccurate, so the time is the first by which each mean has reached 1, or half its
    greatest value. If some mean never leaves 0, there is no advice.
    """
    normal = rules.named(rules.normal_counterpart(closure), model, hierarchy)
    times = np.array([float(f"{time:.2g}") for time in end * SWITCH_FRACTIONS])
    early = trajectory(model, hierarchy, normal, state, times)
    means = np.nan_to_num(np.column_stack([early.mean(name) for name in acting(model)]))
    has_grown = (np.maximum.accumulate(means) > np.minimum(1, means.max(axis=0) / 2)).all(axis=1)
    if not has_grown.any():
        return ""
    time = times[has_grown.argmax()]
    advice = (
        f" Or try such a closure for the first part of the time: early = equations.close({normal.name!r})"
        f".solve(initial, [{time:g}]), and then closed.solve(early, times), with times counted from {time:g}."
    )
    if model.varies_in_time:
        advice += f" Time starts again, so the second model needs {model.time} + {time:g} for {model.time}."
    return f"{advice} If that fails too, switch later, or use the {normal.name} closure throughout."
