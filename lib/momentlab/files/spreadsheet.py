"""CSV files, as spreadsheets save them and as they open them.

    sheet = read(path, ["time", "S", "I"])
    columns = sheet.columns(numeric=sheet.names)   # {"time": [0.0, 0.5], "S": [254.0, 235.0], ...}
    lines = [row.line for row in sheet.rows]       # for the caller's own messages

`read` finds the header by the names in it, and that decides the separator. The decimal mark is decided by the numbers
themselves. Whatever could be read in two ways is refused, with its line.
"""

import csv
import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

from momentlab.errors import ModelError, TooLarge, closest

from .numbers import PLAIN_NUMBER, decimal_mark, in_plain_digits
from .text import SAVE_AS_UTF8, UNREADABLE, read_text, without_curly_quotes

SEPARATORS = ";\t,|"  # in order of preference. With one column it is the first, so that a comma is a decimal mark.
MAX_HEADER_LINE = 100  # the header is looked for in this many lines at the top
MAX_ROWS = 1_000_000  # about as many as a spreadsheet holds
MAX_COLUMNS = 20_000  # likewise
LONGEST_LINE = 1_000_000  # characters
UNNAMED = "Unnamed: 0"  # for a first column with no header, as pandas calls it. R and pandas put row names there.
MISSING_VALUES = ("", "na", "n/a", "#n/a", "<na>", "nan", "nat", "none", "null", "--")  # NumPy writes -- if masked


@dataclass(frozen=True)
class Row:
    line: int  # in the file, from 1
    cells: dict[str, str]  # by the caller's name for each column


@dataclass(frozen=True)
class Sheet:
    path: Path
    separator: str
    header_line: int
    title: list[str]  # the lines above the header, other than empty ones and comments
    names: list[str]  # the caller's names that the header has, in its order
    other_headers: list[str]  # whose columns are left out of the rows
    rows: list[Row]

    def columns(self, numeric: Collection[str] = (), whole: Collection[str] = ()) -> dict[str, list[float | str]]:
        """The cells of each named column. In those that are `numeric`, a cell that holds a number becomes one.

        Those in `whole` hold counts, which helps to tell what 1.000 means. They may hold no formula.
        """
        if not self.rows:
            raise ModelError(f"{self.path} has no rows under its header.")
        columns: dict[str, list[float | str]] = {name: [] for name in self.names}
        for row in self.with_plain_numbers(numeric, whole) if numeric else self.rows:
            for name, cell in row.cells.items():
                is_number = name in numeric and PLAIN_NUMBER.fullmatch(cell)
                if name in whole and not is_number and not is_missing(cell):
                    raise ModelError(f"{self.path}, line {row.line}: {name} must be a number, not {cell!r}.")
                columns[name].append(float(cell) if is_number else cell)
        return columns

    def with_plain_numbers(self, names: Collection[str], whole: Collection[str] = ()) -> list[Row]:
        """The rows, with each number in these columns written as Python reads it. Other cells stay as they are."""
        marks = {decimal_mark(row.cells[name]) for row in self.rows for name in names} - {None}
        usual_mark = "," if self.separator == ";" else "."
        rows = []
        for row in self.rows:
            cells = dict(row.cells)
            for name in names:
                number = in_plain_digits(cells[name], marks, usual_mark, name in whole)
                if number is None:
                    raise ModelError(
                        f"{self.path}, line {row.line}: {name} is {cells[name]!r}, which is ambiguous: it may be a "
                        "decimal or thousands. Write it with no mark for thousands, or with another digit if it is "
                        "a decimal."
                    )
                cells[name] = number
            rows.append(Row(row.line, cells))
        return rows


def is_missing(cell: object) -> bool:
    """Whether a cell, of a file or of a DataFrame, stands for a missing value."""
    return str(cell).strip().lower() in MISSING_VALUES


def match_name(written: str, names: Collection[str]) -> str | None:
    """The name that was written, in any letter case if that fits one name alone."""
    if written in names:
        return written
    alike = [name for name in names if name.casefold() == written.casefold()]
    return alike[0] if len(alike) == 1 else None


