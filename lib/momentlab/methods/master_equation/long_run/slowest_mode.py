"""The limiting distribution of a chain, given that it has not been killed: the leading eigenvector of its generator.

It solves Q q = -r q for the smallest decay rate r, and so is the eigenmode that decays most slowly. If the chain is
never killed, r is 0, and q is the stationary distribution.

The states fall into communicating classes, and each class has its own decay rate. The limit lies on the slowest class
and on the states that it leads to. Where one of two equally slow classes leads to the other, the second dominates,
since it is fed by the first (van Doorn and Pollett, European Journal of Operational Research 230, 2013).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numba import uint64
from scipy.sparse.linalg import LinearOperator, bicgstab
from threadpoolctl import threadpool_limits

from momentlab.core.work import side_by_side
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.common.compiling import compiled
from momentlab.methods.projection.states.generator import Generator, cross_section
from momentlab.methods.projection.states.occupation import OccupationTimes
from momentlab.methods.projection.states.space import reachable

# Decay rates this close are taken as equal, since it would take 1e9 lifetimes to tell them apart.
DECAY_RTOL = 1e-9
# After this many iterations the speed of convergence is checked, and the shift is moved if that is slow.
ITERATIONS_PER_SHIFT = 15
# Each move takes the shift ten times nearer to the decay rate, and floats allow no more moves than this.
MAX_SHIFTS = 14
# With more states than this in a cross-section, LU factors take seconds in three species, so Gauss-Seidel is tried
# first.
COSTLY_CROSS_SECTION = 300
# That trial is short. It converges in three or four iterations, unless there are several modes or time scales.
TRIAL_ITERATIONS = 5

# This many Gauss-Seidel sweeps follow each correction.
SMOOTHING_SWEEPS = 10
# BiCGSTAB needs about as many iterations as the window has states along a side, and is stopped after this many.
BICGSTAB_ITERATIONS = 300


class Eigenpair(NamedTuple):
    """The eigenvector q and its decay rate r. It `has_small_gap` if another eigenmode decays nearly as slowly."""

    probabilities: np.ndarray
    decay_rate: float
    has_small_gap: bool = False


class NonUniqueLimit(ModelError):
    """The classes with these `labels` are equally slow, and may be `closed`. `states` has a state's index for each."""

    def __init__(self, generator: Generator, labels: np.ndarray, closed: bool) -> None:
        super().__init__("The long run depends on the start.")
        self.states = np.unique(generator.classes, return_index=True)[1][labels]
        self.closed = closed


def has_converged(change: float, change_before: float) -> bool:
    """Whether the change is at the precision of a float, or is small and has stopped shrinking through rounding."""
    return change < 1e-14 or change_before <= change < 1e-11


def closed_classes(generator: Generator) -> np.ndarray:
    """The labels of the classes that are never left."""
    return np.flatnonzero(np.bincount(generator.classes, generator.class_exit_rates) == 0)


def slowest_mode(generator: Generator, guesses: Sequence[np.ndarray]) -> Eigenpair:
    """The leading eigenpair of a generator. `guesses` are free counts near which the probability may gather."""
    support = np.ones(len(generator), dtype=bool)
    if generator.classes.any():
        support = reachable(
            generator.rate_matrix, np.flatnonzero(generator.classes == _dominant_class(generator, guesses))
        )
    eigenpair = _inverse_iteration(generator.restricted_to(support), guesses)
    probabilities = np.zeros(len(generator))
    probabilities[support] = eigenpair.probabilities
    return eigenpair._replace(probabilities=probabilities)


def _dominant_class(generator: Generator, guesses: Sequence[np.ndarray]) -> int:
    closed = closed_classes(generator)
    dominant = closed if len(closed) else _most_downstream(generator, _slowest_classes(generator, guesses))
    if len(dominant) > 1:
        raise NonUniqueLimit(generator, dominant, closed=bool(len(closed)))
    return int(dominant[0])


def _slowest_classes(generator: Generator, guesses: Sequence[np.ndarray]) -> np.ndarray:
    """The labels of the classes with the smallest decay rate.

    The decay rate of a class lies between the least and the greatest of its states' rates of leaving the class. Those
    bounds rule out most classes, so few have to be solved.
    """
    count = generator.classes.max() + 1
    lower = np.full(count, np.inf)
    upper = np.zeros(count)
    np.minimum.at(lower, generator.classes, generator.class_exit_rates)
    np.maximum.at(upper, generator.classes, generator.class_exit_rates)
    slowest = upper.min()
    uncertain = np.flatnonzero(lower < upper)
    for label in uncertain[np.argsort(lower[uncertain])]:
        if lower[label] > slowest * (1 + DECAY_RTOL):
            break
        upper[label] = _inverse_iteration(generator.restricted_to(generator.classes == label), guesses).decay_rate
        slowest = min(slowest, upper[label])
    return np.flatnonzero(upper <= slowest * (1 + DECAY_RTOL))


