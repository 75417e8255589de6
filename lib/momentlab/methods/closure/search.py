"""A search for steady states, where elimination cannot find them all.

The guesses serve equations of any size. With few unknowns, `roots.search` refines them to 200 digits. With many, even
the formulas would be too long, so Newton's method works in floats, on the same function as `solve`.
"""

import contextlib
from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

from momentlab.core.moments.algebra import Index
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.schedule import Piece
from momentlab.core.numeric.structure import Lattice, Survival
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError
from momentlab.methods.common import rate_equations
from momentlab.methods.common.solvers import OdeFunction

from .integration import CumulantScales, IntegrationFailure, jacobian_of, solver_steps_in_piece

RELAXATION_TIMES = 10  # A solution is integrated for this long, which leaves Newton's method a step or two.
RANDOM_GUESSES = 400
MEAN_DECADES = (-1, 4)  # Their means are log-uniform between these powers of ten.
DISPERSION_DECADES = (-1, 2)  # So is variance / mean. Spurious roots are often far wider than a Poisson distribution.
GUESSES_AT_FIXED_POINT = 10  # Each of them has different variances.
MAX_JACOBIAN_ENTRIES = 30_000  # This limit is for all the guesses together, so a large system gets few.

MAX_NEWTON_STEPS = 30
NEWTON_TOLERANCE = 1e-10  # The last step is below this fraction of a cumulant's size. The next would be its square.
SAME_ROOT_TOLERANCE = 1e4 * NEWTON_TOLERANCE  # Roots that differ by less than this fraction count as one.
EIGENVALUE_TOLERANCE = 1e-9  # Finite differences cannot tell this fraction of the largest eigenvalue from 0.


def guesses(model: Model, rhs: OdeFunction, indices: list[Index], start: np.ndarray) -> Iterator[np.ndarray]:
    """Yield states from which to search, the most promising first. `start` has counts that fix the conserved totals.

    First comes the state that the closed equations reach from each attractor of the rate equations, and then that of
    extinction. The rest are independent counts, with variances of many sizes, at fixed points and at random means.
    """
    species = len(start)
    powers = np.array(indices)
    is_variance = (powers.max(axis=1) == 2) & (powers.sum(axis=1) == 2)

    def independent_counts(means: np.ndarray, dispersion: float) -> np.ndarray:
        return np.append(means, np.zeros(len(indices) - species)) + is_variance * (powers @ means) / 2 * dispersion

    lattice = Lattice(model)
    with contextlib.suppress(ModelError):  # some solution grows without bound
        for end in rate_equations.attractors(model, lattice, start, Survival(model, None)):
            state = independent_counts(end.mean(axis=1), 0)
            duration = RELAXATION_TIMES * (rate_equations.relaxation_time(model, lattice, end[:, -1:]) or 0)
            with contextlib.suppress(IntegrationFailure, IndexError):
                steps = solver_steps_in_piece(Piece(0, duration, steady=True), rhs, indices, state)
                state = deque((solver.y for solver in steps), maxlen=1)[0]  # after the last step, if there is one
            yield state
    yield independent_counts(np.zeros(species), 0)

    if not (max_guesses := MAX_JACOBIAN_ENTRIES // len(indices) ** 2):
        return
    rng = np.random.default_rng(0)
    points = list(
        rate_equations.fixed_points(numeric_form(model), lattice, start, np.full(len(lattice.free), np.inf)).T
    )
    random_means = list(10 ** rng.uniform(*MEAN_DECADES, (RANDOM_GUESSES, species)))
    for means in (points * GUESSES_AT_FIXED_POINT + random_means)[:max_guesses]:
        yield independent_counts(means, 10 ** rng.uniform(*DISPERSION_DECADES))


def newton_roots(
    rhs: OdeFunction,
    indices: list[Index],
    conserved: list[list[float]],
    origin: np.ndarray,
    starts: Iterator[np.ndarray],
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The distinct roots of `rhs` that Newton's method reaches from `starts`, each with its eigenvalues.

    The search keeps `conserved @ state` at its value at `origin`. Those states are origin + B z, where the columns of B
    are an orthonormal basis of the null space of `conserved`. With J the Jacobian, each step solves

        (Bᵀ J B) dz = -Bᵀ rhs(state).

    J itself is singular if anything is conserved. The eigenvalues are those of Bᵀ J B, the largest real part first.
    """
    basis = null_space(np.array(conserved, dtype=float)) if conserved else np.eye(len(indices))

    def sizes(state: np.ndarray) -> np.ndarray:
        return abs(state) + CumulantScales(indices, state).sizes

    def jacobian(state: np.ndarray) -> np.ndarray:
        return basis.T @ jacobian_of(rhs, 0, state, sizes(state)) @ basis

    def root_from(state: np.ndarray) -> np.ndarray | None:
        for _ in range(MAX_NEWTON_STEPS):
            residual = basis.T @ rhs(0, state)
            if not np.isfinite(residual).all():
                return None
            if not residual.any():
                return state
            try:
                step = basis @ np.linalg.solve(jacobian(state), residual)
            except np.linalg.LinAlgError:
                return None
            state = state - step
            if (abs(step) < NEWTON_TOLERANCE * sizes(state)).all():
                state[abs(state) < NEWTON_TOLERANCE * sizes(state) / 100] = 0  # such a value is only rounding error
                return state if np.isfinite(rhs(0, state)).all() else None
        return None

    found: list[tuple[np.ndarray, np.ndarray]] = []
    for guess in starts:
        root = root_from(origin + basis @ (basis.T @ (guess - origin)))
        if root is not None and all((abs(root - old) > SAME_ROOT_TOLERANCE * sizes(root)).any() for old, _ in found):
            eigenvalues = np.linalg.eigvals(jacobian(root)).astype(complex)
            eigenvalues.real[abs(eigenvalues.real) < EIGENVALUE_TOLERANCE * abs(eigenvalues).max()] = 0
            found.append((root, np.sort(eigenvalues)[::-1]))
    return found
