"""What a notebook shows, and at its end writes."""

import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import sympy as sp
from IPython.display import display
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momentlab import typeset
from momentlab.drawing.plots import LEGEND
from momentlab.drawing.style import SHEET
from momentlab.errors import ModelError
from momentlab.files import markdown, storage

from . import panels, verdicts
from .claims import Claims
from .tables import Table

# No date and no version goes into a picture, so that it is the same each time.
NO_STAMP = {"png": {"Software": None}, "pdf": {"CreationDate": None, "Creator": None, "Producer": None}}


def _show(text: str) -> None:
    if text:
        display({"text/markdown": text}, raw=True)


def _saved(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, metadata=NO_STAMP[kind])
    with plt.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)  # the layout stands, and is costly to work out again
    return buffer.getvalue()


def _one_legend(figure: Figure, columns: int) -> None:
    """A legend above all the axes, in place of those that results drew inside them."""
    handles: dict[str, Any] = {}
    for ax in figure.axes:
        handles |= {label: handle for handle, label in zip(*ax.get_legend_handles_labels())}
        inside = ax.get_legend()
        if inside is not None and inside.get_gid() == LEGEND:
            inside.remove()
    figure.legend(list(handles.values()), list(handles), loc="outside upper center", ncols=columns)


def _symbol(name: str | sp.Symbol) -> sp.Symbol:
    return sp.Symbol(name) if isinstance(name, str) else name


class Report(Claims):
    """Shows figures, tables and verdicts as they come. Nothing is written until `finish`, and only to `out_dir`."""

    def __init__(self, title: str, out_dir: str | Path | None = None) -> None:
        super().__init__()
        self._title = title
        self._folder = Path(str(out_dir)) if out_dir else None
        self._files: dict[str, bytes] = {}
        # Both are keyed, so that a cell that is run again replaces its entry.
        self._items: dict[str, dict[str, str]] = {}
        self._page: dict[str, str] = {}
        self._claims_shown = 0
        if self._folder:
            storage.check_readme(self._folder)
        plt.style.use(SHEET)

    def _caption(self, kind: str, name: str, caption: str) -> str:
        if not re.fullmatch(r"\w[\w.-]*", name):
            raise ModelError(f"A {kind}'s name is used for its files, so it cannot be {name!r}.")
        self._items[f"{kind} {name}"] = {"kind": kind, "name": name, "caption": caption}
        words = f"*{markdown.escaped(caption)}*"
        if numbered := re.fullmatch(r"(figure|table)-(\d+)", name):
            return f"**{numbered[1].capitalize()} {numbered[2]}.** {words}"
        return words

    def figure(self, name: str, figure: Figure | Axes, caption: str, legend: int = 0) -> None:
        """Show a figure, or the one that some axes are in. `legend` is a number of columns, for a legend above it."""
        whole: Any = figure.figure
        words = self._caption("figure", name, caption)
        if legend:
            _one_legend(whole, legend)
        self._files[f"{name}.png"] = _saved(whole, "png")
        if self._folder:
            self._files[f"{name}.pdf"] = _saved(whole, "pdf")
        plt.close(whole)
        size = {"image/png": {"width": round(panels.PIXELS_PER_INCH * whole.get_figwidth())}}
        display({"image/png": self._files[f"{name}.png"], "text/plain": caption}, metadata=size, raw=True)
        _show(words)
        self._page[f"figure {name}"] = f"![{name}]({name}.png)\n\n{words}"

    def table(
        self,
        name: str,
        rows: Sequence[Mapping[str, Any]],
        caption: str,
        digits: int = 5,
        show: bool = True,
        *,
        file_digits: int | None = None,
        floor: float = 0,
    ) -> None:
        """Show a table of `rows`, which are mappings or a DataFrame. With `show=False` it goes to its files alone.

        The page and the LaTeX file have `digits` significant digits. The CSV file has three more, or `file_digits`.
        A decimal smaller than `floor` is only rounding, and is written as 0.
        """
        if hasattr(rows, "to_dict"):
            rows = rows.to_dict("records")
        table = Table(rows, digits, file_digits, floor)
        words = self._caption("table", name, caption)
        self._files[f"{name}.csv"] = table.csv()
        self._files[f"{name}.tex"] = table.latex()
        entry = f"{words} ([CSV]({name}.csv), [LaTeX]({name}.tex))"
        if show and rows:
            body = table.markdown()
            entry += f"\n\n{body}"
            _show(f"{words}\n\n{body}")
        self._page[f"table {name}"] = entry

    def formulas(
        self,
        formulas: Mapping[Any, Any] | Iterable[sp.Eq],
        *,
        size: str | sp.Symbol | None = None,
        variables: Iterable[str | sp.Symbol] = (),
        relation: str = "=",
    ) -> None:
        r"""Show equations, from a mapping of left sides to right sides. A left side that is text is LaTeX.

        With `size`, each right side is a series, by falling powers of it. With `variables`, it is collected by them.
        `relation` is the LaTeX between the sides, such as r"\approx".
        """
        sides = list(formulas.items()) if isinstance(formulas, Mapping) else [equation.args for equation in formulas]
        symbols = [_symbol(name) for name in variables]
        large = None if size is None else _symbol(size)
        equations = [
            (left if isinstance(left, str) else typeset.latex(left), typeset.terms(right, symbols, large))
            for left, right in sides
        ]
        as_text = "\n".join(f"{left} {relation} {right}" for left, right in sides)
        display({"text/latex": typeset.aligned(equations, relation), "text/plain": as_text}, raw=True)

    def panel(self, draw: Callable[..., Any], /, **sliders: Any) -> None:
        """Show the figure or axes that `draw` returns, with a slider for each of the arguments named.

        A slider is (low, high), (low, high, step) or a list of choices, and starts at the argument's default. A
        refusal or a warning shows as a sentence. With no live front end, or no ipywidgets, there is only the figure.
        """
        panels.show(draw, sliders)

    def note(self, words: str) -> None:
        """A finding of this run, or a part that does not apply at its parameters."""
        self._page[words] = f"> {markdown.escaped(words)}"
        _show(self._page[words])

    def verdicts(self) -> None:
        """Show the verdicts since the last call."""
        _show(verdicts.latest(self.claims[self._claims_shown :]))
        self._claims_shown = len(self.claims)

    def finish(self) -> None:
        """Show every claim, and write the files."""
        summary = verdicts.summary(self._readable)
        _show(summary)
        if not self._folder:
            return
        page = "\n\n".join([f"# {markdown.escaped(self._title)}", *self._page.values(), summary, storage.GENERATED])
        files = {**self._files, "claims.json": storage.json_bytes(self.claims), "README.md": f"{page}\n".encode()}
        record = {"format": storage.FORMAT, "title": self._title, "items": [*self._items.values()], "files": [*files]}
        storage.write_report(self._folder, {**files, "report.json": storage.json_bytes(record)})
