"""The slowest mode where the states are too many across to factor, as in three species.

With M = diag(leaving) - moves, the mode solves M q = decay q, where decay = exits @ q. A step of inverse iteration
solves M (q + d) = (exits @ (q + d)) q for the correction d. In that form it is well conditioned, however small the
decay. It is solved by BiCGSTAB (van der Vorst, 1992), with a symmetric Gauss-Seidel sweep as the preconditioner. That
leaves rounding error in the far tails, which more sweeps remove, since they have no subtraction.
"""

from functools import partial

import numpy as np
from numba import uint64
from scipy.sparse.linalg import LinearOperator, bicgstab
from threadpoolctl import threadpool_limits

from momentlab.core.work import side_by_side
from momentlab.methods.common.compiling import compiled
from momentlab.methods.projection.states.generator import Generator

SMOOTHING_SWEEPS = 10  # after each correction
BICGSTAB_ITERATIONS = 300  # it needs about as many as the window has states along a side


class GaussSeidel:
    """Calling it brings both columns of an array nearer to the mode."""

    def __init__(self, generator: Generator) -> None:
        self._generator = generator
        self._moves = generator.moves.tocsr()

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        with threadpool_limits(1, "blas"):  # the two columns keep two cores busy, and more threads would fight them
            return np.transpose(side_by_side(*(partial(self._improved, q.copy()) for q in vectors.T)))

    def _improved(self, q: np.ndarray) -> np.ndarray:
        q = self._corrected(q)
        for _ in range(SMOOTHING_SWEEPS):
            q = self._sweep((self._generator.exits @ q) * q, q)
            q /= q.sum()
        return q

    def _corrected(self, q: np.ndarray) -> np.ndarray:
        exits, leaving = self._generator.exits, self._generator.leaving
        residual = self._moves @ q - (leaving - exits @ q) * q
        size = np.linalg.norm(residual)
        rounding = 1e-15 * np.linalg.norm(leaving * q)  # what floats leave of a residual that is 0
        if size <= rounding:
            return q
        shape = self._moves.shape
        matrix = LinearOperator(shape, lambda d: leaving * d - self._moves @ d - (exits @ d) * q, dtype=float)
        sweep = LinearOperator(shape, lambda right: self._sweep(right, np.zeros(len(q))), dtype=float)
        # With no exit one exact step would be the answer. With one, a step gains only a few digits in any case.
        enough = max(1e-4 if exits.any() else 1e-7, rounding / size / 2)
        step, _ = bicgstab(matrix, residual / size, rtol=enough, maxiter=BICGSTAB_ITERATIONS, M=sweep)
        better = np.nan_to_num(q + size * step).clip(0)
        has_helped = np.linalg.norm(matrix @ step - residual / size) < 1
        return better / better.sum() if has_helped and better.any() else q

    def _sweep(self, right: np.ndarray, x: np.ndarray) -> np.ndarray:
        moves = self._moves
        return _there_and_back(moves.indptr, moves.indices, moves.data, self._generator.leaving, right, x)


@compiled(nogil=True, error_model="numpy")
def _there_and_back(
    starts: np.ndarray, sources: np.ndarray, rates: np.ndarray, leaving: np.ndarray, right: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Improve x, in place, as a solution of (diag(leaving) - moves) x = right. `moves` is given by compressed rows."""
    count = len(x)
    for visit in range(2 * count):
        state = uint64(min(visit, 2 * count - 1 - visit))  # an unsigned index is not checked for wrapping round
        inflow = right[state]
        for k in range(uint64(starts[state]), uint64(starts[state + uint64(1)])):
            inflow += rates[k] * x[uint64(sources[k])]
        x[state] = inflow * (1 / leaving[state])
    return x
