import math
import pickle
import warnings

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import EPIDEMIC, dense_generator, sis
from scipy import linalg, optimize, stats
from tolerances import approx

import momentlab as ml

EYAM = {
    "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
    "S": [254, 235, 201, 153, 121, 110, 97, 83],
    "I": [7, 14, 22, 29, 20, 8, 8, 0],
}
BEST = EPIDEMIC.with_parameters(alpha=3.2038, beta=0.019602)
QUEUE = ml.Model(["0 -> X @ a", "X -> 0 @ d * X"], {"a": 1, "d": 1})


@pytest.mark.parametrize("alpha, beta", [(3, 0.02), (1, 0.001), (100, 1), (1e-4, 1e-7), (1e4, 1e-6)])
def test_eyam_from_any_guess(alpha, beta):
    best = ml.fit(EPIDEMIC.with_parameters(alpha=alpha, beta=beta), EYAM, ["alpha", "beta"])
    assert best.parameters == approx({"alpha": 3.2038, "beta": 0.019602}, rel=3e-5)
    assert best.standard_errors == approx({"alpha": 0.29, "beta": 0.0018}, rel=0.03)
    assert best.log_likelihood == approx(-40.517992, abs=5e-7)
    assert best.log_likelihood == ml.log_likelihood(best.model, EYAM) and not best.remarks


def test_a_tiny_chance_keeps_its_digits():
    model = EPIDEMIC.with_parameters(alpha=1, beta=0.001)
    chance = math.exp(ml.log_likelihood(model, {"time": [0, 0.5], "S": [201, 153], "I": [22, 29]}))
    assert chance == approx(8.0e-49, rel=0.01, abs=0)
    found = ml.transient(model, {"S": 201, "I": 22}, [0.5], tolerance=1e-60)
    there = (found.states[:, :2] == [153, 29]).all(axis=1)
    assert found.probabilities[0, there] == approx(chance, rel=1e-9, abs=0)


@given(st.integers(0, 60), st.integers(0, 60), st.integers(-3, 2), st.integers(-2, 1), st.sampled_from([0.01, 0.7, 3]))
def test_a_step_of_a_queue_has_its_closed_form(before, after, log_a, log_d, time):
    """Those who stay are binomial, and those who come and stay are Poisson."""
    a, d = 10.0**log_a, 10.0**log_d
    with mpmath.workdps(40):
        stays = mpmath.exp(-mpmath.mpf(d) * time)
        mean = a / d * (1 - stays)
        terms = [
            mpmath.binomial(before, k)
            * stays**k
            * (1 - stays) ** (before - k)
            * mean ** (after - k)
            / mpmath.factorial(after - k)
            for k in range(min(before, after) + 1)
        ]
        expected = float(mpmath.log(mpmath.fsum(terms)) - mean)
    data = {"time": [2, 2 + time], "X": [before, after]}
    assert ml.log_likelihood(QUEUE.with_parameters(a=a, d=d), data) == approx(expected, abs=1e-7)


def test_rates_that_change_in_time():
    model = ml.Model(["0 -> X @ 10 * exp(-0.3 * t) * (1 + (t > 2))"], time="t")
    means = -np.diff(np.exp(-0.3 * np.array([1, 2, 3, 6]))) * 10 / 0.3
    expected = stats.poisson([means[0] + 2 * means[1], 2 * means[2]]).logpmf([60, 2]).sum()
    assert ml.log_likelihood(model, {"t": [1, 3, 6], "X": [0, 60, 62]}) == approx(expected, abs=1e-7)


def test_an_estimate_and_its_error_have_their_closed_form():
    best = ml.fit(ml.Model(["0 -> X @ a"], {"a": 1}), {"time": [0, 1, 4], "X": [0, 9, 36]}, "a")
    assert [best.parameters["a"], best.standard_errors["a"]] == approx([9, 1.5], rel=1e-5)


