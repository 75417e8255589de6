import _thread
import threading
import zlib

import numba
import numpy as np
import pytest
from references import DIMERS, GENE, SIR, sis
from scipy import stats
from tolerances import approx
from tqdm import tqdm

import momentlab as ml
from momentlab.methods.common import random
from momentlab.methods.simulation import gillespie, kernels

BURSTS = ml.Model(["0 -> 4 P @ 3 / (1 + (P/5)^2)", "P -> 0 @ P^1.2 * exp(-P/50)"], limits={"P": 14})


@numba.njit
def exponentials(seed, count):
    state, out = (seed[0], seed[1], seed[2], seed[3]), np.empty(count)
    for k in range(count):
        out[k], state = random.exponential(state)
    return out


def test_the_generator_is_numpys_sfc64():
    reference = np.random.SFC64(7)
    state = tuple(reference.state["state"]["state"])
    for expected in reference.random_raw(5):
        word, state = random.bits(tuple(map(np.uint64, state)))
        assert word == expected


def test_waiting_times_are_exponential_in_the_body_and_the_tail():
    sample = exponentials(random.streams(1, 1)[0], 10**7)
    edges = np.concatenate([stats.expon.ppf(np.arange(2000) / 2000), [8, 9, 10, 12, np.inf]])
    assert stats.chisquare(np.histogram(sample, edges)[0], np.diff(stats.expon.cdf(edges)) * len(sample)).pvalue > 1e-3


@pytest.mark.parametrize(
    "model, start, extinct",
    [
        (sis(2, 30), {"I": 2}, "I"),
        (DIMERS, {"P": 40, "P2": 0}, None),
        (SIR.with_parameters(R0=3, alpha=2, N=12), {"S": 12, "I": 2}, None),
        (BURSTS, {"P": 0}, None),
    ],
)
def test_runs_are_drawn_from_the_exact_distribution(model, start, extinct):
    times, name = [0.3, 1.5], model.species[-1]
    sample, exact = ml.simulate(model, start, times, 200_000, 1, extinct), ml.transient(model, start, times, extinct)
    for k, p in enumerate(exact.marginal(name)):
        observed = np.bincount(sample.counts(name)[:, k], minlength=len(p))
        observed[0] *= not extinct
        common = p * sample.survivors[k] > 10
        pooled = [np.append(x[common], x[~common].sum() + 1e-9) for x in (observed, p * sample.survivors[k])]
        assert stats.chisquare(*pooled).pvalue > 1e-3
    assert abs(sample.variance(name) - exact.variance(name)).max() < 4 * sample.standard_error(**{name: 2}).max()
    assert sample.survival == approx(exact.survival, abs=0.005)


@pytest.mark.slow
def test_standard_errors_match_the_scatter_between_seeds():
    samples = [ml.simulate(GENE, {"M": 2, "P": 0}, [1], 500, seed, threads=1) for seed in range(150)]
    for powers in [{"P": 1}, {"P": 2}, {"M": 1, "P": 1}]:
        scatter = np.std([sample.cumulant(**powers) for sample in samples])
        assert np.mean([sample.standard_error(**powers) for sample in samples]) == approx(scatter, rel=0.2)


def test_a_seed_gives_one_result_on_any_number_of_threads():
    one, two, other = (
        ml.simulate(sis(2, 50), {"I": 5}, [1, 4], 301, s, threads=t) for s, t in [(1, 1), (1, 2), (2, 1)]
    )
    assert (one.counts("I") == two.counts("I")).all() and (one.counts("I") != other.counts("I")).any()


@pytest.mark.parametrize(
    "model, start, events, checksum",
    [
        (sis(2, 30), {"I": 2}, 700693, 2844247161),
        (DIMERS, {"P": 40, "P2": 0}, 1214612, 1253081393),
        (SIR.with_parameters(R0=3, alpha=2, N=12), {"S": 12, "I": 2}, 999925, 261719687),
        (BURSTS, {"P": 0}, 317865, 3885750555),
    ],
)
@pytest.mark.parametrize("threads", [1, 3, 200])  # with 200, each has so few runs that it takes them one at a time
@pytest.mark.slow
def test_a_seed_gives_the_counts_of_version_0_1(model, start, events, checksum, threads):
    sample = ml.simulate(model, start, [0, 0.3, 0.3, 1.5, 40], 1001, seed=7, threads=threads)
    counts = np.array([sample.counts(name) for name in model.species], dtype="<i8", order="C")
    assert (sample.events, zlib.crc32(counts.tobytes())) == (events, checksum)


def test_runs_may_pass_between_the_two_kernels(monkeypatch):
    """Most runs die out at once, and the few that last are finished one at a time."""
    whole = ml.simulate(sis(1.3, 200), {"I": 1}, [1, 50, 300], 20, seed=2, threads=1)
    monkeypatch.setattr(gillespie, "SLICE_WORK", 500_000)
    monkeypatch.setattr(gillespie, "MAX_TAIL_SLICES", 0)
    sliced = ml.simulate(sis(1.3, 200), {"I": 1}, [1, 50, 300], 20, seed=2, threads=1)
    assert (whole.counts("I") == sliced.counts("I")).all() and whole.events == sliced.events


def test_sums_of_species():
    sample = ml.simulate(DIMERS, {"P": 40}, [0.5, 2], 300, seed=1)
    assert (sample.counts("P + 2*P2") == 40).all() and (sample.standard_error("P + 2*P2") == 0).all()
    total = sample.counts("P") + sample.counts("P2")
    assert sample.standard_error("P + P2") == approx(stats.sem(total))


