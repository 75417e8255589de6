"""Moment and cumulant equations, open and closed."""

import pickle
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from momentlab import limits, typeset
from momentlab.core.moments.algebra import Moments
from momentlab.core.moments.results import index_of
from momentlab.core.numeric.starts import Initial, ProbabilityVector
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError

from . import formulas, rules
from .closure import Closure, Rule
from .hierarchy import Truncation, hierarchy_of
from .results import ClosedResult
from .start import Cumulants, cumulants_of
from .steady_states import SteadyStates, steady_states
from .trajectories import Trajectory, solve, trajectory
from .user_defined import FormulaRule, user_closure

MAX_SHOWN_MOMENTS = 1000  # equations that hold more would fill hundreds of pages


class NotClosed(ModelError, AttributeError):
    """A method of closed equations was called on open ones."""


def moment_equations(model: Model, order: int, taylor: int | None = None, *, highest: int | None = None) -> "Equations":
    """The differential equations of every raw moment up to some order.

    They are exact for polynomial rates. Any other rate is replaced by its Taylor polynomial about the mean. Limits on
    counts play no part.

    Parameters
    ----------
    model : Model
        Parameters with no value stay symbols.
    order : int
        The highest order of moment that has an equation.
    taylor : int, optional
        The degree to which a rate that is not a polynomial is expanded. By default it is twice the order less 2, and at
        least 2.
    highest : int, optional
        In place of `taylor`: every equation keeps the central moments up to this order, and drops the rest, whether or
        not the rates are polynomials. It is the ``q_order`` of MomentClosure.jl.

    Returns
    -------
    Equations
        They may hold higher moments, which `Equations.close` replaces.

    Examples
    --------
    >>> import momentlab as ml
    >>> ml.moment_equations(ml.Model(["0 <-> X @ a, X"]), order=2)
    μ_{1}' = a - μ_{1}
    μ_{2}' = 2*a*μ_{1} + a + μ_{1} - 2*μ_{2}
    """
    return _equations(model, order, taylor, highest, "moment")


def cumulant_equations(
    model: Model, order: int, taylor: int | None = None, *, highest: int | None = None
) -> "Equations":
    """The differential equations of every cumulant up to some order, as in Nåsell (2003).

    Parameters
    ----------
    model : Model
        Parameters with no value stay symbols.
    order : int
        The highest order of cumulant that has an equation.
    taylor : int, optional
        The degree to which a rate that is not a polynomial is expanded, as for `moment_equations`.
    highest : int, optional
        In place of `taylor`, the highest order of central moment that any equation keeps.

    Returns
    -------
    Equations
        They may hold higher cumulants, which `Equations.close` replaces.

    Examples
    --------
    >>> import momentlab as ml
    >>> ml.cumulant_equations(ml.Model(["0 <-> X @ a, X"]), order=2)
    κ_{1}' = a - κ_{1}
    κ_{2}' = a + κ_{1} - 2*κ_{2}
    """
    return _equations(model, order, taylor, highest, "cumulant")


def linear_noise(model: Model) -> "ClosedEquations":
    """The linear noise approximation (van Kampen, 1961): equations for the means and the covariances.

    The means follow the deterministic rate equations. With J the Jacobian of those, S the jumps and a the rates, all at
    the mean, the covariance matrix obeys C' = J C + C Jᵀ + S diag(a) Sᵀ.

    Parameters
    ----------
    model : Model
        Parameters with no value stay symbols. The rates may change with time.

    Returns
    -------
    ClosedEquations
        In cumulants, at order 2. They can be solved through time, or for their steady states.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 100})
    >>> path = ml.linear_noise(sis).solve({"I": 5}, [3])
    >>> path.mean("I").round(3).tolist(), path.variance("I").round(3).tolist()
    ([34.528], [158.599])
    """
    return ClosedEquations(model, 2, Truncation(linear=True), "cumulant", rules.LINEAR_NOISE)


def _equations(model: Model, order: int, taylor: int | None, highest: int | None, basis: str) -> "Equations":
    order = inputs.whole(order, "order", 1, limits.ORDER)
    if taylor is not None and highest is not None:
        raise ModelError("taylor and highest are two ways to cut the equations: give one of them.")
    taylor = None if taylor is None else inputs.whole(taylor, "taylor", 1, 2 * limits.ORDER)
    highest = None if highest is None else inputs.whole(highest, "highest", order, 2 * limits.ORDER)
    return Equations(model, order, Truncation(taylor, highest), basis)


