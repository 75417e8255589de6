import numpy as np
import pytest
from references import SIR
from tolerances import approx

import momentlab as ml
from momentlab.core.moments import algebra
from momentlab.methods.closure import hierarchy

EPIDEMIC = SIR.with_parameters(R0=2, alpha=2, N=100)
ANY_SPECIES = ["derivative-matching", "normal", "lognormal", "poisson", "gamma", "zero"]


@pytest.mark.parametrize("derive, kind", [(ml.moment_equations, "moment"), (ml.cumulant_equations, "cumulant")])
def test_open_equations_hold_on_the_exact_solution(derive, kind):
    model = ml.Model(["0 -> 3 X @ 2", "2 X + Y -> 2 Y @ X*(X-1)*Y/20", "Y -> 0 @ Y", "X -> 0 @ X"])
    exact = ml.transient(model, {"X": 4, "Y": 2}, 0.5 + 1e-4 * np.arange(-1, 2))
    equations = derive(model, 2)
    values = {equations.symbol(X=i, Y=j): getattr(exact, kind)(X=i, Y=j) for i, j in algebra.up_to(2, 4)}
    for variable, slope in equations.rhs.items():
        expected = (values[variable][2] - values[variable][0]) / 2e-4
        assert float(slope.subs({k: v[1] for k, v in values.items()})) == approx(expected, rel=1e-5)


def test_a_longer_taylor_series_is_more_accurate_at_large_counts():
    model = ml.Model(["0 -> 2 P @ 200 / (1 + (P/200)^2)", "P -> 0 @ P"])
    exact = ml.stationary(model).mean("P")
    closed = [ml.cumulant_equations(model, 4, taylor).close("normal") for taylor in (1, 2, 4)]
    errors = [abs(equations.solve({"P": 200}, [50]).mean("P")[0] - exact) for equations in closed]
    assert errors[0] > 30 * errors[1] > 900 * errors[2]


def test_new_values_need_no_new_derivation():
    closed = ml.cumulant_equations(EPIDEMIC, 3).close("normal")
    assert hierarchy.hierarchy_of(EPIDEMIC, 3) is hierarchy.hierarchy_of(EPIDEMIC.with_parameters(N=1000), 3)
    assert closed.with_parameters(N=1000).solve({"S": 500, "I": 250}, [1]).mean("S") == approx(500, 0.01)


def test_limits_on_order_and_smoothness():
    with pytest.raises(ml.ModelError, match="order may be at most 20"):
        ml.moment_equations(SIR, 21)
    with pytest.raises(ml.ModelError, match="limits are 1,000"):
        ml.moment_equations(ml.Model(["A + B -> C + D @ A * B"]), 12)
    with pytest.raises(ml.ModelError, match=r"max\(\) has a corner"):
        ml.moment_equations(ml.Model(["0 -> X @ max(0, 5 - X)"]), 2)
