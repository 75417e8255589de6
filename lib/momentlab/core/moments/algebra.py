"""Moments, central moments and cumulants, in any number of species.

An index such as (2, 1) stands for X²Y, and its order is the sum of its entries. A table maps indices to values
of any type with + - and *: floats, arrays, SymPy expressions, series. A table holds every index below each of
its indices, and is graded: lower orders come first.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

Index = tuple[int, ...]
Moments = dict[Index, Any]
Tidy = Callable[[Any], Any]  # applied to each value as it is made, so that formulas do not swell

MAX_SUBSCRIPT_DIGITS = 6  # with more species than this, a subscript of digits is hard to read


def graded(indices: Iterable[Index]) -> list[Index]:
    """By order, then with earlier species first: 10, 01, 20, 11, 02."""
    return sorted(indices, key=lambda index: (sum(index), [-power for power in index]))


def of_order(species: int, order: int) -> list[Index]:
    """Every index of this order, in this many species."""
    picks = itertools.combinations_with_replacement(range(species), order)
    return [tuple(pick.count(i) for i in range(species)) for pick in picks]


def up_to(species: int, order: int) -> list[Index]:
    """Every index of order 1 to `order`."""
    return [index for k in range(1, order + 1) for index in of_order(species, k)]


def pure(species: int, position: int, order: int = 1) -> Index:
    """The index of a power of one species alone: pure(3, 1, 2) is (0, 2, 0)."""
    return tuple(order if i == position else 0 for i in range(species))


def support(index: Index) -> list[int]:
    """The positions of the species that an index involves."""
    return [i for i, power in enumerate(index) if power]


def subscript(index: Index, names: Sequence[str]) -> str:
    """The index as a symbol shows it: 21, or 10,2 where digits could be misread, or S,S,I among many species."""
    if len(index) > MAX_SUBSCRIPT_DIGITS:
        return ",".join(name for name, power in zip(names, index) for _ in range(power))
    return ("," if max(index) > 9 else "").join(map(str, index))


def plus(a: Index, b: Index) -> Index:
    return tuple(map(operator.add, a, b))


def minus(a: Index, b: Index) -> Index:
    return tuple(map(operator.sub, a, b))


def choose(a: Index, b: Index) -> int:
    """The binomial coefficient of two indices: the product of those of their entries."""
    return math.prod(map(math.comb, a, b))


def power(values: Iterable[Any], index: Index) -> Any:
    """The product of each value to its power in the index."""
    return math.prod(value**k for value, k in zip(values, index) if k)


@cache
def splits(index: Index) -> list[tuple[int, Index, Index]]:
    """Each (binomial coefficient, part, rest) with part + rest = index, from part 0 to part = index."""
    parts = graded(itertools.product(*(range(k + 1) for k in index)))
    return [(choose(index, part), part, minus(index, part)) for part in parts]


def below(index: Index) -> list[Index]:
    """Every non-zero index up to and including this one."""
    return [part for _, part, _ in splits(index)[1:]]


def means(table: Mapping[Index, Any]) -> Moments:
    """The entries of order 1."""
    return {index: value for index, value in table.items() if sum(index) == 1}


@cache
def _products(index: Index, lowest: int = 1) -> list[tuple[int, Index, Index]]:
    """The terms (c, a, b) of moment[index] = cumulant[index] + sum of c * cumulant[a] * moment[b].

    The generating functions of moments and cumulants obey M = exp(K). One derivative, by any species in the
    index, gives M' = K' M, and Leibniz's rule gives the others. Terms with an order below `lowest` are left out.
    """
    unit = pure(len(index), support(index)[0])
    terms = [(c, plus(part, unit), rest) for c, part, rest in splits(minus(index, unit))]
    return [(c, a, b) for c, a, b in terms if min(sum(a), sum(b)) >= lowest]


def _unchanged(value: Any) -> Any:
    return value


def moments(cumulants: Mapping[Index, Any], tidy: Tidy = _unchanged, lowest: int = 1) -> Moments:
    """Raw moments from cumulants, by the recurrence of `_products`. Cumulants below the order `lowest` must be 0."""
    raw: Moments = {}
    for index, cumulant in cumulants.items():
        products = (c * cumulants[a] * raw[b] for c, a, b in _products(index, lowest))
        raw[index] = tidy(sum(products, cumulant))
    return raw


def cumulants(moments: Mapping[Index, Any], tidy: Tidy = _unchanged) -> Moments:
    """Cumulants from raw moments, by the same recurrence."""
    found: Moments = {}
    for index, moment in moments.items():
        products = (-c * found[a] * moments[b] for c, a, b in _products(index))
        found[index] = tidy(sum(products, moment))
    return found


def central(cumulants: Mapping[Index, Any], tidy: Tidy = _unchanged) -> Moments:
    """Central moments from cumulants: the raw moments of a distribution that is moved to the mean 0."""
    zero_means = {index: mean * 0 for index, mean in means(cumulants).items()}  # zeros of the table's own type
    return moments({**cumulants, **zero_means}, tidy, lowest=2)


def shifted(moments: Mapping[Index, Any], by: Sequence[Any], mass: Any = 1) -> Moments:
    """Moments of X + by from those of X, by the binomial theorem.

    `mass` is the moment of order 0. With `mass=0` the same holds for differences of moments, and for their
    rates of change.
    """
    moved: Moments = {}
    for index in moments:
        terms = (c * power(by, rest) * moments[part] for c, part, rest in splits(index)[1:])
        moved[index] = sum(terms, mass * power(by, index))
    return moved


def jump_terms(index: Index, jump: Sequence[Any]) -> list[tuple[Any, Index]]:
    """(y + jump)^index - y^index, as pairs of a coefficient and a power of y."""
    terms = [(c * power(jump, part), rest) for c, part, rest in splits(index)[1:]]
    return [(coefficient, rest) for coefficient, rest in terms if coefficient]


def multilinear(forms: Sequence[Sequence[Any]], index: Index) -> Moments:
    """A cumulant of the sums Y[i] = forms[i] · X, as the weight in it of each cumulant of X.

    A joint cumulant is linear in each of its arguments, so the weights are the coefficients of the polynomial
    Y^index. Thus var(A + B) is 1 of (2, 0), 2 of (1, 1) and 1 of (0, 2).
    """
    species = len(forms[0])
    weights: Moments = {(0,) * species: 1}
    for form, times in zip(forms, index):
        for _ in range(times):
            product: Moments = {}
            for (powers, weight), i in itertools.product(weights.items(), support(tuple(form))):
                raised = plus(powers, pure(species, i))
                product[raised] = product.get(raised, 0) + weight * form[i]
            weights = product
    return weights
