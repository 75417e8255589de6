"""The report of a notebook, which shows figures, tables and verdicts, and finally writes them to files."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import sympy as sp
from IPython import get_ipython
from IPython.display import display
from IPython.lib.pretty import pretty
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momentlab import typeset
from momentlab.core.symbolic.model import Model
from momentlab.drawing.style import SHEET
from momentlab.errors import ModelError
from momentlab.files import markdown, storage

from . import panels, pictures
from .claims import Claims, quotation_of, summary
from .tables import Table, latex_float


class Item(NamedTuple):
    """A figure or a table."""

    kind: str
    name: str
    caption: str
    contents: dict[str, bytes]  # of its files, by the endings of their names
    body: str = ""  # a table's Markdown, if it is shown

    @property
    def output_metadata(self) -> dict[str, Any]:
        """Its output's metadata, by which `momentlab figure` and the book find it in a stored notebook."""
        return {"momentlab": {"kind": self.kind, "name": self.name, "caption": self.caption}}

    @property
    def caption_markdown(self) -> str:
        """Its caption in Markdown, after its number if it has one."""
        words = f"*{markdown.escaped(self.caption)}*"
        if numbered := re.fullmatch(r"(figure|table)-(\d+)", self.name):
            return f"**{numbered[1].capitalize()} {numbered[2]}.** {words}"
        return words


def _show(text: str, **options: Any) -> None:
    if text:
        display({"text/markdown": text}, raw=True, **options)


