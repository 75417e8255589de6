import nbformat
import pytest
from commands import ROOT, claims, column, in_process, table
from notebook_runs import keep_only, run, run_cells
from planted import Plant, assert_stopped
from tolerances import approx

STORED = ROOT / "figures" / "01-derivative-matching"


def test_01_stores_its_verdicts():
    stored = claims(STORED)
    outcomes = {claim["where"]: (claim["verdict"], claim["kind"]) for claim in stored}
    assert len(stored) == len(outcomes) == 49
    assert {where: outcome for where, outcome in outcomes.items() if outcome != ("reproduced", "result")} == {
        "Section 6.1, U": ("differs", "misprint"),
        "(33c), derivative-matching": ("differs", "result"),
        "Section 7, a positive steady state for every n": ("differs", "result"),
    }


def test_01_stores_the_known_values():
    error = column(STORED / "steady-errors.csv", "derivative-matching: error")[0]
    assert error == approx(17.35644 - 17.5 / (1 + 2.34375 / 17.5**2), rel=5e-4)
    assert column(STORED / "fragile.csv", "n = 2") == approx([1 / (1 + 4)])  # K = 1 and σ² = 4
    assert column(STORED / "conjecture.csv", "relative error is x₀ to the power") == list(range(-2, -11, -1))


@pytest.mark.slow
def test_01_with_a_limit_that_is_not_whole(tmp_path):
    folder, page = run(tmp_path, "01", a1=1, a2=0.2, b1=0.013, b2=0, x0_values=[10, 99], max_order=4, t_end=9)
    assert "above the population limit, 76" in page
    assert not [claim for claim in claims(folder) if claim["where"].startswith(("Figure", "Section 6"))]
    errors = column(folder / "steady-errors.csv", "derivative-matching: error")
    assert abs(errors[0]) > 5 * abs(errors[1]) > 10 * abs(errors[2])


@pytest.mark.slow
def test_01_below_threshold(tmp_path):
    _, page = run_cells(tmp_path, "01", a2=0.5, x0_values=1, max_order=2)
    assert "no error to draw" in page and "The figures above are not the paper's" in page


@pytest.mark.slow
def test_01_takes_a_rival_of_ones_own(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{STORED.name}.ipynb", 4)
    (place,) = [k for k, cell in enumerate(notebook.cells) if "```python" in cell.source]
    snippet = notebook.cells[place].source.partition("```python")[2].partition("```")[0]
    normal = "def mine(index, m):\n    return 3 * m[2] * m[1] - 2 * m[1] ** 3\nrivals.append(mine)"
    notebook.cells.insert(place + 1, nbformat.v4.new_code_cell(snippet + normal))  # directly below the instructions
    nbformat.write(notebook, tmp_path / "copy.ipynb")
    keep_only(tmp_path / "copy.ipynb", "# A check of the figures", "# Claims: Figures 1 and 2", "# Claims: Figure 3")
    in_process("run", "copy", "-p", "max_order", 3, cwd=tmp_path)
    plotted = table(tmp_path / "results/copy/figure-1-data.csv")
    mine, normal = ([float(row["y"]) for row in plotted if row["series"] == name] for name in ("mine", "normal"))
    assert len(mine) > 100 and mine == approx(normal, abs=1e-5)
    assert {row["series"] for row in plotted} >= {"gamma like", "SDM", "Nåsell-Poisson", "new-Poisson"}
    assert (
        [claim for claim in claims(tmp_path / "results/copy") if "Figure" in claim["where"]]
        == [claim for claim in claims(STORED) if "Figure" in claim["where"]]
        != []
    )


@pytest.mark.slow
def test_01_stops_at_planted_errors():
    drawing = "draws what the paper's caption defines"
    plants = [
        Plant("= true_second[n] - closed_second", "= true_second[n] - 2 * closed_second", "Theorem 2"),
        Plant('"closure": separable[n]}', '"closure": 1 / separable[n]}', "Table 1, n = "),
        Plant("closure_of(name, 2)} for", 'closure_of(name.replace("new-", ""), 2)} for', "Table 2, "),
        Plant("plt.Line2D(times, path[k],", "plt.Line2D(times, -path[k],", drawing),
        Plant('"figure-2", 2, starts[-1]', '"figure-2", 2, starts[-1] - 1', drawing),
        Plant("plt.Line2D(times, path[k],", "plt.Line2D(times, path[k] * (-1 if (n, k) == (3, 1) else 1),", drawing),
    ]
    assert_stopped("01", plants, max_order=4)


@pytest.mark.slow
def test_01_says_when_a_figure_shows_only_rounding(tmp_path):
    values = ["-p", "a1", 3, "-p", "b1", 0.001, "-p", "b2", 0, "-p", "x0_values", 2900, "-p", "t_end", 1]
    assert "errors of the mean are so small" in in_process("figure", "01", "figure-3", *values, cwd=tmp_path)