def test_a_boundary_is_said():
    with pytest.warns(ml.AccuracyWarning, match="a is best at 0"):
        best = ml.fit(QUEUE, {"time": [0, 1, 2, 5, 9], "X": [20, 9, 3, 0, 0]}, ["a", "d"])
    assert best.parameters["a"] < 1e-4 and math.isnan(best.standard_errors["a"]) and best.standard_errors["d"] > 0
    with pytest.warns(ml.AccuracyWarning, match="d is best at ever higher"):
        ml.fit(ml.Model(["X -> 0 @ d*X"], {"d": 1}), {"time": [0, 1], "X": [20, 0]}, "d")
    shares = ml.Model(["0 -> A @ 5 * p", "0 -> B @ 5 * (1 - p)"], {"p": 0.5})
    with pytest.warns(ml.AccuracyWarning, match="just beyond p = (1|0.999)"):
        ml.fit(shares, {"time": [0, 2], "A": [0, 9], "B": [0, 0]}, "p")


@pytest.mark.parametrize("contact", ["b * c", "(b + c / 50)"])
@pytest.mark.slow
def test_parameters_that_cannot_be_told_apart_are_named(contact):
    model = ml.Model([f"S + I -> 2 I @ {contact} * S * I", "I -> 0 @ alpha * I"], {"alpha": 1, "b": 0.01, "c": 1})
    outbreak = {"time": [0, 0.5, 1], "S": [50, 44, 37], "I": [7, 9, 10]}
    alpha_error = ml.fit(EPIDEMIC, outbreak, ["alpha", "beta"]).standard_errors["alpha"]
    with pytest.warns(ml.AccuracyWarning, match="cannot tell b and c apart"):
        best = ml.fit(model, outbreak, ["alpha", "b", "c"])
    assert best.standard_errors["alpha"] == approx(alpha_error, rel=0.01) and math.isnan(best.standard_errors["b"])


def test_a_negative_rate_within_reach_is_said():
    with pytest.warns(ml.AccuracyWarning, match="taken as 0"):
        ml.log_likelihood(sis(5, 20.5), {"time": [0, 1], "I": [15, 17]})


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"S": [254, 235, 240, 153, 121, 110, 97, 83]}, "step to row 3, from S = 235, I = 14 to S = 240.*impossible"),
        ({"I": [7, 14, 22, 29, 20, 80, 8, 0]}, "step to row 6.*impossible"),
        ({"I": [7, 14, 22, 29, 20, 0, 8, 0]}, "step to row 7.*impossible"),
        ({"I": [7, 14, 22.5, 29, 20, 8, 8, 0]}, "row 3, I must be a whole number"),
        ({"I": [7, 14, math.inf, 29, 20, 8, 8, 0]}, "row 3, I must be a finite number"),
        ({"time": [0, 0.5, 0.5, 1.5, 2, 2.5, 3, 4]}, "must increase, but row 3"),
        ({"I": [7, 14]}, "differ in length"),
    ],
)
def test_bad_data_are_named_by_their_row(changes, words):
    for call in (ml.log_likelihood, lambda model, data: ml.fit(model, data, "alpha")):
        with pytest.raises(ml.ModelError, match=words):
            call(BEST, EYAM | changes)


def test_missing_columns_and_parameters():
    with pytest.raises(ml.ModelError, match="no column 'I'.*also have 'sick'"):
        ml.log_likelihood(BEST, {"time": EYAM["time"], "S": EYAM["S"], "sick": EYAM["I"]})
    with pytest.raises(ml.ModelError, match="Did you mean 'beta'"):
        ml.fit(BEST, EYAM, ["betta"])
    with pytest.raises(ml.ModelError, match="cannot be read"):
        ml.log_likelihood(BEST, "no-such-file.csv")