def _check_name(kind: str, name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise ModelError(f"A {kind}'s name is used for its files, so it cannot be {name!r}.")


def _as_markdown(result: Any) -> str:
    if isinstance(result, str):
        return markdown.escaped(result)
    for kind in ("markdown", "latex", "html"):
        if text := getattr(result, f"_repr_{kind}_", lambda: None)():
            return re.sub(r"(?s)^\$(?!\$)(.*)\$$", r"$$\1$$", text)  # mathematics stands on a line of its own
    return f"```text\n{pretty(result)}\n```"


def _symbol(name: str | sp.Symbol) -> sp.Symbol:
    return sp.Symbol(name) if isinstance(name, str) else name


class Report(Claims):
    """A notebook's figures, tables and verdicts, which are shown as they come and written to files at `finish`.

    Making a report also gives Matplotlib the project's style. Outside Jupyter, what would be displayed is printed as a
    mapping from its media type to its content, as in the examples of the methods.

    Parameters
    ----------
    title : str
        The heading of the page that is written.
    out_dir : str or path, optional
        The folder to write to. Without one, nothing is written.

    Examples
    --------
    >>> from momentlab.report import Report
    >>> report = Report("A study")
    >>> report.number("Table 1, mean", "198.98", 198.9845)
    >>> report.verdicts()
    {'text/markdown': '> **Reproduced:** Table 1, mean.'}
    """

    def __init__(self, title: str, out_dir: str | Path | None = None) -> None:
        super().__init__()
        self._title = title
        self._folder = Path(str(out_dir)) if out_dir else None
        self._page: dict[str, str | Item] = {}  # keyed, so that a cell that is run again replaces its entry
        self._claims_shown = 0
        if self._folder:
            storage.check_readme(self._folder)
        plt.style.use(SHEET)

    def figure(self, name: str, figure: Figure | Axes, caption: str, legend: int = 0) -> None:
        """Show a figure with its caption, and keep it to be written as PNG, PDF and LaTeX, with what it plots as CSV.

        If it has several panels, they get the letters (a), (b), and so on.

        Parameters
        ----------
        name : str
            The name of its files. A name such as ``"figure-2"`` also numbers the caption.
        figure : matplotlib.figure.Figure or matplotlib.axes.Axes
            The figure, or a subfigure or axes that are in it.
        caption : str
            The words below it.
        legend : int
            The number of columns in one legend above the whole figure. With 0, none is added.

        Examples
        --------
        >>> import momentlab as ml
        >>> from momentlab.report import Report
        >>> report = Report("A study")
        >>> decay = ml.transient(ml.Model(["X -> 0 @ X"]), {"X": 10}, [0, 1, 2])
        >>> report.figure("figure-1", decay.plot(), "Decay.")  # doctest: +ELLIPSIS
        {'image/png': ..., 'text/plain': 'Decay.'}
        {'text/markdown': '**Figure 1.** *Decay.*'}
        """
        _check_name("figure", name)
        whole = pictures.whole_figure(figure)
        if legend:
            pictures.add_legend(whole, legend)
        pictures.add_letters(whole)
        contents = pictures.files(name, whole) if self._folder else {".png": pictures.rendered(whole, "png")}
        contents["-captioned.tex"] = latex_float("figure", pictures.graphic(name), caption, self._label(name))
        plt.close(whole)
        item = self._page[f"figure {name}"] = Item("figure", name, caption, contents)
        size = {"image/png": {"width": round(pictures.PIXELS_PER_INCH * whole.get_figwidth())}}
        display({"image/png": contents[".png"], "text/plain": caption}, metadata=size | item.output_metadata, raw=True)
        _show(item.caption_markdown)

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
        """Show a table with its caption, and keep it to be written as CSV, and as LaTeX with and without the caption.

        Parameters
        ----------
        name : str
            The name of its files. A name such as ``"table-2"`` also numbers the caption.
        rows : list of mappings, or DataFrame
            Each row maps the column headers to its values.
        caption : str
            The words above it.
        digits : int
            The significant digits on the page and in the LaTeX file.
        show : bool
            If false, the table goes to its files alone.
        file_digits : int, optional
            The significant digits in the CSV file. By default there are three more than `digits`.
        floor : float
            A decimal smaller than this is only rounding, and is written as 0.

        Examples
        --------
        >>> from pathlib import Path
        >>> from momentlab.report import Report
        >>> report = Report("A study", "results/thirds")
        >>> report.table("thirds", [{"n": 1, "share": 1 / 3}], "One third.", digits=2, show=False)
        >>> report.finish()
        >>> Path("results/thirds/thirds.csv").read_text().split()
        ['n,share', '1,0.33333']
        """
        if hasattr(rows, "to_dict"):
            rows = rows.to_dict("records")
        table = Table(rows, digits, file_digits, floor)
        while self._folder and storage.is_input(self._folder / f"{name}.csv"):
            name += "-report"
        _check_name("table", name)
        tabular = table.latex()
        captioned = latex_float("table", tabular, caption, self._label(name))
        contents = {".csv": table.csv(), ".tex": tabular.encode(), "-captioned.tex": captioned}
        item = Item("table", name, caption, contents, table.markdown() if show and rows else "")
        self._page[f"table {name}"] = item
        if item.body:
            _show(f"{item.caption_markdown}\n\n{item.body}", metadata=item.output_metadata)
        elif get_ipython():
            display({"text/plain": ""}, metadata=item.output_metadata, raw=True)

    def model(self, model: Model) -> None:
        """Show a model, and put its transitions and values on the page that is written.

        Parameters
        ----------
        model : Model
            What was run.

        Examples
        --------
        >>> import momentlab as ml
        >>> from momentlab.report import Report
        >>> Report("A study").model(ml.Model(["X -> 0 @ k * X"], {"k": 0.5}))
        Model(['X -> 0 @ k * X'], parameters={'k': 1/2})
        """
        lines = list(model.transitions)
        lines += [
            f"{name} = {float(x):.12g}" if x.is_number else f"{name} = {x}" for name, x in model.parameters.items()
        ]
        lines += [f"{name} is at most {limit}" for name, limit in model.limits.items()]
        lines += [f"{model.time} is the time"] if model.time else []
        self._page["the model"] = "\n".join(
            ["The model, with the values that were given:", "", "```text", *lines, "```"]
        )
        display(model)

    def formulas(
        self,
        formulas: Mapping[Any, Any] | Iterable[sp.Eq],
        *,
        size: str | sp.Symbol | None = None,
        variables: Iterable[str | sp.Symbol] = (),
        relation: str = "=",
        numbers: Sequence[str] = (),
    ) -> None:
        r"""Show equations as mathematics. They are not written to the report's files.

        Parameters
        ----------
        formulas : mapping, or list of sympy.Eq
            The right side for each left side. A left side that is text is LaTeX.
        size : str or sympy.Symbol, optional
            Write each right side as a series, by falling powers of this.
        variables : list of str or sympy.Symbol
            Collect the terms of each right side by these.
        relation : str
            The LaTeX between the sides, such as ``r"\approx"``.
        numbers : list of str
            The number of each equation, such as ``"4.20"``. If there are fewer, they go to the last equations.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> from momentlab.report import Report
        >>> report = Report("A study")
        >>> report.formulas({"m": ml.asymptotics(sis).mean("I")}, size="N")  # doctest: +ELLIPSIS
        {'text/latex': ..., 'text/plain': 'm = N/2 - 1 - 6/N'}
        """
        sides = list(formulas.items()) if isinstance(formulas, Mapping) else [equation.args for equation in formulas]
        symbols = [_symbol(name) for name in variables]
        size_symbol = None if size is None else _symbol(size)
        equations = [
            (left if isinstance(left, str) else typeset.latex(left), typeset.terms(right, symbols, size_symbol))
            for left, right in sides
        ]
        as_text = "\n".join(f"{left} {relation} {right}" for left, right in sides)
        display(
            {"text/latex": typeset.aligned(equations, relation, numbers[: len(sides)]), "text/plain": as_text}, raw=True
        )

    def panel(self, draw: Callable[..., Any], /, **sliders: Any) -> None:
        """Show a figure with sliders. With no live front end, or no ipywidgets, there is only the figure.

        Parameters
        ----------
        draw : function
            It takes the sliders' values as keywords, and returns a figure or axes. A refusal or a warning from it shows
            as a sentence.
        **sliders : tuple or list
            For an argument of `draw`: ``(low, high)``, ``(low, high, step)`` or a list of choices. The slider starts at
            the argument's default.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> from momentlab.report import Report
        >>> report = Report("A study")
        >>> def draw(R0=2):
        ...     return ml.quasi_stationary(sis.with_parameters(R0=R0), "I").plot()
        >>> report.panel(draw, R0=(0.5, 4, 0.1))  # doctest: +ELLIPSIS
        {'text/plain': 'R0 = 2', 'image/png': ...}
        """
        panels.show(draw, sliders)

    def note(self, words: str) -> None:
        """Show a remark, and keep it for the page that is written.

        Parameters
        ----------
        words : str
            A finding of this run, or the reason why some part does not apply at its parameters.

        Examples
        --------
        >>> from momentlab.report import Report
        >>> report = Report("A study")
        >>> report.note("The infection dies out.")
        {'text/markdown': '> The infection dies out.'}
        """
        quotation = self._page[words] = f"> {markdown.escaped(words)}"
        _show(quotation)

    def solution(self, *results: Any) -> None:
        """Show the results of an exercise in a fold, which stays shut when the notebook is run. They are not written.

        Parameters
        ----------
        *results : str, or anything that Jupyter can show
            Each is a paragraph.

        Examples
        --------
        >>> from momentlab.report import Report
        >>> Report("A study").solution("It is a third.")  # doctest: +ELLIPSIS
        {'text/markdown': '<details>...It is a third...</details>'}
        """
        _show(
            "\n\n".join(["<details><summary>What the code gives</summary>", *map(_as_markdown, results), "</details>"])
        )

    def verdicts(self) -> None:
        """Show the verdicts on the claims that were made since the last call.

        Examples
        --------
        >>> from momentlab.report import Report
        >>> report = Report("A study")
        >>> report.number("Table 1", "0.35", 1 / 3, expect="differs", note="It is a third.")
        >>> report.verdicts()
        {'text/markdown': '> **Differs:** Table 1. It is a third.'}
        """
        _show(quotation_of(self.claims[self._claims_shown :]))
        self._claims_shown = len(self.claims)

    def finish(self) -> None:
        """Show the score and every claim, and write the report's files to its `out_dir`.

        Examples
        --------
        >>> import os
        >>> from momentlab.report import Report
        >>> Report("A study", "results/empty").finish()
        >>> sorted(os.listdir("results/empty"))
        ['README.md', 'claims.json', 'report.json']
        """
        closing = summary(self._claims_for_display)
        _show(closing)
        if not self._folder:
            return
        files: dict[str, bytes] = {}
        parts = [f"# {markdown.escaped(self._title)}"]
        items = []
        for entry in self._page.values():
            if isinstance(entry, str):
                parts.append(entry)
                continue
            item_files = {self._file_name(entry, ending): content for ending, content in entry.contents.items()}
            files |= item_files
            items.append(entry.output_metadata["momentlab"] | {"files": list(item_files)})
            picture = f"![{markdown.escaped(entry.caption)}]({entry.name}.png)" if entry.kind == "figure" else ""
            parts += filter(
                None, [picture, f"{entry.caption_markdown} ({markdown.file_links(list(item_files))})", entry.body]
            )
        page = "\n\n".join([*parts, closing, storage.GENERATED_NOTICE])
        files |= {"claims.json": storage.json_bytes(self.claims), "README.md": f"{page}\n".encode()}
        record = {"format": storage.FORMAT, "title": self._title, "items": items, "files": [*files]}
        storage.write_report(self._folder, {**files, "report.json": storage.json_bytes(record)})

    def _label(self, name: str) -> str:
        """For LaTeX. It has the chapter's number, so that two chapters' items can stand in one paper."""
        chapter = re.match(r"\d+", self._title)
        return f"{chapter[0]}-{name}" if chapter else name

    def _file_name(self, item: Item, ending: str) -> str:
        """If a table has a file of the same name, a figure's file becomes x-data-data.csv or x-figure-captioned.tex."""
        tables = [entry for entry in self._page.values() if isinstance(entry, Item) and entry.kind == "table"]
        taken = {table.name + end for table in tables for end in table.contents}
        name = item.name
        while item.kind == "figure" and name + ending in taken:
            name += "-data" if ending == "-data.csv" else "-figure"
        return name + ending
