"""The generator on a fixed set of states, as a sparse matrix, with its communicating classes and its LU factors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .space import DEAD, StateSpace

# With more states than this in a cross-section, factoring the generator costs more than an iterative method does.
MAX_LU_CROSS_SECTION = 1500
# A box is dissected only while it is more than this many slabs across. A thinner box has no two halves to keep apart.
MIN_SLABS = 2.5


def cross_section(points: np.ndarray) -> float:
    """How many of the points, shaped (dimensions, n), lie in a typical slice across their longest side."""
    return points.shape[1] / (np.ptp(points, axis=1).max() + 1)


@dataclass(frozen=True)
class Generator:
    """The generator Q = rate_matrix - diag(exit_rates) of a chain that may be killed, so that dp/dt = Q p.

    `rate_matrix[to, from]` has the rates between the states, and `killing_rates` each state's rate of leaving the set
    altogether. `points` has the states' free counts, shaped (free species, n), and `max_jump` the longest jump in each
    free species.
    """

    rate_matrix: sparse.csc_array
    killing_rates: np.ndarray
    points: np.ndarray
    max_jump: np.ndarray

    @classmethod
    def on(cls, space: StateSpace) -> "Generator":
        """Jumps to dead states kill the chain. Jumps out of the window, or to impossible states, are suppressed."""
        return cls(space.rate_matrix(), space.rate_to(DEAD), space.states[space.free], space.process.max_jump.clip(1))

    def __len__(self) -> int:
        return len(self.killing_rates)

    @cached_property
    def exit_rates(self) -> np.ndarray:
        """Each state's total rate of leaving, which is minus the diagonal of Q."""
        return self.killing_rates + self.rate_matrix.sum(axis=0)

    @cached_property
    def classes(self) -> np.ndarray:
        """The label of each state's communicating class, which is the same for states that can reach one another."""
        return connected_components(self.rate_matrix, connection="strong")[1]

    @cached_property
    def class_exit_rates(self) -> np.ndarray:
        """Each state's rate of leaving its class."""
        rate_matrix = self.rate_matrix.tocoo()
        across = self.classes[rate_matrix.row] != self.classes[rate_matrix.col]
        return self.killing_rates + np.bincount(rate_matrix.col[across], rate_matrix.data[across], len(self))

    @property
    def is_acyclic(self) -> bool:
        """Whether no state can be visited twice, as in an epidemic without births."""
        return self.classes.max() + 1 == len(self)

    @property
    def is_too_wide_to_factor(self) -> bool:
        return cross_section(self.points) > MAX_LU_CROSS_SECTION and not self.is_acyclic

    def restricted_to(self, kept: np.ndarray) -> "Generator":
        """The generator on the marked states. A jump to any other state kills the chain."""
        if kept.all():
            return self
        from_kept = self.rate_matrix[:, kept].tocsr()
        killing_rates = self.killing_rates[kept] + from_kept[~kept].sum(axis=0)
        return Generator(from_kept[kept].tocsc(), killing_rates, self.points[:, kept], self.max_jump)

    def nearest(self, point: np.ndarray) -> int:
        """The index of the state nearest to some free counts."""
        return int(abs(self.points - point[:, None]).sum(axis=0).argmin())


class LUFactors:
    """The sparse LU factors of shift * I - Q, for a generator Q.

    The matrix is an M-matrix, so it needs no pivoting. Only the pivots involve a subtraction, so tiny probabilities
    keep their digits. `shift` may have an entry for each state.
    """

    def __init__(self, generator: Generator, shift: float | np.ndarray = 0.0) -> None:
        # SciPy labels each class after those that it leads to, which makes an acyclic generator triangular.
        self._order = (
            np.argsort(generator.classes)
            if generator.is_acyclic
            else nested_dissection(generator.points, generator.max_jump)
        )
        self._inverse_order = np.argsort(self._order)
        matrix = sparse.csc_array(sparse.diags_array(generator.exit_rates + shift) - generator.rate_matrix)
        ordered = matrix[self._order][:, self._order]
        # Small supernodes and panels suit the factors of a lattice.
        self._lu = splu(ordered, "NATURAL", diag_pivot_thresh=0, relax=4, panel_size=6, options={"SymmetricMode": True})

    def solve(self, right_hand_side: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The x for which (shift * I - Q) x is the right-hand side, or the same for the transposed matrix."""
        return self._lu.solve(right_hand_side[self._order], "T" if transposed else "N")[self._inverse_order]


def nested_dissection(points: np.ndarray, max_jump: np.ndarray) -> np.ndarray:
    """An order of the states that keeps the LU factors sparse, by nested dissection (George, 1973).

    `points` is shaped (dimensions, n), and points interact up to `max_jump` apart along each axis. So a slab of that
    thickness cuts the box into two halves that do not interact. The halves come first, each cut in the same way, and
    the slab last. Each cut adds a digit in base 3 to every point's sort key, for all the boxes at once.
    """
    count = points.shape[1]
    if len(points) == 1:  # in one dimension the matrix is banded as it stands
        return np.arange(count)
    low = np.repeat(points.min(axis=1, keepdims=True), count, axis=1)  # of each point's present box
    high = np.repeat(points.max(axis=1, keepdims=True), count, axis=1)
    extent = (np.ptp(points, axis=1) + 1) / max_jump
    sort_key = np.zeros(count, dtype=np.int64)
    in_a_slab = np.zeros(count, dtype=bool)
    while extent.max() > MIN_SLABS:
        axis = extent.argmax()
        extent[axis] /= 2
        slab = (low[axis] + high[axis] - max_jump[axis] + 1) // 2
        before = points[axis] < slab
        after = points[axis] >= slab + max_jump[axis]
        digit = np.where(before, 0, np.where(after, 1, 2))
        sort_key = 3 * sort_key + np.where(in_a_slab, 0, digit)
        in_a_slab |= digit == 2
        high[axis] = np.where(before, slab - 1, high[axis])
        low[axis] = np.where(after, slab + max_jump[axis], low[axis])
    return np.argsort(sort_key, kind="stable")
