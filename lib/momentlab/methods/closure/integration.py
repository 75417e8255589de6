"""The steps of the ODE solver, for state' = rhs(time, state), where the state holds the cumulants at `indices`.

The solver is LSODA (Petzold, 1983), which switches between Adams and BDF methods as stiffness comes and goes. Cumulants
of different orders differ in size by many powers of ten, so each has its own absolute tolerance.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from scipy.integrate import LSODA, OdeSolver, Radau

from momentlab import limits
from momentlab.core.moments.algebra import Index
from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.schedule import Piece, between
from momentlab.methods.common.solvers import OdeFunction, steps

TOLERANCE = 1e-11  # The relative tolerance. Closures are compared with the exact answer down to 1e-9.
ROUGH_TOLERANCE = 1e-7  # This is above the rounding in nearly any right-hand side, and takes far fewer steps.
ABSOLUTE_FRACTION = 0.01  # The absolute tolerance is the relative one times this fraction of each cumulant's scale.
MAX_MAGNITUDE = 1e150  # The square of anything larger would soon overflow.
SCALE_STEPS = 10  # The scales change slowly, so they are checked only once in this many steps.

# The solver has stalled if STALL_STEPS steps move the solution by less than STALL_TOLERANCE. Either rounding in the
# right-hand side keeps the steps short, or LSODA has not noticed that it could take long implicit ones. With fixed
# rates, and a stable steady state within STALL_TOLERANCE, the solution ends at that state. Otherwise Radau, an implicit
# method, takes over. If Radau stalls too, it continues at the ROUGH_TOLERANCE.
STALL_STEPS = 200
STALL_TOLERANCE = 10 * ROUGH_TOLERANCE

# The step of a central difference, as a fraction of a cumulant's size. Rounding and curvature then each cost 1e-10.
DIFFERENCE_STEP = 1e-5


class IntegrationFailure(Exception):
    """The equations cannot be integrated any further. The message is a clause that says why."""


def solver_steps(
    rhs: OdeFunction, indices: list[Index], state: np.ndarray, numeric: NumericModel, end: float, budget: float
) -> Iterator[OdeSolver]:
    """Yield the solver after each of its steps. It restarts in each piece of time, so it steps over no switch."""
    species = len(numeric.species)
    time = 0.0
    pieces = numeric.pieces(end, state[:species])[::-1]
    while pieces:
        piece = pieces.pop()
        for solver in solver_steps_in_piece(piece, rhs, indices, state, budget):
            if numeric.varies_in_time:
                means = solver.y[:species].clip(0, numeric.ceilings)
                if not piece.holds_for(means):  # the step may have missed a pulse that occurs only at larger counts
                    pieces = between(numeric.pieces(end, np.maximum(means, state[:species])), time, end)[::-1]
                    break
            time, state = solver.t, solver.y
            yield solver


def solver_steps_in_piece(
    piece: Piece, rhs_at_any_time: OdeFunction, indices: list[Index], state: np.ndarray, budget: float = math.inf
) -> Iterator[OdeSolver]:
    """Yield the solver after each step in one piece. It restarts with new tolerances whenever the scales change.

    After `budget` steps the solver continues at the ROUGH_TOLERANCE, and after twice as many it gives up.
    """
    first, last = piece.interior

    def rhs(time: float, state: np.ndarray) -> np.ndarray:
        return rhs_at_any_time(min(max(time, first), last), state)

    scales = CumulantScales(indices, state)
    time, earlier, count = piece.start, state, 0
    method, function, tolerance = LSODA, rhs, TOLERANCE
    while time < piece.end:
        absolute = ABSOLUTE_FRACTION * tolerance * scales.sizes
        for solver in _checked(steps(method, function, time, state, piece.end, rtol=tolerance, atol=absolute), time):
            yield solver
            time, state, count = solver.t, solver.y, count + 1
            if time == piece.end:
                return
            if count >= min(limits.ODE_STEPS, 2 * budget):
                raise IntegrationFailure(f"{count:,} steps get no further, as when moments blow up or keep swinging")
            if count == budget:
                tolerance = ROUGH_TOLERANCE
                break
            if count % SCALE_STEPS == 0 and scales.update(state):
                method = LSODA
                break
            if count % STALL_STEPS:
                continue
            negligible = STALL_TOLERANCE * (abs(state) + ABSOLUTE_FRACTION * scales.sizes)
            movement, earlier = abs(state - earlier), state
            if (movement < negligible).all():
                change = _remaining_change(rhs, time, state, piece, abs(state) + scales.sizes)
                if (abs(change) < negligible).all():  # the solution has arrived, and stays there
                    method, function, state = LSODA, _at_rest, state + change
                elif (movement > negligible / 10).any():  # it is still approaching
                    continue
                elif method is LSODA:
                    method = Radau
                else:
                    tolerance = ROUGH_TOLERANCE
                break


def _remaining_change(rhs: OdeFunction, time: float, state: np.ndarray, piece: Piece, sizes: np.ndarray) -> np.ndarray:
    """How far a solution near a stable steady state will still move in this piece. Anywhere else, infinity.

    One implicit Euler step of length h moves it by (I/h - J)⁻¹ rhs, where J is the Jacobian. For a long step that is
    the step of Newton's method to the steady state, but it exists even where a conservation law makes J singular.
    """
    with contextlib.suppress(IntegrationFailure, np.linalg.LinAlgError):  # the equations may have no value nearby
        matrix = np.eye(len(state)) / (piece.end - time) - jacobian_of(rhs, time, state, sizes)
        if piece.steady and np.linalg.eigvals(matrix).real.min() > 0:
            return np.linalg.solve(matrix, rhs(time, state))
    return np.full(len(state), np.inf)


def _at_rest(time: float, state: np.ndarray) -> np.ndarray:
    return np.zeros_like(state)


def jacobian_of(rhs: OdeFunction, time: float, state: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The Jacobian by central differences, which are exact for quadratic equations. `sizes` scales the steps."""
    increments = np.diag(DIFFERENCE_STEP * sizes)
    return np.transpose([(rhs(time, state + h) - rhs(time, state - h)) / (2 * h.sum()) for h in increments])


