"""Comparisons that count as 1 when they hold and 0 when they do not, as SymPy functions."""

import operator
from typing import Any

import sympy as sp

OPERATORS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
LATEX_SIGNS = {"<": r"\lt", "<=": r"\le", ">": r"\gt", ">=": r"\ge", "==": "=", "!=": r"\ne"}


class Indicator(sp.Function):
    """`Less(a, b)` is 1 if a < b, and otherwise 0. It prints in brackets, as it is typed."""

    nargs = 2
    is_real = True
    is_nonnegative = True
    sign: str

    @classmethod
    def test(cls, left: Any, right: Any) -> bool:
        """Whether the comparison holds for two numbers."""
        return bool(OPERATORS[cls.sign](left, right))

    @classmethod
    def eval(cls, left: sp.Expr, right: sp.Expr) -> sp.Expr | None:
        difference = left - right
        if difference.is_number and difference.is_real:
            return sp.S.One if cls.test(difference, 0) else sp.S.Zero
        return None

    def _sympystr(self, printer: Any) -> str:
        left, right = map(printer.doprint, self.args)
        return f"({left} {self.sign} {right})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        left, right = map(printer.doprint, self.args)
        return rf"\left[{left} {LATEX_SIGNS[self.sign]} {right}\right]"  # any power of 0 or 1 is itself


class Less(Indicator):
    sign = "<"


class AtMost(Indicator):
    sign = "<="


class Greater(Indicator):
    sign = ">"


class AtLeast(Indicator):
    sign = ">="


class Equal(Indicator):
    sign = "=="


class Unequal(Indicator):
    sign = "!="


COMPARISONS = {kind.sign: kind for kind in (Less, AtMost, Greater, AtLeast, Equal, Unequal)}


def is_condition(expression: sp.Expr) -> bool:
    """Whether an expression is made of comparisons, joined by `and` (a product) and `or` (a maximum)."""
    if isinstance(expression, sp.Mul | sp.Max):
        return all(map(is_condition, expression.args))
    if expression.is_Pow:  # the same comparison twice
        return is_condition(expression.base)
    return isinstance(expression, Indicator)


def switches(product: sp.Expr) -> list[sp.Expr]:
    """The factors that hold nothing but comparisons and numbers, such as (t > 2) or 1 - (X < 5)."""

    def is_logic(node: sp.Expr) -> bool:
        return isinstance(node, Indicator) or (not node.is_Symbol and all(map(is_logic, node.args)))

    return [factor for factor in product.args if not factor.is_number and is_logic(factor)]
