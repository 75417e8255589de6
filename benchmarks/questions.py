"""`first_passage` beside the plain SciPy way."""

from collections.abc import Iterator

import numpy as np

from .generators import Reaction, at, generator
from .harness import Measured, Row, agree, apart, timed, versus

SIR = ["S + I -> 2 I @ beta * S * I", "I -> 0 @ alpha * I"]


def sir_reactions(alpha: float, beta: float) -> list[Reaction]:
    return [((-1, 1), lambda S, I: beta * S * I), ((0, -1), lambda S, I: alpha * I)]


def _final_size(N: int) -> Measured:
    import momentlab as ml

    def work(size: int) -> list[float]:
        end = ml.first_passage(ml.Model(SIR, {"alpha": 1, "beta": 2 / size}), {"S": size - 1, "I": 1}, "I == 0")
        return [end.mean("S"), end.mean_time]

    work(10)
    return timed(lambda: work(N), 2)


def _final_size_by_spsolve(N: int) -> Measured:
    from scipy.sparse.linalg import spsolve

    def work() -> list[float]:
        states, Q = generator(sir_reactions(1, 2 / N), (0, 1), (N - 1, N), lambda S, I: S + I <= N)
        times = spsolve(-Q.tocsc(), at(states, (N - 1, 1)))
        return [times @ (states[0] * (states[1] == 1)), times.sum()]

    return timed(work, 2)


def _extinction(N: int) -> Measured:
    import momentlab as ml

    def work(size: int) -> float:
        model = ml.Model(["I -> 2 I @ 2 * I * (1 - I/N)", "I -> 0 @ I"], {"N": size})
        return ml.first_passage(model, {"I": 1}, "I == 0").log10_mean_time

    work(10)
    return timed(lambda: work(N), 2)


def _growth(work: str, small: Measured, large: Measured) -> Row:
    growth = large["seconds"] / small["seconds"]
    return Row(work, f"{growth:.1f}", f"{large['megabytes']:.0f}")


def rows() -> Iterator[Row]:
    ours, peer = apart(_final_size, 1500), apart(_final_size_by_spsolve, 1500)
    agree("the final size and the duration", np.allclose(ours["answer"], peer["answer"], rtol=1e-8, atol=0))
    yield versus("`first_passage`, SIR, N = 1500; `spsolve`", ours, peer)
    yield _growth("`first_passage`, SIR: time at ten times the states", apart(_final_size, 474), ours)
    small, large = apart(_extinction, 10**5), apart(_extinction, 10**6)
    yield _growth("`first_passage`, SIS: time at N = 1e6 over that at 1e5", small, large)
