"""Text that stays text in Markdown."""

import re
from collections.abc import Sequence


def escaped(text: str) -> str:
    # JupyterLab finds mathematics before it reads escapes, so a dollar sign needs an element of its own.
    plain = re.sub(r"([\\`*\[\]|~#]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))
    return plain.replace("&", "&amp;").replace("<", "&lt;").replace("$", "<span>&#36;</span>")


def table(rows: Sequence[Sequence[str]], right: Sequence[bool] = ()) -> str:
    """From cells that are Markdown already; the first row is the heading."""
    rule = ["--:" if flush else ":--" for flush in right] or [":--" for _ in rows[0]]
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], rule, *rows[1:]])