def test_every_form_of_the_data_gives_the_same(tmp_path):
    frame = pd.DataFrame(EYAM)
    text = frame.rename(columns=str.lower).to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "eyam.csv").write_text(f"Peste à Eyam;;\n;;\n{text}\n;;\n", encoding="utf-16")
    with_recovered = frame.assign(R=261 - frame.S - frame.I)
    for data in (frame, frame.set_index("time"), with_recovered, tmp_path / "eyam.csv", str(tmp_path / "eyam.csv")):
        assert ml.log_likelihood(BEST, data) == approx(ml.log_likelihood(BEST, EYAM), abs=1e-10)


@pytest.mark.parametrize("rate, start, time, best", [("exp(a)", -1e-3, 100, math.log(0.1)), ("a", 0, 1e4, 1e-3)])
def test_a_start_at_or_below_zero_sets_no_scale(rate, start, time, best):
    found = ml.fit(ml.Model([f"0 -> X @ {rate}"], {"a": start}), {"time": [0, time], "X": [0, 10]}, "a")
    assert found.parameters["a"] == approx(best, rel=1e-4)
    assert found.standard_errors["a"] == approx((1 if start else best) / math.sqrt(10), rel=1e-3)


def test_a_parameter_that_acts_in_whole_steps_is_said_not_to_be_fitted():
    model = ml.Model(["X -> 2 X @ r * X", "X -> 0 @ 0.2 * X"], {"r": 1, "K": 60.5}, limits={"X": "K"})
    with pytest.warns(ml.AccuracyWarning, match="K does not change the likelihood"):
        best = ml.fit(model, {"time": range(6), "X": [5, 9, 17, 26, 38, 43]}, ["r", "K"])
    assert best.standard_errors["r"] > 0.01


def test_a_very_long_gap_forgets_the_start():
    found = ml.log_likelihood(QUEUE.with_parameters(a=5), {"time": [0, 1e4], "X": [5, 7]})
    assert found == approx(stats.poisson(5).logpmf(7), abs=1e-8)


@pytest.mark.parametrize(
    "rate, end, mean", [("min(t, 1)", 3.3, 2.8), ("max(0, sin(t))", 10, 4), ("sqrt(t)", 4, 16 / 3)]
)
def test_a_rate_with_a_corner(rate, end, mean):
    found = ml.log_likelihood(ml.Model([f"0 -> X @ {rate}"], time="t"), {"time": [0, end], "X": [0, 5]})
    assert found == approx(stats.poisson(mean).logpmf(5), abs=1e-6)


def test_a_step_that_needs_a_long_detour():
    gate = ["0 -> X @ 50 * (G == 0)", "0 -> G @ (X >= 100) * (G == 0)", "X -> 0 @ 50 * X * G"]
    found = ml.log_likelihood(ml.Model(gate), {"time": [0, 3], "X": [0, 0], "G": [0, 1]})
    exact = ml.transient(ml.Model(gate), {}, [3])
    assert math.exp(found) == approx(exact.probabilities[0, (exact.states == [0, 1]).all(axis=1)], rel=1e-7)


@pytest.mark.parametrize("factor", ["1", "(1 + cos(t))"])
def test_a_chance_near_the_smallest_float(factor):
    mean = 0.1 if factor == "1" else 0.05 * (2 + math.sin(2))
    model = ml.Model([f"0 -> X @ 0.05 * {factor}"], time="t")
    found = ml.log_likelihood(model, {"time": [0, 2], "X": [0, 110]})
    assert found == approx(stats.poisson(mean).logpmf(110), abs=1e-7) and found < math.log(1e-260)


def test_a_step_among_many_states():
    model = ml.Model(["X -> 2 X @ X", "X + Y -> 2 Y @ 0.005 * X * Y", "Y -> 0 @ 0.6 * Y"])
    found = ml.log_likelihood(model, {"time": [0, 1], "X": [305, 172], "Y": [213, 392]})
    assert found == approx(-8.222598056, abs=1e-9)  # by SciPy's expm_multiply, as in the benchmarks


