import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import ALLEE, DIMERS, EPIDEMIC, SIR, dense_generator, sis
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import expit, ive
from tolerances import approx

import momentlab as ml


@pytest.mark.parametrize("extinct", [None, "I"])
@pytest.mark.parametrize("times", [[0, 0.1, 0.1, 2], [0.5, 400]])
@pytest.mark.slow
def test_transients_match_the_matrix_exponential(extinct, times):
    model = SIR.with_parameters(R0=3, alpha=1, N=4)
    counts, Q = dense_generator(model, [26, 26], alive=lambda state: not extinct or state[1] > 0)
    found = ml.transient(model, {"S": 5, "I": 2}, times, extinct)
    for k, time in enumerate(times):
        p = expm(Q * time) @ (counts == [5, 2]).all(axis=1)
        moments = p @ np.column_stack([counts[:, 0], counts.prod(axis=1)]) / p.sum()
        assert [found.mean("S")[k], found.moment(S=1, I=1)[k]] == approx(moments, rel=1e-7, abs=1e-10)
        assert found.survival[k] == approx(p.sum(), 1e-7)


@pytest.mark.parametrize("R0", [0.5, 1, 2])
def test_times_far_apart_end_on_the_quasi_stationary_distribution(R0):
    found = ml.transient(sis(R0, 400), {"I": 5}, [0, 1, 1e6], extinct="I")
    assert found.variance("I")[-1] == approx(ml.quasi_stationary(sis(R0, 400), "I").variance("I"), 1e-8)


def test_slow_extinction_is_followed():
    q, times = ml.quasi_stationary(sis(2, 80), "I"), np.array([1e3, 1e6, 1e7])
    means = ml.transient(sis(2, 80), {"I": 40}, times).mean("I")
    assert means == approx(q.mean("I") * np.exp(-times / 10**q.log10_extinction_time), 1e-5)


def test_a_window_grows_and_reports_what_it_cut():
    yule = ml.Model(["X -> 2X @ X"])
    assert ml.transient(yule, {"X": 1}, [1, 6]).variance("X")[1] == approx(math.exp(12) - math.exp(6), 1e-7)
    rough = ml.transient(yule, {"X": 1}, [5], tolerance=1e-3)
    assert 1e-12 < stats.geom(math.exp(-5)).sf(rough.states.max()) <= 1.01 * rough.truncation_error[0] < 1e-2


def test_a_ceiling_is_not_taken_for_a_cut_tail():
    found = ml.transient(DIMERS.with_parameters(N=100), {"P": 90, "P2": 5}, [0.1, 0.2, 1.5])
    assert found.variance("P") == approx(4 * found.variance("P2"))


def test_a_limit_that_is_seldom_reached_is_not_taken_for_a_cut_tail():
    found = ml.transient(ml.Model(["0 -> X @ 0.05 * (1 + sin(t))"], limits={"X": 5}, time="t"), {}, [1])
    counts = np.arange(30)
    p = stats.poisson(0.05 * (2 - math.cos(1))).pmf(counts)
    assert found.moment(X=8) == approx([p @ np.minimum(counts, 5) ** 8])  # and no warning


def test_rare_extinction_keeps_its_digits_over_a_long_time():
    tau = 10 ** ml.quasi_stationary(sis(2, 200), "I").log10_extinction_time
    survival = ml.transient(sis(2, 200), {"I": 100}, [1e3, 1e9], "I").survival
    assert survival[0] - survival[1] == approx(1e9 / tau, 1e-3)
    with pytest.warns(ml.AccuracyWarning, match="rounding may have moved"):
        ml.transient(sis(2, 400), {"I": 1}, [1e9])


