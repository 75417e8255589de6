"""A run uses the values that it was given, in a clean kernel, and records what it used."""

import json
import subprocess
import sys

import nbformat
import pandas as pd
import pytest
from commands import in_process, momentlab, notebook_of

from momentlab import ModelError
from momentlab.parameters import check_parameters
from momentlab.running import files, notebooks, sweep


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(stem="mine"):
    cells = nbformat.read(f"results/{stem}/{stem}.ipynb", 4).cells
    return "".join(output.get("text", "") for cell in cells for output in cell.get("outputs", [])).strip()


def recorded(stem="mine"):
    with open(f"results/{stem}/run.json", encoding="utf-8") as file:
        return json.load(file)["parameters"]


def test_a_second_cell_of_parameters_does_not_override():
    notebook_of("a = 1\nb = 2", "first = a", "b = 3\nc = 4", "print(first, a, b, c)", parameters=[0, 2])
    in_process("run", "mine", "-p", "a", 10, "-p", "b", 20)
    assert printed() == "10 10 20 4" and recorded() == {"a": 10, "b": 20, "c": 4}


def test_a_value_that_equals_the_second_default_replaces_the_first():
    notebook_of("a = 1", "first = a", "a = 3", "print(first, a)", parameters=[0, 2])
    in_process("run", "mine", "-p", "a", 3)
    assert printed() == "3 3"


@pytest.mark.slow
def test_values_that_papermill_injected_earlier_are_forgotten():
    source = notebook_of("a = 1", "print(a)")
    subprocess.run([sys.executable, "-m", "papermill", source, "done.ipynb", "-p", "a", "5"], check=True)
    in_process("run", "done")
    assert printed("done") == "1" and recorded("done") == {"a": 1}


def test_a_default_may_be_arithmetic_or_computed():
    defaults = "import math\nrate = 1/3\nangle = math.pi\nlow, high = 1, 2\nspan = high - low\nhalf = span / 2"
    notebook_of(defaults, "print(rate, angle, low, high, half)")
    in_process("run", "mine", "-p", "high", 7)
    assert printed() == "0.3333333333333333 3.141592653589793 1 7 3.0"
    computed = {"angle": "math.pi", "span": "high - low", "half": "span / 2"}
    assert recorded() == {"rate": 1 / 3, "low": 1, "high": 7} | computed


def test_tuples_and_whole_keys_keep_their_types():
    notebook_of('size = (3, 4)\nby = {1: (0, 2), 2: 5, "k": 1}', "print(size, by)")
    in_process("run", "mine", "-p", "by.k", 9, "-p", "by.2", 6, "-p", "size", "[5, 6]")
    assert printed() == "(5, 6) {1: (0, 2), 2: 6, 'k': 9}"


def resolved(default, name, typed):
    return notebooks.find(notebook_of(f"x = {default}", "x")).resolve({name: typed})["x"]


@pytest.mark.parametrize(
    "default, name, typed, meant",
    [
        ("[(1, 2)]", "x", "[(5, 6), [7, 8]]", [(5, 6), (7, 8)]),
        ("[1, 'a']", "x", "[2, b]", [2, "b"]),
        ("None", "x", "false", False),
        ("{'on': True}", "x.on", "no", {"on": False}),
        ("{'word': 'a'}", "x.word", "true", {"word": "true"}),
        ("{'sizes': [1]}", "x.sizes", "[2, 3]", {"sizes": [2, 3]}),
        ("{'inner': {1: 2}}", "x.inner", "{1: 5}", {"inner": {1: 5}}),
        ("{-1: 2, 0.5: 3}", "x.-1", "7", {-1: 7, 0.5: 3}),
    ],
)
def test_a_value_takes_the_types_of_its_default_at_every_depth(default, name, typed, meant):
    assert repr(resolved(default, name, typed)) == repr(meant)


