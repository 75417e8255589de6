"""Every notebook through papermill: at its defaults against what is stored, and elsewhere against the mathematics."""

import json
import math
import re
import subprocess
import sys

import nbformat
import pytest
from commands import ROOT, claims, column, momentlab, table

from momentlab.running import notebooks

STEMS = [notebook.stem for notebook in notebooks.bundled()]
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[+-]?\d+)?|-?\d+e[+-]?\d+)")
# For each paper: the number of claims, and every one that is not reproduced.
VERDICTS = {
    "01": (
        59,
        {
            "Section 6.1, U",
            "(28c), poisson",
            "(33c), derivative-matching",
            "(33c), zero-first-order",
            "Section 7, a positive steady state for every n",
        },
    ),
    "02": (62, {"Appendix A, h(n) as it stands", "Section 3, range of validity"}),
    "03": (124, {"(5.39) as it stands", "(6.4)"}),
    "04": (18, set()),
    "05": (
        22,
        {
            "Section 4, the rational birth rate",
            "Section 4, sign of the error at m = 1",
            "Section 4, growth of the mean",
            *(f"Section 4, error at m = {m}" for m in (1, 0.95, 0.9, 0.85, 0.8)),
        },
    ),
}
# Numbers known from the papers, or from a calculation of our own: (table, column, row, value).
KNOWN = {
    "01": [("steady-errors", "derivative-matching: error", 0, 17.35644 - 17.5 / (1 + 2.34375 / 17.5**2))],
    "02": [("table-1", "difference", 3, -4.127e-4)],
    "03": [("table-1", "N = 400", 7, 17072), ("mean-series", "power of N", 4, -3)],
    "04": [("coefficients", "x₁", 9, 3**-0.1)],
    "05": [("migration", "exact mean", 0, 5.64507)],
}


def same(fresh, stored):
    """The same words, and numbers that agree but for rounding and the last digit shown."""
    new, old = NUMBER.split(fresh), NUMBER.split(stored)

    def close(a, b):
        digits = len(re.sub(r"e.*|\D", "", b).lstrip("0"))
        return math.isclose(float(a), float(b), rel_tol=max(1e-4, 1.1 * 10.0 ** (1 - max(digits, 2))), abs_tol=1e-8)

    return new[::2] == old[::2] and all(map(close, new[1::2], old[1::2]))


def test_the_comparison_of_stored_text_can_fail():
    assert same("a 1.23456, 1e-13", "a 1.23457, 3e-13")
    assert not same("a 1.2356", "a 1.2345") and not same("b 1.0", "a 1.0") and not same("2", "3")


def outputs(path):
    """What a notebook shows, with a word in place of each picture."""
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(out.output_type in ("display_data", "execute_result") for cell in cells for out in cell.outputs), (
        "litter"
    )
    return [
        "".join("picture" if kind == "image/png" else value for out in cell.outputs for kind, value in out.data.items())
        for cell in cells
    ]


@pytest.mark.parametrize("stem", STEMS)
def test_at_its_defaults_a_notebook_gives_what_is_stored(stem, tmp_path):
    momentlab("run", stem, cwd=tmp_path)
    fresh, stored = tmp_path / "figures" / stem, ROOT / "figures" / stem
    count, exceptions = VERDICTS.get(stem[:2], (0, set()))
    assert len(claims(fresh)) == count
    assert {claim["where"] for claim in claims(fresh) if claim["verdict"] != "reproduced"} == exceptions
    for name, heading, row, value in KNOWN.get(stem[:2], []):
        assert column(fresh / f"{name}.csv", heading)[row] == pytest.approx(value, rel=5e-4)
    for name in ["report.json", *json.loads((fresh / "report.json").read_bytes())["files"]]:
        assert (stored / name).exists(), f"{name} is missing: run `make notebooks`"
        if not name.endswith((".png", ".pdf")):
            texts = [(folder / name).read_text(encoding="utf-8") for folder in (fresh, stored)]
            assert same(*texts), f"{name} is stale: run `make notebooks`"
    for new, old in zip(outputs(fresh / f"{stem}.ipynb"), outputs(ROOT / "notebooks" / f"{stem}.ipynb"), strict=True):
        assert same(new, old), f"a stored output is stale: run `make notebooks`\n{new}\n{old}"


