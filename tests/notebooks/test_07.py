import math
import re
from pathlib import Path

import nbformat
import pytest
import yaml
from commands import ROOT, claims, column, in_process, table
from notebook_runs import outputs, run, run_cells
from tolerances import approx

# The cells to run, by a piece of their code
VALUES_OVER_TIME = 'report.table("values-over-time"'
ERRORS_OVER_TIME = 'present("over-time"'
LONG_RUN = 'present("long-run"'
FIRST_PASSAGE = "end = wait_for(condition)"


def run_example(tmp_path, name, *targets, **changes):
    """With no simulation, unless `changes` asks for one."""
    values = yaml.safe_load((ROOT / "examples" / f"{name}.yaml").read_text())
    return run_cells(tmp_path, "07", *targets, **values | {"runs": 0} | changes)


@pytest.mark.parametrize("example", ["gene-expression", "dimerisation", "predator-prey", "allee-effect"])
@pytest.mark.slow
def test_07_on_each_example(example, tmp_path):
    folder, page = run_example(tmp_path, example, runs=2000)
    assert "simulation" in [row["method"] for row in table(folder / "errors-over-time.csv")]
    for name in ("errors-over-time", "errors-long-run"):
        best = table(folder / f"{name}.csv")[0]
        assert max(float(value) for key, value in best.items() if key != "method") < 0.05
    assert any(row["method"].startswith("asymptotics") for row in table(folder / "errors-long-run.csv"))
    assert ("has 2 attractors" in page) == (example == "allee-effect")


@pytest.mark.slow
def test_07_on_a_model_with_no_long_run(tmp_path):
    folder, page = run(tmp_path, "07", transitions="λ → ∅ @ λ", initial={"λ": 30}, times=[0, 1])
    assert "The long run does not apply" in page
    assert column(folder / "values-over-time.csv", "mean of λ")[1] == approx(30 / math.e)


@pytest.mark.slow
def test_07_on_the_telegraph_gene(tmp_path):
    folder, page = run_example(tmp_path, "telegraph-gene", LONG_RUN, FIRST_PASSAGE, orders=[2])
    exact = table(folder / "values-long-run.csv")[0]
    assert float(exact["mean of M"]) == approx(10)
    assert float(exact["variance of M"]) == approx(10 + 40**2 * (3 / 16) / (1 + 2))
    assert "No first passage was asked for" in page


@pytest.mark.slow
def test_07_ranks_the_conditional_closures_first_on_a_gene_that_is_on_or_off(tmp_path):
    folder, _ = run_example(tmp_path, "negative-feedback", VALUES_OVER_TIME, ERRORS_OVER_TIME, orders=[2])
    assert column(folder / "values-over-time.csv", "mean of P")[9] == approx(1.840, abs=5e-4)
    methods = [row["method"] for row in table(folder / "errors-over-time.csv") if row["method"] != "simulation"]
    assert sorted(methods[:2]) == ["conditional-derivative-matching, order 2", "conditional-normal, order 2"]


@pytest.mark.slow
def test_07_with_no_reference_ranks_by_the_estimates(tmp_path):
    transitions = [f"0 <-> {name} @ 1e6, {name}" for name in "ABCD"] + ["A + B -> 0 @ A*B/1e6"]
    initial = dict.fromkeys("ABCD", 10**6)
    values = {"transitions": transitions, "initial": initial, "times": [0, 30], "orders": [2], "runs": 0}
    folder, page = run_cells(tmp_path, "07", **values)
    assert "Estimated relative errors over time" in page and "estimated at less than 0.00001%" in page
    assert "*Relative errors" not in page and not (folder / "errors-over-time.csv").exists()
    assert column(folder / "values-over-time.csv", "mean of A")[1] == approx(1e6 * (5**0.5 - 1) / 2)


@pytest.mark.slow
def test_07_on_the_seasonal_epidemic(tmp_path):
    # Only the exact answer is read, so the closures are of the lowest order.
    folder, page = run_example(tmp_path, "seasonal-epidemic", VALUES_OVER_TIME, LONG_RUN, orders=[1])
    assert table(folder / "values-over-time.csv")[0]["method"] == "exact"
    means = column(folder / "values-over-time.csv", "mean of I")
    winter, summer, winter_after_the_campaign = means[8], means[12], means[24]
    assert winter > 1.3 * summer and winter > 1.3 * winter_after_the_campaign
    assert "The long run does not apply. The rates depend on the time" in page


