"""Rates in time, against quadrature and against a dense solver that shares no code with the library."""

import gc
import math
import weakref
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from tolerances import approx

import momentlab as ml
from momentlab.methods.projection.steps import varying_rates


@pytest.mark.parametrize("phase", [0.407, 1, 2.5])
def test_a_rate_whose_peak_is_inside_a_step(phase):
    model = ml.Model([f"0 -> X @ 10*(1 + 0.5*sin(t + {phase}))"], time="t")
    assert ml.transient(model, {"X": 0}, [1]).mean("X") == approx(
        10 + 5 * (math.cos(phase) - math.cos(1 + phase)), 1e-8
    )


@pytest.mark.parametrize("seed", range(6))
def test_random_seasonal_models_with_limits(seed):
    rng = np.random.default_rng(seed)
    a, b, d, frequency, phase = rng.uniform([1, 0.1, 0.2, 0.5, 0], [12, 1, 2, 7, 6]).round(2)
    top = int(rng.integers(3, 20))
    transitions = [f"0 -> X @ ({a} + {b}*X)*(1 + 0.9*sin({frequency}*t + {phase}))", f"X -> 0 @ {d}*X*(2 + cos(t))"]
    counts = np.arange(top + 1)

    def forward_equation(t, p):
        up = (a + b * counts) * (1 + 0.9 * math.sin(frequency * t + phase)) * (counts < top) * p
        down = d * counts * (2 + math.cos(t)) * p
        return np.roll(up, 1) + np.roll(down, -1) - up - down

    expected = solve_ivp(forward_equation, (0, 4), 1.0 * (counts == 1), "DOP853", [1, 4], rtol=1e-11, atol=1e-14).y
    found = ml.transient(ml.Model(transitions, limits={"X": top}, time="t"), {"X": 1}, [1, 4])
    assert found.mean("X") == approx(counts @ expected, rel=1e-8)
    assert found.moment(X=2) == approx(counts**2 @ expected, rel=1e-8)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_random_pulsed_models_with_limits(seed):
    """Two species with limits, a seasonal rate, a switch, and a narrow pulse whose width depends on a count."""
    rng = np.random.default_rng(seed)
    a, b, frequency, phase, switch, centre = rng.uniform([1, 0.2, 0.5, 0, 0.2, 0.5], [6, 2, 7, 6, 2.8, 2.5]).round(2)
    width = float(f"{10 ** rng.uniform(-4, -1.5):.1g}")
    top = int(rng.integers(2, 6))
    transitions = [
        f"0 -> X @ {a} * (1 + 0.9*sin({frequency}*t + {phase}))",
        f"X -> Y @ X / {width} * exp(-(1 + Y) * ((t - {centre}) / {width})^2)",
        f"Y -> 0 @ {b} * Y * (1 + 2*(t >= {switch}))",
        "X -> 0 @ X",
    ]
    X, Y = np.indices((top + 1, top + 1))

    def forward_equation(t, p, is_after_switch):
        p = p.reshape(X.shape)
        flows = {
            (1, 0): a * (1 + 0.9 * math.sin(frequency * t + phase)) * (top > X) * p,
            (-1, 1): X / width * np.exp(-(1 + Y) * ((t - centre) / width) ** 2) * (top > Y) * p,
            (0, -1): b * Y * (1 + 2 * is_after_switch) * p,
            (-1, 0): X * p,
        }
        return sum(np.roll(flow, jump, (0, 1)) - flow for jump, flow in flows.items()).ravel()

    # This solver is told where the pulse and the switch are, which the library has to find.
    p = 1.0 * ((X == 1) & (Y == 0)).ravel()
    for span in pairwise(sorted([0, switch, centre - 7 * width, centre, centre + 7 * width, 3])):
        p = solve_ivp(forward_equation, span, p, "DOP853", args=[span[0] >= switch], rtol=1e-11, atol=1e-14).y[:, -1]
    found = ml.transient(ml.Model(transitions, limits={"X": top, "Y": top}, time="t"), {"X": 1}, [3])
    assert [found.mean("Y")[0], found.moment(X=2, Y=1)[0]] == approx([Y.ravel() @ p, (X**2 * Y).ravel() @ p], rel=1e-7)


@pytest.mark.parametrize(
    "rate, count, mean",
    [
        ("1e4*exp(-1e6*G*(t - 5.3)^2)", 1, 10 * math.sqrt(math.pi)),
        ("1e4*exp(-1e6*G*(t - 5.3)^2)", 4, 5 * math.sqrt(math.pi)),
        ("1e4*exp(-1e6*(t - 2.3*G)^2)", 3, 10 * math.sqrt(math.pi)),
        ("1e4*exp(-G*(1 + 1e6*(t - 5.3)^2))", 1, 10 * math.sqrt(math.pi) / math.e),
    ],
)
@pytest.mark.slow
def test_a_pulse_with_a_count_inside_it(rate, count, mean):
    model = ml.Model([f"0 -> X @ {rate}", "G -> 0 @ 1e-14*G"], time="t")
    assert ml.transient(model, {"G": count}, [10]).mean("X") == approx(mean)
    assert ml.moment_equations(model, 1).close("normal").solve({"G": count}, [10]).mean("X") == approx(mean)


@pytest.mark.slow
def test_a_stiff_model_keeps_no_memory_after_it_is_solved(monkeypatch):
    transitions = ["0 -> M @ 20*(1 + 0.5*sin(t/50))", "M -> 0 @ 20*M", "M -> M + P @ 2*M", "P -> 0 @ 10*P"]
    solvers = []

    class WatchedBDF(varying_rates.BDF):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            solvers.append(weakref.ref(self))

    monkeypatch.setattr(varying_rates, "BDF", WatchedBDF)
    gc.disable()  # the memory must go at once, and not when the collector next happens to run
    try:
        mean = ml.transient(ml.Model(transitions, time="t"), {"M": 1, "P": 2}, [20]).mean("P")
        assert solvers and not any(solver() for solver in solvers)
    finally:
        gc.enable()

    def response(s):
        return 20 * (1 + 0.5 * math.sin((20 - s) / 50)) * 0.2 * (math.exp(-10 * s) - math.exp(-20 * s))

    assert mean == approx(quad(response, 0, 5, epsrel=1e-12)[0], rel=1e-8)


def test_too_many_times_are_refused():
    with pytest.raises(ml.ModelError, match="1,000,000 times at most"):
        ml.transient(ml.Model(["X -> 0 @ X"]), {"X": 1}, np.linspace(0, 1, 3_000_000))
