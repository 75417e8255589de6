import numpy as np
import pytest
import sympy as sp
from references import DIMERS, SIR
from scipy.integrate import solve_ivp
from tolerances import approx

import momentlab as ml
from momentlab.methods.closure import steady_states
from momentlab.methods.closure.tape import Operation, Tape


def ring(patches):
    transitions = []
    for k in range(patches):
        neighbours = f"I{(k - 1) % patches} + I{(k + 1) % patches}"
        transitions += [f"0 -> I{k} @ 2*(1 - I{k}/1000)*(0.9*I{k} + 0.05*({neighbours}))", f"I{k} -> 0 @ I{k}"]
    return ml.Model(transitions), {f"I{k}": 20 for k in range(patches)} | {"I0": 60}


@pytest.mark.slow
def test_fifty_patches():
    model, start = ring(50)
    closed = ml.cumulant_equations(model, 2).close("normal")
    path = closed.solve(start, [4])
    assert (path.mean("I1")[0], path.variance("I1")[0]) == approx((369.71435, 1267.01359), 1e-8)
    assert repr(closed).startswith("1,325 equations for the cumulants of 50 species") and not closed._repr_latex_()


def own_with_a_root(index, known):
    return sp.sqrt(known[1, 0, 0, 0] + 1) if max(index) == 3 else 0


