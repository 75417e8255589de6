"""What the expansion computes with: two domains of coefficients, truncated series of them, and linear systems."""

import copyreg
from collections.abc import Sequence
from typing import Any

import sympy as sp
from flint import fmpq_mpoly_ctx

from momentlab.core.moments.field import Field, Quotient, generators
from momentlab.errors import TooLarge
from momentlab.methods.common.roots import mp

ROOT_DIGITS = 70  # the significant digits of a fixed point that has no formula
COEFFICIENT_DIGITS = 30  # the digits reported of coefficients at such a point, as rounding may spoil the rest
ZERO_TOLERANCE = 1e-50  # a smaller coefficient is rounding error, and is reported as 0


class Floats:
    """The domain of high-precision floating-point numbers, for a fixed point that is known only numerically.

    A domain converts its elements from and to SymPy.
    """

    def from_sympy(self, expression: sp.Expr) -> Any:
        return mp.mpf(expression.evalf(ROOT_DIGITS))

    def to_sympy(self, element: Any) -> sp.Expr:
        return sp.Float(mp.chop(element, ZERO_TOLERANCE), COEFFICIENT_DIGITS)


class RationalFunctions:
    """The domain of exact rational functions of the symbols, and of parts such as sqrt(3), in some `expressions`.

    `placeholders` maps a dummy symbol to the formula that it stands for, which `to_sympy` puts back.
    """

    def __init__(self, expressions: Sequence[sp.Expr], placeholders: dict[sp.Symbol, sp.Expr]) -> None:
        self._field = Field(generators(expressions))
        self._placeholders = placeholders

    def from_sympy(self, expression: sp.Expr) -> Quotient:
        return self._field.element(expression)

    def to_sympy(self, element: Quotient) -> sp.Expr:
        return self._field.factored(element).xreplace(self._placeholders)

    def __reduce__(self) -> tuple[Any, ...]:
        return RationalFunctions, (self._field.generators, self._placeholders)


Domain = Floats | RationalFunctions


# `pickle` cannot store the elements of either domain unaided, so it is told how to rebuild them from plain data.


def _float_from(data: Any) -> Any:
    return mp.mpf(data)


def _quotient_from(names: tuple[str, ...], top: Any, bottom: Any) -> Quotient:
    ring = fmpq_mpoly_ctx.get(names, "lex")
    return Quotient(ring.from_dict(top), ring.from_dict(bottom))


copyreg.pickle(mp.mpf, lambda x: (_float_from, (x._mpf_,)))
copyreg.pickle(Quotient, lambda x: (_quotient_from, (x.top.context().names(), x.top.to_dict(), x.bottom.to_dict())))


class TruncatedSeries(list[Any]):
    """A power series in 1/size, as the list of its first coefficients. Sums and products keep that length."""

    def __add__(self, other: Any) -> "TruncatedSeries":
        return TruncatedSeries(a + b for a, b in zip(self, other))

    def __mul__(self, other: Any) -> "TruncatedSeries":
        """A multiple of the series, or its Cauchy product with another: c[n] = sum over k of a[k] b[n - k]."""
        if not isinstance(other, TruncatedSeries):
            return TruncatedSeries(value * other for value in self)
        zero = self[0] * 0
        product = TruncatedSeries()
        for power in range(len(self)):
            pairs = zip(self, reversed(other[: power + 1]))
            product.append(sum((a * b for a, b in pairs if a and b), zero))
        return product

    __rmul__ = __mul__


class LinearSystem:
    """Solves A x = b by Gauss-Jordan elimination, whose row operations are recorded so that they serve for any b.

    Each of `rows` maps the columns of one row of A to its non-zero entries, and the elimination uses them up. It is
    written out here because SymPy's solvers take only SymPy's numbers, and FLINT has no matrices of rational functions.

    The elimination raises TooLarge once it has cost `max_operations` operations on small numbers. Work is counted, not
    timed, so that every machine gives the same answer.
    """

    def __init__(self, rows: list[dict[int, Any]], max_operations: float) -> None:
        # For each column: the pivot's row, the pivot's inverse, and the multiple of that row to add to each other row.
        self._steps: list[tuple[int, Any, dict[int, Any]]] = []
        rows_without_pivot = set(range(len(rows)))
        operations = 0.0
        for column in range(len(rows)):
            entries = {r: row.pop(column) for r, row in enumerate(rows) if row.get(column)}
            _, pivot_row = min((_pivot_key(entry), r) for r, entry in entries.items() if r in rows_without_pivot)
            rows_without_pivot.remove(pivot_row)
            inverse = entries.pop(pivot_row) ** -1
            rows[pivot_row] = {k: value * inverse for k, value in rows[pivot_row].items()}
            multiples = {r: -entry for r, entry in entries.items()}
            operations += len(multiples) * len(rows[pivot_row]) * _cost_per_operation(inverse)
            if operations > max_operations:
                raise TooLarge(f"The series needs {len(rows):,} linear equations solved exactly, which takes too long.")
            for r, multiple in multiples.items():
                for k, value in rows[pivot_row].items():
                    rows[r][k] = rows[r].get(k, 0) + multiple * value
            self._steps.append((pivot_row, inverse, multiples))

    def solve(self, right_hand_side: list[Any]) -> list[Any]:
        """The solution x, from the recorded row operations applied to b."""
        b = list(right_hand_side)
        for pivot_row, inverse, multiples in self._steps:
            b[pivot_row] *= inverse
            for r, multiple in multiples.items():
                b[r] += multiple * b[pivot_row]
        return [b[pivot_row] for pivot_row, _, _ in self._steps]


def _pivot_key(entry: Any) -> Any:
    """The pivot has the least key: it is the largest float, for accuracy, or the shortest formula, for speed."""
    return -abs(entry) if isinstance(entry, mp.mpf) else len(entry)


def _cost_per_operation(entry: Any) -> float:
    """Roughly what an operation on this entry costs, in operations on small numbers, from its terms and its digits."""
    return 1 if isinstance(entry, mp.mpf) else len(entry) / 2 + entry.top.leading_coefficient().height_bits() / 300
