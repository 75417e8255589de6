"""Every root of a system of rational equations, by exact elimination.

This follows Wang's method. It splits the system, by factors and by whether a leading coefficient vanishes,
into triangular chains that hold exactly the system's roots. A chain is then solved one unknown at a time.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import flint
import sympy as sp

from momentlab.core.moments.field import Field, Polynomial, generators
from momentlab.errors import TooLarge

from .roots import CANCELLED, Point, distinct, mp

# An elimination may take this many products of terms, weighted by their size.
MAX_ELIMINATION_WORK = 5e7
# With a larger coefficient than this, a single call to FLINT cannot be interrupted for two seconds.
MAX_COEFFICIENT_BITS = 1.8e6
# Rounding splits a triple root by the cube root of 1e-200, so a root with a smaller imaginary part than this is real.
IMAGINARY_RTOL = 1e-60


class Link(NamedTuple):
    """An unknown's position, and a polynomial in it and in the unknowns before it in the chain."""

    unknown: int
    poly: Polynomial


class TriangularSet(NamedTuple):
    """The points at which every link vanishes, and none of `nonzero` does."""

    links: list[Link]
    nonzero: list[Polynomial]


class Elimination:
    """`isolated` has the chains with a link for every unknown, and `continua` those that leave some free.

    Equations that are not rational, or that need too much work, raise TooLarge with a clause that says so.
    """

    def __init__(
        self, expressions: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], work: float = MAX_ELIMINATION_WORK
    ) -> None:
        constants = [generator for generator in generators(expressions) if generator not in unknowns]
        if any(constant.has(*unknowns) for constant in constants):
            raise TooLarge("the equations are not rational")
        self.field = Field([*unknowns, *constants])
        self._count = len(unknowns)
        self._work_left = work
        quotients = [self.field.element(expression) for expression in expressions]
        poles = [factor for quotient in quotients for factor in self._factors(quotient.bottom)]
        chains = list(self._split([quotient.top for quotient in quotients], TriangularSet([], poles)))
        self.isolated = [chain for chain in chains if len(chain.links) == self._count]
        self.continua = [chain for chain in chains if len(chain.links) < self._count]

    def points(self) -> list[Point]:
        """The isolated real roots, to many digits. Every generator but the unknowns must be a number."""
        constants = [mp.mpf(generator.evalf(mp.dps)) for generator in self.field.generators[self._count :]]
        found = []
        for chain in self.isolated:
            partial = [[None] * self._count + constants]
            for v, poly in chain.links:
                partial = [[*p[:v], root, *p[v + 1 :]] for p in partial for root in _real_roots(poly, v, p)]
            found += [p[: self._count] for p in partial if all(_value(poly, p) for poly in chain.nonzero)]
        return distinct(found)

    def _split(
        self, polys: list[Polynomial], chain: TriangularSet, current: int | None = None
    ) -> Iterator[TriangularSet]:
        """The chains that extend `chain` and hold the roots of `polys`. `current` is being eliminated."""
        factored = [self._new_factors(poly, chain) for poly in polys if not poly.is_zero()]
        if not all(factored):  # some polynomial cannot vanish
            return
        polys = [math.prod(factors) for factors in factored]
        for i, factors in enumerate(factored):
            if len(factors) > 1:
                others = polys[:i] + polys[i + 1 :]
                for k, factor in enumerate(factors):  # this factor vanishes, and none before it does
                    yield from self._split(
                        [factor, *others], TriangularSet(chain.links, chain.nonzero + factors[:k]), current
                    )
                return
        if polys:
            yield from self._eliminate(polys, chain, current)
        else:
            yield chain

    def _eliminate(self, polys: list[Polynomial], chain: TriangularSet, current: int | None) -> Iterator[TriangularSet]:
        """One step of Euclid's algorithm: divide the other polynomials by the simplest."""
        v, pivot = self._choose_pivot(polys, current)
        others = [poly for poly in polys if poly is not pivot]
        lead = self._leading_coefficient(pivot, v)
        assumed = self._new_factors(lead, chain)
        if assumed:  # the division needs a leading coefficient that is not 0, so treat the other case first
            tail = pivot - lead * self.field.ring.gen(v) ** pivot.degrees()[v]
            yield from self._split([lead, tail, *others], chain)
        nonzero = chain.nonzero + assumed
        remainders = [self._pseudo_remainder(poly, pivot, v) for poly in others]
        if any(poly.degrees()[v] > 0 for poly in remainders):
            yield from self._split([*remainders, pivot], TriangularSet(chain.links, nonzero), v)
        else:
            yield from self._split(remainders, TriangularSet([Link(v, pivot), *chain.links], nonzero))

    def _choose_pivot(self, polys: list[Polynomial], current: int | None) -> Link:
        """The cheapest polynomial to divide by, and its unknown, which stays the `current` one while it can."""

        def cost(link: Link) -> tuple[int, ...]:
            v, poly = link
            return poly.degrees()[v], self._leading_coefficient(poly, v).total_degree(), len(poly), -v

        choices = [Link(v, poly) for poly in polys for v in range(self._count) if poly.degrees()[v]]
        continuing = [link for link in choices if link.unknown == current]
        return min(continuing or choices, key=cost)

    def _leading_coefficient(self, poly: Polynomial, v: int) -> Polynomial:
        """The coefficient of the highest power of unknown v."""
        return poly // self.field.ring.gen(v) ** poly.degrees()[v]

    def _pseudo_remainder(self, poly: Polynomial, divisor: Polynomial, v: int) -> Polynomial:
        """The pseudo-remainder in unknown v: the remainder, times a power of the divisor's leading coefficient."""
        x = self.field.ring.gen(v)
        lead = self._leading_coefficient(divisor, v)
        degree = divisor.degrees()[v]
        if len(divisor) == 2 and degree == 1 and lead.is_constant():
            # One term replaces the unknown, so even a huge power of it needs only one step.
            self._count_work(poly, divisor)
            replacements = list(self.field.ring.gens())
            replacements[v] = x - divisor / lead
            return poly.compose(*replacements)
        while not poly.is_zero() and poly.degrees()[v] >= degree:
            self._count_work(poly, divisor)
            poly = lead * poly - self._leading_coefficient(poly, v) * x ** (poly.degrees()[v] - degree) * divisor
        return poly

    def _factors(self, poly: Polynomial) -> list[Polynomial]:
        """The distinct monic factors that hold an unknown."""
        self._count_work(poly, poly)
        _, factors = poly.factor()
        return [factor / factor.leading_coefficient() for factor, _ in factors if any(factor.degrees()[: self._count])]

    def _new_factors(self, poly: Polynomial, chain: TriangularSet) -> list[Polynomial]:
        return [factor for factor in self._factors(poly) if factor not in chain.nonzero]

    def _count_work(self, a: Polynomial, b: Polynomial) -> None:
        """Count the cost of a product. Work is counted, not timed, so that every machine gives the same answer."""
        overhead = 100
        bits = max(poly.leading_coefficient().height_bits() for poly in (a, b))
        words = 1 + bits / 64
        gcds = words**2 / 1000
        self._work_left -= overhead + len(a) * len(b) * words + gcds
        if self._work_left < 0 or bits > MAX_COEFFICIENT_BITS:
            raise TooLarge("the equations are too many, or of too high a degree, to eliminate exactly")