@pytest.mark.parametrize(
    "default, name, words",
    [
        ("{'inner': {'k': 2}}", "x.inner.k", "Give x.inner whole"),
        ("dict(k=1)", "x.k", "give the whole mapping"),
        ("[(1, 2)]", "x.k", "x is not a mapping"),
    ],
)
def test_an_entry_that_cannot_be_set_is_refused(default, name, words):
    with pytest.raises(ModelError, match=words):
        resolved(default, name, "5")


TIMEOUT = 5 if sys.platform == "linux" else 60  # seconds. Where it cannot be forked, a kernel is slower to start.


@pytest.mark.parametrize("library", ["", "import momentlab.report"], ids=["fresh", "forked"])
@pytest.mark.parametrize(
    "fatal, timeout, words",
    [
        ("import time; time.sleep(600)", TIMEOUT, f"timed out after {TIMEOUT} s"),
        ("import os; os._exit(1)", 600, "DeadKernelError"),
    ],
)
@pytest.mark.slow
def test_a_kernel_that_is_lost_leaves_the_notebook_and_names_the_cell(tmp_path, library, fatal, timeout, words):
    notebook_of("x = 1\nout_dir = None", f"print('so far')  # {library}", fatal, "print('never')")
    (tmp_path / "grid.yaml").write_text("x: [2]")
    in_process("run", notebook_of(library, name="ready"))  # so that the time-out is not spent on the first imports
    in_process("sweep", "mine", "-f", "grid.yaml", "--out", "sweep", "--timeout", timeout, status=1)
    (error,) = pd.read_csv("sweep/runs.csv")["error"]
    assert words in error and f"cell 3 ({fatal})" in error
    (kept,) = tmp_path.glob("sweep/failed/*/mine.ipynb")
    shown = [output.text for cell in nbformat.read(kept, 4).cells for output in cell.outputs]
    assert shown == ["so far\n"]


@pytest.mark.parametrize("library", ["", "import momentlab.report"], ids=["fresh", "forked"])
@pytest.mark.slow
def test_the_users_settings_do_not_reach_the_kernel(tmp_path, monkeypatch, library):
    (tmp_path / "startup.py").write_text("leaked = True")
    (tmp_path / "matplotlibrc").write_text("lines.linewidth: 9")
    monkeypatch.setenv("PYTHONSTARTUP", str(tmp_path / "startup.py"))
    notebook_of(f"{library}\nimport matplotlib\nprint('leaked' in globals(), matplotlib.rcParams['lines.linewidth'])")
    momentlab("run", "mine")
    assert printed() == "False 1.5"


def test_a_forked_kernel_imports_from_the_notebooks_folder(tmp_path):
    (tmp_path / "figure.py").write_text("whose = 'mine'")  # the server's folder has a file of this name too
    notebook_of("import momentlab.report, figure\nprint(figure.whose)")
    in_process("run", "mine")
    assert printed() == "mine"


def test_forked_kernels_share_no_state_and_no_random_numbers():
    code = "import momentlab.report, numpy, random, sympy.core.random\n"
    code += "print(hasattr(numpy, 'mark'), numpy.random.rand(), random.random(), sympy.core.random.random())"
    notebook_of(code, "numpy.mark = 1")
    runs = []
    for _ in range(2):
        in_process("run", "mine")
        runs.append(printed().split())
    assert runs[0][0] == runs[1][0] == "False" and not set(runs[0][1:]) & set(runs[1][1:])


CHECK = 'from momentlab.parameters import check_parameters\ncheck_parameters(globals(), R0="number >1")'


@pytest.mark.slow
def test_a_cell_that_only_looks_like_papermills_is_left_alone():
    source = notebook_of("R0 = 2\nlabel = 'a'", "# Parameters\nhelper = 3  # mine", CHECK, "print(R0, label, helper)")
    in_process("run", "mine", "-p", "label", "b")  # which has no rule
    assert printed() == "2 b 3"
    subprocess.run([sys.executable, "-m", "papermill", source, "done.ipynb", "-p", "label", "b"], check=True)
    assert "R0 must be > 1, not 1" in in_process("run", "mine", "-p", "R0", 1, status=2)


