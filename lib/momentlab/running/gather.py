"""One table from the tables of a sweep's runs, with each run's parameters in front, and its plain form."""

import contextlib
import csv
import io
import re
import sys
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path

from momentlab.files import spreadsheet, storage
from momentlab.files.numbers import DECIMAL

from .gallery import read_claims

MAX_TABLE_BYTES = 20_000_000  # bytes, in one run. Gathering holds every run's rows in memory.
FRACTION = r"-?\d+/[1-9]\d*"
# A header that holds a variable's value: "N = 100", "N = 1,000" or "s = 1/2". The column's own name may stand before
# or after it, as in "printed (N=100)", "printed, N = 100" and "N = 100, printed".
VALUE_IN_HEADER = re.compile(
    r"(?:(?P<before>[^=]+)(?: \(|, ))?"
    rf"(?P<variable>\w+) ?= ?(?P<value>{DECIMAL}|{FRACTION}|\d+(?:,\d{{3}})+)"
    r"\)?(?:, (?P<after>[^=\d][^=]*))?"
)
FLAG_WORDS = {"yes": "True", "no": "False"}  # as a table writes them, and as pandas reads them

Rows = list[dict[str, str]]


def tables_of(folder: Path) -> dict[str, Rows]:
    """The tables and the claims that a finished run wrote. Any other file in its folder is the user's.

    What its figures plot is left in the run's folder, as it has far more rows than the tables.
    """
    items = storage.read_record(folder / "report.json").get("items", [])
    of_figures = {name for item in items if item["kind"] == "figure" for name in item.get("files", [])}
    tables = {}
    for name in storage.read_record(folder / "run.json").get("files", []):
        if name == "claims.json":
            claims = read_claims(folder / name)
            tables["claims.csv"] = [{key: str(value) for key, value in claim.items()} for claim in claims]
        elif name.endswith(".csv") and "/" not in name and name not in of_figures:
            is_reserved = name in ("runs.csv", "claims.csv")
            try:
                tables[f"table-{name}" if is_reserved else name] = _read_table(folder / name)
            except (OSError, ValueError, csv.Error) as reason:
                print(f"{folder / name} is not gathered: {reason}.", file=sys.stderr)
    plain = {
        f"{name.removesuffix('.csv')}-plain.csv": plain_form(rows)
        for name, rows in tables.items()
        if name != "claims.csv"
    }
    return plain | tables  # a table of the notebook's own keeps its name


def plain_form(rows: Rows) -> Rows:
    """A table ready to plot: in long form, with a row for each value that stood in a header, and with decimals."""
    # A column of words may have "no" among them, and stays as it is.
    word_columns = {header for row in rows for header, cell in row.items() if cell and cell not in FLAG_WORDS}
    long_form = []
    for row in rows:
        common = {}
        by_value: dict[tuple[str, str], dict[str, str]] = {}
        for header, cell in row.items():
            plain = _as_decimal(cell) if header in word_columns else FLAG_WORDS.get(cell, cell)
            if found := VALUE_IN_HEADER.fullmatch(header):
                own_name = ", ".join(filter(None, [found["before"], found["after"]]))
                column = own_name or ("value" if "value" not in row else f"value by {found['variable']}")
                value = _as_decimal(found["value"].replace(",", ""))
                by_value.setdefault((found["variable"], value), {})[column] = plain
            else:
                common[header] = plain
        for (variable, value), columns in by_value.items():
            long_form.append(common | {f"{variable} (heading)" if variable in common else variable: value} | columns)
        if not by_value:
            long_form.append(common)
    return long_form


def _as_decimal(cell: str) -> str:
    """A fraction as a decimal, and any other text as it is."""
    if re.fullmatch(f"'?{FRACTION}", cell):
        with contextlib.suppress(OverflowError, ValueError):  # it is beyond the range of a float
            return repr(float(Fraction(cell.removeprefix("'"))))
    return cell


def _read_table(path: Path) -> Rows:
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise ValueError(f"it is over {MAX_TABLE_BYTES // 10**6} MB")
    csv.field_size_limit(MAX_TABLE_BYTES)  # a cell may hold a very long formula
    rows = list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8-sig")), restval=""))
    if any(None in row for row in rows):
        raise ValueError("a row has more cells than the header")
    return rows


def with_leading_columns(leading: Mapping[str, str], rows: Rows) -> Rows:
    """Put these columns in front of each row. A column of the table that has the same name gets "(table)" after it."""
    return [{**leading, **{f"{key} (table)" if key in leading else key: row[key] for key in row}} for row in rows]


def as_csv(rows: Rows) -> bytes:
    header = list(dict.fromkeys(column for row in rows for column in row))
    body = [[row.get(column, "") for column in header] for row in rows]
    return spreadsheet.csv_bytes([header, *body])
