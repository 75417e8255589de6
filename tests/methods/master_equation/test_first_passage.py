import math
import threading

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import ALLEE, EPIDEMIC, MORAN, chain_rates, dense_generator, sis
from scipy.linalg import expm
from tolerances import approx

import momentlab as ml
from momentlab.methods.projection.states.generator import LUFactors

BRANCHING = ml.Model(["X -> 2 X @ b * X", "X -> 0 @ X"], {"b": 2})


def test_the_final_size_of_an_epidemic():
    end = ml.first_passage(EPIDEMIC, {"S": 99, "I": 1}, until="I == 0")
    assert [end.probability, end.mean("R"), end.variance("R")] == approx([1, 38.34318696, 1490.087662], 1e-9)
    assert end.marginal("R")[1] == approx(0.25 / (0.25 + 0.495))


def test_fixation():
    end = ml.first_passage(MORAN, {"A": 1, "B": 49}, "A == N")
    assert end.probability == approx((1 - 1 / 1.1) / (1 - 1.1**-50), rel=1e-12)
    assert end.probability == approx(0.09169016, abs=5e-9)


def time_by_sums(model, top, start):
    """The time from n to n - 1 is (1 + birth * the time from n + 1 to n) / death."""
    with mpmath.workdps(30):
        times = [0]
        for birth, death in reversed(list(zip(*chain_rates(model, top)))):
            times.append((1 + birth * times[-1]) / death)
        return mpmath.log10(mpmath.fsum(times[-start:]))


@pytest.mark.parametrize(
    "model, top, start",
    [(sis(2, 50), 50, 1), (sis(1, 3000), 3000, 7), (sis(2, 20000), 20000, 1), (ALLEE, 4000, 5), (ALLEE, 4000, 1000)],
)
@pytest.mark.slow
def test_a_chain_keeps_nine_digits_however_long_the_wait(model, top, start):
    (name,) = model.species
    end = ml.first_passage(model, {name: start}, f"{name} == 0")
    assert end.log10_mean_time == approx(float(time_by_sums(model, top, start)), abs=2e-10)
    assert end.probability == approx(1, abs=1e-10)


def test_a_long_wait_in_two_species_and_its_exponential_tail():
    assert ml.first_passage(sis(2, 50), {"I": 1}, "I == 0").mean_time == approx(5826.277, abs=5e-4)
    assert ml.first_passage(sis(2, 20000), {"I": 1}, "I == 0").mean_time == math.inf
    both = ml.Model([*sis(2, 400).transitions, "0 <-> B @ 2, B"], {"R0": 2, "N": 400}, limits={"B": 3})
    end = ml.first_passage(both, {"I": 200}, "I == 0 or B > 3")  # B is named, or it would be left out of the states
    assert end.log10_mean_time == approx(float(time_by_sums(sis(2, 400), 400, 200)), abs=1e-8)
    assert end.cdf(end.mean_time) == approx(1 - math.exp(-1), rel=1e-6)


@given(
    st.lists(st.integers(1, 5), min_size=4, max_size=4), st.sampled_from(["X == 0", "Y >= 6 or X == 0", "X + Y > 9"])
)
@pytest.mark.slow
def test_two_species_match_dense_algebra(c, until):
    transitions = [f"X -> 2 X @ {c[0]}*X", f"X -> Y @ {c[1]}*X", f"Y -> 0 @ {c[2]}*Y", f"X + Y -> X @ X*Y/{c[3]}"]
    model = ml.Model(transitions, limits={"X": 8, "Y": 8})
    counts, Q = dense_generator(model, [8, 8])
    met = np.array([eval(until, {"X": X, "Y": Y}) for X, Y in counts])
    waiting = ~met & (counts[:, 0] > 0)
    inner, arriving = Q[waiting][:, waiting], Q[met][:, waiting]
    p = 1.0 * (counts[waiting] == [3, 1]).all(axis=1)
    z = np.linalg.solve(-inner, p)
    chance = (arriving @ z).sum()
    end = ml.first_passage(model, {"X": 3, "Y": 1}, until)
    assert end.probability == approx(chance, rel=1e-8)
    assert end.mean_time == approx((arriving @ np.linalg.solve(-inner, z)).sum() / chance, rel=1e-8)
    assert end.mean("Y") == approx(counts[met, 1] @ arriving @ z / chance, rel=1e-8)
    assert end.cdf(0.7) == approx(chance - (arriving @ expm(0.7 * inner) @ z).sum(), abs=1e-9)


def test_an_unbounded_process_that_may_never_die_out():
    end = ml.first_passage(BRANCHING, {"X": 1}, "X == 0")
    assert [end.probability, end.mean_time] == approx([0.5, math.log(2)], rel=1e-9)
    times = np.array([100, 1, 10])
    assert end.cdf(times) == approx(np.expm1(times) / (2 * np.exp(times) - 1), abs=1e-9)
    assert ml.first_passage(BRANCHING, {"X": 1}, "X >= 5000").probability == approx(0.5)


