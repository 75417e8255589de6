import pytest
from commands import ROOT, claims, column, in_process, table
from notebook_runs import run, run_cells
from planted import Plant, assert_stopped
from tolerances import approx

STORED = ROOT / "figures" / "03-alternative-to-closure"


def test_03_has_every_result_reproduced_and_two_misprints():
    stored = claims(STORED)
    exceptions = {
        claim["where"]: (claim["verdict"], claim["kind"])
        for claim in stored
        if (claim["verdict"], claim["kind"]) != ("reproduced", "result")
    }
    assert len(stored) == 116
    assert exceptions == {"(5.39) as it stands": ("differs", "misprint"), "(6.4)": ("differs", "misprint")}
    assert {"(2.7)", "(5.8)"} <= {claim["where"] for claim in stored}


def test_03_stores_known_values():
    assert column(STORED / "table-1.csv", "N = 400")[7] == approx(17072, abs=0.5)
    assert column(STORED / "mean-series.csv", "power of N") == [1, 0, -1, -2, -3]
    # Births and deaths of hosts balance: N = E[S] + alpha E[I], once extinction is rare.
    susceptible, infective = column(STORED / "sir-errors.csv", "exact")[10:12]
    assert susceptible + 2 * infective == approx(800, abs=1e-3)


def test_03_shows_formulas_in_the_verdict_on_the_closures_root():
    (claim,) = [claim for claim in claims(STORED) if claim["where"] == "(6.1)-(6.3)"]
    assert "sqrt((R0 - 1)**2 - 8*R0*(alpha + 1)/N)" in claim["computed"] and "sqrt(" in claim["published"]


def test_03_has_no_caution_at_the_defaults():
    page = (STORED / "README.md").read_text(encoding="utf-8")
    assert [words for words in ("near extinction", "below rounding", "not the smallest") if words in page] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values", "caution"),
    [
        ("table-2", "-p R0 1.05", "At N = 100, 200, 400 the series misses the mean by more than 10%."),
        ("table-3", "-p R0 1.05 -p N_values [100,10000]", "At N = 100 the series misses the mean by more than 10%."),
        ("error-against-size", "-p R0 1.05", "the series with 3 terms misses the mean by more than 10%."),
        ("mean-series", "-p N_values [20,100] -p terms 8", "At N = 20 the last of these terms is not the smallest."),
        ("sir-exact", "-p sir_N_values [4,60]", "At N = 4 the paper's terms miss the mean of I by more than 10%."),
    ],
)
def test_03_an_item_alone_comes_with_its_caution(tmp_path, name, values, caution):
    printed = in_process("figure", "03", name, *values.split(), cwd=tmp_path)
    assert printed.count(caution) == 1 and "laws of growth" not in printed


@pytest.mark.slow
def test_03_an_error_below_rounding_is_marked_and_is_not_zero(tmp_path):
    printed = in_process("figure", "03", "table-2", "-p", "N_values", "[400,400000]", cwd=tmp_path)
    mean, _, third = table(tmp_path / "results" / "table-2.csv")
    # The mean's error is about -76/N², which at N = 400 is still 1e-6 of the mean.
    assert float(mean["N = 400"]) == approx(-0.00050, abs=5e-6) and float(third["N = 400000"]) == approx(-6, abs=0.01)
    assert mean["N = 400000"] == "below rounding" and "too small for the arithmetic" in printed


@pytest.mark.slow
def test_03_sir_errors_fails_with_the_reason_when_no_size_can_be_solved(tmp_path):
    values = "-p sir_R0 15 -p sir_alpha 3500 -p sir_N_values [500000]"
    printed = in_process("figure", "03", "sir-errors", *values.split(), status=2, cwd=tmp_path)
    assert "N = 500000 is left out. The state space" in printed and "is beyond the limit" in printed
    assert list(tmp_path.rglob("sir-errors*")) == []


@pytest.mark.slow
def test_03_elsewhere(tmp_path):
    folder, page = run(
        tmp_path, "03", R0=3, alpha=1, N_values=[500, 1000], terms=2, sir_R0=4, sir_alpha=1.5, sir_N_values=[4, 60]
    )
    assert column(folder / "table-1.csv", "N = 1000")[8] == approx(500 - 0.75, abs=0.01)
    ratios = [a / b for a, b in zip(*(column(folder / "table-2.csv", f"N = {N}") for N in (500, 1000)))]
    assert ratios == approx([4, 2, 1], rel=0.05)
    assert column(folder / "sir-errors.csv", "exact")[6] == approx(30 - 1 / 3, abs=0.05)
    assert "At N = 4 the paper's terms miss the mean of I" in page and "This run has R₀ = 3 and α = 1" in page


@pytest.mark.slow
def test_03_near_threshold_and_beyond_the_state_limit(tmp_path):
    folder, page = run_cells(tmp_path, "03", R0=1.001, N_values=20, sir_N_values=10**6)
    assert "N = 1000000 is left out" in page and column(folder / "table-2.csv", "N = 20")[0] > 1e6


@pytest.mark.slow
def test_03_stops_at_errors_planted_in_what_it_shows():
    plants = [
        Plant(
            "exact(ratio, alpha, size).cumulant(n=k)", "1.01 * exact(ratio, alpha, size).cumulant(n=k)", "Table 1, R0"
        ),
        Plant("Decimal(printed[size])", "-Decimal(printed[size])", "Table 1, R0"),
        Plant('[error_row("cumulant", k, printed)', '[error_row("moment", k, printed)', "Table 2"),
        Plant("return error if abs(error)", "return -error if abs(error)", "Table 2"),
        Plant('[error_row("moment", k, printed)', '[error_row("cumulant", k, printed)', "Table 3"),
        Plant('[error_row("moment", k, printed)', '[error_row("moment", max(k, 2), printed)', "Table 3 opens with"),
        Plant("sp.exp(K).diff(theta, k)", "sp.exp(-K).diff(theta, k)", "(4.23)-(4.25)"),
        Plant("midpoint + root_scale", "midpoint - root_scale", "(6.1)-(6.3)"),
        Plant("sp.diag(*sir.rates)", "2 * sp.diag(*sir.rates)", "(5.5)"),
        Plant("contact.diff(t1), contact.diff(t2)", "contact.diff(t2), contact.diff(t1)", "the abbreviations that"),
        Plant('"change in S": dS', '"change in S": dI', "Table 4, with"),
        Plant('"rate": in_original_units(rate)', '"rate": rate', "Table 4, with"),
        Plant('"rate over μ": rate', '"rate over μ": mu * rate', "two columns of rates"),
        Plant("visible_error(means, estimate)", "2 * visible_error(means, estimate)", "each error that is drawn"),
        Plant("np.sqrt(size / (1 + crowding))", "np.sqrt(size)", "fall on one curve"),
        Plant("ax.plot(grid, curve,", "ax.plot(grid, 1.1 * curve,", "three terms meet that curve"),
        Plant('"power of N": 1 - place', '"power of N": -place', "the 16 coefficients satisfy"),
    ]
    assert_stopped("03", plants, sir_N_values=[100, 200])
