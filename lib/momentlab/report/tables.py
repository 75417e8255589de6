"""A table of text, numbers and formulas, as Markdown, CSV and LaTeX."""

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import cycle
from typing import Any

import numpy as np
import sympy as sp
from pylatexenc.latexencode import unicode_to_latex

from momentlab import typeset
from momentlab.files import markdown, spreadsheet
from momentlab.typeset.layout import CELL_WIDTH, MIN_WIDTH, NO_WIDTH_LIMIT, PAGE_WIDTH
from momentlab.typeset.sums import common_factors_out

# A file keeps this many digits more than the page shows: enough to compute with. The last digits of a float are left
# out, because they are rounding error and differ from one processor to the next.
EXTRA_FILE_DIGITS = 3


def plain(value: Any, digits: int) -> str:
    """A cell as text, with decimals to `digits` significant digits. A missing value is empty."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating | sp.Float):
        return "" if math.isnan(value) else f"{float(value) + 0.0:.{digits}g}"  # adding 0.0 turns -0.0 into 0.0
    if isinstance(value, list | np.ndarray) and np.ndim(np.asarray(value, dtype=object)) > 0:
        return f"[{', '.join(plain(entry, digits) for entry in value)}]"
    if isinstance(value, sp.Expr):
        return str(value.xreplace({number: sp.Float(number, digits) for number in value.atoms(sp.Float)}))
    return str(value)


def _is_formula(value: Any) -> bool:
    return isinstance(value, sp.Basic) and not (value.is_Integer or value.is_Float)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | sp.Float | Decimal) and not isinstance(value, bool)


def _latex_text(words: str) -> str:
    """Unicode text as LaTeX that needs no package."""
    escaped = ""
    # Splitting leaves plain text, a subscript or None, and a superscript or None, in turn.
    parts = re.split("([₀-₉]+)|([⁰¹²³⁴-⁹]+)", " ".join(words.split()))
    for part, command in zip(parts, cycle(["", "textsubscript", "textsuperscript"])):
        if part and command:
            escaped += rf"\{command}{{{unicodedata.normalize('NFKC', part)}}}"
        elif part:
            escaped += unicode_to_latex(part, unknown_char_warning=False).replace("|", r"\textbar{}")
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped  # or \\ would read it as an option


def latex_float(kind: str, body: str, caption: str, label: str) -> bytes:
    """A "table" or a "figure" environment, which a paper can refer to. A table's caption stands above it."""
    label = re.sub(r"[^A-Za-z0-9:._-]", lambda letter: f"u{ord(letter[0]):x}", label)
    words = f"\\caption{{{_latex_text(caption)}}}\n\\label{{{kind[:3]}:{label}}}\n"
    content = words + body if kind == "table" else body + words
    return f"\\begin{{{kind}}}\n\\centering\n{content}\\end{{{kind}}}\n".encode()


class Table:
    """`rows` are mappings from a column's name to a cell. `Report.table` explains the other arguments."""

    def __init__(
        self, rows: Sequence[Mapping[str, Any]], digits: int = 5, file_digits: int | None = None, floor: float = 0
    ) -> None:
        def cell(value: Any) -> Any:
            return 0.0 if isinstance(value, float | np.floating) and abs(float(value)) < floor else value

        self.digits = digits
        self.file_digits = digits + EXTRA_FILE_DIGITS if file_digits is None else file_digits
        self.columns = list(dict.fromkeys(name for row in rows for name in row))
        self.cells: list[list[Any]] = [[cell(row.get(name)) for name in self.columns] for row in rows]
        self.rows: list[list[Any]] = [self.columns, *self.cells]
        self.numeric = [all(value is None or _is_number(value) for value in column) for column in zip(*self.cells)]

    def csv(self) -> bytes:
        return spreadsheet.csv_bytes([plain(cell, self.file_digits) for cell in row] for row in self.rows)

    def latex(self) -> str:
        head, *body = [" & ".join(map(self._latex_cell, row)) + r" \\" for row in self.rows]
        alignment = "".join("r" if numeric else "l" for numeric in self.numeric)
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
        return "\n".join(lines) + "\n"

    def _latex_cell(self, cell: Any) -> str:
        if _is_formula(cell):
            formula = typeset.latex(
                common_factors_out(cell), max_width=NO_WIDTH_LIMIT
            )  # on one line, which needs no package
            return f"${unicode_to_latex(formula, non_ascii_only=True, unknown_char_warning=False)}$"
        shown = plain(cell, self.digits)
        if _is_number(cell) and shown[-1:].isdigit():
            return "$" + re.sub(r"[eE]\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", shown) + "$"
        return _latex_text(shown)

    def markdown(self) -> str:
        wide = [any(_is_formula(cell) and cell.has(sp.Add) for cell in column) for column in zip(*self.cells)]
        max_width = min(CELL_WIDTH, max(MIN_WIDTH, PAGE_WIDTH // (sum(wide) or 1) - 4 * len(wide)))
        return markdown.table(
            [[self._markdown_cell(cell, max_width) for cell in row] for row in self.rows], self.numeric
        )

    def _markdown_cell(self, cell: Any, max_width: int) -> str:
        if _is_formula(cell):
            formula = typeset.latex(common_factors_out(cell), max_width=max_width)
            return r"$\displaystyle " + formula.replace("|", r"\vert ").strip() + "$"
        return markdown.escaped(plain(cell, self.digits)) or "–"

    _repr_markdown_ = markdown

    def __repr__(self) -> str:
        rows = [[plain(cell, self.digits) for cell in row] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
