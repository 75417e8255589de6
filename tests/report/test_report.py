import csv
import io
import json
import pickle
import warnings

import matplotlib.pyplot as plt
import pytest
import sympy as sp
from commands import snapshot

import momentlab as ml
from momentlab.report import Report
from momentlab.report.claims import UnexpectedVerdict, to_printed_digits
from momentlab.report.tables import Table

x = sp.Symbol("x")


@pytest.mark.parametrize(
    "printed, good, bad",
    [("6.1", 6.149, 6.151), ("-1.7e-2", -0.0174, -0.0176), ("9.80", 9.804, 9.81), ("160", 160.4, 161)],
)
def test_a_number_is_held_to_its_printed_digits(printed, good, bad):
    assert to_printed_digits(printed, good)
    assert not to_printed_digits(printed, bad) and not to_printed_digits(printed, float("nan"))


def test_verdicts_are_computed_and_surprises_fail():
    report = Report("A test")
    report.identity("same", (x + 1) ** 2, x**2 + 2 * x + 1)
    report.identity("other", [x, x + 1], [x, x - 1], "differs", "A sign.")
    report.claim("open", 1, 2, [True, False], "undetermined", "An input is missing.")
    assert [claim["verdict"] for claim in report.claims] == ["reproduced", "differs", "undetermined"]
    for surprise in [
        lambda: report.number("new difference", "1.0", 1.2),
        lambda: report.number("gone", "1.0", 1.0, "differs", "It used to."),
        lambda: report.number("no reason given", "1.0", 1.2, "differs"),
        lambda: report.claim("settled", 1, 2, [False, False], "undetermined", "It was open."),
        lambda: report.check("our own", False),
        lambda: report.check("each", [False, False]),
        lambda: report.check("each", [[True], (True, False)]),
        lambda: report.check("each", (k < 1 for k in range(2))),
        lambda: report.check("none", []),
    ]:
        with pytest.raises(UnexpectedVerdict):
            surprise()


def test_text_stays_text():
    table = Table([{"a_b & κ₁": "=SUM(A1)", "n": -2.5e-7}, {"a_b & κ₁": '[50% | $x$ <b>*"\\', "n": x**2}])
    assert list(csv.reader(io.StringIO(table.csv().decode())))[1:] == [
        ["'=SUM(A1)", "-2.5e-07"],
        ['[50% | $x$ <b>*"\\', "x**2"],
    ]
    latex = table.latex().encode().decode("ascii")
    for part in [r"a\_b \& \ensuremath{\kappa}\textsubscript{1}", r"{}[50\% ", r"\$x\$", r"\times 10^{-7}", "$x^{2}$"]:
        assert part in latex
    assert r"\[50% \| <span>&#36;</span>x<span>&#36;</span> &lt;b>\*" in table.markdown()


def write(folder, name):
    report = Report("A test", folder)
    figure, ax = plt.subplots()
    ax.plot([1, 2])
    report.figure(name, figure, "A line.")
    report.number("Table 1", "1.0", 1.01)
    return report


