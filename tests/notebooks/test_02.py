import json

import pytest
from commands import ROOT, claims, column, in_process, table
from notebook_runs import run, run_cells
from planted import Plant, assert_stopped
from tolerances import approx

STORED = ROOT / "figures" / "02-logistic-cumulants"


@pytest.mark.parametrize("alpha1, alpha2, runner", [(0, 2, run), (1, 0, run_cells)])
@pytest.mark.slow
def test_02_with_one_kind_of_crowding(tmp_path, alpha1, alpha2, runner):
    folder, _ = runner(tmp_path, "02", R0=2, alpha1=alpha1, alpha2=alpha2, N_values="1000,2000")
    errors, values = column(folder / "table-1.csv", "difference"), column(folder / "table-1.csv", "value")
    assert [errors[k] / errors[k + 3] for k in range(3)] == approx([4, 2, 1], rel=0.06)
    assert values[3] == approx(1000, abs=3) and (values[5] > 0) == (alpha1 == 0)  # the skew has the sign of -f2
    assert not [claim for claim in claims(folder) if claim["where"].startswith("Table")]
    captions = {item["name"]: item["caption"] for item in json.loads((folder / "report.json").read_bytes())["items"]}
    elsewhere = {name for name, caption in captions.items() if f"R₀ = 2, α₁ = {alpha1} and" not in caption}
    assert elsewhere == {"matis-kiffe", "conjecture", "orders"}  # the first holds only symbols
    assert all("the paper's R₀ = 5" in captions[name] for name in ("conjecture", "orders"))


@pytest.mark.parametrize("alpha2", [1, 0])
@pytest.mark.slow
def test_02_says_when_the_ceiling_binds(tmp_path, alpha2):
    folder, page = run_cells(tmp_path, "02", alpha1=0, alpha2=alpha2)
    assert "K is not below N" in page and not column(folder / "table-1.csv", "difference")
    ratio = (1 + alpha2) / 5  # of deaths to births at the ceiling, below which the tail is geometric
    assert 1000 - column(folder / "table-1.csv", "value")[6] == approx(ratio / (1 - ratio), rel=0.01)


def test_02_stored_verdicts():
    found = claims(STORED)
    assert len(found) == len({claim["where"] for claim in found}) == 62
    exceptions = {
        claim["where"]: (claim["kind"], claim["verdict"])
        for claim in found
        if (claim["kind"], claim["verdict"]) != ("result", "reproduced")
    }
    assert exceptions == {
        "Section 3, range of validity": ("result", "differs"),
        "Appendix A, h(n) as it stands": ("misprint", "differs"),
    }


def test_02_stored_numbers():
    assert column(STORED / "table-1.csv", "difference")[3] == approx(-4.127e-4, rel=5e-4)
    assert column(STORED / "orders.csv", "ratio") == approx([2, 4, 8], rel=0.2)
    # The roots (11), with K = 2000/3 and a variance of 2500/9.
    root = (1 - 8 / 1600) ** 0.5
    expected = [500 + 500 * root / 3, 500 - 500 * root / 3, 0]
    assert column(STORED / "critical-points.csv", "mean")[:3] == approx(expected, rel=1e-7)


def test_02_figure_1_sets_the_three_errors_apart():
    rows = table(STORED / "figure-1-data.csv")
    at_100 = {row["series"]: float(row["y"]) for row in rows if row["x"] == "100"}
    # The second and third terms of (3) are 5/12 and 3/320 there, and Table 1 has what is left.
    expected = [5 / 12 + 3 / 320 + 4.127e-4, 3 / 320 + 4.127e-4, 4.127e-4]
    found = [100 * at_100[f"error of {terms}"] for terms in ("1 term", "2 terms", "3 terms")]
    assert found == approx(expected, rel=5e-4)


@pytest.mark.slow
def test_02_figure_prints_its_caution_and_no_other_note(tmp_path):
    printed = in_process("figure", "02", "figure-1", "-p", "R0", 1.5, "--out", tmp_path)
    assert "At N = 10 the formulas give a mean of -6.4" in printed and printed.count("Note:") == 1


@pytest.mark.slow
def test_02_leaves_out_a_difference_that_is_below_rounding(tmp_path):
    printed = in_process("figure", "02", "table-1", "-p", "N_values", "[100000]", "--out", tmp_path)
    assert "the mean is below rounding" in printed
    assert [bool(row["difference"]) for row in table(tmp_path / "table-1.csv")] == [False, True, True]


@pytest.mark.slow
def test_02_stops_at_planted_errors():
    plants = [
        Plant('"value": value,', '"value": value + 0.1,', "Table 1, N = "),
        Plant('"difference": difference}', '"difference": -difference}', "Table 1, N = "),
        Plant("cumulants / sizes", "cumulants / (sizes + 1)", "the points of Figure"),
        Plant("partial_sum / sizes", "partial_sum / (sizes + 1)", "the lines of Figure"),
        Plant("figure_2 = cumulant_figure(2)", "figure_2 = cumulant_figure(1)", "the points of Figure"),
        Plant("partial_sums(sizes, n=k)", "partial_sums(sizes, n=k) * (-1 if k == 3 else 1)", "the lines of Figure"),
        Plant("zip(TERMS.items(), partial_sums)", "zip(reversed(TERMS.items()), partial_sums)", "curves from the top"),
        Plant("error / sizes", "error", "the errors of Figure"),
        Plant("short_mean = upper", "short_mean = lower", "(12), and section 7"),
    ]
    assert_stopped("02", plants)
