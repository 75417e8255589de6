"""Exact arithmetic on formulas: quotients of FLINT polynomials, many times quicker than SymPy's trees."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import sympy as sp
from flint import fmpq_mpoly_ctx

from .. import limits
from ..errors import TooLarge


class Quotient:
    """A rational function in lowest terms."""

    __slots__ = ("top", "bottom")

    def __init__(self, top: Any, bottom: Any) -> None:
        if len(top) + len(bottom) > limits.FORMULA_TERMS:
            raise TooLarge(
                f"A formula grew past {limits.FORMULA_TERMS:,} terms. Give more parameters values, or ask for less."
            )
        self.top, self.bottom = top, bottom

    def __add__(self, other: "Quotient | int") -> "Quotient":
        if isinstance(other, int):
            return Quotient(self.top + other * self.bottom, self.bottom)
        shared = self.bottom.gcd(other.bottom)
        mine, theirs = self.bottom / shared, other.bottom / shared
        top = self.top * theirs + other.top * mine
        if top.is_zero():
            return Quotient(top, top + 1)
        common = top.gcd(shared)
        return Quotient(top / common, mine * (other.bottom / common))

    def __mul__(self, other: "Quotient | int") -> "Quotient":
        if isinstance(other, int):
            return Quotient(self.top * other, self.bottom if other else self.bottom**0)
        a, b = self.top.gcd(other.bottom), other.top.gcd(self.bottom)
        return Quotient((self.top / a) * (other.top / b), (self.bottom / b) * (other.bottom / a))

    def __pow__(self, k: int) -> "Quotient":
        if k >= 0:
            return Quotient(self.top**k, self.bottom**k)
        lead = self.top.leading_coefficient()
        return Quotient(self.bottom / lead, self.top / lead) ** -k

    def __sub__(self, other: "Quotient | int") -> "Quotient":
        return self + other * -1

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __len__(self) -> int:
        return len(self.top) + len(self.bottom)


def _is_arithmetic(node: sp.Expr) -> bool:
    return bool(node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer))


def generators(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """What the expressions are rational functions of: symbols, and parts such as sqrt(3) or exp(a)."""
    seen: set[sp.Expr] = set()
    stack = list(expressions)
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            stack += node.args if _is_arithmetic(node) else ()
    found = (node for node in seen if not node.is_Rational and not _is_arithmetic(node))
    return sorted(found, key=sp.default_sort_key)


class Field:
    """The rational functions of some generators."""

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
        value, *others = map(self.element, node.args)
        for other in others:
            value = value + other if node.is_Add else value * other
        return value

    def polynomial(self, poly: Any, times: sp.Expr = sp.S.One) -> sp.Expr:
        terms = []
        for powers, c in poly.terms():
            factors = [g ** int(k) for g, k in zip(self.generators, powers) if k]
            terms.append(sp.Mul(sp.Rational(int(c.p), int(c.q)), times, *factors))
        return sp.Add(*terms)

    def expanded(self, value: Quotient) -> sp.Expr:
        """Back to SymPy, as a sum of terms."""
        return self.polynomial(value.top, 1 / self.polynomial(value.bottom))

    def expression(self, value: Quotient) -> sp.Expr:
        """Back to SymPy, factored."""
        factors = []
        for poly, sign in ((value.top, 1), (value.bottom, -1)):
            constant, parts = poly.factor()
            factors.append(sp.Rational(int(constant.p), int(constant.q)) ** sign)
            factors += [self.polynomial(part) ** (sign * int(k)) for part, k in parts]
        return sp.Mul(*factors)
