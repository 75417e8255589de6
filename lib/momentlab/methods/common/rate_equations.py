"""The reaction rate equations, dx/dt = S a(x), which are used only to guess where the probability lies.

S is the stoichiometry matrix, with a column for each transition's jump, and a(x) has the propensities. The right-hand
side is called the drift. An attractor is a stable fixed point or a cycle of these equations.
"""

import math
import warnings
from functools import lru_cache

import numpy as np
from scipy.integrate import LSODA

from momentlab import limits
from momentlab.core.numeric.form import NumericModel, numeric_form
from momentlab.core.numeric.structure import Lattice, Survival, largest_counts
from momentlab.core.symbolic.model import Model
from momentlab.errors import Unbounded

from .explosion import LARGE_COUNT, check_explosion
from .solvers import steps

# Any solution is taken to have converged by the time that this many events would take.
MAX_EVENTS = 1e15
# But if the total rate has fallen to this fraction of that at the start, the time is counted again at the new rate.
SLOWED_DOWN = 1e-6
# This count stands for any that grows without bound.
UNBOUNDED_COUNT = float(limits.COUNT)
# A solution that needs more steps than this is going around a cycle. The last half of them show its extent.
MAX_SOLVER_STEPS = 600
# A solution has converged if its relative movement in its last steps is below this.
CONVERGENCE_RTOL = 1e-3
# A smaller count is 0, to within the solver's error, unless something replenishes it.
EXTINCTION_THRESHOLD = 1e-3
# A count is changed by this much for a derivative by finite differences.
DIFFERENCE_STEP = 1e-3
# An eigenvalue whose real part is a smaller fraction of its size than this may be neutral.
MIN_DAMPING_RATIO = 1e-3

# A rate is tried at each of these counts, since it may need a pair, or a count above some threshold.
PROBE_COUNTS = np.geomspace(1, 2**24, 25)
# Newton's method runs from this many guesses. With one species, each is about 5% above the last.
NEWTON_GUESSES = 300
# No window could hold a mode beyond this count.
MAX_GUESS = 1e7
NEWTON_STEPS = 40
# At most this many species are each tried at a count far above the others.
MAX_DOMINANT_SPECIES = 8


def _rates(numeric: NumericModel, counts: np.ndarray) -> np.ndarray:
    """The rates at counts that need not be whole. There a valid model may have a negative or NaN rate, which becomes 0.

    A rate falls linearly to 0 over the last count below a ceiling, so that a path can converge to the ceiling.
    """
    rates = np.fmax(numeric.unlimited_rates(np.maximum(counts, 0)), 0).clip(max=np.finfo(float).max)
    for j, i in numeric.limited:
        rates[j] *= (numeric.ceilings[i] - numeric.jumps[j, i] + 1 - counts[i]).clip(0, 1)
    return rates


def path(model: Model, start: np.ndarray, end: float = math.inf) -> np.ndarray:
    """The counts, shaped (species, n), along the solution up to the time `end`. Unbounded growth is refused."""
    points = solution(model, start, end)
    if points[:, -1].max() >= UNBOUNDED_COUNT > start.max():
        check_explosion(numeric_form(model), points[:, -1])
        raise Unbounded(f"{model.species[points[:, -1].argmax()]} grows without bound in the deterministic model.")
    return points


def solution(model: Model, start: np.ndarray, end: float = math.inf) -> np.ndarray:
    """The same as `path`, but a count that grows without bound, however slowly, ends at UNBOUNDED_COUNT.

    Time is measured in events, at the total rate of the start, so that nothing depends on the user's unit of time.
    """
    return _solution(model, tuple(start.tolist()), end).copy()


@lru_cache(maxsize=64)  # several methods look for the attractors of one model
def _solution(model: Model, counts: tuple[float, ...], end: float) -> np.ndarray:
    numeric = numeric_form(model)
    start = np.array(counts, dtype=float)
    total_rate = _rates(numeric, np.column_stack([start, start + 1.0])).sum(axis=0).max() or 1.0
    jumps = numeric.jumps.T / total_rate

    def drift(_: float, counts: np.ndarray) -> np.ndarray:
        return jumps @ _rates(numeric, counts[:, None])[:, 0]

    points = [start]
    midway, time = start, 0.0
    with warnings.catch_warnings(action="ignore"):
        horizon = np.clip(end * total_rate, 1e-300, MAX_EVENTS)
        for solver in steps(LSODA, drift, 0, start, horizon, rtol=1e-5, atol=1e-4):  # a rough guess will do
            points.append(np.fmin(solver.y, UNBOUNDED_COUNT).clip(0))  # NaN counts as unbounded
            time = solver.t
            if time < MAX_EVENTS / 100:
                midway = points[-1]
            if len(points) == MAX_SOLVER_STEPS or points[-1].max() == UNBOUNDED_COUNT:
                break
    if time == MAX_EVENTS:  # a count that is still doubling so late will never stop, however slowly it grows
        is_doubling = points[-1] > 2 * midway + LARGE_COUNT
        if is_doubling.any() and _rates(numeric, points[-1][:, None]).sum() < SLOWED_DOWN * total_rate:
            return solution(model, points[-1], end)  # at its present pace, it is not so late after all
        points[-1][is_doubling] = UNBOUNDED_COUNT
    return np.array(points).T


