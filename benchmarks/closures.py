"""Closures on a ring of SIS patches, beside the normal closure written by hand as a mean and a covariance matrix."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .harness import Measured, Row, agree, alone, apart, in_release, timed, versus

TIMES = [4, 15]
OTHER_CLOSURES = ["zero", "poisson", "gamma", "lognormal", "derivative-matching"]


def _ring(patches: int) -> Any:
    import momentlab as ml

    transitions = []
    for k in range(patches):
        neighbours = f"I{(k - 1) % patches} + I{(k + 1) % patches}"
        transitions += [f"0 -> I{k} @ 2*(1 - I{k}/1000)*(0.9*I{k} + 0.05*({neighbours}))", f"I{k} -> 0 @ I{k}"]
    return ml.Model(transitions)


def _closed(patches: int, closure: str = "normal") -> Any:
    import momentlab as ml

    return ml.cumulant_equations(_ring(patches), 2).close(closure)


def _solve(patches: int, closure: str = "normal") -> Measured:
    """The first solution also records the slope, so it is counted with deriving and closing."""
    start = {f"I{k}": 20 for k in range(patches)} | {"I0": 60}

    def work(closed: Any) -> list[np.ndarray]:
        solved = closed.solve(start, TIMES)
        return [solved.mean("I1"), solved.variance("I1")]

    _closed(3).solve({}, [1])
    first = timed(lambda: work(_closed(patches, closure)))
    closed = _closed(patches, closure)
    return timed(lambda: work(closed), 3) | {"first": first["seconds"]}


def _solve_by_hand(patches: int) -> Measured:
    from scipy.integrate import solve_ivp

    identity = np.eye(patches)
    contact = 2 * (0.9 * identity + 0.05 * (np.roll(identity, 1, 0) + np.roll(identity, -1, 0)))

    def slope(time: float, state: np.ndarray) -> np.ndarray:
        mean, covariance = state[:patches], state[patches:].reshape(patches, patches)
        force, room = contact @ mean, 1 - mean / 1000
        gains = room * force - (contact * covariance).sum(axis=1) / 1000
        spread = (room[:, None] * contact - np.diag(force / 1000 + 1)) @ covariance
        return np.concatenate([gains - mean, (spread + spread.T + np.diag(gains + mean)).ravel()])

    def work() -> list[np.ndarray]:
        start = np.concatenate([[60], np.full(patches - 1, 20), np.zeros(patches**2)])
        solved = solve_ivp(slope, (0, TIMES[-1]), start, "LSODA", TIMES, rtol=1e-11, atol=1e-11)
        return [solved.y[1], solved.y[2 * patches + 1]]

    return timed(work, 3)


def _steady(patches: int) -> Measured:
    def work() -> list[float]:
        with warnings.catch_warnings(action="ignore"):  # that some may be missing
            return [state.mean("I0") for state in _closed(patches).steady_states() if state.stable]

    _closed(3).solve({}, [1])
    return timed(work)


def rows() -> Iterator[Row]:
    for patches in (16, 50):
        ours, peer = apart(_solve, patches), apart(_solve_by_hand, patches)
        agree(f"the ring of {patches}", np.allclose(ours["answer"], peer["answer"], rtol=1e-8, atol=0))
        yield versus(f"A closure's `solve`, {patches} patches; NumPy by hand", ours, peer)
        yield versus("the same, with deriving and closing", ours | {"seconds": ours["first"]}, peer)
    for closure in OTHER_CLOSURES:
        other = apart(_solve, 50, closure)
        agree(f"{closure} and normal, roughly", np.allclose(other["answer"][0], peer["answer"][0], rtol=0.01))
        yield alone(f"Derive, close and solve 50 patches, {closure}", other | {"seconds": other["first"]})
    ours, before, large = apart(_steady, 5), in_release(_steady, 5), apart(_steady, 50)
    agree("the stable state", np.allclose(ours["answer"] + large["answer"], before["answer"], rtol=1e-8, atol=0))
    yield versus("`steady_states`, 5 patches; the last release", ours, before, outside=False)
    yield alone("`steady_states`, 50 patches", large)
