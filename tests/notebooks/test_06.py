import csv

import nbformat
import pandas as pd
import pytest
from commands import ROOT, claims, column, table
from notebook_runs import run_cells
from scipy.stats import binom
from tolerances import approx

import momentlab as ml
from momentlab.methods.closure.rules import CLOSURES, CONDITIONAL

STORED = ROOT / "figures" / "06-which-method"


@pytest.mark.slow
def test_06_errors_fall_at_the_order_of_the_method(tmp_path):
    # The figures, tables and checks that depend on these parameters
    items = ["errors", "error-maps", "winners", "worst-errors", "divergence", "terms", "extinction-time"]
    values = {"alpha": 1, "R0_values": 3, "N_values": [2000, 4000], "max_terms": 5, "seed": 2}
    targets = [*(f'"{item}",' for item in items), "# The test of items 4 and 6"]
    folder, _ = run_cells(tmp_path, "06", *targets, **values)
    assert column(folder / "errors.csv", "distance") == approx([2 * (N / 6) ** 0.5 for N in (2000, 4000)])  # by (2)
    for method, fall in [
        ("linear noise", 2),
        ("normal, order 2", 2),
        ("normal, order 3", 4),
        ("asymptotics, 3 terms", 4),
    ]:
        small, large = column(folder / "errors.csv", method)
        assert small / large == approx(fall, rel=0.03)


def test_06_scores_no_claims():
    assert claims(STORED) == []


@pytest.mark.parametrize("method", ["normal, order 3", "asymptotics, 3 terms"])
def test_06_six_deviations_suffice_with_one_attractor(method):
    with open(STORED / "errors.csv", encoding="utf-8-sig") as file:
        far = [float(row[method]) for row in csv.DictReader(file) if float(row["distance"]) >= 6]
    assert len(far) > 20 and max(far) < 0.05


def test_06_the_distance_misleads_on_other_models():
    table = STORED / "other-errors.csv"
    allee, schlogl, immigration, power_law = zip(
        *(column(table, name) for name in ("z", "normal, order 3", "asymptotics, 3 terms"))
    )
    assert allee == approx([(0.6 * 61) ** 0.5, 0.22, 0.32], abs=0.005)
    assert schlogl[0] > 12 and min(schlogl[1:]) > 0.9
    assert immigration[0] < 1.5 and max(immigration[1:]) < 0.03
    assert power_law == approx([7.8, 0.16, 0.20], abs=0.015)


def test_06_the_estimates_hold_unless_there_are_two_attractors():
    ratios = {row["family"]: row for row in table(STORED / "estimate-ratios.csv")}
    for family in ("logistic", "power law", "symmetric", "pairing", "bursts", "gene", "SIRS", "all with one attractor"):
        assert float(ratios[family]["median ratio"]) == approx(1, abs=0.2)
    # Only one point of the SIR family has estimates in the default sample, which is too few for a typical ratio.
    assert ratios["SIR"]["misses"] == ratios["all with one attractor"]["misses"] == "0"
    assert float(ratios["Schlögl's model"]["median ratio"]) > 3


def test_06_tries_every_named_closure():
    names = {row["method"].partition(",")[0] for row in table(STORED / "estimates.csv")}
    assert names == {*CLOSURES, *CONDITIONAL, "linear noise", "asymptotics"}


def test_06_allows_for_the_size_of_its_sample():
    cells = nbformat.read(ROOT / "notebooks" / "06-which-method.ipynb", 4).cells
    (source,) = [cell.source for cell in cells if "def is_seldom_missed(" in cell.source]
    names = {"binom": binom}
    exec(source.partition("\n\n\n")[0], names)  # the definition alone

    def points(bad, good):
        errors = [4.0] * bad + [1.0] * good
        return pd.DataFrame({"error": errors, "estimate": 1.0, "family": "", "when": "", "values": range(bad + good)})

    assert names["is_seldom_missed"](points(3, 27))
    assert not names["is_seldom_missed"](points(30, 270)) and not names["is_seldom_missed"](points(8, 22))


@pytest.mark.slow
def test_06_estimates_as_compare_does_with_no_reference():
    model = ml.Model(["X -> 2 X @ 1.17 * (1 - (X/N)^6) * X", "X -> 0 @ X"], {"N": 82})
    estimates = ml.compare(model, {"X": 60}, extinct="X", runs=0, max_states=0).estimates
    shown = {row["method"]: float(row["estimate"]) for row in table(STORED / "power-law-estimates.csv")}
    assert len(shown) == 4 and shown == approx({method: max(estimates[method].values()) for method in shown}, rel=0.005)


def test_06_the_least_distance_decides_a_path_in_one_species_and_in_two():
    paths = [row for row in table(STORED / "paths.csv") if row["error"]]
    far = [row for row in paths if float(row["least distance"]) >= 4]
    assert {row["model"] for row in far} == {"SIS", "SIR"} and max(float(row["error"]) for row in far) < 0.05
    assert min(float(row["error"]) for row in paths if float(row["least distance"]) < 2) > 0.1


def test_06_the_ring_passes_its_check_and_the_wave_does_not():
    assert column(STORED / "ring-orders.csv", "variances (%)")[1:] == approx([2.2, 2.2], abs=0.06)
    assert column(STORED / "wave-orders.csv", "variances (%)")[-1] > 10
