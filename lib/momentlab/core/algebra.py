"""Moments, central moments and cumulants, in any number of species.

An index such as (2, 1) stands for X²Y. A table maps indices to values of any type with + - and *:
floats, arrays, SymPy expressions, series. A table holds every index below each of its indices.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

Index = tuple[int, ...]
Table = dict[Index, Any]
Tidy = Callable[[Any], Any]


def graded(indices: Iterable[Index]) -> list[Index]:
    """By order, then with earlier species first: 10, 01, 20, 11, 02."""
    return sorted(indices, key=lambda index: (sum(index), [-power for power in index]))


def of_order(species: int, order: int) -> list[Index]:
    picks = itertools.combinations_with_replacement(range(species), order)
    return [tuple(pick.count(i) for i in range(species)) for pick in picks]


def up_to(species: int, order: int) -> list[Index]:
    """Every index of order 1 to `order`."""
    return [index for k in range(1, order + 1) for index in of_order(species, k)]


def plus(a: Index, b: Index) -> Index:
    return tuple(i + j for i, j in zip(a, b))


def choose(a: Index, b: Index) -> int:
    return math.prod(map(math.comb, a, b))


def power(values: Sequence[Any], index: Index) -> Any:
    return math.prod(value**k for value, k in zip(values, index) if k)


@cache
def splits(index: Index) -> list[tuple[int, Index, Index]]:
    """Each (binomial coefficient, part, rest) with part + rest = index, from part 0 to part = index."""
    parts = graded(itertools.product(*(range(k + 1) for k in index)))
    return [(choose(index, part), part, tuple(a - b for a, b in zip(index, part))) for part in parts]


def below(index: Index) -> list[Index]:
    """Every non-zero index up to and including this one."""
    return [part for _, part, _ in splits(index)[1:]]


@cache
def _products(index: Index) -> list[tuple[int, Index, Index]]:
    """The terms of moment = cumulant + sum of c * cumulant[a] * moment[b], which is M' = K' M."""
    first = next(i for i, k in enumerate(index) if k)
    unit = tuple(int(i == first) for i in range(len(index)))
    lower = tuple(k - u for k, u in zip(index, unit))
    return [(c, plus(part, unit), rest) for c, part, rest in splits(lower)[:-1]]


def moments(cumulants: Mapping[Index, Any], tidy: Tidy = lambda value: value) -> Table:
    """Raw moments from a graded table of cumulants. `tidy` is applied to each as it is made."""
    m: Table = {}
    for index, cumulant in cumulants.items():
        m[index] = tidy(sum((c * cumulants[a] * m[b] for c, a, b in _products(index)), cumulant))
    return m


def cumulants(moments: Mapping[Index, Any], tidy: Tidy = lambda value: value) -> Table:
    """Cumulants from a graded table of raw moments."""
    k: Table = {}
    for index, moment in moments.items():
        k[index] = tidy(sum((-c * k[a] * moments[b] for c, a, b in _products(index)), moment))
    return k


def central(cumulants: Mapping[Index, Any], tidy: Tidy = lambda value: value) -> Table:
    """Central moments from cumulants."""
    return moments({index: value * int(sum(index) > 1) for index, value in cumulants.items()}, tidy)


def shifted(moments: Mapping[Index, Any], by: Sequence[Any], mass: Any = 1) -> Table:
    """Moments of X + by from those of X. With `mass=0` the same holds for their time derivatives."""
    return {
        index: sum(
            (c * power(by, rest) * moments[part] for c, part, rest in splits(index)[1:]), mass * power(by, index)
        )
        for index in moments
    }


def jump_terms(index: Index, jump: Sequence[Any]) -> list[tuple[Any, Index]]:
    """(y + jump)^index - y^index, as pairs of a coefficient and a power of y."""
    terms = [(c * power(jump, part), rest) for c, part, rest in splits(index)[1:]]
    return [(coefficient, rest) for coefficient, rest in terms if coefficient]
