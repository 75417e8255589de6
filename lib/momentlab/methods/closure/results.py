"""What closed equations give: a trajectory, or a list of steady states."""

from typing import Any

import numpy as np

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.core.moments.results import Result, html_table, text_table
from momentlab.core.numeric.dependence import no_long_run
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError
from momentlab.methods.common import roots

from .rules import LINEAR_NOISE

Failure = tuple[float, str]  # a time, and a clause that says what goes wrong then


class ClosedResult(Result):
    """Cumulants up to the order of the equations."""

    # For the library's own use: the counters that started at 0. A solution that continues this one needs to know them.
    counters_from_zero: tuple[str, ...] = ()

    def __init__(self, model: Model, closure: str, cumulants: Moments) -> None:
        self.model = model
        self.order = max(map(sum, cumulants))
        self.method = "mean field" if (closure, self.order) == ("normal", 1) else f"{closure}, order {self.order}"
        if closure == LINEAR_NOISE.name:
            self.method = closure
        self._closure = closure
        self._cumulants = cumulants

    def _cumulant(self, index: Index) -> Any:
        if sum(index) > self.order and self.method == LINEAR_NOISE.name:
            raise ModelError("The linear noise approximation stops at order 2. For higher moments, use a closure.")
        if sum(index) > self.order:
            raise ModelError(f"These equations stop at order {self.order}: derive them with order={sum(index)}.")
        return self._cumulants[index]

    def last_cumulants(self) -> Moments:
        """Internal: each cumulant at the last time, from which another closure can start."""
        return {index: float(np.ravel(values)[-1]) for index, values in self._cumulants.items()}

    def _heading(self) -> str:
        if self.method == LINEAR_NOISE.name:
            return "The linear noise approximation"
        return f"The {self._closure} closure at order {self.order}"


class Trajectory(ClosedResult):
    """The solution of closed equations through time, which `ClosedEquations.solve` returns.

    It answers the questions of every `Result`, each as an array over `times`.

    Attributes
    ----------
    order : int
        The order of the equations. No higher moment or cumulant is known.
    failure : str or None
        None, or a sentence that says when and why the integration stopped, as the `ClosureWarning` does. Later values
        are NaN.
    remarks : list of str
        A sentence, if the integration went on through moments that no population could have. That also gives a
        `ClosureWarning`.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> path = ml.cumulant_equations(sis, order=2).close("normal").solve({"I": 50}, [0, 20])
    >>> path.mean("I").round(2).tolist(), path.failure
    ([50.0, 198.99], None)
    """

    def __init__(
        self,
        model: Model,
        closure: str,
        cumulants: Moments,
        times: np.ndarray,
        failure: Failure | None,
        violation: Failure | None,
        from_zero: tuple[str, ...],
        steps: int,
    ) -> None:
        super().__init__(model, closure, cumulants)
        self.times = times
        self.steps = steps  # the number that the solver took, for the library's own use
        self.counters_from_zero = from_zero
        self.failure = None
        if failure:
            time, cause = failure
            self.failure = f"{self._heading()} fails at t = {time:.4g}: {cause}."
        self.remarks = []
        if violation:
            time, cause = violation
            self.remarks.append(f"{self._heading()} has impossible moments by t = {time:.4g}: {cause}.")


class SteadyState(ClosedResult):
    """One steady state of closed equations, from the list that `ClosedEquations.steady_states` returns.

    It answers the questions of every `Result`, each as a float.

    Attributes
    ----------
    order : int
        The order of the equations. No higher moment or cumulant is known.
    eigenvalues : array
        The eigenvalues of the Jacobian, without the zero that each conserved quantity adds.
    stable : bool
        Whether every eigenvalue has a negative real part.
    feasible : bool
        Whether a population could have these means and covariances: no weighted sum of species has a negative
        variance, and each mean and variance is within what limits and conservation laws allow.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> state = ml.moment_equations(sis, order=1).close("normal").steady_states()[0]
    >>> state.mean("I"), state.eigenvalues.real.tolist(), state.stable, state.feasible
    (200.0, [-1.0], True, True)
    """

    def __init__(
        self, model: Model, closure: str, cumulants: Moments, eigenvalues: np.ndarray, is_feasible: bool
    ) -> None:
        super().__init__(model, closure, {index: float(value) for index, value in cumulants.items()})
        self.eigenvalues = eigenvalues
        self.stable = roots.stability(eigenvalues) == "stable"
        # The signs are judged before rounding to floats, since a mean can be as small as -1e-400.
        self.feasible = is_feasible and all(
            value >= 0 for index, value in cumulants.items() if is_mean_or_variance(index)
        )

    def _cumulant(self, index: Index) -> Any:
        for i in algebra.support(index):
            if algebra.pure(len(index), i) not in self._cumulants:
                raise no_long_run(self.model.species[i])
        return super()._cumulant(index)

    def _heading(self) -> str:
        return f"{super()._heading()}: a steady state that is {roots.stability(self.eigenvalues)}"


class SteadyStates(list[SteadyState]):
    """A list of `SteadyState` results that displays as a table, which `ClosedEquations.steady_states` returns.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> ml.moment_equations(sis, order=1).close("normal").steady_states()
       mean of I     stability      feasible
             200        stable           yes
               0      unstable           yes
    """

    def highest_stable(self) -> SteadyState | None:
        """The closure's answer for the long run: the first state that is stable and feasible, and is not extinction.

        Returns
        -------
        SteadyState or None
            Of such states, the one with the largest mean of the first species. None if there is no such state.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> round(ml.moment_equations(sis, order=2).close("normal").steady_states().highest_stable().mean("I"), 2)
        198.99
        """
        for state in self:
            is_extinct = not any(state.last_cumulants().values())
            if state.stable and state.feasible and not is_extinct:
                return state
        return None

    def _table(self) -> list[list[str]]:
        if not self:
            return [["No isolated steady state was found."]]
        heading, _ = self[0].summary_rows()
        rows = [[*heading, "stability", "feasible"]]
        for state in self:
            _, values = state.summary_rows()
            rows.append([*values, roots.stability(state.eigenvalues), "yes" if state.feasible else "no"])
        return rows

    def __repr__(self) -> str:
        return text_table(self._table())

    def _repr_html_(self) -> str:
        return html_table(self._table())


def is_mean_or_variance(index: Index) -> bool:
    return sum(index) <= 2 and len(algebra.support(index)) == 1
