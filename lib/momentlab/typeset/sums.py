"""The right side of an equation, as a list of terms with their common factors taken out."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sympy as sp

from . import layout
from .printer import Printer, in_order, is_negative, latex, positive_first

# If a coefficient has more operations than this, factoring it is slow, and the result is no easier to read.
MAX_OPERATIONS_TO_FACTOR = 300


def terms(formula: Any, variables: Sequence[sp.Symbol] = (), size: sp.Symbol | None = None) -> list[str]:
    """The terms of a formula in LaTeX, for `aligned`.

    With `size` it is a series, by falling powers. With `variables` it is collected by them, and products that share
    a coefficient share a bracket: (R0 - 1) κ1 - R0/N (κ1² + κ2).
    """
    formula = sp.sympify(formula, strict=True)
    if not isinstance(formula, sp.Expr) or formula.is_Matrix:
        return [latex(formula, variables)]
    if size is not None:
        return [_term(*pair, [*variables, size]) for pair in _by_powers(formula, size)]
    if variables:
        return [_term(*pair, variables) for pair in _by_variables(formula, variables)]
    formula = common_factors_out(formula)
    if formula.is_Add:
        return [Printer().doprint(term) for term in in_order(formula)]
    return [latex(formula)]


def common_factors_out(formula: Any) -> Any:
    """2 a (x + y) for 2 a x + 2 a y. Decimals have no common factor worth showing."""
    if not isinstance(formula, sp.Add) or formula.has(sp.Float):
        return formula
    return sp.factor_terms(formula, clear=False)


def _factored(coefficient: sp.Expr) -> sp.Expr:
    if not coefficient.is_Add or coefficient.has(sp.Float) or sp.count_ops(coefficient) > MAX_OPERATIONS_TO_FACTOR:
        return coefficient
    return sp.factor(coefficient)


def _by_powers(series: sp.Expr, size: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr]]:
    """Pairs of a coefficient and a power of the size. Any other function, such as a logarithm, comes last."""
    coefficients: dict[sp.Expr, sp.Expr] = defaultdict(int)
    for term in sp.Add.make_args(series):
        constant, varying = term.as_independent(size, as_Add=False)
        for part in sp.Add.make_args(sp.expand(varying) if varying.is_rational_function(size) else varying):
            coefficient, power = part.as_independent(size, as_Add=False)
            coefficients[power] += constant * coefficient

    def descending_exponent(power: sp.Expr) -> Any:
        rest, exponent = power.as_coeff_exponent(size)
        return -exponent if rest == 1 and exponent.is_number else sp.oo

    powers = [power for power in sorted(coefficients, key=descending_exponent) if coefficients[power] != 0]
    return [(_times(*_number_and_rest(_factored(coefficients[power]))), power) for power in powers]


def _by_variables(total: sp.Expr, variables: Sequence[sp.Symbol]) -> list[tuple[sp.Expr, sp.Expr]]:
    """Pairs of a coefficient and what it multiplies. Terms over different denominators are kept apart."""
    numerators: dict[tuple[sp.Expr, sp.Expr], sp.Expr] = defaultdict(int)
    for term in sp.Add.make_args(total):
        coefficient, product = term.as_independent(*variables, as_Add=False)
        number, symbolic = coefficient.as_coeff_Mul()
        numerator, denominator = sp.fraction(symbolic)
        numerators[product, denominator] += number * numerator

    sharing: dict[sp.Expr, sp.Expr] = defaultdict(int)
    for (product, denominator), numerator in numerators.items():
        number, symbolic = _number_and_rest(_factored(numerator))
        sharing[symbolic / denominator] += number * product

    pairs = []
    for coefficient, products in sharing.items():
        if coefficient == 1:
            pairs += [term.as_coeff_Mul() for term in sp.Add.make_args(products)]
        else:
            number, rest = _number_and_rest(products)
            pairs.append((_times(number, coefficient), rest))

    def simplest_first(pair: tuple[sp.Expr, sp.Expr]) -> tuple[Any, ...]:
        coefficient, product = pair
        return bool(sp.denom(coefficient).free_symbols), sp.count_ops(product), sp.default_sort_key(product)

    pairs = sorted((pair for pair in pairs if 0 not in pair), key=simplest_first)
    return positive_first(pairs, lambda pair: is_negative(pair[0]))


def _number_and_rest(factored: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """-2 and a + b, from -2 a - 2 b."""
    if not factored.is_Add:
        return factored.as_coeff_Mul()
    number, rest = (sp.S.One, factored) if factored.has(sp.Float) else factored.primitive()
    return (-number, -rest) if rest.could_extract_minus_sign() else (number, rest)


def _times(number: sp.Expr, factor: sp.Expr) -> sp.Expr:
    """Unevaluated, or SymPy would multiply 2 (R0 - 1) out."""
    return sp.Mul(number, *sp.Mul.make_args(factor), evaluate=False)


def _term(coefficient: sp.Expr, rest: sp.Expr, variables: Sequence[sp.Symbol]) -> str:
    """A coefficient and then what it multiplies. A coefficient that is a fraction of symbols stays in front."""
    printer = Printer(variables)
    constants = printer.sorted_factors(coefficient)
    front = printer.product(constants)
    if rest == 1:
        return front
    printer.max_width = max(layout.MIN_WIDTH, layout.CELL_WIDTH - layout.width(front))
    if any(factor.is_Pow and is_negative(factor.exp) for factor in constants):
        return f"{front} {printer.bracketed(rest)}"
    if not rest.is_Add:
        printer.max_width = layout.CELL_WIDTH
    return printer.product([*constants, *printer.sorted_factors(rest)])
