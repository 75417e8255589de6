"""The slowest mode where the states are too many across to factor, as in three species.

The mode q solves (diag(leaving) - moves) q = decay q, with decay = exits @ q. Gauss-Seidel sweeps converge on it from
any positive start, with no subtraction, but slowly. So Newton's method hurries them on. Its linear system is solved by
BiCGSTAB (van der Vorst, 1992), with one such sweep as the preconditioner.
"""

from functools import partial

import numpy as np
from numba import uint64
from scipy.sparse.linalg import LinearOperator, bicgstab

from momentlab.core.work import side_by_side
from momentlab.methods.common.compiling import compiled
from momentlab.methods.projection.states.generator import Generator

SMOOTHING_SWEEPS = 10  # after each of Newton's steps, which leaves rounding error in the far tails
NEWTON_TOLERANCE = 1e-7  # by which a step reduces the residual: two then reach rounding
NEWTON_ITERATIONS = 300  # of BiCGSTAB. It needs about as many as the window has states along a side.


class GaussSeidel:
    """Calling it brings both columns of an array nearer to the mode."""

    def __init__(self, generator: Generator) -> None:
        self._generator = generator
        self._moves = generator.moves.tocsr()

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        return np.transpose(side_by_side(*(partial(self._improved, q.copy()) for q in vectors.T)))

    def _improved(self, q: np.ndarray) -> np.ndarray:
        q = min(q, self._newton(q), key=lambda trial: abs(self._residual(trial)).sum())
        for _ in range(SMOOTHING_SWEEPS):
            q = self._sweep((self._generator.exits @ q) * q, q)
            q /= q.sum()
        return q

    def _residual(self, q: np.ndarray) -> np.ndarray:
        return self._moves @ q - (self._generator.leaving - self._generator.exits @ q) * q

    def _newton(self, q: np.ndarray) -> np.ndarray:
        exits, leaving = self._generator.exits, self._generator.leaving
        residual = self._residual(q)
        size = np.linalg.norm(residual)
        rounding = 1e-15 * np.linalg.norm(leaving * q)  # what floats leave of a residual that is 0
        if size <= rounding:
            return q
        diagonal = leaving - exits @ q
        shape = self._moves.shape
        jacobian = LinearOperator(shape, lambda d: diagonal * d - self._moves @ d - (exits @ d) * q, dtype=float)
        sweep = LinearOperator(shape, lambda right: self._sweep(right, np.zeros(len(q))), dtype=float)
        enough = max(NEWTON_TOLERANCE, rounding / size / 2)
        step, _ = bicgstab(jacobian, residual / size, rtol=enough, maxiter=NEWTON_ITERATIONS, M=sweep)
        better = np.nan_to_num(q + size * step).clip(0)
        return better / better.sum() if better.any() else q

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
