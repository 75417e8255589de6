"""One step of dp/dt = Q(t) p in a box, while the rates change.

A step of length h is divided into n substeps, which begin and end at the times t_0, ..., t_n. As in the trapezoidal
rule, the generator is frozen at the nearest of those times. With d = h / n, and Q_k = Q(t_k),

    p(t_n) is about exp(d Q_n / 2) exp(d Q_(n-1)) ... exp(d Q_1) exp(d Q_0 / 2) p(t_0).

This product is symmetric in time, so its error has only even powers of 1/n, and Richardson's extrapolation removes them
in turn. Each exponential is found by uniformisation, so tiny probabilities keep their digits. The midpoint rule is not
used, because it never looks at the ends of the step, and so can miss the beginning of a steep switch.

Such a step cannot be much longer than the relaxation time of the process. Where the rates change far more slowly than
that, the equation is stiff, and backward differentiation formulas (BDF) take over if Q has a narrow band.
"""

import warnings
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.integrate import BDF

from momentlab.core.numeric.schedule import MIN_FRACTION_OF_SPAN, MIN_RELATIVE_LENGTH, Piece
from momentlab.errors import TooLarge
from momentlab.methods.common.solvers import steps

from .box import Box
from .step import STEP_RTOL, excess_difference
from .uniformisation import CALL_WORK, Uniformiser

# With more substeps, the extrapolation would magnify rounding over a hundredfold.
MAX_SUBSTEPS = 7
# BDF is used up to this many diagonals on each side of the main one, since its LU factors fill in between them.
MAX_BANDWIDTH = 60
# After this many steps of BDF, the box is fitted to the probability again, and the cost is checked.
MAX_BDF_STEPS = 1000


class BoxSolver:
    """Chooses how to advance the probability in a box: by uniformisation, by extrapolation, or if `is_stiff` by BDF."""

    def __init__(self) -> None:
        self.is_stiff = False
        self._max_length = np.inf  # the longest step over which the extrapolation is likely to converge

    def plan(self, box: Box, piece: Piece, time: float, max_length: float, max_loss: float) -> tuple[float, np.ndarray]:
        """The longest step that is worth trying, and an estimate of each cell's largest exit rate during that step."""
        # BDF divides errors by its tolerance and squares them, which would overflow if the loss were any smaller.
        self.is_stiff &= not piece.steady and box.bandwidth <= MAX_BANDWIDTH and max_loss > 1e-130
        if piece.steady:
            return max_length, box.rates(piece.middle)[1]
        length = max_length if self.is_stiff else min(max_length, self._max_length)
        samples = [box.rates(piece.inside(time + fraction * length))[1] for fraction in (1, 0.5, 0)]
        return length, reduce(np.maximum, samples)

    def advance(
        self,
        uniformiser: Uniformiser,
        p: np.ndarray,
        piece: Piece,
        time: float,
        length: float,
        max_loss: float,
        max_exit_rate: float,
    ) -> tuple[np.ndarray | None, float]:
        """The probability in each cell after a step, or None if the step did not converge; and the step's length.

        `max_exit_rate` is the largest exit rate on the support.
        """
        if piece.steady:
            return uniformiser.advance(p, piece.middle, length), length
        if self.is_stiff:
            return bdf_step(uniformiser, p, piece, time, length, max_loss)
        after, length_factor, has_converged = richardson_step(uniformiser, p, piece, time, length, max_loss)
        if uniformiser.impossible > 0.5:  # close in on the moment at which a rate goes wrong, for the message
            length_factor, has_converged = 1 / 4, length < time / 100
        # The success of a step that was cut short says nothing about longer ones.
        if length_factor < 1 or length > self._max_length / 2:
            self._max_length = length * length_factor
        if not has_converged and length > max(MIN_RELATIVE_LENGTH * time, MIN_FRACTION_OF_SPAN * piece.end):
            return None, length
        # The equation is stiff if many steps remain, each of which holds jumps but moves little of the probability.
        has_far_to_go = piece.end - time > 20 * length
        self.is_stiff = has_far_to_go and max_exit_rate * length > 1 and abs(after - p).sum() < 0.1
        return after, length


