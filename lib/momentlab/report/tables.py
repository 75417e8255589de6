"""A table of text, numbers and formulas, as Markdown, CSV and LaTeX."""

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from pylatexenc.latexencode import unicode_to_latex
from sympy.printing.latex import LatexPrinter

from .. import text


def _is_formula(value: Any) -> bool:
    return isinstance(value, sp.Basic) and not (value.is_Integer or value.is_Float)


def plain(value: Any, digits: int = 12) -> str:
    """A cell as text. A missing value is empty."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating | sp.Float):
        return "" if math.isnan(value) else f"{float(value) + 0.0:.{digits}g}"
    return "" if value is None else str(value)


def _latex_text(words: str) -> str:
    for pattern, command in (("[₀-₉]+", "textsubscript"), ("[⁰¹²³⁴-⁹]+", "textsuperscript")):
        if match := re.search(pattern, words):
            digits = unicodedata.normalize("NFKC", match[0])
            return rf"{_latex_text(words[: match.start()])}\{command}{{{digits}}}{_latex_text(words[match.end() :])}"
    escaped = unicode_to_latex(" ".join(words.split()), unknown_char_warning=False).replace("|", r"\textbar{}")
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped  # or the row before takes it as an option


class _FoldingPrinter(LatexPrinter):
    """Breaks long sums over lines, with a command that Markdown does not take for an escape."""

    def _print_Add(self, expr: sp.Expr, order: str | None = None) -> str:
        lines = text.folded(map(self._print, expr.as_ordered_terms()), 40)
        return r"\begin{gathered}" + r" \cr ".join(lines) + r"\end{gathered}" if lines[1:] else lines[0]


class Table:
    """`rows` are mappings from a column's name to a cell. `digits` is for reading; the CSV keeps twelve."""

    def __init__(self, rows: Sequence[Mapping[str, Any]], digits: int = 5) -> None:
        self.columns, self.digits = list(dict.fromkeys(name for row in rows for name in row)), digits
        self.cells: list[list[Any]] = [[row.get(name) for name in self.columns] for row in rows]
        self.rows: list[list[Any]] = [self.columns, *self.cells]
        self.numeric = [
            all(cell is None or (isinstance(cell, numbers.Real) and not isinstance(cell, bool)) for cell in column)
            for column in zip(*self.cells)
        ]

    def csv(self) -> bytes:
        return text.csv_bytes([plain(cell) for cell in row] for row in self.rows)

    def latex(self) -> bytes:
        def written(cell: Any) -> str:
            if _is_formula(cell):
                return f"${unicode_to_latex(sp.latex(cell), non_ascii_only=True, unknown_char_warning=False)}$"
            shown = plain(cell, self.digits)
            if isinstance(cell, numbers.Real) and shown[-1:].isdigit():
                return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", shown) + "$"
            return _latex_text(shown)

        head, *body = [" & ".join(map(written, row)) + r" \\" for row in self.rows]
        opening = rf"\begin{{tabular}}{{{''.join('lr'[flush] for flush in self.numeric)}}}"
        return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""]).encode()

    def markdown(self) -> str:
        def written(cell: Any) -> str:
            if _is_formula(cell):
                return r"$\displaystyle " + _FoldingPrinter().doprint(cell).replace("|", r"\vert ") + "$"
            return text.markdown(plain(cell, self.digits)) or "–"

        return text.markdown_table([list(map(written, row)) for row in self.rows], self.numeric)

    _repr_markdown_ = markdown

    def __repr__(self) -> str:
        rows = [[plain(cell, self.digits) for cell in row] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
