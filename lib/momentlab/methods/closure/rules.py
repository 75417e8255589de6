"""The closures that have names, and one made from the user's function."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import sympy as sp

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.errors import ModelError, unknown

from .closure import Closure, PowerProduct, Rule
from .hierarchy import Hierarchy


def _vanishing(index: Index, known: Mapping[Index, Any]) -> Any:
    return 0


def _the_variance(index: Index, cumulants: Mapping[Index, Any]) -> Any:
    return cumulants[2,]


def _poisson(index: Index, cumulants: Mapping[Index, Any]) -> Any:
    """Those of independent Poisson counts: a species' own cumulants equal its mean, and mixed ones are 0."""
    first, *others = algebra.support(index)
    return 0 if others else cumulants[algebra.pure(len(index), first)]


def _gamma(index: Index, cumulants: Mapping[Index, Any]) -> Any:
    """Each species is a scaled sum of gamma variables, and each pair of species shares one.

    A gamma variable has the cumulants (n - 1)! * shape * scale^n, and its scale is its variance over its mean.
    So a cumulant is (n - 1)! times a variance or a covariance, times a scale for each further power.
    """
    present = algebra.support(index)
    if len(present) > 2:
        return 0
    species = len(index)
    pair = algebra.plus(algebra.pure(species, present[0]), algebra.pure(species, present[-1]))
    further = algebra.minus(index, pair)
    value = math.factorial(sum(index) - 1) * cumulants[pair]
    for i in algebra.support(further):
        scale = cumulants[algebra.pure(species, i, 2)] / cumulants[algebra.pure(species, i, 1)]
        value *= scale ** further[i]
    return value


def _binomial(index: Index, cumulants: Mapping[Index, Any]) -> Any:
    """Those of the binomial distribution with the same mean and variance."""
    mean = cumulants[1,]
    q = cumulants[2,] / mean  # the chance of failure
    return mean * sum(coefficient * q**power for power, coefficient in enumerate(_binomial_polynomial(index[0])))


@cache
def _binomial_polynomial(order: int) -> list[int]:
    """A binomial cumulant over the mean, by powers of q. For one trial, each is q (q - 1) d/dq of the one before."""
    q = sp.Dummy()
    mean = 1 - q
    cumulant = mean
    for _ in range(order - 1):
        cumulant = sp.expand(q * (q - 1) * cumulant.diff(q))
    return [int(coefficient) for coefficient in reversed(sp.Poly(sp.quo(cumulant, mean), q).all_coeffs())]


CLOSURES = {
    closure.name: closure
    for closure in [
        PowerProduct.named("derivative-matching"),
        Closure("normal", "cumulant", _vanishing),
        PowerProduct.named("lognormal", uses=2),
        Closure("poisson", "cumulant", _poisson),
        Closure("new-poisson", "cumulant", _the_variance, lowest=2, univariate=True),
        Closure("binomial", "cumulant", _binomial, lowest=2, univariate=True, divides=True),
        Closure("zero-first-order", "cumulant", _the_variance, lowest=3, univariate=True, quadratic=True),
        Closure("gamma", "cumulant", _gamma, lowest=2, divides=True),
        Closure("zero", "central", _vanishing),
    ]
}


def applicable(hierarchy: Hierarchy) -> list[str]:
    """The names of the closures that can close these equations."""
    shape = len(hierarchy.species), hierarchy.order, hierarchy.highest
    return [name for name, closure in CLOSURES.items() if closure.applies(*shape)]


def named(name: str, hierarchy: Hierarchy) -> Closure:
    """The closure of this name, if it can close these equations."""
    if not isinstance(name, str) or name not in CLOSURES:
        raise ModelError(unknown("closure", name, CLOSURES))
    usable = applicable(hierarchy)
    if name not in usable:
        raise ModelError(f"{CLOSURES[name].scope()} These apply here: {', '.join(usable)}.")
    return CLOSURES[name]


def own(function: Rule, basis: str, symbols: Moments, needed: list[Index]) -> Closure:
    """A closure from the user's function, which is called once for each needed index, with symbols."""
    indices = {symbol: index for index, symbol in symbols.items()}
    formulas = {index: _formula(function(index, _Known(symbols)), index) for index in needed}
    arguments = {index: sorted(formula.free_symbols, key=str) for index, formula in formulas.items()}
    for index, symbols_used in arguments.items():
        if strangers := [symbol for symbol in symbols_used if symbol not in indices]:
            raise ModelError(f"The closure for {index} holds {strangers[0]}, which is not a known {basis}.")

    @cache
    def in_numbers(index: Index) -> Callable[..., Any]:
        return sp.lambdify(arguments[index], formulas[index], "math", dummify=True, docstring_limit=0)

    def rule(index: Index, known: Mapping[Index, Any]) -> Any:
        values = {symbol: known[indices[symbol]] for symbol in arguments[index]}
        if isinstance(next(iter(known.values())), sp.Expr):
            return formulas[index].xreplace(values)
        return in_numbers(index)(*values.values())

    name = getattr(function, "__name__", "")
    return Closure(name if name.isidentifier() else "own", basis, rule)


def _formula(value: Any, index: Index) -> sp.Expr:
    """What the user's function returns, checked and made exact."""
    if not isinstance(value, sp.Expr | int | float):
        raise ModelError(f"The closure returned {value!r} for {index}, not a number or a SymPy expression.")
    formula = sp.S(value)
    return sp.nsimplify(formula, rational=True) if formula.has(sp.Float) else formula


class _Known(dict[Any, Any]):
    """What the user's function sees. In one species, known[2] is known[(2,)]."""

    def __missing__(self, index: Any) -> Any:
        if (index,) in self:
            return self[index,]
        raise ModelError(f"The closure asked for {index!r}, but knows only {', '.join(map(str, self))}.")