def test_a_start_from_an_earlier_simulation_takes_its_survivors():
    early = ml.simulate(sis(2, 30), {"I": 1}, [1], 4000, seed=1, extinct="I")
    later = ml.simulate(sis(3, 30), early, [0, 1], 40_000, seed=2)
    assert later.counts("I")[:, 0].min() == 1
    states, shares = np.unique(early.counts("I")[early.counts("I") > 0], return_counts=True)
    means = [ml.transient(sis(3, 30), {"I": state}, [0, 1]).mean("I") for state in states]
    assert (abs(later.mean("I") - np.average(means, 0, shares)) < 4 * later.standard_error("I")).all()
    again = ml.simulate(sis(3, 30), early, [0, 1], 500, seed=2, threads=1)
    assert (again.counts("I") == later.counts("I")[:500]).all()


def test_a_start_needs_a_survivor():
    with pytest.warns(ml.AccuracyWarning):
        early = ml.simulate(sis(0.5, 30), {"I": 1}, [1e3], 10, seed=1, extinct="I")
    with pytest.raises(ml.ModelError, match="no surviving run"):
        ml.simulate(sis(2, 30), early, [1])


def test_new_values_need_no_new_compilation():
    for runs in (2, 50):
        ml.simulate(sis(2, 50), {"I": 5}, [1], runs, threads=1)
    compilations = kernels.compile_kernel.cache_info().misses
    assert ml.simulate(sis(4, 1000), {"I": 700}, [9], 50, 1).mean("I") == approx(750, 0.02)
    assert kernels.compile_kernel.cache_info().misses == compilations


def test_no_survivors_is_a_warning_and_absorption_costs_nothing():
    with pytest.warns(ml.AccuracyWarning, match="survive to t = 1e\\+06"):
        means = ml.simulate(sis(0.5, 50), {"I": 5}, [0, 1, 1e6], seed=1, extinct="I").mean("I")
    assert np.isfinite(means).tolist() == [True, True, False]


@pytest.mark.slow
def test_runs_that_cannot_end_are_refused():
    with pytest.raises(ml.ModelError, match="explodes"):
        ml.simulate(ml.Model(["X -> 2X @ X^2"]), {"X": 1}, [5], seed=1, max_events=1e9)
    with pytest.raises(ml.ModelError, match="max_events"):
        ml.simulate(ml.Model(["X -> 2X @ X"]), {"X": 1}, [1e6], seed=1, max_events=1e9)


def test_a_growing_population_is_refused_before_its_pace_shows_it(monkeypatch):
    monkeypatch.setattr(gillespie, "SLICE_WORK", 500_000)
    sent = []
    pilot_run = gillespie.Simulator._pilot_run
    monkeypatch.setattr(
        gillespie.Simulator,
        "_pilot_run",
        lambda self, lanes: sent.append(lanes["events"].sum()) or pilot_run(self, lanes),
    )
    with pytest.raises(ml.ModelError, match="max_events"):
        ml.simulate(ml.Model(["X -> 2 X @ X"]), {"X": 10}, [12], seed=1, threads=1, max_events=1e9)
    assert len(sent) == 1 and sent[0] < 1e6  # of the 1e8 events that the first 64 runs need


def test_a_fast_pace_that_does_not_last_is_not_refused(monkeypatch):
    monkeypatch.setattr(gillespie, "SLICE_WORK", 5_000_000)
    decay = ml.Model(["X -> 0 @ X"])
    assert ml.simulate(decay, {"X": 10_000}, [1e12], 100, seed=1, max_events=1.1e6).events == 10**6
    with pytest.raises(ml.ModelError, match="max_events"):
        ml.simulate(decay, {"X": 10_000}, [1e12], 100, seed=1, max_events=0.5e6)


@pytest.mark.parametrize("runs", [1, 100])
@pytest.mark.parametrize(
    "rate, words",
    [("5.5 - X", "negative rate -0.5 at X = 6"), ("1 / (6 - X)", "undefined rate inf at X = 6")],
)
def test_an_impossible_rate_is_named_where_it_is_met(rate, words, runs):
    with pytest.raises(ml.ModelError, match=words):
        ml.simulate(ml.Model([f"0 -> X @ {rate}"]), {}, [1e3], runs, seed=1)


@pytest.mark.parametrize("runs", [1, 100])
def test_a_jump_below_zero_is_named(runs):
    with pytest.warns(UserWarning, match="is not 0 when X is 1"):
        model = ml.Model(["2 X -> 0 @ X"])
    with pytest.raises(ml.ModelError, match="below zero.* at X = 1"):
        ml.simulate(model, {"X": 5}, [1e3], runs, seed=1)


@pytest.mark.parametrize("runs", [1, 100])
def test_a_total_rate_of_minus_zero_ends_a_run(runs):
    sample = ml.simulate(ml.Model(["2 X -> 0 @ X * (X - 1)"]), {"X": 6}, [1e3], runs, seed=1)
    assert sample.events == 3 * runs and not sample.counts("X").any()


@pytest.mark.parametrize("patches", [False, True])
def test_ctrl_c_stops_the_threads(patches, monkeypatch):
    forest = ml.PatchModel("x / (1 + x)", disturbance=0.1)

    def press_ctrl_c(bar, _):
        if bar.total:  # so the runs are under way, and are no longer being compiled
            _thread.interrupt_main()

    monkeypatch.setattr(tqdm, "update", press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        forest.simulate(runs=2, t_end=1e9) if patches else ml.simulate(sis(2, 400), {"I": 200}, [1e7], 2)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("ThreadPoolExecutor")]