def test_files_appear_at_the_end_and_are_the_same_each_time(tmp_path):
    report = write(tmp_path / "a", "figure-1")
    assert not list(tmp_path.iterdir())
    report.finish(), write(tmp_path / "b", "figure-1").finish()
    first, second = ({path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in "ab")
    assert first == second and {"figure-1.png", "figure-1.pdf"} < set(first)
    assert json.loads(first["claims.json"]) == [
        {
            "where": "Table 1",
            "published": "1.0",
            "computed": 1.01,
            "verdict": "reproduced",
            "note": "",
            "kind": "result",
        }
    ]


def test_a_report_survives_pickling(tmp_path):
    report = write(tmp_path, "figure-1")
    report.table("table-1", [{"x": x / 2}], "A table.")
    copy = pickle.loads(pickle.dumps(report))
    report.finish()
    written = snapshot(tmp_path)
    for name in written:
        (tmp_path / name).unlink()
    copy.finish()
    assert snapshot(tmp_path) == written and len(written) == 10


def test_a_new_report_replaces_the_old_and_spares_the_users_files(tmp_path):
    write(tmp_path, "old").finish()
    (tmp_path / "mine.png").touch()
    write(tmp_path, "new").finish()
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["mine.png", "new.png"]
    (tmp_path / "README.md").write_text("My own notes")
    with pytest.raises(ml.ModelError, match="not written by momentlab"):
        Report("A test", tmp_path)


def test_a_long_sum_is_folded_and_keeps_its_terms():
    x = sp.Symbol("x")
    long = sp.expand((x - 2) ** 14)
    cell = Table([{"value": long}]).markdown()
    assert cell.count(r"\cr") >= 2 and sp.latex(long) in cell.replace(r" \cr", "")
    assert "gathered" not in Table([{"value": x - 2}]).markdown()


def test_misprints_are_counted_apart(tmp_path):
    report = Report("A test", tmp_path)
    report.number("Table 1", "6.1", 6.123456789)
    report.identity("(2)", x + 1, x - 1, "differs", "A sign.", kind="misprint")
    report.claim("Section 3", "small", 1 / 3, False, "differs", "It is not.")
    with pytest.raises(ml.ModelError, match="Unknown kind 'typo'"):
        report.number("Table 2", "1", 1, kind="typo")
    report.finish()
    stored = json.loads((tmp_path / "claims.json").read_text())
    assert [claim["kind"] for claim in stored] == ["result", "misprint", "result"]
    assert [claim["computed"] for claim in stored] == [6.123, "x - 1", 0.333333]
    assert "**2 results:** 1 reproduced, 1 differs. **1 misprint**" in (tmp_path / "README.md").read_text()


def test_a_file_has_no_more_digits_than_it_is_told():
    rows = [{"value": 1 / 3, "error": 3.1e-16}]
    assert Table(rows).csv().split()[-1] == b"0.33333333,3.1e-16"
    assert Table(rows, digits=2).csv().split()[-1] == b"0.33333,3.1e-16"
    assert Table(rows, file_digits=2, floor=1e-12).csv().split()[-1] == b"0.33,0"


@pytest.fixture
def shown(monkeypatch):
    outputs = []
    for module in ("report", "panels"):
        monkeypatch.setattr(f"momentlab.report.{module}.display", lambda data, **_: outputs.append(data))
    return outputs


def test_formulas_are_shown_as_a_series(shown):
    Report("A test").formulas({r"\mu": 2 / x - 1 + x**2}, size="x", relation=r"\approx")
    assert r"\mu &\approx x^{2} - 1 + \frac{2}{x}" in shown[0]["text/latex"]


def test_formulas_carry_their_numbers(shown):
    Report("A test").formulas({"a": x, "b": 2 * x}, numbers=["4.2"])
    assert r"a &= x \\[8pt] b &= 2 x && \text{(4.2)}" in shown[0]["text/latex"]


def test_a_verdict_shows_both_formulas_however_long(shown):
    report = Report("A test")
    report.identity("(1)", [(x + 1) ** 9, x], [sp.expand((x + 1) ** 9), x])
    report.finish()
    assert r"\left(x + 1\right)^{9}" in shown[0]["text/markdown"] and "126 x^{5}" in shown[0]["text/markdown"]


def decay(rate=1.0):
    if rate > 2:
        raise ml.ModelError("Too fast.")
    if rate < 0.5:
        warnings.warn("Rather slow.", ml.AccuracyWarning, stacklevel=1)
    _, ax = plt.subplots()
    ax.plot([1, rate])
    return ax


def test_a_panel_with_no_front_end_is_a_figure(shown):
    plt.close("all")
    Report("A test").panel(decay, rate=(0.1, 3))
    assert [set(output) for output in shown] == [{"image/png", "text/plain"}]
    assert shown[0]["text/plain"] == "rate = 1" and not plt.get_fignums()


def test_a_live_panel_redraws_and_says_what_went_wrong(shown, monkeypatch):
    widgets = pytest.importorskip("ipywidgets")
    boxes = []
    make_box = widgets.VBox
    monkeypatch.setattr("momentlab.report.panels.is_live", lambda: True)
    monkeypatch.setattr(widgets, "VBox", lambda children: boxes.append(make_box(children)) or boxes[-1])
    with monkeypatch.context() as as_in_colab:  # whose ipywidgets 7 lacks this method
        as_in_colab.delattr(widgets.Widget, "_repr_mimebundle_")
        Report("A test").panel(decay, rate=(0.1, 3))
    assert shown[-2] == boxes[0]._repr_mimebundle_() | {"text/plain": ""}
    slider, remarks, _ = boxes[0].children
    first = shown[-1]
    assert set(first) == {"image/png", "text/plain"}  # no widget, so it outlasts the kernel
    slider.value = 0.2
    assert remarks.value == "Rather slow." and shown[-1]["image/png"] not in (b"", first["image/png"])
    slider.value = 2.5
    assert remarks.value == "Too fast." and "image/png" not in shown[-1]


def test_a_panels_choices_may_be_pairs(shown, monkeypatch):
    widgets = pytest.importorskip("ipywidgets")
    boxes, drawn = [], []
    make_box = widgets.VBox
    monkeypatch.setattr("momentlab.report.panels.is_live", lambda: True)
    monkeypatch.setattr(widgets, "VBox", lambda children: boxes.append(children) or make_box(children))
    Report("A test").panel(lambda point: drawn.append(point) or decay(), point=[(1, 2), (3, 4)])
    boxes[0][0].index = 1
    assert drawn == [(1, 2), (3, 4)]