@pytest.mark.parametrize("closure", ["normal", "zero", "poisson", "gamma", "lognormal", own_with_a_root])
def test_the_replayed_right_hand_side_is_that_of_the_formulas(closure):
    model, start = ring(4)
    closed = ml.cumulant_equations(model, 2).close(closure)
    function = sp.lambdify([closed.variables], list(closed.rhs.values()), "math", dummify=True, cse=True)
    first = [*start.values(), *[0] * 10]
    expected = solve_ivp(lambda _, state: function(state), (0, 2), first, "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
    path = closed.solve(start, [2])
    assert (path.mean("I1")[0], path.cumulant(I0=1, I1=1)[0]) == approx(expected[[1, 5]], 1e-6)


@pytest.mark.parametrize("name", sorted(Operation.__members__.keys() - {"given", "multiply_add"}))
def test_a_tape_replays_each_of_numpys_functions(name):
    operation = getattr(np, name)
    count = getattr(operation, "nin", 3)
    for values in np.random.default_rng(1).choice([0, 1, 2, 0.3, -1.7], (20, count)):
        with np.errstate(all="ignore"):
            expected = float(operation(*values))
        for given in range(1, count + 1):  # the others are constants, which may be folded away
            tape = Tape(lambda inputs, rest=values[given:]: [operation(*inputs, *rest)], given)
            np.testing.assert_allclose(tape.evaluator()(values[:given]), expected, rtol=1e-14)


@pytest.mark.parametrize("seed", range(20))
def test_a_tape_of_random_arithmetic_agrees_with_the_arithmetic_itself(seed):
    def arithmetic(inputs):
        """Some results are used twice, and some never. An output may be an input or a constant."""
        random = np.random.default_rng(seed)
        results = [*inputs, 0.7, -1.0]
        for operation in random.choice([np.add, np.multiply, np.subtract], 40):
            results.append(operation(*(results[k] for k in random.integers(len(results), size=2))))
        return [results[k] for k in random.integers(len(results), size=8)]

    replay = Tape(arithmetic, 4).evaluator()
    for values in np.random.default_rng(0).uniform(-1, 1, (3, 4)):
        np.testing.assert_array_equal(replay(values), arithmetic(values))


@pytest.mark.parametrize("patches, mean", [(5, 499.171837941), (12, 499.171838676)])
@pytest.mark.slow
def test_the_steady_states_of_a_ring(monkeypatch, patches, mean):
    monkeypatch.setattr("momentlab.methods.closure.search.MAX_JACOBIAN_ENTRIES", 8100)  # 20 scattered guesses, or 1
    model, start = ring(patches)
    closed = ml.cumulant_equations(model, 2).close("normal")
    with pytest.warns(ml.AccuracyWarning, match="may have missed some: .* too many"):
        states = closed.steady_states()
    (stable,) = [state for state in states if state.stable]
    assert stable.mean("I0") == approx(mean, 1e-11)
    assert stable.variance("I2") == approx(closed.solve(start, [60]).variance("I2")[0], 1e-8)
    assert [state.feasible for state in states if state.mean("I0") == 0] == [True]


@pytest.mark.parametrize("closure", ["normal", "lognormal"])
@pytest.mark.parametrize(
    "model, start",
    [
        (SIR.with_parameters(R0=2, alpha=2, N=100), None),
        (DIMERS, {"P": 30, "P2": 5}),
        (ml.Model(["0 -> C @ 1", "I -> 2 I + C @ 2*I*(1 - I/50)", "I -> 0 @ I"]), None),
    ],
)
@pytest.mark.slow
def test_the_search_in_floats_agrees_with_elimination(monkeypatch, closure, model, start):
    closed = ml.cumulant_equations(model, 2).close(closure)
    name = model.species[1]
    exact = closed.steady_states(start)
    monkeypatch.setattr(steady_states, "MAX_UNKNOWNS", 0)
    with pytest.warns(ml.AccuracyWarning, match="may have missed"):
        searched = closed.steady_states(start)
    for state in searched:
        twin = min(exact, key=lambda other: abs(other.mean(name) - state.mean(name)) + (other.stable != state.stable))
        assert (state.mean(name), state.variance(name)) == approx((twin.mean(name), twin.variance(name)), abs=1e-8)
        assert state.eigenvalues.real == approx(twin.eigenvalues.real, 1e-5, abs=1e-7)
    (stable,) = (state for state in searched if state.stable and state.mean(name) > 0)
    # The lognormal closure leaves the dimers' conserved total a covariance with each count.
    assert stable.feasible == (closure == "normal" or model is not DIMERS)


@pytest.mark.parametrize("stages", [6, 12])
def test_a_linear_network_has_one_steady_state_and_no_warning(stages):
    cycle = ml.Model([f"X{k} -> X{(k + 1) % stages} @ X{k}" for k in range(stages)])
    (state,) = ml.moment_equations(cycle, 2).close("normal").steady_states({"X0": 60})
    assert state.stable and state.mean("X3") == approx(60 / stages)
    assert state.cumulant(X1=1, X4=1) == approx(-60 / stages**2)  # the counts are multinomial


@pytest.mark.slow
def test_compare_judges_a_ring_by_simulation():
    comparison = ml.compare(*ring(7), [2], orders=[2], runs=1000)
    assert comparison.reference == "simulation"
    gap = comparison.values["normal, order 2"]["mean of I4"] - comparison.values["simulation"]["mean of I4"]
    assert abs(gap) < 4 * comparison.standard_errors["mean of I4"]
    assert "variance of the worst species" in repr(comparison) and "binomial" not in repr(comparison)
    worst = max(error for name, error in comparison.errors["mean field"].items() if name.startswith("mean"))
    assert comparison.figure().axes[0].lines[-1].get_xdata() == approx([worst])


def test_what_is_too_large_is_refused_at_once():
    with pytest.raises(ml.ModelError, match="23,425 equations.*limits are 2,000"):
        ml.cumulant_equations(ring(50)[0], 3)
    names = [f"X{k}" for k in range(12)]
    crowded = ml.Model([f"0 -> {name} @ 1 / (1 + {' + '.join(names)})" for name in names])
    with pytest.raises(ml.ModelError, match="Taylor coefficients.*lower highest"):
        ml.cumulant_equations(crowded, 2, taylor=8)


def test_among_many_species_a_symbol_names_its_own():
    model = ml.Model([f"X{k} + X{k + 1} -> 0 @ X{k}*X{k + 1}" for k in range(12)])
    assert str(ml.cumulant_equations(model, 2).symbol(X0=1, X8=1)) == "κ_{X0,X8}"
