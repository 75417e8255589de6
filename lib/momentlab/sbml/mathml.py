"""SBML's formulas as SymPy expressions, and those as the text of a rate."""

from collections.abc import Callable
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.conditions import COMPARISONS
from momentlab.core.symbolic.parsing import build
from momentlab.errors import ModelError

MAX_NODES = 100_000  # in all of a file's formulas: functions that call each other can multiply them without end
AVOGADRO = sp.Rational("6.02214179e23")  # as SBML fixes it

# These stand for the time and for pi until we choose names for them that the file does not use.
UNNAMED_CLOCK = sp.Dummy("t")
UNNAMED_PI = sp.Dummy("pi")


def _minus(first: sp.Expr, second: sp.Expr | None = None) -> sp.Expr:
    return -first if second is None else first - second


def _divide(above: sp.Expr, below: sp.Expr) -> sp.Expr:
    return above * build(sp.Pow, below, -sp.S.One)


def _chain(sign: str) -> Callable[..., sp.Expr]:
    return lambda *terms: sp.Mul(*map(COMPARISONS[sign], terms, terms[1:]))


def _piecewise(*parts: sp.Expr) -> sp.Expr:
    """The `parts` are pairs of a value and its condition, and then the default value. A condition is 1 or 0."""
    if not len(parts) % 2:
        raise ModelError("A piecewise has no otherwise, so it may be undefined. Give it one.")
    if len(parts) == 1:
        return parts[0]
    value, condition, *rest = parts
    return condition * value + (1 - condition) * _piecewise(*rest)


# By MathML's names. libSBML gives a root its degree, and a log its base, as a first argument.
MATHML_FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {
    "plus": sp.Add,
    "minus": _minus,
    "times": sp.Mul,
    "divide": _divide,
    "power": lambda base, exponent: build(sp.Pow, base, exponent),
    "root": lambda degree, x: build(sp.Pow, x, _divide(sp.S.One, degree)),
    "exp": lambda x: build(sp.exp, x),
    "ln": lambda x: build(sp.log, x),
    "log": lambda base, x: _divide(build(sp.log, x), build(sp.log, base)),
    "sin": sp.sin,
    "cos": sp.cos,
    "tan": lambda x: _divide(sp.sin(x), sp.cos(x)),
    "tanh": lambda x: 1 - 2 / (1 + build(sp.exp, 2 * x)),
    "abs": lambda x: sp.Max(x, -x),
    "min": sp.Min,
    "max": sp.Max,
    "piecewise": _piecewise,
    "lt": _chain("<"),
    "leq": _chain("<="),
    "gt": _chain(">"),
    "geq": _chain(">="),
    "eq": _chain("=="),
    "neq": _chain("!="),
    "and": sp.Mul,
    "or": lambda *conditions: 1 - sp.Mul(*(1 - condition for condition in conditions)),
    "not": lambda condition: 1 - condition,
    "true": lambda: sp.S.One,
    "false": lambda: sp.S.Zero,
    "exponentiale": lambda: sp.E,
    "pi": lambda: UNNAMED_PI,
    "time": lambda: UNNAMED_CLOCK,
    "avogadro": lambda: AVOGADRO,
}
ADVICE_BY_FUNCTION = {"delay": "A Markov chain has no memory. For a wait, put in a chain of intermediate species."}
GENERAL_ADVICE = "Write it with arithmetic, powers, exp, ln, sin, cos, abs, min, max and piecewise."


