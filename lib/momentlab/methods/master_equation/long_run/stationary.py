"""Stationary and quasi-stationary distributions."""

import math
from functools import cached_property

import numpy as np

from momentlab import limits
from momentlab.core.numeric.dependence import without_tallies
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.structure import Extinct, Lattice, Survival
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.core.work import interruptibly, progress
from momentlab.errors import ModelError, TooLarge, Unbounded
from momentlab.methods.common.explosion import LARGE_COUNT, check_explosion
from momentlab.methods.common.rate_equations import attractors, is_near
from momentlab.methods.master_equation.distributions import Distribution, checked_limits
from momentlab.methods.projection.states.growth import LEAST_GROWTH, Trial, round_attractors, settle
from momentlab.methods.projection.states.occupation import SLOWEST
from momentlab.methods.projection.states.space import DEAD, IMPOSSIBLE, Process, Space
from momentlab.methods.projection.states.window import Window

from . import birth_death, endings
from .lines import Line
from .slowest_mode import Mode, SeveralLimits, slowest_mode

CHAIN_TAIL = 1e-60  # a chain is cheap to lengthen, and its high cumulants need a long tail
POWER_LAW = 1e-10  # a tail far above that, which falls by less when the chain is lengthened, will never reach it
DECAY_TOLERANCE = 1e-7  # relative change in the rate of extinction, from one window to the next, at which to stop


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
        Its answers are floats. A tally has no long run, and a question about one is refused.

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
    """Solve for the species that matter to one another, and then put the tallies back."""
    numeric = numeric_form(model)
    model.require_constant_rates()
    part = without_tallies(model, Survival(model, extinct).species)
    if initial is not None:
        counts = dict(zip(model.species, numeric.start(initial).tolist()))
        initial = {name: counts[name] for name in part.species}
    try:
        return LongRunProblem(part, initial, extinct, *checked_limits(tolerance, max_states)).solve().extended(model)
    except Unbounded as growth:
        raise Unbounded(
            f"{growth} So there is no long-run distribution within reach. Use transient or simulate up to some time, "
            "or first_passage for the chance of dying out."
        ) from None


