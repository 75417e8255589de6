"""The questions that every result answers."""

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from .. import limits, text
from ..errors import ModelError
from . import algebra, inputs
from .algebra import Index
from .model import Model


def index_of(model: Model, powers: Mapping[str, int]) -> Index:
    """(2, 1) from {"S": 2, "I": 1}."""
    index = [0] * len(model.species)
    for name, power in powers.items():
        index[model.position(name)] = inputs.whole(power, f"The power of {name}")
    if not 1 <= sum(index) <= limits.ORDER:
        raise ModelError(f"Give powers that add up to between 1 and {limits.ORDER}, as in {model.species[0]}=2.")
    return tuple(index)


class Result:
    """Moments of the counts: floats when stationary, arrays over `times`, or expressions in the size."""

    model: Model
    times: np.ndarray | None = None

    def cumulant(self, /, **powers: int) -> Any:
        """A joint cumulant: `cumulant(I=2)` is a variance, and `cumulant(S=1, I=1)` a covariance."""
        return self._cumulant(index_of(self.model, powers))

    def moment(self, /, **powers: int) -> Any:
        """A raw moment: `moment(S=2, I=1)` is E[S² I]."""
        return self._moment(index_of(self.model, powers))

    def mean(self, species: str) -> Any:
        return self.cumulant(**{species: 1})

    def variance(self, species: str) -> Any:
        return self.cumulant(**{species: 2})

    def _cumulant(self, index: Index) -> Any:
        raise NotImplementedError

    def _moment(self, index: Index) -> Any:
        return algebra.moments({part: self._cumulant(part) for part in algebra.below(index)})[index]

    def _heading(self) -> str:
        raise NotImplementedError

    def _rows(self) -> list[list[str]]:
        """The means and variances as a small table, at no more than six times."""
        columns = {} if self.times is None else {"time": self.times}
        for name in self.model.species:
            columns[f"mean of {name}"] = self.mean(name)
            if getattr(self, "order", 2) > 1:
                columns[f"variance of {name}"] = self.variance(name)
        table = np.array([np.atleast_1d(column) for column in columns.values()]).T
        shown = table[np.unique(np.linspace(0, len(table) - 1, 6).round().astype(int))]
        return [list(columns), *([f"{value:.7g}" for value in row] for row in shown)]

    def __repr__(self) -> str:
        return f"{self._heading()}\n{text_table(self._rows())}"

    def _repr_html_(self) -> str | None:
        return f"<p>{escape(self._heading())}</p>{html_table(self._rows())}"


def text_table(rows: list[list[str]]) -> str:
    return "\n".join("  ".join(cell.rjust(max(len(name), 12)) for name, cell in zip(rows[0], row)) for row in rows)


def html_table(rows: list[list[str]]) -> str:
    tags = ["th"] + ["td"] * len(rows)
    cells = ["".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, rows)]
    return f"<table><tr>{'</tr><tr>'.join(cells)}</tr></table>"


def latex_lines(lines: list[tuple[str, list[str]]]) -> str:
    """Equations from their left sides and signed terms."""
    rows = [f"{left} &= " + r" \\ &\quad ".join(text.folded(terms)) for left, terms in lines]
    return r"$\displaystyle \begin{aligned}" + r" \\[4pt] ".join(rows) + r"\end{aligned}$"
