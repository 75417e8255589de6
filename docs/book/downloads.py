"""A Sphinx extension that names each download after its chapter, so that figure-2.pdf becomes 01-figure-2.pdf.

The files themselves are renamed, because a browser ignores the name that a link suggests when the book is opened as a
file.
"""

import re
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import download_reference
from sphinx.application import Sphinx


def prefix(source: Path) -> str:
    """The chapter's number and a hyphen, for a file of the gallery. Any other file keeps its name."""
    return f"{source.parent.name[:2]}-" if source.parts[0] == "figures" else ""


def rename_in_links(app: Sphinx, page: nodes.document, page_name: str) -> None:
    for link in page.findall(download_reference):
        if "filename" in link:  # Sphinx has warned of a link to a missing file
            source = Path(app.env.relfn2path(link["reftarget"], page_name)[0])
            link["filename"] = Path(link["filename"]).with_name(prefix(source) + source.name).as_posix()


def rename_files(app: Sphinx, error: Exception | None) -> None:
    if error is not None:
        return
    for name, (_, copy_name) in app.env.dlfiles.items():
        source = Path(name)
        copy = Path(app.outdir, "_downloads", copy_name)
        if prefix(source) and copy.exists():  # a build with nothing to update makes no new copies
            if source.suffix == ".tex":  # a figure's LaTeX must ask for the PDF by its new name
                latex = copy.read_text(encoding="utf-8")
                latex = re.sub(r"(\\includegraphics\[.*?\]\{)", rf"\g<1>{prefix(source)}", latex)
                copy.write_text(latex, encoding="utf-8")
            copy.replace(copy.with_name(prefix(source) + source.name))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-resolved", rename_in_links)
    app.connect("build-finished", rename_files)
    return {"parallel_read_safe": True}
