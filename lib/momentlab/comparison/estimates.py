"""Estimates of the methods' errors, which need no exact answer.

A closure of order n is measured against the normal closure at the orders n + 1 and n + 2, and the larger gap is its
estimate. The closure's own next order is a poor guide, because it often makes the same mistake, and in a symmetric
model it gives the very same answer. The series is measured against itself with one more term.

Closures and series ignore the limits on counts, and extinction, at every order. So no gap between two orders shows the
error that these boundaries cause. `Boundaries` judges it roughly, from the means and variances of the linear noise
approximation. If a fraction p of the runs is affected, and ends up a distance D from the mean, then the variance
changes by about p D².
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from momentlab import limits
from momentlab.core.numeric.dependence import acting
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.structure import Extinct, Lattice, Survival, largest_by_jumps
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.closure.equations import linear_noise
from momentlab.methods.closure.hierarchy import Truncation, hierarchy_of
from momentlab.methods.closure.results import Trajectory

from .answers import Answers

MAX_EQUATIONS = 400  # A larger system takes seconds, so it is solved only if its order is at most `_max_order`.
MAX_TERMS = 20_000  # The same holds for equations times Taylor coefficients, where a rate is no polynomial.
# A boundary that may cause a larger relative error than this leaves no estimate. That happens once the mean is within
# about three standard deviations of it. If the effect is smaller, every estimate is raised to at least that.
MAX_BOUNDARY_EFFECT = 0.01
# The path is searched for a boundary at these fractions of the last time. An outbreak is most at risk very early.
PATH_FRACTIONS = np.union1d(np.geomspace(1e-4, 1, 60), np.linspace(0, 1, 101))

LEVEL_TOLERANCE = 0.05  # A population is level while its births are within this fraction of its deaths.
TINY = 1e-12  # This stands in for a mean or a variance of 0 in a quotient.
WAY_DOWN = np.linspace(0, 1, 41)  # The rates are read at these fractions of the way from one individual to the mean.


class Estimates:
    """`gaps[method]` has the gaps that estimate a method's error, shaped like its answer.

    `notes[method]` says why it has no estimate, or a weaker one than usual. If `obstacle` is not empty, it is a clause
    that says why no method has one. `floor` is the relative error that the boundaries may cause in any method.
    """

    def __init__(self, answers: Answers, orders: list[int]) -> None:
        self._answers = answers
        # These orders are solved however slow they are. With no reference, the lowest order needs the one above it.
        self._max_order = max([2, *orders, 0 if answers.reference else min(orders, default=2) + 1])
        self.gaps: dict[str, np.ndarray] = {}
        self.notes: dict[str, str] = {}
        self.floor, self.obstacle = 0.0, ""
        methods = [method for method in answers.values if method not in ("exact", "simulation")]
        if methods:
            self.floor, self.obstacle = self._boundary_effect()
        for method in methods:
            answer = answers.values[method]
            self.gaps[method] = answer * np.nan
            if self.obstacle:
                continue
            try:
                self.gaps[method] = self._of_closure(method) if method in answers.closed else self._of_series(method)
            except ModelError as reason:
                self.notes[method] = f"There is no estimate. {reason}"

    def _boundary_effect(self) -> tuple[float, str]:
        """The largest relative error that a boundary may cause, and the obstacle to an estimate if there is one."""
        answers = self._answers
        try:
            boundaries = Boundaries(answers.model, answers.start.likeliest, answers.extinct)
            effects: list[tuple[float, str]] = []
            if boundaries.blocked or boundaries.groups:
                grid = None if answers.times is None else np.union1d(answers.times, answers.times[-1] * PATH_FRACTIONS)
                path = answers.path(linear_noise(answers.model), grid)
                effects += boundaries.effects(path, np.asarray(path.times if grid is None else answers.times))
        except ModelError as reason:
            return 0, f"the distance from the limits and from extinction is not known. {str(reason).rstrip('.')}"
        effect, cause = max(effects, default=(0, ""))
        if effect > MAX_BOUNDARY_EFFECT:
            return 0, f"{cause}, and the approximations ignore that"
        if answers.long_run and not answers.long_run.has_stable_point:
            return 0, "the deterministic model has no isolated stable fixed point for the approximations to describe"
        return effect, ""

    def _of_closure(self, method: str) -> np.ndarray:
        closed = self._answers.closed[method]
        try:
            return self._gaps_to_normal(method, closed.order)
        except ModelError as reason:
            try:
                self._refuse_if_slow(closed.order + 1)
                following, _ = self._answers.solve(closed.at_next_order())
            except ModelError:
                raise reason from None
            self.notes[method] = f"The estimate is weaker than usual: it is the gap to its own next order. {reason}"
            return abs(following - self._answers.values[method])

    def _of_series(self, method: str) -> np.ndarray:
        answers = self._answers
        gaps = abs(answers.asymptotics(answers.terms + 1) - answers.values[method])
        if gaps.all():
            return gaps
        # A term that happens to vanish says nothing of the later ones. With k terms the series is like order k.
        return np.where(gaps == 0, self._gaps_to_normal(method, answers.terms), gaps)

    def _gaps_to_normal(self, method: str, order: int) -> np.ndarray:
        """The larger of a method's gaps to the normal closure at the next two orders, skipping one that fails."""
        gaps, reasons = {}, []
        for higher in (order + 1, order + 2):
            try:
                normal = self._answers.once(("normal", higher), partial(self._normal_answer, higher))
                gaps[higher] = abs(normal - self._answers.values[method])
            except ModelError as reason:
                reasons.append(reason)
        if not gaps:
            raise reasons[0]
        if reasons:
            self.notes[method] = f"The estimate is weaker than usual: it rests on order {min(gaps)} alone. {reasons[0]}"
        return np.max([*gaps.values()], axis=0)

    def _normal_answer(self, order: int) -> np.ndarray:
        """The normal closure's answer, in its conditional form if the model has a gene that is on or off."""
        self._refuse_if_slow(order)
        try:
            closed = self._answers.close("conditional-normal", order)
        except ModelError:
            closed = self._answers.close("normal", order)
        return self._answers.solve(closed)[0]

    def _refuse_if_slow(self, order: int) -> None:
        """Refuse equations that would take too long. Those above the library's limit get its own refusal later."""
        model = self._answers.model
        count = math.comb(len(model.species) + order, order) - 1
        held = [
            len(rate.free_symbols & {*model.symbols}) for rate in model.rates if not rate.is_polynomial(*model.symbols)
        ]
        coefficients = math.comb(max(held, default=0) + Truncation().degree_kept(None, order), max(held, default=0))
        is_large = count > MAX_EQUATIONS or count * coefficients > MAX_TERMS
        if order > self._max_order and is_large and count <= limits.EQUATIONS:
            raise TooLarge(f"Order {order}, with {count:,} equations, would be slow. To try it, add it to orders.")


