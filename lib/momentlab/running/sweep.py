"""`momentlab sweep`: one notebook at many parameters, resumable, with its tables gathered.

A run lives in runs/<key>, where the key is a digest of the notebook, its parameters and the library.
It counts as finished only if run.json is there and every file matches the digest recorded in it.
Each table is then gathered from all the runs into one, with the runs' parameters in its first columns.
"""

import contextlib
import csv
import io
import json
import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from momentlab.errors import ModelError
from momentlab.files import spreadsheet, storage
from momentlab.files.numbers import DECIMAL

from . import gallery
from .files import GridPoint
from .jobs import Job, JobMaker, Outcome, with_record
from .notebooks import Notebook
from .pools import run_all

MAX_LABEL_VALUE_LENGTH = 60  # characters of one value, in a line of progress
MAX_FAILURES_SHOWN = 20  # the list of runs has them all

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


@dataclass
class Run:
    job: Job
    columns: dict[str, str]  # the grid's parameters, as they stand in the tables
    status: str = "not run"  # or "done", or "failed"
    error: str = ""

    @property
    def label(self) -> str:
        short = [f"{name}={value}" for name, value in self.columns.items() if len(value) < MAX_LABEL_VALUE_LENGTH]
        return ", ".join(short) or self.job.stem


def plan(
    notebook: Notebook,
    grid: Sequence[GridPoint],
    fixed: dict[str, Any],
    overrides: dict[str, Any],
    timeout: float | None,
) -> dict[str, Run]:
    """The distinct runs by their keys, each one checked. The grid wins over `fixed`, and `overrides` over the grid."""
    maker = JobMaker(notebook, timeout)
    notebook.resolve(fixed | overrides)  # so that an error in these is not blamed on the grid
    names = list(dict.fromkeys(name for point in grid for name in point.values))
    for name in names:
        if name in overrides:
            print(f"-p sets {name} for every run, in place of the grid's values.", file=sys.stderr)
    runs: dict[str, Run] = {}
    for origin, values in grid:
        try:
            job = maker.make(fixed | values | overrides)
        except ModelError as error:
            raise ModelError(f"{origin}: {error}") from None
        runs.setdefault(job.key, Run(job, {name: _value_as_text(job.parameters, name) for name in names}))
    return runs


def _value_as_text(parameters: Mapping[str, Any], name: str) -> str:
    head, dot, entry = name.partition(".")
    value = (parameters[head] or {}).get(entry) if dot else parameters[head]
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def sweep(stem: str, runs: dict[str, Run], out: Path, workers: int | None, scheduler: str | None) -> int:
    """Do the runs that `out` lacks, gather the tables, and return the exit status."""
    for folder in (out, out / "runs", out / "failed"):
        storage.check_writable(folder)
    _check_record(out, stem)
    out.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(out / ".momentlab-lock", timeout=0):
            _start_record(out, stem)
            try:
                _run_missing(stem, runs, out, workers, scheduler)
            finally:
                tables = _gather(out, runs)
                names = _write_tables(out, stem, {name: as_csv(rows) for name, rows in tables.items() if rows})
    except Timeout:
        raise ModelError(f"Another sweep is using {out}. Wait for it, or choose another folder.") from None

    failed = [run for run in runs.values() if run.status == "failed"]
    for run in failed[:MAX_FAILURES_SHOWN]:
        print(f"\nRun {run.job.key} ({run.label}) failed: {run.error}", file=sys.stderr)
    if tables.get("claims.csv"):
        print(f"Claims, over all runs: {gallery.score(tables['claims.csv'])}.")
    counts = f"{len(runs) - len(failed)} done, {len(failed)} failed"
    print(f"{counts}. The tables are in {out}; {names['runs.csv']} lists the runs.")
    return 1 if failed else 0


def _check_record(out: Path, stem: str) -> None:
    """A sweep.json that is not ours may well be the grid, which must stay where it is for the sweep to resume."""
    path = out / "sweep.json"
    record = storage.read_record(path)
    if os.path.lexists(path) and "notebook" not in record:
        raise ModelError(f"{path} is not a sweep's record, and would be replaced. Rename it, or choose another folder.")
    if record and record["notebook"] != stem:
        raise ModelError(f"{out} holds a sweep of {record['notebook']}. Choose another folder.")


