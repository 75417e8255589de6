"""The long run, beside SciPy's eigenvalue routines and linear solvers."""

import math
from collections.abc import Iterator

import numpy as np

from .generators import at, generator
from .harness import Measured, Row, agree, alone, apart, in_release, timed, versus

SIR = ["0 -> S @ N", "S -> 0 @ S", "S + I -> 2 I @ alpha * R0 * S * I / N", "I -> 0 @ alpha * I"]
N_SIR = 1600
CASCADE = ["0 -> A @ 30", "A -> B @ A", "B -> C @ B", "C -> 0 @ C"]
CONTROLLER = ["X -> 0 @ 2*X", "0 -> Z1 @ 2", "Z1 -> Z1 + X @ Z1", "X -> X + Z2 @ X", "Z1 + Z2 -> 0 @ 5*Z1*Z2"]


def _sis(R0: float, N: int) -> Measured:
    import momentlab as ml

    def work(size: int) -> tuple[float, float, float]:
        model = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": R0, "N": size})
        q = ml.quasi_stationary(model, extinct="I")
        return q.mean("I"), q.variance("I"), q.log10_extinction_time

    work(10)
    return timed(lambda: work(N), 5)


def _sis_by_eigenvalue(R0: float, N: int) -> Measured:
    from scipy.linalg import eigh_tridiagonal

    def work() -> tuple[float, float]:
        n = np.arange(1.0, N + 1)
        birth = R0 * n * (1 - n / N)
        value, _ = eigh_tridiagonal(birth + n, -np.sqrt(birth[:-1] * n[1:]), select="i", select_range=(0, 0))
        return value[0]

    return timed(work, 3)


def _sir() -> Measured:
    import momentlab as ml

    solve = ml.quasi_stationary

    def work() -> list[float]:
        q = solve(ml.Model(SIR, {"R0": 2, "alpha": 2, "N": N_SIR}), extinct="I")
        return [q.mean("S"), q.mean("I"), q.variance("S"), q.cumulant(S=1, I=1), q.variance("I")]

    return timed(work, 2)


def _sir_by_eigs() -> Measured:
    from scipy import sparse
    from scipy.sparse.linalg import eigs

    def work() -> list[float]:
        # The means are N/2 and N/4, and the variances N and 3N/4.
        spans = [(N_SIR // 2, round(8 * math.sqrt(N_SIR))), (N_SIR // 4, round(8 * math.sqrt(0.75 * N_SIR)))]
        S, I = (x.ravel() for x in np.meshgrid(*(np.arange(m - w, m + w + 1) for m, w in spans), indexing="ij"))
        here, width, entries = np.arange(len(S)), np.ptp(I) + 1, []
        for dS, dI, rate in [(1, 0, N_SIR + 0.0 * S), (-1, 0, 1.0 * S), (-1, 1, 4 * S * I / N_SIR), (0, -1, 2.0 * I)]:
            ok = (S.min() <= S + dS) & (S.max() >= S + dS) & (I.min() <= I + dI) & (I.max() >= I + dI)
            entries += [(rate[ok], here[ok] + dS * width + dI, here[ok]), (-rate[ok], here[ok], here[ok])]
        values, rows, columns = map(np.concatenate, zip(*entries))
        q = eigs(sparse.csc_array((values, (rows, columns))), k=1, sigma=1e-6)[1][:, 0].real
        q /= q.sum()
        s, i = S - q @ S, I - q @ I
        return [q @ S, q @ I, q @ s**2, q @ (s * i), q @ i**2]

    return timed(work, 2)


def _stationary(transitions: list[str]) -> Measured:
    import momentlab as ml

    def work(model: list[str]) -> list[float]:
        result = ml.stationary(ml.Model(model))
        return [result.mean(result.model.species[0]), result.variance(result.model.species[0])]

    work(["0 -> A @ 1", *CASCADE[1:]])
    return timed(lambda: work(transitions))


def _cascade_by_bicgstab() -> Measured:
    from scipy import sparse
    from scipy.sparse.linalg import bicgstab

    reactions = [
        ((1, 0, 0), lambda A, B, C: 30 + 0 * A),
        ((-1, 1, 0), lambda A, B, C: A),
        ((0, -1, 1), lambda A, B, C: B),
        ((0, 0, -1), lambda A, B, C: C),
    ]

    def work() -> list[float]:
        states, Q = generator(reactions, [0] * 3, [78] * 3)
        centre = at(states, [30] * 3)
        # One state's equation gives way to the condition that it holds the weight 1.
        matrix = sparse.diags_array(centre) - sparse.diags_array(1 - centre) @ Q
        p, _ = bicgstab(matrix, centre, np.ones(len(centre)), rtol=1e-11, M=sparse.diags_array(1 / matrix.diagonal()))
        mean = p @ states[0] / p.sum()
        return [mean, p @ (states[0] - mean) ** 2 / p.sum()]

    return timed(work)


def _three_species() -> Iterator[Row]:
    ours, peer, before = apart(_stationary, CASCADE), apart(_cascade_by_bicgstab), in_release(_stationary, CASCADE)
    answers = [side["answer"] for side in (ours, peer, before)]
    agree(f"that the cascade is Poisson: {answers}", np.allclose(answers, 30, rtol=1e-8, atol=0))
    yield versus("`stationary`, a cascade of three species; `bicgstab`", ours, peer)
    yield versus("`stationary`, a cascade of three species; the last release", ours, before, outside=False)
    ours = apart(_stationary, CONTROLLER)
    agree("the controller's mean and its set point", math.isclose(ours["answer"][0], 2, rel_tol=1e-9))
    yield alone("`stationary`, an antithetic controller", ours)


def rows() -> Iterator[Row]:
    N = 10**6
    ours, peer, large = apart(_sis, 2, N), apart(_sis_by_eigenvalue, 2, N), apart(_sis, 2, 10 * N)
    # For R0 = 2 the time is sqrt(2 pi / N) R0 / (R0 - 1)^2 exp(N (log R0 - 1 + 1/R0)), to a relative 1/N.
    expected = math.log10(2 * math.sqrt(2 * math.pi / N)) + N * (math.log(2) - 0.5) / math.log(10)
    agree("the SIS time to extinction and its asymptotic formula", abs(ours["answer"][2] - expected) < 1e-4)
    yield versus("`quasi_stationary`, SIS, R0 = 2, N = 1e6; `eigh_tridiagonal`", ours, peer)
    growth = large["seconds"] / ours["seconds"]
    yield Row("`quasi_stationary`, SIS: time at N = 1e7 over that at 1e6", f"{growth:.1f}", f"{large['megabytes']:.0f}")
    ours, peer = apart(_sis, 1, N), apart(_sis_by_eigenvalue, 1, N)
    agree(
        "the SIS rate of extinction at threshold", math.isclose(10 ** -ours["answer"][2], peer["answer"], rel_tol=1e-5)
    )
    yield versus("the same at R0 = 1", ours, peer)
    ours, peer = apart(_sir), apart(_sir_by_eigs)
    agree("the SIR cumulants to 6 digits", np.allclose(ours["answer"], peer["answer"], rtol=5e-7, atol=0))
    yield versus(f"`quasi_stationary`, SIR, N = {N_SIR}; `eigs`", ours, peer)
    yield from _three_species()
