"""Every method on one model, with the reason for each that has to be left out.

An answer is an array shaped (quantities, times): the means, and then the variances. The long run has one column.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from momentlab.core.moments.results import Result
from momentlab.core.numeric.dependence import without_counters
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import Initial, ProbabilityVector, starting
from momentlab.core.numeric.structure import Extinct, Survival
from momentlab.core.symbolic.model import Model
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, ModelError, TooLarge
from momentlab.methods.closure import rules
from momentlab.methods.closure.conditional import binary_species
from momentlab.methods.closure.equations import ClosedEquations, cumulant_equations, linear_noise
from momentlab.methods.closure.hierarchy import hierarchy_of
from momentlab.methods.closure.results import Trajectory
from momentlab.methods.master_equation.distributions import Distribution
from momentlab.methods.master_equation.long_run.stationary import quasi_stationary, stationary
from momentlab.methods.master_equation.transient import transient
from momentlab.methods.series.expansion import asymptotics_with_work_limit, method_name
from momentlab.methods.simulation.gillespie import simulate
from momentlab.methods.simulation.sample import Simulation

from .long_run import LongRun, counts_for_the_long_run

MAX_EVENTS = 2e9  # A comparison may simulate this many events, which takes about a minute.
MAX_SERIES_WORK = 1e6  # Each linear system of the series may take this many operations, or some seconds.
MIN_SURVIVORS = 30  # With fewer runs alive, a standard error cannot be trusted.
# A closure seldom needs this many more steps than the linear noise approximation, unless it is failing or its
# equations are noisy with rounding. It then continues at a rough tolerance, and is given up at twice the total.
SPARE_STEPS = 500


class Answers:
    """`values[method]` is a method's answer, and `left_out[method]` the reason why it has none.

    `closed[method]` has a closure's equations, and `violations[method]` says how its moments were not feasible, if they
    were not.

    `reference` names the method by which the others are judged, if there is one. `standard_errors` has those of the
    simulation, and `ceilings` the largest count that each species can have. In the long run, `model` lacks the
    `counters`, which are the species that only count events.
    """

    def __init__(
        self,
        model: Model,
        initial: Initial,
        times: np.ndarray | None,
        extinct: Extinct | None,
        size: str | None,
        terms: int,
    ) -> None:
        self.counters: list[str] = []
        if times is None:
            model.require_constant_rates("Give times, since compare without them is about the long run.")
            counts = counts_for_the_long_run(model, initial, extinct)
            whole, model = model, without_counters(model, Survival(model, extinct).species)
            self.counters = [name for name in whole.species if name not in model.species]
            initial = {name: count for name, count in counts.items() if name in model.species}
        self.model = model
        self.initial: Any = initial  # in the long run, always counts
        self.start = starting(numeric_form(model), initial)
        self.times = times
        self.extinct = extinct
        self.size, self.terms = size, terms  # of the series
        self.values: dict[str, np.ndarray] = {}
        self.left_out: dict[str, str] = {}
        self.closed: dict[str, ClosedEquations] = {}
        self.violations: dict[str, list[str]] = {}
        self.reference: str | None = None
        self.standard_errors: np.ndarray | None = None
        self.truncation_error: float | None = None
        self.ceilings = numeric_form(model).ceilings
        self.long_run: LongRun | None = None
        self._outcomes: dict[Hashable, Any] = {}  # of `once`
        self._step_budget = math.inf

    def find_reference(self, max_states: int, runs: int, seed: int) -> None:
        """Solve the master equation, and simulate. Simulation is the reference if the master equation is too large."""
        exact = None
        try:
            if max_states == 0:
                raise TooLarge("The exact answer was not asked for, as max_states is 0.")
            exact = self._exact(max_states)
        except TooLarge as reason:
            self.left_out["exact"] = str(reason)
        if self.times is None:
            self.long_run = LongRun(self.model, self.start.likeliest, self.extinct, exact)
        self._attempt("simulation", partial(self._simulation, runs, seed))
        self.reference = next(iter(self.values), None)

    def try_approximations(self, orders: Sequence[int], also: Mapping[str, ClosedEquations]) -> None:
        """Try each closure, and the series."""
        constructors = {
            "mean field": partial(self.close, "normal", 1),
            "linear noise": partial(linear_noise, self.model),
        }
        names = [*rules.CLOSURES, *(rules.CONDITIONAL if binary_species(self.model) else [])]
        constructors |= {
            f"{name}, order {order}": partial(self.close, name, order) for order in orders for name in names
        }
        for method in also:
            if method in [*constructors, method_name(self.terms), "exact", "simulation"]:
                raise ModelError(f"also: {method!r} is the name of one of compare's own methods. Choose another.")
            constructors[method] = partial(also.__getitem__, method)

        with progress("comparing", len(constructors)) as bar:
            for method, make in constructors.items():
                self._attempt(method, partial(self._closure, method, make))
                bar.update(1)
            self._attempt(method_name(self.terms), partial(self.asymptotics, self.terms))

    def _closure(self, method: str, make: Callable[[], ClosedEquations]) -> np.ndarray:
        self.closed[method] = make()
        answer, self.violations[method] = self.solve(self.closed[method])
        return answer

    def _attempt(self, method: str, compute: Callable[[], np.ndarray]) -> None:
        """Keep a method's answer, or else the reason for its refusal."""
        try:
            self.values[method] = compute()
        except ModelError as reason:
            self.left_out[method] = str(reason)

    def answer_of(self, result: Result) -> np.ndarray:
        """A result's means and variances, as an answer. In the long run, only those at its last time are kept."""
        return self._moments(result)[:, -1 if self.times is None else 0 :]

    def _moments(self, result: Result) -> np.ndarray:
        """The means and variances at each of a result's times. At order 1 the variances are NaN."""
        table = result.to_pandas()
        return np.array([table.get(name, np.full(len(table), np.nan)) for name in quantities(self.model)], dtype=float)

    def _exact(self, max_states: int) -> Distribution:
        exact: Distribution
        if self.times is not None:
            exact = transient(self.model, self.initial, self.times, self.extinct, max_states=max_states)
        elif self.extinct:
            exact = quasi_stationary(self.model, self.extinct, self.initial, max_states=max_states)
        else:
            exact = stationary(self.model, self.initial, max_states=max_states)
        self.values["exact"] = self.answer_of(exact)
        self.truncation_error = float(np.max(exact.truncation_error))
        if self.truncation_error == 0:  # nothing was cut off, so these are all the states
            self.ceilings = exact.states.max(axis=0)
        return exact

    def _simulation(self, runs: int, seed: int) -> np.ndarray:
        if runs == 0:
            raise ModelError("Simulation was not asked for, as runs is 0.")
        initial = self.long_run.counts if self.long_run else self.initial

        def sample(times: Any) -> Simulation:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # of too few survivors
                result = simulate(self.model, initial, times, runs, seed, self.extinct, max_events=MAX_EVENTS)
            if result.survivors.min() < min(MIN_SURVIVORS, runs):
                raise ModelError(f"Only {result.survivors.min()} of {runs:,} runs survive to t = {times[-1]:.4g}.")
            return result

        result = self.long_run.stationary_sample(sample) if self.long_run else sample(self.times)
        standard_errors = [result.standard_error(**{name: k}) for k in (1, 2) for name in self.model.species]
        self.standard_errors = np.array(standard_errors)[:, -1 if self.long_run else 0 :]
        return self.answer_of(result)

    def close(self, name: str, order: int) -> ClosedEquations:
        if scope := rules.out_of_scope(name, self.model, hierarchy_of(self.model, order)):
            raise ModelError(scope)
        return cumulant_equations(self.model, order).close(name)

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """The result of `compute`, which is called only once for each key. A refusal is remembered too."""
        if key not in self._outcomes:
            try:
                self._outcomes[key] = compute()
            except ModelError as reason:
                self._outcomes[key] = reason
        if isinstance(self._outcomes[key], ModelError):
            raise self._outcomes[key]
        return self._outcomes[key]

    def solve(self, closed: ClosedEquations) -> tuple[np.ndarray, list[str]]:
        """A closure's answer, and any remark on impossible moments. Only these are kept, and not the whole path."""

        def summary() -> tuple[np.ndarray, list[str]]:
            path = self.path(closed, self.times)
            return self.answer_of(path), path.remarks

        return self.once(closed.cache_key(), summary)

    def path(self, closed: ClosedEquations, times: np.ndarray | None) -> Trajectory:
        """A closure's path at these times. In the long run there are none, and the path goes on until it is steady."""

        def integrate(start: ProbabilityVector, times: Any) -> Trajectory:
            # The user's own equations still have the counters that the long run leaves out.
            states = np.zeros((len(closed.model.species), start.states.shape[1]))
            states[[closed.model.position(name) for name in self.model.species]] = start.states
            path = closed.integrate(start._replace(states=states), times, not self.long_run, self._step_budget)
            if path.failure:
                raise ModelError(path.failure)
            if path.method == "linear noise":
                self._step_budget = path.steps + SPARE_STEPS
            return path

        return self.long_run.closure_limit(integrate, self._moments) if self.long_run else integrate(self.start, times)

    def asymptotics(self, terms: int) -> np.ndarray:
        if self.model.varies_in_time:
            raise ModelError("The asymptotics describe the long run under fixed rates, and these depend on the time.")
        if self.times is not None:
            raise ModelError("The asymptotics describe the long run only: compare without times to include them.")
        if self.size is None and "N" not in self.model.parameters:
            raise ModelError(
                "The asymptotics need a large parameter with which the rates scale, as X*Y/N does with N. If the "
                "model has one, name it with size."
            )
        try:
            return self.answer_of(
                asymptotics_with_work_limit(MAX_SERIES_WORK, self.model, self.size or "N", terms, None, self.initial)
            )
        except TooLarge as reason:
            raise TooLarge(f"{reason} Ask for fewer terms.") from None


def quantities(model: Model) -> list[str]:
    """The name of each row of an answer."""
    return [f"{what} of {name}" for what in ("mean", "variance") for name in model.species]