def in_powers(poly: Polynomial, v: int) -> dict[int, Polynomial]:
    """The non-zero coefficient of each power of unknown v."""
    groups: dict[int, dict[Any, Any]] = {}
    for powers, coefficient in poly.terms():
        groups.setdefault(int(powers[v]), {})[*powers[:v], 0, *powers[v + 1 :]] = coefficient
    return {power: poly.context().from_dict(terms) for power, terms in groups.items()}


def _value(poly: Polynomial, point: Point) -> Any:
    """A polynomial at a point. Where its terms cancel, it is exactly 0."""
    terms = []
    for powers, coefficient in poly.terms():
        monomial = mp.fprod(point[i] ** int(k) for i, k in enumerate(powers) if k)
        terms.append(monomial * int(coefficient.p) / int(coefficient.q))
    total = mp.fsum(terms)
    return total if abs(total) > CANCELLED * mp.fsum(terms, absolute=True) else mp.zero


def _real_roots(poly: Polynomial, v: int, point: Point) -> list[Any]:
    """The real values of unknown v at which a link vanishes, given the unknowns before it."""
    coefficients = [mp.zero] * (poly.degrees()[v] + 1)
    for power, coefficient in in_powers(poly, v).items():
        coefficients[power] = _value(coefficient, point)
    if not coefficients[-1]:  # another chain has this case
        return []
    if len(coefficients) == 2:
        return [-coefficients[0] / coefficients[1]]
    # Binary fractions are exact rationals, whose roots FLINT isolates with certainty.
    exact = flint.fmpq_poly([_rational(coefficient) for coefficient in coefficients])
    with flint.ctx.workprec(mp.prec):
        parts = [(_midpoint(root.real), _midpoint(root.imag)) for root, _ in exact.complex_roots()]
    return [real for real, imaginary in parts if abs(imaginary) <= IMAGINARY_RTOL * abs(real)]


def _rational(number: Any) -> Any:
    mantissa, exponent = mp.frexp(number)
    return int(mp.ldexp(mantissa, mp.prec)) * flint.fmpq(2) ** (exponent - mp.prec)


def _midpoint(interval: Any) -> Any:
    mantissa, exponent = interval.mid().man_exp()
    return mp.mpf((int(mantissa), int(exponent)))
