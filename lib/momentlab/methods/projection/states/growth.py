"""How the set of states is chosen: a first guess from the deterministic model, which then grows where it leaks."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from momentlab.methods.common.rate_equations import is_near, linearised, path

from .space import Process
from .window import Window

LEAST_GROWTH = 0.1  # of a side: with less, two windows could agree only because they are nearly the same
MOST_GROWTH = 4  # of the volume: all the earlier windows together then cost less than the last
UNSHAPED = 20_000  # states: a window this small is not worth cutting to an ellipse
SPARE_COUNTS = 2  # round a first window, so that a count which never moves is not taken to be on the edge


class Trial(NamedTuple):
    """What one window gave: an `answer`, from so many `states`, and the share that `leaks` by each face.

    If runs leave for good, the leaks never fall. The window will do all the same if its `values` are those of a
    smaller one. They are logarithms, so that the test is of relative change, and NaN agrees with nothing.
    """

    answer: Any
    states: int
    leaks: np.ndarray
    values: Any = math.nan


def settle(window: Window, solve: Callable[[Window], Trial], tolerance: float, max_states: int) -> Any:
    """Solve in ever larger windows, and give the answer of the first whose edge does not matter.

    It is for `solve` to refuse a window that is too large.
    """
    earlier: list[tuple[Window, Any]] = []
    while True:
        trial = solve(window)
        if trial.leaks.sum() <= tolerance:
            return trial.answer
        faces = trial.leaks > tolerance / len(trial.leaks)
        for smaller, values in earlier[-2:]:
            has_moved = np.append(window.low < smaller.low, window.high > smaller.high)
            if has_moved[faces[:-1]].all() and np.allclose(trial.values, values, rtol=0, atol=tolerance):
                return trial.answer
        earlier.append((window, trial.values))
        if window.distance and trial.leaks[-1] > math.sqrt(tolerance) and window.volume < MOST_GROWTH * trial.states:
            window = Window(window.low, window.high)  # the tails are far from normal, and flat faces will show where
        else:
            window = widened(window, trial.leaks, tolerance, max_states / max(trial.states, 1))


def widened(window: Window, leaks: np.ndarray, tolerance: float, room: float = math.inf) -> Window:
    """Push out the faces that leak. `room` is the factor by which the volume can grow before it passes a limit.

    Tails are seldom heavier than exponential, so a side that is longer in the ratio of the logarithms of the
    tolerance and the leak should be enough.
    """
    faces = leaks > tolerance / len(leaks)
    enough = math.log(tolerance) / math.log(min(leaks.sum(), 0.5)) - 1 + LEAST_GROWTH
    by = min(enough, MOST_GROWTH ** (1 / len(window.sides)) - 1)
    while by > 2 * LEAST_GROWTH and window.grown(by, faces).volume > room * window.volume:
        by /= 2
    return window.grown(by, faces)


def radius_for(tolerance: float) -> float:
    """The standard deviations at which a normal density has fallen a little below the tolerance."""
    return float(np.sqrt(-2.15 * np.log(tolerance)))


def round_points(points: np.ndarray, radius: float, deviation: np.ndarray | None = None) -> Window:
    """So many standard deviations round each point. By default the counts are taken to be Poisson."""
    spread = radius * (np.sqrt(points + 1.0) if deviation is None else deviation)
    # Counts are skewed to the right: their square roots are nearer to normal.
    above = spread * (1 + spread / np.maximum(4 * points, spread))
    return Window.holding(np.hstack([points - spread, points + above]), SPARE_COUNTS)


def round_attractors(process: Process, attractors: list[np.ndarray], tolerance: float) -> tuple[Window, np.ndarray]:
    """A first window for the long run, and a state in it from which to explore, shaped (species, 1).

    It is a box that holds the start and every attractor. If that is large, and the start leads to the
    only attractor, an ellipse round that point will do.
    """
    start = process.starts[:, :1]
    radius = radius_for(tolerance)
    ends = np.hstack(attractors or [start])
    points = ends[process.free]
    covariance = _covariance(process, ends) if attractors and ends.shape[1] == 1 else None
    deviation = None if covariance is None else np.sqrt(np.diag(covariance))[:, None]
    core = round_points(points, radius, deviation)
    route = path(process.numeric.model, start[:, 0])
    whole = core.including(Window.holding(route[process.free], SPARE_COUNTS).corners).within(process.bounds)
    if covariance is None or whole.volume <= UNSHAPED:
        return whole, start
    seed = process.lattice.nearest(start[:, 0], np.ceil(points))
    arrives = is_near(route[:, -1:], ends)[0]
    if not arrives or not (process.numeric.allows(seed) & process.alive(seed)).all():
        return whole, start
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    root = np.sqrt(points + 1)

    def distance(counts: np.ndarray) -> np.ndarray:
        """In standard deviations, of the counts or of their square roots, whichever is less."""
        plain = np.linalg.norm(whiten @ (counts - points), axis=0)
        skewed = np.linalg.norm(whiten @ (2 * root * (np.sqrt(counts + 1) - root)), axis=0)
        return np.minimum(plain, skewed)

    return replace(core, distance=distance, radius=radius), seed


def _covariance(process: Process, centre: np.ndarray) -> np.ndarray | None:
    """By the linear noise approximation, widened by half a count so that it is never singular."""
    linear = linearised(process.numeric.model, process.lattice, centre)
    if linear is None:
        return None
    jacobian, diffusion = linear
    with warnings.catch_warnings(action="ignore"):  # rates of very different sizes spoil it, which shows below
        covariance = solve_continuous_lyapunov(jacobian, -diffusion) + np.eye(len(jacobian)) / 4
    return covariance if np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance).min() > 0 else None