def read(
    path: str | Path,
    names: Collection[str],
    recognise: Callable[[str], str | None] | None = None,
    max_rows: int = MAX_ROWS,
    labels: str | None = None,
    check_header: Callable[[list[str], list[str]], None] | None = None,
) -> Sheet:
    """The columns of a CSV file that have one of these names. The caller checks that those it needs are there.

    `recognise` gives the name that a header stands for, or None, where `match_name` is not enough.
    `labels` names a column of free text, in which a cell may begin as a comment does.
    `check_header` gets the names found and the other headers, and can refuse a long file before its rows are read.
    """
    path = Path(path)
    name_of = recognise or (lambda written: match_name(written, names))
    lines = _lines(path, max_rows)
    top = lines[:MAX_HEADER_LINE]
    header_line, separator, headers = _find_header(path, top, names, name_of)
    columns = _columns(f"{path}, line {header_line}", headers, name_of)
    others = [text for k, text in enumerate(headers) if text not in ("", UNNAMED) and k not in columns.values()]
    if check_header:
        check_header(list(columns), others)

    body = lines[header_line:]
    if sum(bool(line.strip(f'{SEPARATORS}" ')) and not line.startswith("# ") for line in body) > max_rows:
        raise TooLarge(f"{path} has more than {max_rows:,} rows, which is the limit.")
    is_labelled = labels in columns and columns[labels] == 0
    marked = _labels_like_comments(path, body, separator, max(columns.values()) + 1) if is_labelled else set()
    rows: list[Row] = []
    for line, cells in _filled_rows(path, body, separator, header_line, marked):
        _check_row(f"{path}, line {line}", cells, headers, columns.values())
        rows.append(Row(line, {name: cells[index] for name, index in columns.items()}))

    above = [line.strip(f'{SEPARATORS}" \n') for line in top[: header_line - 1]]
    title = [line for line in above if line and not line.startswith(("#", "sep="))]
    return Sheet(path, separator, header_line, title, list(columns), others, rows)


def _lines(path: Path, max_rows: int) -> list[str]:
    text = read_text(path)
    if text.count("\n") > 3 * MAX_ROWS:  # with empty lines between them, and a spreadsheet's empty rows below
        raise TooLarge(f"{path} has more than {max_rows:,} rows, which is the limit.")
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_COLUMNS and (len(line) > LONGEST_LINE or max(map(line.count, SEPARATORS)) > MAX_COLUMNS):
            raise TooLarge(
                f"{path}, line {number}: a line may have at most {LONGEST_LINE:,} characters, in {MAX_COLUMNS:,} cells."
            )
    return lines


def _headers(line: str, separator: str) -> list[str]:
    cells = _cells(line.strip(" ").removeprefix("#"), separator)
    return [cells[0] or UNNAMED, *cells[1:]] if cells else []


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() else without_curly_quotes(cell)).strip()


