"""Adaptive truncation: a first window from the deterministic model, enlarged until the answer converges.

The leak through a face of a window measures how much the truncation there matters. Each caller defines it, for example
as the probability of the states from which a jump crosses that face.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from momentlab.methods.common.rate_equations import is_near, linearised, path

from .space import Process
from .window import Window

# A side grows by at least this fraction. With less, two windows could agree only because they are nearly the same.
MIN_SIDE_GROWTH = 0.1
# The volume grows by at most this factor. At that pace, all the earlier windows together cost less than the last.
MAX_VOLUME_GROWTH = 4
# A window with fewer states than this is not worth narrowing to an ellipsoid.
MIN_ELLIPSOID_VOLUME = 20_000
# A first window has a margin of this many counts, so that a count which never changes is not taken to be on its edge.
INITIAL_MARGIN = 2


class WindowSolution(NamedTuple):
    """The solution in one window: its `answer`, its number of states, and the `leaks` through each face.

    If some runs grow without bound, the leaks never fall. The answer has still converged if its `log_values` agree with
    those from a smaller window. They are logarithms, so that the test is of relative change. The default, NaN, agrees
    with nothing, and so turns that test off.
    """

    answer: Any
    state_count: int
    leaks: np.ndarray
    log_values: Any = math.nan


def enlarge_until_converged(
    window: Window, solve: Callable[[Window], WindowSolution], tolerance: float, max_states: int
) -> Any:
    """Call `solve` on ever larger windows, and return the first answer that the truncation does not affect.

    An answer is accepted when the leaks add up to no more than `tolerance`, or when every leaking face has been moved
    and the answer has changed by no more than `tolerance`. The windows grow more slowly near `max_states`, but `solve`
    itself must refuse one that is too large.
    """
    earlier: list[tuple[Window, Any]] = []
    while True:
        solution = solve(window)
        if solution.leaks.sum() <= tolerance:
            return solution.answer
        faces = solution.leaks > tolerance / len(solution.leaks)
        for smaller, log_values in earlier[-2:]:
            has_moved = np.append(window.low < smaller.low, window.high > smaller.high)
            if has_moved[faces[:-1]].all() and np.allclose(solution.log_values, log_values, rtol=0, atol=tolerance):
                return solution.answer
        earlier.append((window, solution.log_values))
        is_worth_keeping = window.volume >= MAX_VOLUME_GROWTH * solution.state_count  # an ellipsoid that saves much
        if window.distance and solution.leaks[-1] > math.sqrt(tolerance) and not is_worth_keeping:
            window = Window(window.low, window.high)  # the tails are far from normal, so the ellipsoid is given up
        else:
            window = enlarge_leaking_faces(window, solution.leaks, tolerance, max_states / max(solution.state_count, 1))


def enlarge_leaking_faces(
    window: Window, leaks: np.ndarray, tolerance: float, max_volume_factor: float = math.inf
) -> Window:
    """Move outwards each face whose leak is above its share of the tolerance.

    Tails are seldom heavier than exponential. The logarithm of the leak is then in proportion to the side, so a side
    that is longer by the factor log(tolerance) / log(leak) should be enough. A smaller step is taken if the volume
    would grow by more than `max_volume_factor`.
    """
    faces = leaks > tolerance / len(leaks)
    extrapolated_fraction = math.log(tolerance) / math.log(min(leaks.sum(), 0.5)) - 1 + MIN_SIDE_GROWTH
    fraction = min(extrapolated_fraction, MAX_VOLUME_GROWTH ** (1 / len(window.sides)) - 1)
    max_volume = max_volume_factor * window.volume
    while fraction > 2 * MIN_SIDE_GROWTH and window.enlarged(fraction, faces).volume > max_volume:
        fraction /= 2
    return window.enlarged(fraction, faces)


def normal_radius(tolerance: float) -> float:
    """The number of standard deviations at which a normal density has fallen a little below the tolerance."""
    return float(np.sqrt(-2.15 * np.log(tolerance)))


def window_around_points(points: np.ndarray, radius: float, deviation: np.ndarray | None = None) -> Window:
    """A window that reaches `radius` standard deviations from each of `points`, shaped (free species, n).

    Unless their standard `deviation` is given, the counts are taken to be Poisson.
    """
    spread = radius * (np.sqrt(points + 1.0) if deviation is None else deviation)
    # Counts are skewed to the right: their square roots are nearer to normal.
    above = spread * (1 + spread / np.maximum(4 * points, spread))
    return Window.enclosing(np.hstack([points - spread, points + above]), INITIAL_MARGIN)


def window_around_attractors(
    process: Process, attractors: list[np.ndarray], tolerance: float
) -> tuple[Window, np.ndarray]:
    """A first window for the long run, and a state in it from which to explore, shaped (species, 1).

    The window is a box that holds the start and every attractor. If the box is large, and the start leads to the only
    attractor, an ellipsoid around that point is used instead. Its shape comes from the linear noise approximation.
    """
    start = process.starts[:, :1]
    radius = normal_radius(tolerance)
    ends = np.hstack(attractors or [start])
    points = ends[process.free]
    covariance = _linear_noise_covariance(process, ends) if attractors and ends.shape[1] == 1 else None
    deviation = None if covariance is None else np.sqrt(np.diag(covariance))[:, None]
    core = window_around_points(points, radius, deviation)
    trajectory = path(process.numeric.model, start[:, 0])
    whole = core.including(Window.enclosing(trajectory[process.free], INITIAL_MARGIN).corners).clipped_to(
        process.bounds
    )
    if covariance is None or whole.volume <= MIN_ELLIPSOID_VOLUME:
        return whole, start
    seed = process.lattice.nearest(start[:, 0], np.ceil(points))
    reaches_attractor = is_near(trajectory[:, -1:], ends)[0]
    if not reaches_attractor or not (process.numeric.allows(seed) & process.alive(seed)).all():
        return whole, start
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    return replace(core, distance=partial(_mahalanobis_distance, points, whiten), radius=radius), seed


def _mahalanobis_distance(centre: np.ndarray, whiten: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The distance from `centre` in standard deviations, of the counts or of their square roots, whichever is less.

    `whiten` is the inverse of the Cholesky factor of the covariance.
    """
    root = np.sqrt(centre + 1)
    plain = np.linalg.norm(whiten @ (counts - centre), axis=0)
    skewed = np.linalg.norm(whiten @ (2 * root * (np.sqrt(counts + 1) - root)), axis=0)
    return np.minimum(plain, skewed)


def _linear_noise_covariance(process: Process, centre: np.ndarray) -> np.ndarray | None:
    """The covariance C at a stable point, from J C + C J^T + D = 0, with the Jacobian J and the diffusion matrix D.

    A standard deviation of half a count is added, so that C is never singular. The answer is None if the point is not
    stable, or if rounding has spoilt C.
    """
    linear = linearised(process.numeric.model, process.lattice, centre)
    if linear is None:
        return None
    jacobian, diffusion = linear
    with warnings.catch_warnings(action="ignore"):  # rates of very different sizes can spoil C, which is tested below
        covariance = solve_continuous_lyapunov(jacobian, -diffusion) + np.eye(len(jacobian)) / 4
    return covariance if np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance).min() > 0 else None
