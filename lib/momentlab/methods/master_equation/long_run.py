"""Stationary and quasi-stationary distributions."""

import math
from functools import cached_property

import numpy as np

from momentlab import limits
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.structure import Extinct, Lattice, Survival, tallies
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.core.work import interruptibly, progress
from momentlab.errors import ModelError, TooLarge, Unbounded
from momentlab.methods.common.checks import LARGE_COUNT, check_explosion
from momentlab.methods.common.rate_equations import attractors, is_near
from momentlab.methods.common.states import DEAD, IMPOSSIBLE, Space, Window, refuse_state

from . import birth_death, endings
from .distributions import Distribution
from .first_window import first_window
from .lines import Line
from .occupation import SLOWEST
from .slowest_mode import Mode, SeveralLimits, slowest_mode

LOOSEST = 1e-3  # tolerance: with more on its edge, a window says little about where to grow
CHAIN_TAIL = 1e-60  # a chain is cheap to lengthen, and its high cumulants need a long tail
POWER_LAW = 1e-10  # a tail that falls by less when the chain is made four times as long will never reach that
TIME_DIGITS = 1e-7  # relative change in the time to extinction, from one window to the next, at which to stop


def stationary(
    model: Model, initial: Values | None = None, *, tolerance: float = 1e-12, max_states: int = limits.STATES
) -> Distribution:
    """The long-run distribution of a model that does not die out.

    `initial` matters only where the start does, as under a conservation law. The window of states grows
    until the probability on its edge, `truncation_error`, is below `tolerance`.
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
    """The long-run distribution given survival.

    `extinct="I"` conditions on I > 0, "E + I" on either being present, and ["X", "Y"] on both. The other
    arguments are those of `stationary`. The result's `log10_extinction_time` is the mean time to extinction
    from this distribution, not from `initial`: `first_passage` gives that.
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
    tolerance = min(inputs.real(tolerance, "tolerance"), LOOSEST)
    most = inputs.whole(max_states, "max_states", 1)
    watched = [i for group in Survival(model, extinct).groups for i in group]
    left_out = [model.species[i] for i in tallies(model, needed=watched)]
    if initial is not None:
        counts = zip(model.species, numeric.start(initial).tolist())
        initial = {name: count for name, count in counts if name not in left_out}
    core = model.without_species(left_out) if left_out else model
    try:
        result = Problem(core, initial, extinct, tolerance, most).solve()
    except Unbounded as growth:
        raise Unbounded(
            f"{growth} So there is no long-run distribution within reach. Use transient or simulate up to some time, "
            "or first_passage for the chance of dying out."
        ) from None
    if left_out:
        reason = "{} only counts events, and its value depends on all that has happened, so it has no long-run "
        reason += "distribution of its own. Use transient, simulate or first_passage for it."
        result.extend(model, {name: reason.format(name) for name in left_out})
    return result


