"""Uniformisation (Jensen, 1953): the solution of dp/dt = Q p in a box, at fixed rates.

If no state's exit rate is above L, then P = I + Q / L is a stochastic matrix, and

    p(h) = the sum over n of Poisson(n; L h) P^n p(0).

L is the uniformisation rate, and each multiplication by P is called an iteration. Nothing is subtracted, so tiny
probabilities keep their digits.

`plain_poisson_mixture` is that formula as it stands. The library calls `poisson_mixture`, which finds the same sum
faster in three ways:

1. It updates only the support, which in each row of the box is an interval of cells. A cell at either end of the
   interval is dropped once its probability is negligible (`_iterate`).
2. It visits the rows in an order that keeps them in the processor's cache (`_wavefront`).
3. It shares the rows of a large box between two threads (`_iterate_in_halves`).
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numba import uint64

from momentlab.core.work import side_by_side
from momentlab.methods.common.compiling import compiled

from .box import Box
from .step import MIN_LOSS

# The Python code around one call of the compiled loop takes as long as this many multiplications.
CALL_WORK = 2e5
# This many iterations sweep down the rows together, since that many rows of every array fit in the processor's cache.
ITERATIONS_PER_SWEEP = 8
# The compiled loop returns after updating about this many cells, so that Ctrl-C can interrupt the calculation.
UPDATES_PER_CALL = 3e7
# The matrices that a step keeps for reuse may hold this many rates in all, which take about 100 MB.
MAX_CACHED_RATES = 1e7
# On a support of this many cells, a second thread saves more time than it costs.
MIN_CELLS_TO_THREAD = 30_000


def plain_poisson_mixture(P: np.ndarray, p: np.ndarray, mean_iterations: float, tail: float) -> np.ndarray:
    """The sum over n of Poisson(n; mean_iterations) P^n p. The tests compare `poisson_mixture` with this version."""
    mixture = np.zeros(len(p))
    for weight in poisson_weights(mean_iterations, tail)[0]:
        mixture += weight * p
        p = P @ p
    return mixture


@lru_cache(maxsize=16)  # the substeps of a step with changing rates all need the same weights
@compiled()
def poisson_weights(mean: float, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """The Poisson probabilities P(N = n) and P(N >= n), for n = 0, 1, 2, ...

    At each end of the distribution, terms with a total probability of at most `tail` are left out.
    """
    depth = -math.log(tail)
    count = int(mean + math.sqrt(2 * mean * depth) + depth) + 1  # by Bernstein's inequality
    mode = int(mean)
    above = np.cumprod(mean / np.arange(mode + 1, count + 1))
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate((below, np.ones(1), above))
    weights /= weights.sum()
    upper_tails = weights[::-1].cumsum()[::-1]
    weights[weights.cumsum() < tail] = 0
    return weights[upper_tails > tail / 2], upper_tails[upper_tails > tail / 2]


class Uniformiser:
    """Advances the probability in a box during one step, and adds up what is lost on the way.

    `rate` is the uniformisation rate, and a cell whose entry in `exit_rates` is higher becomes absorbing. `cutoff` and
    `tail` are as for `poisson_mixture`.

    There are three totals of lost probability. `dropped` fell below the cutoff, `lost_to_fast_states` entered a cell
    that was made absorbing, and `impossible` entered a state with an impossible rate. `likeliest_impossible` has such a
    state and the time. `work` counts multiplications.
    """

    def __init__(self, box: Box, rate: float, exit_rates: np.ndarray, cutoff: float, tail: float) -> None:
        self.box = box
        self._rate = rate
        self._is_too_fast = exit_rates > rate
        self._cutoff = cutoff
        self._tail = max(tail, MIN_LOSS / 1e8)  # which is still above 0
        # Richardson's extrapolation returns to the same times, so the matrix for each time is kept.
        self._matrices: dict[float, tuple[StochasticMatrix, float, np.ndarray]] = {}
        self.work = 0.0
        self.clear_losses()

    def clear_losses(self) -> None:
        self.dropped = self.lost_to_fast_states = self.impossible = 0.0
        self.likeliest_impossible: tuple[np.ndarray, float] | None = None

    def advance(self, p: np.ndarray, time: float, length: float) -> np.ndarray:
        """The probability in each cell after the time `length`, with the rates frozen at their values at `time`."""
        matrix, rate, impossible_cells = self._matrices.get(time) or self._matrix_at(time)
        p, dropped, updates = poisson_mixture(matrix, p, rate * length, self._cutoff, self._tail)
        self.work += updates * (len(matrix.moves) + 1) + CALL_WORK
        self.dropped += dropped
        self.lost_to_fast_states += float(p[self._is_too_fast].sum())
        p[self._is_too_fast] = 0
        self.remove_impossible(p, impossible_cells, time)
        return p

    def _matrix_at(self, time: float) -> tuple["StochasticMatrix", float, np.ndarray]:
        """The matrix P for the rates at `time`, its uniformisation rate, and the impossible cells.

        If the rates change, the exit rates that were given for the step are only estimates. So the uniformisation rate
        is raised, if need be, to the true largest exit rate at this time among the cells that are not absorbing.
        """
        box = self.box
        rates, exit_rates, impossible_cells = box.rates(time)
        rate = float(exit_rates.max(initial=self._rate, where=~self._is_too_fast))
        scale = ~self._is_too_fast / rate
        matrix = StochasticMatrix((1 - exit_rates * scale).clip(0), rates * scale, box.moves, box.width, box.row_reach)
        if len(self._matrices) * rates.size < MAX_CACHED_RATES:
            self._matrices[time] = matrix, rate, impossible_cells
        return matrix, rate, impossible_cells

    def remove_impossible(self, p: np.ndarray, cells: np.ndarray, time: float) -> None:
        """Empty the `cells` of `p` that are impossible at `time`, and add their probability to `impossible`."""
        if len(cells) and p[cells].any():
            self.impossible += float(p[cells].sum())
            state = self.box.states_of(cells[[p[cells].argmax()]])[:, 0]
            self.likeliest_impossible = self.likeliest_impossible or (state, time)
            p[cells] = 0


class StochasticMatrix(NamedTuple):
    """The matrix P, stored by diagonals.

    In one iteration, cell k keeps the fraction `diagonal[k]` of its probability, and transition j carries away the
    fraction `off_diagonal[j, k]`. `moves`, `width` and `row_reach` are those of the `Box`.
    """

    diagonal: np.ndarray
    off_diagonal: np.ndarray
    moves: np.ndarray
    width: int
    row_reach: int


class PartialSum(NamedTuple):
    """The arrays in which the sum is built up.

    `p[n % 2]` is the distribution after n iterations, and `support[n % 2, row]` is the interval of columns outside
    which that row of it is 0. Iteration n adds `weights[n]` times its distribution to `mixture`. The terms from n on
    have the total weight `upper_tails[n]`, so a cell is dropped if its probability times that weight is below `cutoff`.
    """

    p: np.ndarray
    support: np.ndarray
    mixture: np.ndarray
    weights: np.ndarray
    upper_tails: np.ndarray
    cutoff: float


def poisson_mixture(
    matrix: StochasticMatrix, start: np.ndarray, mean_iterations: float, cutoff: float, tail: float
) -> tuple[np.ndarray, float, float]:
    """The sum over n of Poisson(n; mean_iterations) P^n start.

    `tail` is as for `poisson_weights`, and `cutoff` as for `PartialSum`. Returns the sum, the probability that was left
    out of it, and the number of cells that were updated.
    """
    weights, upper_tails = poisson_weights(float(mean_iterations), tail)
    rows = len(start) // matrix.width
    support = np.full((2, rows, 2), (0, matrix.width))  # whole rows, which the first iteration trims
    partial_sum = PartialSum(np.array([start, start]), support, weights[0] * start, weights, upper_tails, cutoff)
    totals = np.array([2 * tail, 0])  # of the probability that was left out, and of the updates
    first = 1
    while first < len(weights):
        cells, middle = _support_size(support[(first - 1) % 2])
        sweeps = math.ceil(UPDATES_PER_CALL / (ITERATIONS_PER_SWEEP * (cells + 10 * rows)))  # a row costs ten cells
        count = min(ITERATIONS_PER_SWEEP * sweeps, len(weights) - first)
        if cells < MIN_CELLS_TO_THREAD or matrix.row_reach == 0:
            totals += _iterate(matrix, partial_sum, first, np.full(count, 0), np.full(count, rows))
        else:
            # The wedge between the halves is left to one thread, so it is kept to about a sixteenth of the rows.
            sweeps = math.ceil(rows / (32 * ITERATIONS_PER_SWEEP * matrix.row_reach))
            count = min(count, ITERATIONS_PER_SWEEP * sweeps)
            totals += _iterate_in_halves(matrix, partial_sum, first, count, middle)
        first += count
    return partial_sum.mixture, float(totals[0]), float(totals[1])


@compiled()
def _support_size(intervals: np.ndarray) -> tuple[int, int]:
    """The number of cells in the rows' intervals, and the row that divides those cells in half."""
    so_far = np.maximum(intervals[:, 1] - intervals[:, 0], 0).cumsum()
    return so_far[-1], int(np.argmax(2 * so_far >= so_far[-1]))


