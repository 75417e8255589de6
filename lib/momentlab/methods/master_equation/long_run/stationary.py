"""Stationary and quasi-stationary distributions.

The stationary distribution q solves Q q = 0. The quasi-stationary one solves Q q = -r q, where Q is the generator on
the surviving states, and r is the smallest rate for which that has a solution. From q, the time to extinction is
exponential with the mean 1 / r. So both are the leading eigenvector of a generator.
"""

import math
from functools import cached_property

import numpy as np

from momentlab import limits
from momentlab.core.numeric.dependence import without_counters
from momentlab.core.numeric.form import NumericModel, numeric_form
from momentlab.core.numeric.structure import Extinct, Lattice, Survival
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.core.work import interruptibly, progress
from momentlab.errors import ModelError, TooLarge, Unbounded
from momentlab.methods.common.explosion import LARGE_COUNT, check_explosion
from momentlab.methods.common.rate_equations import attractors, is_near
from momentlab.methods.master_equation.distributions import Distribution, checked_limits
from momentlab.methods.projection.states.growth import (
    MIN_SIDE_GROWTH,
    WindowSolution,
    enlarge_leaking_faces,
    enlarge_until_converged,
    window_around_attractors,
)
from momentlab.methods.projection.states.occupation import MIN_EXIT_RATE
from momentlab.methods.projection.states.space import DEAD, IMPOSSIBLE, Process, StateSpace
from momentlab.methods.projection.states.window import Window

from . import birth_death, endings
from .lines import Line
from .slowest_mode import Eigenpair, NonUniqueLimit, slowest_mode

# A birth-death chain is lengthened until its last state has this probability. A long chain is cheap, and high
# cumulants need a long tail.
CHAIN_TOLERANCE = 1e-60
# Lengthening a chain should multiply its last probability by less than this factor. If the probability falls more
# slowly, and is still far above CHAIN_TOLERANCE, the tail is taken to be a power law, which would never fall that far.
MIN_TAIL_FALL = 1e-10
# The rate of extinction has converged when its relative change from one window to the next is below this.
DECAY_TOLERANCE = 1e-7


def stationary(
    model: Model, initial: Values | None = None, *, tolerance: float = 1e-12, max_states: int = limits.STATES
) -> Distribution:
    """The exact long-run distribution of a model that has just one, and does not die out.

    Parameters
    ----------
    model : Model
        With fixed rates.
    initial : mapping, optional
        Counts, as in ``{"P": 100}``. They are needed only where the start matters, as under a conservation law.
    tolerance : float
        The most probability that may lie on the edge of the states that are kept.
    max_states : int
        The most states that may be kept. A birth-death chain may always have 30 million.

    Returns
    -------
    Distribution
        Its answers are floats. A counter has no long run, and a question about one is refused.

    Examples
    --------
    >>> import momentlab as ml
    >>> dimers = ml.Model(["2 P -> P2 @ 0.01 * P * (P - 1)", "P2 -> 2 P @ 2 * P2"])
    >>> round(ml.stationary(dimers, {"P": 100}).mean("P2"), 3)
    19.036
    """
    return _long_run(model, initial, None, tolerance, max_states)


def quasi_stationary(
    model: Model,
    extinct: Extinct,
    initial: Values | None = None,
    *,
    tolerance: float = 1e-12,
    max_states: int = limits.STATES,
) -> Distribution:
    """The exact long-run distribution given survival, and the mean time to extinction from it.

    Parameters
    ----------
    model : Model
        With fixed rates.
    extinct : str or list of str
        What survival means: ``"I"`` is I > 0, ``"E + I"`` that either is present, and ``["X", "Y"]`` that both are.
    initial, tolerance, max_states
        As for `stationary`.

    Returns
    -------
    Distribution
        It also has `log10_extinction_time`, the logarithm of the mean time to extinction from this distribution. For
        the time from a given start, use `first_passage`.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ 2 * I * (1 - I/400)", "I -> 0 @ I"])
    >>> endemic = ml.quasi_stationary(sis, extinct="I")
    >>> round(endemic.mean("I"), 4), round(endemic.log10_extinction_time, 4)
    (198.9845, 32.9567)
    """
    if not extinct:
        raise ModelError("extinct must name the species whose loss ends the process.")
    return _long_run(model, initial, extinct, tolerance, max_states)


def _long_run(
    model: Model, initial: Values | None, extinct: Extinct | None, tolerance: float, max_states: int
) -> Distribution:
    """Solve for the species other than counters, and then give the counters their columns of NaN."""
    numeric = numeric_form(model)
    model.require_constant_rates()
    part = without_counters(model, Survival(model, extinct).species)
    if initial is not None:
        counts = dict(zip(model.species, numeric.start(initial).tolist()))
        initial = {name: counts[name] for name in part.species}
    try:
        return LongRunProblem(part, initial, extinct, *checked_limits(tolerance, max_states)).solve().extended(model)
    except Unbounded as growth:
        raise Unbounded(
            f"{growth} So there is no long-run distribution within reach. Use transient or simulate up to some time, "
            "or first_passage for the probability of dying out."
        ) from None