def _most_downstream(generator: Generator, labels: np.ndarray) -> np.ndarray:
    """Those of the classes with these labels that lead to none of the others."""
    rate_matrix = generator.rate_matrix.tocoo()
    entering = np.isin(generator.classes[rate_matrix.row], labels) & (
        generator.classes[rate_matrix.row] != generator.classes[rate_matrix.col]
    )
    upstream = reachable(generator.rate_matrix.T, np.unique(rate_matrix.col[entering]))
    return np.setdiff1d(labels, generator.classes[upstream])


def _inverse_iteration(generator: Generator, guesses: Sequence[np.ndarray]) -> Eigenpair:
    """The leading eigenpair by inverse iteration, q <- (-Q - shift * I)^-1 q, scaled to add up to 1.

    It runs from two starts, which must agree. Both put weight on every state, so no distant mode can be overlooked.
    """
    if len(generator) == 1:
        return Eigenpair(np.ones(1), float(generator.killing_rates[0]))
    ramp = np.linspace(0.1, 1, len(generator))
    vectors = np.column_stack([ramp, ramp[::-1]]) / ramp.sum()
    is_costly = len(generator.points) > 2 and cross_section(generator.points) > COSTLY_CROSS_SECTION
    if is_costly and not generator.is_too_wide_to_factor and not generator.killing_rates.any():
        converged, changes = _iterate_block(generator, vectors, GaussSeidel(generator), TRIAL_ITERATIONS)
        if changes is None:
            return Eigenpair(converged[:, 0], 0.0)
    # If convergence is slow, the shift moves towards the decay rate, from below (Noda, 1971).
    improve = GaussSeidel(generator) if generator.is_too_wide_to_factor else OccupationTimes(generator, guesses)
    shift = 0.0
    for _ in range(MAX_SHIFTS):
        while True:
            vectors, changes = _iterate_block(generator, vectors, improve)
            if changes is None:
                return Eigenpair(vectors[:, 0], float(generator.killing_rates @ vectors[:, 0]), has_small_gap=shift > 0)
            if not changes[-1] < changes[0] / 100:
                break
        if isinstance(improve, OccupationTimes):
            # The least ratio of a vector to its image is a lower bound on the rate (Collatz and Wielandt).
            known = vectors[:, 0] > 1e-200  # the others may have underflowed
            shift += 0.9 * (vectors[known, 0] / improve(vectors[:, 0])[known]).min()
            improve = OccupationTimes(generator, improve.renewal_states, shift)
        elif math.isclose(changes[-1], changes[-2], rel_tol=1e-3):  # the two starts have different limits
            break
    raise TooLarge(
        "The long-run distribution did not converge: the process has several long-lived modes, or some steps "
        "far slower than others. Use transient or simulate, from the start that you care about."
    )


def _iterate_block(
    generator: Generator,
    vectors: np.ndarray,
    apply: Callable[[np.ndarray], np.ndarray],
    iterations: int = ITERATIONS_PER_SHIFT,
) -> tuple[np.ndarray, list[float] | None]:
    """Apply one step of inverse iteration to the two columns of `vectors`, at most `iterations` times.

    Returns the new vectors, and the change in each iteration. If the vectors converge, None replaces that list.
    """
    changes = [np.inf]
    for _ in range(iterations):
        new = apply(vectors)
        new /= new.sum(axis=0)
        decay_rate, earlier_decay = generator.killing_rates @ new[:, 0], generator.killing_rates @ vectors[:, 0]
        moved = abs(new - vectors).sum()
        disagreement = abs(new[:, 0] - new[:, 1]).sum()
        # A tiny decay rate must converge too, to three digits fewer.
        rate_change = 1e-3 * abs(decay_rate - earlier_decay) / (decay_rate or 1)
        change = max(moved, disagreement, rate_change)
        vectors = new
        if has_converged(change, 0.8 * changes[-1]):  # Gauss-Seidel's change may go on shrinking very slowly
            return vectors, None
        changes.append(change)
    return vectors, changes[1:]


class GaussSeidel:
    """An iterative step of inverse iteration, for a generator that is too large to factor, as in three species.

    Called with two estimates of the eigenvector q, as the columns of an array, it returns better ones. The decay rate
    is r = killing_rates @ q, and a step solves

        -Q (q + d) = (killing_rates @ (q + d)) q

    for the correction d. In this form the system is well conditioned, however small r is. It is solved by BiCGSTAB (van
    der Vorst, 1992), with a symmetric Gauss-Seidel sweep as the preconditioner. BiCGSTAB leaves rounding error in the
    far tails. Further sweeps remove that error, since they have no subtraction.
    """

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
