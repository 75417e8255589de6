"""One step of the master equation, on a fixed set of states.

Short steps use uniformisation, a Poisson mixture of steps of a discrete chain. Long ones use a Krylov
space of the resolvent, whose cost does not depend on the length of the step.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from .states import Space

JUMPS = 500  # expected in one uniformised step: exp(-JUMPS) must not underflow


class Step(NamedTuple):
    probabilities: np.ndarray  # given survival
    log_survival: float
    stopped: np.ndarray  # the expected number of jumps suppressed at each face of the window
    stretch: float = 2.0  # how much longer the next step may be
    rounding: float = 0.0  # probability that rounding may have moved between slow modes


def uniformised(space: Space, p: np.ndarray, h: float) -> Step:
    rate = 1.02 * space.fastest
    weights = np.cumprod([math.exp(-rate * h), *(rate * h / np.arange(1, rate * h + 9 * (rate * h) ** 0.5 + 12))])
    waits = (np.cumsum(weights[::-1])[::-1] - weights) / rate  # the time spent between two jumps
    edge = np.flatnonzero(space.blocked.any(axis=0))
    total, at_edge = np.zeros_like(p), np.zeros(len(edge))
    for weight, wait in zip(weights, waits):
        total += weight * p
        at_edge += wait / (p.sum() or 1) * p[edge]
        p = space.chain @ p
    return Step(total / total.sum(), math.log(total.sum()), space.blocked[:, edge] @ at_edge)


def krylov(space: Space, p: np.ndarray, h: float, most: int = 48) -> Step | None:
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
            small = shift * h * (np.eye(m) - np.linalg.pinv(hessenberg[:m, :m], 0))  # h times the generator
            decays = np.linalg.eigvals(small).real
            part, weights = expm((small - decays.max() * np.eye(m)) / 16), [np.eye(m)[0]]
            for _ in range(16):
                weights.append(part @ weights[-1])
            masses = np.array(weights) @ basis[:m].sum(axis=1)
            result = weights[-1] / masses[-1] @ basis[:m]
        if exhausted or (before is not None and abs(result - before).sum() < 1e-12):
            break
        before = result
    else:
        return None
    if not (masses > 0).all() or not result.min() > -1e-12:
        return None
    stopped = sparse.csr_array(space.blocked) @ basis[:m].T @ (np.array(weights).T / masses)
    log_survival = decays.max() + math.log(masses[-1] / masses[0])
    if log_survival > -0.5:  # a slow decay is lost in the eigenvalue's rounding, but not in the flow to extinction
        integral = expm(np.block([[small, np.eye(m, 1)], [np.zeros((1, m + 1))]]))[:m, m]
        log_survival = math.log1p(-max(0, h * (basis[:m] @ space.dying) @ integral / masses[0]))
    rounding = 1e-16 * space.fastest * h * ((decays > decays.max() - 1).sum() > 1)
    result = result.clip(0)
    return Step(result / result.sum(), log_survival, h * abs(stopped).mean(axis=1), 30 if m <= 16 else 2, rounding)