def _iterate_in_halves(
    matrix: StochasticMatrix, partial_sum: PartialSum, first: int, count: int, middle: int
) -> np.ndarray:
    """Make `count` iterations on two threads, which take the rows above and below `middle`. Returns as `_iterate`.

    A row needs its neighbours from the previous iteration. So each half can go on without the other if, at each
    iteration, it stops `row_reach` rows farther from the middle. The wedge of rows between them is filled in last. The
    result is the same as on one thread.
    """
    rows = partial_sum.support.shape[1]
    retreat = matrix.row_reach * np.arange(count)
    wedge_tops, wedge_bottoms = (middle - retreat).clip(0, rows), (middle + retreat).clip(0, rows)
    iterate = partial(_iterate, matrix, partial_sum, first)
    halves = side_by_side(
        partial(iterate, np.full(count, 0), wedge_tops), partial(iterate, wedge_bottoms, np.full(count, rows))
    )
    return np.sum(halves, axis=0) + iterate(wedge_tops, wedge_bottoms)


@compiled(nogil=True, fastmath={"contract"})
def _iterate(
    matrix: StochasticMatrix, partial_sum: PartialSum, first: int, tops: np.ndarray, bottoms: np.ndarray
) -> tuple[float, int]:
    """Make the iterations n = first + i, each on the rows from `tops[i]` up to but not including `bottoms[i]`.

    Returns the probability that was dropped from the sum, and the number of cells that were updated. The indices along
    a row are unsigned, which lets the compiler vectorise those loops.
    """
    diagonal, off_diagonal, moves, width, row_reach = matrix
    p, support, mixture, weights, upper_tails, cutoff = partial_sum
    dropped = 0.0
    updated = 0
    for n, row in _wavefront(first, tops, bottoms, row_reach):
        current, previous = n % 2, (n - 1) % 2
        base = row * width
        low, high = support[previous, row, 0], support[previous, row, 1]

        # Clear what is left from two iterations ago, on both sides of the previous interval.
        for cell in range(base + support[current, row, 0], base + min(support[current, row, 1], low)):
            p[current, cell] = 0.0
        for cell in range(base + max(support[current, row, 0], high), base + support[current, row, 1]):
            p[current, cell] = 0.0

        # This row of P p: first the probability that stays, and then what each transition brings in.
        for cell in range(uint64(base + low), uint64(base + high)):
            p[current, cell] = diagonal[cell] * p[previous, cell]
        for j in range(len(moves)):
            source_row, shift = row - moves[j, 0], moves[j, 1]
            if not 0 <= source_row < support.shape[1]:
                continue
            left = max(support[previous, source_row, 0] + shift, 0)
            right = min(support[previous, source_row, 1] + shift, width)
            if left < right:
                source, target = uint64(source_row * width + left - shift), uint64(base + left)
                for k in range(uint64(right - left)):
                    p[current, target + k] += off_diagonal[j, source + k] * p[previous, source + k]
                low, high = min(low, left), max(high, right)

        # Drop the negligible cells at both ends. An empty interval is stored as one that any other interval widens.
        negligible = cutoff / upper_tails[n]
        while low < high and p[current, base + low] <= negligible:
            dropped += upper_tails[n] * p[current, base + low]
            p[current, base + low] = 0.0
            low += 1
        while low < high and p[current, base + high - 1] <= negligible:
            high -= 1
            dropped += upper_tails[n] * p[current, base + high]
            p[current, base + high] = 0.0
        support[current, row, 0] = low if low < high else width
        support[current, row, 1] = high if low < high else 0
        updated += max(high - low, 0)

        weight = weights[n]
        if weight > 0:
            for cell in range(uint64(base + low), uint64(base + high)):
                mixture[cell] += weight * p[current, cell]
    return dropped, updated


@compiled(nogil=True)
def _wavefront(first: int, tops: np.ndarray, bottoms: np.ndarray, row_reach: int) -> list[tuple[int, int]]:
    """The pairs (iteration, row) for `_iterate`, in an order that reuses each row while it is in the cache.

    The plain order would finish one iteration before it began the next. Here several iterations sweep down the rows
    together, each `row_reach` rows behind the one before, so that the rows which it needs are just ready. With two
    iterations and a reach of 1, the order is (1, 0), (1, 1), (2, 0), (1, 2), (2, 1), (1, 3), (2, 2), ...
    """
    order = []
    for leader in range(0, len(tops), ITERATIONS_PER_SWEEP):
        sweep = slice(leader, leader + ITERATIONS_PER_SWEEP)
        for front in range(tops[sweep].min(), bottoms[sweep].max() + (ITERATIONS_PER_SWEEP - 1) * row_reach):
            for i in range(leader, min(sweep.stop, len(tops))):
                row = front - (i - leader) * row_reach
                if tops[i] <= row < bottoms[i]:
                    order.append((first + i, row))
    return order
