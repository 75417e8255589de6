"""Taylor series of a rate, by arithmetic on truncated series. Repeated differentiation would give huge formulas."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

import sympy as sp

from momentlab.core.symbolic.conditions import Indicator
from momentlab.errors import ModelError

from .algebra import Index, plus

TaylorSeries = dict[Index, sp.Expr]  # the non-zero coefficients, by their powers of the variables


def degree(expression: sp.Expr, variables: Sequence[sp.Symbol]) -> int | None:
    """An upper bound on the degree of a polynomial, found without expanding it; None for anything else."""
    if not expression.has(*variables):
        return 0
    if expression.is_Symbol:
        return 1
    parts = [degree(part, variables) for part in expression.args]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    if expression.is_Add:
        return max(known)
    if expression.is_Mul:
        return sum(known)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return known[0] * int(expression.exp)
    return None


def without_inner_fractions(expression: sp.Expr, variables: Sequence[sp.Symbol]) -> sp.Expr:
    """1 / (1 + K/X) as X / (X + K), which has a series at X = 0. Anything with no such fraction is unchanged."""

    def divisors(node: sp.Expr) -> list[sp.Expr]:
        powers = [power for power in node.atoms(sp.Pow) if power.exp.could_extract_minus_sign()]
        return [power.base for power in powers if power.base.has(*variables)]

    if not any(divisors(divisor) for divisor in divisors(expression)):
        return expression
    counts = {variable: sp.Dummy(positive=True) for variable in variables}  # so that (K/X)^a is K^a / X^a
    cleared = sp.together(sp.expand_power_base(expression.xreplace(counts)))
    return cleared.xreplace({count: variable for variable, count in counts.items()})


def require_smooth(expression: sp.Expr, variables: Sequence[sp.Symbol]) -> None:
    """Refuse an expression that has a corner or a step as these variables change."""
    for node in expression.atoms(sp.Min, sp.Max, Indicator):
        if node.has(*variables):
            fault = (
                f"{node} has a step" if isinstance(node, Indicator) else f"{node.func.__name__.lower()}() has a corner"
            )
            raise ModelError(f"{fault}, and this method needs smooth rates. The master equation and simulate do not.")


def taylor(expression: sp.Expr, centre: Mapping[sp.Symbol, sp.Expr], order: int) -> TaylorSeries:
    """The series around `centre`, up to total degree `order`. It is built from the series of the subexpressions."""
    require_smooth(expression, list(centre))
    zero = (0,) * len(centre)  # the index of the constant term

    def expand(node: sp.Expr) -> TaylorSeries:
        if not node.has(*centre):
            return _collect([(zero, node)])
        if node.is_Symbol:
            linear = tuple(int(variable == node) for variable in centre)
            return _collect([(zero, centre[node]), (linear, sp.S.One)])
        if node.is_Add:
            return _collect(term for part in node.args for term in expand(part).items())
        if node.is_Mul:
            return reduce(multiply, map(expand, node.args))
        if node.is_Pow and node.exp.has(*centre):
            return expand(sp.exp(node.exp * sp.log(node.base), evaluate=False))
        return compose(node, expand(node.args[0]))

    def multiply(a: TaylorSeries, b: TaylorSeries) -> TaylorSeries:
        pairs = itertools.product(a.items(), b.items())
        return _collect((plus(i, j), u * v) for (i, u), (j, v) in pairs if sum(i) + sum(j) <= order)

    def compose(function: sp.Expr, argument: TaylorSeries) -> TaylorSeries:
        """f(a + h) = sum of f_k(a) h^k, where a is the argument's constant term and h the rest of it."""
        constant = argument.pop(zero, sp.S.Zero)
        terms = []
        raised = {zero: sp.S.One}
        for k in range(order + 1):
            coefficient = _coefficient(function, constant, k)
            terms += [(index, coefficient * value) for index, value in raised.items()]
            if function.is_Pow and function.exp == k:  # the series of a whole power ends here
                break
            raised = multiply(raised, argument)
        return _collect(terms)

    return {index: value for index, value in expand(expression).items() if sum(index) <= order}


def _collect(terms: Iterable[tuple[Index, sp.Expr]]) -> TaylorSeries:
    groups: dict[Index, list[sp.Expr]] = {}
    for index, value in terms:
        groups.setdefault(index, []).append(value)
    totals = {index: sp.Add(*values) for index, values in groups.items()}
    return {index: total for index, total in totals.items() if total != 0}


def _coefficient(function: sp.Expr, at: sp.Expr, k: int) -> sp.Expr:
    """The k-th Taylor coefficient of a function of one argument."""
    if function.is_Pow:
        binomial = sp.Mul(*((function.exp - i) / (i + 1) for i in range(k)))
        return binomial * at ** (function.exp - k)
    x = sp.Dummy()
    return function.func(x).diff(x, k).xreplace({x: at}) / sp.factorial(k)