class LongRunProblem:
    """A question about the long run, with what is known before any equation is solved."""

    def __init__(
        self, model: Model, initial: Values | None, extinct: Extinct | None, tolerance: float, max_states: int
    ) -> None:
        self.numeric = numeric_form(model)
        self.tolerance = tolerance
        self.start_given = initial is not None
        if initial is None:
            if (lattice := Lattice(model)).depends_on_start:
                raise lattice.needs_start()
            initial = dict(zip(model.species, np.minimum(1, self.numeric.ceilings)))
        self.start = self.numeric.start(initial)
        self.survival = Survival(model, extinct, self.start)
        self.process = Process(self.numeric, self.start[:, None], self.survival.holds, max_states)

    def solve(self) -> Distribution:
        line = Line.of(self.numeric, self.process.lattice, self.start, self.survival)
        chain = self._as_chain(line) if line else None
        return chain or self._in_windows()

    def _as_chain(self, line: Line) -> Distribution | None:
        """None if the chain is not a plain one, which the general method then solves or explains."""
        errors = [1.0]

        def solve(places: Window) -> Trial:
            if places.volume > limits.CHAIN_STATES:
                raise line.too_long()
            stretch = line.stretch(int(places.volume))
            solved = stretch and birth_death.iterate(stretch.birth, stretch.death, line.dies)
            if not stretch or not solved:
                return Trial(None, 0, np.zeros(3))
            q, log10_time = solved
            error = float(q[-1]) if stretch.is_cut else 0.0
            if stretch.impossible_next and error > self.tolerance:
                state = line.states(np.array([stretch.first + len(q)]))[:, 0]
                self.process.refuse_state(state, 0.0, self._chance_beside(error))
            if stretch.impossible_next or error <= CHAIN_TAIL:
                return Trial(
                    birth_death.BirthDeathDistribution(line, stretch.first, q, log10_time, error), 0, np.zeros(3)
                )
            if max(POWER_LAW * errors[-1], CHAIN_TAIL / POWER_LAW) < error <= self.tolerance:
                return Trial(None, 0, np.zeros(3))  # the general method warns of infinite moments
            errors.append(error)
            return Trial(None, int(places.volume), np.array([0, error, 0]))

        first = Window.holding(np.array([[0, line.first_length(self.start_given) - 1]]))
        return settle(first, solve, CHAIN_TAIL, limits.CHAIN_STATES)

    @cached_property
    def _attractors(self) -> list[np.ndarray]:
        return attractors(self.numeric.model, self.process.lattice, self.start, self.survival)

    def _in_windows(self) -> Distribution:
        window, self.seeds = round_attractors(self.process, self._attractors, self.tolerance)
        conditioned = [sorted(group) for group in self.survival.groups]
        losable = [group for group in endings.losable_groups(self.numeric, self.start) if group not in conditioned]
        if losable:  # the process may end, or survive longest, where some species is lost
            window = window.down_to_zero()
        if losable and not conditioned:
            self._check_ending(window, losable)

        def solve(window: Window) -> Trial:
            space, mode = self.slowest_in(window)
            edge = (space.blocked() > 0) @ mode.probabilities
            if edge.sum() > self.tolerance and window.high.max() > LARGE_COUNT:
                check_explosion(self.numeric, space.states[:, space.states.sum(axis=0).argmax()])
            return Trial((space, mode, float(edge.sum())), len(space), edge)

        space, mode, on_edge = settle(window, solve, self.tolerance, self.process.max_states)
        q = mode.probabilities
        if mode.is_contested and space.is_cut:
            self._check_decay(space.window, mode)
        beside_impossible = float(q[space.rate_to(IMPOSSIBLE) > 0].sum())
        if beside_impossible > self.tolerance:
            space.refuse_impossible(q, self._chance_beside(beside_impossible))
        self._check_default_start(space)
        if conditioned:
            return QuasiStationary(self, space, mode, on_edge + beside_impossible)
        return Distribution(
            self.numeric.model, "The stationary distribution", space.states, q, on_edge + beside_impossible
        )

    def slowest_in(self, window: Window) -> tuple[Space, Mode]:
        space, generator = endings.without_traps(Space(self.process, window, self.seeds), self.seeds)
        guesses = [points[self.process.free, -1] for points in self._attractors]
        try:
            with progress(f"solving on {len(space):,} states") as bar:
                return space, interruptibly(lambda: slowest_mode(generator, guesses), bar)
        except SeveralLimits as tie:
            trapped = endings.traps(space, generator)
            if not trapped[tie.states].any():
                raise endings.several_limits(space, tie, self.start) from None
            return space, Mode(trapped / trapped.sum(), 0.0)  # all on the edge, which makes the window grow

    def _check_ending(self, window: Window, losable: list[list[int]]) -> None:
        try:
            space = Space(self.process, window, self.seeds)
        except TooLarge:
            name = " + ".join(self.numeric.species[i] for i in losable[0])
            raise ModelError(
                f"Nothing brings {name} back once it has died out, and the states on the way to that are beyond the "
                f"limit of {self.process.max_states:,}. {endings.advice_on_loss(name)}"
            ) from None
        endings.check_ending(space, self.start, losable, self._attractors)

    def _check_decay(self, window: Window, mode: Mode) -> None:
        """Far states that are slow to die can shape the limit, however rare they are, as in a queue's busy period."""
        wider = self.slowest_in(window.grown(3 * LEAST_GROWTH))[1]
        if abs(wider.decay - mode.decay) > DECAY_TOLERANCE * mode.decay:
            raise TooLarge(
                "The limit given survival keeps changing as larger counts are let in, because runs that survive long "
                "go ever farther out. Use transient with extinct, at the time that you care about."
            )

    def _check_default_start(self, space: Space) -> None:
        """With no `initial`, the start is one of each species, which will not do if it cannot reach some mode."""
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

    def _chance_beside(self, chance: float) -> str:
        return f"In the long run the chance of being a jump away from it is {chance:.1g}, which is above the tolerance."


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

    def __init__(self, problem: LongRunProblem, space: Space, mode: Mode, error: float) -> None:
        title = "The quasi-stationary distribution"
        super().__init__(problem.numeric.model, title, space.states, mode.probabilities, error)
        self._problem = problem
        self._window = space.window
        self._likeliest = space.states[:, [mode.probabilities.argmax()]]
        self._decay = None if space.is_cut else mode.decay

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

        def solve(window: Window) -> Trial:
            space, mode = self._problem.slowest_in(window)
            # How much the edge matters to so rare a route is not known, so two windows must agree. A leak just
            # above the tolerance asks for the least growth.
            is_open = space.blocked().sum(axis=1) > 0
            leaks = 1.01 * DECAY_TOLERANCE * is_open / max(is_open.sum(), 1)
            return Trial((window, mode.decay), len(space), leaks, math.log(max(mode.decay, SLOWEST / 2)))

        window, decay = self._window.down_to_zero(), self._decay
        if decay is None:
            window, decay = settle(window, solve, DECAY_TOLERANCE, self._problem.process.max_states)
        if decay < SLOWEST:
            raise self._no_time(window)
        return math.log10(1 / decay)

    def _no_time(self, window: Window) -> ModelError:
        """The rate is 0 either because it is too small for a float, or because extinction cannot be reached."""
        problem, likeliest = self._problem, self._likeliest
        space = Space(problem.process, window, likeliest)
        if space.rate_to(DEAD).any():
            return TooLarge(
                f"The time to extinction is above {1 / SLOWEST:g}, which only a birth-death chain can give."
            )
        return ModelError(
            f"Extinction cannot be reached from {problem.numeric.describe(likeliest[:, 0])}, where the surviving "
            "process ends up, so the time to it is infinite. For its chance from the start, use first_passage."
        )
