"""Rates as Python source, for NumPy and for Numba.

The source is written from the parsed tree, with x0, x1, ... for the species and c0, c1, ... for the
parts that hold no species, so none of the user's text is in it and it does not change with the
parameters' values.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from .parsing import substitute

ROUNDING = 1e-14  # a difference this small, beside the size of its terms, is zero


def snap(total: Any, size: Any) -> Any:
    """A sum, with rounding error at a root removed: 0.3 - 0.015 * 20 is 0, on neither side of it."""
    return total * (abs(total) >= ROUNDING * size)


def over(numerator: Any, denominator: Any) -> Any:
    """A quotient in which 0/0 is 0, as in S * I / (S + I) when no one is left."""
    return numerator / (denominator + (numerator == 0) * (denominator == 0))


def vanishing(count: Any, rest: Any) -> Any:
    """A product in which 0 * log(0) is 0, as in Gompertz growth."""
    return np.where(count == 0, 0, count * rest)


class Code:
    """Source text for some expressions in the species, and the constants that it refers to."""

    def __init__(self, expressions: Sequence[sp.Expr], species: Sequence[sp.Symbol]) -> None:
        self.names = {symbol: f"x{i}" for i, symbol in enumerate(species)}
        self.constants: list[sp.Expr] = []
        self.sources = [self._write(expression) for expression in expressions]
        arguments = [*self.names.values(), *(f"c{k}" for k in range(len(self.constants)))]
        scope = {
            "snap": snap,
            "over": over,
            "vanishing": vanishing,
            "exp": np.exp,
            "log": np.log,
            "min": np.minimum,
            "max": np.maximum,
        }
        self.function = eval(f"lambda {', '.join(arguments)}: [{', '.join(self.sources)}]", scope)

    def numbers(self, values: Mapping[sp.Symbol, sp.Expr]) -> list[float]:
        """The constants at these values of the parameters."""
        return [float(substitute(constant, values)) for constant in self.constants]

    def bind(self, values: Mapping[sp.Symbol, sp.Expr]) -> Callable[..., list[Any]]:
        """A function of the species' counts, which may be arrays."""
        numbers = self.numbers(values)
        return lambda *counts: self.function(*counts, *numbers)

    def _write(self, node: sp.Expr) -> str:
        if node in self.names:
            return self.names[node]
        if not node.has(*self.names):
            if node.is_Rational and abs(node.p) < 2**53 and node.q in (1, 2, 4):  # a float holds it exactly
                return f"({float(node)!r})"
            if node not in self.constants:
                self.constants.append(node)
            return f"c{self.constants.index(node)}"
        if node.is_Add:
            terms = [self._write(term) for term in node.args]
            may_cancel = any(term.could_extract_minus_sign() for term in node.args)
            in_integers = node.free_symbols <= set(self.names) and all(
                (term.as_coeff_Mul()[0].is_Integer and term.is_polynomial()) for term in node.args
            )
            if may_cancel and not in_integers:
                return f"snap({' + '.join(terms)}, {' + '.join(f'abs({term})' for term in terms)})"
            return f"({' + '.join(terms)})"
        if node.is_Mul:
            constant, rest = node.as_independent(*self.names, as_Add=False)
            factors = sp.Mul.make_args(rest)
            if node.has(sp.log) and (count := next((f for f in factors if f in self.names), None)):
                return f"vanishing({self.names[count]}, {self._write(node / count)})"
            below = [1 / f for f in factors if f.is_Pow and f.exp.could_extract_minus_sign()]
            above = [f for f in factors if not (f.is_Pow and f.exp.could_extract_minus_sign())]
            top = " * ".join(map(self._write, above if constant == 1 and above else [constant, *above]))
            return f"over({top}, {' * '.join(map(self._write, below))})" if below else f"({top})"
        if node.is_Pow:
            exponent = str(node.exp) if node.exp.is_Integer and node.exp > 0 else self._write(node.exp)
            return f"({self._write(node.base)} ** {exponent})"
        name, parts = node.func.__name__.lower(), [self._write(part) for part in node.args]
        return reduce(lambda a, b: f"{name}({a}, {b})", parts) if parts[1:] else f"{name}({parts[0]})"


@lru_cache(maxsize=256)
def code(expressions: tuple[sp.Expr, ...], species: tuple[sp.Symbol, ...]) -> Code:
    return Code(expressions, species)