def attractors(model: Model, lattice: Lattice, start: np.ndarray, survival: Survival) -> list[np.ndarray]:
    """The attractors at which the process survives, each shaped (species, n): one point, or many along a cycle.

    The start's own comes first. Solutions from starts where one species dominates, or most are absent, find those on
    the boundaries. Newton's method finds a fixed point however small its basin of attraction.
    """
    numeric = numeric_form(model)
    own = path(model, start)
    present = _can_appear(numeric, start)
    ends = [own[:, -1:] if _has_converged(own) else own[:, -MAX_SOLVER_STEPS // 2 :]]
    max_counts = largest_counts(model, start)[lattice.free]
    max_counts[~present[lattice.free]] = 0
    for other in _dominated_starts(numeric, lattice, start, max_counts, max(own.max(), 10)).T:
        points = path(model, other)
        if _has_converged(points):
            ends.append(points[:, -1:])
    for other in _boundary_starts(numeric, lattice, start, max_counts).T:
        points = solution(model, other)  # an unbounded one may lack a species that is conditioned on
        if _has_converged(points) and points.max() < UNBOUNDED_COUNT:
            ends.append(points[:, -1:])
    ends += [point[:, None] for point in fixed_points(numeric, lattice, start, max_counts).T]

    found: list[np.ndarray] = []
    for number, points in enumerate(ends):
        last = points[:, -1:]
        is_known = any(is_near(old, last).any() for old in found)
        if is_known or not survival.holds(np.rint(last))[0]:
            continue
        if number == 0 or not (_is_impossible(numeric, last) or _is_unstable(numeric, lattice, last, present)):
            found.append(points)
    return found


def is_near(states: np.ndarray, centre: np.ndarray, deviations: float = 1) -> np.ndarray:
    """Which states are within 1 + deviations * sqrt(centre) of a `centre` shaped (species, 1), in every species."""
    return np.asarray((abs(states - centre) <= 1 + deviations * np.sqrt(centre)).all(axis=0))


def linearised(model: Model, lattice: Lattice, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The free species' Jacobian and diffusion matrix at a point shaped (species, 1), if it is stable."""
    numeric = numeric_form(model)
    jacobian = _drift_and_jacobian(numeric, lattice, centre)[1][0]
    eigenvalues = np.linalg.eigvals(jacobian)
    if not (eigenvalues.real < -MIN_DAMPING_RATIO * abs(eigenvalues)).all():
        return None
    jumps = numeric.jumps[:, lattice.free].T
    return jacobian, (jumps * _rates(numeric, centre)[:, 0]) @ jumps.T


def relaxation_time(model: Model, lattice: Lattice, centre: np.ndarray) -> float | None:
    """How long the slowest disturbance of a point takes to fall by a factor e, or None if it does not fall.

    The solver may leave a trace of a species that has died out, and that count is set to 0. At the end of an epidemic,
    a trace of infection would make one point on a line of fixed points look stable.
    """
    present = _can_appear(numeric_form(model), np.where(centre < EXTINCTION_THRESHOLD, 0, centre)[:, 0])
    linear = linearised(model, lattice, centre * present[:, None])
    if linear is None:
        return None
    return float(-1 / np.linalg.eigvals(linear[0]).real.max())


def _can_appear(numeric: NumericModel, start: np.ndarray) -> np.ndarray:
    """The species that the start has or can lead to, however rarely: a path would lose a rate of 1e-16 to rounding."""
    present = start > 0
    while True:
        probes = np.column_stack([start, np.outer(present, PROBE_COUNTS)])
        can_fire = (_rates(numeric, probes) > 0).any(axis=1)
        new = (numeric.jumps[can_fire] > 0).any(axis=0) & ~present
        if not new.any():
            return present
        present |= new


def _has_converged(points: np.ndarray) -> bool:
    if points.shape[1] < MAX_SOLVER_STEPS:
        return True
    return bool(np.ptp(points[:, -50:], axis=1).max() < CONVERGENCE_RTOL * (1 + points[:, -1].max()))


def _is_impossible(numeric: NumericModel, point: np.ndarray) -> bool:
    """Whether some rate is negative both at a point and at the nearest whole counts, so that the model ends sooner."""
    return bool((numeric.unlimited_rates(np.hstack([point, np.rint(point)])) < 0).all(axis=1).any())


def _is_unstable(numeric: NumericModel, lattice: Lattice, point: np.ndarray, present: np.ndarray) -> bool:
    """Whether a point is unstable to a change in the species marked `present`. One on a line of fixed points is too."""
    moving = present[lattice.free]
    jacobian = _drift_and_jacobian(numeric, lattice, point)[1][0][moving][:, moving]
    eigenvalues = np.linalg.eigvals(jacobian)
    rounding = 1e-9 * abs(eigenvalues).max(initial=0)  # a zero eigenvalue may come out this large
    return not (eigenvalues.real < -MIN_DAMPING_RATIO * abs(eigenvalues) - rounding).all()


def _dominated_starts(
    numeric: NumericModel, lattice: Lattice, start: np.ndarray, max_counts: np.ndarray, size: float
) -> np.ndarray:
    """Starts in which one free species is far above the others, and a few in which all are alike.

    `max_counts` has the most that each free species can be, and `size` is a typical count.
    """
    count = len(lattice.free)
    one_large = 10 * size * np.eye(count)[:, :: math.ceil(count / MAX_DOMINANT_SPECIES)] + 1
    all_equal = np.outer(np.ones(count), [1, size, 100 * size])
    at_ceilings = np.where(np.isfinite(max_counts), max_counts, 100 * size)[:, None]
    points = np.minimum(np.hstack([one_large, all_equal, at_ceilings]), max_counts[:, None])
    states = lattice.nearest(start, points)
    # Species that share a conserved total cannot all be large: those then stay as they start.
    shares_a_total = np.array([any(law[i] for law in lattice.laws) for i in lattice.free])
    modest = lattice.nearest(start, np.where(shares_a_total[:, None], start[lattice.free, None], points))
    states = np.where(numeric.allows(states), states, modest)
    return np.unique(np.minimum(states, numeric.ceilings[:, None]), axis=1)


def _boundary_starts(numeric: NumericModel, lattice: Lattice, start: np.ndarray, max_counts: np.ndarray) -> np.ndarray:
    """The start with no free species at all, and those with one bounded species alone at its maximum.

    A gene that is off, for example, may stay so only where there is no protein.
    """
    bounded = np.diag(np.where(np.isfinite(max_counts), max_counts, 0))
    states = lattice.nearest(start, np.column_stack([np.zeros(len(max_counts)), bounded]))
    return np.unique(states[:, numeric.allows(states)], axis=1)


def _drift_and_jacobian(numeric: NumericModel, lattice: Lattice, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The free species' drift and its Jacobian at n points, shaped (n, free) and (n, free, free)."""
    jumps = numeric.jumps[:, lattice.free].T
    directions = lattice.link_matrix[:, :, None]  # shaped (species, free, 1)
    # Under a conserved total, raising one count lowers another, and below zero the rates are flat.
    leaves = ((directions < 0) & (points[:, None] + DIFFERENCE_STEP * directions < 0)).any(axis=0)
    shifts = np.where(leaves, -DIFFERENCE_STEP, DIFFERENCE_STEP)
    shifted = (points[:, None] + shifts * directions).reshape(len(points), -1)
    with np.errstate(all="ignore"):
        drift = jumps @ _rates(numeric, points)
        derivatives = ((jumps @ _rates(numeric, shifted)).reshape(len(jumps), *shifts.shape) - drift[:, None]) / shifts
    return drift.T, np.nan_to_num(derivatives, posinf=0, neginf=0).transpose(2, 0, 1)


def fixed_points(numeric: NumericModel, lattice: Lattice, start: np.ndarray, max_counts: np.ndarray) -> np.ndarray:
    """Zeros of the drift, shaped (species, n), by Newton's method from many guesses at once."""
    count = len(lattice.free)
    shuffle = np.random.default_rng(0).permutation
    tries = NEWTON_GUESSES // math.ceil(count / MAX_DOMINANT_SPECIES)  # each costs more in many species
    guesses = np.array([shuffle(np.geomspace(0.5, most + 0.5, tries)) - 0.5 for most in max_counts.clip(0, MAX_GUESS)])
    points = start[:, None] + lattice.link_matrix @ (guesses - start[lattice.free, None])
    points = points[:, numeric.allows(points)]
    step = np.zeros_like(points)
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            drift, jacobian = _drift_and_jacobian(numeric, lattice, points)
            jacobian[~(abs(np.linalg.det(jacobian)) > 0)] = -np.eye(count)  # where it is singular, follow the drift
            step = -lattice.link_matrix @ np.linalg.solve(jacobian, drift[:, :, None])[:, :, 0].T
            # No count may fall by more than half in one step, or rise by more, so that each stays positive.
            overshoot = (abs(step) / (points / 2 + DIFFERENCE_STEP)).max(axis=0)
            points = np.nan_to_num(points + step / np.maximum(overshoot, 1)).clip(0, UNBOUNDED_COUNT)
    converged = (abs(step) < DIFFERENCE_STEP).all(axis=0) & numeric.allows(points)
    _, distinct = np.unique(np.rint(points[:, converged]), axis=1, return_index=True)
    return points[:, converged][:, distinct]
