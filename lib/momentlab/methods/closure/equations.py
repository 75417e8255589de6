"""Moment and cumulant equations, open and closed."""

from functools import cached_property
from typing import Any

import sympy as sp

from momentlab import limits, typeset
from momentlab.core.moments.results import index_of
from momentlab.core.numeric.starts import Initial
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model

from . import formulas, rules
from .closure import Rule
from .hierarchy import hierarchy_of
from .steady_states import SteadyStates, steady_states
from .trajectories import Trajectory, solve


def moment_equations(model: Model, order: int, taylor: int | None = None) -> "Equations":
    """Differential equations for every raw moment up to `order`.

    They are exact for polynomial rates. Any other rate is replaced by its Taylor polynomial about the
    mean, of degree `taylor`. The default, 2 * order - 2 and at least 2, is the least at which cutting the
    series costs no more, at large counts, than closing does. Limits on counts play no part.
    """
    return Equations(model, order, taylor, "moment")


def cumulant_equations(model: Model, order: int, taylor: int | None = None) -> "Equations":
    """As `moment_equations`, for the cumulants."""
    return Equations(model, order, taylor, "cumulant")


class _System:
    """Equations d(variable)/dt = rhs[variable], for the moments or the cumulants, as `basis` says."""

    def __init__(self, model: Model, order: int, taylor: int | None, basis: str) -> None:
        self.model = model
        self.basis = basis
        self.order = inputs.whole(order, "order", 1, limits.ORDER)
        self._taylor = None if taylor is None else inputs.whole(taylor, "taylor", 1, 2 * limits.ORDER)
        self._hierarchy = hierarchy_of(model, self.order, self._taylor)
        self._known = formulas.symbols(basis, self._hierarchy.indices)
        self._higher = formulas.symbols(basis, self._hierarchy.needed)

    @property
    def variables(self) -> list[sp.Symbol]:
        return list(self._known.values())

    def symbol(self, /, **powers: int) -> sp.Symbol:
        """The symbol of a moment or cumulant, of any order: `symbol(S=1, I=2)`."""
        return formulas.symbol(self.basis, index_of(self.model, powers))

    @cached_property
    def _open_rhs(self) -> dict[sp.Symbol, sp.Expr]:
        return formulas.right_sides(self.model, self._hierarchy, self.basis)

    def _unclosed(self) -> list[sp.Symbol]:
        present = sp.Tuple(*self._open_rhs.values()).free_symbols
        return [symbol for symbol in self._higher.values() if symbol in present]

    def _lines(self) -> list[tuple[sp.Symbol, str, sp.Expr]]:
        """What is displayed: a symbol, a prime if the line gives its rate of change, and the right side."""
        return [(variable, "'", slope) for variable, slope in self._open_rhs.items()]

    def __repr__(self) -> str:
        return "\n".join(f"{symbol}{prime} = {right}" for symbol, prime, right in self._lines())

    def _repr_latex_(self) -> str:
        moments = [*self._known.values(), *self._higher.values()]
        lines = [
            (typeset.latex(symbol) + prime, typeset.terms(right, moments)) for symbol, prime, right in self._lines()
        ]
        return typeset.aligned(lines)


class Equations(_System):
    """Equations that are open: `rhs` may hold the higher symbols in `unclosed`."""

    @property
    def rhs(self) -> dict[sp.Symbol, sp.Expr]:
        return self._open_rhs

    @property
    def unclosed(self) -> list[sp.Symbol]:
        return self._unclosed()

    def close(self, closure: str | Rule) -> "ClosedEquations":
        """Close by a name, or by a function `closure(index, known)`.

        The function gets the index of a higher moment (or cumulant), such as (2, 1), and a mapping from
        each lower index to its symbol, and returns a formula in those.
        """
        return ClosedEquations(self.model, self.order, self._taylor, self.basis, closure)


class ClosedEquations(_System):
    """Equations with every higher symbol replaced by its formula in `closure`."""

    def __init__(self, model: Model, order: int, taylor: int | None, basis: str, choice: str | Rule) -> None:
        super().__init__(model, order, taylor, basis)
        self._choice = choice
        if callable(choice):
            self._closure = rules.own(choice, basis, self._known, self._hierarchy.needed)
        else:
            self._closure = rules.named(choice, self._hierarchy)

    @cached_property
    def closure(self) -> dict[sp.Symbol, sp.Expr]:
        return self._closure.formulas(self._hierarchy, self.basis)

    @cached_property
    def rhs(self) -> dict[sp.Symbol, sp.Expr]:
        return {variable: sp.S(slope.xreplace(self.closure)) for variable, slope in self._open_rhs.items()}

    def with_parameters(self, /, **values: Any) -> "ClosedEquations":
        """The same equations at other values, with no new derivation."""
        return ClosedEquations(self.model.with_parameters(**values), self.order, self._taylor, self.basis, self._choice)

    def solve(self, initial: Initial, times: Any) -> Trajectory:
        """The moments at `times`, from counts at time 0, or from the last distribution of an earlier result."""
        return solve(self.model, self._hierarchy, self._closure, initial, times)

    def steady_states(self, initial: Values | None = None) -> SteadyStates:
        """Every real steady state, the largest mean first. `initial` fixes any conserved totals."""
        return steady_states(self.model, self._hierarchy, self._closure, initial)

    def _lines(self) -> list[tuple[sp.Symbol, str, sp.Expr]]:
        return super()._lines() + [(symbol, "", self.closure[symbol]) for symbol in self._unclosed()]
