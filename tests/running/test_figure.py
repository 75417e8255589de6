"""`momentlab figure`, and the choice of the cells that one item needs."""

import json
import re

import nbformat
import pandas as pd
import pytest
from commands import ROOT, in_process, notebook_of
from PIL import Image
from record_slices import proposals
from slicing import needed_cells
from tolerances import approx

from momentlab.running import agreement, figure, notebooks
from momentlab.running.cells import Cell

NUMBERED = [
    (notebook.stem, item.name)
    for notebook in notebooks.bundled()
    for item in figure.stored_items(notebook)
    if re.fullmatch(r"(figure|table)-\d+", item.name)
]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "sources, needed",
    [
        (["a = 1", "b = 2", "a = 3", "a"], {2}),
        (["a = []", "a.append(1)", "b = len(a)", "a"], {0, 1}),
        (["a = {}", "b = a", "b[1] = 2", "a"], {0, 1, 2}),
        (["a = [1]", "def fill(x): x.clear()", "fill(a)", "a"], {0, 1, 2}),
        (["a = []", "def grow(): a.append(1); return 1", "b = grow()", "a"], {0, 1, 2}),
        (["k = 1", "def f(): return k", "k = 2", "f()"], {1, 2}),
        (["k = 1", "def f(): return k", "a = f()", "k = 2", "a"], {0, 1, 2}),
        (["a = 1", "if False: a = 2", "a"], {0, 1}),
        (["a = 1", "for a in []: pass", "a"], {0, 1}),
        (["a = 1", "b = 2", "[b for b in range(a)]"], {0}),
        (["b = 2", "c = {b: 1 for b in range(3)}", "b"], {0}),
        (["a = 1", "a += 1", "a"], {0, 1}),
        (["import numpy as np", "rng = np.random.default_rng(1)", "b = rng.random()", "rng.random()"], {0, 1, 2}),
    ],
)
def test_a_cell_needs_what_made_its_values_and_nothing_else(sources, needed):
    last = len(sources) - 1
    assert needed_cells([Cell(source, True, [], []) for source in sources], [last]) == needed | {last}


def test_the_list_gives_captions_and_the_papers_numbers():
    listing = " ".join(in_process("figure", "02").split())
    assert "figure-1 (the paper's Figure 1) (a) The mean over N" in listing and "conjecture (figure)" in listing
    assert len(NUMBERED) == 19


@pytest.mark.parametrize("stem, name", NUMBERED)
@pytest.mark.slow
def test_a_numbered_item_made_alone_is_that_of_a_whole_run(stem, name, tmp_path):
    printed = in_process("figure", stem, name)
    whole = ROOT / "figures" / stem
    (names,) = [
        item["files"] for item in json.loads((whole / "report.json").read_bytes())["items"] if item["name"] == name
    ]
    alone = {path.name: path.read_bytes() for path in (tmp_path / "results").glob("[!.]*")}
    assert agreement.changed_files(alone, {file: (whole / file).read_bytes() for file in names}) == []
    assert all(file in printed for file in names)


@pytest.mark.parametrize("stem, name", [("01", "figure-1"), ("02", "figure-2"), ("05", "figure-5")])
@pytest.mark.slow
def test_a_figure_has_the_width_that_is_asked_for(stem, name, tmp_path):
    assert "Warning" not in in_process("figure", stem, name, "--width", "8.5 cm", "--out", "paper")
    page = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", (tmp_path / f"paper/{name}.pdf").read_bytes())
    assert float(page[1]) == approx(85 / 25.4 * 72)
    with Image.open(tmp_path / f"paper/{name}.png") as picture:
        assert picture.width == approx(85 / 25.4 * 600, abs=1)


