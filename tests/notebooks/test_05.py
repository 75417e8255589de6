import math

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, claims, column, in_process, table
from matplotlib.figure import Figure
from notebook_runs import run, run_cells
from planted import Plant, assert_stopped
from scipy.spatial import KDTree
from tolerances import approx

STORED = ROOT / "figures" / "05-markov-embedding"
MAPS = [*(f"figure-{number}" for number in range(1, 7)), "noise-free-maps"]
FEW_RUNS = {"runs": 2, "colony_runs": 10}


def assert_grid_gives_the_contours(path):
    """Each panel's grid, contoured again, has the very points of its drawn contours."""
    for _, panel in pd.read_csv(path).groupby("panel"):
        grid = panel[panel["series"] == "grid"].pivot(index="y", columns="x", values="z")
        level_of = panel["series"].str.extract(r"^contour at (\S+)")[0].astype(float)
        assert level_of.nunique() >= 2
        for level, drawn in panel.groupby(level_of):
            (again,) = Figure().subplots().contour(grid.columns, grid.index, grid, [level]).get_paths()
            ours, theirs = again.vertices, drawn[["x", "y"]].to_numpy()
            assert KDTree(ours).query(theirs)[0].max() < 1e-6
            assert KDTree(theirs).query(ours)[0].max() < 1e-6


@pytest.mark.slow
def test_05_on_a_grid_that_includes_extinction(tmp_path):
    folder, page = run(tmp_path, "05", gamma_values=[0.1, 0.6], delta_values=[0.2, 0.9], u0=2, seed=5, **FEW_RUNS)
    rows = table(folder / "grid.csv")
    assert {float(row["exact"]) > 0 for row in rows} == {True, False}
    for row in rows:
        gamma, delta = float(row["gamma"]), float(row["delta"])
        persists = (math.exp(-gamma) if row["fecundity"] == "exponential" else 1 / (1 + gamma)) > delta
        assert (float(row["exact"]) > 0) == persists == bool(row["simulated"])
        mean_field = -math.log(delta) / gamma if row["fecundity"] == "exponential" else (1 - delta) / (gamma * delta)
        assert float(row["mean field"]) == approx(mean_field, rel=1e-6)
        assert float(row["embedding"]) > 0
    # With m = 1 the hatching starts at δ = β(1).
    plotted = pd.read_csv(folder / "figure-2-data.csv")
    edge = plotted[plotted["series"] == "extinct, outline"].groupby("x")["y"].min()
    assert list(edge) == approx(list(np.exp(-edge.index)), rel=1e-6)
    assert column(folder / "migration.csv", "error from u₀ (%)")[0] == approx(100 * (5.7583 / 5.64507 - 1), abs=0.01)
    assert not [claim for claim in claims(folder) if claim["where"].startswith("Figure")]


@pytest.mark.slow
def test_05_at_one_dead_point(tmp_path):
    _, page = run_cells(tmp_path, "05", gamma_values=0.2, delta_values=0.2, migration=0, **FEW_RUNS)
    assert "persists at 0 of 2 points" in page


@pytest.mark.slow
def test_05_map_with_little_migration_hatches_extinction_and_prints_its_cautions(tmp_path):
    values = {"migration": 0.1, "runs": 2, "patches": 5, "gamma_values": [0.05, 0.3], "delta_values": [0.04, 0.3]}
    options = [word for pair in values.items() for word in ("-p", *map(str, pair))]
    printed = in_process("figure", "05", "figure-2", *options, "--out", tmp_path)
    for caution in ["only valid for m close to one", "At 1 of 4 points even an infinite forest", "does not state u₀"]:
        assert caution in " ".join(printed.split())
    assert "hatched region" in (tmp_path / "figure-2-captioned.tex").read_text()
    assert_grid_gives_the_contours(tmp_path / "figure-2-data.csv")
    plotted = pd.read_csv(tmp_path / "figure-2-data.csv")
    edge = plotted[plotted["series"] == "extinct, outline"].groupby("x")["y"].min()
    highest = plotted[plotted["series"] == "grid"].groupby("x")["y"].max()
    assert (highest < edge).all()
    assert (highest > 0.9 * np.minimum(edge, 0.3)).all()  # no gap is left between the colours and the hatching


@pytest.mark.slow
def test_05_map_of_one_row_is_not_taken_for_a_colour(tmp_path):
    options = ["-p", "gamma_values", "[0.1, 0.2, 0.3]", "-p", "delta_values", "[0.3]", "-p", "runs", 2]
    in_process("figure", "05", "figure-1", *options, "--out", tmp_path)
    assert column(tmp_path / "figure-1-data.csv", "x") == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("name", MAPS)
