"""Steps of the master equation whose cost does not depend on their length.

exp(h A) p is found in the Krylov space of the resolvent (shift - A)^-1, by the shift-and-invert Arnoldi method
(van den Eshof and Hochbruck, SIAM Journal on Scientific Computing 27, 2006). Jumps out of the window are
suppressed, and their expected number bounds the chance of any.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from tqdm import tqdm

from momentlab import limits
from momentlab.core.work import interruptibly
from momentlab.errors import TooLarge
from momentlab.methods.common.checks import LARGE_COUNT, check_explosion
from momentlab.methods.common.rate_equations import path
from momentlab.methods.common.states import IMPOSSIBLE, Space, Window

from .box import Cloud, Domain, Step
from .flows import Factors, Flow

SHIFT = 20  # over the step's length: the method converges fastest near this
DIMENSIONS = 48  # of the Krylov space: if that is not enough, a shorter step is cheaper
QUICK = 16  # dimensions: a step that needs no more could have been far longer
CONVERGED = 1e-12  # change of the distribution, summed over the states, from four more dimensions
AT_REST = 1e-11  # a change over a whole step that is no more than the method's own error
POLISHES = 4  # each divides what is not the eigenvector by the step's length in relaxation times, over SHIFT
FINEST = 1e-14  # the least that a step can be sure to lose: below it, rounding decides
COST = 4000  # of a step for each move, in the compiled kernel's multiplications


class Solution(NamedTuple):
    probabilities: np.ndarray  # given survival
    log_survival: float
    stopped: np.ndarray  # the expected number of jumps suppressed at each face, and last at impossible states
    dimensions: int
    slow_modes: int


class LongSteps:
    """`longest` is how long a step is likely to converge, and `work` what has been spent, failures too."""

    def __init__(self, domain: Domain, bar: tqdm) -> None:
        self.domain = domain
        self.longest = math.inf
        self.work = 0.0
        self._bar = bar
        self._space: Space | None = None

    def step(self, cloud: Cloud, time: float, length: float, allowed: float) -> Step | None:
        """With the rates as they are at `time`. None if the step is too long."""
        allowed = max(allowed, FINEST)
        space = self._space
        if space is None or space.time != time or (space.locate(cloud.states) < 0).any():
            points = cloud.states[self.domain.lattice.free]
            space = self._space_in(Window.holding(points).grown(0.1), cloud, time)
        work_before = self.work
        while True:
            flow = Flow.on(space)
            if flow.is_wide:
                self.longest = 0.0
                return None
            self.work += COST * (flow.moves.nnz + len(flow))
            if self.work > limits.MULTIPLICATIONS:
                raise TooLarge(
                    f"So long a time on {len(flow):,} states is beyond the limits of the master equation. Use an "
                    "earlier time, a long-run distribution, or simulate."
                )
            solution = self._solve(space, flow, cloud, length, allowed)
            if solution is None:
                self.longest = length / 3
                return None
            escaped = solution.stopped[:-1]
            if escaped.sum() <= allowed:
                break
            space = self._space_in(self._wider(space, solution, allowed, length), cloud, time)
        self.longest = length * (30 if solution.dimensions <= QUICK else 2)
        sources, rates, beyond = space.jumps_to(IMPOSSIBLE)
        culprit = (beyond[:, (rates * solution.probabilities[sources]).argmax()], time) if len(sources) else None
        rounding = 1e-16 * flow.leaving.max() * length if solution.slow_modes > 1 else 0.0
        work = self.work - work_before
        after = Cloud(space.states, solution.probabilities)
        return Step(after, length, solution.log_survival, escaped.sum(), solution.stopped[-1], culprit, work, rounding)

    def _solve(self, space: Space, flow: Flow, cloud: Cloud, length: float, allowed: float) -> Solution | None:
        p = np.bincount(space.locate(cloud.states), cloud.probabilities, len(space))
        stops = sparse.vstack([space.blocked(), sparse.csr_array(space.rate_to(IMPOSSIBLE)[None])]).tocsr()
        return interruptibly(lambda: _arnoldi(flow, stops, p, length, allowed), self._bar)

    def _space_in(self, window: Window, cloud: Cloud, time: float) -> Space:
        domain = self.domain
        window = window.below(domain.largest)
        self._space = Space(domain.numeric, domain.lattice, window, cloud.states, domain.alive, domain.most, time)
        return self._space

    def _wider(self, space: Space, solution: Solution, allowed: float, length: float) -> Window:
        """Push out the faces that stopped jumps, and take in where the likeliest state on the edge is heading."""
        numeric = self.domain.numeric
        escaped = solution.stopped[:-1]
        window = space.window.grown(0.6 / len(space.free), faces=escaped > allowed / len(escaped))
        leaving = space.states[:, (space.blocked().sum(axis=0) * solution.probabilities).argmax()]
        if leaving.max() > LARGE_COUNT:
            check_explosion(numeric, leaving, space.time)
        return window.including(path(numeric.model, leaving, length, space.time)[space.free])


def _arnoldi(flow: Flow, stops: sparse.csr_array, p: np.ndarray, h: float, allowed: float) -> Solution | None:
    """The stopped jumps must converge too, unless they are below `allowed`, or their noise would widen the window."""
    shift = SHIFT / h
    factors = Factors(flow, shift)
    basis = np.empty((DIMENSIONS + 1, len(p)))
    hessenberg = np.zeros((DIMENSIONS + 1, DIMENSIONS))
    basis[0] = p / np.linalg.norm(p)
    earlier = None
    for m in range(1, DIMENSIONS + 1):
        vector = shift * factors.solve(basis[m - 1])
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
            solution = _projected(flow, stops, basis[:m], hessenberg[:m, :m], h)
            if is_exhausted or (earlier and _agree(solution, earlier, allowed)):
                return _polished(flow, factors, p, _cleaned(solution), h)
        earlier = solution
    return None


def _projected(flow: Flow, stops: sparse.csr_array, basis: np.ndarray, hessenberg: np.ndarray, h: float) -> Solution:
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
        died = h * (basis @ flow.exits) @ _exponential(small)[1] / mass
        log_survival = np.log1p(-max(died, 0))
    stopped = h * abs(stops @ average / average.sum())
    return Solution(end / end.sum(), float(log_survival), stopped, len(basis), int((decays > slowest - 1).sum()))


def _exponential(small: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first column of exp(small), and its average over the step."""
    m = len(small)
    whole = expm(np.block([[small, np.eye(m, 1)], [np.zeros((1, m + 1))]]))
    return whole[:m, 0], whole[:m, m]


def _agree(solution: Solution, earlier: Solution, allowed: float) -> bool:
    stopped = solution.stopped.sum()
    edge_is_known = stopped < allowed or abs(solution.stopped - earlier.stopped).sum() < 0.01 * stopped
    return bool(edge_is_known and abs(solution.probabilities - earlier.probabilities).sum() < CONVERGED)


def _polished(flow: Flow, factors: Factors, p: np.ndarray, solution: Solution | None, h: float) -> Solution | None:
    """A distribution that has stopped changing is an eigenvector, so the resolvent can restore its far tail.

    The Krylov space knows probabilities only to about 1e-16, and the rate of extinction may hang on smaller ones.
    """
    if solution is None or solution.slow_modes > 1 or abs(solution.probabilities - p).sum() > AT_REST:
        return solution
    q = solution.probabilities
    for _ in range(POLISHES):
        q = factors.solve(q)
        q /= q.sum()
    return solution._replace(probabilities=q, log_survival=-h * float(flow.exits @ q))


def _cleaned(solution: Solution) -> Solution | None:
    if not solution.probabilities.min() > -CONVERGED or math.isnan(solution.log_survival):
        return None
    p = solution.probabilities.clip(0)
    return solution._replace(probabilities=p / p.sum())
