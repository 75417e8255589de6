"""CSV files, as spreadsheets save them and as they open them.

    sheet = read(path, ["time", "S", "I"])
    columns = sheet.numbers(whole=["S", "I"])      # {"time": [0.0, 0.5], "S": [254.0, 235.0], ...}
    lines = [row.line for row in sheet.rows]       # for the caller's own messages

`read` finds the heading by the names in it, and that settles the separator. The decimal mark is settled by the numbers
themselves. Whatever could be read in two ways is refused, with its line.
"""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from momentlab.errors import ModelError, closest

from .text import SAVE_AS_UTF8, UNREADABLE, plain_dashes, read_text, without_curly_quotes

SEPARATORS = ";\t,|"  # in order of preference. With one column it is the first, so that a comma is a decimal mark.
HEADING_WITHIN = 100  # lines from the top
MOST_ROWS = 1_000_000  # about as many as a spreadsheet holds

PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
ONE_MARK = re.compile(r"[+-]?[0-9]*(?P<mark>[.,])[0-9]+([eE][+-]?[0-9]+)?")
EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}(?P<mark>[.,])[0-9]{3}")  # 4.125 is about four, or about four thousand
IN_THOUSANDS = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<gap>[., '’])[0-9]{3}((?P=gap)[0-9]{3})*((?!(?P=gap))(?P<mark>[.,])[0-9]+)?"
)


@dataclass(frozen=True)
class Row:
    line: int  # in the file, from 1
    cells: dict[str, str]  # by the caller's name for each column


@dataclass(frozen=True)
class Sheet:
    path: Path
    separator: str
    heading_line: int
    title: list[str]  # the lines above the heading, other than empty ones and comments
    names: list[str]  # the caller's names that the heading has, in its order
    other_headings: list[str]  # whose columns are left out of the rows
    rows: list[Row]

    def numbers(self, whole: Collection[str] = ()) -> dict[str, list[float]]:
        """Each named column as numbers. Those in `whole` hold counts, which helps to tell what 1.000 means."""
        if not self.rows:
            raise ModelError(f"{self.path} has no rows under its heading.")
        columns: dict[str, list[float]] = {name: [] for name in self.names}
        for row in self.with_plain_numbers(self.names, whole):
            for name, cell in row.cells.items():
                if not cell:
                    raise ModelError(f"{self.path}, line {row.line}: {name} is empty.")
                if not PLAIN_NUMBER.fullmatch(cell):
                    raise ModelError(f"{self.path}, line {row.line}: {name} must be a number, not {cell!r}.")
                columns[name].append(float(cell))
        return columns

    def with_plain_numbers(self, names: Collection[str], whole: Collection[str] = ()) -> list[Row]:
        """The rows, with each number in these columns written as Python reads it. Other cells stay as they are."""
        marks = {_decimal_mark(row.cells[name]) for row in self.rows for name in names} - {None}
        rows = []
        for row in self.rows:
            cells = dict(row.cells)
            for name in names:
                number = self._plain_number(cells[name], marks, name in whole)
                if number is None:
                    raise ModelError(
                        f"{self.path}, line {row.line}: {name} is {cells[name]!r}, which is ambiguous: it may be a "
                        "decimal or thousands. Write it with no mark for thousands, or with another digit if it is "
                        "a decimal."
                    )
                cells[name] = number
            rows.append(Row(row.line, cells))
        return rows

    def _plain_number(self, cell: str, marks: Collection[str | None], is_whole: bool) -> str | None:
        """None if the cell is ambiguous. `marks` are the decimal marks that the file's other numbers show."""
        text = plain_dashes(cell)
        if doubtful := EITHER_WAY.fullmatch(text):
            mark = doubtful["mark"]
            if len(marks) == 1 and mark in marks:
                return f"{text.replace(',', '.')}0"  # a fourth decimal, so that no later reader doubts it
            if len(marks) == 1 and is_whole:
                return text.replace(mark, "")
            usual_mark = "," if self.separator == ";" else "."
            if not marks and not is_whole and mark == usual_mark:
                return text.replace(",", ".")
            return None
        if grouped := IN_THOUSANDS.fullmatch(text):
            return text.replace(grouped["gap"], "").replace(",", ".")
        if ONE_MARK.fullmatch(text) or PLAIN_NUMBER.fullmatch(text):
            return text.replace(",", ".")
        return cell