def test_prey_that_may_escape_their_predators_are_refused():
    model = ml.Model(["X -> 2 X @ X", "X + Y -> 2 Y @ X*Y/50", "Y -> 0 @ Y"])
    with pytest.raises(ml.ModelError, match="beyond the limit"):
        ml.transient(model, {"X": 50, "Y": 40}, [0, 1, 20], max_states=100_000)


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1e-6]))
def test_the_truncation_error_is_a_true_bound(seed, tolerance):
    """Immigration, conversion and decay from nothing give independent Poisson counts."""
    rng = np.random.default_rng(seed)
    k, time = int(rng.integers(20, 300)), rng.uniform(0.3, 2)
    found = ml.transient(ml.Model([f"0 -> A @ {k}", "A -> B @ A", "B -> 0 @ B"]), {}, [time], tolerance=tolerance)
    a = k * (1 - math.exp(-time))
    truth = stats.poisson([a, a - k * time * math.exp(-time)]).pmf(found.states).prod(axis=1)
    missing = (truth - found.probabilities[0]).clip(0).sum() + 1 - truth.sum()
    assert missing - 1e-13 <= found.truncation_error[0] <= tolerance


def test_a_large_epidemic_is_followed_in_its_band():
    found = ml.transient(EPIDEMIC.with_parameters(beta=0.0005), {"S": 990, "I": 10}, [40])
    assert [found.mean("S")[0], found.variance("S")[0]] == approx([217.285276, 1961.533139], abs=1e-6)
    assert found.truncation_error[0] <= 1e-10


def test_rare_survival_comes_from_a_far_mode():
    """From five individuals the chance of growing is about 1e-35, and after t = 100 only such runs are left."""
    model = ALLEE.with_parameters(N=400)
    found = ml.transient(model, {"X": 5}, [10, 200, 1e6], "X")
    assert found.mean("X")[0] < 1.1
    assert found.mean("X")[1:] == approx(ml.quasi_stationary(model, "X", {"X": 5}).mean("X"), rel=1e-8)
    assert found.survival[1] == approx(ml.first_passage(model, {"X": 5}, "X >= 400").probability, rel=1e-6)


def test_a_far_mode_that_cannot_be_followed_is_warned_of():
    with pytest.warns(ml.AccuracyWarning, match="may come from reaching X = 19998"):
        ml.transient(ALLEE.with_parameters(N=20000), {"X": 5}, [1000], "X")


@pytest.mark.parametrize(
    "rate, mean",
    [
        ("10*exp(-0.3*t)", 31.673764),
        ("1 + 1e4*exp(-((t - 5.3)/1e-3)^2)", 10 + 10 * math.sqrt(math.pi)),
        ("1e5*(7 <= t < 7.0001)", 10),
        ("300*(sin(2*pi*t) > 0.9999)", 3000 * math.acos(0.9999) / math.pi),
    ],
)
def test_immigration_at_a_changing_rate_is_poisson(rate, mean):
    found = ml.transient(ml.Model([f"0 -> X @ {rate}"], time="t"), {}, [10])
    assert [found.mean("X")[0], found.variance("X")[0]] == approx([mean, mean], rel=1e-7)


@pytest.mark.parametrize("extinct", [None, "I"])
def test_a_seasonal_epidemic_matches_a_dense_solution(extinct):
    beta = "0.2 * (1 + 0.5 * cos(2 * pi * t)) * (1 - 0.6 * (t >= 1.3))"
    model = ml.Model(["S + I -> 2 I @ beta * S * I", "I -> 0 @ I"], {"beta": beta}, time="t")
    counts, infection = dense_generator(ml.Model(["S + I -> 2 I @ S * I"]), [10, 12])
    recovery = np.kron(np.eye(11), dense_generator(ml.Model(["I -> 0 @ I"]), [12])[1])
    p = 1.0 * (counts == [10, 2]).all(axis=1)
    for span, cut in [((0, 1.3), 1), ((1.3, 3), 0.4)]:

        def slope(t, p, cut=cut):
            return (0.2 * cut * (1 + 0.5 * np.cos(2 * np.pi * t)) * infection + recovery) @ p

        p = solve_ivp(slope, span, p, rtol=1e-11, atol=1e-14).y[:, -1]
    p *= counts[:, 1] > 0 if extinct else 1
    found = ml.transient(model, {"S": 10, "I": 2}, [3], extinct)
    assert [found.mean("S")[0], found.survival[0]] == approx([p @ counts[:, 0] / p.sum(), p.sum()], rel=1e-8)


