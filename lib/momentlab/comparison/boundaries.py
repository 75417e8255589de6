"""How much the boundaries of the state space matter: the limits on counts, and extinction.

Closures and series ignore both at every order, so no gap between two orders shows the error that they cause. We judge
it roughly from the means and variances of the linear noise approximation. If a fraction p of the runs is affected, and
ends up a distance D from the mean, then the variance changes by about p D².
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from momentlab.core.numeric.dependence import acting
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.structure import Extinct, Lattice, Survival, largest_by_jumps
from momentlab.core.symbolic.model import Model
from momentlab.methods.closure.hierarchy import hierarchy_of
from momentlab.methods.closure.results import Trajectory

LEVEL_TOLERANCE = 0.05  # A population is level while its births are within this fraction of its deaths.
TINY = 1e-12  # This stands in for a mean or a variance of 0 in a quotient.
WAY_DOWN = np.linspace(0, 1, 41)  # The rates are read at these fractions of the way from one individual to the mean.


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
