"""First passage: will a condition ever be met, when, and in what state?

Each answer is found on the smallest part of the model that it depends on. The moments of a counter, which is a species
that no rate depends on, need no states of their own. The equations are in `absorption`.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from momentlab import limits
from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index
from momentlab.core.moments.results import Result, index_of, weights_of
from momentlab.core.numeric.dependence import part_for, without_counters
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import HasStates, Initial, ProbabilityVector, starting
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.errors import AccuracyWarning, ModelError, TooLarge
from momentlab.methods.master_equation.distributions import Distribution, checked_limits
from momentlab.methods.projection.states.generator import Generator
from momentlab.methods.projection.states.space import IMPOSSIBLE, OUTSIDE

from . import waiting_time
from .absorption import AbsorptionProblem, moment_with_counters
from .target import Target

# A variance that is a smaller fraction than this of the raw second moment loses over four digits to cancellation.
MIN_RELATIVE_VARIANCE = 1e-4


def first_passage(
    model: Model, initial: Initial, until: str, *, tolerance: float = 1e-10, max_states: int = limits.STATES
) -> "FirstPassage":
    """The first time that the counts meet a condition: whether it comes, when, and in what state.

    It is exact, even for an event far too rare to simulate.

    Parameters
    ----------
    model : Model
        With fixed rates.
    initial : mapping or result
        The counts at time 0, or an earlier result, as for `transient`.
    until : str
        Comparisons of counts and parameters, joined by ``and`` and ``or``, as in ``"I == 0 or I >= N/2"``.
    tolerance : float
        About the most that the states left out may change an answer, as a fraction of that answer.
    max_states : int
        The most states on which any answer may be found.

    Returns
    -------
    FirstPassage
        The `probability`, the `mean_time`, the `cdf` of the wait, and the moments of the state at that moment.

    Examples
    --------
    >>> import momentlab as ml
    >>> sir = ml.Model(["S + I -> 2 I @ 0.005 * S * I", "I -> R @ 0.25 * I"])
    >>> end = ml.first_passage(sir, {"S": 99, "I": 1}, until="I == 0")
    >>> round(end.probability, 6), round(end.mean_time, 3), round(end.mean("R"), 3)
    (1.0, 21.005, 38.343)
    """
    model.require_constant_rates("For the probability of extinction by each time, see the survival of transient.")
    start = starting(numeric_form(model), initial)
    return FirstPassage(Target.from_text(model, until), start, *checked_limits(tolerance, max_states))


class FirstPassage(Result, HasStates):
    """When a condition is first met, and the state at that moment, which `first_passage` returns.

    `probability` and `cdf` count all the runs. Every other answer is about the runs that meet the condition:
    `mean_time`, and the state then, which answers the questions of a `Distribution`.

    One answer may be refused while the others are given. Each is found when it is first asked for, from only the
    species that it depends on. In an ``if``, the result counts as false if its probability or its mean time is refused,
    and a warning gives the reason.

    Examples
    --------
    >>> import momentlab as ml
    >>> outbreak = ml.Model(["I -> 2 I + Cases @ 0.8 * I", "I -> 0 @ I"])
    >>> end = ml.first_passage(outbreak, {"I": 1}, until="I == 0")
    >>> round(end.mean("Cases"), 6), round(end.variance("Cases"), 4)
    (4.0, 180.0)
    """

    method = "exact"

    def __init__(self, target: Target, start: ProbabilityVector, tolerance: float, max_states: int) -> None:
        self.model = target.model
        self._target = target
        self._start = start
        self._limits = tolerance, max_states
        self._cache: dict[Any, Any] = {}
        self._problem = problem = self._absorption(self._submodel(()))
        if not problem.probability_error and self._is_never_met and not problem.passage.non_arrival_is_certain:
            warnings.warn(
                f"No way to {target.text} was found among the {len(problem.passage.space):,} nearest states, so its "
                "probability is taken as 0. The process goes beyond those, where there may be one.",
                AccuracyWarning,
                stacklevel=3,
            )

    @property
    def probability(self) -> float:
        """The probability that the condition is ever met.

        Examples
        --------
        >>> import momentlab as ml
        >>> branching = ml.Model(["X -> 2 X @ 2 * X", "X -> 0 @ X"])
        >>> round(ml.first_passage(branching, {"X": 3}, until="X == 0").probability, 6)
        0.125
        """
        return self._problem.probability

    @property
    def log10_mean_time(self) -> float:
        """The logarithm to base 10 of `mean_time`, which cannot overflow.

        Examples
        --------
        >>> import momentlab as ml
        >>> end = ml.first_passage(ml.Model(["X -> 0 @ X / 1000"]), {"X": 1}, until="X == 0")
        >>> round(end.log10_mean_time, 6)
        3.0
        """
        self._require_arrival(self._problem.mean_time_error)
        return (self._problem.passage.log_partial_mean - self._problem.passage.log_probability) / math.log(10)

    @property
    def mean_time(self) -> float:
        """The mean wait, given that the condition is met. Past the range of a float it is infinite.

        Examples
        --------
        >>> import momentlab as ml
        >>> round(ml.first_passage(ml.Model(["X -> 0 @ X"]), {"X": 2}, until="X == 0").mean_time, 6)
        1.5
        """
        try:
            return 10.0**self.log10_mean_time
        except OverflowError:
            return math.inf

    def cdf(self, times: Any) -> Any:
        """The probability that the condition has been met by each time. It rises to `probability`.

        Parameters
        ----------
        times : float or array
            In any order.

        Returns
        -------
        float or array
            Shaped like `times`. Each is accurate relative to its own size, down to about 1e-270.

        Examples
        --------
        >>> import momentlab as ml
        >>> end = ml.first_passage(ml.Model(["X -> 0 @ X"]), {"X": 50}, until="X == 0")
        >>> [f"{p:.4g}" for p in end.cdf([0.1, 5])]
        ['8.381e-52', '0.7132']
        """
        given = np.asarray(times)
        distinct, places = np.unique(given, return_inverse=True)
        probabilities = waiting_time.cdf(self._problem, inputs.output_times(distinct))
        probabilities = probabilities.clip(0, 1 if self._problem.probability_error else self.probability)
        return probabilities[places].reshape(given.shape) if given.ndim else float(probabilities[0])

    def marginal(self, species: str) -> np.ndarray:
        return self._hitting_distribution(weights_of(self.model, species)).marginal(species)

    marginal.__doc__ = Distribution.marginal.__doc__

    @property
    def states(self) -> np.ndarray:
        """The states in which the condition is met, a row for each. A species that needs too many has NaN.

        Examples
        --------
        >>> import momentlab as ml
        >>> end = ml.first_passage(ml.Model(["X -> 2 X @ X", "X -> 0 @ X"]), {"X": 1}, until="X == 0 or X == 4")
        >>> end.states.tolist()
        [[0], [4]]
        """
        return self._joint_distribution.states

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each of `states`, given that the condition is met.

        Examples
        --------
        >>> import momentlab as ml
        >>> end = ml.first_passage(ml.Model(["X -> 2 X @ X", "X -> 0 @ X"]), {"X": 1}, until="X == 0 or X == 4")
        >>> end.probabilities.round(6).tolist()
        [0.75, 0.25]
        """
        return self._joint_distribution.probabilities

    @property
    def truncation_error(self) -> float:
        """What the states left out could add to `probability`, as a fraction of it.

        Examples
        --------
        >>> import momentlab as ml
        >>> end = ml.first_passage(ml.Model(["X -> 2 X @ X", "X -> 0 @ X"]), {"X": 1}, until="X == 0 or X == 4")
        >>> float(end.truncation_error)
        0.0
        """
        return self._distribution(self._problem).truncation_error

    def last_counts(self, species: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        return self._hitting_distribution(species).last_counts(species)

    def __bool__(self) -> bool:
        if self._problem.mean_time_error:  # the caller is about to ignore the result, and should know why
            warnings.warn(str(self._problem.mean_time_error), AccuracyWarning, stacklevel=2)
        return not self._problem.mean_time_error

    def _cached(self, key: Any, compute: Callable[[], Any]) -> Any:
        """The result of `compute`, found once for each key. A refusal is kept too, as it may have taken long."""
        if key not in self._cache:
            try:
                self._cache[key] = compute()
            except TooLarge as refusal:
                self._cache[key] = refusal.with_traceback(None)
        if isinstance(self._cache[key], TooLarge):
            raise self._cache[key]
        return self._cache[key]

    def _submodel(self, names: Iterable[str]) -> Model:
        """The part of the model that the condition and these species depend on."""
        return part_for(self.model, [*self._target.species, *names])

    def _absorption(self, part: Model) -> AbsorptionProblem:
        def solve() -> AbsorptionProblem:
            target = Target(part, self._target.text, self._target.formula)
            return AbsorptionProblem(target, self._start.marginal(self.model, part), *self._limits)

        return self._cached(part.species, solve)

    @property
    def _is_never_met(self) -> bool:
        return self._problem.passage.log_probability == -math.inf

    def _require_arrival(self, probability_error: TooLarge | None) -> None:
        if probability_error:
            raise probability_error
        if self._is_never_met:
            raise ModelError(f"The process never reaches {self._target.text}, so there is no time or state.")

    def _distribution(self, problem: AbsorptionProblem) -> Distribution:
        if problem.probability_error:
            raise problem.probability_error
        passage = problem.passage
        error = passage.relative_flow(IMPOSSIBLE) + min(passage.relative_flow(OUTSIDE), problem.tolerance)
        return Distribution(problem.target.model, "The state then", *passage.hitting_distribution(), error)

    def _problem_without_counters(self, names: Iterable[str]) -> tuple[AbsorptionProblem, Model]:
        """The problem for the species on which these depend, less counters; and the part of the model with counters."""
        part = self._submodel(names)
        self._require_arrival(self._problem.probability_error)
        return self._converged_problem(without_counters(part, self._target.species)), part

    def _converged_problem(self, part: Model) -> AbsorptionProblem:
        """The solved problem for a part of the model, which may have more species than the waiting time needs."""
        with contextlib.suppress(TooLarge):
            if not (problem := self._absorption(part)).probability_error:
                return problem
        others = [name for name in part.species if name not in self._problem.target.model.species]
        raise TooLarge(
            f"The wait is known, but the states of {', '.join(others)} at its end are beyond the limit of max_states, "
            "as happens when a mean is infinite. Use simulate for them."
        )

    def _hitting_distribution(self, names: Iterable[str]) -> Distribution:
        """The distribution at the first passage, of a part of the model that holds these species."""
        problem, part = self._problem_without_counters(names)
        space = problem.passage.space
        for name in [name for name in part.species if name not in space.numeric.species]:
            # If states can be visited more than once, each is combined with every likely count of the counter. An
            # exponential tail takes about 25 standard deviations to fall to the tolerance.
            spread = 25 * math.sqrt(abs(self.moment(**{name: 2}) - self.moment(**{name: 1}) ** 2))
            if spread * len(space) > space.process.max_states and not Generator.on(space).is_acyclic:
                raise TooLarge(
                    f"{name} only counts events, and so many that its whole distribution is beyond max_states. Its "
                    "mean, variance and moments are known. For more, use simulate."
                )
        return self._distribution(self._converged_problem(part))

    @cached_property
    def _largest_problem(self) -> AbsorptionProblem:
        """The problem with as many species as fit in `max_states`, apart from the counters.

        Each species is tried alone first, since a refusal takes far longer with several.
        """
        parts = {name: set(self._submodel([name]).species) for name in self.model.species}
        refused: set[str] = set()
        for name in sorted(parts, key=lambda name: len(parts[name])):
            try:
                if not parts[name] & refused:
                    self._problem_without_counters([name])
            except TooLarge:
                refused.add(name)
        with contextlib.suppress(TooLarge):
            return self._problem_without_counters(name for name in parts if not parts[name] & refused)[0]
        return self._problem

    @cached_property
    def _joint_distribution(self) -> Distribution:
        """The distribution of the species in the largest problem, and of their counters too if those fit."""
        if self._is_never_met:
            return self._distribution(self._problem).extended(self.model)
        with contextlib.suppress(TooLarge):
            return self._hitting_distribution(self._species_known_from(self._largest_problem)).extended(self.model)
        return self._distribution(self._largest_problem).extended(self.model)

    def _moment(self, index: Index) -> float:
        powers = {name: power for name, power in zip(self.model.species, index) if power}
        problem, part = self._problem_without_counters(powers)
        if part.species == problem.target.model.species:
            return self._distribution(problem).moment(**powers)
        start = self._start.marginal(self.model, part)
        return self._cached(index, lambda: moment_with_counters(problem, part, start, index_of(part, powers)))

    def _cumulant(self, index: Index) -> float:
        """A variance that involves a counter comes from raw moments, unless they would cancel too far."""
        if sum(index) == 1:
            return self._moment(index)
        powers = {name: power for name, power in zip(self.model.species, index) if power}
        problem, _ = self._problem_without_counters(powers)
        counters = [name for name in powers if name not in problem.target.model.species]
        if sum(index) == 2 and counters and all(self._has_accurate_variance(name) for name in counters):
            return algebra.cumulants({lower: self._moment(lower) for lower in algebra.below(index)})[index]
        return self._hitting_distribution(powers).cumulant(**powers)

    def _has_accurate_variance(self, name: str) -> bool:
        return self.moment(**{name: 1}) ** 2 <= (1 - MIN_RELATIVE_VARIANCE) * self.moment(**{name: 2})

    def _answered(self) -> list[str]:
        self._require_arrival(self._problem.probability_error)
        return self._species_known_from(self._largest_problem)

    def _species_known_from(self, problem: AbsorptionProblem) -> list[str]:
        """The species of a problem, and the counters that depend on no others."""
        own = set(problem.target.model.species)
        parts = {name: without_counters(self._submodel([name]), self._target.species) for name in self.model.species}
        return self._with_means(name for name, part in parts.items() if set(part.species) <= own)

    def summary_rows(self) -> list[list[str]]:
        """Internal: the answers that need no more states than the waiting time, so that a result is quick to show."""
        if self._problem.mean_time_error:
            return [[str(self._problem.mean_time_error)]]
        if self._is_never_met:
            return [["It never happens."]]
        return self._rows(self._species_known_from(self._problem))

    def _heading(self) -> str:
        heading = f"First passage to {self._target.text}"
        with contextlib.suppress(ModelError):  # the heading stops at the first answer that is refused
            heading += f": probability {self.probability:.7g}"
            time = f"{self.mean_time:.7g}" if math.isfinite(self.mean_time) else f"10^{self.log10_mean_time:.3f}"
            return f"{heading}, mean time {time}. The state then:"
        return f"{heading}."
