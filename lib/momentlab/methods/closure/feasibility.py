"""Whether means and covariances are feasible: whether some population could have them.

Three conditions are tested. They are necessary, but not sufficient.

- The covariance matrix is positive semidefinite, so that no weighted sum of species has a negative variance.
- Each mean m lies in the range, from a to b, that the limits and the conservation laws allow to its count.
- Each variance is at most (b - m)(m - a), which is the Bhatia-Davis inequality (Bhatia and Davis, 2000).

Closed equations can still be integrated after one of these fails, so a violation gives a warning and the numbers are
kept. The conditions that end an integration are in trajectories.py.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.optimize import linprog

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.structure import Lattice
from momentlab.core.symbolic.model import Model

# A conservation law makes an eigenvalue exactly 0, and a gene's variance is exactly at its bound. So a bound may be
# passed by this fraction of 1 + mean + variance, which is well above the error of an integration.
TOLERANCE = 1e-6


class FeasibilityTest:
    """Tests states that hold the cumulants at `indices`. The state `start` gives the conserved totals."""

    def __init__(self, model: Model, indices: list[Index], start: np.ndarray) -> None:
        self._species = model.species
        self._positions = _covariance_positions(len(model.species)) if len(indices) > len(model.species) else None
        means = start[: len(model.species)]
        laws = np.array([list(law) for law in Lattice(model).laws], dtype=float)
        if len(laws) and self._positions is not None:  # a total that is uncertain at the start sets no bound
            total_variances = np.einsum("ki,ij,kj->k", laws, start[self._positions], laws)
            laws = laws[abs(total_variances) < TOLERANCE * (1 + abs(laws) @ means)]
        self._laws = laws.reshape(-1, len(means))
        conserved = tuple((tuple(law), float(law @ means)) for law in laws)
        self._lower, self._upper = _ranges(conserved, tuple(numeric_form(model).ceilings))

    def first_violation(self, states: np.ndarray) -> tuple[int, str] | None:
        """The first row of `states` that is not feasible, and a clause that says why. None if all are feasible."""
        means = states[:, : len(self._species)]
        variances = 0 * means if self._positions is None else states[:, np.diag(self._positions)]
        scales = 1 + abs(means) + abs(variances)
        is_outside = np.maximum(self._lower - means, means - self._upper) > TOLERANCE * scales
        with np.errstate(invalid="ignore"):  # with no upper bound, a mean of 0 gives infinity times 0
            max_variances = np.where(means > self._lower, (self._upper - means).clip(0) * (means - self._lower), 0)
        exceeds_max_variance = variances - max_variances > TOLERANCE * scales
        is_indefinite = np.zeros(len(states), dtype=bool)
        if self._positions is not None:
            units = np.sqrt(scales)
            scaled = states.take(self._positions, axis=1) / units[:, :, None] / units[:, None, :]
            is_indefinite = _has_negative_eigenvalue(scaled)

        rows = np.flatnonzero(is_outside.any(axis=1) | exceeds_max_variance.any(axis=1) | is_indefinite)
        if not len(rows):
            return None
        k = int(rows[0])
        if is_outside[k].any():
            i = int(is_outside[k].argmax())
            return k, f"the mean of {self._species[i]} is impossible for a count from {self._range_in_words(i)}"
        if exceeds_max_variance[k].any():
            return k, self._excess_variance_in_words(int(exceeds_max_variance[k].argmax()))
        return k, self._negative_variance_in_words(scaled[k], units[k])

    def _excess_variance_in_words(self, i: int) -> str:
        if np.isinf(self._upper[i]):
            return f"{self._species[i]} has a variance, though its mean is the least possible, {self._lower[i]:g}"
        return f"the variance of {self._species[i]} is too great for a count from {self._range_in_words(i)}"

    def _negative_variance_in_words(self, scaled: np.ndarray, units: np.ndarray) -> str:
        """`scaled` is an indefinite covariance matrix, of the counts each divided by its entry in `units`."""
        weights = abs(np.linalg.eigh(np.nan_to_num(scaled))[1][:, 0])  # of the sum whose variance is least
        names = [name for name, weight in zip(self._species, weights) if weight > 1e-3 * weights.max()]
        what = names[0] if len(names) == 1 else f"a weighted sum of {in_words(names)}"
        # A conserved total is certain, so its covariance with each count should be 0.
        laws = self._laws * units
        breaks_a_law = (abs(laws @ scaled) > TOLERANCE * abs(laws).sum(axis=1, keepdims=True)).any()
        cause = ", and the covariances break a conservation law" if breaks_a_law else ""
        return f"the variance of {what} is negative{cause}"

    def _range_in_words(self, i: int) -> str:
        return f"{self._lower[i]:g} " + (f"to {self._upper[i]:g}" if np.isfinite(self._upper[i]) else "up")


def in_words(names: Sequence[str]) -> str:
    """A list as it stands in a sentence, such as "S, I and R"."""
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def _has_negative_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """Whether each matrix has an eigenvalue below -TOLERANCE. Cholesky factorisation quickly shows if none has."""
    try:
        np.linalg.cholesky(matrices + TOLERANCE * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(np.nan_to_num(matrices))[:, 0] < -TOLERANCE
    return np.zeros(len(matrices), dtype=bool)


@lru_cache
def _covariance_positions(species: int) -> np.ndarray:
    """Where each entry of the covariance matrix stands in a state."""
    position = {index: k for k, index in enumerate(algebra.up_to(species, 2))}
    units = algebra.of_order(species, 1)
    return np.array([[position[algebra.plus(row, column)] for column in units] for row in units])


@lru_cache(maxsize=256)  # a fit asks again at each value of the parameters
def _ranges(conserved: tuple[tuple[tuple[float, ...], float], ...], ceilings: tuple[float, ...]) -> np.ndarray:
    """The least and the greatest value of each count, by linear programming. `conserved` has each law and its total."""
    ends = np.array([np.zeros(len(ceilings)), ceilings])
    if not conserved:
        return ends
    laws, totals = map(np.array, zip(*conserved))
    allowed = ends.T.copy()
    for i in np.flatnonzero(laws.any(axis=0)):
        for end, sign in enumerate([1, -1]):
            best = linprog(sign * np.eye(len(ceilings))[i], A_eq=laws, b_eq=totals, bounds=allowed)
            if best.success:
                ends[end, i] = abs(best.fun)
    return ends