@pytest.mark.parametrize(
    "assignments, unknown",
    [("helper = 3", None), ("alpah = 3", "alpah"), ("helper = 3\nalpha = 2", "helper")],
)
def test_under_papermill_a_cell_is_its_own_only_if_it_names_something_like_a_parameter(assignments, unknown):
    namespace = {"alpha": "1", "In": ["", "alpha = 1", f"# Parameters\n{assignments}", "check_parameters(...)"]}
    if unknown:
        with pytest.raises(ModelError, match=f"Unknown parameter '{unknown}'"):
            check_parameters(namespace, alpha="number")
    else:
        check_parameters(namespace, alpha="number")
        assert namespace["alpha"] == 1


def test_a_file_that_is_not_there_is_named_in_a_sentence():
    assert in_process("run", "02", "-f", "absent.yaml", status=2).startswith("momentlab: absent.yaml: No such file")


@pytest.mark.parametrize("rule", ["number >1", "number>1", "number ≥ 1.5", "number > 0, ≤ 0.5", "numbers >=2 and <9"])
def test_a_bound_holds_however_it_is_spaced(rule):
    with pytest.raises(ModelError, match="R0 must be"):
        check_parameters({"R0": 1}, R0=rule)


@pytest.mark.parametrize("rule", ["number above 1", "number => 1", "number > one", "text > 1", "number 0 < x"])
def test_a_rule_that_cannot_be_read_is_refused(rule):
    with pytest.raises(ModelError, match="rule for R0"):
        check_parameters({"R0": 2}, R0=rule)


def test_yaml_may_merge_mappings(tmp_path):
    (tmp_path / "values.yaml").write_text("a: &base {k: 1, d: 2}\nb:\n  <<: *base\n  d: 3\n")
    merged = files.read_parameters(tmp_path / "values.yaml")["b"]
    assert {name: float(value) for name, value in merged.items()} == {"k": 1, "d": 3}


def test_a_sweeps_plain_table_is_ready_to_plot(tmp_path):
    code = """
import sympy, matplotlib.pyplot as plt
from momentlab.report import Report
report = Report("Mine", out_dir)
report.table("t", [{"term": sympy.Rational(-51, 2) * x, "N = 100": x, "N = 200": 2 * x, "good": True}], "A table.")
report.figure("f", plt.plot([1, 2])[0].axes, "A line.")
report.finish()
"""
    notebook_of("x = 1\nout_dir = None", code)
    (tmp_path / "grid.yaml").write_text("x: [1, 3]")
    in_process("sweep", "mine", "-f", "grid.yaml", "--out", "sweep")
    assert list(pd.read_csv("sweep/t.csv")["term"]) == ["'-51/2", "'-153/2"]
    assert pd.read_csv("sweep/t-plain.csv").drop(columns="run").to_dict("list") == {
        "x": [1, 1, 3, 3],
        "term": [-25.5, -25.5, -76.5, -76.5],
        "good": [True] * 4,
        "N": [100, 200, 100, 200],
        "value": [1, 2, 3, 6],
    }
    assert not (tmp_path / "sweep/f-data.csv").exists()


@pytest.mark.parametrize(
    "heading, plain",
    [
        ("N = 1,000", {"N": "1000", "value": "7"}),
        ("s = 1/2", {"s": "0.5", "value": "7"}),
        ("printed (N=100)", {"N": "100", "printed": "7"}),
        ("N = 100, printed", {"N": "100", "printed": "7"}),
        ("printed, N = 100", {"N": "100", "printed": "7"}),
        ("N = 100, s = 2", {"N = 100, s = 2": "7"}),
    ],
)
def test_a_value_in_a_heading_becomes_a_column(heading, plain):
    assert sweep.plain_form([{heading: "7"}]) == [plain]


def test_no_is_false_only_in_a_column_of_flags():
    rows = [{"stable": "no", "roots": "no"}, {"stable": "yes", "roots": "two"}]
    assert sweep.plain_form(rows) == [{"stable": "False", "roots": "no"}, {"stable": "True", "roots": "two"}]
