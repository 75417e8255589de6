"""Parameter files and grids."""

import itertools
import math
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from momentlab.errors import ModelError
from momentlab.files import numbers, spreadsheet
from momentlab.files.text import SAVE_AS_UTF8, UNREADABLE, read_text
from momentlab.files.yaml_json import COMMENT, parse
from momentlab.parameters import kind_of

from .notebooks import Notebook

MAX_SWEEP_RUNS = 100_000  # in one sweep: days of work at a few seconds each
REMARK_HEADERS = ("note", "remark", "comment")  # headers of columns that are for the reader


class GridPoint(NamedTuple):
    """One run of a grid."""

    origin: str  # the file, and the line if it has one, for messages
    values: dict[str, Any]  # as they were written


def read_parameters(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if UNREADABLE in text:
        for number, line in enumerate(text.split("\n"), 1):
            if UNREADABLE in re.sub(COMMENT, "", line):
                raise ModelError(f"{path}, line {number}: {SAVE_AS_UTF8}")
    try:
        values = parse(text)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    if not isinstance(values, dict):
        raise ModelError(f"{path} must give parameters by name, as in 'R0: 2'.")
    return values


def read_grid(path: Path, notebook: Notebook) -> list[GridPoint]:
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods"):
        return _read_rows(path, notebook)
    return _read_axes(path, notebook)


def _kind(notebook: Notebook, name: str) -> str:
    """An entry of a mapping, such as parameters.k, has no rule of its own."""
    return kind_of(notebook.rules.get(name, "entry"))


def _read_axes(path: Path, notebook: Notebook) -> list[GridPoint]:
    """Every combination of the lists in a YAML or JSON file."""
    axes = {}
    for name, value in notebook.with_parameter_names(read_parameters(path)).items():
        if not isinstance(value, list):
            axes[name] = [value]
        elif _kind(notebook, name) == "texts" and not any(isinstance(item, list) for item in value):
            axes[name] = [value]  # a model's transitions belong together
        elif value:
            axes[name] = value
        else:
            raise ModelError(f"{path}: {name} has no values.")
    count = math.prod(len(axis) for axis in axes.values())
    if count > MAX_SWEEP_RUNS:
        raise ModelError(f"{path} makes {count:,} runs, and the limit is {MAX_SWEEP_RUNS:,}.")
    return [GridPoint(str(path), dict(zip(axes, values))) for values in itertools.product(*axes.values())]


def _read_rows(path: Path, notebook: Notebook) -> list[GridPoint]:
    """A run for each row of a CSV file. An empty cell sets nothing."""
    sheet = spreadsheet.read(path, notebook.rules, notebook.name_of_header, MAX_SWEEP_RUNS)
    _check_other_headers(sheet, notebook)
    if not sheet.rows:
        raise ModelError(f"{path} needs a header of parameter names, and then a row for each run.")
    if sheet.title:
        print(f"{path}: the text above line {sheet.header_line} is taken for a title.", file=sys.stderr)

    integer_columns = [name for name in sheet.names if _kind(notebook, name) == "integer"]
    numeric = [name for name in sheet.names if _kind(notebook, name) in ("integer", "number", "entry")]
    if sheet.separator != ",":  # there, 2,5 is one number even in a column of lists
        numeric += [name for name in sheet.names if _kind(notebook, name) == "numbers"]
        counts = [name for name in sheet.names if _kind(notebook, name) == "integers"]
        _check_lists_of_counts(sheet, counts)
    points = []
    for row in sheet.with_plain_numbers(numeric, integer_columns):
        values = {name: cell for name, cell in row.cells.items() if cell}
        points.append(GridPoint(f"{path}, line {row.line}", values))
    return points


def _check_other_headers(sheet: spreadsheet.Sheet, notebook: Notebook) -> None:
    """A column that is not a parameter is an error, unless its header says that it holds remarks."""
    for header in sheet.other_headers:
        if header.lower().removesuffix("s") in REMARK_HEADERS:
            continue
        try:
            notebook.require_name(header)
        except ModelError as error:
            advice = "A column headed 'notes' is ignored."
            raise ModelError(f"{sheet.path}, line {sheet.header_line}: {error} {advice}") from None


def _check_lists_of_counts(sheet: spreadsheet.Sheet, names: list[str]) -> None:
    """Where the comma is not the separator, 2,500 may be a spreadsheet's way to show one number."""
    for row in sheet.rows:
        for name in names:
            if numbers.DECIMAL_OR_THOUSANDS.fullmatch(row.cells[name]):
                raise ModelError(
                    f"{sheet.path}, line {row.line}: {name} is {row.cells[name]!r}, which is ambiguous. Write a "
                    "number with no mark for thousands, and a list in brackets, as in [100, 200]."
                )
