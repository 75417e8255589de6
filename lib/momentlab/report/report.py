"""What a notebook shows, and at its end writes."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from IPython.display import display
from matplotlib.figure import Figure

from .. import storage, text
from ..errors import ModelError
from .claims import Claims
from .style import SHEET
from .tables import Table


def _show(markdown: str) -> None:
    if markdown:
        display({"text/markdown": markdown}, raw=True)


class Report(Claims):
    """Shows figures, tables and verdicts as they come. Nothing is written until `finish`, and only to `out_dir`."""

    def __init__(self, title: str, out_dir: str | Path | None = None) -> None:
        super().__init__()
        self._title, self._folder = title, Path(str(out_dir)) if out_dir else None
        self._files: dict[str, bytes] = {}
        self._items: dict[str, dict[str, str]] = {}
        self._page: dict[str, str] = {}
        if self._folder:
            storage.check_readme(self._folder)
        plt.style.use(SHEET)

    def _caption(self, kind: str, name: str, caption: str) -> str:
        if not re.fullmatch(r"\w[\w.-]*", name):
            raise ModelError(f"A {kind}'s name is used for its files, so it cannot be {name!r}.")
        self._items[f"{kind} {name}"] = {"kind": kind, "name": name, "caption": caption}
        numbered = re.fullmatch(r"(figure|table)-(\d+)", name)
        return (f"**{numbered[1].capitalize()} {numbered[2]}.** " if numbered else "") + f"*{text.markdown(caption)}*"

    def figure(self, name: str, figure: Figure, caption: str, legend: int = 0) -> None:
        """`legend` is a number of columns, for one legend above all the axes."""
        words = self._caption("figure", name, caption)
        if legend:
            handles = {label: h for ax in figure.axes for h, label in zip(*ax.get_legend_handles_labels())}
            figure.legend(handles.values(), handles, loc="outside upper center", ncols=legend)
        for kind, metadata in {"png": {"Software": None}, "pdf": {"CreationDate": None}}.items():
            if kind == "png" or self._folder:
                figure.savefig(buffer := io.BytesIO(), format=kind, metadata=metadata)
                with plt.rc_context({"figure.constrained_layout.use": False}):
                    figure.set_layout_engine(None)  # the layout stands, and is costly to work out again
                self._files[f"{name}.{kind}"] = buffer.getvalue()
        plt.close(figure)
        size = {"image/png": {"width": round(95 * figure.get_figwidth())}}
        display({"image/png": self._files[f"{name}.png"], "text/plain": caption}, metadata=size, raw=True)
        _show(words)
        self._page[f"figure {name}"] = f"![{name}]({name}.png)\n\n{words}"

    def table(
        self, name: str, rows: Sequence[Mapping[str, Any]], caption: str, digits: int = 5, show: bool = True
    ) -> None:
        """With `show=False` a long table goes to its files alone."""
        table, words = Table(rows, digits), self._caption("table", name, caption)
        self._files |= {f"{name}.csv": table.csv(), f"{name}.tex": table.latex()}
        body = f"\n\n{table.markdown()}" if show and rows else ""
        self._page[f"table {name}"] = f"{words} ([CSV]({name}.csv), [LaTeX]({name}.tex)){body}"
        _show(body and words + body)

    def note(self, words: str) -> None:
        """A finding of this run, or a part that does not apply at its parameters."""
        self._page[words] = f"> {text.markdown(words)}"
        _show(self._page[words])

    def verdicts(self) -> None:
        """Show the verdicts since the last call."""
        _show(self._latest())

    def finish(self) -> None:
        """Show every claim, and write the files."""
        _show(summary := self._summary())
        if self._folder:
            page = "\n\n".join([f"# {text.markdown(self._title)}", *self._page.values(), summary, storage.GENERATED])
            files = {**self._files, "claims.json": storage.json_bytes(self.claims), "README.md": f"{page}\n".encode()}
            record = {
                "format": storage.FORMAT,
                "title": self._title,
                "items": [*self._items.values()],
                "files": [*files],
            }
            storage.write_report(self._folder, {**files, "report.json": storage.json_bytes(record)})