def test_an_infinite_mean_is_refused_and_the_other_answers_stand():
    end = ml.first_passage(BRANCHING.with_parameters(b=1), {"X": 3}, "X == 0", max_states=20_000)
    assert end.cdf([2, 50]) == approx([8 / 27, (50 / 51) ** 3], rel=1e-9)
    assert end.probability == approx(1, rel=1e-9) and "probability 1" in repr(end)
    with pytest.warns(ml.AccuracyWarning, match="did not converge"):
        assert not end
    with pytest.raises(ml.ModelError, match="mean is infinite.*probability is 0.999"):
        print(end.mean_time)


def test_a_chance_that_does_not_converge_is_not_guessed():
    end = ml.first_passage(BRANCHING.with_parameters(b=1.0001), {"X": 1}, "X == 0", max_states=20_000)
    with pytest.raises(ml.ModelError, match="did not converge"):
        print(end.probability)
    assert end.cdf(1) == approx(math.expm1(1e-4) / (1.0001 * math.exp(1e-4) - 1), rel=1e-9)


@pytest.mark.parametrize(
    "model, start, until",
    [
        (EPIDEMIC, {"S": 20, "I": 1}, "S > 20"),
        (EPIDEMIC, {"S": 20, "I": 1}, "I > 1e12"),
        (ml.Model(["X -> 2 X @ X"]), {"X": 1}, "X == 0"),
        (ml.Model(["0 <-> S @ 9, S", "S + I -> 2 I @ S * I", "I -> 0 @ I"]), {"S": 5}, "I >= 3"),
    ],
)
def test_a_target_that_cannot_be_reached(model, start, until):
    end = ml.first_passage(model, start, until)
    assert end.probability == 0 == end.cdf(5) and "never" in repr(end)
    for question in (lambda: end.mean_time, lambda: end.mean(model.species[0])):
        with pytest.raises(ml.ModelError, match="never reaches"):
            question()


def test_a_start_that_has_partly_arrived():
    early = ml.transient(EPIDEMIC, {"S": 30, "I": 2}, [3])
    end, whole = ml.first_passage(EPIDEMIC, early, "I == 0"), ml.first_passage(EPIDEMIC, {"S": 30, "I": 2}, "I == 0")
    assert end.cdf([0, 4]) == approx(whole.cdf([3, 7]), abs=1e-9)
    assert end.variance("S") == approx(whole.variance("S"), rel=1e-8)


def test_counters():
    deaths = ml.Model(["S + I -> 2 I @ 0.02*S*I", "I -> R @ 0.2*I", "I -> D @ 0.05*I"])
    end = ml.first_passage(deaths, {"S": 25, "I": 1}, "I == 0")
    assert end.mean("D") == approx(0.2 * (26 - end.mean("S")))
    cases = ml.first_passage(ml.Model(["I -> 2 I + C @ 2*I*(1 - I/50)", "I -> 0 @ I"]), {"I": 1}, "I == 0")
    assert cases.mean_time == approx(5826.277, abs=5e-4)
    # Each case but the first is one more recovery, and each state's time is spent at its own rate of infection.
    counts, Q = dense_generator(sis(2, 50), [50], alive=lambda state: state[0] > 0)
    assert cases.mean("C") + 1 == approx(np.linalg.solve(-Q, np.eye(50)[0]) @ counts[:, 0], rel=1e-8)
    with pytest.raises(ml.ModelError, match="C only counts events.*moments are known"):
        cases.marginal("C")
    assert np.isnan(cases.states[:, 1]).all() and cases.plot("C").has_data()


@pytest.mark.parametrize("R0", [0.8, 0.99, 1.25])
def test_the_size_of_an_outbreak(R0):
    """Given that it ends, a supercritical outbreak is the subcritical one with the reciprocal R0."""
    end = ml.first_passage(ml.Model([f"I -> 2 I + C @ {R0}*I", "I -> 0 @ I"]), {"I": 1}, "I == 0")
    m = min(R0, 1 / R0)
    assert [end.mean("C"), end.variance("C")] == approx([m / (1 - m), m * (1 + m) / (1 - m) ** 3], rel=1e-8)


def test_the_moments_of_counters_are_those_of_their_distribution():
    model = ml.Model(["X -> 2 X + 2 A @ 0.3*X", "X -> B @ X", "X -> X + A + B @ X/4"])
    end = ml.first_passage(model, ml.transient(model, {"X": 2, "A": 1}, [0.2]), "X == 0 or X >= 4")
    X, A, B = end.states.T
    expected = [end.probabilities @ values for values in (A**2 * B, X * B, A**3)]
    assert [end.moment(A=2, B=1), end.moment(X=1, B=1), end.moment(A=3)] == approx(expected, rel=1e-6)


