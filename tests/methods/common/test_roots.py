import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from tolerances import approx

from momentlab.methods.common import roots
from momentlab.methods.common.elimination import Elimination


@given(st.lists(st.integers(-6, 6), min_size=6, max_size=6).filter(all))
def test_elimination_finds_every_real_root(c):
    x, y = sp.symbols("x y")
    # y is a polynomial in x, hidden by mixing the two equations.
    first, second = y - c[0] * x**2 - c[1] * x, c[2] * y**2 + c[3] * x * y + c[4] * x + c[5]
    points = Elimination([sp.expand(first + y * second), sp.expand(second)], [x, y]).points()
    expected = set(sp.real_roots(second.subs(y, c[0] * x**2 + c[1] * x)))
    assert sorted(float(point[0]) for point in points) == approx(sorted(map(float, expected)))


def test_elimination_splits_several_products_at_once():
    x, y = sp.symbols("x y")
    points = Elimination([(x - 1) * (x - 2), (y - 3) * (y - x)], [x, y]).points()
    assert sorted(tuple(map(float, point)) for point in points) == [(1, 1), (1, 3), (2, 2), (2, 3)]


def test_elimination_leaves_out_poles_and_sets_a_continuum_apart():
    x, y = sp.symbols("x y")
    assert [list(map(float, p)) for p in Elimination([x * (y - 2), (x - y) / y], [x, y]).points()] == [[2, 2]]
    line_and_point = Elimination([x * (y - 2), x * (x - 5)], [x, y])
    assert len(line_and_point.continua) == 1 and [5, 2] in line_and_point.points()


def test_a_search_finds_both_branches_of_lamberts_function():
    x = sp.Symbol("x")
    found = sorted(point[0] for point in roots.search([x * sp.exp(x) + sp.Rational(1, 5)], [x], [[-3], [-0.1], [0]]))
    expected = [roots.mp.lambertw(-roots.mp.one / 5, branch) for branch in (-1, 0)]
    assert len(found) == 2 and all(abs(a - b) < 1e-70 for a, b in zip(found, expected))


@pytest.mark.parametrize("damping, verdict", [(1, "stable"), (0, "neutral"), (-1, "unstable")])
def test_the_stability_of_an_oscillator(damping, verdict):
    x, v = sp.symbols("x v")
    values = roots.eigenvalues(roots.precise([v, -sp.sin(x) - damping * v], [x, v]), [roots.mp.zero] * 2)
    assert np.sort_complex(values) == approx(np.sort_complex(np.roots([1, damping, 1])))
    assert roots.stability(values) == verdict
