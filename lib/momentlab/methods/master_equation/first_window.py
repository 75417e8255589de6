"""A first guess at the states that hold the long run's probability."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.structure import Lattice, Survival, largest_counts
from momentlab.methods.common.rate_equations import is_near, linearised, path
from momentlab.methods.common.states import Window

SMALL = 20_000  # states: a window this small is not worth shaping
MARGIN = 2  # states, so that a count which never moves is not taken to be on the edge


def radius_for(tolerance: float) -> float:
    """The standard deviations at which a normal density has fallen a little below the tolerance."""
    return float(np.sqrt(-2.15 * np.log(tolerance)))


def round_points(points: np.ndarray, radius: float, deviation: np.ndarray | None = None) -> Window:
    """So many standard deviations round each point. By default the counts are taken to be Poisson."""
    spread = radius * (np.sqrt(points + 1.0) if deviation is None else deviation)
    # Counts are skewed to the right: their square roots are nearer to normal.
    above = spread * (1 + spread / np.maximum(4 * points, spread))
    return Window.holding(np.hstack([points - spread, points + above]), MARGIN)


def first_window(
    numeric: NumericModel,
    lattice: Lattice,
    start: np.ndarray,
    survival: Survival,
    attractors: list[np.ndarray],
    tolerance: float,
) -> tuple[Window, np.ndarray]:
    """A window, and a state in it from which to explore, shaped (species, 1).

    It is a box that holds the start and every attractor. If that is large, and the start leads to the
    only attractor, an ellipse round that point will do.
    """
    radius = radius_for(tolerance)
    ends = np.hstack(attractors or [start[:, None]])
    points = ends[lattice.free]
    covariance = _covariance(numeric, lattice, ends) if attractors and ends.shape[1] == 1 else None
    deviation = None if covariance is None else np.sqrt(np.diag(covariance))[:, None]
    core = round_points(points, radius, deviation)
    route = path(numeric.model, start)
    whole = core.including(Window.holding(route[lattice.free], MARGIN).corners)
    whole = whole.below(largest_counts(numeric.model, start)[lattice.free])
    if covariance is None or whole.volume <= SMALL:
        return whole, start[:, None]
    seed = lattice.nearest(start, np.ceil(points))
    arrives = is_near(route[:, -1:], ends)[0]
    if not arrives or not (numeric.allows(seed) & survival.holds(seed)).all():
        return whole, start[:, None]
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    root = np.sqrt(points + 1)

    def distance(counts: np.ndarray) -> np.ndarray:
        """In standard deviations, of the counts or of their square roots, whichever is less."""
        plain = np.linalg.norm(whiten @ (counts - points), axis=0)
        skewed = np.linalg.norm(whiten @ (2 * root * (np.sqrt(counts + 1) - root)), axis=0)
        return np.minimum(plain, skewed)

    return replace(core, distance=distance, radius=radius), seed


def _covariance(numeric: NumericModel, lattice: Lattice, centre: np.ndarray) -> np.ndarray | None:
    """By the linear noise approximation, widened by half a count so that it is never singular."""
    linear = linearised(numeric.model, lattice, centre)
    if linear is None:
        return None
    jacobian, diffusion = linear
    with warnings.catch_warnings(action="ignore"):  # rates of very different sizes spoil it, which shows below
        covariance = solve_continuous_lyapunov(jacobian, -diffusion) + np.eye(len(jacobian)) / 4
    return covariance if np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance).min() > 0 else None
