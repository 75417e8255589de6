"""Rates as Python source, for NumPy and for Numba.

The source is written from the parsed tree, with x0, x1, ... for the species and c0, c1, ... for the
parts that hold no species. So none of the user's text is in it, and it does not change with the
parameters' values. If the rates depend on time, some of the c's change with time.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from momentlab.core.symbolic.conditions import Indicator, switches
from momentlab.core.symbolic.parsing import substitute

SUM_ROUNDING = 1e-14  # a sum this small, relative to the size of its terms, is zero to within rounding error


class Unless(sp.Function):
    """`Unless(count, special, usual)` is `special` where the count is 0, and `usual` elsewhere."""

    @classmethod
    def eval(cls, count: sp.Expr, special: sp.Expr, usual: sp.Expr) -> sp.Expr | None:
        if count.is_zero is None:
            return None
        return special if count.is_zero else usual


# The next two have no branch, so that they work both on arrays and on compiled scalars.


def round_to_zero(total: Any, size: Any) -> Any:
    """A sum, with rounding error at a root removed: 0.3 - 0.015 * 20 is exactly 0, and never slightly negative."""
    return total * (abs(total) >= SUM_ROUNDING * size)


def safe_divide(numerator: Any, denominator: Any) -> Any:
    """A quotient in which 0/0 is 0, as in S * I / (S + I) when no one is left."""
    return numerator / (denominator + (numerator == 0) * (denominator == 0))


def unless(count: Any, special: Any, usual: Any) -> Any:
    return np.where(count == 0, special, usual)


NUMPY = {
    "round_to_zero": round_to_zero,
    "safe_divide": safe_divide,
    "unless": unless,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "min": np.minimum,
    "max": np.maximum,
}


class Code:
    """`sources` has the text of each expression, and `constants` the parts that c0, c1, ... stand for.

    `function(*counts, *constants)` evaluates all the expressions.
    """

    def __init__(self, expressions: Sequence[sp.Expr], species: Sequence[sp.Symbol]) -> None:
        self.names = {symbol: f"x{i}" for i, symbol in enumerate(species)}
        self._numbers: dict[sp.Expr, int] = {}  # k, for the constant that is called ck
        self.sources = [self._write(expression) for expression in expressions]
        self.constants = list(self._numbers)
        arguments = [*self.names.values(), *(f"c{k}" for k in range(len(self.constants)))]
        self.function = eval(f"lambda {', '.join(arguments)}: [{', '.join(self.sources)}]", dict(NUMPY))

    def bind(self, values: Mapping[sp.Symbol, sp.Expr]) -> Callable[..., list[Any]]:
        """The expressions at these values of the parameters, as a function of the counts, which may be arrays."""
        numbers = [float(substitute(constant, values)) for constant in self.constants]
        return lambda *counts: self.function(*counts, *numbers)

    def _write(self, node: sp.Expr) -> str:
        if node in self.names:
            return self.names[node]
        if not node.has(*self.names):
            return self._constant(node)
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow:
            is_whole = node.exp.is_Integer and node.exp > 0
            return f"({self._write(node.base)} ** {node.exp if is_whole else self._write(node.exp)})"
        if isinstance(node, Indicator):
            return f"(1.0 * ({self._write(node.args[0] - node.args[1])} {node.sign} 0))"
        return self._call(node)

    def _constant(self, node: sp.Expr) -> str:
        if node.is_Rational and abs(node.p) < 2**53 and node.q in (1, 2, 4):  # a float holds it exactly
            return f"({float(node)!r})"
        return f"c{self._numbers.setdefault(node, len(self._numbers))}"

    def _sum(self, node: sp.Expr) -> str:
        terms = [self._write(term) for term in node.args]
        may_cancel = any(term.could_extract_minus_sign() for term in node.args)
        whole_terms = all(term.as_coeff_Mul()[0].is_Integer and term.is_polynomial() for term in node.args)
        is_exact = whole_terms and node.free_symbols <= set(self.names)
        if may_cancel and not is_exact:
            sizes = [f"abs({term})" for term in terms]
            return f"round_to_zero({' + '.join(terms)}, {' + '.join(sizes)})"
        return f"({' + '.join(terms)})"

    def _product(self, node: sp.Expr) -> str:
        """A false comparison switches off the factors beside it, even where they have no value."""
        text = self._quotient(node)
        for switch in switches(node):
            text = f"unless({self._write(switch)}, 0.0, {text})"
        return text

    def _quotient(self, node: sp.Expr) -> str:
        constant, rest = node.as_independent(*self.names, as_Add=False)
        factors = sp.Mul.make_args(rest)
        counts = [factor for factor in factors if factor in self.names]
        if counts and node.has(sp.log):  # 0 * log(0) is 0, as in Gompertz growth
            count = self.names[counts[0]]
            return f"unless({count}, 0.0, {count} * {self._write(node / counts[0])})"
        divisors = [factor for factor in factors if factor.is_Pow and factor.exp.could_extract_minus_sign()]
        above = [factor for factor in factors if factor not in divisors]
        if constant != 1 or not above:
            above.insert(0, constant)
        top = " * ".join(map(self._write, above))
        if not divisors:
            return f"({top})"
        bottom = " * ".join(self._write(1 / divisor) for divisor in divisors)
        return f"safe_divide({top}, {bottom})"

    def _call(self, node: sp.Expr) -> str:
        name = node.func.__name__.lower()
        parts = [self._write(part) for part in node.args]
        while name in ("min", "max") and len(parts) > 2:  # NumPy's take two at a time
            parts[:2] = [f"{name}({parts[0]}, {parts[1]})"]
        return f"{name}({', '.join(parts)})"


@lru_cache(maxsize=256)
def code(expressions: tuple[sp.Expr, ...], species: tuple[sp.Symbol, ...]) -> Code:
    return Code(expressions, species)