@pytest.mark.slow
def test_a_figure_follows_the_values_given():
    in_process("figure", "02", "figure-1", "-p", "R0", 3)
    plotted = pd.read_csv("results/figure-1-data.csv")
    # The first term of the mean over N is (R0 - 1) / (R0 + 1).
    assert set(plotted[plotted["series"] == "1 term"]["y"]) == {0.5}


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["figur-1"], "Did you mean 'figure-1'"),
        (["figure-1", "--width", "85"], "needs a number and its unit"),
        (["figure-1", "--width", "85cm2"], "needs a number and its unit"),
        (["figure-1", "--width", "85in"], "from 40 to 1000 mm"),
        (["figure-1", "-p", "R0", "1"], "R0 must be > 1"),
    ],
)
def test_a_slip_is_refused_before_any_work(arguments, words, tmp_path):
    assert words in in_process("figure", "02", *arguments, status=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_notebook_of_ones_own_is_run_as_far_as_the_item(tmp_path):
    start = "from momentlab.report import Report\nimport pathlib\nreport = Report('Mine', out_dir)"
    table = "if x > 0:\n    report.table('t', [{'x': x}], 'A table.')\nelse:\n    report.note('x is too small.')"
    later = "marker = pathlib.Path('ran').write_text('')"
    notebook_of("x = 1\nout_dir = None", start, table, later, "# The files\nreport.finish()")
    assert "so all of it is run" in in_process("figure", "mine", "t")
    in_process("run", "mine", "--store", "--out", "whole")
    (tmp_path / "ran").unlink()
    (tmp_path / "results/t.tex").write_text("my edit")
    in_process("figure", "mine", "t", "-p", "x", 2)
    assert (tmp_path / "results/t.csv").read_text().split() == ["x", "2"] and not (tmp_path / "ran").exists()
    assert (tmp_path / "results/t.kept-1.tex").read_text() == "my edit"
    assert "makes no t. x is too small." in in_process("figure", "mine", "t", "-p", "x", 0, status=2)


# A last cell that does more than finish the report may need those before it, and so the whole notebook runs.
@pytest.mark.parametrize("last", ["report.finish()", "assert done\nreport.finish()"], ids=["up to the item", "whole"])
@pytest.mark.slow
def test_an_item_alone_follows_edits_that_no_name_shows(last):
    start = "import mpmath, numpy as np, matplotlib.pyplot as plt\nfrom momentlab.report import Report\n"
    start += "report = Report('Mine', out_dir)\ncurves = {'a': np.array([1.0, 3.0])}\nrow = {}\nrows = [row]"
    edits = [
        "for c in curves.values():\n    c /= c.sum()",
        "row['changed later'] = 5",
        "if True:\n    def scaled(): return factor",
        "factor = 7",
        "plt.rcParams['lines.linewidth'] = 9",
        "mpmath.mp.dps = 33",
    ]
    values = "{'a': curves['a'][1], 'b': scaled(), 'c': plt.rcParams['lines.linewidth'], 'd': mpmath.mp.dps}"
    table = f"report.table('t', [rows[0] | {values}], 'A table.')"
    notebook_of("out_dir = None", start, *edits, table, "done = True", last)
    in_process("run", "mine", "--store", "--out", "whole")
    in_process("figure", "mine", "t")
    assert pd.read_csv("results/t.csv").values.tolist() == [[5, 0.75, 7, 9, 33]]


@pytest.mark.parametrize("notebook", notebooks.bundled(), ids=lambda notebook: notebook.stem)
def test_the_slices_are_recorded_for_the_present_code(notebook):
    recorded = json.loads(figure.SLICES.read_bytes()).get(figure.code_digest(notebook))
    assert recorded == proposals(notebook), "Run `make notebooks`."


@pytest.mark.parametrize(
    "old, new, is_sliced",
    [
        ("R0 = 5", "R0 = 7 / 2", True),
        ("R0 = 5", "R0 = 5; import mpmath", False),
        ("R0 = 5", "R0 = abs(5)", False),
        ("import momentlab", "import mpmath; mpmath.mp.dps = 5; import momentlab", False),
        ("# 02. ", "# My own ", True),
    ],
)
def test_cells_are_skipped_only_in_the_bundled_code(tmp_path, old, new, is_sliced):
    in_process("copy", tmp_path)
    (path,) = tmp_path.glob("02-*.ipynb")
    copy = nbformat.read(path, 4)
    cell = next(cell for cell in copy.cells if old in cell.source and (cell.cell_type == "code") == (old[0] != "#"))
    cell.source = cell.source.replace(old, new)
    copy.cells[1:1] = [nbformat.v4.new_markdown_cell("My notes."), nbformat.v4.new_code_cell("")]
    nbformat.write(copy, path)
    notebook = notebooks.Notebook(path)
    (index,) = [item.cell_index for item in figure.stored_items(notebook) if item.name == "figure-2"]
    chosen = figure.cells_to_run(notebook, "figure-2", {index})
    assert {index, len(notebook.cells) - 1} <= chosen
    assert (chosen >= set(figure.code_cells(notebook)) & set(range(index))) != is_sliced


@pytest.mark.slow
def test_an_items_notes_are_printed_and_an_empty_table_fails(tmp_path):
    start = "from momentlab.report import Report\nreport = Report('Mine', out_dir)"
    table = "report.note('Take care: n_max < 5 & *small*.')\nreport.table('t', [{'n': n} for n in range(x)], 'Rows.')"
    notebook_of("x = 1\nout_dir = None", start, table, "report.note('Another matter.')", "report.finish()")
    in_process("run", "mine", "--store", "--out", "whole")
    assert "makes no t. Take care" in in_process("figure", "mine", "t", "-p", "x", 0, status=2)
    assert not list(tmp_path.glob("results/*"))
    printed = in_process("figure", "mine", "t")
    assert "Note: Take care: n_max < 5 & *small*." in printed and "Another" not in printed


@pytest.mark.slow
def test_a_copy_whose_outputs_were_cleared_still_knows_its_items():
    copy = nbformat.read(ROOT / "notebooks/03-alternative-to-closure.ipynb", 4)
    for cell in copy.cells:
        if cell.cell_type == "code":
            cell.outputs = []
    nbformat.write(copy, "cleared.ipynb")
    printed = in_process("figure", "cleared.ipynb", "table-1")
    assert "table-1.csv" in printed and "all of it is run" not in printed
    too_large = ["-p", "sir_R0", 15, "-p", "sir_alpha", 3500, "-p", "sir_N_values", "[500000]"]
    assert "makes no sir-exact" in in_process("figure", "cleared.ipynb", "sir-exact", *too_large, status=2)