def test_a_population_that_failed_to_grow():
    """Nearly all the probability is at counts in the millions, and has no bearing on the step."""
    found = ml.log_likelihood(ml.Model(["X -> 2 X @ 2*X", "X -> 0 @ X"]), {"time": [0, 15], "X": [1, 1]})
    assert found == approx(15 - 2 * math.log(2 * math.exp(15) - 1), abs=1e-8)


def test_a_tiny_rate_that_changes_fast():
    found = ml.log_likelihood(ml.Model(["0 -> X @ exp(-t^2)"], time="t"), {"t": [20, 21], "X": [0, 1]})
    assert found == approx(float(mpmath.log(mpmath.sqrt(mpmath.pi) / 2 * mpmath.erfc(20))), abs=1e-7)


def test_a_rate_that_is_negative_only_between_two_rows_is_said():
    with pytest.warns(ml.AccuracyWarning, match="taken as 0"):
        found = ml.log_likelihood(ml.Model(["X -> 0 @ X * cos(t)"], time="t"), {"t": [0, 2 * math.pi], "X": [20, 3]})
    assert found == approx(stats.binom(20, math.exp(-2)).logpmf(3), abs=1e-8)


def test_a_long_series_shares_its_columns_and_agrees_with_a_dense_exponential():
    model = sis(2, 60)
    times = np.cumsum(np.random.default_rng(2).choice([0.25, 1], 600))
    counts = ml.simulate(model, {"I": 30}, times, 2, seed=3).counts("I")[0]
    counts[300] = 59  # a step too rare for a shared column, which must be found alone
    times[300:] -= np.diff(times)[299] - 0.125
    _, generator = dense_generator(model, [60])
    gaps = np.diff(times)
    # A Poisson mixture has no subtraction, so it keeps the digits of tiny entries.
    tick = np.eye(61) + generator / 100
    matrices = {
        gap: sum(stats.poisson.pmf(k, 100 * gap) * np.linalg.matrix_power(tick, k) for k in range(260))
        for gap in set(gaps)
    }
    assert matrices[1] == approx(linalg.expm(generator), abs=1e-13)
    expected = sum(math.log(matrices[gap][b, a]) for gap, a, b in zip(gaps, counts, counts[1:]))
    assert ml.log_likelihood(model, {"time": times, "I": counts}) == approx(expected, abs=1e-7)


def poisson_steps(counts, cumulative_rate):
    """The log-likelihood of arrivals that are counted at whole times, from the integral of their rate."""
    return stats.poisson.logpmf(np.diff(counts), np.diff(cumulative_rate)).sum()


def test_the_phase_of_a_season():
    times, counts = np.arange(7), [0, 13, 28, 39, 45, 50, 58]
    truth = optimize.minimize_scalar(
        lambda c: -poisson_steps(counts, 10 * times - 5 * np.cos(times + c)), bounds=(0, 1)
    )
    model = ml.Model(["0 -> X @ 10*(1 + 0.5*sin(t + c))"], {"c": 0.57}, time="t")
    assert ml.fit(model, {"time": times, "X": counts}, "c").parameters["c"] == approx(truth.x, rel=1e-4)


@pytest.mark.parametrize("guess", [3, 3.9])
@pytest.mark.slow
def test_at_a_kink_the_error_comes_from_the_profile(guess):
    times, counts = np.array([0, 3, 4, 5, 8]), [0, 24, 34, 35, 41]

    def loss(c):
        return np.subtract(*(poisson_steps(counts, 8 * times - 6 * (times - x).clip(0)) for x in (4, c)))

    low, high = (optimize.brentq(lambda c: loss(c) - 1.9207, 4, end) for end in (3, 5))
    model = ml.Model(["0 -> X @ 8 - 6*(t >= c)"], {"c": guess}, time="t")
    with pytest.warns(ml.AccuracyWarning, match=r"far from quadratic in c.* 3\.46. to 4\.46"):
        best = ml.fit(model, {"time": times, "X": counts}, "c")
    assert best.parameters["c"] == approx(4, rel=1e-4)
    assert best.standard_errors["c"] == approx((high - low) / 3.92, rel=5e-3)


