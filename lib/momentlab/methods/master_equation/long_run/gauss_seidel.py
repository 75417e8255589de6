"""The leading eigenvector by an iterative method, where the generator is too large to factor, as in three species.

The eigenvector solves -Q q = r q, where the decay rate is r = killing_rates @ q. A step of inverse iteration solves

    -Q (q + d) = (killing_rates @ (q + d)) q

for the correction d. In this form the system is well conditioned, however small r is. It is solved by BiCGSTAB (van der
Vorst, 1992), with a symmetric Gauss-Seidel sweep as the preconditioner. BiCGSTAB leaves rounding error in the far
tails. Further sweeps remove that error, since they have no subtraction.
"""

from functools import partial

import numpy as np
from numba import uint64
from scipy.sparse.linalg import LinearOperator, bicgstab
from threadpoolctl import threadpool_limits

from momentlab.core.work import side_by_side
from momentlab.methods.common.compiling import compiled
from momentlab.methods.projection.states.generator import Generator

# This many sweeps follow each correction.
SMOOTHING_SWEEPS = 10
# BiCGSTAB needs about as many iterations as the window has states along a side, and is stopped after this many.
BICGSTAB_ITERATIONS = 300


class GaussSeidel:
    """Called with two estimates of the eigenvector, as the columns of an array, this returns better ones."""

    def __init__(self, generator: Generator) -> None:
        self._generator = generator
        self._rate_matrix = rows = generator.rate_matrix.tocsr()
        self._sweep = partial(_symmetric_sweep, rows.indptr, rows.indices, rows.data, generator.exit_rates)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        with threadpool_limits(1, "blas"):  # the two columns keep two cores busy, and more threads would fight them
            return np.transpose(side_by_side(*(partial(self._improved, q.copy()) for q in vectors.T)))

    def _improved(self, q: np.ndarray) -> np.ndarray:
        q = self._corrected(q)
        for _ in range(SMOOTHING_SWEEPS):
            q = self._sweep((self._generator.killing_rates @ q) * q, q)
            q /= q.sum()
        return q

    def _corrected(self, q: np.ndarray) -> np.ndarray:
        """The estimate q + d, or q itself if BiCGSTAB does not reduce the residual."""
        killing_rates, exit_rates = self._generator.killing_rates, self._generator.exit_rates
        residual = self._rate_matrix @ q - (exit_rates - killing_rates @ q) * q
        size = np.linalg.norm(residual)
        rounding = 1e-15 * np.linalg.norm(exit_rates * q)  # what floats leave of a residual that is 0
        if size <= rounding:
            return q
        shape = self._rate_matrix.shape
        matrix = LinearOperator(
            shape, lambda d: exit_rates * d - self._rate_matrix @ d - (killing_rates @ d) * q, dtype=float
        )
        sweep = LinearOperator(
            shape, lambda right_hand_side: self._sweep(right_hand_side, np.zeros(len(q))), dtype=float
        )
        # Without killing, one exact step would give the answer. With killing, even an exact step gains few digits.
        rtol = max(1e-4 if killing_rates.any() else 1e-7, rounding / size / 2)
        step, _ = bicgstab(matrix, residual / size, rtol=rtol, maxiter=BICGSTAB_ITERATIONS, M=sweep)
        better = np.nan_to_num(q + size * step).clip(0)
        has_helped = np.linalg.norm(matrix @ step - residual / size) < 1
        return better / better.sum() if has_helped and better.any() else q


@compiled(nogil=True, error_model="numpy")
def _symmetric_sweep(
    row_starts: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    exit_rates: np.ndarray,
    right_hand_side: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """One Gauss-Seidel sweep forwards and one backwards, which improve x in place as a solution of -Q x = b.

    The first three arguments are the generator's `rate_matrix` in compressed sparse rows, and b is `right_hand_side`.
    """
    count = len(x)
    for visit in range(2 * count):
        state = uint64(min(visit, 2 * count - 1 - visit))  # an unsigned index is not checked for wrapping around
        inflow = right_hand_side[state]
        for k in range(uint64(row_starts[state]), uint64(row_starts[state + uint64(1)])):
            inflow += rates[k] * x[uint64(sources[k])]
        x[state] = inflow * (1 / exit_rates[state])
    return x