def richardson_step(
    uniformiser: Uniformiser, p: np.ndarray, piece: Piece, time: float, length: float, max_loss: float
) -> tuple[np.ndarray, float, bool]:
    """Advance the probability `p` in each cell from `time` by `length`, with 1, 2, 3, ... substeps.

    Each number of substeps adds a row to the Aitken-Neville table. The step has converged when the last two entries of
    a row agree. Returns the new probabilities, a factor for the next step's length, and whether this one converged.
    """
    table: list[np.ndarray] = []
    for substeps in range(1, MAX_SUBSTEPS + 1):
        uniformiser.clear_losses()
        row = [p]
        for k in range(substeps + 1):
            weight = 1 if 0 < k < substeps else 1 / 2
            row[0] = uniformiser.advance(
                row[0], piece.inside(time + length * (k / substeps)), weight * length / substeps
            )
        for k, coarser in enumerate(table, 1):
            row.append(row[-1] + (row[-1] - coarser) / ((substeps / (substeps - k)) ** 2 - 1))
        table = row
        # The extrapolation magnifies what each row dropped, and a shorter step would not cure that error.
        uniformiser.dropped *= 2 ** (substeps - 1)
        noise = uniformiser.dropped + uniformiser.lost_to_fast_states + uniformiser.impossible
        if substeps > 2 and excess_difference(row[-1], row[-2]) <= max_loss / 4 + noise:
            return row[-1], 2 ** ((MAX_SUBSTEPS - 1 - substeps) / 2), True
    return table[-1], 1 / 3, False


def bdf_step(
    uniformiser: Uniformiser, p: np.ndarray, piece: Piece, time: float, max_length: float, max_loss: float
) -> tuple[np.ndarray, float]:
    """Advance the probability `p` in each cell from `time` by `max_length`, or until it begins to leave the box.

    Returns the new probabilities, and the time that has passed. The solver is SciPy's BDF, with the generator as its
    Jacobian.
    """
    box = uniformiser.box
    cells = np.arange(box.size)
    targets = (cells + box.offsets[:, None]).ravel() % box.size  # the padding wraps around, at the rate 0
    sources = np.tile(cells, len(box.offsets))

    def right_hand_side(elapsed: float, q: np.ndarray) -> np.ndarray:
        rates, exit_rates, _ = box.rates(piece.inside(time + elapsed))
        return np.bincount(targets, (rates * q).ravel()) - exit_rates * q

    def generator(elapsed: float, q: np.ndarray) -> sparse.csc_array:
        rates, exit_rates, _ = box.rates(piece.inside(time + elapsed))
        inflow = sparse.csc_array((rates.ravel(), (targets, sources)), shape=(box.size, box.size))
        return inflow - sparse.diags_array(exit_rates, format="csc")

    cutoff = max_loss / (10 * box.size)
    elapsed = 0.0
    with warnings.catch_warnings(action="ignore"):  # a solver that fails says so in its status
        solution = steps(BDF, right_hand_side, 0, p, max_length, rtol=STEP_RTOL, atol=cutoff, jac=generator)
        for count, solver in zip(range(1, MAX_BDF_STEPS + 1), solution):
            if solver.status == "failed":
                raise TooLarge(f"The rates change too sharply at t = {time + elapsed:.6g}: is one of them infinite?")
            if solver.status == "running" and count % 10:  # looking at the box costs more than a step
                continue
            contents = box.contents(solver.y)
            has_escaped = contents.escaped.sum() > max_loss / 2
            if has_escaped and elapsed:
                break
            p, elapsed = solver.y.copy(), solver.t
            now = piece.inside(time + elapsed)
            uniformiser.remove_impossible(p.copy(), box.rates(now)[2], now)
            if solver.status == "finished" or has_escaped or contents.dead > 0.9 or uniformiser.impossible > max_loss:
                break
    uniformiser.work += solver.nfev * (CALL_WORK + 10 * len(targets))
    uniformiser.dropped += p[p < cutoff].clip(0).sum() + cutoff
    return np.where(p < cutoff, 0, p), elapsed
