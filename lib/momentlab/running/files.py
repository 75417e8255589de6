"""Parameter files and grids, as editors and spreadsheets save them."""

import codecs
import csv
import io
import itertools
import math
import re
from pathlib import Path
from typing import Any

from ..errors import ModelError
from ..parameters import kind_of, parse, unique
from .notebooks import Notebook

MOST_RUNS = 100_000
GROUPED = re.compile(r"-?[1-9][0-9]{0,2}([.,])[0-9]{3}")


def read_text(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:40] and not raw.startswith(b"PK"):
        encoding = "utf-16-le" if raw.index(b"\0") % 2 else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    return re.sub("\r+\n|\r", "\n", text).replace("\xa0", " ").rstrip("\x1a")


def read_parameters(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        values = parse(text)
    except ModelError as error:
        raise ModelError(f"{path}: {error}".replace('in "<unicode string>", ', "at ")) from None
    if not isinstance(values, dict):
        raise ModelError(f"{path} must give parameters by name, as in 'R0: 2'.")
    return values


def read_grid(path: Path, notebook: Notebook) -> list[tuple[str, dict[str, Any]]]:
    """The values for each run, with words that say where they came from."""
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return _read_rows(path, notebook)
    axes = {}
    for name, value in unique([(notebook.known(k), v) for k, v in read_parameters(path).items()]).items():
        if not isinstance(value, list):
            value = [value]
        elif kind_of(notebook.rules.get(name, "any")) == "texts" and not any(isinstance(v, list) for v in value):
            value = [value]  # a model's transitions belong together
        elif not value:
            raise ModelError(f"{path}: {name} has no values.")
        axes[name] = value
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise ModelError(f"{path} makes {count:,} runs, and the limit is {MOST_RUNS:,}.")
    return [(str(path), dict(zip(axes, values))) for values in itertools.product(*axes.values())]


def _read_rows(path: Path, notebook: Notebook) -> list[tuple[str, dict[str, Any]]]:
    text = read_text(path)
    stated = re.match(r'"?sep=(.)"?\n', text)
    heading = next((line for line in text.splitlines() if re.search(r"\w", line) and line[:2] != "# "), "")
    # A heading with no separator is one column, in which a bare comma can only be a decimal mark.
    separator = stated[1] if stated else next((mark for mark in ";\t,|" if mark in heading), ";")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader][bool(stated) :]
    except csv.Error as error:
        raise ModelError(f"{path}, line {reader.line_num}: {error}.") from None
    rows = [(line, row) for line, row in rows if any(row) and not row[0].startswith("# ")]
    if len(rows) < 2:
        raise ModelError(f"{path} needs a heading of parameter names, and then a row for each run.")
    try:
        names = [name and notebook.known(name) for name in rows[0][1]]
        unique([(name, None) for name in names if name])
    except ModelError as error:
        raise ModelError(f"{path}, line {rows[0][0]}: {error}") from None
    # 4.125 may be thousands, unless another cell shows which mark this file uses for decimals.
    numbers = [re.fullmatch(r"-?[0-9]+([.,])[0-9]+", cell) for _, row in rows for cell in row]
    marks = {number[1] for number in numbers if number and not GROUPED.fullmatch(number[0])}
    mark = marks.pop() if len(marks) == 1 else "," if separator == ";" else "."
    runs, needed = [], max(k + 1 for k, name in enumerate(names) if name)
    for line, row in rows[1:]:
        place = f"{path}, line {line}"
        if len(row) < needed or any(cell and not name for name, cell in itertools.zip_longest(names, row)):
            raise ModelError(f"{place} does not have one cell for each heading. Is a comma a decimal mark there?")
        values = {name: cell for name, cell in zip(names, row) if cell}
        if separator != ",":
            values = {k: _decimal(place, k, v, notebook.rules.get(k, "number"), mark) for k, v in values.items()}
        runs.append((place, values))
    return runs


def _decimal(place: str, name: str, cell: str, rule: str, mark: str) -> str:
    """A cell from a file in which a comma may be the decimal mark, and a point the thousands mark."""
    kind = kind_of(rule)
    grouped = GROUPED.fullmatch(cell)
    if grouped and kind not in ("text", "texts") and (grouped[1] != mark or kind == "integer"):
        raise ModelError(f"{place}: {name} is {cell!r}, which may be a decimal or thousands. Write it plainly.")
    is_decimal = re.fullmatch(r"[+-]?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?", cell)
    if is_decimal and (kind in ("number", "numbers", "integer") or re.search(",0+$|[eE]", cell) and not grouped):
        return cell.replace(",", ".")
    return cell
