"""The moment hierarchy: the differential equation of each moment, in terms of other moments.

Singh and Hespanha (2007) derive it for raw moments, in Theorem 1 and (10)-(13) of their preprint. Nåsell (2003) gives
it for cumulants, in (6)-(8). Both treat the logistic model, as section 3 of notebook 09 does. This module takes the
same steps for any transitions and any number of species.

The equation of a moment
------------------------
A transition has a propensity, or rate, a(x), and moves the counts from x to x + jump. The jumps make up the
stoichiometry matrix. For any function f, weigh what each transition does to f by its rate:

    d/dt E[f(x)] = sum over transitions of E[a(x) (f(x + jump) - f(x))].                               (a)

That is Theorem 1, and (4) in notebook 09. Now measure the counts from a fixed centre, y = x - centre, and take f = y^i.
The index i has a power for each species, so that y^(2, 1) is y1² y2, and its order |i| is the sum of those powers.
Both factors in (a) are polynomials in y, by Taylor's theorem and by the binomial theorem:

    a(x) = sum over b of a[b] y^b,                                                                     (b)

    (y + jump)^i - y^i = sum over r < i of C(i, r) jump^(i - r) y^r.                                   (c)

Here r < i means that no power in r exceeds that in i, and that r is not i itself. C(i, r) is the product of their
binomial coefficients. Multiplying out gives

    d/dt E[y^i] = sum over transitions, r and b of C(i, r) jump^(i - r) a[b] E[y^(r + b)].             (d)

With the centre at 0, this is Singh and Hespanha's (10). With the centre at the present mean, the E[y^k] are central
moments, and `cumulant_derivatives` turns (d) into Nåsell's (6)-(8).

An example
----------
Take the births b(x) = R0 x (1 - x/N) and the deaths d(x) = x, about the mean m. For i = 1 there is only r = 0, so (c)
is the jump, 1 or -1. The births have a[0] = b(m) and a[2] = -R0/N, and a[1] drops out because E[y] = 0. So

    dm/dt = b(m) - d(m) - (R0/N) E[y²],

which is Nåsell's (6). The mean depends on the variance. In general, a rate of degree p puts moments up to the order
|i| + p - 1 into (d). Unless every rate is linear, the hierarchy never closes, and closure.py has to close it.

How it is stored
----------------
A `Hierarchy` keeps (d) as a list of terms. The list depends on no parameter's value, so it is made once. formulas.py
adds it up in symbols, for display, and right_hand_side.py adds it up in numbers, for integration.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from momentlab import limits
from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.core.moments.taylor import degree, taylor, without_inner_fractions
from momentlab.core.numeric.codegen import Code
from momentlab.core.symbolic import parsing
from momentlab.core.symbolic.model import Model
from momentlab.errors import TooLarge


class Term(NamedTuple):
    """One term of (d), which is weight * a[b] * E[y^moment]."""

    equation: int  # the position of i in the hierarchy's indices
    weight: int  # C(i, r) jump^(i - r)
    coefficient: int  # the position of a[b] in the list of Taylor coefficients
    moment: Index  # r + b


class Truncation(NamedTuple):
    """Which terms of the Taylor series (b) are kept. A rate that is not a polynomial has infinitely many."""

    taylor: int | None = None  # the degree to which such a rate is expanded
    highest: int | None = None  # or else the highest order of moment that (d) keeps, even from a polynomial
    linear: bool = False  # or else only the terms of the linear noise approximation

    def degree_kept(self, rate_degree: int | None, order: int) -> int:
        """The degree to which a rate is expanded, in equations up to `order`. Only a polynomial has a `rate_degree`."""
        max_degree = 1 if self.linear else self.highest
        if rate_degree is not None:
            return min(rate_degree, max_degree or rate_degree)
        # The default is the least degree at which, for large counts, truncating costs no more than closing does.
        return max_degree or self.taylor or max(2 * order - 2, 2)


class Hierarchy:
    """The equations (d) for every moment up to some order, about the present mean.

    Attributes
    ----------
    indices : list of Index
        The moments that have an equation, the lowest order first. The list therefore begins with the means.
    coefficients : list of sympy.Expr
        The a[b] of every rate. In them, each species' symbol stands for its mean.
    terms : list of Term
        The terms of all the equations.
    needed : list of Index
        The higher moments that a closure must supply. In a sparse network there are only a few for each equation.
    highest : int
        No equation holds a moment above this order.
    is_exact : bool
        Whether the truncation drops nothing.
    """

    def __init__(
        self,
        rates: tuple[sp.Expr, ...],
        jumps: tuple[Index, ...],
        species: tuple[sp.Symbol, ...],
        order: int,
        truncation: Truncation,
    ) -> None:
        self.rates = [without_inner_fractions(rate, species) for rate in rates]
        self.jumps = jumps
        self.species = species
        self.order = order
        self.truncation = truncation

        rate_degrees = [degree(rate, species) for rate in self.rates]
        self.is_polynomial = None not in rate_degrees
        self.degrees = [truncation.degree_kept(rate_degree, order) for rate_degree in rate_degrees]
        highest_in_full = order + max(1, *self.degrees) - 1
        self.highest = min(highest_in_full, truncation.highest or highest_in_full)
        self.is_exact = self.degrees == rate_degrees and self.highest == highest_in_full
        self._check_size()

        self.indices = algebra.up_to(len(species), order)
        self.coefficients, self.terms = self.expand_about(species)
        self.needed = indices_above(order, {term.moment for term in self.terms})

    def expand_about(self, centre: Sequence[sp.Expr]) -> tuple[list[sp.Expr], list[Term]]:
        """The Taylor coefficients a[b] about a centre, and the terms of (d), which refer to them by position."""
        coefficients: list[sp.Expr] = []
        terms = []
        plus = cache(algebra.plus)  # so that equal indices share their memory
        holds_species = np.array(self.indices) > 0
        for rate, jump, degree_kept in zip(self.rates, self.jumps, self.degrees):
            series = taylor(rate, dict(zip(self.species, centre)), degree_kept)  # (b)
            powers = [(position, b, sum(b)) for position, b in enumerate(series, start=len(coefficients))]
            coefficients += series.values()
            # A transition changes y^i only if its jump changes one of the species in y^i.
            is_changed = holds_species[:, algebra.support(jump)].any(axis=1)
            for equation in np.flatnonzero(is_changed).tolist():
                for weight, r in algebra.jump_terms(self.indices[equation], jump):  # (c)
                    max_degree = self._max_degree_beside(r)
                    for position, b, b_degree in powers:
                        if b_degree <= max_degree:
                            terms.append(Term(equation, weight, position, plus(r, b)))
                if len(terms) > limits.EQUATION_TERMS:
                    raise TooLarge(
                        f"At order {self.order} the equations have over {limits.EQUATION_TERMS:,} terms. Give a lower "
                        "order, or a lower highest."
                    )
        return coefficients, terms

    def _max_degree_beside(self, r: Index) -> int:
        """The highest degree |b| for which (d) keeps the term in E[y^(r + b)]."""
        if self.truncation.linear:
            # The means' equations and the covariances' diffusion have |r| = 0, and take the rates at the mean. The
            # covariances' drift has |r| = 1, and takes their first derivatives too.
            return sum(r)
        return self.highest - sum(r)

    @cached_property
    def mean_and_variance_positions(self) -> np.ndarray:
        """Row 0 has the position in `indices` of each species' mean. Above order 1, row 1 has that of its variance."""
        count = len(self.species)
        powers = range(1, min(2, self.order) + 1)
        return np.array([[self.indices.index(algebra.pure(count, i, power)) for i in range(count)] for power in powers])

    @cached_property
    def coefficient_code(self) -> Code:
        """Generated code that computes the `coefficients` from the means and the constants in the rates."""
        return Code(self.coefficients, self.species)

    def _check_size(self) -> None:
        """Refuse, before any work is done, equations or Taylor series that would be too long."""
        equations = math.comb(len(self.species) + self.order, self.order) - 1
        if equations > limits.EQUATIONS or self.highest > 2 * limits.ORDER:
            raise TooLarge(
                f"Order {self.order} in {len(self.species)} species needs {equations:,} equations, which at these "
                f"rates hold moments up to order {self.highest}. The limits are {limits.EQUATIONS:,} and order "
                f"{2 * limits.ORDER}."
            )
        for rate, degree_kept in zip(self.rates, self.degrees):
            held = len(rate.free_symbols.intersection(self.species))
            if math.comb(held + degree_kept, held) > limits.COEFFICIENTS:
                raise TooLarge(
                    f"A rate in {held} species, to degree {degree_kept}, may have over {limits.COEFFICIENTS:,} Taylor "
                    "coefficients. Give a lower order, or a lower highest."
                )


