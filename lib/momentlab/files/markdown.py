"""Text that stays text in Markdown."""

import html
import re
from collections.abc import Sequence

FILE_KINDS = {".pdf": "PDF", ".csv": "CSV", "-captioned.tex": "LaTeX with caption", ".tex": "LaTeX"}  # by ending


def escaped(text: str) -> str:
    # JupyterLab finds mathematics before it reads escapes, so a dollar sign needs an element of its own.
    plain = re.sub(r"([\\`*\[\]|~#]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))
    return plain.replace("&", "&amp;").replace("<", "&lt;").replace("$", "<span>&#36;</span>")


def unescaped(text: str) -> str:
    return html.unescape(re.sub(r"\\(.)|</?span>", r"\1", text))


def table(rows: Sequence[Sequence[str]], right: Sequence[bool] = ()) -> str:
    """From cells that are Markdown already; the first row is the header."""
    rule = ["--:" if flush else ":--" for flush in right] or [":--" for _ in rows[0]]
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], rule, *rows[1:]])


def file_links(names: Sequence[str], folder: str = "") -> str:
    """Links to the files of one figure or table, but for the picture that the page shows."""
    kinds = {name: next((kind for end, kind in FILE_KINDS.items() if name.endswith(end)), None) for name in names}
    return ", ".join(f"[{kind}]({folder}{name})" for name, kind in kinds.items() if kind)
