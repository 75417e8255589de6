"""Moment closure, and Singh and Hespanha's closure by derivative matching.

A. Singh and J. P. Hespanha, "A derivative matching approach to moment closure for the stochastic logistic model"
(2007), with the preprint's equation numbers. Notebook 01 follows it, and section 4 of notebook 09 closes by hand.

What a closure is
-----------------
The equations of hierarchy.py, for the moments μ up to the order n, hold higher moments too. With quadratic rates

    μ' = A μ + B μ[n + 1],                                                                             (13)

for constant matrices A and B. A closure replaces μ[n + 1] by a function φ of the lower moments. That leaves n ordinary
differential equations, for approximate moments ν:

    ν' = A ν + B φ(ν).                                                                                 (17)

Here φ is called a rule. It is written in whichever basis makes it simplest: raw moments, central moments or cumulants.
A `Closure` holds a rule, and converts its result to the basis that is needed: `formulas` gives symbols for display, and
`central_moments` gives numbers for integration. The rules that have names are in rules.py.

Derivative matching
-------------------
Most rules assume a distribution. Singh and Hespanha assume only that φ is separable, a product of powers:

    φ(μ) = product over m = 1, ..., n of μ[m]^γ[m].                                                    (20)

They choose the powers so that, from a start at which the count is known, the time derivatives of ν match those of μ as
closely as they can. By their Theorem 2 those powers do not depend on the rates, and are

    γ[m] = (-1)^(n - m) C(n + 1, m).                                                                   (22)

At n = 2 that gives μ[3] = μ[2]³ / μ[1]³, as in their Table 1. The first function below is (20). The second,
`exponents`, extends (22) to any higher moment, and to several species.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import sympy as sp

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.core.symbolic.model import Model

from .formulas import symbols
from .hierarchy import Hierarchy

Rule = Callable[[Index, Mapping[Any, Any]], Any]


def derivative_matching(index: Index, moments: Mapping[Index, Any], order: int | None = None) -> Any:
    """The rule (20): the raw moment at `index`, as a product of powers of the `moments` up to `order`.

    By default all the known moments are used. With `order=2` this is the lognormal closure.
    """
    gammas = exponents(index, order or order_of(moments))
    return math.prod(moments[b] ** gamma for b, gamma in gammas.items())


@cache
def exponents(index: Index, order: int) -> dict[Index, int]:
    """The powers γ[b] in (20), for the moment at `index` as a product of those up to `order`. They solve

        sum over b of γ[b] C(b, a) = C(index, a),     for each a with 1 <= |a| <= order.

    For one species and index = order + 1, the solution is (22). The equations say that (20) is exact whenever log μ[b]
    is a polynomial in b of degree up to `order`. The polynomial is linear for a count that is known exactly, and
    quadratic for a lognormal count.

    C(b, a) is 1 if b = a, and is 0 unless b >= a. So the system is triangular, and is solved from the top order down.
    """
    factors = [b for b in algebra.below(index) if sum(b) <= order]
    gammas: dict[Index, int] = {}
    for a in reversed(factors):
        gammas[a] = algebra.choose(index, a) - sum(gamma * algebra.choose(b, a) for b, gamma in gammas.items())
    return gammas


@dataclass(frozen=True)
class Closure:
    """A rule, its basis, and where it is defined.

    `rule(index, known)` is the φ of (17). It gives the higher entry at `index` from the table `known`, which maps each
    lower index to its value. The values may be symbols or numbers, so a rule uses only arithmetic.
    """

    name: str
    basis: str  # of the rule: "moment", "central" or "cumulant"
    rule: Rule
    lowest: int = 1  # the lowest order of equations for which it is defined
    univariate: bool = False  # whether it is defined only for one species, and only at that order
    quadratic: bool = False  # whether it supplies only the next order, which is all that quadratic rates need
    divides: bool = False  # whether it divides by the means, and so is undefined where one is 0

    def with_higher(self, known: Moments, needed: list[Index]) -> Moments:
        """A table in the rule's own basis, with the `needed` higher entries added by the rule."""
        return known | {index: self.rule(index, known) for index in needed}

    def formulas(self, hierarchy: Hierarchy, basis: str) -> dict[sp.Symbol, sp.Expr]:
        """Each higher moment or cumulant, as `basis` says, as a formula in the lower ones."""
        lower = symbols(basis, hierarchy.indices, hierarchy.species)
        higher = symbols(basis, hierarchy.needed, hierarchy.species)
        closed = self.with_higher(convert(lower, basis, self.basis), hierarchy.needed)
        table = convert(closed, self.basis, basis)
        return {symbol: sp.S(table[index]) for index, symbol in higher.items()}

    def central_moments(self, cumulants: Moments, needed: list[Index]) -> Moments:
        """The central moments that the hierarchy's terms hold, the `needed` ones too, from numerical cumulants."""
        if self.basis == "cumulant":
            return algebra.central(self.with_higher(cumulants, needed))
        central = algebra.central(cumulants)
        means = algebra.means(cumulants)
        if self.basis == "central":  # the rule sees the means at order 1, and the result has 0 there
            return self.with_higher(central | means, needed) | central
        raw = self.with_higher(algebra.moments(cumulants), needed)
        return algebra.shifted(raw, [-mean for mean in means.values()]) | central

    def applies(self, species: int, order: int, highest: int) -> bool:
        """Whether, for this many species, it can supply the moments up to `highest` from those up to `order`."""
        if self.quadratic and highest > order + 1:
            return False
        if self.univariate:
            return species == 1 and order == self.lowest
        return order >= self.lowest

    def scope(self) -> str:
        """A sentence on where it applies."""
        where = f"one species at order {self.lowest}" if self.univariate else f"order {self.lowest} or more"
        if self.quadratic:
            where += " with quadratic rates"
        return f"The {self.name} closure is defined for {where}."

    # The closures of conditional.py assume identities among the lower moments, such as E[g²] = E[g] for a gene. They
    # override the next three methods. Other closures assume none.

    def check_start(self, model: Model, means: Any) -> None:
        """Refuse starting means that contradict the identities."""

    def consistent_cumulants(self, cumulants: Moments) -> Moments:
        """The cumulants, changed so that the identities hold."""
        return cumulants

    def consistent_derivatives(self, derivatives: Moments, means: Sequence[Any]) -> Moments:
        """The time derivatives of the moments about the `means`, changed so that the identities go on holding."""
        return derivatives