def _checked(solution: Iterator[OdeSolver], time: float) -> Iterator[OdeSolver]:
    """Pass on the solver's steps from `time`, or raise IntegrationFailure."""
    try:
        for solver in solution:
            squared_norm = solver.y.dot(solver.y)  # one quick number shows both a NaN and a huge entry
            if math.isnan(squared_norm):
                raise IntegrationFailure("the equations have no value at these moments")
            if solver.status == "failed" or solver.t <= time or squared_norm > MAX_MAGNITUDE**2:
                raise IntegrationFailure("the moments blow up")
            time = solver.t
            yield solver
    except ValueError:  # an implicit method refuses a Jacobian that is not finite
        raise IntegrationFailure("the moments blow up") from None


class CumulantScales:
    """The scale of each cumulant, in `sizes`. A cumulant may pass through 0, so its own value is no guide to that.

    The scale of the cumulant with the index i is the product over the species of deviation^i, where a species has
    deviation = sqrt(2 (1 + variance)). At order 1 the mean stands in for the variance.
    """

    def __init__(self, indices: list[Index], state: np.ndarray) -> None:
        species = len(indices[0])
        self._powers = np.array(indices)
        order = min(2, sum(indices[-1]))
        self._variance_positions = (self._powers == order).argmax(axis=0)  # the first index with that power
        self._deviations = np.full(species, np.inf)
        self.update(state)

    def update(self, state: np.ndarray) -> bool:
        """Recompute the scales if some deviation has changed by a factor of e, and say whether one has."""
        deviations = np.sqrt(2 * (1 + abs(state[self._variance_positions])))
        if abs(np.log(self._deviations / deviations)).max() <= 1:
            return False
        self._deviations = deviations
        self.sizes = np.exp(self._powers @ np.log(deviations))
        return True
