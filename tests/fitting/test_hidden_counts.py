"""The sum over counts that were not seen, against closed forms and a dense forward algorithm."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from references import dense_generator
from scipy import linalg, stats
from tolerances import approx

import momentlab as ml

ABAKALIKI = Path(__file__).parents[2] / "examples/abakaliki.csv"
SMALLPOX = ml.Model(["S + I -> 2 I @ beta * S * I / 120", "I -> R @ gamma * I"], {"beta": 0.1, "gamma": 0.08})
GENE = ml.Model(["0 -> A @ 3", "A -> B @ A", "B -> 0 @ 0.5 * B", "A + B -> A @ 0.1 * A * B"], limits={"A": 9, "B": 11})


@pytest.mark.slow
def test_abakaliki():
    """The values are from SciPy's expm_multiply, as in notebook 08."""
    start = {"S": 118, "I": 1}
    assert ml.log_likelihood(SMALLPOX, ABAKALIKI, initial=start) == approx(-61.72270317, abs=1e-8)
    best = ml.fit(SMALLPOX.with_parameters(beta=0.089, gamma=0.06), ABAKALIKI, ["beta", "gamma"], initial=start)
    assert best.parameters == approx({"beta": 0.090006, "gamma": 0.059795}, rel=1e-4)
    assert best.log_likelihood == approx(-61.457192, abs=1e-6) == ml.log_likelihood(best.model, best.data)


@pytest.mark.parametrize("seed", range(6))
def test_any_pattern_of_gaps_in_several_series(seed):
    rng = np.random.default_rng(seed)
    _, generator = dense_generator(GENE, [9, 11])
    states = np.indices((10, 12)).reshape(2, -1).T
    frames, expected = [], 0.0
    for pond in ("north", "NA"):
        times = np.cumsum(rng.uniform(0.1, 1, 8))
        sample = ml.simulate(GENE, {"A": 2, "B": 3}, times, 2, seed=int(rng.integers(1000)))
        counts = np.column_stack([sample.counts("A")[0], sample.counts("B")[0]]).astype(float)
        counts[1:][rng.random((7, 2)) < 0.45] = np.nan
        p = 1.0 * (states == counts[0]).all(axis=1)
        for gap, row in zip(np.diff(times), counts[1:]):
            p = (linalg.expm(gap * generator) @ p) * ((states == row) | np.isnan(row)).all(axis=1)
        expected += math.log(p.sum())
        frames.append(pd.DataFrame({"pond": pond, "time": times, "A": counts[:, 0], "B": counts[:, 1]}))
    shuffled = pd.concat(frames).sample(frac=1, random_state=seed)
    assert ml.log_likelihood(GENE, shuffled, series="pond") == approx(expected, abs=1e-8)


def test_deaths_alone_are_multinomial_under_a_changing_rate():
    model = ml.Model(["X -> D @ 2 * t * X"], time="t")
    times, dead = np.array([0, 0.3, 0.5, 0.6, 0.7, 1.2]), [0, 4, 9, 9, 9, 30]
    chances = [*-np.diff(np.exp(-(times**2))), math.exp(-(1.2**2))]
    expected = stats.multinomial(40, chances).logpmf([*np.diff(dead), 10])
    assert ml.log_likelihood(model, {"t": times, "D": dead}, initial={"X": 40}) == approx(expected, abs=1e-7)


def test_a_state_that_was_very_unlikely_can_be_the_one_that_matters():
    """Nothing shows until t = 1, and then the 30 that appear must all have arrived unseen, at a rate of 0.5."""
    model = ml.Model(["0 -> H @ a * (t < 1)", "H -> X @ 5 * H * (t > 1)"], {"a": 0.5}, time="t")
    data = {"t": [0, 1, 2], "X": [0, 0, 30]}
    seen = 1 - math.exp(-5)
    assert ml.log_likelihood(model, data, initial={}) == approx(stats.poisson(0.5 * seen).logpmf(30), abs=1e-6)
    assert ml.fit(model, data, "a", initial={}).parameters["a"] == approx(30 / seen, rel=1e-4)


@pytest.mark.parametrize(
    "data, initial, words",
    [
        ({"R": [1, 2, 3]}, None, "no column 'S'.*give initial"),
        ({"S": [None, 5, 5], "I": [1, 1, 1]}, None, "no count of S in row 1"),
        ({"R": [1, 2, 1]}, {"S": 9, "I": 2}, "row 3, from R = 2 to R = 1, is impossible.*pomp"),
        ({"R": [1, 2, 30]}, {"S": 9, "I": 2}, "row 3.*impossible"),
        ({"R": [1, 2, 3]}, {"S": 9, "I": 2, "R": 0}, "initial has R = 0, but row 1 has 1"),
        ({"I": [2, 3, 4]}, {}, "Should S start at 0"),
        ({"ill": [1, 2, 3]}, {"S": 9}, "no counts of.*also have 'ill'"),
    ],
)
def test_refusals(data, initial, words):
    with pytest.raises(ml.ModelError, match=words):
        ml.log_likelihood(SMALLPOX, {"time": [0, 1, 2]} | data, initial=initial)


def test_a_first_guess_that_makes_a_step_impossible_is_blamed():
    model = ml.Model(["Z -> 2 Z @ max(0, 1 - a * Z) * Z", "Z -> 0 @ 0.2 * Z"], {"a": 50})
    data = {"time": [0, 1, 2, 3], "Z": [10, 18, 25, 31]}
    with pytest.raises(ml.ModelError, match="first guess, a = 50.*Try a guess"):
        ml.fit(model, data, "a")
    assert 0.01 < ml.fit(model.with_parameters(a=0.01), data, "a").parameters["a"] < 0.03
    with pytest.raises(ml.ModelError, match="^The step to row 2.*no run"):  # here no guess could help
        ml.fit(model, {"time": [0, 1], "Z": [0, 5]}, "a")