def run(tmp_path, number, **values):
    (tmp_path / "values.json").write_text(json.dumps(values))
    momentlab("run", number, "-f", "values.json", cwd=tmp_path)
    assert not (tmp_path / "figures").exists()
    (folder,) = (tmp_path / "results").glob(f"{number}-*")
    assert outputs(folder / f"{folder.name}.ipynb")
    return folder, (folder / "README.md").read_text(encoding="utf-8")


def test_00_below_threshold_the_mean_decays(tmp_path):
    folder, _ = run(tmp_path, "00", R0=0.5, N=1400)
    assert 0.9 < column(folder / "final-values.csv", "mean")[0] / (100 * math.exp(-4)) < 1


def test_01_with_a_limit_that_is_not_whole(tmp_path):
    folder, page = run(tmp_path, "01", a1=1, a2=0.2, b1=0.013, b2=0, x0_values=[10, 99], max_order=4, t_end=9)
    assert "above the population limit, 76" in page
    assert not [claim for claim in claims(folder) if claim["where"].startswith(("Figure", "Section 6"))]
    errors = column(folder / "steady-errors.csv", "derivative-matching: error")
    assert abs(errors[0]) > 5 * abs(errors[1]) > 10 * abs(errors[2])


def test_01_below_threshold(tmp_path):
    assert "no error to draw" in run(tmp_path, "01", a2=0.5, x0_values=1, max_order=2)[1]


@pytest.mark.parametrize("alpha1, alpha2", [(0, 2), (1, 0)])
def test_02_with_one_kind_of_crowding(tmp_path, alpha1, alpha2):
    folder, _ = run(tmp_path, "02", R0=2, alpha1=alpha1, alpha2=alpha2, N_values="1000,2000")
    errors, values = column(folder / "table-1.csv", "difference"), column(folder / "table-1.csv", "value")
    assert [errors[k] / errors[k + 3] for k in range(3)] == pytest.approx([4, 2, 1], rel=0.06)
    assert values[3] == pytest.approx(1000, abs=3) and (values[5] > 0) == (alpha1 == 0)  # the skew has the sign of -f2
    assert not [claim for claim in claims(folder) if claim["where"].startswith("Table")]


@pytest.mark.parametrize("alpha2", [1, 0])
def test_02_says_when_the_ceiling_binds(tmp_path, alpha2):
    folder, page = run(tmp_path, "02", alpha1=0, alpha2=alpha2)
    assert "K is not below N" in page and not column(folder / "table-1.csv", "difference")
    ratio = (1 + alpha2) / 5  # of deaths to births at the ceiling, below which the tail is geometric
    assert 1000 - column(folder / "table-1.csv", "value")[6] == pytest.approx(ratio / (1 - ratio), rel=0.01)


def test_03_elsewhere(tmp_path):
    folder, _ = run(
        tmp_path, "03", R0=3, alpha=1, N_values=[500, 1000], terms=2, sir_R0=4, sir_alpha=1.5, sir_N_values=[60, 120]
    )
    assert column(folder / "table-1.csv", "N = 1000")[8] == pytest.approx(500 - 0.75, abs=0.01)
    ratios = [a / b for a, b in zip(*(column(folder / "table-2.csv", f"N = {N}") for N in (500, 1000)))]
    assert ratios == pytest.approx([4, 2, 1], rel=0.05)
    assert column(folder / "sir-errors.csv", "exact")[6] == pytest.approx(60 - 1 / 3, abs=0.02)


