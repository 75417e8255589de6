import math

import mpmath
import numpy as np
import pytest
import sympy as sp
from references import ALLEE, chain_rates, sis, sis_by_shooting
from tolerances import approx

import momentlab as ml


@pytest.mark.parametrize("R0, N", [(0.4, 400), (0.95, 300), (1, 400), (1.1, 500), (2, 400), (5, 10), (20, 600), (2, 2)])
@pytest.mark.slow
def test_a_chain_is_right_to_nine_digits_in_every_regime(R0, N):
    cumulants, log10_time = sis_by_shooting(R0, N)
    q = ml.quasi_stationary(sis(R0, N), extinct="I")
    assert [q.cumulant(I=k) for k in range(1, 8)] == approx(cumulants, rel=1e-9)
    assert 10 ** (q.log10_extinction_time - log10_time) == approx(1, rel=1e-9)


@pytest.mark.slow
def test_high_cumulants_and_the_time_at_a_million():
    N = 10**6
    q, series = ml.quasi_stationary(sis(2, N), "I"), ml.asymptotics(sis(2, N), terms=12)
    for k in range(1, 8):
        assert q.cumulant(I=k) == approx(float(series.cumulant(I=k).subs(sp.Symbol("N"), N)), rel=1e-9)
    # With extinction this rare, the time is the sum of the product form, which has a closed form in gamma functions.
    n = np.arange(N // 2 - 9000, N // 2 + 9000)
    steps = np.append(0, np.cumsum(np.log(2 * (1 - n[:-1] / N) * n[:-1] / n[1:])))
    with mpmath.workdps(30):
        lowest = int(n[0])
        falling = mpmath.loggamma(N) - mpmath.loggamma(N - lowest + 1)
        first = falling + (lowest - 1) * mpmath.log(mpmath.mpf(2) / N) - mpmath.log(lowest)
    from_one = float(first) + math.log(np.exp(steps).sum())
    assert q.log10_extinction_time * math.log(10) - from_one == approx(math.log(2), abs=1e-5)


def test_unbounded_chains_have_their_closed_forms():
    linear = ml.quasi_stationary(ml.Model(["X -> 2X @ 0.9 * X", "X -> 0 @ X"]), "X")
    assert [linear.mean("X"), linear.variance("X"), linear.log10_extinction_time] == approx([10, 90, 1], 1e-10)
    poisson = ml.stationary(ml.Model(["0 -> X @ 1e5", "X -> 0 @ X"]))
    assert [poisson.cumulant(X=k) for k in range(1, 8)] == approx([1e5] * 7, 1e-9)
    coin = ml.stationary(ml.Model(["A -> B @ A", "B -> A @ B"]), {"A": 5000, "B": 0})
    assert [coin.cumulant(A=3), coin.cumulant(A=3, B=1)] == approx([0, 5000 / 8], abs=1e-9)


def test_a_far_mode_behind_a_deep_valley_is_the_long_run():
    found = ml.quasi_stationary(ALLEE, "X", {"X": 1000})
    assert [found.mean("X"), found.log10_extinction_time] == approx([1994.41694741, 91.9262838313], rel=1e-11)


def with_modes(N, roots, steepness):
    """A chain whose births exceed its deaths between alternate `roots`, which are shares of N."""
    swing = " * ".join(f"({root} - X/N)" for root in roots)
    transitions = [f"X -> 2 X @ X * (1 + max(-0.9, min(3, {steepness} * {swing})))", "X -> 0 @ X"]
    return ml.Model(transitions, {"N": N}, limits={"X": "N"})


def pivots(birth, death, theta):
    """Of minus the generator, less theta. All are positive just when theta is below the least rate of decay."""
    found = [birth[0] + death[0] - theta]
    for n in range(1, len(birth)):
        found.append(birth[n] + death[n] - theta - birth[n - 1] * death[n] / found[-1])
    return found


def mean_by_elimination(birth, death, pivot):
    q = [mpmath.mpf(1)] * len(birth)
    for _ in range(2):
        for n in range(1, len(q)):
            q[n] += birth[n - 1] * q[n - 1] / pivot[n - 1]
        q[-1] /= pivot[-1]
        for n in reversed(range(len(q) - 1)):
            q[n] = (q[n] + death[n + 1] * q[n + 1]) / pivot[n]
    return float(mpmath.fdot(q, range(1, len(q) + 1)) / mpmath.fsum(q))


@pytest.mark.parametrize("seed, N", list(enumerate([60, 150, 150, 400, 400, 400, 1000, 1000, 2500, 4000])))
@pytest.mark.slow
def test_random_chains_with_several_modes_match_high_precision(seed, N):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([3, 5]))
    roots = (np.linspace(0.1, 0.9, count) + rng.uniform(-0.07, 0.07, count)).round(3)
    model = with_modes(N, roots, int(rng.uniform(10, 60)) * 10 ** (count == 5))
    found = ml.quasi_stationary(model, "X", {"X": int(rng.integers(1, N))})
    mean, log10_time = found.mean("X"), found.log10_extinction_time
    with mpmath.workdps(60 + int(log10_time)):  # the pivots cancel about as many digits as the time has
        birth, death = chain_rates(model, N)
        rate = mpmath.mpf(10) ** -mpmath.mpf(log10_time)
        below, above = (pivots(birth, death, rate * (1 + side * 1e-9)) for side in (-1, 1))
        assert min(below) > 0 > min(above)
        assert mean == approx(mean_by_elimination(birth, death, below), rel=1e-9)
    if N <= 1000:  # the general method, which a bystander calls in, must agree
        both = ml.Model([*model.transitions, "On <-> Off @ On, Off"], {"N": N}, {"X": "N"})
        found = ml.quasi_stationary(both, "X", {"X": 1, "On": 1})
        assert [found.mean("X"), found.log10_extinction_time] == approx([mean, log10_time], rel=1e-7)


def test_the_slowest_state_may_be_high_on_a_falling_chain():
    model = ml.Model(["X -> 0 @ X * (1 - 0.999 * (X == 300))"])
    assert ml.quasi_stationary(model, "X", {"X": 400}).log10_extinction_time == approx(-math.log10(0.3))


def test_schlogls_two_modes_have_their_weights():
    model = ml.Model(["2 X <-> 3 X @ 0.015*X*(X-1), X*(X-1)*(X-2)/60000", "0 <-> X @ 200, 3.5*X"])
    assert ml.stationary(model).mean("X") == approx(454.86, abs=0.005)


def test_a_tail_that_is_a_power_law():
    """Here p(n) / p(n - 1) = (n + 1) / (n + 7), so the mean is 2/4, and the fifth moment is infinite."""
    found = ml.stationary(ml.Model(["0 -> X @ X + 2", "X -> 0 @ (X + 7) * (X > 0)"]))
    assert found.mean("X") == approx(0.5, rel=1e-7)
    with pytest.warns(ml.AccuracyWarning, match="may be infinite"):
        found.moment(X=5)