@pytest.mark.parametrize("day", [60, 6000])
def test_a_sharp_parameter_far_from_zero(day):
    times, counts = np.arange(3), [31, 85, 134]

    def cost(c):
        return -poisson_steps(counts, times + 60 * math.sqrt(2 * math.pi) * stats.norm.cdf(times - c))

    peak = optimize.minimize_scalar(cost, bounds=(0, 2)).x
    error = 0.01 / math.sqrt(cost(peak + 0.01) - 2 * cost(peak) + cost(peak - 0.01))
    model = ml.Model(["0 -> X @ 1 + 60*exp(-(t - c)^2/2)"], {"c": day + 0.5}, time="t")
    best = ml.fit(model, {"time": day + times, "X": counts}, "c")
    assert best.parameters["c"] - day == approx(peak, rel=1e-3) and not best.remarks
    assert best.standard_errors["c"] == approx(error, rel=0.01)


def fit_a_switch(counts, guess):
    """A fit of the time at which a rate falls, with its maximum and 95% interval from a grid of Poisson likelihoods."""
    times, grid = np.arange(9), np.linspace(0, 8, 2401)
    means = np.diff(8 * times - 6 * (times - grid[:, None]).clip(0))
    logs = stats.poisson.logpmf(np.diff(counts), means).sum(axis=1)
    model = ml.Model(["0 -> X @ 8 - 6*(t >= c)"], {"c": guess}, time="t")
    with warnings.catch_warnings(action="ignore", category=ml.AccuracyWarning):  # its text is in the remarks
        best = ml.fit(model, {"time": times, "X": counts}, "c")
    return best, grid[logs.argmax()], np.ptp(grid[logs > logs.max() - 1.9207]) / 3.92


def test_a_kink_beyond_one_standard_error():
    """The curvature alone gives 0.29."""
    best, peak, error = fit_a_switch([0, 8, 16, 24, 31, 34, 37, 39, 41], 4.2)
    assert best.parameters["c"] == approx(peak, rel=1e-4) and "far from quadratic" in best.remarks[0]
    assert best.standard_errors["c"] == approx(error, rel=0.01) and error > 0.4


def test_a_higher_maximum_that_the_profile_meets_is_taken():
    """The search first ends on a lower maximum, at 3.5."""
    best, peak, _ = fit_a_switch([0, 8, 16, 19, 24, 26, 28, 30, 32], 3.6)
    assert best.parameters["c"] == approx(peak, rel=1e-3) and peak < 3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_error_of_a_random_switch_agrees_with_its_likelihood(seed):
    rng = np.random.default_rng(seed)
    times, switch = np.arange(9), rng.uniform(2, 6)
    arrivals = rng.poisson(np.diff(8 * times - 6 * (times - switch).clip(0)))
    best, peak, error = fit_a_switch([0, *arrivals.cumsum()], switch)
    assert best.parameters["c"] == approx(peak, rel=2e-3)  # the spacing of the grid
    # A curvature is accepted if it is within about a third of what the profile gives.
    assert best.standard_errors["c"] == approx(error, rel=0.02 if best.remarks else 0.35)


def test_a_fit_can_be_pickled():
    best = ml.fit(QUEUE, {"day": [0, 1, 2], "X": [0, 9, 12]}, "a")
    copy = pickle.loads(pickle.dumps(best))
    assert repr(copy) == repr(best) and ml.log_likelihood(copy.model, copy.data) == best.log_likelihood


def test_a_positive_parameter_within_one_standard_error_of_zero_keeps_that_error():
    """The likelihood is quadratic in the parameter, though not in its logarithm."""
    best = ml.fit(ml.Model(["0 -> X @ 100 + a"], {"a": 1}), {"time": [0, 1], "X": [0, 103]}, "a")
    assert [best.parameters["a"], best.standard_errors["a"]] == approx([3, math.sqrt(103)], rel=1e-3)
