from functools import cache

import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from momentlab.core.moments import algebra


@cache
def derivative_of_log(count):
    """The derivative (2, 1) at 0 of the log generating function of this many points, by their coordinates."""
    s, t, *coordinates = sp.symbols(f"s t z:{2 * count}")
    K = sp.log(sum(sp.exp(s * x + t * y) for x, y in zip(coordinates[::2], coordinates[1::2])))
    return sp.Lambda(tuple(coordinates), K.diff(s, 2, t).subs({s: 0, t: 0}))


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=2, max_size=4))
def test_cumulants_are_derivatives_of_the_log_generating_function(points):
    moments = {i: sp.Rational(sum(algebra.power(p, i) for p in points), len(points)) for i in algebra.up_to(2, 4)}
    cumulants = algebra.cumulants(moments)
    assert cumulants[2, 1] == derivative_of_log(len(points))(*sum(points, ()))
    assert algebra.moments(cumulants) == moments


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=2, max_size=4), st.integers(-3, 3))
def test_cumulants_of_sums_are_those_of_the_summed_points(points, weight):
    def cumulants(points):
        indices = algebra.up_to(2, 3)
        return algebra.cumulants(
            {i: sp.Rational(sum(algebra.power(p, i) for p in points), len(points)) for i in indices}
        )

    plain, summed = cumulants(points), cumulants([(x + weight * y, 2 * y) for x, y in points])
    for index, expected in summed.items():
        weights = algebra.multilinear([[1, weight], [0, 2]], index)
        assert sum(w * plain[part] for part, w in weights.items()) == expected
