import json
import math

import nbformat
import pytest
import yaml
from commands import ROOT, claims, column, in_process, table
from notebook_runs import outputs, run, run_cells
from planted import Plant, assert_stopped
from tolerances import approx

STORED = ROOT / "figures" / "08-fitting-to-data"


def test_08_as_stored_has_the_known_fit_to_eyam():
    assert claims(STORED) == []
    assert table(STORED / "data.csv") == table(ROOT / "examples" / "eyam.csv")
    assert column(STORED / "estimates.csv", "estimate") == approx([3.2038, 0.019602], rel=1e-4)
    assert column(STORED / "estimates.csv", "standard error") == approx([0.29, 0.0018], rel=0.02)
    assert column(STORED / "log-likelihood.csv", "log-likelihood") == approx([-40.517992], abs=1e-6)


@pytest.mark.slow
def test_08_on_the_example_file(tmp_path):
    values = yaml.safe_load((ROOT / "examples" / "eyam.yaml").read_text())
    values["data"] = str(ROOT / values["data"])
    folder, _ = run_cells(tmp_path, "08", 'report.table("estimates"', 'report.table("first-passage"', **values)
    for name, heading in [("estimates.csv", "estimate"), ("first-passage.csv", "mean of S")]:
        fresh = column(folder / name, heading)
        assert fresh == approx(column(STORED / name, heading), rel=1e-4)


@pytest.mark.slow
def test_08_on_a_spreadsheet_that_starts_late_and_a_rate_that_depends_on_time(tmp_path):
    (tmp_path / "mine.csv").write_text("Arrivals\n\nTime;x\n1;4\n1,5;9\n3;40\n", encoding="utf-16")
    folder, page = run(tmp_path, "08", data="mine.csv", transitions="0 -> X @ k * t", parameters={"k": 1}, time="t")
    # The 36 arrivals are Poisson, with mean k (3^2 - 1^2) / 2.
    (row,) = table(folder / "estimates.csv")
    assert (float(row["estimate"]), float(row["standard error"])) == approx((9, 1.5), rel=1e-3)
    expected = [9 * (1.5**2 - 1) / 2, 9 * (3**2 - 1.5**2) / 2]
    residuals = [(count - mean) / math.sqrt(mean) for count, mean in zip([5, 31], expected)]
    assert column(folder / "residuals.csv", "X") == approx(residuals, abs=1e-3)
    assert "The counts in mine.csv" in page
    executed = folder / f"{folder.name}.ipynb"
    prose = [cell.source for cell in nbformat.read(executed, 4).cells if cell.cell_type == "markdown"]
    assert "EYAM" not in "".join([page, *prose, *outputs(executed)]).replace("examples/eyam.csv", "").upper()


@pytest.mark.slow
def test_08_says_when_the_data_cannot_tell_two_rates_apart(tmp_path):
    (tmp_path / "mine.csv").write_text("time,X,Y\n0,30,0\n1,12,18\n2,5,25\n")
    values = {"transitions": "X -> Y @ a * b * X", "parameters": {"a": 1, "b": 2}, "until": "X == 0"}
    folder, page = run_cells(tmp_path, "08", data="mine.csv", estimate="a, b", **values)
    assert "Take care. The data cannot tell" in page
    rate = math.log(42 / 17)  # of the 42 that began a step, 17 stayed
    assert math.prod(column(folder / "estimates.csv", "estimate")) == approx(rate, rel=1e-3)
    harmonic = sum(1 / k for k in range(1, 31))
    assert column(folder / "first-passage.csv", "mean time") == approx([harmonic / rate], rel=1e-3)


def test_08_as_stored_fits_hidden_counts_and_by_a_closure():
    assert column(STORED / "hidden-estimates.csv", "estimate") == approx([0.0900, 0.0598], rel=1e-3)
    assert column(STORED / "closure-fit.csv", "by the closure") == approx([3.2038, 0.0196, 3, 5e-7], rel=0.012)


@pytest.mark.slow
def test_08_on_dated_ponds_with_a_hidden_species(tmp_path):
    """Half of the 40 in each pond die in 20 days."""
    rows = ["2020-06-21,south,20", "2020-06-01,north,0", "2020-06-11,north,NA", "2020-06-21,north,20"]
    (tmp_path / "ponds.csv").write_text("\n".join(["Date,pond,D", *rows, "2020-06-01,south,0"]))
    values = {"transitions": ["X -> D @ k * X"], "parameters": {"k": 0.1}, "initial": {"X": 40}, "series": "pond"}
    folder, page = run_cells(tmp_path, "08", data="ponds.csv", **values)
    assert column(folder / "estimates.csv", "estimate") == approx([math.log(2) / 20], rel=1e-4)
    assert all(words in page for words in ("X -> D @ k * X", "k = 0.1", "X = 40", "'Date', in days"))
    assert not {"tiny-case.png", "hidden-counts.png", "closure-fit.csv"} & {path.name for path in folder.iterdir()}


@pytest.mark.parametrize(
    "values, words",
    [
        ({"transitions": "Voles -> 2 Vloes @ b * Voles", "parameters": {"b": 1}}, "ModelError: Vloes is made by"),
        ({"transitions": "Voles -> 2 Voles @ b * Voles"}, "give each unknown a guess in parameters"),
        ({}, "With no transitions, the model is"),
    ],
)
@pytest.mark.slow
def test_08_blames_a_mistake_in_the_model_before_the_data(tmp_path, values, words):
    (tmp_path / "mine.csv").write_text("time,Voles\n0,5\n1,12\n")
    (tmp_path / "fit.json").write_text(json.dumps(values | {"data": "mine.csv"}))
    printed = in_process("run", "08", "-f", "fit.json", cwd=tmp_path, status=1)
    assert words in printed and "Traceback" not in printed


@pytest.mark.slow
def test_08_stops_at_planted_errors():
    plants = [
        Plant("ax.plot(alphas, likelihoods,", "ax.plot(alphas, 2 * likelihoods,", "the likelihood is binomial"),
        Plant('fitted"] = steps(best.model)', 'fitted"] = steps(model)', "the sum of its steps"),
        Plant("[before.S, before.I, 0, 0, 0]", "[before.S, before.I, 0, 0, before.I]", "the closure's fits are close"),
    ]
    assert_stopped("08", plants)