class Problem:
    """A question about the long run, with what is known before any equation is solved."""

    def __init__(
        self, model: Model, initial: Values | None, extinct: Extinct | None, tolerance: float, most: int
    ) -> None:
        self.numeric = numeric_form(model)
        self.lattice = Lattice(model)
        self.tolerance = tolerance
        self.most = most
        self.start_given = initial is not None
        if initial is None:
            if self.lattice.depends_on_start:
                raise self.lattice.needs_start()
            initial = dict(zip(model.species, np.minimum(1, self.numeric.ceilings)))
        self.start = self.numeric.start(initial)
        self.survival = Survival(model, extinct, self.start)

    def solve(self) -> Distribution:
        line = Line.of(self.numeric, self.lattice, self.start, self.survival)
        chain = self._as_chain(line) if line else None
        return chain or self._in_windows()

    def _as_chain(self, line: Line) -> Distribution | None:
        """None if the chain is not a plain one, which the general method then solves or explains."""
        length = line.first_length(self.start_given)
        earlier_error = 1.0
        while True:
            stretch = line.stretch(length)
            solved = stretch and birth_death.iterate(stretch.birth, stretch.death, line.dies)
            if not stretch or not solved:
                return None
            q, log10_time = solved
            error = float(q[-1]) if stretch.is_cut else 0.0
            if stretch.impossible_next and error > self.tolerance:
                state = line.states(np.array([stretch.first + len(q)]))[:, 0]
                refuse_state(self.numeric, state, 0.0, self._chance_beside(error))
            if stretch.impossible_next or error < CHAIN_TAIL:
                return birth_death.Chain(line, stretch.first, q, log10_time, error)
            if POWER_LAW * earlier_error < error <= self.tolerance:  # the general method warns of infinite moments
                return None
            earlier_error = error
            if length >= limits.CHAIN_STATES:
                raise line.too_long()
            length = min(4 * length, limits.CHAIN_STATES)

    @cached_property
    def _attractors(self) -> list[np.ndarray]:
        return attractors(self.numeric.model, self.lattice, self.start, self.survival)

    def _in_windows(self) -> Distribution:
        window, seeds = first_window(
            self.numeric, self.lattice, self.start, self.survival, self._attractors, self.tolerance
        )
        conditioned = [sorted(group) for group in self.survival.groups]
        losable = [group for group in endings.losable_groups(self.numeric, self.start) if group not in conditioned]
        if losable:  # the process may end, or survive longest, where some species is lost
            window = window.down_to_zero()
        if losable and not conditioned:
            self._check_ending(window, seeds, losable)
        while True:
            space, mode = self.slowest_in(window, seeds)
            q = mode.probabilities
            edge = (space.blocked() > 0) @ q
            if edge.sum() <= self.tolerance:
                break
            window = self._wider(space, edge)
        if mode.is_contested and space.is_cut:
            self._check_decay(window, seeds, mode)
        beside_impossible = float(q[space.rate_to(IMPOSSIBLE) > 0].sum())
        if beside_impossible > self.tolerance:
            space.refuse_impossible(q, self._chance_beside(beside_impossible))
        self._check_default_start(space)
        error = float(edge.sum()) + beside_impossible
        if conditioned:
            return QuasiStationary(self, space, seeds, mode, error)
        return Distribution(self.numeric.model, "The stationary distribution", space.states, q, error)

    def slowest_in(self, window: Window, seeds: np.ndarray) -> tuple[Space, Mode]:
        space = Space(self.numeric, self.lattice, window, seeds, self.survival.holds, self.most)
        space, flow = endings.without_traps(space, seeds)
        guesses = [points[self.lattice.free, -1] for points in self._attractors]
        try:
            with progress(f"solving on {len(space):,} states") as bar:
                return space, interruptibly(lambda: slowest_mode(flow, guesses), bar)
        except SeveralLimits as tie:
            trapped = endings.traps(space, flow)
            if not trapped[tie.states].any():
                raise endings.several_limits(space, tie, self.start) from None
            return space, Mode(trapped / trapped.sum(), 0.0)  # all on the edge, which makes the window grow

    def _wider(self, space: Space, edge: np.ndarray) -> Window:
        if space.window.high.max() > LARGE_COUNT:
            check_explosion(self.numeric, space.states[:, space.states.sum(axis=0).argmax()])
        # Tails are seldom heavier than exponential, so this much more room should be enough.
        shortfall = math.log(self.tolerance) / math.log(min(edge.sum(), 0.5)) - 1
        return space.window.grown(min(shortfall + 0.05, 0.6), faces=edge > self.tolerance / len(edge))

    def _check_ending(self, window: Window, seeds: np.ndarray, losable: list[list[int]]) -> None:
        try:
            space = Space(self.numeric, self.lattice, window, seeds, most=self.most)
        except TooLarge:
            name = " + ".join(self.numeric.species[i] for i in losable[0])
            raise ModelError(
                f"Nothing brings {name} back once it has died out, and the states on the way to that are beyond the "
                f"limit of {self.most:,}. {endings.advice_on_loss(name)}"
            ) from None
        endings.check_ending(space, self.start, losable, self._attractors)

    def _check_decay(self, window: Window, seeds: np.ndarray, mode: Mode) -> None:
        """Far states that are slow to die can shape the limit, however rare they are, as in a queue's busy period."""
        wider = self.slowest_in(window.grown(0.3), seeds)[1]
        if abs(wider.decay - mode.decay) > TIME_DIGITS * mode.decay:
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
    def __init__(self, problem: Problem, space: Space, seeds: np.ndarray, mode: Mode, error: float) -> None:
        title = "The quasi-stationary distribution"
        super().__init__(problem.numeric.model, title, space.states, mode.probabilities, error)
        self._problem = problem
        self._window = space.window
        self._seeds = seeds
        self._decay = mode.decay
        self._is_complete = not space.is_cut

    @cached_property
    def log10_extinction_time(self) -> float:
        """The mean time to extinction from this distribution, not from the start.

        It is found on demand, since the way to extinction runs through states too rare to affect any moment.
        """
        window = self._window.down_to_zero()
        decay = self._decay
        is_settled = self._is_complete
        while not is_settled:
            window = window.grown(0.1)
            space, mode = self._problem.slowest_in(window, self._seeds)
            is_settled = abs(mode.decay - decay) <= TIME_DIGITS * mode.decay or not space.is_cut
            decay = mode.decay
        if decay < SLOWEST:
            raise self._no_time(window)
        return math.log10(1 / decay)

    def _no_time(self, window: Window) -> ModelError:
        """The rate is 0 either because it is too small for a float, or because extinction cannot be reached."""
        problem = self._problem
        likeliest = self.last_distribution(problem.numeric.species)[0][:, [self.probabilities.argmax()]]
        space = Space(problem.numeric, problem.lattice, window, likeliest, problem.survival.holds, problem.most)
        if space.rate_to(DEAD).any():
            return TooLarge(
                f"The time to extinction is above {1 / SLOWEST:g}, which only a birth-death chain can give."
            )
        return ModelError(
            f"Extinction cannot be reached from {problem.numeric.describe(likeliest[:, 0])}, where the surviving "
            "process ends up, so the time to it is infinite. For its chance from the start, use first_passage."
        )
