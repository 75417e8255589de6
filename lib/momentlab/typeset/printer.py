"""One formula in LaTeX: SymPy's printer, with a textbook's order of terms and factors."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp
from mpmath.libmp import prec_to_dps
from sympy.printing.latex import LatexPrinter

from . import layout, names

SHOWN_DIGITS = 8  # the digits shown of a decimal in a formula, though a series may carry 30


def latex(
    formula: Any, variables: Sequence[sp.Symbol] = (), max_width: int = layout.CELL_WIDTH, decimals: bool = False
) -> str:
    """A formula as it stands, without dollar signs. What is wider than `max_width` letters is broken over lines.

    In a product the `variables` follow the constants, in the order given: β S I. With `decimals`, 3/200 is written
    0.015, as it is likely to have been typed.
    """
    if decimals:
        formula = sp.sympify(formula, strict=True)
        formula = formula.xreplace({x: sp.Float(x) for x in formula.atoms(sp.Rational) if _looks_decimal(x)})
    return Printer(variables, max_width).doprint(_without_leading_minus(formula))


def _looks_decimal(number: sp.Rational) -> bool:
    """3/10 and 1/200 do; 1/2 and 1/3 do not."""
    return bool(10**SHOWN_DIGITS % number.q == 0 and (number.q > 10 or (number.q > 1 and abs(number.p) > 1)))


def is_negative(term: sp.Expr) -> bool:
    """Whether a term is written with a minus sign."""
    return bool(term.as_coeff_Mul()[0].is_extended_negative)


def in_order(total: sp.Expr) -> list[sp.Expr]:
    """The terms of a sum by falling powers, but a number before a ratio, and a positive term first."""
    terms = total.as_ordered_terms()
    if any(sp.denom(term).free_symbols for term in terms):
        terms.sort(key=lambda term: bool(sp.denom(term).free_symbols))
    if is_negative(terms[0]) and not is_negative(terms[-1]):
        terms.reverse()
    return positive_first(terms, is_negative)


def positive_first(terms: list[Any], has_minus: Callable[[Any], bool]) -> list[Any]:
    """The terms, with the first positive one moved to the front, so that the sum need not start with a minus."""
    k = next((k for k, term in enumerate(terms) if not has_minus(term)), 0)
    return terms[k : k + 1] + terms[:k] + terms[k + 1 :]


def _without_leading_minus(formula: Any) -> Any:
    """x (1 - x) for -x (x - 1)."""
    if not isinstance(formula, sp.Mul) or not is_negative(formula):
        return formula
    factors = list(sp.Mul.make_args(-formula))
    for k, factor in enumerate(factors):
        if factor.is_Add and len(factor.args) == 2 and any(map(is_negative, factor.args)):
            factors[k] = -factor
            return sp.Mul(*factors, evaluate=False)
    return formula


class Printer(LatexPrinter):
    """SymPy calls `_print_Add` for a sum, `_print_Mul` for a product, and so on."""

    def __init__(self, variables: Sequence[sp.Symbol] = (), max_width: int = layout.CELL_WIDTH) -> None:
        super().__init__()
        self.variables = list(variables)
        self.max_width = max_width

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return names.name(symbol.name)

    def _print_Float(self, number: sp.Float) -> str:
        digits = min(SHOWN_DIGITS, prec_to_dps(number._prec))  # a number that was rounded gains no false digits
        return super()._print_Float(sp.Float(number, digits)).replace(r"\cdot", r"\times")

    def _print_Add(self, total: sp.Expr, order: str | None = None) -> str:
        terms = layout.with_signs(self._print(term) for term in in_order(total))
        return layout.stacked(layout.lines(terms, self.max_width))

    def _print_Mul(self, product: sp.Expr) -> str:
        return self.product(self.sorted_factors(product))

    def sorted_factors(self, product: sp.Expr) -> list[sp.Expr]:
        return sorted(sp.Mul.make_args(product), key=self._factor_order)

    def _factor_order(self, factor: sp.Expr) -> tuple[Any, ...]:
        """Numbers, Greek constants, other constants, variables, brackets, and last functions."""
        base = factor.base if factor.is_Pow else factor
        if factor.is_number:
            return 0, not factor.is_Number, sp.default_sort_key(factor)
        if base in self.variables:
            return 2, self.variables.index(base)
        if base.is_Symbol:
            spelled = names.name(base.name)
            is_greek = re.split(r"[_ ]", spelled)[0].removeprefix("\\") in names.GREEK.values()
            return 1, not is_greek, base.name
        return 3, not base.is_Add, sp.count_ops(base), sp.default_sort_key(base)

    def product(self, factors: Sequence[sp.Expr]) -> str:
        """Factors in the order given, as one fraction with its sign in front."""
        negative = False
        numerator, denominator = [], []
        for factor in factors:
            if factor.is_Number and factor.is_extended_negative:
                negative = not negative
                factor = -factor
            if factor.is_Rational:
                numerator.append(sp.Integer(factor.p))
                denominator.append(sp.Integer(factor.q))
            elif factor.is_Pow and is_negative(factor.exp):
                denominator.append(factor.base**-factor.exp)
            else:
                numerator.append(factor)
        numerator = [factor for factor in numerator if factor != 1]
        denominator = [factor for factor in denominator if factor != 1]
        if denominator:
            body = rf"\frac{{{self._juxtaposed(numerator)}}}{{{self._juxtaposed(denominator)}}}"
        else:
            body = self._juxtaposed(numerator, bracket_alone=True)
        return f"- {body}" if negative else body

    def _juxtaposed(self, factors: Sequence[sp.Expr], bracket_alone: bool = False) -> str:
        if len(factors) == 1 and not bracket_alone:
            return self._print(factors[0])
        pieces: list[str] = []
        for factor in factors:
            piece = self.bracketed(factor)
            # Two words, or two numbers, would run together.
            if pieces and (piece[0].isdigit() or (_is_word(pieces[-1]) and not piece.startswith(r"\left"))):
                piece = rf"\cdot {piece}"
            elif pieces and _is_word(piece):
                piece = rf"\thinspace {piece}"
            pieces.append(piece)
        first, *later = layout.lines(pieces or ["1"], self.max_width)
        if later and layout.width(first) <= layout.SHORT_FACTOR_WIDTH:
            first = f"{first} {later.pop(0)}"
        return layout.stacked([first, *(r"\times " + line.removeprefix(r"\cdot ") for line in later)])

    def bracketed(self, factor: sp.Expr) -> str:
        """A factor of a product."""
        written = self._print(factor)
        if factor.is_Add or factor.is_Relational or written.startswith("-"):
            return rf"\left({written}\right)"
        return written


def _is_word(piece: str) -> bool:
    return piece.removeprefix(r"\cdot ").removeprefix(r"\thinspace ").startswith(r"\mathrm")