def test_species_that_cannot_affect_the_question_do_not_block_it():
    mutants = [f"{a} -> {a} + {b} @ 0.02*{a}" for a, b in ("WM", "MP", "PQ")] + [f"{x} -> 2 {x} @ {x}" for x in "WMPQ"]
    model = ml.Model([*mutants, "Q -> 0 @ Q * crowding"], {"crowding": "(W + M) / 1000"})
    end = ml.first_passage(model, {"W": 1}, "W >= 200", max_states=20_000)
    assert [end.mean_time, end.mean("W")] == approx([sum(1 / n for n in range(1, 200)), 200], rel=1e-12)
    assert end.cdf(0.1) == approx((1 - math.exp(-0.1)) ** 199, rel=1e-9)
    assert list(end.to_pandas()) == ["mean of W", "variance of W"]
    with pytest.raises(ml.ModelError, match="beyond the limit"):
        end.mean("M")


def test_one_species_out_of_reach_does_not_hide_another():
    model = ml.Model(["G -> 0 @ G", "M -> 2 M @ 2*M", "G -> G + P @ 6*G", "P -> 0 @ 2*P"])
    end = ml.first_passage(model, {"G": 1, "M": 1}, "G == 0", max_states=5000)
    assert end.to_pandas().filter(like="mean").iloc[0].to_dict() == approx({"mean of G": 0, "mean of P": 2}, rel=1e-7)


def test_a_species_downstream_is_found_when_it_is_asked_for():
    end = ml.first_passage(ml.Model(["G -> G + P @ 6*G", "G -> 0 @ G", "P -> 0 @ 2*P"]), {"G": 1}, "G == 0")
    assert "mean of P" not in repr(end) and end.to_pandas()["mean of P"][0] == approx(6 / (1 + 2), rel=1e-8)


@pytest.mark.parametrize("arrivals", [1.2, 1.001])
def test_a_queue_that_grows_only_in_proportion_to_the_time(arrivals):
    end = ml.first_passage(ml.Model([f"0 -> Q @ {arrivals}", "Q -> 0 @ (Q > 0)"]), {"Q": 1}, "Q == 0")
    assert [end.probability, end.mean_time] == approx([1 / arrivals, 1 / (arrivals - 1)], rel=1e-9)


def test_the_wait_for_a_rare_fixation():
    """The conditioned process, by Doob's transform, has no small number in it."""
    end = ml.first_passage(MORAN.with_parameters(r=0.9, N=400), {"A": 1, "B": 399}, "B == 0")
    n = np.arange(1, 400)
    fixation = np.expm1(np.arange(401) * -math.log(0.9))
    up, down = (r * n * (400 - n) / 400 * fixation[n + step] / fixation[n] for r, step in ((0.9, 1), (1, -1)))
    Q = np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down)
    times = end.mean_time * np.array([1, 2, 10])
    assert end.probability == approx(fixation[1] / fixation[400], rel=1e-10)
    assert end.cdf(times) / end.probability == approx([1 - expm(Q * t)[:, 0].sum() for t in times], rel=1e-8)


def test_each_chance_of_the_wait_is_right_beside_its_own_size():
    times = np.array([1e-3, 0.1, 1, 10])
    deaths = ml.first_passage(ml.Model(["X -> 0 @ X"]), {"X": 80}, "X == 0")
    assert deaths.cdf(times) == approx((-np.expm1(-times)) ** 80, rel=1e-9)
    endemic = ml.first_passage(sis(2, 400), {"I": 200}, "I == 0")  # after a short start, the wait is exponential
    assert np.diff(endemic.cdf([100, 1e6, 1e20])) == approx(np.diff([100, 1e6, 1e20]) / endemic.mean_time, rel=1e-7)


@pytest.mark.parametrize(
    "until, words",
    [("I = 0", "write =="), ("I", "must be a comparison"), ("i == 0", "Did you mean 'I'"), (0, "in text")],
)
def test_a_condition_that_is_none(until, words):
    with pytest.raises(ml.ModelError, match=words):
        ml.first_passage(EPIDEMIC, {"S": 5, "I": 1}, until)


@pytest.mark.parametrize("lead", [1, 10])
@pytest.mark.slow
def test_a_race_between_two_unbounded_counts_is_the_gamblers_ruin(lead):
    end = ml.first_passage(ml.Model(["0 -> X @ 1", "0 -> Y @ 2"]), {}, f"X >= Y + {lead}")
    assert [end.probability, end.mean_time] == approx([2.0**-lead, lead], rel=1e-8)


