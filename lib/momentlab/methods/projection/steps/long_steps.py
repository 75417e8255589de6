"""Steps at fixed rates, whose cost does not depend on their length.

exp(h A) p is found in the Krylov space of the resolvent (shift - A)^-1, by the shift-and-invert Arnoldi method
(van den Eshof and Hochbruck, SIAM Journal on Scientific Computing 27, 2006). Each state's probability is measured in
units of a rough estimate of itself, so that tiny ones keep their digits. Jumps out of the window are suppressed, and
their expected number bounds the chance of any.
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
from momentlab.methods.projection.states.factors import Factors
from momentlab.methods.projection.states.generator import Generator
from momentlab.methods.projection.states.growth import LEAST_GROWTH, Trial, settle
from momentlab.methods.projection.states.space import IMPOSSIBLE, Process, Space
from momentlab.methods.projection.states.window import Window

from .step import STEP_ERROR, Step, disagreement

SHIFT = 20  # over the step's length: the method converges fastest near this
DIMENSIONS = 48  # of the Krylov space: if that is not enough, a shorter step is cheaper
KRYLOV_ERROR = 1e-12  # change of the distribution, summed over the states, from four more dimensions
KRYLOV_WORK = 4000  # of a step for each move, in the compiled kernel's multiplications
SMALLEST_UNIT = 1e-280  # so that dividing by it cannot overflow


class KrylovSolution(NamedTuple):
    probabilities: np.ndarray  # given survival
    log_survival: float
    stopped: np.ndarray  # the expected number of jumps suppressed at each face, and last at impossible states
    dimensions: int
    slow_modes: int


class LongSteps:
    """`longest` is how long a step is likely to converge."""

    def __init__(self, process: Process, bar: tqdm | None) -> None:
        self.process = process
        self.longest = math.inf
        self._work = 0.0  # in all, failures too
        self._bar = bar
        self._space: Space | None = None

    def step(self, vector: ProbabilityVector, time: float, length: float, allowed: float) -> Step | None:
        """With the rates as they are at `time`. None if the step is too long."""
        process = self.process
        allowed = max(allowed, SMALLEST_UNIT) / 2  # half for the window's edge, and half for the Krylov space
        last = self._space
        if last is not None and (last.time != time or (last.locate(vector.states) < 0).any()):
            last = None
        work_before = self._work

        def solve(window: Window) -> Trial:
            is_same = last is not None and window is last.window
            space = last if last and is_same else Space(process, window.within(process.bounds), vector.states, time)
            solution = self._solve(space, vector, length, allowed)
            return Trial((space, solution), len(space), solution.stopped[:-1] if solution else np.zeros(1))

        first = last.window if last else Window.holding(vector.states[process.free]).grown(LEAST_GROWTH)
        space, solution = settle(first, solve, allowed, process.max_states)
        self._space = space
        if solution is None:
            self.longest = length / 3
            return None
        self.longest = length * (30 if solution.dimensions <= DIMENSIONS / 3 else 2)
        sources, rates, beyond = space.jumps_to(IMPOSSIBLE)
        culprit = (beyond[:, (rates * solution.probabilities[sources]).argmax()], time) if len(sources) else None
        rounding = 1e-16 * space.rates.sum(axis=0).max() * length if solution.slow_modes > 1 else 0.0
        after = ProbabilityVector(space.states, solution.probabilities)
        lost = float(solution.stopped[:-1].sum())
        impossible = float(solution.stopped[-1])
        work = self._work - work_before
        return Step(after, length, solution.log_survival, lost, lost + allowed, impossible, culprit, work, rounding)

    def _solve(self, space: Space, vector: ProbabilityVector, length: float, allowed: float) -> KrylovSolution | None:
        generator = Generator.on(space)
        if generator.is_wide:
            return None
        if space.is_cut and space.states.max() > LARGE_COUNT:
            check_explosion(space.numeric, space.states[:, space.states.sum(axis=0).argmax()], space.time)
        self._work += KRYLOV_WORK * (generator.moves.nnz + len(generator))
        if self._work > limits.MULTIPLICATIONS:
            raise TooLarge(
                f"So long a time on {len(generator):,} states is beyond the limits of the master equation. Use an "
                "earlier time, a long-run distribution, or simulate."
            )
        p = np.bincount(space.locate(vector.states), vector.probabilities, len(space))
        stops = sparse.vstack([space.blocked(), sparse.csr_array(space.rate_to(IMPOSSIBLE)[None])]).tocsr()
        return interruptibly(lambda: _arnoldi(generator, stops, p, length, allowed), self._bar)


def _arnoldi(
    generator: Generator, stops: sparse.csr_array, p: np.ndarray, h: float, allowed: float
) -> KrylovSolution | None:
    """`stops` has the rates of the suppressed jumps. None if the step does not converge."""
    shift = SHIFT / h
    factors = Factors(generator, shift)
    # A smaller probability than this could not change the flow to any exit by the allowance, if it had no digit right.
    negligible = allowed / (STEP_ERROR * (1 + h * generator.leaving.max()))
    units = _rough_sizes(factors, p, max(negligible, SMALLEST_UNIT))
    basis = np.empty((DIMENSIONS + 1, len(p)))
    hessenberg = np.zeros((DIMENSIONS + 1, DIMENSIONS))
    basis[0] = p / units / np.linalg.norm(p / units)
    earlier = None
    for m in range(1, DIMENSIONS + 1):
        vector = shift * factors.solve(units * basis[m - 1]) / units
        for _ in range(2):  # orthogonalise twice, against rounding
            overlap = basis[:m] @ vector
            hessenberg[:m, m - 1] += overlap
            vector -= overlap @ basis[:m]
        hessenberg[m, m - 1] = np.linalg.norm(vector)
        is_exhausted = hessenberg[m, m - 1] < 1e-14 * abs(hessenberg).max()  # nothing but rounding is left
        basis[m] = vector / (hessenberg[m, m - 1] or 1)
        if m % 4 and not is_exhausted:
            continue
        with np.errstate(all="ignore"):
            solution = _projected(generator, stops, units * basis[:m], hessenberg[:m, :m], h)
            if is_exhausted or (earlier and _agree(solution, earlier, allowed)):
                return _cleaned(solution)
        earlier = solution
    return None


def _rough_sizes(factors: Factors, p: np.ndarray, least: float) -> np.ndarray:
    """The most that each probability is during the step, by implicit Euler steps, which have no subtraction."""
    sizes = np.maximum(p, least)
    for _ in range(SHIFT):
        after = factors.solve(p)
        after /= after.sum()
        if np.allclose(after, p, rtol=0.01, atol=least / SHIFT):
            break
        p = after
        sizes = np.maximum(sizes, p)
    return sizes


def _projected(
    generator: Generator, stops: sparse.csr_array, basis: np.ndarray, hessenberg: np.ndarray, h: float
) -> KrylovSolution:
    """The step, taken inside the Krylov space."""
    identity = np.eye(len(basis))
    small = SHIFT * (identity - np.linalg.pinv(hessenberg, 0))  # h times the generator
    decays = np.linalg.eigvals(small).real
    slowest = decays.max()
    end, average = _exponential(small - slowest * identity)  # scaled, so that nothing underflows
    end = end @ basis
    average = average @ basis
    mass = basis[0].sum()
    log_survival = slowest + np.log(end.sum() / mass)
    if log_survival > -0.5:  # a slow decay is lost in the eigenvalue's rounding, but not in the flow to extinction
        died = h * (basis @ generator.exits) @ _exponential(small)[1] / mass
        log_survival = np.log1p(-max(died, 0))
    stopped = h * abs(stops @ average / average.sum())
    return KrylovSolution(end / end.sum(), float(log_survival), stopped, len(basis), int((decays > slowest - 1).sum()))


def _exponential(small: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first column of exp(small), and its average over the step."""
    m = len(small)
    whole = expm(np.block([[small, np.eye(m, 1)], [np.zeros((1, m + 1))]]))
    return whole[:m, 0], whole[:m, m]


def _agree(solution: KrylovSolution, earlier: KrylovSolution, allowed: float) -> bool:
    """The stopped jumps must converge too, unless they are below `allowed`, or their noise would widen the window."""
    stopped = solution.stopped.sum()
    edge_is_known = stopped < allowed or abs(solution.stopped - earlier.stopped).sum() < 0.01 * stopped
    bulk_is_known = abs(solution.probabilities - earlier.probabilities).sum() < KRYLOV_ERROR
    tails_are_known = disagreement(solution.probabilities, earlier.probabilities) <= allowed
    deaths_are_known = math.isclose(solution.log_survival, earlier.log_survival, rel_tol=1e-8, abs_tol=allowed)
    return bool(edge_is_known and bulk_is_known and tails_are_known and deaths_are_known)


def _cleaned(solution: KrylovSolution) -> KrylovSolution | None:
    if not solution.probabilities.min() > -KRYLOV_ERROR or math.isnan(solution.log_survival):
        return None
    p = solution.probabilities.clip(0)
    return solution._replace(probabilities=p / p.sum())