def test_a_rate_that_turns_negative_in_time_is_named():
    with pytest.raises(ml.ModelError, match=r"negative rate .* t = 3\.1"):
        ml.transient(ml.Model(["0 -> X @ 10*sin(t)"], time="t"), {}, [10])


def test_going_on_from_a_result_is_the_same_as_not_stopping():
    early = ml.transient(EPIDEMIC, {"S": 40, "I": 3}, [0, 2])
    later = ml.transient(EPIDEMIC, early, [0, 5])
    whole = ml.transient(EPIDEMIC, {"S": 40, "I": 3}, [2, 7])
    assert later.variance("S + I") == approx(whole.variance("S + I"), rel=1e-9)


def test_a_start_may_hold_several_conserved_totals():
    poisson = ml.stationary(ml.Model(["0 <-> A @ 12, A"]))
    found = ml.transient(ml.Model(["A <-> B @ A, 2*B"]), poisson, [0, 50])
    assert found.marginal("B")[1, :15] == approx(stats.poisson(4).pmf(range(15)), abs=1e-10)
    with pytest.raises(ml.ModelError, match="gives a probability to A = 6.*above a limit"):
        ml.transient(ml.Model(["A -> 0 @ A"], limits={"A": 5}), ml.stationary(ml.Model(["0 -> A @ 6 - A"])), [1])
    with pytest.raises(ml.ModelError, match="Only solve can start from a closure's"):
        ml.transient(sis(2, 50), ml.moment_equations(sis(2, 50), 2).close("normal").solve({"I": 20}, [1]), [1])


def test_a_small_models_marginal_has_every_count():
    assert ml.transient(sis(2, 30), {"I": 1}, [1e-3]).marginal("I").shape == (1, 31)


def test_the_pace_before_a_switch_says_nothing_of_the_time_after_it():
    model = ml.Model(["0 <-> X @ 1000 * (t < 1), 1000 * X * (t < 1)"], time="t")
    assert ml.transient(model, {}, [1, 1e11]).mean("X") == approx([1, 1])


@pytest.mark.slow
def test_a_far_mode_is_not_lost_when_rates_change():
    def survivors(factor):
        model = ml.Model([f"{ALLEE.transitions[0]} * {factor}", ALLEE.transitions[1]], {"N": 200}, time="t")
        return ml.transient(model, {"X": 2}, [100], "X").mean("X")

    assert survivors("(1 + 1e-9 * (t > 50))") == approx(194.129, abs=1e-3)
    assert survivors("(1 + 1e-9 * t)") == approx(194.129, abs=1e-3)


def test_one_molecule_among_many_states():
    ring = ml.Model([f"X{i} -> X{(i + 1) % 9} @ X{i}" for i in range(9)])
    assert ml.transient(ring, {"X0": 1}, [3]).mean("X8") == approx(stats.poisson(3).pmf([8, 17, 26]).sum())
    assert ml.stationary(ring, {"X0": 1}).mean("X8") == approx(1 / 9)


def poisson_mean(births, death, end, switches=()):
    """Of an immigration-death process from 0, by quadrature."""
    return quad(lambda t: births(t) * math.exp(-death * (end - t)), 0, end, points=switches, epsrel=1e-12, limit=500)[0]


@pytest.mark.parametrize("steepness", [10, -10, 1000])
def test_a_switch_so_steep_that_exp_overflows(steepness):
    model = ml.Model([f"0 -> X @ 30/(1 + exp(-({steepness})*(t - 80)))", "X -> 0 @ 0.3*X"], time="t")
    mean = poisson_mean(lambda t: 30 * expit(steepness * (t - 80)), 0.3, 100, 80 + np.array([-30, 0, 30]) / steepness)
    assert ml.transient(model, {}, [100]).variance("X") == approx([mean], rel=1e-8)
    assert ml.moment_equations(model, 1).close("normal").solve({}, [100]).mean("X") == approx([mean], rel=1e-8)