def test_a_target_stops_what_would_grow_for_ever():
    times = np.array([1, 5, 50])
    yule = ml.first_passage(ml.Model(["X -> 2 X @ X"]), {"X": 1}, "X >= 100")
    assert yule.cdf(times) == approx((1 - np.exp(-times)) ** 99, abs=1e-9)
    explosive = ml.first_passage(ml.Model(["X -> 2 X @ X^2"]), {"X": 1}, "X >= 100")
    assert explosive.mean_time == approx(sum(n**-2 for n in range(1, 100))) and explosive.cdf(40) > 0.999


def test_an_outbreak_in_a_huge_population_needs_few_states():
    model = EPIDEMIC.with_parameters(alpha=1, beta=2e-6)
    end = ml.first_passage(model, {"S": 10**6, "I": 1}, "I == 0 or I >= 20")
    assert end.marginal("I")[20] == approx(0.5, abs=1e-4)


def test_a_target_that_is_only_not_found_is_said_to_be():
    with pytest.warns(ml.AccuracyWarning, match="No way to X == 7 was found"):
        assert ml.first_passage(ml.Model(["0 <-> 2 X @ 5, X * (X - 1)"]), {"X": 2}, "X == 7").probability == 0


@pytest.mark.parametrize(
    "transitions, until, chance",
    [
        (["0 -> X @ 1", "0 -> Y @ 2"], "X >= 50 and Y >= X", 1),
        (["0 -> X @ 1", "0 -> Y @ (X >= 100) * (Y == 0)"], "Y >= 1", 1),
        (["X -> 2 X @ 2*X", "X -> 0 @ X", "0 -> Y @ 100 * (X >= 100) * (Y == 0)"], "Y >= 1", 0.5),
    ],
)
@pytest.mark.slow
def test_a_way_to_the_target_may_lie_far_out(transitions, until, chance):
    assert ml.first_passage(ml.Model(transitions), {"X": 1}, until).probability == approx(chance, rel=1e-8)


def test_a_moment_that_the_window_cuts_comes_with_a_warning():
    """A Yule process at the rate b, stopped at an exponential time, has a variance only if b < 1/2."""

    def variance(b):
        model = ml.Model(["A -> 0 @ A", f"C -> 2 C @ {b}*C"])
        return ml.first_passage(model, {"A": 1, "C": 1}, "A == 0", max_states=50_000).variance("C")

    assert variance(0.1) == approx(2 / 0.8 - 1 / 0.9 - 1 / 0.9**2, rel=1e-6)
    with pytest.warns(ml.AccuracyWarning, match="may be infinite"):
        variance(0.4)


@pytest.mark.parametrize("start", [0, 10**7])
def test_a_counters_variance_does_not_depend_on_its_start(start):
    end = ml.first_passage(ml.Model(["A -> 0 @ A", "0 -> C @ 3"]), {"A": 1, "C": start}, "A == 0")
    assert end.variance("C") == approx(12, rel=1e-8)


def test_runs_that_escape_are_not_written_off_if_they_arrive_in_the_end():
    mutation = ml.Model(["X -> 2 X @ 2*X", "X -> 0 @ X", "X -> X + Y @ 1e-13*X"])
    with pytest.raises(ml.ModelError, match="did not converge"):
        print(ml.first_passage(mutation, {"X": 1}, "Y >= 1 or X == 0", max_states=20_000).probability)


def test_a_light_second_mode_is_not_passed_over_at_a_late_time():
    model = ml.Model(["A -> B @ A", "B -> C @ 1e-30*B", "A -> E @ 1e-7*A", "E -> C @ 1e-13*E"])
    end = ml.first_passage(model, {"A": 1}, "C == 1")
    assert end.cdf(1e10) == approx(-1e-7 * math.expm1(-1e-3), rel=1e-6)
    with pytest.raises(ml.ModelError, match="more than one lasting mode"):
        end.cdf(1e14)


def test_lu_factors_are_freed_by_the_thread_that_made_them(monkeypatch):
    """SciPy keeps their memory for ever if another thread frees them."""
    makers, is_freed_by_maker = {}, []
    factor = LUFactors.__init__

    def record_maker(self, *arguments):
        makers[id(self)] = threading.current_thread()
        factor(self, *arguments)

    def record_release(self):
        is_freed_by_maker.append(makers.pop(id(self)) is threading.current_thread())

    monkeypatch.setattr(LUFactors, "__init__", record_maker)
    monkeypatch.setattr(LUFactors, "__del__", record_release, raising=False)
    ml.first_passage(EPIDEMIC, {"S": 30, "I": 1}, "I == 0").mean("R")
    assert is_freed_by_maker and all(is_freed_by_maker) and not makers
