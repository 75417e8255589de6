import math

from commands import ROOT, claims, column, momentlab, table
from notebook_runs import run
from tolerances import approx

STORED = ROOT / "figures" / "08-fitting-to-data"


def test_08_as_stored_has_the_known_fit_to_eyam():
    assert claims(STORED) == []
    assert table(STORED / "data.csv") == table(ROOT / "examples" / "eyam.csv")
    assert column(STORED / "estimates.csv", "estimate") == approx([3.2038, 0.019602], rel=1e-4)
    assert column(STORED / "estimates.csv", "standard error") == approx([0.29, 0.0018], rel=0.02)
    assert column(STORED / "log-likelihood.csv", "log-likelihood") == approx([-40.517992], abs=1e-6)


def test_08_on_the_example_file(tmp_path):
    momentlab("run", "08", "-f", "examples/eyam.yaml", "--out", tmp_path, cwd=ROOT)
    for name, heading in [("estimates.csv", "estimate"), ("first-passage.csv", "mean of S")]:
        fresh = column(tmp_path / STORED.name / name, heading)
        assert fresh == approx(column(STORED / name, heading), rel=1e-4)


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


def test_08_says_when_the_data_cannot_tell_two_rates_apart(tmp_path):
    (tmp_path / "mine.csv").write_text("time,X,Y\n0,30,0\n1,12,18\n2,5,25\n")
    values = {"transitions": "X -> Y @ a * b * X", "parameters": {"a": 1, "b": 2}, "until": "X == 0"}
    folder, page = run(tmp_path, "08", data="mine.csv", estimate="a, b", **values)
    assert "Take care. The data cannot tell" in page
    rate = math.log(42 / 17)  # of the 42 that began a step, 17 stayed
    assert math.prod(column(folder / "estimates.csv", "estimate")) == approx(rate, rel=1e-3)
    harmonic = sum(1 / k for k in range(1, 31))
    assert column(folder / "first-passage.csv", "mean time") == approx([harmonic / rate], rel=1e-3)
