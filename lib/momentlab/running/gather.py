"""One table from the tables of a sweep's runs, with each run's parameters in front."""

import csv
import io
import sys
from collections.abc import Mapping
from pathlib import Path

from momentlab.files import spreadsheet, storage

from .gallery import read_claims

LARGEST_TABLE = 20_000_000  # bytes, in one run. Gathering holds every run's rows in memory.

Rows = list[dict[str, str]]


def tables_of(folder: Path) -> dict[str, Rows]:
    """The tables and the claims that a finished run wrote. Any other file in its folder is the user's."""
    tables = {}
    for name in storage.read_record(folder / "run.json").get("files", []):
        if name == "claims.json":
            claims = read_claims(folder / name)
            tables["claims.csv"] = [{key: str(value) for key, value in claim.items()} for claim in claims]
        elif name.endswith(".csv") and "/" not in name:
            is_reserved = name in ("runs.csv", "claims.csv")
            try:
                tables[f"table-{name}" if is_reserved else name] = _read_table(folder / name)
            except (OSError, ValueError, csv.Error) as reason:
                print(f"{folder / name} is not gathered: {reason}.", file=sys.stderr)
    return tables


def _read_table(path: Path) -> Rows:
    if path.stat().st_size > LARGEST_TABLE:
        raise ValueError(f"it is over {LARGEST_TABLE // 10**6} MB")
    csv.field_size_limit(LARGEST_TABLE)  # a cell may hold a very long formula
    rows = list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8-sig")), restval=""))
    if any(None in row for row in rows):
        raise ValueError("a row has more cells than the heading")
    return rows


def with_front(front: Mapping[str, str], rows: Rows) -> Rows:
    """The rows behind these columns. A column of the table's own with the same name is marked."""
    return [{**front, **{f"{key} (table)" if key in front else key: row[key] for key in row}} for row in rows]


def as_csv(rows: Rows) -> bytes:
    heading = list(dict.fromkeys(column for row in rows for column in row))
    body = [[row.get(column, "") for column in heading] for row in rows]
    return spreadsheet.csv_bytes([heading, *body])