def test_05_as_stored_has_maps_that_can_be_contoured_again(name):
    path = STORED / f"{name}-data.csv"
    assert_grid_gives_the_contours(path)
    assert path.stat().st_size < 1_000_000
    assert "(log scale)" in table(path)[0]["panel"]


def test_05_as_stored_has_the_true_errors_in_a_maps_grid():
    grid = pd.read_csv(STORED / "figure-1-data.csv").query("series == 'grid'")
    gamma, delta = grid["x"], grid["y"]
    exact = (np.sqrt(np.exp(-gamma) / delta) - 1) / (1 - np.exp(-gamma))
    assert list(grid["z"]) == approx(list(100 * (-np.log(delta) / gamma / exact - 1)), abs=0.5)


def test_05_as_stored_gives_each_fact_one_verdict():
    stored = claims(STORED)
    assert len(stored) == 27
    assert {
        claim["where"]: (claim["verdict"], claim["kind"]) for claim in stored if claim["verdict"] != "reproduced"
    } == {
        "Section 4, the rational birth rate": ("differs", "misprint"),
        "Figure 1, small δ": ("undetermined", "result"),
        "Figure 5, where variance over mean is largest": ("undetermined", "result"),
        "Figure 6, where variance over mean is largest": ("undetermined", "result"),
        "Sections 4.1 to 5, the cause of the weak corner": ("undetermined", "result"),
        "Section 4, growth of the mean": ("undetermined", "result"),
        "Section 4, the five errors' level": ("undetermined", "result"),
        "Section 5, the embedding's accuracy": ("undetermined", "result"),
    }
    assert column(STORED / "migration.csv", "exact mean")[0] == approx(5.64507, rel=1e-5)


def test_05_as_stored_finds_one_value_behind_the_five_errors():
    best, from_one, from_two, _, fixed_wait, _ = table(STORED / "readings.csv")
    assert float(best["u"]) == approx(5.78, abs=0.02)
    assert float(from_one["χ²"]) > 40
    assert float(from_two["χ²"]) < 4
    assert float(fixed_wait["u"]) == 5.782


DRAWS = "draws the values of the tables"


@pytest.mark.slow
def test_05_stops_at_errors_in_what_its_figures_draw():
    in_the_drawing = [
        Plant("ax.contourf(*mesh,", "ax.contourf(*interpolated(-at_nodes),", DRAWS),
        Plant("ax.contour(*mesh,", "ax.contour(*interpolated(-at_nodes),", DRAWS),
        Plant("ax.pcolormesh(*mesh,", "ax.pcolormesh(*interpolated(-at_nodes),", DRAWS),
        Plant("c=simulated.ravel(),", "c=simulated.T.ravel(),", DRAWS),
    ]
    assert_stopped("05", in_the_drawing, gamma_values=[0.2, 0.3], delta_values=[0.2, 0.3], **FEW_RUNS)

    # One row of the grid shows the rest. A row has no background, for which each plant would solve hundreds of points.
    in_the_values = [
        Plant('1 = error_figure("exponential", "mean field")', '1 = error_figure("rational", "mean field")', DRAWS),
        Plant('2 = error_figure("exponential", "embedding")', '2 = error_figure("exponential", "mean field")', DRAWS),
        Plant('3 = error_figure("rational", "mean field")', '3 = error_figure("rational", "embedding")', DRAWS),
        Plant('4 = error_figure("rational", "embedding")', '4 = error_figure("exponential", "embedding")', DRAWS),
        Plant('5 = dispersion_figure("exponential")', '5 = dispersion_figure("rational")', DRAWS),
        Plant('6 = dispersion_figure("rational")', '6 = dispersion_figure("exponential")', DRAWS),
        Plant("method, start), exact_mean(point))", "method, 1), exact_mean(point))", DRAWS),
        Plant("variance / mean, np.nan", "variance / mean**2, np.nan", DRAWS),
    ]
    assert_stopped("05", in_the_values, gamma_values=[0.2, 0.3], delta_values=[0.3], **FEW_RUNS)


@pytest.mark.slow
def test_05_stops_at_a_wrong_edge_of_extinction():
    plants = [Plant("staying = (1 - migration) * births", "staying = births", "the hatching starts where")]
    assert_stopped("05", plants, gamma_values=[0.2, 0.3], delta_values=[0.3, 0.7], migration=0.5, **FEW_RUNS)


@pytest.mark.slow
def test_05_stops_at_errors_in_its_arguments():
    plants = [
        Plant("ages < slow_phase_end", "ages > slow_phase_end", "the cause of the weak corner"),
        Plant("[2.56, 4.98, 5.49, 6.53, 9.37]", "[2.56, 4.98, 5.49, 6.53, 19.37]", "the five errors' trend"),
    ]
    assert_stopped("05", plants)
