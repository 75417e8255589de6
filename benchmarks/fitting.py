"""`fit` and `log_likelihood` beside the plain SciPy way, and beside BirDePy."""

import math
import os
from collections.abc import Iterator

import numpy as np

from .generators import at, generator
from .harness import Measured, Row, agree, apart, timed, versus
from .questions import SIR, sir_reactions
from .transient import BOXES, PREDATION

EYAM = {
    "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
    "S": [254, 235, 201, 153, 121, 110, 97, 83],
    "I": [7, 14, 22, 29, 20, 8, 8, 0],
}
GUESS = {"alpha": 2, "beta": 0.01}

LOGISTIC = ["Z -> 2 Z @ g * max(0, 1 - a*Z) * Z", "Z -> 0 @ n * Z"]
LOGISTIC_TRUTH = {"g": 1, "n": 0.3, "a": 0.01}  # so the population stays near 70
LOGISTIC_GUESS = {"g": 0.8, "n": 0.4, "a": 0.008}
CENSUS_GUESS = {"g": 0.5, "n": 0.5, "a": 0.002}

Counts = dict[str, list[float]]


def _fit(transitions: list[str], guess: dict[str, float], data: Counts) -> Measured:
    import momentlab as ml

    ml.log_likelihood(ml.Model(SIR, GUESS), EYAM)
    return timed(lambda: list(ml.fit(ml.Model(transitions, guess), data, list(guess)).parameters.values()), 2)


def _eyam_by_scipy() -> Measured:
    from scipy.optimize import minimize
    from scipy.sparse.linalg import expm_multiply

    points = list(zip(EYAM["time"], EYAM["S"], EYAM["I"]))

    def cost(logs: np.ndarray) -> float:
        total = 0.0
        for (t0, S0, I0), (t1, S1, I1) in zip(points, points[1:]):
            states, Q = generator(sir_reactions(*np.exp(logs)), (S1, 0), (S0, I0 + S0 - S1))
            total -= math.log(expm_multiply((t1 - t0) * Q, at(states, (S0, I0))) @ at(states, (S1, I1)))
        return total

    return timed(lambda: np.exp(minimize(cost, np.log(list(GUESS.values())), method="Nelder-Mead").x))


def _simulated(values: dict[str, float], start: int, rows: int) -> Counts:
    """The first run that survives."""
    import momentlab as ml

    counts = ml.simulate(ml.Model(LOGISTIC, values), {"Z": start}, range(rows), 10, seed=1).counts("Z")
    return {"time": list(range(rows)), "Z": counts[counts[:, -1] > 0][0].tolist()}


def _census() -> tuple[str, Counts]:
    """The file that MOMENTLAB_CENSUS names, with the columns time and Z, or else a simulated census."""
    if path := os.environ.get("MOMENTLAB_CENSUS"):
        times, counts = np.loadtxt(path, int, delimiter=",", skiprows=1, unpack=True).tolist()
        return f"a census of {len(times)} years", {"time": times, "Z": counts}
    return "a simulated census of 70 years", _simulated({"g": 0.2, "n": 0.15, "a": 0.0008}, 9, 70)


def _logistic_by_scipy(data: Counts) -> Measured:
    from scipy.linalg import expm
    from scipy.optimize import minimize

    counts = np.array(data["Z"])

    def cost(logs: np.ndarray) -> float:
        g, n, a = np.exp(logs)
        _, Q = generator([((1,), lambda Z: g * np.maximum(0, 1 - a * Z) * Z), ((-1,), lambda Z: n * Z)], [0], [150])
        return -np.log(expm(Q.toarray())[counts[1:], counts[:-1]]).sum()

    start = np.log(list(LOGISTIC_GUESS.values()))
    return timed(lambda: np.exp(minimize(cost, start, method="Nelder-Mead").x), 2)


def _census_by_birdepy(data: Counts) -> Measured:
    import birdepy

    def work() -> list[float]:
        bounds = [[0, 1], [0, 1], [0, 0.1]]
        guess = list(CENSUS_GUESS.values())
        # Its Verhulst model has a fourth parameter, for crowding in the deaths.
        return birdepy.estimate(data["time"], data["Z"], guess, bounds, known_p=[0], idx_known_p=[3]).p

    return timed(work)


def _predation() -> Measured:
    import momentlab as ml

    def work(data: Counts) -> float:
        return ml.log_likelihood(ml.Model(PREDATION), {"time": [0, 1], **data})

    work({"X": [3, 4], "Y": [2, 2]})
    return timed(lambda: work({"X": [305, 172], "Y": [213, 392]}), 2)


def _predation_by_scipy() -> Measured:
    from scipy.sparse.linalg import expm_multiply

    def work() -> float:
        states, Q = generator(BOXES["predator and prey"][0], (50, 130), (460, 560))
        return math.log(expm_multiply(Q, at(states, (305, 213))) @ at(states, (172, 392)))

    return timed(work)


def rows() -> Iterator[Row]:
    ours, peer = apart(_fit, SIR, GUESS, EYAM), apart(_eyam_by_scipy)
    agree("the rates at Eyam", np.allclose(ours["answer"], peer["answer"], rtol=2e-4, atol=0))
    yield versus("`fit`, Eyam; `expm_multiply` and `minimize`", ours, peer)

    data = _simulated(LOGISTIC_TRUTH, 70, 2000)
    ours, peer = apart(_fit, LOGISTIC, LOGISTIC_GUESS, data), apart(_logistic_by_scipy, data)
    agree("the logistic rates", np.allclose(ours["answer"], peer["answer"], rtol=2e-4, atol=0))
    yield versus("`fit`, a logistic population, 2,000 rows; dense `expm` and `minimize`", ours, peer)

    name, data = _census()
    ours, peer = apart(_fit, LOGISTIC, CENSUS_GUESS, data), apart(_census_by_birdepy, data)
    agree(f"the census: {ours['answer']}, {peer['answer']}", np.allclose(ours["answer"], peer["answer"], 1e-2, 0))
    yield versus(f"`fit`, {name}; BirDePy", ours, peer)

    ours, peer = apart(_predation), apart(_predation_by_scipy)
    agree("the chance of the predators' step", math.isclose(ours["answer"], peer["answer"], abs_tol=1e-8))
    yield versus("`log_likelihood`, predator and prey; `expm_multiply`", ours, peer)
