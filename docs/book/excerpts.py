"""A Sphinx extension that stores the text of each page as a script, from which static/excerpts.js quotes.

Sphinx's own search fetches each page in order to quote it. A browser forbids that when the book is opened as a file,
but still loads scripts.
"""

import json
import re
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx

GREEK = (  # in the order of Unicode
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)
SYMBOLS = {name: chr(ord("α") + place) for place, name in enumerate(GREEK.split())}
SYMBOLS |= {"le": "≤", "ge": "≥", "approx": "≈", "to": "→", "times": "×", "infty": "∞", "ell": "ℓ", "pm": "±"}


def plain_formula(latex: str) -> str:
    """A simple formula in Unicode. Any other formula becomes an ellipsis."""
    text = re.sub(r"\\([a-z]+)", lambda command: SYMBOLS.get(command[1], command[0]), latex)
    text = re.sub(r"_([0-9])", lambda index: "₀₁₂₃₄₅₆₇₈₉"[int(index[1])], text)
    text = re.sub(r"\^([0-9])", lambda power: "⁰¹²³⁴⁵⁶⁷⁸⁹"[int(power[1])], text)
    return "…" if re.search(r"[\\{}^_]", text) else text


def plain_text(node: nodes.Node) -> str:
    if isinstance(node, nodes.Text):
        return node.astext()
    if isinstance(node, nodes.math):
        return plain_formula(node.astext())
    if isinstance(node, nodes.raw | nodes.math_block):
        return ""
    separator = " · " if isinstance(node, nodes.row) else ""
    return separator.join(map(plain_text, node.children))


def is_prose(node: nodes.Node) -> bool:
    """A paragraph, or a whole row of a table. The line of links under a figure is not worth quoting."""
    if isinstance(node, nodes.paragraph):
        return not isinstance(node.parent, nodes.entry) and "item-links" not in node.parent["classes"]
    return isinstance(node, nodes.row)


def passages(part: nodes.Element) -> list[str]:
    """What a search may quote. The earliest of the best matches is chosen, so headings and code follow the prose."""
    blocks = [*part.findall(is_prose), *part.findall(nodes.title), *part.findall(nodes.literal_block)]
    texts = [" ".join(plain_text(block).split()) for block in blocks]
    return [text for text in texts if text]


def write_passages(app: Sphinx, page: nodes.document, page_name: str) -> None:
    """A result that leads to a section quotes the section's opening. Any other quotes its best passage."""
    openings = {anchor: passages(section)[0] for section in page.findall(nodes.section) for anchor in section["ids"]}
    text = json.dumps({"passages": passages(page), "openings": openings})
    script = Path(app.outdir, "_excerpts", f"{page_name}.js")
    script.parent.mkdir(parents=True, exist_ok=True)
    script.write_text(f"document.currentScript.page = {text};\n", encoding="utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-resolved", write_passages)
    return {"parallel_read_safe": True}
