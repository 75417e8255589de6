"""A Sphinx extension that adapts, as they are read, pages written for GitHub and JupyterLab."""

import json
import re
import unicodedata
from pathlib import Path

from docutils import nodes
from items import with_item_links
from myst_parser.mdit_to_docutils.base import default_slugify
from sphinx.application import Sphinx
from sphinx.search.en import SearchEnglish
from verdicts import VERDICTS, with_index_entries

# The parts of the side bar, by the page that they hang from.
CONTENTS = {
    "docs/index": {
        "Foundations": ["/notebooks/00-*"],
        "The papers": ["/notebooks/0[1-5]-*"],
        "Beyond the papers": ["/notebooks/06-*", "/notebooks/09-*", "/notebooks/1*"],
        "Your own model": ["/notebooks/0[78]-*", "/examples/README"],
        "Appendices": ["/figures/README", "notation", "glossary", "further-reading"],
        "Manual": ["/README", "install", "reference", "methods", "batches", "performance", "development"],
    },
    "figures/README": {"": ["*/README"]},
}
# Sphinx writes each page where its source stands, so the site's index.html only leads to the front page.
INDEX = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="refresh" content="0; url=docs/index.html">
<title>momentlab</title>
<a href="docs/index.html">Open the book</a>
</html>
"""


def contents(page: str) -> str:
    """The tables of contents that hang from a page. They show in the side bar."""
    blocks = []
    for caption, entries in CONTENTS.get(page, {}).items():
        options = [":hidden:", ":glob:", f":caption: {caption}"] if caption else [":hidden:", ":glob:"]
        blocks.append("\n".join(["```{toctree}", *options, "", *entries, "```"]))
    return "".join(f"\n\n{block}\n" for block in blocks)


def with_folder_links(source: str, folder: Path) -> str:
    """A link to a folder leads to its README, as it does on GitHub."""

    def resolved(link: re.Match[str]) -> str:
        readme = f"{link[1].rstrip('/')}/README.md"
        return f"]({readme})" if (folder / readme).is_file() else link[0]

    return re.sub(r"\]\(([\w./-]+)\)", resolved, source)


def with_plain_anchors(source: str) -> str:
    """In JupyterLab a heading's anchor keeps its capitals and its punctuation. In the book it has neither."""
    return re.sub(r"(\]\([\w./-]*#)([^)\s]+)\)", lambda link: f"{link[1]}{default_slugify(link[2])})", source)


def with_own_title(page: str, text: str) -> str:
    """Retitle the pages that would share a title: the README with the book, and a gallery page with its chapter."""
    heading, _, body = text.partition("\n")
    if page == "README":
        return f"# The project in brief\n{body}"
    if chapter := re.fullmatch(r"figures/((\d\d)-.*)/README", page):
        link = f"[{heading.removeprefix('# ')}](../../notebooks/{chapter[1]}.ipynb)"
        return f"# Figures and tables of chapter {chapter[2]}\n\nThe chapter itself is {link}.\n{body}"
    return text


def fold_label(cells: list[dict]) -> str:
    """A fold is named by the comment that opens its last cell, since any earlier cells prepare for that one."""
    last = cells[-1]
    if "parameters" in last["metadata"]["tags"]:
        return "Parameters of this chapter"
    shown = ["".join(output.get("data", {}).get("text/markdown", "")) for output in last["outputs"]]
    if len(cells) > 1 and any(map(VERDICTS.match, shown)):  # each cell checks some of the claims
        return "Code: The checks of these claims"
    comment, _, _ = "".join(last["source"]).partition("\n")
    return f"Code: {comment.removeprefix('# ')}"


