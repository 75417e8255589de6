"""The docs, the packaging and the layout."""

import doctest
import os
import re
import shlex
import subprocess
import sys
import zipfile
from urllib.parse import unquote

import nbformat
import pytest
import yaml
from commands import ROOT, claims, in_process, momentlab, table
from notebook_runs import keep_only
from tolerances import approx

from momentlab.running import gallery, notebooks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/reference.md"])
def test_the_examples_in_the_docs_run(page):
    failed, tried = doctest.testfile(str(ROOT / page), module_relative=False, encoding="utf-8")
    assert tried and not failed


@pytest.mark.slow
def test_the_sweep_in_the_docs_runs(tmp_path):
    page = (ROOT / "docs/batches.md").read_text(encoding="utf-8")
    assert yaml.safe_load(page.split("```yaml")[1].split("```")[0]) == yaml.safe_load(
        (ROOT / "examples/sweep.yaml").read_text()
    )
    in_process("copy", tmp_path)
    keep_only(tmp_path / "02-logistic-cumulants.ipynb", '"table-1"')
    in_process(*shlex.split(re.search(r"\$ momentlab (.*)", page)[1]), cwd=tmp_path)
    means = [
        row for row in table(tmp_path / "results/logistic/table-1.csv") if (row["N"], row["cumulant"]) == ("1000", "1")
    ]
    assert len(means) == 6
    for row in means:
        R0, alpha2 = float(row["R0"]), float(row["alpha2"])
        assert float(row["value"]) == approx(1000 * (R0 - 1) / (R0 + alpha2), abs=2)
    assert "nothing was copied" in in_process("copy", tmp_path, status=2)


def test_links_lead_somewhere():
    texts = {page: page.read_text(encoding="utf-8") for page in [*PAGES, *(ROOT / "figures").rglob("README.md")]}
    texts |= {notebook.path: "\n".join(notebook.sources) for notebook in notebooks.bundled()}
    links = [
        (page, link) for page, text in texts.items() for link in re.findall(r"\]\(([\w./%-]+\.\w+)(?:#[\w-]+)?\)", text)
    ]
    assert (
        len(links) > 100 and [(page, link) for page, link in links if not (page.parent / unquote(link)).exists()] == []
    )


def test_a_notebooks_links_to_headings_work_in_jupyterlab():
    """There an anchor is the heading as it stands, with hyphens for its spaces."""
    texts = {notebook.path: "\n".join(notebook.sources) for notebook in notebooks.bundled()}
    links = [(page, *link) for page, text in texts.items() for link in re.findall(r"\]\(([\w./-]*)#([^)]+)\)", text)]
    assert len(links) > 12
    for page, file, anchor in links:
        target = (page.parent / file).resolve() if file else page
        headings = re.findall(r"(?m)^#+ (.*)", texts.get(target) or target.read_text(encoding="utf-8"))
        assert anchor in [heading.replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("notebook", notebooks.bundled(), ids=lambda notebook: notebook.stem)
def test_a_solution_shows_nothing_outside_a_fold(notebook):
    shown = [output["data"] for cell in notebook.cells if "solution" in cell.tags for output in cell.outputs]
    assert shown and all("".join(data["text/markdown"]).startswith("<details>") for data in shown)


def test_the_notebooks_code_fits_a_laptops_screen():
    cells = [cell for notebook in notebooks.bundled() for cell in nbformat.read(notebook.path, 4).cells]
    lines = [line for cell in cells if cell.cell_type == "code" for line in cell.source.splitlines()]
    assert lines and [line for line in lines if len(line) > 98] == []


@pytest.mark.parametrize("notebook", notebooks.bundled(), ids=lambda notebook: notebook.stem)
def test_a_chapter_has_a_number_and_named_folds_and_concludes_before_its_claims(notebook):
    assert notebook.title.startswith(f"{notebook.stem[:2]}. ")
    cells = nbformat.read(notebook.path, 4).cells
    folded = [cell.source for cell in cells if "hide-input" in cell.metadata.get("tags", [])]
    assert folded and [source for source in folded if not re.match(r"# [A-Z].{4,70}\n", source)] == []
    story, has_claims, _ = "\n".join(notebook.sources).partition("\n## Claim by claim")
    assert ("## Try it" in story) == ("report.panel(" in story)
    assert "## Exercises" in story and ("## Conclusion" in story) == bool(has_claims)


@pytest.mark.parametrize("notebook", notebooks.bundled(), ids=lambda notebook: notebook.stem)
def test_an_equation_number_in_the_text_labels_something_on_the_page(notebook):
    cells = nbformat.read(notebook.path, 4).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    shown = [output.data for cell in cells for output in cell.get("outputs", [])]
    formulas = prose + "".join(data.get("text/latex", "") for data in shown)
    labels = " ".join(re.findall(r"\\tag\{(.*?)\}", formulas) + re.findall(r"\\text\{\((.*?)\)\}", formulas))
    verdicts = " ".join(claim["where"] for claim in claims(ROOT / "figures" / notebook.stem))
    story, _, checks = re.sub(r"(?s)\$\$.*?\$\$|\$.*?\$|`.*?`", "", prose).partition("## Claim by claim")
    for text, known in [(story, labels), (checks, f"{labels} {verdicts}")]:
        cited = set(re.findall(r"(?<!\d)\((\d\d?(?:\.\d+)?[a-c]?|[a-d])\)", text))
        assert cited - set(re.findall(r"[\w.]+", known)) == set()


def test_the_gallery_and_the_readme_have_the_present_score():
    assert (ROOT / "figures/README.md").read_text(encoding="utf-8") == gallery.gallery(ROOT / "figures")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for folder in sorted((ROOT / "figures").glob("0[1-5]-*")):
        (row,) = [line for line in readme.splitlines() if line.startswith("|") and f"figures/{folder.name}" in line]
        assert row.endswith("| {} | {} | {} | {} |".format(*gallery.score(claims(folder))))


def test_importing_and_asking_for_help_load_nothing_heavy():
    script = "import sys, momentlab.cli; momentlab.cli.main(['list']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "yaml" in loaded and not {"numpy", "sympy", "papermill", "matplotlib"} & set(loaded)


@pytest.mark.slow
def test_a_wheel_works_away_from_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    site = tmp_path / "some where"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    bundled = site / "momentlab/bundled/notebooks"
    moved = (bundled / "04-power-law-logistic.ipynb").rename(bundled / "19-moved.ipynb")
    momentlab("figure", "19", "equation-sizes", **options)
    assert (tmp_path / "results/equation-sizes-captioned.tex").exists()
    keep_only(moved, '"equation-sizes"', "# The opening figure", "# Claims: the dictionary", "# Claims: the first four")
    reproduced, *_ = gallery.score(claims(ROOT / "figures/04-power-law-logistic"))
    assert f"{reproduced} reproduced" in momentlab("run", "19", **options)
    assert (tmp_path / "figures/19-moved/equation-sizes.csv").exists() and any(tmp_path.glob("figures/*/*.png"))
    momentlab("copy", "mine", **options)
    assert (tmp_path / "mine/examples/dimerisation.yaml").exists()
