"""A closure from the user's function. The function is called with symbols, and only its formulas are kept."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import mpmath
import sympy as sp

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.errors import ModelError

from .closure import Closure, Rule


@dataclass(frozen=True)
class FormulaRule:
    """A rule that has a formula for each higher index, in the `symbols` of the lower ones."""

    formulas: tuple[tuple[Index, sp.Expr], ...]
    symbols: tuple[tuple[sp.Symbol, Index], ...]

    @cached_property
    def _tables(self) -> tuple[dict[Index, sp.Expr], dict[sp.Symbol, Index]]:
        return dict(self.formulas), dict(self.symbols)

    def __call__(self, index: Index, known: Mapping[Index, Any]) -> Any:
        formulas, indices = self._tables
        if index not in formulas:
            raise ModelError(f"The closure has no formula for {index}. Close these equations with its function again.")
        example = next(iter(known.values()))
        if isinstance(example, sp.Expr):
            return formulas[index].xreplace({symbol: known[lower] for symbol, lower in self.symbols})
        arguments, function = _lambdified(formulas[index], "mpmath" if isinstance(example, mpmath.mpf) else "math")
        return function(*(known[indices[symbol]] for symbol in arguments))

    def is_exact_for_certain_counts(self) -> bool:
        """Whether a rule for raw moments gives x^index when the counts x are certain.

        A function that was written for another order fails this test, even if it returns a formula.
        """
        counts = [sp.Dummy(positive=True) for _ in self.symbols[0][1]]
        certain = {symbol: algebra.power(counts, index) for symbol, index in self.symbols}
        return all(
            sp.expand(rule.xreplace(certain) - algebra.power(counts, index)) == 0 for index, rule in self.formulas
        )


@lru_cache(maxsize=10_000)
def _lambdified(formula: sp.Expr, module: str) -> tuple[list[sp.Symbol], Callable[..., Any]]:
    """The symbols of a formula, and a function of their values that evaluates it with `module`."""
    arguments = sorted(formula.free_symbols, key=str)
    return arguments, sp.lambdify(arguments, formula, module, dummify=True, docstring_limit=0)


def user_closure(function: Rule, basis: str, symbols: Moments, needed: list[Index]) -> Closure:
    """The closure that `function` defines. It is called once for each needed index, with the lower `symbols`."""
    formulas = {index: _formula(function, index, symbols) for index in needed}
    for index, formula in formulas.items():
        if foreign := sorted(formula.free_symbols - set(symbols.values()), key=str):
            raise ModelError(f"The closure for {index} holds {foreign[0]}, which is not a known {basis}.")
    rule = FormulaRule(tuple(formulas.items()), tuple((symbol, index) for index, symbol in symbols.items()))
    name = getattr(function, "__name__", "")
    return Closure(name if name.isidentifier() else "own", basis, rule)


def _formula(function: Rule, index: Index, symbols: Moments) -> sp.Expr:
    """What the user's function returns, checked and made exact."""
    try:
        value = function(index, _LowerMoments(symbols))
    except TypeError:
        # If the function fails with numbers too, symbols are not the cause, and the user should see that error.
        function(index, _LowerMoments({lower: 2.0 ** (sum(lower) ** 2) for lower in symbols}))
        raise ModelError(
            "The closure is called with SymPy's symbols, and it does something that needs numbers. Use sympy.sqrt, "
            "sympy.exp and sympy.Max in place of NumPy's or Python's own, and sympy.Piecewise in place of an if."
        ) from None
    if not isinstance(value, sp.Expr | int | float):
        raise ModelError(f"The closure returned {value!r} for {index}, not a number or a SymPy expression.")
    formula = sp.S(value)
    return sp.nsimplify(formula, rational=True) if formula.has(sp.Float) else formula


class _LowerMoments(dict[Any, Any]):
    """The table that the user's function sees. In one species, known[2] is known[(2,)]."""

    def __missing__(self, index: Any) -> Any:
        if (index,) in self:
            return self[index,]
        raise ModelError(f"The closure asked for {index!r}, but knows only {', '.join(map(str, self))}.")
