"""The LU factors of a generator, with its states in an order that keeps them sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .generator import Generator

THINNEST = 2.5  # slabs across a box: a thinner one has no two halves to keep apart


class Factors:
    """The LU factors of diag(leaving + shift) - moves, which is minus the generator, shifted.

    It is an M-matrix, so it needs no pivoting. Only the pivots involve a subtraction, so tiny
    probabilities keep their digits.
    """

    def __init__(self, generator: Generator, shift: float | np.ndarray = 0.0) -> None:
        # SciPy labels each class after those that it leads to, which makes a one-way generator triangular.
        self._order = (
            np.argsort(generator.classes)
            if generator.is_one_way
            else nested_dissection(generator.points, generator.reach)
        )
        self._back = np.argsort(self._order)
        matrix = sparse.csc_array(sparse.diags_array(generator.leaving + shift) - generator.moves)
        ordered = matrix[self._order][:, self._order]
        # Small supernodes and panels suit the factors of a lattice.
        self._lu = splu(ordered, "NATURAL", diag_pivot_thresh=0, relax=4, panel_size=6, options={"SymmetricMode": True})

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._lu.solve(right[self._order], "T" if transposed else "N")[self._back]


def nested_dissection(points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Order points, shaped (dimensions, n), that interact up to `reach` apart along each axis (George, 1973).

    A slab as thick as the reach cuts the box in two. The halves come first, each cut in the same way,
    and the slab last. Every point's place is a number in base 3, built for all the boxes at once.
    """
    count = points.shape[1]
    if len(points) == 1:  # in one dimension the matrix is banded as it stands
        return np.arange(count)
    low = np.repeat(points.min(axis=1, keepdims=True), count, axis=1)  # of each point's present box
    high = np.repeat(points.max(axis=1, keepdims=True), count, axis=1)
    extent = (np.ptp(points, axis=1) + 1) / reach
    place = np.zeros(count, dtype=np.int64)
    in_a_slab = np.zeros(count, dtype=bool)
    while extent.max() > THINNEST:
        axis = extent.argmax()
        extent[axis] /= 2
        slab = (low[axis] + high[axis] - reach[axis] + 1) // 2
        before = points[axis] < slab
        after = points[axis] >= slab + reach[axis]
        digit = np.where(before, 0, np.where(after, 1, 2))
        place = 3 * place + np.where(in_a_slab, 0, digit)
        in_a_slab |= digit == 2
        high[axis] = np.where(before, slab - 1, high[axis])
        low[axis] = np.where(after, slab + reach[axis], low[axis])
    return np.argsort(place, kind="stable")
