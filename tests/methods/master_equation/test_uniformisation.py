"""The compiled uniformisation against the plain formula, and the plain formula against the matrix exponential."""

import numpy as np
import pytest
from references import GENE, dense_generator
from scipy.linalg import expm
from tolerances import approx

import momentlab as ml
from momentlab.core.numeric.form import numeric_form
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.states.window import Window
from momentlab.methods.projection.steps import box, uniformisation

TOP = [20, 24]
TAIL = 1e-30
# The jumps go one or two rows in each direction, and the limits keep all the probability in the box.
MODEL = ml.Model(
    ["0 -> 2 X @ 3", "X -> Y @ X", "0 -> 3 Y @ 2", "Y -> 0 @ Y", "2 X -> 0 @ X * (X - 1) / 9"],
    limits=dict(zip("XY", TOP)),
)


def test_the_plain_formula_is_the_matrix_exponential():
    counts, Q = dense_generator(GENE, [6, 9])
    start, rate = 1.0 * (counts == [1, 2]).all(axis=1), -Q.min()
    found = uniformisation.plain_poisson_mixture(np.eye(len(Q)) + Q / rate, start, rate * 1.5, TAIL)
    assert found == approx(expm(1.5 * Q) @ start, rel=1e-9)


@pytest.mark.parametrize("cutoff", [0, 1e-9], ids=["nothing dropped", "tails dropped"])
@pytest.mark.parametrize("layout", ["one row", "rows", "two threads"])
def test_the_compiled_loop_gives_the_plain_formula(layout, cutoff, monkeypatch):
    if layout != "one row":
        monkeypatch.setattr(box, "SINGLE_ROW_CELLS", 0)
    if layout == "two threads":
        monkeypatch.setattr(uniformisation, "MIN_CELLS_TO_THREAD", 0)
    counts, Q = dense_generator(MODEL, TOP)
    start, rate = 1.0 * (counts == [9, 2]).all(axis=1), -1.01 * Q.min()
    expected = uniformisation.plain_poisson_mixture(np.eye(len(Q)) + Q / rate, start, rate * 0.7, TAIL)

    grid = box.Box(Process(numeric_form(MODEL), np.array([[9], [2]])), Window(np.array([0, 0]), np.array(TOP)))
    assert grid.row_reach == (0 if layout == "one row" else 2)
    cells = grid.cells_of(counts.T)
    uniformiser = uniformisation.Uniformiser(grid, rate, grid.rates(0)[1], cutoff, TAIL)
    found = uniformiser.advance(np.bincount(cells, start, grid.size), 0, 0.7)[cells]
    if cutoff:  # no probability is too large, and all that is missing has been counted
        assert (found <= expected * (1 + 1e-12)).all()
        assert (expected - found).sum() == approx(uniformiser.dropped, rel=1e-6) and uniformiser.dropped > cutoff
    else:
        assert found == approx(expected, rel=1e-12)