def with_named_folds(cells: list[dict]) -> list[dict]:
    """Label each fold. Folded cells with nothing between them share one fold, but the parameters keep their own."""

    def is_folded_code(cell: dict) -> bool:
        tags = cell["metadata"].get("tags", [])
        return "hide-input" in tags and "parameters" not in tags

    groups: list[list[dict]] = []
    for cell in cells:
        if "".join(cell["source"]).partition("\n")[2] == "report.finish()":  # which no reader needs to see
            groups.append([cell | {"metadata": {"tags": ["remove-input"]}}])
        elif groups and is_folded_code(cell) and is_folded_code(groups[-1][-1]) and not groups[-1][-1]["outputs"]:
            groups[-1].append(cell)
        else:
            groups.append([cell])

    joined = []
    for group in groups:
        cell = group[-1]
        tags = cell["metadata"].get("tags", [])
        if "hide-input" in tags:
            label = fold_label(group)
            source = "\n\n\n".join("".join(member["source"]) for member in group)
            prompts = {"code_prompt_show": label, "code_prompt_hide": label}
            cell = cell | {"source": source, "metadata": {"tags": tags, "mystnb": prompts}}
        joined.append(cell)
    return joined


def with_folded_solutions(old_cells: list[dict]) -> list[dict]:
    """Put a solution's code inside the fold of its prose. In JupyterLab each cell has to fold on its own."""
    cells: list[dict] = []
    for cell in old_cells:
        tags = cell["metadata"].get("tags", [])
        before = "".join(cells[-1]["source"]).rstrip() if cells else ""
        if cell["cell_type"] == "code" and "solution" in tags and before.endswith("</details>"):
            cells[-1]["source"] = before.removesuffix("</details>")
            cell["metadata"]["tags"] = [tag for tag in tags if tag != "hide-cell"]
            for output in cell["outputs"]:  # its own fold, from Report.solution, would be a fold within a fold
                words = "".join(output["data"]["text/markdown"])
                output["data"]["text/markdown"] = words.partition("</summary>")[2].removesuffix("</details>")
            closing = {"cell_type": "markdown", "id": f"{cell['id']}-end", "metadata": {}, "source": "</details>"}
            cells += [cell, closing]
        else:
            cells.append(cell)
    return cells


def adapt(app: Sphinx, page: str, source: list[str]) -> None:
    path = Path(app.env.doc2path(page))
    text = with_folder_links(source[0], path.parent)
    if path.suffix == ".ipynb":
        notebook = json.loads(text)
        notebook["metadata"].pop("widgets", None)  # their state would load scripts from the web
        cells = with_folded_solutions(with_named_folds(with_item_links(notebook["cells"], path)))
        source[0] = with_plain_anchors(json.dumps(notebook | {"cells": with_index_entries(cells)}, ensure_ascii=False))
    else:
        source[0] = with_own_title(page, text) + contents(page)


def describe_pictures(app: Sphinx, page: nodes.document) -> None:
    """A notebook stores each picture with a text, which is its caption. That becomes its alternative text."""
    path = Path(app.env.doc2path(app.env.docname))
    if path.suffix == ".ipynb":
        cells = json.loads(path.read_bytes())["cells"]
        outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        captions = ["".join(data["text/plain"]) for data in outputs if "image/png" in data]
        for picture, caption in zip(page.findall(nodes.image), captions, strict=True):
            picture["alt"] = caption


class SearchWithoutAccents(SearchEnglish):
    """Indexes each word with and without its accents, so that Nasell finds Nåsell."""

    def split(self, text: str) -> list[str]:
        bare = "".join(letter for letter in unicodedata.normalize("NFD", text) if not unicodedata.combining(letter))
        return list(dict.fromkeys([*super().split(text), *super().split(bare)]))


def finish(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        site = Path(app.outdir)
        (site / "index.html").write_text(INDEX, encoding="utf-8")
        (site / ".nojekyll").touch()  # or GitHub Pages drops the folders whose names start with an underscore


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", adapt)
    app.connect("doctree-read", describe_pictures)
    app.add_search_language(SearchWithoutAccents)
    app.connect("build-finished", finish)
    return {"parallel_read_safe": True}
