"""`PatchModel.simulate` beside the algorithm of the paper's section 2, compiled with Numba."""

import math
from collections.abc import Iterator

import numba
import numpy as np

from .harness import Measured, Row, agree, apart, timed, versus

BIRTHS = {"exponential": "x * exp(-gamma * x)", "rational": "x / (1 + gamma * x)"}
GAMMA = DELTA = 0.2
T_END = 1000
RUNS = 100


@numba.njit
def _section_2(exponential: bool, patches: int, t_end: float, migration: float) -> tuple[float, int]:
    """Sum the patches' rates, pick a patch, draw the time, pick the event. Only changed rates are recomputed."""

    def rate(x: int) -> float:
        return DELTA + (x * math.exp(-GAMMA * x) if exponential else x / (1 + GAMMA * x))

    x = np.ones(patches, np.int64)
    rates = np.full(patches, rate(1))
    t = 0.0
    events = 0
    while True:
        total = rates.sum()
        i = 0
        left = np.random.random() * total - rates[0]
        while left >= 0 and i < patches - 1:
            i += 1
            left -= rates[i]
        t += np.random.exponential(1 / total)
        if t > t_end:
            return x.mean(), events
        if np.random.random() * rates[i] < DELTA:
            x[i] = 0
        else:
            i = np.random.randint(patches) if np.random.random() < migration else i
            x[i] += 1
        rates[i] = rate(x[i])
        events += 1


@numba.njit
def _seed(value: int) -> None:
    np.random.seed(value)


def _paper(fecundity: str) -> Measured:
    _seed(1)
    _section_2(True, 2, 1.0, 1.0)
    result = timed(
        lambda: np.array([_section_2(fecundity == "exponential", 100, float(T_END), 1.0) for _ in range(RUNS)]), 2
    )
    return result | {"answer": result["answer"][:, 0], "events": result["answer"][:, 1].sum()}


def _momentlab(fecundity: str, patches: int) -> Measured:
    import momentlab as ml

    forest = ml.PatchModel(BIRTHS[fecundity], {"gamma": GAMMA}, disturbance=DELTA)
    forest.simulate(t_end=1, runs=2)
    result = timed(lambda: forest.simulate(patches, max(4, RUNS * 100 // patches), T_END, seed=1, threads=1), 3)
    return result | {"answer": result["answer"].history[:, -1], "events": result["answer"].events}


def rows() -> Iterator[Row]:
    for fecundity in BIRTHS:
        ours = apart(_momentlab, fecundity, 100)
        peer = apart(_paper, fecundity)
        large = apart(_momentlab, fecundity, 10_000)
        error = math.sqrt((ours["answer"].var() + peer["answer"].var()) / RUNS)
        agree(f"the {fecundity} forest's mean", abs(ours["answer"].mean() - peer["answer"].mean()) < 4.5 * error)
        yield versus(f"`PatchModel.simulate`, {fecundity}; the paper's algorithm", ours, peer, per_event=True)
        growth = large["seconds"] / large["events"] / (ours["seconds"] / ours["events"])
        yield Row(f"An event's cost at 10,000 {fecundity} patches over that at 100", f"{growth:.2f}")
