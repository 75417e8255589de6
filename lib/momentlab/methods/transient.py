"""The master equation through time, in a window that grows as the probability spreads.

Short steps use uniformisation, a Poisson mixture of steps of a discrete chain. Long ones use a Krylov
space of the resolvent, whose cost does not depend on the length of the step.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from .. import limits
from ..core import inputs
from ..core.model import Model, Values
from ..core.structure import Extinct, Lattice, Survival
from ..core.work import progress
from ..errors import TooLarge
from .deterministic import path
from .distributions import Distribution
from .long_run import WORK
from .states import Space, Window, check_explosion, check_reachable

JUMPS = 500  # expected in one uniformised step: exp(-JUMPS) must not underflow
Step = tuple[np.ndarray, float, np.ndarray]  # probabilities, log of the share surviving, jumps stopped by face


class Transient(Distribution):
    """`survival` is the probability, at each time, of the event conditioned on."""

    survival: np.ndarray


def transient(
    model: Model,
    initial: Values,
    times: Any,
    extinct: Extinct | None = None,
    *,
    tolerance: float = 1e-10,
    max_states: int = limits.STATES,
) -> Transient:
    """The exact distribution at `times`, from counts known at time 0, conditioned on survival if `extinct` is given.

    The window of states grows until the chance of being stopped at its edge, `truncation_error`, is of
    the order of `tolerance`.
    """
    times, start, lattice = inputs.output_times(times), model._start(initial), Lattice(model)
    survival, most = Survival(model, extinct, start), inputs.whole(max_states, "max_states", 1)
    tolerance = inputs.real(tolerance, "tolerance")
    check_reachable(model, start)
    guess = path(model, start, max(times[-1], 1e-300))[lattice.free]
    window = Window.holding(guess, 5 * np.sqrt(guess) + 3)
    space = Space(model, lattice, window, start[:, None], survival, most).assemble()
    p = (space.states == start[:, None]).all(axis=0).astype(float)
    time, length, log_survival, error, work, kept = 0.0, JUMPS / space.fastest, 0.0, 0.0, 0.0, []
    with progress("solving", times[-1]) as bar:
        for end in times:
            while time < end:
                _check_cost(space, times, time, work)
                h = min(length, end - time)
                if h * space.fastest > 4 * JUMPS and not space.wide:
                    step, work = _krylov(space, p, h), work + 2000 * space.generator.nnz
                else:
                    h = min(h, JUMPS / space.fastest)
                    step, work = _uniformised(space, p, h), work + (30 + 1.4 * h * space.fastest) * space.generator.nnz
                allowed = tolerance * max(h / times[-1], 1e-3)
                if step is None:
                    length = h / 3
                elif step[2].sum() > allowed:
                    old = space.states
                    if space.window.high.max() > 1000:
                        check_explosion(model, old[:, old.sum(axis=0).argmax()])
                    window = space.window.grown(step[2] > allowed / len(step[2]), 0.6 / len(lattice.free))
                    space = Space(model, lattice, window, start[:, None], survival, most).assemble()
                    p = np.bincount(space.locate(old), p, space.states.shape[1])
                else:
                    p, log_survival, error = step[0], log_survival + step[1], error + step[2].sum()
                    time, length = end if h == end - time else time + h, min(2 * length, 8 * max(h, time))
                    bar.update(h)
            kept.append((space.states, p, error, math.exp(min(log_survival, 0)) if extinct else 1.0))
    states, vectors, errors, survivals = zip(*kept)
    rows = np.array([np.bincount(space.locate(x), v, len(p)) for x, v in zip(states, vectors)])
    title = "The exact distribution" + ", given survival," * bool(extinct)
    result = Transient(model, title, space.states, rows, np.array(errors))
    result.times, result.survival = times, np.array(survivals)
    return result


def _check_cost(space: Space, times: np.ndarray, time: float, work: float) -> None:
    jumps, n = space.fastest * (times[-1] - time), space.states.shape[1]
    if n * len(times) > limits.SAMPLES:
        raise TooLarge(f"{n:,} states at {len(times):,} times is more than {limits.SAMPLES:,} numbers to keep.")
    if jumps > 1e13 or work + space.wide * jumps * space.generator.nnz > 3 * WORK:
        raise TooLarge(
            f"Reaching t = {times[-1]:g} on {n:,} states, with rates up to {space.fastest:.3g}, is beyond the "
            "limits of the master equation. Use an earlier time, a long-run distribution, or simulate."
        )


def _uniformised(space: Space, p: np.ndarray, h: float) -> Step:
    rate = 1.02 * space.fastest
    weights = np.cumprod([math.exp(-rate * h), *(rate * h / np.arange(1, rate * h + 9 * (rate * h) ** 0.5 + 12))])
    waits = (np.cumsum(weights[::-1])[::-1] - weights) / rate  # the time spent between two jumps
    edge = np.flatnonzero(space.blocked.any(axis=0))
    total, at_edge = np.zeros_like(p), np.zeros(len(edge))
    for weight, wait in zip(weights, waits):
        total += weight * p
        at_edge += wait / (p.sum() or 1) * p[edge]
        p = space.chain @ p
    return total / total.sum(), math.log(total.sum()), space.blocked[:, edge] @ at_edge


def _krylov(space: Space, p: np.ndarray, h: float, most: int = 48) -> Step | None:
    """Shift-and-invert Arnoldi. None if it has not converged, and a shorter step is needed."""
    shift = 20 / h
    solve, basis, hessenberg = space.resolvent(shift), np.empty((most + 1, len(p))), np.zeros((most + 1, most))
    basis[0], before = p / np.linalg.norm(p), None
    for m in range(1, most + 1):
        w = shift * solve(basis[m - 1])
        for _ in range(2):  # orthogonalise twice, against rounding
            overlap = basis[:m] @ w
            hessenberg[:m, m - 1] += overlap
            w -= overlap @ basis[:m]
        hessenberg[m, m - 1] = np.linalg.norm(w)
        exhausted = hessenberg[m, m - 1] < 1e-14 * abs(hessenberg).max()
        basis[m] = w / (hessenberg[m, m - 1] or 1)
        if m % 4 and not exhausted:
            continue
        with np.errstate(all="ignore"):
            small = shift * h * (np.eye(m) - np.linalg.pinv(hessenberg[:m, :m], 0))
            decay = np.linalg.eigvals(small).real.max()
            part, weights = expm((small - decay * np.eye(m)) / 16), [np.eye(m)[0]]
            for _ in range(16):
                weights.append(part @ weights[-1])
            masses = np.array(weights) @ basis[:m].sum(axis=1)
            result = weights[-1] / masses[-1] @ basis[:m]
        if exhausted or (before is not None and abs(result - before).sum() < 1e-12):
            if not (masses > 0).all() or not result.min() > -1e-12:
                return None
            stopped = sparse.csr_array(space.blocked) @ basis[:m].T @ (np.array(weights).T / masses)
            result = result.clip(0)
            return result / result.sum(), decay + math.log(masses[-1] / masses[0]), h * abs(stopped).mean(axis=1)
        before = result
    return None
