import numba
import numpy as np
import pytest
from references import sis
from tolerances import approx

import momentlab as ml
from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.structure import Lattice, Survival
from momentlab.methods.common.compiling import compiled
from momentlab.methods.common.explosion import check_explosion
from momentlab.methods.common.rate_equations import attractors, relaxation_time
from momentlab.methods.projection.reachability import check_reachable


def test_fast_growth_that_uses_something_up_is_no_explosion():
    virus = ml.Model(["0 -> T @ 100", "T -> 0 @ 0.1*T", "T + V -> 20 V @ 0.0001*T*V", "V -> 0 @ V"])
    check_explosion(NumericModel(virus), np.array([1000, 2000]))
    with pytest.raises(ml.ModelError, match="explodes"):
        check_explosion(NumericModel(ml.Model(["0 -> X @ X*Y", "0 -> Y @ X*Y"])), np.array([1000, 2000]))


def test_an_impossible_state_is_refused_only_when_it_is_likely():
    numeric = NumericModel(sis(9, 40.5))
    check_reachable(numeric, np.array([1]), end=0.01)
    with pytest.raises(ml.ModelError, match="negative rate.*I = 41"):
        check_reachable(numeric, np.array([1]), end=5)


def test_a_mode_with_a_narrow_basin_is_found():
    model = ml.Model(["0 -> X @ X * (2 + min(1, max(-1, (100 - X) * (700 - X) * (900 - X) / 1e7)))", "X -> 0 @ 2*X"])
    narrow = ml.Model([model.transitions[0].replace("/ 1e7", "* (1200 - X) * (5000 - X) / 1e13"), "X -> 0 @ 2*X"])
    found = attractors(narrow, Lattice(narrow), np.array([50]), Survival(narrow, "X"))
    assert sorted(points[0, -1] for points in found) == approx([100, 900, 5000], rel=1e-3)


@pytest.mark.parametrize("trace", [0, 1e-114, 1e-20, 1e-5])
def test_the_end_of_an_epidemic_is_not_stable_whatever_trace_of_infection_the_solver_leaves(trace):
    model = ml.Model(["S + I -> E + I @ 2*S*I/1e6", "E -> I @ E", "I -> 0 @ I"])
    assert relaxation_time(model, Lattice(model), np.array([[2e5], [trace], [0]])) is None


def test_a_rare_species_that_is_replenished_counts_in_the_relaxation_time():
    model = ml.Model(["0 -> A @ 1e-4", "A -> B @ A", "B -> 0 @ B", "0 -> X @ 1", "X -> 0 @ B*X"])
    assert relaxation_time(model, Lattice(model), np.array([[1e-4], [1e-4], [1e4]])) == approx(1e4, rel=1e-6)


def test_a_loop_compiles_where_no_cache_can_be_written():
    double = eval("lambda x: 2 * x")  # it has no file, beside which a cache could go
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(double)
    assert compiled()(double)(21) == 42


def test_an_impossible_state_is_found_among_many_species():
    model = ml.Model([f"0 <-> {name} @ 1, {name}" for name in "ABCD"] + ["0 -> E @ 2.5 - A", "E -> 0 @ E"])
    with pytest.raises(ml.ModelError, match="negative rate -0.5 at A = 3"):
        check_reachable(NumericModel(model), np.array([0, 20, 20, 20, 20]), end=2)