def test_the_advice_on_an_overflow_works():
    with pytest.raises(ml.ModelError, match="no finite value near t = .*other sign"):
        ml.transient(ml.Model(["0 -> X @ exp(10*t - 81) / (1 + exp(10*t - 81))"], time="t"), {}, [200])
    found = ml.transient(ml.Model(["0 -> X @ 1 / (1 + exp(81 - 10*t))"], time="t"), {}, [200])
    assert found.mean("X") == approx([191.9], rel=1e-9)


def test_rates_that_change_far_more_slowly_than_the_process():
    found = ml.transient(ml.Model(["0 -> X @ 1e5*(2 + sin(t))", "X -> 0 @ 1e4*X"], time="t"), {}, [3])
    assert found.variance("X") == approx([20 + 1e5 * (1e4 * math.sin(3) - math.cos(3)) / (1e8 + 1)], rel=1e-8)


@pytest.mark.parametrize("rate, end", [("20", 1e5), ("20 * (1 + sin(t))", 2)], ids=["long steps", "changing rates"])
def test_a_small_tolerance_gives_rare_states_their_digits(rate, end):
    found = ml.transient(ml.Model([f"0 -> X @ {rate}", "X -> 0 @ X"], time="t"), {}, [end], tolerance=1e-60)
    mean = 20 if rate == "20" else poisson_mean(lambda t: 20 * (1 + math.sin(t)), 1, end)
    assert found.marginal("X")[0, :110] == approx(stats.poisson(mean).pmf(range(110)), rel=1e-8)


def test_a_counter_that_was_left_out_starts_again_from_0():
    model = ml.Model(["0 -> M @ 2", "M -> D @ M"])
    assert ml.transient(model, ml.stationary(model), [0, 3]).variance("D") == approx([0, 6], rel=1e-8)


def test_a_start_in_other_species_is_not_taken_for_zeros():
    earlier = ml.stationary(ml.Model(["0 <-> A @ 3, A", "0 <-> B @ 1, B"]))
    for names in ("a", "aB", "X"):
        with pytest.raises(ml.ModelError, match="earlier result has A.*would start at 0"):
            ml.transient(ml.Model([f"{name} -> 0 @ {name}" for name in names]), earlier, [1])
    with pytest.warns(UserWarning, match="has A, which this model lacks, and this model has C"):
        assert ml.transient(ml.Model(["B -> C @ B"]), earlier, [1]).mean("C") == approx([1 - math.exp(-1)])


@pytest.mark.parametrize(
    "rate, end, mean",
    [
        ("exp(-t)", 1e6, 1),
        ("(t > 1) * exp(-20*(t - 1))", 10, 0.05),
        ("1 / (1 + exp(1000*(t - 1)))", 3, 1),
        ("sqrt((t - 1)^2)", 5, 8.5),
    ],
)
def test_the_foot_of_a_change_is_not_stepped_over(rate, end, mean):
    assert ml.transient(ml.Model([f"0 -> X @ {rate}"], time="t"), {}, [end]).mean("X") == approx([mean], rel=1e-8)


def test_rare_survivors_of_a_type_that_no_attractor_shows():
    found = ml.transient(ml.Model(["A -> 0 @ A", "A -> B @ 1e-30*A", "B -> 0 @ B/100"]), {"A": 1}, [1000], "A + B")
    assert [found.mean("B")[0], found.survival[0]] == approx([1, 1e-30 * math.exp(-10) / 0.99], rel=1e-8)


def test_a_long_busy_period_depends_on_states_that_were_once_negligible():
    """Given survival, p(k) is in proportion to k 2^-k I_k(4 t), by the method of images."""
    found = ml.transient(ml.Model(["X -> 2 X @ (X > 0)", "X -> 0 @ 4*(X > 0)"]), {"X": 1}, [600], "X")
    k = np.arange(1, 200)
    p = k * 0.5**k * ive(k, 2400)
    assert found.mean("X") == approx([k @ p / p.sum()], rel=1e-8)
