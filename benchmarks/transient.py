"""`transient` beside plain SciPy on a box that holds the mass."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .generators import at, generator
from .harness import Measured, Row, agree, alone, apart, timed, versus

PREDATION = ["X -> 2 X @ X", "X + Y -> 2 Y @ 0.005 * X * Y", "Y -> 0 @ 0.6 * Y"]
# Transitions, the start, and the end time.
MODELS = {
    "SIR, N = 1000": (["S + I -> 2 I @ 0.0005 * S * I", "I -> 0 @ 0.25 * I"], {"S": 990, "I": 10}, 40),
    "predator and prey": (PREDATION, {"X": 50, "Y": 100}, 3),
    "SEIR, N = 200": (["S + I -> E + I @ 2 * S * I / 200", "E -> I @ E", "I -> 0 @ I"], {"S": 195, "E": 0, "I": 5}, 20),
    "births and a sink": (["X -> 2 X @ 0.1 * X", "X -> Sink @ 0.11 * X"], {"X": 100, "Sink": 0}, 50),
}
# For the peer: the same reactions, and a box that loses about 1e-8 of the mass, or less.
BOXES = {
    "SIR, N = 1000": (
        [((-1, 1), lambda S, I: 0.0005 * S * I), ((0, -1), lambda S, I: 0.25 * I)],
        (990, 310),
        lambda S, I: S + I <= 1000,
    ),
    "predator and prey": (
        [((1, 0), lambda X, Y: X), ((-1, 1), lambda X, Y: 0.005 * X * Y), ((0, -1), lambda X, Y: 0.6 * Y)],
        (700, 700),
        None,
    ),
    "SEIR, N = 200": (
        [((-1, 1, 0), lambda S, E, I: S * I / 100), ((0, -1, 1), lambda S, E, I: E), ((0, 0, -1), lambda S, E, I: I)],
        (195, 68, 64),
        lambda S, E, I: S + E + I <= 200,
    ),
    "births and a sink": ([((1, 0), lambda X, _: 0.1 * X), ((-1, 1), lambda X, _: 0.11 * X)], (290, 1130), None),
}
# Models whose first rate has a factor that changes with time.
DRIVEN = {
    "a daily drive": (["0 -> X @ 50*(1 + sin(2*pi*t/24))", "X -> 0 @ 0.3*X"], {"X": 0}, 240),
    "seasonal SIR": (
        ["I + S -> 2 I @ 3*(1 + 0.3*cos(2*pi*t/5))*S*I/200", "0 -> S @ 20", "S -> 0 @ 0.1*S", "I -> 0 @ 1.1*I"],
        {"I": 10, "S": 80},
        20,
    ),
}
DRIVEN_BOXES = {
    "a daily drive": (
        lambda t: 1 + np.sin(2 * np.pi * t / 24),
        [((1,), lambda X: 50 + 0 * X), ((-1,), lambda X: 0.3 * X)],
        (450,),
    ),
    "seasonal SIR": (
        lambda t: 1 + 0.3 * np.cos(2 * np.pi * t / 5),
        [
            ((1, -1), lambda I, S: 3 * S * I / 200),
            ((0, 1), lambda I, S: 20 + 0 * S),
            ((0, -1), lambda I, S: 0.1 * S),
            ((-1, 0), lambda I, S: 1.1 * I),
        ],
        (150, 290),
    ),
}
SMALL = {"SIS, N = 100": (["I -> 2 I @ 2 * I * (1 - I/100)", "I -> 0 @ I"], {"I": 5}, 10)}


def _ours(name: str) -> Measured:
    import momentlab as ml

    transitions, start, end = (MODELS | DRIVEN | SMALL)[name]
    first = next(iter(start))

    def work(time: float) -> list[float]:
        result = ml.transient(ml.Model(transitions, time="t" if name in DRIVEN else None), start, [time])
        return [result.mean(first)[0], result.variance(first)[0]]

    work(end / 1000)
    return timed(lambda: work(end), 2)


def _by_expm_multiply(name: str) -> Measured:
    from scipy.sparse.linalg import expm_multiply

    _, start, end = MODELS[name]
    reactions, high, keep = BOXES[name]

    def work() -> list[float]:
        states, Q = generator(reactions, [0] * len(high), high, keep)
        p = expm_multiply(end * Q, at(states, list(start.values())))
        return _summary(states[0], p)

    return timed(work)


def _by_solve_ivp(name: str) -> Measured:
    from scipy.integrate import solve_ivp

    _, start, end = DRIVEN[name]
    factor, reactions, high = DRIVEN_BOXES[name]

    def work() -> list[float]:
        states, driven = generator(reactions[:1], [0] * len(high), high)
        _, fixed = generator(reactions[1:], [0] * len(high), high)
        first = at(states, list(start.values()))
        solved = solve_ivp(
            lambda t, p: fixed @ p + factor(t) * (driven @ p), (0, end), first, t_eval=[end], rtol=1e-10, atol=1e-14
        )
        return _summary(states[0], solved.y[:, 0])

    return timed(work)


def _by_expm(name: str) -> Measured:
    from scipy.linalg import expm

    _, start, end = SMALL[name]

    def work() -> list[float]:
        states, Q = generator([((1,), lambda I: 2 * I * (1 - I / 100)), ((-1,), lambda I: I)], [0], [100])
        return _summary(states[0], expm(end * Q.toarray()) @ at(states, list(start.values())))

    return timed(work, 5)


def _summary(counts: np.ndarray, p: np.ndarray) -> list[float]:
    """The mean, the variance, and the probability that the box has lost."""
    mean = p @ counts / p.sum()
    return [mean, p @ (counts - mean) ** 2 / p.sum(), 1 - p.sum()]


def _refusal() -> Measured:
    import momentlab as ml

    def work(end: float) -> bool:
        try:
            ml.transient(ml.Model(PREDATION), {"X": 50, "Y": 100}, [end])
        except ml.ModelError:
            return True
        return False

    work(0.01)
    return timed(lambda: work(10))


def _beside(peer_name: str, solve: Callable[[str], Measured], names: Iterable[str]) -> Iterator[Row]:
    for name in names:
        ours, peer = apart(_ours, name), apart(solve, name)
        *moments, lost = peer["answer"]
        agree(
            f"a mean and a variance of {name}", lost < 1e-7 and np.allclose(ours["answer"], moments, rtol=1e-5, atol=0)
        )
        yield versus(f"`transient`, {name}; {peer_name}", ours, peer)


def rows() -> Iterator[Row]:
    yield from _beside("dense `expm`", _by_expm, SMALL)
    yield from _beside("`solve_ivp`", _by_solve_ivp, DRIVEN)
    yield from _beside("`expm_multiply`", _by_expm_multiply, MODELS)
    refusal = apart(_refusal)
    agree("that predator and prey to t = 10 is out of reach", refusal["answer"])
    yield alone("Refusing predator and prey to t = 10", refusal)
