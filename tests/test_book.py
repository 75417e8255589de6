"""The front page, and the book's Sphinx extensions. `make book` checks the links and the contents."""

import json
import re
import subprocess
import sys
from importlib import import_module

import pytest
from commands import ROOT, claims

from momentlab.running import gallery

FRONT_PAGE = (ROOT / "docs/index.md").read_text(encoding="utf-8")
CHAPTERS = sorted((ROOT / "notebooks").glob("*.ipynb"))
TINY_PAGE = r"""
Title
=====

The mean :math:`\kappa_1` solves :math:`\frac12`.

.. container:: item-links

   :download:`PDF <figures/02-two/figure-1.pdf>` :download:`LaTeX <figures/02-two/figure-1-captioned.tex>`
   :download:`PDF <figures/03-three/figure-1.pdf>` :download:`model <examples/model.yaml>`

.. index:: (22)

Section
-------

::

   code()

===== ====
exact 48.9
===== ====
"""


@pytest.fixture
def pages(monkeypatch):
    pytest.importorskip("myst_nb")
    monkeypatch.syspath_prepend(ROOT / "docs/book")
    return import_module("pages")


@pytest.fixture(scope="module")
def tiny_site(tmp_path_factory):
    """One page, built with the extensions for downloads and excerpts."""
    pytest.importorskip("sphinx")
    folder = tmp_path_factory.mktemp("book")
    files = {
        "conf.py": f"import sys\nsys.path.append({str(ROOT / 'docs/book')!r})\nextensions = ['downloads', 'excerpts']",
        "index.rst": TINY_PAGE,
        "figures/02-two/figure-1.pdf": "two",
        "figures/02-two/figure-1-captioned.tex": r"\includegraphics[width=\linewidth]{figure-1.pdf}",
        "figures/03-three/figure-1.pdf": "three",
        "examples/model.yaml": "model",
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    for _ in range(2):  # building again must not spoil what is there
        subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", folder, folder / "site"], check=True)
    return folder / "site"


@pytest.mark.parametrize("folder", sorted((ROOT / "figures").glob("0[1-5]-*")), ids=lambda folder: folder.name)
def test_the_front_page_has_the_present_score(folder):
    (words,) = re.findall(rf"Score: \[(.*)\]\(\.\./figures/{folder.name}/README\.md\)", FRONT_PAGE)
    stated = {verdict.removesuffix("s"): int(count) for count, verdict in map(str.split, words.split(", "))}
    score = gallery.score(claims(folder))._asdict()
    assert stated == {verdict.removesuffix("s"): count for verdict, count in score.items() if count}


def test_the_front_page_links_to_every_chapter_and_first_to_00():
    linked = re.findall(r"\]\(\.\./notebooks/(.*?)\)", FRONT_PAGE)
    assert linked[0] == "00-start-here.ipynb" and set(linked) == {chapter.name for chapter in CHAPTERS}


def test_the_lectures_set_exercises_that_exist():
    assigned = re.findall(r"(\d(?: and \d)?) in chapter (\d\d)", FRONT_PAGE)
    assert assigned
    for numbers, chapter in assigned:
        (notebook,) = (ROOT / "notebooks").glob(f"{chapter}-*.ipynb")
        exercises = re.findall(r"\*\*Exercise (\d+)\.", notebook.read_text(encoding="utf-8"))
        assert set(numbers.split(" and ")) <= set(exercises)


@pytest.mark.parametrize("chapter", CHAPTERS, ids=lambda path: path.stem)
def test_folds_have_short_labels_lose_no_code_and_leave_the_parameters_apart(pages, chapter):
    def code(cells):
        return "\n\n\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")

    def parameters(cells):
        return [cell for cell in cells if "parameters" in cell["metadata"].get("tags", [])]

    stored = json.loads(chapter.read_bytes())["cells"]
    cells = pages.with_named_folds(stored)
    assert code(cells) == code(stored) and code(parameters(cells)) == code(parameters(stored))
    for cell in cells:
        if "hide-input" in cell["metadata"].get("tags", []):
            label = cell["metadata"]["mystnb"]["code_prompt_show"]
            assert len(label.removeprefix("Code: ")) <= 71
            assert label.startswith("Parameters") == (cell in parameters(cells))


def test_a_gallery_page_has_its_own_title_and_links_to_its_chapter(pages):
    text = pages.with_own_title("figures/09-from-scratch/README", "# 09. From scratch\n\nA figure.")
    assert text.startswith("# Figures and tables of chapter 09\n") and text.endswith("\n\nA figure.")
    assert "[09. From scratch](../../notebooks/09-from-scratch.ipynb)" in text


@pytest.mark.slow
def test_downloads_are_named_after_their_chapter(tiny_site):
    links = re.findall(r'href="(_downloads/.*?)"', (tiny_site / "index.html").read_text(encoding="utf-8"))
    assert {(tiny_site / link).name: (tiny_site / link).read_text() for link in links} == {
        "02-figure-1.pdf": "two",
        "02-figure-1-captioned.tex": r"\includegraphics[width=\linewidth]{02-figure-1.pdf}",
        "03-figure-1.pdf": "three",
        "model.yaml": "model",
    }


@pytest.mark.slow
def test_the_search_quotes_prose_before_code_and_no_latex(tiny_site):
    script = (tiny_site / "_excerpts/index.js").read_text(encoding="utf-8")
    page = json.loads(script.partition(" = ")[2].removesuffix(";\n"))
    assert page["passages"] == ["The mean κ₁ solves ….", "exact · 48.9", "Title", "Section", "code()"]
    assert page["openings"]["section"] == page["openings"]["index-0"] == "exact · 48.9"