class _System:
    """Equations d(variable)/dt = rhs[variable], for the moments or the cumulants, as `basis` says."""

    def __init__(self, model: Model, order: int, truncation: Truncation, basis: str) -> None:
        self.model = model
        self.basis = basis
        self.order = order
        self._truncation = truncation
        self._hierarchy = hierarchy_of(model, order, truncation)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the arguments are pickled, since the hierarchy holds generated code."""
        return type(self), (self.model, self.order, self._truncation, self.basis)

    @cached_property
    def _known(self) -> Moments:
        return formulas.symbols(self.basis, self._hierarchy.indices, self.model.species)

    @cached_property
    def _higher(self) -> Moments:
        return formulas.symbols(self.basis, self._hierarchy.needed, self.model.species)

    @property
    def variables(self) -> list[sp.Symbol]:
        """The symbols of the moments or cumulants that have an equation, as a list with the lowest order first.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> ml.cumulant_equations(sis, order=2).variables
        [κ_{1}, κ_{2}]
        """
        return list(self._known.values())

    def symbol(self, /, **powers: int) -> sp.Symbol:
        """The symbol of a moment or cumulant of any order, to look up or substitute in the equations.

        Parameters
        ----------
        **powers : int
            The order in each species, as in ``symbol(S=1, I=2)``.

        Returns
        -------
        sympy.Symbol
            A μ for a moment or a κ for a cumulant, with an index in the order of ``model.species``. Among more than
            six species it names them instead, once for each order, as in ``κ_{S,I,I}``.

        Examples
        --------
        >>> import momentlab as ml
        >>> ml.moment_equations(ml.Model(["S + I -> 2 I @ S * I"]), order=2).symbol(S=1, I=2)
        μ_{12}
        """
        return formulas.symbol(self.basis, index_of(self.model, powers), self.model.species)

    @cached_property
    def _open_rhs(self) -> dict[sp.Symbol, sp.Expr]:
        return dict(formulas.right_hand_sides(self.model, self._hierarchy, self.basis))

    def _unclosed(self) -> list[sp.Symbol]:
        present = sp.Tuple(*self._open_rhs.values()).free_symbols
        return [symbol for symbol in self._higher.values() if symbol in present]

    def _lines(self) -> list[tuple[sp.Symbol, str, sp.Expr]]:
        """What is displayed: a symbol, a prime if the line gives its rate of change, and the right-hand side."""
        return [(variable, "'", derivative) for variable, derivative in self._open_rhs.items()]

    def _is_too_long_to_show(self) -> bool:
        return len(self._hierarchy.indices) + len(self._hierarchy.needed) > MAX_SHOWN_MOMENTS

    def __repr__(self) -> str:
        if self._is_too_long_to_show():
            return (
                f"{len(self._hierarchy.indices):,} equations for the {self.basis}s of {len(self.model.species)} "
                f"species, up to order {self.order}. They are too long to show: rhs has each one."
            )
        return "\n".join(f"{symbol}{prime} = {right}" for symbol, prime, right in self._lines())

    def _repr_latex_(self) -> str | None:
        if self._is_too_long_to_show():
            return None
        moments = [*self._known.values(), *self._higher.values()]
        lines = [
            (typeset.latex(symbol) + prime, typeset.terms(right, moments)) for symbol, prime, right in self._lines()
        ]
        return typeset.aligned(lines)


class Equations(_System):
    """Open equations, which `moment_equations` and `cumulant_equations` return.

    The right-hand sides, `rhs`, may hold the higher symbols in `unclosed`. To solve the equations, `close` them first.

    Attributes
    ----------
    model : Model
        The model that they describe.
    order : int
        The highest order that has an equation.

    Examples
    --------
    >>> import momentlab as ml
    >>> ml.moment_equations(ml.Model(["X -> 0 @ X^2"]), order=1)
    μ_{1}' = -μ_{2}
    """

    @property
    def rhs(self) -> dict[sp.Symbol, sp.Expr]:
        """A mapping from each of the `variables` to its rate of change, which is a SymPy expression.

        Examples
        --------
        >>> import momentlab as ml
        >>> ml.cumulant_equations(ml.Model(["X -> 0 @ X^2"]), order=1).rhs
        {κ_{1}: -κ_{1}**2 - κ_{2}}
        """
        return self._open_rhs

    @property
    def unclosed(self) -> list[sp.Symbol]:
        """A list of the higher symbols that appear in `rhs` and have no equation of their own.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> ml.moment_equations(sis, order=2).unclosed
        [μ_{3}]
        """
        return self._unclosed()

    def close(self, closure: str | Rule) -> "ClosedEquations":
        """Replace each higher moment or cumulant by a formula in the lower ones.

        Parameters
        ----------
        closure : str or function
            One of ``"derivative-matching"`` (Singh and Hespanha, 2007), ``"normal"``, ``"lognormal"``, ``"poisson"``,
            ``"gamma"`` and ``"zero"``; or in one species ``"new-poisson"`` and ``"binomial"`` at order 2, and
            ``"zero-first-order"`` at order 3. Where some species has the limit 1, as a gene that is on or off does,
            ``"conditional-derivative-matching"`` and ``"conditional-normal"`` are usually far more accurate.

            A function ``closure(index, known)`` is called once for each higher moment, with its index, such as
            ``(2, 1)``, and a mapping from each lower index to its symbol. It returns a formula in those, with
            SymPy's functions, not NumPy's. Under `cumulant_equations` all of these are cumulants. In one species,
            ``known[2]`` is ``known[(2,)]``.

        Returns
        -------
        ClosedEquations
            They can be solved through time, or for their steady states.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> equations = ml.moment_equations(sis, order=2)
        >>> closed = equations.close("derivative-matching")
        >>> closed.closure
        {μ_{3}: μ_{2}**3/μ_{1}**3}
        >>> equations.close(lambda index, m: m[2] ** 3 / m[1] ** 3).rhs == closed.rhs
        True
        """
        return ClosedEquations(self.model, self.order, self._truncation, self.basis, closure)

    def __getattr__(self, name: str) -> Any:
        """Python calls this for an attribute that is missing."""
        if name in ("solve", "steady_states"):
            raise NotClosed(f"These equations are open. Close them first, as in equations.close('normal').{name}(...).")
        return object.__getattribute__(self, name)


class ClosedEquations(_System):
    """Equations with every higher symbol replaced by its formula in `closure`, which `Equations.close` returns.

    They have `Equations.variables` and `Equations.symbol` too.

    Attributes
    ----------
    model : Model
        The model that they describe.
    order : int
        The highest order that has an equation.

    Examples
    --------
    >>> import momentlab as ml
    >>> ml.cumulant_equations(ml.Model(["X -> 0 @ X^2"]), order=1).close("poisson")
    κ_{1}' = -κ_{1}**2 - κ_{2}
    κ_{2} = κ_{1}
    """

    def __init__(
        self, model: Model, order: int, truncation: Truncation, basis: str, choice: str | Rule | Closure
    ) -> None:
        super().__init__(model, order, truncation, basis)
        self._choice = choice
        if isinstance(choice, Closure):
            self._closure = choice
        elif callable(choice):
            self._closure = user_closure(choice, basis, self._known, self._hierarchy.needed)
        else:
            self._closure = rules.named(choice, model, self._hierarchy)

    def __reduce__(self) -> tuple[Any, ...]:
        """A user's function that cannot be pickled, such as a lambda, is replaced by the formulas that it gave."""
        choice = self._choice
        try:
            pickle.dumps(choice)
        except (pickle.PicklingError, AttributeError, TypeError):
            choice = self._closure
        return type(self), (self.model, self.order, self._truncation, self.basis, choice)

    @cached_property
    def closure(self) -> dict[sp.Symbol, sp.Expr]:
        """A mapping from each higher symbol to its formula in the lower ones.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> ml.moment_equations(sis, order=2).close("normal").closure
        {μ_{3}: -2*μ_{1}**3 + 3*μ_{1}*μ_{2}}
        """
        return self._closure.formulas(self._hierarchy, self.basis)

    @cached_property
    def rhs(self) -> dict[sp.Symbol, sp.Expr]:
        """A mapping from each variable to its rate of change, with the `closure` put in.

        Examples
        --------
        >>> import momentlab as ml
        >>> ml.cumulant_equations(ml.Model(["X -> 0 @ X^2"]), order=1).close("poisson").rhs
        {κ_{1}: -κ_{1}**2 - κ_{1}}
        """
        return {variable: sp.S(derivative.xreplace(self.closure)) for variable, derivative in self._open_rhs.items()}

    def with_parameters(self, /, **values: Any) -> "ClosedEquations":
        """The same equations at other values, with no new derivation.

        Parameters
        ----------
        **values : number, str or None
            A number or a formula for each parameter that changes. None makes it a symbol again.

        Returns
        -------
        ClosedEquations
            A copy, with the same closure.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> mean_field = ml.moment_equations(sis, order=1).close("normal")
        >>> mean_field.with_parameters(R0=4).steady_states()[0].mean("I")
        300.0
        """
        model = self.model.with_parameters(**values)
        return ClosedEquations(model, self.order, self._truncation, self.basis, self._choice)

    def solve(self, initial: Initial | ClosedResult, times: Any, *, cumulants: Cumulants | None = None) -> Trajectory:
        """Integrate the equations through time. The rates may change with time.

        Parameters
        ----------
        initial : mapping or result
            The means at time 0, as in ``{"S": "N - 1", "I": 1}``. They need not be whole, and a species left out starts
            at 0. Or an earlier result, which gives its last moments: one of the master equation or of `simulate`, a
            `Trajectory` or a `SteadyState`. Time starts again at 0.
        times : list of float
            In increasing order. It need not include 0.
        cumulants : mapping, optional
            Joint cumulants at time 0, as in ``{("I", "I"): 5.5, ("S", "I"): -2}``. Those not given are 0, but for any
            that follow from the others, such as the variance of a species with the limit 1.

        Returns
        -------
        Trajectory
            The moments up to the order of the equations, each as an array over the times.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> closed = ml.moment_equations(sis, order=2).close("derivative-matching")
        >>> closed.solve({"I": 50}, [0, 1, 20]).mean("I").round(2).tolist()
        [50.0, 94.54, 199.0]
        """
        return solve(self.model, self._hierarchy, self._closure, initial, times, cumulants)

    def steady_states(self, initial: Values | None = None) -> SteadyStates:
        """Every real steady state of the equations, with its stability. The rates must be fixed.

        Parameters
        ----------
        initial : mapping, optional
            Counts, as in ``{"P": 100}``. They are needed only to fix conserved totals.

        Returns
        -------
        SteadyStates
            A list of `SteadyState` results, the largest mean first.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> states = ml.moment_equations(sis, order=2).close("normal").steady_states()
        >>> [(round(state.mean("I"), 2), state.stable) for state in states]
        [(198.99, True), (101.01, False), (0.0, False)]
        """
        return steady_states(self.model, self._hierarchy, self._closure, initial)

    def integrate(self, start: ProbabilityVector, times: np.ndarray, checks_path: bool, budget: float) -> Trajectory:
        """Internal: the same as `solve`, from inputs that have been checked, and with no warning."""
        state = cumulants_of(start, self._hierarchy.indices)
        return trajectory(self.model, self._hierarchy, self._closure, state, times, checks_path, budget=budget)

    def at_next_order(self) -> "ClosedEquations":
        """Internal: the same rule with one more order of equations."""
        if self._truncation.linear:
            raise ModelError("The linear noise approximation has no next order.")
        truncation = self._truncation._replace(highest=self._truncation.highest and self._truncation.highest + 1)
        if not isinstance(self._closure.rule, FormulaRule):
            return ClosedEquations(self.model, self.order + 1, truncation, self.basis, self._closure)
        only_one_order = ModelError(f"Its function gives no closure at order {self.order + 1}.")
        try:
            following = ClosedEquations(self.model, self.order + 1, truncation, self.basis, self._choice)
        except (LookupError, ValueError, AssertionError, NotImplementedError):
            raise only_one_order from None
        rule = following._closure.rule
        if not isinstance(rule, FormulaRule) or (self.basis == "moment" and not rule.is_exact_for_certain_counts()):
            raise only_one_order
        return following

    def cache_key(self) -> tuple[Any, ...]:
        """Internal: everything that determines the solution, as a key for a cache."""
        return self.model, self.order, self._truncation, self._closure

    def _lines(self) -> list[tuple[sp.Symbol, str, sp.Expr]]:
        return super()._lines() + [(symbol, "", self.closure[symbol]) for symbol in self._unclosed()]