class Boundaries:
    """The boundaries that a process can meet from the counts `start`, given the survival of `extinct`.

    `blocked` has a pair (transition, species) for each jump that a limit may forbid. `groups` has the positions of each
    group of species that can die out, and the first `conditioned` of them are those that must survive.
    """

    def __init__(self, model: Model, start: np.ndarray, extinct: Extinct | None) -> None:
        self._model = model
        self._numeric = numeric_form(model)
        largest = largest_by_jumps(model.jumps, tuple(start.tolist()))  # a conserved total may already impose a limit
        self.blocked = [(j, i) for j, i in self._numeric.limited if largest[i] > self._numeric.ceilings[i]]
        self.groups = Survival(model, extinct).groups
        self.conditioned = len(self.groups)
        hierarchy = hierarchy_of(model, 2)
        if hierarchy.needed or not hierarchy.is_exact:  # with linear rates, the equations do count the extinct runs
            self.groups += [new for new in _siphons(model, start) if not any({*old} <= {*new} for old in self.groups)]

    def effects(self, path: Trajectory, asked: np.ndarray) -> Iterator[tuple[float, str]]:
        """For each boundary, the relative error that it may cause at the times `asked`, and a clause that names it.

        `path` is the linear noise approximation, at those times and at enough others to show its whole course.
        """
        times = np.asarray(path.times)
        is_asked = np.isin(times, asked)
        means = np.array([path.mean(name) for name in self._model.species])
        for j, i in self.blocked:
            name, ceiling = self._model.species[i], self._numeric.ceilings[i]
            at_limit = means.copy()
            at_limit[i] = ceiling - self._numeric.jumps[j, i] + 1  # the least count from which the jump is forbidden
            is_active = self._rates(at_limit[:, :, None], times)[j, :, 0] > 0
            mean, variance = means[i].clip(TINY), path.variance(name).clip(TINY)
            # Counts are skewed to the right, so the tail is that of a gamma distribution and not of a normal one.
            beyond = special.gammaincc(mean**2 / variance, ceiling * mean / variance)
            change = is_active * beyond * ((ceiling - mean) ** 2 + variance)
            yield change.max() / variance[is_asked].max(), f"the limit of {ceiling:.0f} on {name} binds"

        for number, group in enumerate(self.groups):
            name = " + ".join(self._model.species[i] for i in group)
            mean, variance = path.mean(name).clip(TINY), path.variance(name).clip(TINY)
            is_conditioned = number < self.conditioned
            probability = self._extinction_probability(group, times, means, mean / np.sqrt(variance), is_conditioned)
            later_peak = np.maximum.accumulate(mean[::-1])[::-1]
            # Conditioning also divides every moment by the probability of survival.
            change = probability * (is_conditioned + later_peak**2 / max(1, variance[is_asked].max()))
            yield change.max(), f"the extinction of {name} is likely enough to matter"

    def _extinction_probability(
        self, group: list[int], times: np.ndarray, means: np.ndarray, z: np.ndarray, is_conditioned: bool
    ) -> np.ndarray:
        """Roughly, the probability by each time of an extinction that the closures miss. z is mean / deviation.

        A population that is growing has died out with the probability exp(-2 z²), as in Feller's diffusion for a
        branching process. Otherwise, given survival, what counts is the normal tail below 0.

        Without that condition, a level population loses runs for as long as it is followed. In a birth-death chain each
        generation loses about exp(-W) of them, where W is the sum of log(births / deaths) from 1 to the mean. That sum
        misses any feedback through other species, so with those we take W to be at least z²/3, as in the SIS epidemic
        at a moderate R0. A declining population dies out in the closures too, so nothing is counted for it.
        """
        mean = means[group].sum(axis=0).clip(TINY)
        lattice = Lattice(self._model)
        is_chain = len(lattice.free) == 1
        # We lower the group's total in proportion. In a chain, any conserved total moves the other species with it.
        direction = np.isin(range(len(means)), group)[:, None] * means.clip(TINY)
        if is_chain:
            direction = lattice.basis.T
        totals = np.column_stack([0 * mean, 1 + np.outer(mean - 1, WAY_DOWN)])  # 0, and then from 1 to the mean
        counts = means[:, :, None] + (direction / direction[group].sum(axis=0))[:, :, None] * (totals - mean[:, None])
        changes = self._numeric.jumps[:, group].sum(axis=1)
        rates = self._rates(counts.clip(0), times).clip(0)
        births, deaths = np.tensordot([changes.clip(0), -changes.clip(max=0)], rates, axes=1)
        # Immigrants prevent an extinction, unless they are fewer than the offspring of one individual.
        can_die_out = (deaths[:, 1] > 0) & (2 * births[:, 0] <= births[:, 1] + TINY)

        is_growing = births[:, -1] > (1 + LEVEL_TOLERANCE) * deaths[:, -1]
        early = is_growing * np.exp(-2 * z**2)
        if is_conditioned:
            return early + ~is_growing * special.ndtr(-z)
        logs = np.log(births[:, 1:].clip(TINY) / deaths[:, 1:].clip(TINY))
        barrier = np.trapezoid(logs, totals[:, 1:]) / abs(changes).max()  # a jump of k covers the way in fewer steps
        barrier = barrier.clip(0 if is_chain else z**2 / 3)
        is_level = abs(births - deaths)[:, -1] <= LEVEL_TOLERANCE * deaths[:, -1]
        generations = deaths[:, -1] / mean * np.diff(times, prepend=0)
        return can_die_out.any() * (early + np.cumsum(is_level * generations * np.exp(-barrier)))

    def _rates(self, counts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The rates with no limits, shaped (transitions, times, n), for counts shaped (species, times, n)."""
        at_each_time = [self._numeric.unlimited_rates(counts[:, k], time) for k, time in enumerate(times)]
        return np.nan_to_num(np.stack(at_each_time, axis=1))


def _siphons(model: Model, start: np.ndarray) -> list[list[int]]:
    """The smallest groups of species that seldom return once all are gone, such as E and I in the SEIR model.

    The theory of Petri nets calls them minimal siphons. To find one, start with no species present, and add species
    one at a time, skipping any that would lead to every species appearing. Those still absent form a siphon. A group
    that holds a conserved total can never be gone, and is left out.
    """
    numeric = numeric_form(model)
    typical = np.minimum(start.clip(2), numeric.ceilings)  # a rate may need a pair

    def with_products(present: np.ndarray) -> np.ndarray:
        """Add each species that is mostly made by those present, and not by one individual of each of the others."""
        states = np.where(present[:, None], typical[:, None], [0, 1])
        without, with_one = (numeric.jumps.clip(0).T @ np.fmax(numeric.unlimited_rates(states), 0)).T
        more = present | (2 * without > with_one)
        return present if (more == present).all() else with_products(more)

    everyone = np.arange(len(model.species))
    found: list[list[int]] = []
    for last in map(model.position, acting(model)):
        if any(last in group for group in found):
            continue
        present = with_products(everyone < 0)
        for i in np.roll(everyone, -last - 1):
            if not present[i] and not (more := with_products(present | (everyone == i))).all():
                present = more
        if (group := everyone[~present].tolist()) and group not in found:
            found.append(group)
    return [group for group in found if np.linalg.matrix_rank(numeric.jumps[:, group]) == len(group)]
