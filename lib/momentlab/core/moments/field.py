"""Exact arithmetic on formulas: quotients of FLINT polynomials, many times quicker than SymPy's trees.

A `Field` turns SymPy expressions into `Quotient`s, which add and multiply, and turns those back.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import cache, reduce
from typing import Any

import sympy as sp
from flint import fmpq_mpoly_ctx

from momentlab import limits
from momentlab.errors import TooLarge

Polynomial = Any  # FLINT's fmpq_mpoly. Its len() is its number of terms, and / is exact division.


class Quotient:
    """A rational function in lowest terms.

    Sums and products cancel before they multiply, so that each gcd is of small polynomials (Henrici's method).
    """

    __slots__ = ("top", "bottom")

    def __init__(self, top: Polynomial, bottom: Polynomial) -> None:
        if len(top) + len(bottom) > limits.FORMULA_TERMS:
            raise TooLarge(
                f"A formula grew past {limits.FORMULA_TERMS:,} terms. Give more parameters values, or ask for less."
            )
        self.top = top
        self.bottom = bottom**0 if top.is_zero() else bottom

    def __add__(self, other: "Quotient | int") -> "Quotient":
        if isinstance(other, int):
            return Quotient(self.top + other * self.bottom, self.bottom)
        shared = self.bottom.gcd(other.bottom)
        only_mine = self.bottom / shared
        only_theirs = other.bottom / shared
        top = self.top * only_theirs + other.top * only_mine
        common = top.gcd(shared)
        return Quotient(top / common, only_mine * (other.bottom / common))

    def __mul__(self, other: "Quotient | int") -> "Quotient":
        if isinstance(other, int):
            return Quotient(self.top * other, self.bottom)
        first = self.top.gcd(other.bottom)
        second = other.top.gcd(self.bottom)
        top = (self.top / first) * (other.top / second)
        bottom = (self.bottom / second) * (other.bottom / first)
        return Quotient(top, bottom)

    def __pow__(self, k: int) -> "Quotient":
        if k >= 0:
            return Quotient(self.top**k, self.bottom**k)
        lead = self.top.leading_coefficient()
        return Quotient(self.bottom / lead, self.top / lead) ** -k

    def __neg__(self) -> "Quotient":
        return self * -1

    def __sub__(self, other: "Quotient | int") -> "Quotient":
        return self + -other

    __radd__ = __add__
    __rmul__ = __mul__

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __len__(self) -> int:
        """The number of terms, as a measure of how costly the formula is."""
        return len(self.top) + len(self.bottom)


def _is_arithmetic(node: sp.Expr) -> bool:
    return bool(node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer))


def _rational(number: Any) -> sp.Rational:
    return sp.Rational(int(number.p), int(number.q))


def generators(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """What the expressions are rational functions of: symbols, and parts such as sqrt(3) or exp(a)."""
    seen: set[sp.Expr] = set()
    waiting = list(expressions)
    while waiting:
        node = waiting.pop()
        if node not in seen and _is_arithmetic(node):
            waiting += node.args
        seen.add(node)
    found = (node for node in seen if not node.is_Rational and not _is_arithmetic(node))
    return sorted(found, key=sp.default_sort_key)


class Field:
    """The rational functions of some generators. `element(expression)` is an expression as a `Quotient`."""

    def __init__(self, generators: Sequence[sp.Expr]) -> None:
        self.generators = list(generators)
        self.ring = fmpq_mpoly_ctx.get(("g", max(1, len(generators))), "lex")
        self.element = cache(self._element)

    def _element(self, node: sp.Expr) -> Quotient:
        one = self.ring.constant(1)
        if node.is_Rational:
            return Quotient(one * node.p / node.q, one)
        if not _is_arithmetic(node):
            return Quotient(self.ring.gen(self.generators.index(node)), one)
        if node.is_Pow:
            return self.element(node.base) ** int(node.exp)
        return reduce(operator.add if node.is_Add else operator.mul, map(self.element, node.args))

    def polynomial(self, poly: Polynomial, times: sp.Expr = sp.S.One) -> sp.Expr:
        """A polynomial in SymPy, with each of its terms multiplied by `times`."""
        terms = []
        for powers, coefficient in poly.terms():
            factors = [generator ** int(k) for generator, k in zip(self.generators, powers) if k]
            terms.append(sp.Mul(_rational(coefficient), times, *factors))
        return sp.Add(*terms)

    def expanded(self, value: Quotient) -> sp.Expr:
        """A quotient in SymPy, as a sum of terms."""
        return self.polynomial(value.top, 1 / self.polynomial(value.bottom))

    def factored(self, value: Quotient) -> sp.Expr:
        """A quotient in SymPy, as a product of factors."""
        factors = []
        for poly, sign in ((value.top, 1), (value.bottom, -1)):
            constant, parts = poly.factor()
            factors.append(_rational(constant) ** sign)
            factors += [self.polynomial(part) ** (sign * int(k)) for part, k in parts]
        return sp.Mul(*factors)
