import pytest
import sympy as sp
from tolerances import approx

import momentlab as ml
from momentlab.core.moments import algebra
from momentlab.core.moments.taylor import degree, taylor, without_inner_fractions


@pytest.mark.parametrize(
    "rate",
    ["1/(1 + (x/3)^2)", "x*y/(2 + x)", "x*exp(-x*y)", "x^1.5*log(1 + y)", "2^x", "sqrt(x + y)", "sin(x) * cos(x*y)"],
)
def test_taylor_series_match_repeated_differentiation(rate):
    expression, (x, y) = ml.Model([f"0 -> x + y @ {rate}"]).rates[0], sp.symbols("x y")
    series = taylor(expression, {x: sp.Integer(2), y: sp.Rational(1, 2)}, 3)
    for i, j in [(0, 0), *algebra.up_to(2, 3)]:
        expected = expression.diff(x, i, y, j).subs({x: 2, y: 0.5}) / sp.factorial(i) / sp.factorial(j)
        assert float(series.get((i, j), 0)) == approx(float(expected), abs=1e-13)


@pytest.mark.parametrize("rate", ["3*x^(-4)/(100^(-4) + x^(-4))", "1/(1 + (5/x)^2.5)", "2 + 1/(1 + 7/x)"])
def test_a_rate_with_inner_fractions_has_a_series_at_zero(rate):
    model = ml.Model([f"0 -> x @ {rate}"])
    (x,), (written,) = model.symbols, model.rates
    cleared = without_inner_fractions(written, [x])
    assert float(cleared.subs(x, 3)) == approx(float(written.subs(x, 3)))
    assert taylor(cleared, {x: sp.S.Zero}, 2).get((0,), 0) == sp.limit(written, x, 0)


def test_the_degree_of_a_polynomial():
    x, y, a = sp.symbols("x y a")
    assert [degree(e, [x, y]) for e in (sp.exp(a), x * (1 - x * y / a) ** 2, x / y, x**a)] == [0, 5, None, None]
