"""The shift-and-invert Arnoldi method: a step at fixed rates, whose cost does not depend on its length h.

The method is that of van den Eshof and Hochbruck (SIAM Journal on Scientific Computing 27, 2006). With a shift s,
Arnoldi's iteration builds an orthonormal basis V of the Krylov space of s (s I - Q)^-1 and p, in which that matrix
becomes a small Hessenberg matrix H. The generator then becomes s (I - H^-1), and

    exp(h Q) p is about |p| V exp(h s (I - H^-1)) e_1.

Each state's probability is first divided by a rough estimate of itself, so that tiny ones keep their digits. Jumps out
of the window are suppressed. Their expected number bounds the probability that any would have happened, and so is the
step's loss.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from tqdm import tqdm

from momentlab import limits
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.core.work import interruptibly
from momentlab.errors import TooLarge
from momentlab.methods.common.explosion import LARGE_COUNT, check_explosion
from momentlab.methods.projection.states.generator import Generator, LUFactors
from momentlab.methods.projection.states.growth import MIN_SIDE_GROWTH, WindowSolution, enlarge_until_converged
from momentlab.methods.projection.states.space import IMPOSSIBLE, Process, StateSpace
from momentlab.methods.projection.states.window import Window

from .step import STEP_RTOL, Step, excess_difference

# The method converges fastest when h s is near this.
SHIFT_TIMES_LENGTH = 20
# If a Krylov space of this dimension is not enough, a shorter step is cheaper.
MAX_DIMENSION = 48
# Four more dimensions must change the distribution by less than this, summed over the states.
KRYLOV_ATOL = 1e-12
# For each entry of the generator, a step takes as long as this many multiplications in uniformisation do.
KRYLOV_WORK = 4000
# A probability's scale is at least this, so that dividing by it cannot overflow.
MIN_SCALE = 1e-280


class KrylovSolution(NamedTuple):
    """The end of a step, as found in a Krylov space with this many `dimensions`.

    `probabilities` are given survival. `suppressed` has the expected number of jumps that were suppressed at each face
    of the window, and then the number to impossible states. `slow_modes` counts the eigenvalues whose modes outlast the
    step.
    """

    probabilities: np.ndarray
    log_survival: float
    suppressed: np.ndarray
    dimensions: int
    slow_modes: int


class KrylovStepper:
    """Takes Krylov steps. `max_length` is the longest that is likely to converge, to judge by the last."""

    def __init__(self, process: Process, bar: tqdm | None) -> None:
        self.process = process
        self.max_length = math.inf
        # KRYLOV_WORK is mostly for the fill-in of the LU factors. With hundreds of transitions, as for the sizes of a
        # burst, the generator's band is nearly full already, and an entry costs about a tenth as much.
        self.relative_cost = min(max(50 / len(process.numeric.jumps), 0.1), 1)
        self._work = 0.0  # in all the steps, including those that failed
        self._bar = bar
        self._space: StateSpace | None = None

    def step(self, vector: ProbabilityVector, time: float, length: float, max_loss: float) -> Step | None:
        """One step from `vector` with the rates as they are at `time`, or None if it is too long to converge.

        The window is enlarged until the step loses at most the fraction `max_loss` of the probability.
        """
        process = self.process
        max_loss = max(max_loss, MIN_SCALE) / 2  # half for the window's edge, and half for the Krylov space
        work_before = self._work

        def solve(window: Window) -> WindowSolution:
            space = StateSpace(process, window.clipped_to(process.bounds), vector.states, time)
            solution = self._solve(space, vector, length, max_loss)
            leaks = solution.suppressed[:-1] if solution else np.zeros(1)  # a larger window would not cure a failure
            return WindowSolution((space, solution), len(space), leaks)

        if self._space and self._space.time == time and (self._space.indices_of(vector.states) >= 0).all():
            window = self._space.window  # which was large enough for the last step
        else:
            window = Window.enclosing(vector.states[process.free]).enlarged(MIN_SIDE_GROWTH)
        space, solution = enlarge_until_converged(window, solve, max_loss, process.max_states)
        self._space = space
        if solution is None:
            self.max_length = length / 3
            return None
        self.max_length = length * (30 if solution.dimensions <= MAX_DIMENSION / 3 else 2)
        lost, impossible = float(solution.suppressed[:-1].sum()), float(solution.suppressed[-1])
        return Step(
            vector=ProbabilityVector(space.states, solution.probabilities),
            length=length,
            log_survival=solution.log_survival,
            lost=lost,
            lost_of_start=lost + max_loss,
            impossible=impossible,
            likeliest_impossible=space.likeliest_impossible(solution.probabilities) if impossible else None,
            work=self._work - work_before,
            rounding=1e-16 * space.rates.sum(axis=0).max() * length if solution.slow_modes > 1 else 0.0,
        )

    def _solve(
        self, space: StateSpace, vector: ProbabilityVector, length: float, max_loss: float
    ) -> KrylovSolution | None:
        """The step on one state space, or None if that is too wide to factor or the step does not converge."""
        generator = Generator.on(space)
        if generator.is_too_wide_to_factor:
            return None
        if space.is_truncated and space.states.max() > LARGE_COUNT:
            check_explosion(space.numeric, space.states[:, space.states.sum(axis=0).argmax()], space.time)
        self._work += self.relative_cost * KRYLOV_WORK * (generator.rate_matrix.nnz + len(generator))
        if self._work > limits.MULTIPLICATIONS:
            raise TooLarge(
                f"So long a time on {len(generator):,} states is beyond the limits of the master equation. Use an "
                "earlier time, a long-run distribution, or simulate."
            )
        p = np.bincount(space.indices_of(vector.states), vector.probabilities, len(space))
        suppressed_rates = sparse.vstack(
            [space.outflow_by_face(), sparse.csr_array(space.rate_to(IMPOSSIBLE)[None])]
        ).tocsr()
        return interruptibly(lambda: _arnoldi(generator, suppressed_rates, p, length, max_loss), self._bar)


def _arnoldi(
    generator: Generator, suppressed_rates: sparse.csr_array, p: np.ndarray, h: float, max_loss: float
) -> KrylovSolution | None:
    """Arnoldi's iteration for exp(h Q) p, or None if it does not converge.

    `suppressed_rates` has a column for each state. It has a row for each face of the window, and a last row for jumps
    to impossible states.
    """
    shift = SHIFT_TIMES_LENGTH / h
    factors = LUFactors(generator, shift)
    # A smaller probability could not change any flow by as much as `max_loss`, even if it had no digit right.
    negligible = max_loss / (STEP_RTOL * (1 + h * generator.exit_rates.max()))
    scales = _estimate_scales(factors, p, max(negligible, MIN_SCALE))
    basis = np.empty((MAX_DIMENSION + 1, len(p)))
    hessenberg = np.zeros((MAX_DIMENSION + 1, MAX_DIMENSION))
    basis[0] = p / scales / np.linalg.norm(p / scales)
    earlier = None
    for m in range(1, MAX_DIMENSION + 1):
        vector = shift * factors.solve(scales * basis[m - 1]) / scales
        for _ in range(2):  # orthogonalise twice, against rounding
            overlap = basis[:m] @ vector
            hessenberg[:m, m - 1] += overlap
            vector -= overlap @ basis[:m]
        hessenberg[m, m - 1] = np.linalg.norm(vector)
        has_broken_down = hessenberg[m, m - 1] < 1e-14 * abs(hessenberg).max()  # nothing but rounding is left
        basis[m] = vector / (hessenberg[m, m - 1] or 1)
        if m % 4 and not has_broken_down:
            continue
        with np.errstate(all="ignore"):
            solution = _solve_projected(generator, suppressed_rates, scales * basis[:m], hessenberg[:m, :m], h)
            if has_broken_down or (earlier and _has_converged(solution, earlier, max_loss)):
                return _without_negatives(solution)
        earlier = solution
    return None


def _estimate_scales(factors: LUFactors, p: np.ndarray, min_scale: float) -> np.ndarray:
    """Roughly the largest value of each probability during the step, by implicit Euler, which has no subtraction."""
    sizes = np.maximum(p, min_scale)
    for _ in range(SHIFT_TIMES_LENGTH):
        after = factors.solve(p)
        after /= after.sum()
        if np.allclose(after, p, rtol=0.01, atol=min_scale / SHIFT_TIMES_LENGTH):
            break
        p = after
        sizes = np.maximum(sizes, p)
    return sizes


def _solve_projected(
    generator: Generator, suppressed_rates: sparse.csr_array, basis: np.ndarray, hessenberg: np.ndarray, h: float
) -> KrylovSolution:
    """The step, taken inside the Krylov space. `basis` has a vector in each row, and is no longer scaled."""
    identity = np.eye(len(basis))
    projected = SHIFT_TIMES_LENGTH * (identity - np.linalg.pinv(hessenberg, 0))  # h times the generator
    decays = np.linalg.eigvals(projected).real
    slowest = decays.max()
    end, average = _exponential_and_average(projected - slowest * identity)  # scaled, so that nothing underflows
    end = end @ basis
    average = average @ basis
    mass = basis[0].sum()
    log_survival = slowest + np.log(end.sum() / mass)
    if log_survival > -0.5:  # rounding hides a slow decay in the eigenvalue, but not in the flow to extinction
        died = h * (basis @ generator.killing_rates) @ _exponential_and_average(projected)[1] / mass
        log_survival = np.log1p(-max(died, 0))
    suppressed = h * abs(suppressed_rates @ average / average.sum())
    return KrylovSolution(
        end / end.sum(), float(log_survival), suppressed, len(basis), int((decays > slowest - 1).sum())
    )


def _exponential_and_average(projected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first column of exp(A) for the projected matrix A, and that of the average of exp(u A) over u from 0 to 1."""
    m = len(projected)
    augmented = expm(np.block([[projected, np.eye(m, 1)], [np.zeros((1, m + 1))]]))
    return augmented[:m, 0], augmented[:m, m]


def _has_converged(solution: KrylovSolution, earlier: KrylovSolution, max_loss: float) -> bool:
    """Whether the solutions in two Krylov spaces agree.

    The numbers of suppressed jumps must agree too, unless they are below `max_loss`, or their noise would enlarge the
    window.
    """
    suppressed = solution.suppressed.sum()
    edge_agrees = suppressed < max_loss or abs(solution.suppressed - earlier.suppressed).sum() < 0.01 * suppressed
    bulk_agrees = abs(solution.probabilities - earlier.probabilities).sum() < KRYLOV_ATOL
    tails_agree = excess_difference(solution.probabilities, earlier.probabilities) <= max_loss
    survival_agrees = math.isclose(solution.log_survival, earlier.log_survival, rel_tol=1e-8, abs_tol=max_loss)
    return bool(edge_agrees and bulk_agrees and tails_agree and survival_agrees)


def _without_negatives(solution: KrylovSolution) -> KrylovSolution | None:
    """Set to 0 any probability that rounding has made negative. Returns None if rounding cannot explain the error."""
    if not solution.probabilities.min() > -KRYLOV_ATOL or math.isnan(solution.log_survival):
        return None
    p = solution.probabilities.clip(0)
    return solution._replace(probabilities=p / p.sum())