class Formulas:
    """Reads the formulas of libSBML's `model`, with its function definitions written out.

    SymPy would merge 0.11*X - 0.1*X into one term. With `keeps_terms`, a symbol stands for each numerical factor, so
    that the terms stay as they were written. `factors` then has those symbols' values.
    """

    def __init__(self, model: Any, keeps_terms: bool = False) -> None:
        self._model = model
        self._nodes = 0
        self._keeps_terms = keeps_terms
        self.factors: dict[sp.Symbol, sp.Expr] = {}

    def read(self, node: Any, resolve: Callable[[str], sp.Expr], where: str) -> sp.Expr:
        """`resolve` gives the value of an id, and `where` names the formula in a refusal."""
        try:
            return self._convert(node, resolve)
        except ModelError as error:
            raise ModelError(f"In {where}: {error}") from None

    def _convert(self, node: Any, resolve: Callable[[str], sp.Expr]) -> sp.Expr:
        import libsbml

        self._nodes += 1
        if self._nodes > MAX_NODES:
            raise ModelError(f"Written out, the formulas have over {MAX_NODES:,} parts. Simplify them.")
        if node is None:
            raise ModelError("The formula is missing. Add it.")
        if node.isNumber():
            return _number(node)
        if node.getType() == libsbml.AST_NAME:
            return resolve(node.getName())
        arguments = [self._convert(node.getChild(k), resolve) for k in range(node.getNumChildren())]
        if node.getType() == libsbml.AST_FUNCTION:
            function = self._model.getFunctionDefinition(node.getName())
            names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
            return self._convert(function.getBody(), dict(zip(names, arguments)).__getitem__)
        # The name of a csymbol is the author's choice: its type says which it is.
        csymbols = {
            libsbml.AST_NAME_TIME: "time",
            libsbml.AST_NAME_AVOGADRO: "avogadro",
            libsbml.AST_FUNCTION_DELAY: "delay",
            libsbml.AST_FUNCTION_RATE_OF: "rateOf",
        }
        name = csymbols.get(node.getType()) or node.getOperatorName() or node.getName()
        if name not in MATHML_FUNCTIONS:
            raise ModelError(f"A rate cannot hold the function {name}. {ADVICE_BY_FUNCTION.get(name, GENERAL_ADVICE)}")
        if self._keeps_terms:
            arguments = self._kept_apart(name, arguments)
        return MATHML_FUNCTIONS[name](*arguments)

    def _kept_apart(self, operator: str, arguments: list[sp.Expr]) -> list[sp.Expr]:
        """The arguments of an operator, with a symbol in place of each number that SymPy could merge with another."""
        symbols = sp.Tuple(*arguments).free_symbols
        if operator in ("times", "divide") and symbols:
            return [self._symbol_for(factor) if factor.is_Number and factor else factor for factor in arguments]
        if operator != "minus" or len(arguments) != 2:
            return arguments
        if not any(symbol == UNNAMED_CLOCK or self._model.getSpecies(symbol.name) for symbol in symbols):
            # This is a difference of rate constants, as in (0.11 - 0.1)*X. But 1 - p is a fraction of one rate.
            return [self._symbol_for(term) if term.is_Number and term not in (0, 1) else term for term in arguments]
        first, second = arguments
        if set(sp.Add.make_args(first)) & set(sp.Add.make_args(second)):  # as in b*X - b*X, which would cancel
            return [first, self._symbol_for(sp.S.One) * second]
        return arguments

    def _symbol_for(self, number: sp.Expr) -> sp.Expr:
        symbol = sp.Dummy(positive=True)
        self.factors[symbol] = abs(number)
        return sp.sign(number) * symbol


def _number(node: Any) -> sp.Expr:
    if node.isRational():
        return _divide(sp.Integer(node.getNumerator()), sp.Integer(node.getDenominator()))
    return exact(node.getValue(), "A number")


def exact(value: float, what: str) -> sp.Expr:
    """SBML's writers keep 15 digits. Any more are rounding, as when libSBML multiplies out 3e-5."""
    return inputs.exact(float(f"{value:.15g}"), what)


class _RatePrinter(StrPrinter):
    def _print_Max(self, formula: sp.Expr) -> str:
        return f"{type(formula).__name__.lower()}({self.stringify(formula.args, ', ')})"

    _print_Min = _print_Max

    def _print_Exp1(self, formula: sp.Expr) -> str:
        return "exp(1)"  # E would be a name


def as_text(formula: sp.Expr) -> str:
    """In the notation of a transition."""
    return _RatePrinter().doprint(formula).replace("**", "^")