@pytest.mark.slow
def test_07_waits_for_the_end_of_an_outbreak(tmp_path):
    folder, _ = run_example(tmp_path, "outbreak", FIRST_PASSAGE)
    (row,) = table(folder / "first-passage.csv")
    assert float(row["probability"]) == approx(1)
    assert 100 - float(row["mean of S"]) == approx(38.34318696)
    assert float(row["variance of S"]) == approx(1490.087662)
    assert (folder / "first-passage.png").exists()


@pytest.mark.slow
def test_07_puts_what_is_given_over_an_sbml_file_and_nothing_of_its_example(tmp_path):
    pytest.importorskip("libsbml")
    # The file's names are those of the example, whose values are deg = 1, N = 60 and P = 10.
    text = (ROOT / "examples" / "enzyme.xml").read_text().replace("k_cat", "deg").replace("k_off", "N")
    (tmp_path / "mine.xml").write_text(text)
    given = {"parameters.deg": 3, "initial.S": 12, "limits": {"C": 5}, "times": [0, 1], "orders": [2]}
    folder, page = run(tmp_path, "07", sbml="mine.xml", until="P == 13", **given)
    start = table(folder / "values-over-time.csv")[0]
    assert [float(start[f"mean of {name}"]) for name in "ESCP"] == [10, 12, 0, 0]
    shown = "".join(outputs(folder / f"{folder.name}.ipynb"))
    assert "N = 0.5" in shown and r"\mathrm{deg} = 3" in shown and r"C \le 5" in shown
    assert column(folder / "first-passage.csv", "probability") == [0]
    assert "read from mine.xml." in page


@pytest.mark.slow
def test_07_dotted_names_add_to_the_example_and_say_so(tmp_path):
    other = ["0 -> P @ k * N", "P -> M @ P"]
    given = {"parameters.k": 0.5, "initial.M": 3, "times": [0, 1], "orders": [2]}
    folder, page = run_cells(tmp_path, "07", VALUES_OVER_TIME, transitions=other, runs=0, **given)
    assert column(folder / "values-over-time.csv", "mean of P")[1] == approx(30 - 20 / math.e)
    assert "the example's values: N = 60" in page


def test_07_as_stored():
    stored = ROOT / "figures" / "07-your-own-model"
    assert claims(stored) == []
    assert column(stored / "values-long-run.csv", "mean of P")[0] == approx(67.3336, abs=1e-4)
    assert 60 < column(stored / "first-passage.csv", "mean of P")[0] < 62


@pytest.mark.parametrize("predation", ["Hare + Lynx -> 2 Lnyx", "Hare + Lnyx -> 2 Lynx"])
@pytest.mark.slow
def test_07_stops_at_a_misspelt_species_with_one_sentence(tmp_path, predation):
    transitions = ["Hare -> 2 Hare @ Hare", f"{predation} @ Hare * Lynx / 20", "Lynx -> 0 @ Lynx"]
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump({"transitions": transitions, "initial": {"Hare": 9, "Lynx": 9}}))
    printed = in_process("run", "07", "-f", "mine.yaml", cwd=tmp_path, status=1)
    assert "Is it Lynx, misspelt?" in printed and "Warning" not in printed
    (kept,) = Path(printed.rpartition(" is in ")[2].strip()).iterdir()
    (error,) = [
        output for cell in nbformat.read(kept, 4).cells for output in cell.get("outputs", []) if "ename" in output
    ]
    assert error.traceback == [f"ModelError: {error.evalue}"]


@pytest.mark.slow
def test_07_stops_at_a_species_that_differs_from_another_only_in_case(tmp_path):
    model = {"transitions": ["N1 -> 2 n1 @ 2 * N1", "N1 -> 0 @ N1^2 / 50"], "initial": {"N1": 9}}
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(model))
    printed = in_process("run", "07", "-f", "mine.yaml", cwd=tmp_path, status=1)
    assert "n1 is produced but affects nothing, and differs from N1 only in letter case" in " ".join(printed.split())


@pytest.mark.slow
def test_07_opens_with_the_idle_species_and_advises_in_its_own_parameters(tmp_path):
    transitions = ["S + I -> 2 I @ S * I / 20", "I -> Gone @ I"]
    given = {"initial": {"S": 40, "I": 9}, "times": [0, 1], "orders": [2], "runs": 200, "max_states": 10}
    _, page = run_cells(tmp_path, "07", transitions=transitions, **given)
    assert page.split("\n\n")[1].startswith("> Gone is produced but affects nothing")
    assert "gap from the simulation" in page and "raise max_states" in page
    assert not re.search(r"\b(simulate|transient|stationary|passage with)\b", page)