def _start_record(out: Path, stem: str) -> None:
    """Claim the folder for this notebook, with a record that has digests."""
    path = out / "sweep.json"
    record = storage.read_record(path)
    if "digests" not in record:
        earlier_files = [*out.glob("sweep.json"), *out.glob("runs/*/run.json"), *out.glob("failed/*/error.txt")]
        storage.upgrade_record(path, record.get("files", []), earlier_files, {"notebook": stem})


def is_finished(folder: Path) -> bool:
    record = storage.read_record(folder / "run.json")
    return record.get("key") == folder.name and set(record["files"]) <= storage.own_files(folder, "run.json")


def _run_missing(stem: str, runs: dict[str, Run], out: Path, workers: int | None, scheduler: str | None) -> None:
    for folder in (out / "runs").glob("*"):
        if folder.name in runs and is_finished(folder):
            runs[folder.name].status = "done"
    missing = [run for run in runs.values() if run.status != "done"]
    earlier = len(runs) - len(missing)
    print(f"{len(runs)} distinct runs of {stem}: {earlier} finished earlier, {len(missing)} to do", file=sys.stderr)

    def save_outcome(job: Job, outcome: Outcome) -> None:
        run = runs[job.key]
        failed = out / "failed" / job.key
        if outcome.error:
            files = outcome.files | {"error.txt": f"{run.label}\n{outcome.error}\n".encode()}
            _replace_run(failed, with_record(job, outcome, files))
            run.status = "failed"
            run.error = outcome.error
        else:
            _replace_run(out / "runs" / job.key, with_record(job, outcome, outcome.files))
            run.status = "done"
            _replace_run(failed, {})
            with contextlib.suppress(OSError):  # it is absent, or the user has put something in it
                failed.rmdir()

    labels = {run.job.key: run.label for run in missing}
    run_all([run.job for run in missing], labels, workers, scheduler, save_outcome)


def _replace_run(folder: Path, files: Mapping[str, bytes]) -> None:
    storage.replace_files(folder, files, storage.own_files(folder, "run.json"))


def _gather(out: Path, runs: Mapping[str, Run]) -> dict[str, Rows]:
    """The list of runs, and each table of the finished ones, in the grid's order."""
    tables: dict[str, Rows] = {}
    for key, run in runs.items():
        found = {"runs.csv": [{"status": run.status, "error": run.error}]}
        if run.status == "done":
            found |= tables_of(out / "runs" / key)
        for name, rows in found.items():
            tables.setdefault(name, []).extend(with_leading_columns({"run": key} | run.columns, rows))
    return tables


def _write_tables(out: Path, stem: str, tables: Mapping[str, bytes]) -> dict[str, str]:
    """Replace the last sweep's tables, and return the name that each got.

    A CSV file of the user's is not moved aside, since it may be the grid. The table takes another name.
    """
    own = storage.own_files(out, "sweep.json")
    names: dict[str, str] = {}
    for table in tables:
        name = table
        while (os.path.lexists(out / name) and name not in own) or name in names.values():
            name = f"gathered-{name}"
        if name != table:
            print(f"{out / table} is yours, or was edited, so that table goes to {name}.", file=sys.stderr)
        names[table] = name
    files = {names[table]: content for table, content in tables.items()}
    storage.replace_files(out, files | {"sweep.json": storage.record_of(files, {"notebook": stem})}, own)
    return names


def tables_of(folder: Path) -> dict[str, Rows]:
    """The tables and the claims that a finished run wrote. Any other file in its folder is the user's.

    What its figures plot is left in the run's folder, as it has far more rows than the tables.
    """
    items = storage.read_record(folder / "report.json").get("items", [])
    of_figures = {name for item in items if item["kind"] == "figure" for name in item.get("files", [])}
    tables = {}
    for name in storage.read_record(folder / "run.json").get("files", []):
        if name == "claims.json":
            claims = gallery.read_claims(folder / name)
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
