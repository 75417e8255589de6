"""What a model's transitions imply before anything is solved: conserved totals, largest counts and extinction."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp
from flint import fmpz_mat
from scipy.optimize import linprog

from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError

from .form import numeric_form

Extinct = str | Sequence[str]


class Lattice:
    """The states that sums of jumps can reach from a start, or from any of several `starts`.

    The rows of `basis` are steps that span it (the Hermite normal form of the jumps). The `free` species
    fix the others, through x = start + L @ (x[free] - start[free]), where L is what chemists call the
    link matrix. The conservation `laws` span the null space of the stoichiometry matrix: the product of each with
    the counts never changes.
    """

    def __init__(self, model: Model, starts: np.ndarray | None = None) -> None:
        self._symbols = model.symbols
        self._span(model.jumps)
        while starts is not None and starts.shape[1] > 1 and (is_off_lattice := self._off_lattice(starts)).any():
            offset = starts[:, is_off_lattice.argmax()] - starts[:, 0]
            self._span((*map(tuple, self.basis.tolist()), tuple(offset.tolist())))

    def _span(self, steps: tuple[tuple[int, ...], ...]) -> None:
        self.basis, self.free, self._inverse, self.laws = _spanned_by(steps)
        self.link_matrix = self.basis.T @ self._inverse

    @property
    def exact_link_matrix(self) -> sp.Matrix:
        """The link matrix in rational numbers."""
        return sp.Matrix(self.basis).T * sp.Matrix(self.basis[:, self.free]).T.inv()

    @property
    def depends_on_start(self) -> bool:
        """Whether some total, or its remainder on division, keeps the value that it has at the start."""
        return bool(self.laws) or bool((np.diag(self.basis) != 1).any())

    def nearest(self, start: np.ndarray, free_counts: np.ndarray) -> np.ndarray:
        """States of the lattice, shaped (species, n), near these counts of the free species."""
        steps = self._inverse @ (free_counts - start[self.free, None])
        return start[:, None] + np.rint(self.basis.T @ np.rint(steps)).astype(np.int64)

    def needs_start(self) -> ModelError:
        totals = [str(law.dot(self._symbols).as_numer_denom()[0]) for law in self.laws]
        conserved = " and ".join(totals) or "a remainder, as it does when every jump is even"
        return ModelError(f"The model conserves {conserved}, so the answer depends on the start: give initial.")

    def _off_lattice(self, states: np.ndarray) -> np.ndarray:
        return (self.nearest(states[:, 0], states[self.free]) != states).any(axis=0)


@lru_cache(maxsize=256)  # a fit asks again at each value of the parameters
def _spanned_by(steps: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, list[int], np.ndarray, list[sp.Matrix]]:
    """The basis, the free species, the matrix that turns their changes into numbers of steps, and the laws."""
    rows = fmpz_mat(steps).hnf().tolist()
    basis = np.array([[int(entry) for entry in row] for row in rows if any(row)])
    free = (basis != 0).argmax(axis=1).tolist()
    laws = sp.Matrix(basis).nullspace() if len(free) < len(steps[0]) else []
    return basis, free, np.linalg.inv(basis[:, free].T), laws


def largest_counts(model: Model, start: np.ndarray, lowest: np.ndarray | int = 0) -> np.ndarray:
    """The largest count of each species, perhaps infinite, that can be reached by jumps that leave none below `lowest`.

    It is the linear programme that maximises each entry of start + S^T n, over numbers of jumps n >= 0, where S is the
    stoichiometry matrix. That ignores the rates, so it is only an upper bound.
    """
    above = largest_by_jumps(model.jumps, tuple((start - lowest).tolist()))
    return np.minimum(numeric_form(model).ceilings, lowest + above)


@lru_cache(maxsize=4096)  # a fit asks again at each value of the parameters, for each row of its data
def largest_by_jumps(jumps: tuple[tuple[int, ...], ...], start: tuple[int, ...]) -> np.ndarray:
    """The same as `largest_counts`, as if there were no limits."""
    changes = np.array(jumps, dtype=float).T
    largest = np.full(len(start), np.inf)
    for i, gains in enumerate(changes):
        best = linprog(-gains, A_ub=-changes, b_ub=start)
        if best.success:
            rounding = 1e-6 * (1 + sum(start))  # well above the solver's own error
            largest[i] = np.floor(start[i] - best.fun + rounding)
    return largest


def reviving_transition(model: Model, group: Sequence[int], absent: Sequence[int] = ()) -> str | None:
    """A transition that can add to a `group` of species when they and those `absent` are all 0, or else None."""
    gone = {model.symbols[i]: sp.S.Zero for i in [*group, *absent]}
    for text, jump, rate in zip(model.transitions, model.jumps, numeric_form(model).formulas):
        if any(jump[i] > 0 for i in group):
            # As in the numerical rates, a product with a count of 0 is 0, even if it is n log(K/n).
            products = {part: sp.S.Zero for part in rate.atoms(sp.Mul) if gone.keys() & set(part.args)}
            left = rate.xreplace(products).xreplace(model.bindings.values).subs(gone)
            if left not in (0, sp.nan):  # 0/0 counts as 0
                return text
    return None


class Survival:
    """The event that `extinct` has not happened.

    "I" means I > 0, "E + I" means E + I > 0, and a list means that each of its entries is above 0.
    `groups` has the positions of each entry's species, and `species` the names of them all.
    """

    def __init__(self, model: Model, extinct: Extinct | None, start: np.ndarray | None = None) -> None:
        self.names = _entries(extinct)
        self.groups = [[model.position(part) for part in name.split("+")] for name in self.names]
        self.species = [model.species[i] for group in self.groups for i in group]
        for name, group in zip(self.names, self.groups):
            if text := reviving_transition(model, group):
                raise ModelError(f"{name} cannot go extinct: {text!r} brings it back from 0.")
            if start is not None and not start[group].any():
                raise ModelError(f"The start has {name} = 0, so there is no survival to condition on.")

    def holds(self, states: np.ndarray) -> np.ndarray:
        """Which of these states, shaped (species, ...), are not extinct."""
        alive = np.ones(states.shape[1:], dtype=bool)
        for group in self.groups:
            alive &= states[group].any(axis=0)
        return alive


def _entries(extinct: Extinct | None) -> list[str]:
    if extinct is None:
        return []
    if isinstance(extinct, str):
        return [extinct]
    if not isinstance(extinct, list | tuple) or not all(isinstance(name, str) for name in extinct):
        raise ModelError(f"extinct must name a species, or be a list of names, not {extinct!r}.")
    return list(extinct)