def cumulant_derivatives(moment_derivatives: Moments, central: Moments) -> Moments:
    """The time derivatives of the cumulants, from those of the moments about a centre fixed at the present mean.

    The generating functions of the moments M[i] and of the cumulants K[i] obey K = log M, so that M' = M K'. Comparing
    their coefficients gives, since M[0] = 1,

        K'[i] = M'[i] - sum over 0 < j < i of C(i, j) K'[j] M[i - j].                                  (e)

    `moment_derivatives` has the M'[i] from (d), the lowest order first, so each K'[j] is known when it is needed.
    `central` has the M[i]. The values may be numbers or formulas.
    """
    derivatives: Moments = {}
    for i, derivative in moment_derivatives.items():
        for binomial, j, rest in _lower_terms(i):
            derivative = derivative - binomial * derivatives[j] * central[rest]
        derivatives[i] = derivative
    return derivatives


@cache
def _lower_terms(i: Index) -> list[tuple[int, Index, Index]]:
    """Each C(i, j), j and i - j in (e). Those with |i - j| = 1 are left out, as a central moment of order 1 is 0."""
    return [(binomial, j, rest) for binomial, j, rest in algebra.splits(i)[1:] if sum(rest) > 1]


def indices_above(order: int, indices: set[Index]) -> list[Index]:
    """The entries that a table which stops at `order` must gain if it is to hold these indices.

    A table that holds an index must hold every index below it too, since a change of basis uses them all.
    """
    higher = [index for index in indices if sum(index) > order]
    return algebra.graded({part for index in higher for part in algebra.below(index) if sum(part) > order})


def hierarchy_of(model: Model, order: int, truncation: Truncation | None = None) -> Hierarchy:
    """A model's hierarchy, which is shared by every model that differs only in its parameters' values."""
    # Whether x^s is a polynomial depends on s, so a parameter in an exponent gets its value now, and the others later.
    powers = [power for rate in model.rates for power in rate.atoms(sp.Pow) if power.base.has(*model.symbols)]
    in_exponents = sp.Tuple(*(power.exp for power in powers)).free_symbols
    values = {symbol: model.bindings.apply(symbol) for symbol in in_exponents}
    rates = [parsing.substitute(rate, values) for rate in model.rates] if values else model.rates
    return _cached_hierarchy(tuple(rates), model.jumps, model.symbols, order, truncation or Truncation())


_cached_hierarchy = lru_cache(maxsize=64)(Hierarchy)
