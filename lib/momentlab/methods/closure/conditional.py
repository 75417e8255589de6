"""Conditional closures, for species that are 0 or 1 (Soltani, Vargas-Garcia and Singh, 2015).

For such a binary species g² = g, so E[g² Pᵏ] = E[g Pᵏ] exactly. We call the second moment the reduced form of the
first. A reduced moment above the order n of the equations is written as

    E[g Pᵏ] = E[g] E[Pᵏ | g = 1].

The conditional moments are known up to order n - 1, and an ordinary closure supplies the higher ones.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError

from .closure import Closure, convert, order_of
from .formulas import symbols
from .hierarchy import Hierarchy, indices_above

# A gene that starts off has nothing to condition on. So each condition gets this much extra probability, which is
# below the solver's tolerance. Within that extra part, the other species have their unconditional moments.
PRIOR_MASS = 1e-14

Extension = Callable[[Moments, list[Index]], Moments]  # from a table of moments, to one that has these higher ones too


def binary_species(model: Model) -> tuple[int, ...]:
    """The positions of the species whose limit is 1."""
    return tuple(sorted(model.position(name) for name, top in model.limits.items() if model.bindings.apply(top) == 1))


@dataclass(frozen=True, kw_only=True)
class Conditional(Closure):
    """The conditional form of the `ordinary` closure.

    `binary` has the positions of the species that are 0 or 1. Each group in `exclusive` has the forms of one gene, such
    as free and bound, of which no two are 1 together.
    """

    ordinary: Closure
    binary: tuple[int, ...]
    exclusive: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, ordinary: Closure, model: Model) -> "Conditional":
        """The conditional form of a closure for this model. A conserved sum of binary species is one gene."""
        binary = binary_species(model)
        laws = sp.Matrix(model.jumps)[:, list(binary)].nullspace()
        groups = [tuple(i for i, weight in zip(binary, law) if weight) for law in laws if set(law) <= {0, 1}]
        return cls(
            f"conditional-{ordinary.name}",
            "moment",
            ordinary.rule,
            divides=ordinary.divides,
            ordinary=ordinary,
            binary=binary,
            exclusive=tuple(group for group in groups if len(group) > 1),
        )

    def check_rates(self, model: Model) -> None:
        """The moment equations ignore limits, so the rates themselves must keep each binary species at 0 or 1."""
        for i in self.binary:
            g = model.symbols[i]
            is_on = {model.symbols[j]: 0 for group in self.exclusive if i in group for j in group} | {g: 1}
            for text, jump, rate in zip(model.transitions, model.jumps, model.rates):
                if jump[i] > 1:
                    raise ModelError(f"{text!r} can never happen, since {g} is 0 or 1. Leave it out.")
                if jump[i] == 1 and sp.expand(model.bindings.apply(rate).subs(is_on)) != 0:
                    raise ModelError(
                        f"The moment equations ignore limits, so the rate of {text!r} must itself be 0 when {g} is 1. "
                        f"Multiply it by (1 - {g}). If {g} is one form of a gene, give every form the limit 1."
                    )

    def check_start(self, model: Model, means: Any) -> None:
        for group in self.exclusive:
            if sum(means[i] for i in group) > 1 + 1e-6:  # an earlier integration may have left this much error
                names = " and ".join(model.species[i] for i in group)
                raise ModelError(f"{names} are taken for the forms of one gene, so they must add up to 1 at the start.")

    def reduced(self, index: Index) -> Index | None:
        """The index with no binary species above the first power. None stands for a moment that is always 0."""
        if any(sum(index[i] > 0 for i in group) > 1 for group in self.exclusive):
            return None
        return tuple(min(power, 1) if i in self.binary else power for i, power in enumerate(index))

    def formulas(self, hierarchy: Hierarchy, basis: str) -> dict[sp.Symbol, sp.Expr]:
        def extend(known: Moments, higher: list[Index]) -> Moments:
            table = self.ordinary.with_higher(convert(known, "moment", self.ordinary.basis), higher)
            return convert(table, self.ordinary.basis, "moment")

        known = convert(self._only_reduced(symbols(basis, hierarchy.indices, hierarchy.species)), basis, "moment")
        table = convert(self._moments(known, hierarchy.indices + hierarchy.needed, extend, 0), "moment", basis)
        return {
            higher: sp.S(table[index]) for index, higher in symbols(basis, hierarchy.needed, hierarchy.species).items()
        }

    def central_moments(self, cumulants: Moments, needed: list[Index]) -> Moments:
        """Raw moments would cancel at large counts, so every species but the binary ones is measured from its mean."""
        means = algebra.means(cumulants)
        offsets = self._shifted_means(list(means.values()))
        centre = [0 if i in self.binary else mean for i, mean in enumerate(means.values())]

        def extend(known: Moments, higher: list[Index]) -> Moments:
            table = algebra.cumulants(known)
            shifts = [table[unit] for unit in means]
            true_means = {unit: shift + origin for unit, shift, origin in zip(means, shifts, centre)}
            return algebra.shifted(self.ordinary.central_moments(table | true_means, higher), shifts)

        known = algebra.moments(self._only_reduced(cumulants) | dict(zip(means, offsets)))
        table = self._moments(known, [*cumulants, *needed], extend, PRIOR_MASS)
        return algebra.shifted(table, [-offset for offset in offsets])

    def consistent_cumulants(self, cumulants: Moments) -> Moments:
        """The cumulants, with each that is not reduced worked out from those that are."""
        values = list(cumulants.values())
        species = len(next(iter(cumulants)))
        if all(values[i] in (0, 1) for i in self.binary) and not any(values[species:]):  # the counts are certain
            return cumulants
        return algebra.cumulants(self.central_moments(cumulants, [])) | algebra.means(cumulants)

    def consistent_derivatives(self, derivatives: Moments, means: Sequence[Any]) -> Moments:
        """Make each moment change as its reduced form does. A truncated Taylor series would not quite ensure that."""
        offsets = self._shifted_means(means)
        raw = algebra.shifted(derivatives, offsets, mass=0)
        return algebra.shifted(self.from_reduced(raw, list(raw)), [-offset for offset in offsets], mass=0)

    def from_reduced(self, moments: Moments, indices: list[Index]) -> Moments:
        """The raw moments at `indices`, from their reduced forms."""
        return {index: 0 if (form := self.reduced(index)) is None else moments[form] for index in indices}

    def _shifted_means(self, means: Sequence[Any]) -> list[Any]:
        """The means after the shift of `central_moments`: unchanged for a binary species, and 0 for any other."""
        return [mean if i in self.binary else 0 for i, mean in enumerate(means)]

    def _only_reduced(self, table: Moments) -> Moments:
        return {index: value for index, value in table.items() if self.reduced(index) == index}

    def _moments(self, known: Moments, indices: list[Index], extend: Extension, prior_mass: float) -> Moments:
        """The moments at `indices`, from the `known` reduced ones, by E[g Pᵏ] = E[g] E[Pᵏ | g = 1].

        `extend(table, higher)` applies the ordinary closure to a table of conditional moments.
        """
        order = order_of(known)
        unconditional = (0,) * len(indices[0])
        wanted = defaultdict(list)  # by the binary species to condition on
        for index in dict.fromkeys(map(self.reduced, indices)):
            if index is not None and index not in known:
                condition = tuple(power if i in self.binary else 0 for i, power in enumerate(index))
                # With as many binary species as the order, not even a conditional mean is known.
                wanted[condition if sum(condition) < order else unconditional].append(index)

        found = dict(known)
        for condition, higher in wanted.items():
            rests = [algebra.minus(index, condition) for index in higher]
            given = known if condition == unconditional else self._conditional_moments(condition, known, prior_mass)
            table = extend(given, indices_above(order - sum(condition), set(rests)))
            found |= {index: known.get(condition, 1) * table[rest] for index, rest in zip(higher, rests)}
        return self.from_reduced(found, indices)

    def _conditional_moments(self, condition: Index, known: Moments, prior_mass: float) -> Moments:
        """The other species' moments given that those in `condition` are 1, which are E[g Pᵏ] / E[g]."""
        table = dict.fromkeys(algebra.means(known), 1)  # a table has every mean, though the binary ones are not used
        for index, moment in known.items():
            joint = algebra.plus(index, condition)
            if joint in known and not any(index[i] for i in self.binary):
                table[index] = (known[joint] + prior_mass * moment) / (known[condition] + prior_mass)
        return table
