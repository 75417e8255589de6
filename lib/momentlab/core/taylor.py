"""Taylor series of a rate, by arithmetic on truncated series: repeated differentiation swells."""

from collections.abc import Mapping

import sympy as sp

from ..errors import ModelError
from .algebra import Index, plus

Series = dict[Index, sp.Expr]


def degree(expression: sp.Expr, variables: tuple[sp.Symbol, ...]) -> int | None:
    """An upper bound on the degree of a polynomial, found without expanding it; None for anything else."""
    if not expression.has(*variables):
        return 0
    if expression.is_Symbol:
        return 1
    parts = [degree(part, variables) for part in expression.args]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return known[0] * int(expression.exp)
    return max(known) if expression.is_Add else sum(known) if expression.is_Mul else None


def _add(terms: list[tuple[Index, sp.Expr]]) -> Series:
    groups: dict[Index, list[sp.Expr]] = {}
    for index, value in terms:
        groups.setdefault(index, []).append(value)
    return {index: total for index, values in groups.items() if (total := sp.Add(*values)) != 0}


def taylor(expression: sp.Expr, centre: Mapping[sp.Symbol, sp.Expr], order: int) -> Series:
    """The non-zero coefficients, up to total degree `order`, of the series about `centre`."""
    zero = (0,) * len(centre)

    def times(a: Series, b: Series) -> Series:
        return _add([(plus(i, j), u * v) for i, u in a.items() for j, v in b.items() if sum(i) + sum(j) <= order])

    def expand(node: sp.Expr) -> Series:
        if not node.has(*centre):
            return _add([(zero, node)])
        if node.is_Symbol:
            return _add([(zero, centre[node]), (tuple(int(x == node) for x in centre), sp.S.One)])
        if node.is_Add:
            return _add([term for part in node.args for term in expand(part).items()])
        if node.is_Mul:
            product = {zero: sp.S.One}
            for part in node.args:
                product = times(product, expand(part))
            return product
        if node.is_Pow and node.exp.has(*centre):
            return expand(sp.exp(node.exp * sp.log(node.base), evaluate=False))
        if not isinstance(node, sp.Pow | sp.exp | sp.log):
            raise ModelError(f"{node.func.__name__.lower()}() has a corner, and this method needs smooth rates.")
        inner = expand(node.args[0])
        value = inner.pop(zero, sp.S.Zero)
        terms, raised = [], {zero: sp.S.One}
        for k in range(order + 1):
            if not raised or (k and node.is_Pow and node.exp == k - 1):
                break
            terms += [(index, _coefficient(node, value, k) * part) for index, part in raised.items()]
            raised = times(raised, inner)
        return _add(terms)

    return {index: value for index, value in expand(expression).items() if sum(index) <= order}


def _coefficient(node: sp.Expr, at: sp.Expr, k: int) -> sp.Expr:
    """The k-th Taylor coefficient of a power, exp or log."""
    if node.is_Pow:
        return sp.Mul(*((node.exp - i) / (i + 1) for i in range(k))) * at ** (node.exp - k)
    if isinstance(node, sp.exp):
        return sp.exp(at) / sp.factorial(k)
    return -((-at) ** -k) / k if k else sp.log(at)
