"""How wide a piece of LaTeX prints, and how to break it into lines that fit a page."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

# Widths are counted in letters, which a browser sets at about 10 pixels each.
PAGE_WIDTH = 60  # the book's column is 700 pixels; the rest is a margin for wide letters
CELL_WIDTH = 44  # a formula that shares the page with a left side, or with the other columns of a table
MIN_WIDTH = 18  # a formula folded tighter than this is harder to read than one that scrolls
NO_WIDTH_LIMIT = 0  # as a max_width: everything goes on one line
SHORT_FACTOR_WIDTH = 6  # a factor this narrow stays in front of a folded bracket, and takes no line of its own
SCRIPT_SCALE = 0.75  # the size of an index or an exponent


@lru_cache(maxsize=4096)
def width(latex: str) -> int:
    """An estimate of the printed width, in letters.

    Each group in braces, from the innermost out, is replaced by as many letters as its widest line has.
    """
    text = latex.replace(r"\begin{gathered}", "{").replace(r"\end{gathered}", "}")
    text = re.sub(r"\}\^?\{|\\cr", "\n", text)  # what is stacked: a fraction, an index under an exponent, lines
    text = re.sub(r"\\(left|right|frac|mathrm|operatorname|text|displaystyle)\b", "", text)
    text = re.sub(r"\\[a-zA-Z]+|\\.", "x", text).replace(" ", "")
    text = re.sub(r"[-+=]", "xx", text)  # a sign has space on both sides

    def flattened(group: re.Match[str]) -> str:
        letters = max(len(line) for line in group[2].split("\n"))
        return "x" * round(letters * SCRIPT_SCALE if group[1] else letters)

    count = 1
    while count:
        text, count = re.subn(r"([_^]?)\{([^{}]*)\}", flattened, text)
    return len(text)


def lines(pieces: Iterable[str], max_width: int) -> list[str]:
    """The pieces in order, with as many on each line as fit."""
    if max_width == NO_WIDTH_LIMIT:
        return [" ".join(pieces)]
    filled: list[str] = []
    for piece in pieces:
        if filled and width(filled[-1]) + width(piece) <= max_width:
            filled[-1] += f" {piece}"
        else:
            filled.append(piece)
    return filled


def with_signs(terms: Iterable[str]) -> list[str]:
    """The terms of a sum, with a plus before each later one that has no minus."""
    first, *later = list(terms) or ["0"]
    return [first, *(f"- {term[1:].lstrip()}" if term.startswith("-") else f"+ {term}" for term in later)]


def stacked(rows: Sequence[str]) -> str:
    r"""Lines as one block. Markdown would take \\ for an escape, so they end in \cr."""
    if len(rows) == 1:
        return rows[0]
    return r"\begin{gathered}" + r" \cr ".join(rows) + r"\end{gathered}"


def aligned(equations: Iterable[tuple[str, Sequence[str]]], relation: str = "=", numbers: Sequence[str] = ()) -> str:
    """A display of equations, each from its left side and the terms of its right side. The last ones get `numbers`."""
    equations = list(equations)
    max_width = PAGE_WIDTH - max((width(f"{left} =") for left, _ in equations), default=0)
    max_width -= max((len(f"  ({number})") for number in numbers), default=0)
    rows = []
    for left, terms in equations:
        right = r" \\[3pt] &\quad {} ".join(lines(with_signs(terms), max_width))
        rows.append(f"{left} &{relation} {right}")
    for place, number in enumerate(numbers, len(rows) - len(numbers)):
        rows[place] += rf" && \text{{({number})}}"
    return r"$\displaystyle \begin{aligned}" + r" \\[8pt] ".join(rows) + r"\end{aligned}$"
