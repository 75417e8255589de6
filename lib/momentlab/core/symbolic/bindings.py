"""A model's parameters: numbers, formulas in other parameters, and plain symbols."""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

import sympy as sp

from momentlab import limits
from momentlab.errors import ModelError

from . import parsing


class Bindings:
    """What the parameters in these `expressions` stand for. The symbols in `variables` are not parameters.

    `formulas` maps a symbol to its formula, written out until it holds no other formula's name. `names`
    lists the parameters that remain in the `expressions` once the formulas are substituted, and `values` maps symbols
    to exact numbers.
    """

    def __init__(
        self, given: Mapping[sp.Symbol, sp.Expr], expressions: Iterable[sp.Expr], variables: Iterable[sp.Symbol]
    ) -> None:
        self.values = {symbol: value for symbol, value in given.items() if value.is_number}
        self.formulas = _written_out({symbol: value for symbol, value in given.items() if symbol not in self.values})
        used = sp.Tuple(*map(self.expand, expressions)).free_symbols - set(variables)
        self.names = sorted(symbol.name for symbol in used)

    @property
    def missing(self) -> list[str]:
        """The parameters that have no value."""
        return [name for name in self.names if sp.Symbol(name) not in self.values]

    def expand(self, expression: sp.Expr) -> sp.Expr:
        """An expression with each formula in place of its name."""
        return parsing.substitute(expression, self.formulas) if self.formulas else expression

    def apply(self, expression: sp.Expr, keep: Sequence[sp.Symbol] = ()) -> sp.Expr:
        """An expression with the formulas and the values substituted, except the values of the symbols in `keep`."""
        values = {symbol: value for symbol, value in self.values.items() if symbol not in keep}
        try:
            return parsing.substitute(self.expand(expression), values)
        except ModelError as error:
            raise ModelError(f"In {expression}{self.quote(expression)}: {error}") from None

    def quote(self, *expressions: sp.Expr) -> str:
        """The values of the parameters in these expressions, in brackets, for a message."""
        used = sp.Tuple(*expressions).free_symbols
        shown = [f"{symbol} = {float(value):.12g}" for symbol, value in self.values.items() if symbol in used]
        return f" ({', '.join(shown)})" if shown else ""


def _written_out(formulas: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    needs = {symbol: formula.free_symbols & set(formulas) for symbol, formula in formulas.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " needs ".join(map(str, reversed(error.args[1])))
        raise ModelError(f"The definition of the parameters is circular: {circle}.") from None
    done: dict[sp.Symbol, sp.Expr] = {}
    for symbol in order:
        done[symbol] = parsing.substitute(formulas[symbol], done)
        if sum(1 for _ in sp.preorder_traversal(done[symbol])) > limits.TEXT_LENGTH:
            raise ModelError(f"Written out, the formula for {symbol} has over {limits.TEXT_LENGTH:,} parts.")
    return done