def _cells(line: str, separator: str) -> list[str]:
    """The cells of one line. A line that is not CSV has none."""
    try:
        return [_tidy(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except (csv.Error, StopIteration):
        return []


def _find_header(
    path: Path, top: Sequence[str], names: Collection[str], name_of: Callable[[str], str | None]
) -> tuple[int, str, list[str]]:
    """The line and the separator that show the most names, and its cells. The first such line wins."""
    stated = re.match(r'"?sep=(.)', top[0])  # Excel's way to state the separator
    separators = stated[1] if stated else SEPARATORS
    candidates = [
        (line, separator, _headers(text, separator))
        for line, text in enumerate(top, 1)
        for separator in separators
        if text.strip() and not text.startswith("# ")
    ]

    def count_names(cells: list[str]) -> int:
        return len({name_of(cell) for cell in set(cells) - {UNNAMED}} - {None})

    def score(candidate: tuple[int, str, list[str]]) -> tuple[int, bool]:
        return count_names(candidate[2]), not top[candidate[0] - 1].startswith("#")

    line, separator, cells = max(candidates, key=score, default=(0, "", []))
    if count_names(cells):
        _check_title(path, top[: line - 1], separator, len(cells))
        return line, separator, cells
    # NumPy writes its header as a comment, whatever the separator, and that is a space by default.
    for line, (text, below) in enumerate(pairwise(top), 1):
        headers = [_headers(text, separator) for separator in f"{SEPARATORS} "]
        rows = {separator: _cells(below, separator) for separator in f"{SEPARATORS} "}
        for cells, (separator, row) in product(headers, rows.items()):
            if len(row) == len(cells) > 1 and count_names(cells) and any(map(PLAIN_NUMBER.fullmatch, row)):
                return line, separator, cells

    problem = f"no header has any of the names {', '.join(names)}"
    for line, _, cells in sorted(candidates, key=lambda candidate: -len(candidate[2])):
        for cell in cells[:MAX_HEADER_LINE]:
            if guess := closest(cell, names):
                raise ModelError(f"{path}, line {line}: {problem}. Is {cell!r} meant to be {guess!r}?")
    if any(UNREADABLE in text for text in top):
        raise ModelError(f"{path}: {problem}, and {SAVE_AS_UTF8}")
    first = f" Its first line is {top[0].strip()[:80]!r}." if top[0].strip() else ""
    raise ModelError(f"{path}: {problem}, between commas, semicolons or tabs.{first}")


def _check_title(path: Path, above: Sequence[str], separator: str, width: int) -> None:
    """A full row of numbers is data, which must not be dropped as a title."""
    for line, text in enumerate(above, 1):
        numbers = [cell for cell in _cells(text, separator) if PLAIN_NUMBER.fullmatch(cell.replace(",", "."))]
        if len(numbers) >= width:
            raise ModelError(f"{path}, line {line}: a row of numbers stands above the header.")


def _columns(place: str, headers: Sequence[str], name_of: Callable[[str], str | None]) -> dict[str, int]:
    """Where each name stands. Of the headers I and i, the one in the name's own letter case is meant."""
    columns: dict[str, int] = {}
    for index, header in enumerate(headers):
        name = name_of(header)
        if name is None or (name != header and name in headers):
            continue
        if name in columns:
            raise ModelError(f"{place}: {name} is given twice.")
        columns[name] = index
    return columns


def _labels_like_comments(path: Path, lines: list[str], separator: str, width: int) -> set[str]:
    """The labels such as "# 1" that begin full rows. But "# A" among rows labelled "A" is a row that is left out."""
    rows = [cells for cells in (_cells(line, separator) for line in lines) if len(cells) >= width]
    firsts = {cells[0] for cells in rows if any(map(PLAIN_NUMBER.fullmatch, cells[1:]))}
    marked = {label for label in firsts if label.startswith("# ") and label[2:].strip() not in firsts}
    if marked and marked != firsts:
        warnings.warn(
            f"In {path}, {min(marked)!r} is taken for a label, not for a comment. To leave its rows out, delete them.",
            stacklevel=6,
        )
    return marked


def _filled_rows(
    path: Path, lines: list[str], separator: str, lines_above: int, labels: Collection[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is neither empty nor a comment, with its line. One that begins with one of `labels` is neither."""

    def is_comment(text: str, first_cell: str) -> bool:
        return text.startswith("# ") and first_cell.strip() not in labels

    uncommented = ("\n" if is_comment(line, line.partition(separator)[0]) else f"{line}\n" for line in lines)
    reader = csv.reader(uncommented, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            cells = [_tidy(cell) for cell in row]
            if any(cells) and not is_comment(cells[0], cells[0]):
                yield lines_above + reader.line_num, cells
    except csv.Error as error:
        raise ModelError(f"{path}, line {lines_above + reader.line_num}: {error}.") from None


def _check_row(place: str, cells: Sequence[str], headers: Sequence[str], wanted: Collection[int]) -> None:
    too_few = len(cells) <= max(wanted)
    too_many = any(cells[len(headers) :]) or any(cell and not header for cell, header in zip(cells, headers))
    if too_few:
        raise ModelError(f"{place} has fewer cells than the header.")
    if too_many:
        raise ModelError(f"{place} has a cell with no header. Is a comma a decimal mark there, or in a formula?")
    if any(UNREADABLE in cells[index] for index in wanted):
        raise ModelError(f"{place}: {SAVE_AS_UTF8}")


def escape_formula(text: str) -> str:
    """Mark with an apostrophe any text that a spreadsheet would run as a formula. Numbers are left alone."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not PLAIN_NUMBER.fullmatch(text.removesuffix("%"))
    return f"'{text}" if is_formula else text


def csv_bytes(rows: Iterable[Sequence[str]]) -> bytes:
    """CSV in UTF-8. Beyond ASCII it opens with a byte-order mark, without which Excel assumes an old code page."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([escape_formula(cell) for cell in row] for row in rows)
    text = buffer.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