@dataclass(frozen=True)
class PowerProduct(Closure):
    """A closure with the rule `derivative_matching`, and a way to evaluate that rule accurately in floats.

    Derivative matching uses all the known moments. The lognormal closure uses only those up to `factor_order` = 2.
    """

    factor_order: int | None = None

    @classmethod
    def named(cls, name: str, factor_order: int | None = None) -> "PowerProduct":
        rule = partial(derivative_matching, order=factor_order)
        return cls(name, "moment", rule, lowest=factor_order or 1, divides=True, factor_order=factor_order)

    def central_moments(self, cumulants: Moments, needed: list[Index]) -> Moments:
        """The same values as the rule gives, but without the cancellation that raw moments suffer at large counts.

        Write each raw moment as μ[b] = mean^b (1 + excess[b]), where the excess is small. The powers of the means are
        the same on both sides of (20), so its logarithm is

            log(1 + excess[i]) = sum over b of γ[b] log(1 + excess[b]),

        which log1p and expm1 evaluate to full precision.
        """
        central = algebra.central(cumulants)
        order = self.factor_order or order_of(cumulants)
        if order == 1:  # each moment is a product of means, so there is no spread, and nothing to divide by
            return central | dict.fromkeys(needed, 0)

        # These are the central moments of x / mean. A shift by 1 turns them into its raw moments, 1 + excess, and
        # mass=0 leaves out the leading 1.
        means = list(algebra.means(cumulants).values())
        scaled = {b: central[b] / algebra.power(means, b) for b in _lower_indices(tuple(needed))}
        excess = algebra.shifted(scaled, [1] * len(means), mass=0)

        with np.errstate(divide="raise", invalid="raise"):  # a raw moment must be positive
            logs = {b: np.log1p(value) for b, value in excess.items()}
        for i in needed:
            excess[i] = np.expm1(sum(gamma * logs[b] for b, gamma in exponents(i, order).items()))

        scaled = algebra.shifted(excess, [-1] * len(means), mass=0)
        return central | {i: scaled[i] * algebra.power(means, i) for i in needed}


@cache
def _lower_indices(needed: tuple[Index, ...]) -> list[Index]:
    """The known moments on which the needed ones depend. The others are not scaled, since their means may be 0."""
    return algebra.graded({part for index in needed for part in algebra.below(index)} - set(needed))


def order_of(table: Mapping[Index, Any]) -> int:
    """The highest order in a table."""
    return max(map(sum, table))


def convert(table: Moments, source: str, target: str) -> Moments:
    """A table of formulas, changed from the basis `source` to the basis `target` by way of cumulants.

    A central moment of order 1 is always 0, so a table of central moments holds the means there instead.
    """
    if source == target:
        return table
    means = algebra.means(table)
    if source == "moment":
        table = algebra.cumulants(table, sp.expand)
    elif source == "central":
        table = algebra.cumulants(table | dict.fromkeys(means, 0), sp.expand) | means
    if target == "moment":
        return algebra.moments(table, sp.expand)
    if target == "central":
        return algebra.central(table, sp.expand) | means
    return table