class LongRunProblem:
    """A question about the long run. With no `initial`, the start is one individual of each species."""

    def __init__(
        self, model: Model, initial: Values | None, extinct: Extinct | None, tolerance: float, max_states: int
    ) -> None:
        self.model = model
        self.tolerance = tolerance
        self.start_given = initial is not None
        if initial is None:
            if (lattice := Lattice(model)).depends_on_start:
                raise lattice.needs_start()
            initial = dict(zip(model.species, np.minimum(1, self.numeric.ceilings)))
        self.start = self.numeric.start(initial)
        self.survival = Survival(model, extinct, self.start)
        self.process = Process(self.numeric, self.start[:, None], self.survival.holds, max_states)

    @property
    def numeric(self) -> NumericModel:
        return numeric_form(self.model)

    def solve(self) -> Distribution:
        """Solve as a birth-death chain if possible, and otherwise by the general method."""
        line = Line.of(self.process, self.survival)
        chain = self._solve_as_chain(line) if line else None
        return chain or self._solve_in_windows()

    def _solve_as_chain(self, line: Line) -> Distribution | None:
        """Solve on ever longer parts of the line. Returns None if the general method is needed after all."""
        places = Window.enclosing(np.array([[0, line.initial_length(self.start_given) - 1]]))
        earlier_error = 1.0
        while places.volume <= limits.CHAIN_STATES:
            segment = line.segment(int(places.volume))
            solved = segment and birth_death.iterate(segment.birth, segment.death, line.has_extinction)
            if not segment or not solved:  # the states do not all communicate, or the iteration did not converge
                return None
            q, log10_time = solved
            error = float(q[-1]) if segment.is_truncated else 0.0
            if segment.ends_at_impossible and error > self.tolerance:
                state = line.states(np.array([segment.first + len(q)]))[:, 0]
                self.process.refuse_state(state, 0.0, self._explain_impossible(error))
            if segment.ends_at_impossible or error <= CHAIN_TOLERANCE:
                return birth_death.BirthDeathDistribution(line, segment.first, q, log10_time, error)
            if max(MIN_TAIL_FALL * earlier_error, CHAIN_TOLERANCE / MIN_TAIL_FALL) < error <= self.tolerance:
                return None  # the tail is a power law, and only the general method warns of infinite moments
            earlier_error = error
            leaks = np.array([0, error, 0])  # through the lower, the upper and the curved face
            places = enlarge_leaking_faces(places, leaks, CHAIN_TOLERANCE, limits.CHAIN_STATES / places.volume)
        raise line.too_long()

    @cached_property
    def _attractors(self) -> list[np.ndarray]:
        return attractors(self.model, self.process.lattice, self.start, self.survival)

    def _solve_in_windows(self) -> Distribution:
        """Solve in ever larger windows, until the probability of the states on the edge is within the tolerance."""
        window, self.seeds = window_around_attractors(self.process, self._attractors, self.tolerance)
        conditioned = [sorted(group) for group in self.survival.groups]
        can_die_out = [
            group for group in endings.groups_that_can_die_out(self.numeric, self.start) if group not in conditioned
        ]
        if can_die_out:  # the process may end, or survive longest, where some species is lost
            window = window.extended_to_zero()
        if can_die_out and not conditioned:
            endings.check_closed_classes(self.process, window, self.seeds, can_die_out, self._attractors)

        def solve(window: Window) -> WindowSolution:
            space, eigenpair = self.solve_in(window)
            edge = (space.outflow_by_face() > 0) @ eigenpair.probabilities
            if edge.sum() > self.tolerance and window.high.max() > LARGE_COUNT:
                check_explosion(self.numeric, space.states[:, space.states.sum(axis=0).argmax()])
            return WindowSolution((space, eigenpair, float(edge.sum())), len(space), edge)

        space, eigenpair, on_edge = enlarge_until_converged(window, solve, self.tolerance, self.process.max_states)
        q = eigenpair.probabilities
        if eigenpair.has_small_gap and space.is_truncated:
            self._check_decay_converged(space.window, eigenpair)
        beside_impossible = float(q[space.rate_to(IMPOSSIBLE) > 0].sum())
        if beside_impossible > self.tolerance:
            space.refuse_impossible(q, self._explain_impossible(beside_impossible))
        self._check_default_start(space)
        if conditioned:
            return QuasiStationary(self, space, eigenpair, on_edge + beside_impossible)
        return Distribution(self.model, "The stationary distribution", space.states, q, on_edge + beside_impossible)

    def solve_in(self, window: Window) -> tuple[StateSpace, Eigenpair]:
        """The states in one window, and the leading eigenpair of the generator on them."""
        space = StateSpace(self.process, window, self.seeds)
        generator = endings.remove_artificial_traps(space, self.seeds)
        guesses = [points[self.process.free, -1] for points in self._attractors]
        try:
            with progress(f"solving on {len(space):,} states") as bar:
                return space, interruptibly(lambda: slowest_mode(generator, guesses), bar)
        except NonUniqueLimit as tie:
            trapped = endings.artificial_traps(space, generator)
            if not trapped[tie.states].any():
                raise endings.non_unique_limit_error(space, tie) from None
            return space, Eigenpair(trapped / trapped.sum(), 0.0)  # probability on the edge makes the window grow

    def _check_decay_converged(self, window: Window, eigenpair: Eigenpair) -> None:
        """Refuse a rate of decay that changes in a larger window.

        Far states that are slow to die can shape the limit, however rare they are, as in a queue's busy period.
        """
        wider = self.solve_in(window.enlarged(3 * MIN_SIDE_GROWTH))[1]
        if abs(wider.decay_rate - eigenpair.decay_rate) > DECAY_TOLERANCE * eigenpair.decay_rate:
            raise TooLarge(
                "The limit given survival keeps changing as larger counts are let in, because runs that survive long "
                "go ever farther out. Use transient with extinct, at the time that you care about."
            )

    def _check_default_start(self, space: StateSpace) -> None:
        """Refuse the default start, one of each species, if the answer might be different from another start."""
        if self.start_given:
            return
        for name, changes in zip(self.numeric.species, self.numeric.jumps.T):
            if not space.rates[changes != 0].any():
                raise ModelError(
                    f"At these rates {name} never changes, so the answer depends on the start: give initial."
                )
        for points in self._attractors:
            centre = points[:, -1:]
            if not is_near(space.states, centre).any():
                raise ModelError(
                    f"From one of each species the process cannot reach {self.numeric.describe(centre[:, 0])}, where "
                    "it could stay for long, so the answer depends on the start: give initial."
                )

    def _explain_impossible(self, probability: float) -> str:
        return (
            f"In the long run the probability of being a jump away from it is {probability:.1g}, which is above the "
            "tolerance."
        )