def _decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell shows beyond doubt, if it shows one."""
    text = plain_dashes(cell)
    number = ONE_MARK.fullmatch(text) or IN_THOUSANDS.fullmatch(text)
    return number["mark"] if number and not EITHER_WAY.fullmatch(text) else None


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
    most_rows: int = MOST_ROWS,
) -> Sheet:
    """The columns of a CSV file that have one of these names. The caller checks that those it needs are there.

    `recognise` gives the name that a heading stands for, or None, where `match_name` is not enough.
    """
    path = Path(path)
    name_of = recognise or (lambda written: match_name(written, names))
    stream = io.StringIO(read_text(path))
    top = [stream.readline() for _ in range(HEADING_WITHIN)]
    heading_line, separator = _find_heading(path, top, names, name_of)
    headings = _cells(top[heading_line - 1], separator)
    columns = _columns(f"{path}, line {heading_line}", headings, name_of)

    stream.seek(sum(map(len, top[:heading_line])))
    rows: list[Row] = []
    for line, cells in _filled_rows(path, stream, separator, heading_line):
        if len(rows) == most_rows:
            raise ModelError(f"{path} has more than {most_rows:,} rows, which is the limit.")
        _check_row(f"{path}, line {line}", cells, headings, columns.values())
        rows.append(Row(line, {name: cells[index] for name, index in columns.items()}))

    above = [line.strip(f'{SEPARATORS}" \n') for line in top[: heading_line - 1]]
    title = [line for line in above if line and not line.startswith(("#", "sep="))]
    others = [heading for index, heading in enumerate(headings) if heading and index not in columns.values()]
    return Sheet(path, separator, heading_line, title, list(columns), others, rows)


def _tidy(cell: str) -> str:
    return without_curly_quotes(cell).strip()


def _cells(line: str, separator: str) -> list[str]:
    """The cells of one line. A line that is not CSV has none."""
    try:
        return [_tidy(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return []


def _find_heading(
    path: Path, top: Sequence[str], names: Collection[str], name_of: Callable[[str], str | None]
) -> tuple[int, str]:
    """The line and the separator that show the most names. The first such line wins."""
    stated = re.match(r'"?sep=(.)', top[0])  # Excel's way to state the separator
    separators = stated[1] if stated else SEPARATORS
    candidates = [
        (line, separator, _cells(text, separator))
        for line, text in enumerate(top, 1)
        for separator in separators
        if text.strip() and not text.startswith("# ")
    ]

    def count_names(cells: list[str]) -> int:
        return len({name_of(cell) for cell in cells} - {None})

    line, separator, cells = max(candidates, key=lambda candidate: count_names(candidate[2]), default=(0, "", []))
    if count_names(cells):
        _check_title(path, top[: line - 1], separator, len(cells))
        return line, separator

    problem = f"no heading has any of the names {', '.join(names)}"
    for line, _, cells in sorted(candidates, key=lambda candidate: -len(candidate[2])):
        for cell in cells:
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
            raise ModelError(f"{path}, line {line}: a row of numbers stands above the heading.")


def _columns(place: str, headings: Sequence[str], name_of: Callable[[str], str | None]) -> dict[str, int]:
    """Where each name stands. Of the headings I and i, the one in the name's own letter case is meant."""
    columns: dict[str, int] = {}
    for index, heading in enumerate(headings):
        name = name_of(heading)
        if name is None or (name != heading and name in headings):
            continue
        if name in columns:
            raise ModelError(f"{place}: {name} is given twice.")
        columns[name] = index
    return columns


def _filled_rows(path: Path, stream: io.StringIO, separator: str, lines_above: int) -> Iterator[tuple[int, list[str]]]:
    """Each row that is neither empty nor a comment, with its line."""
    uncommented = ("\n" if line.startswith("# ") else line for line in stream)
    reader = csv.reader(uncommented, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            cells = [_tidy(cell) for cell in row]
            if any(cells) and not cells[0].startswith("# "):
                yield lines_above + reader.line_num, cells
    except csv.Error as error:
        raise ModelError(f"{path}, line {lines_above + reader.line_num}: {error}.") from None


def _check_row(place: str, cells: Sequence[str], headings: Sequence[str], wanted: Collection[int]) -> None:
    too_few = len(cells) <= max(wanted)
    too_many = any(cells[len(headings) :]) or any(cell and not heading for cell, heading in zip(cells, headings))
    if too_few:
        raise ModelError(f"{place} has fewer cells than the heading.")
    if too_many:
        raise ModelError(f"{place} has a cell with no heading. Is a comma a decimal mark there, or in a formula?")
    if any(UNREADABLE in cells[index] for index in wanted):
        raise ModelError(f"{place}: {SAVE_AS_UTF8}")


def inert(text: str) -> str:
    """Mark with an apostrophe any text that a spreadsheet would run as a formula. Numbers are left alone."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not PLAIN_NUMBER.fullmatch(text.removesuffix("%"))
    return f"'{text}" if is_formula else text


def csv_bytes(rows: Iterable[Sequence[str]]) -> bytes:
    """CSV in UTF-8. Beyond ASCII it opens with a byte-order mark, without which Excel assumes an old code page."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([inert(cell) for cell in row] for row in rows)
    text = buffer.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
