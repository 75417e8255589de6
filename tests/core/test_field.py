import numpy as np
import pytest
import sympy as sp

import momentlab as ml
from momentlab.core.moments.field import Field, generators


@pytest.mark.parametrize("c", np.random.default_rng(0).integers(1, 5, (4, 3)).tolist())
def test_arithmetic_agrees_with_sympy_and_stays_in_lowest_terms(c):
    x, y = sp.symbols("x y")
    a, b = (x + c[0]) / (x * y - c[1]), (c[2] * x * y - 1) / (x**2 - 1) + sp.exp(y)
    field = Field(generators([a, b]))
    p, q = field.element(a), field.element(b)
    for back in (field.expanded, field.factored):
        assert sp.cancel(back(p * q - 3 * p**-2 + 1) - (a * b - 3 / a**2 + 1)) == 0
    assert not (p + q) - q - p
    assert len(p * q * q**-1) == len(p)


def test_a_formula_that_swells_is_refused():
    total = sp.Add(*sp.symbols("a:h"))
    with pytest.raises(ml.ModelError, match="grew past"):
        Field(generators([total])).element(total**12)