class QuasiStationary(Distribution):
    """The exact long-run distribution given survival, which `quasi_stationary` returns.

    It has all that a `Distribution` has, and `log10_extinction_time`.

    Examples
    --------
    >>> import momentlab as ml
    >>> stages = ml.Model(["E -> I @ 2 * E", "I -> 0 @ I"])
    >>> last = ml.quasi_stationary(stages, "E + I", {"E": 3})
    >>> round(last.mean("E"), 6), round(last.mean("I"), 6)
    (0.0, 1.0)
    """

    def __init__(self, problem: LongRunProblem, space: StateSpace, eigenpair: Eigenpair, error: float) -> None:
        title = "The quasi-stationary distribution"
        super().__init__(problem.model, title, space.states, eigenpair.probabilities, error)
        self._problem = problem
        self._window = space.window
        self._likeliest = space.states[:, [eigenpair.probabilities.argmax()]]
        self._decay_rate = None if space.is_truncated else eigenpair.decay_rate

    @cached_property
    def log10_extinction_time(self) -> float:
        """The logarithm to base 10 of the mean time to extinction from this distribution, not from the start.

        It is found on demand, since the way to extinction runs through states too rare to affect any moment.

        Examples
        --------
        >>> import momentlab as ml
        >>> stages = ml.Model(["E -> I @ 2 * E", "I -> 0 @ I / 100"])
        >>> round(ml.quasi_stationary(stages, "E + I", {"E": 3}).log10_extinction_time, 6)
        2.0
        """

        def solve(window: Window) -> WindowSolution:
            space, eigenpair = self._problem.solve_in(window)
            # The leaks do not show how much the edge matters to so rare an event, so two windows must agree instead.
            # To get a second window with the least growth, the leak is reported as just above the tolerance.
            is_open = space.outflow_by_face().sum(axis=1) > 0
            leaks = 1.01 * DECAY_TOLERANCE * is_open / max(is_open.sum(), 1)
            return WindowSolution(
                (window, eigenpair.decay_rate),
                len(space),
                leaks,
                math.log(max(eigenpair.decay_rate, MIN_EXIT_RATE / 2)),
            )

        process = self._problem.process
        window, decay_rate = self._window.extended_to_zero(), self._decay_rate
        if decay_rate is None:
            window, decay_rate = enlarge_until_converged(window, solve, DECAY_TOLERANCE, process.max_states)
        if decay_rate >= MIN_EXIT_RATE:
            return math.log10(1 / decay_rate)
        # Either the rate is too small for a float, or extinction cannot happen.
        if StateSpace(process, window, self._likeliest).rate_to(DEAD).any():
            raise TooLarge(
                f"The time to extinction is above {1 / MIN_EXIT_RATE:g}, which only a birth-death chain can give."
            )
        raise ModelError(
            f"Extinction cannot be reached from {process.numeric.describe(self._likeliest[:, 0])}, where the surviving "
            "process ends up, so the time to it is infinite. For its probability from the start, use first_passage."
        )