def test_03_near_threshold_and_beyond_the_state_limit(tmp_path):
    folder, page = run(tmp_path, "03", R0=1.001, N_values=20, sir_N_values=10**6)
    assert "N = 1000000 is left out" in page and column(folder / "table-2.csv", "N = 20")[0] > 1e6


def test_04_at_fractional_powers(tmp_path):
    folder, _ = run(tmp_path, "04", s_values=[0.5, 6], R0=4, alpha=0, N_values=[1000, 2000])
    assert column(folder / "coefficients.csv", "x₁") == pytest.approx([0.75**2, 0.75 ** (1 / 6)])
    errors = column(folder / "errors.csv", "mean")
    assert [errors[0] / errors[1], errors[2] / errors[3]] == pytest.approx([4, 4], rel=0.03)


def test_05_on_a_grid_that_includes_extinction(tmp_path):
    folder, page = run(
        tmp_path, "05", gamma_values=[0.1, 0.6], delta_values=[0.2, 0.9], migration=1, runs=20, u0=2, seed=5
    )
    for row in table(folder / "grid.csv"):
        gamma, delta = float(row["gamma"]), float(row["delta"])
        persists = (math.exp(-gamma) if row["fecundity"] == "exponential" else 1 / (1 + gamma)) > delta
        assert (float(row["exact"]) > 0) == persists == bool(row["simulated"])
    assert column(folder / "migration.csv", "error from u₀ (%)")[0] == pytest.approx(
        100 * (5.7583 / 5.64507 - 1), abs=0.01
    )
    assert not [claim for claim in claims(folder) if claim["where"].startswith("Figure")]


def test_05_at_one_dead_point(tmp_path):
    assert (
        "persists at 0 of 2 points" in run(tmp_path, "05", gamma_values=0.2, delta_values=0.2, migration=0, runs=5)[1]
    )


def test_06_errors_fall_at_the_order_of_the_method(tmp_path):
    folder, _ = run(tmp_path, "06", alpha=1, R0_values=3, N_values=[2000, 4000], max_terms=5)
    for method, fall in [("normal, order 2", 2), ("normal, order 3", 4), ("asymptotics, 3 terms", 4)]:
        small, large = column(folder / "errors.csv", method)
        assert small / large == pytest.approx(fall, rel=0.03)


@pytest.mark.parametrize("example", ["gene-expression", "dimerisation", "predator-prey", "allee-effect"])
def test_07_on_each_example(example, tmp_path):
    momentlab("run", "07", "-f", ROOT / "examples" / f"{example}.yaml", "--out", tmp_path)
    folder = tmp_path / "07-your-own-model"
    assert outputs(folder / "07-your-own-model.ipynb")
    for name in ("errors-over-time", "errors-long-run"):
        best = table(folder / f"{name}.csv")[0]
        assert max(float(value) for key, value in best.items() if key != "method") < 0.05
    assert any(row["method"].startswith("asymptotics") for row in table(folder / "errors-long-run.csv"))


def test_07_on_a_model_with_no_long_run(tmp_path):
    folder, page = run(tmp_path, "07", transitions="λ → ∅ @ λ", initial={"λ": 30}, times=[0, 1])
    assert "The long run does not apply" in page
    assert column(folder / "values-over-time.csv", "mean of λ")[1] == pytest.approx(30 / math.e)


@pytest.mark.parametrize(
    "values, words",
    [(["R0", "1"], "R0 must be > 1"), (["alpah1", "1"], "Did you mean 'alpha1'"), (["N_values", "100,200"], None)],
)
def test_plain_papermill_gets_the_same_checks(tmp_path, values, words):
    command = [
        sys.executable,
        "-m",
        "papermill",
        ROOT / "notebooks/02-logistic-cumulants.ipynb",
        "done.ipynb",
        "-p",
        *values,
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == bool(words) and (words or "") in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["done.ipynb"]
