"""`momentlab sweep`: one notebook at many parameters, resumable, with its tables gathered.

A run lives in runs/<key>, where the key is a digest of the notebook, its parameters and the library.
It counts as finished only if run.json is there and every file matches the digest recorded in it.
"""

import csv
import hashlib
import io
import json
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from .. import storage, text
from ..errors import ModelError
from .execute import Job, Outcome
from .notebooks import Notebook
from .pools import run_all


def _shown(parameters: Mapping[str, Any], name: str) -> str:
    head, dot, entry = name.partition(".")
    value = parameters[head].get(entry) if dot else parameters[head]
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value if isinstance(value, str) else "" if value is None else json.dumps(value, ensure_ascii=False)


def _finished(folder: Path) -> bool:
    record = storage.read_record(folder / "run.json")
    return record.get("key") == folder.name and all(
        (folder / name).is_file() and hashlib.sha256((folder / name).read_bytes()).hexdigest() == digest
        for name, digest in record["files"].items()
    )


def sweep(
    notebook: Notebook,
    grid: Sequence[tuple[str, dict[str, Any]]],
    fixed: dict[str, Any],
    out: Path,
    workers: int | None,
    scheduler: str | None,
    timeout: float | None,
) -> int:
    fixed = {notebook.known(name): value for name, value in fixed.items()}
    notebook.resolve(fixed)
    columns = list(dict.fromkeys(name for _, values in grid for name in values))
    jobs: dict[str, Job] = {}
    for place, values in grid:
        try:
            parameters = notebook.resolve(fixed | values)
        except ModelError as error:
            raise ModelError(f"{place}: {error}") from None
        shown = {name: _shown(parameters, name) for name in columns}
        label = ", ".join(f"{name}={value}" for name, value in shown.items() if len(value) < 60)
        job = Job(notebook, parameters, label or notebook.stem, timeout)
        jobs.setdefault(job.key, job)
    out.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(out / ".lock", timeout=0):
            return _locked(notebook.stem, jobs, columns, out, workers, scheduler)
    except Timeout:
        raise ModelError(f"Another sweep is using {out}. Wait for it, or choose another folder.") from None


def _locked(
    stem: str, jobs: dict[str, Job], columns: list[str], out: Path, workers: int | None, scheduler: str | None
) -> int:
    record = storage.read_record(out / "sweep.json") or {"format": storage.FORMAT, "notebook": stem, "files": []}
    if record["notebook"] != stem:
        raise ModelError(f"{out} holds a sweep of {record['notebook']}. Choose another folder.")
    storage.write_files(out, {"sweep.json": storage.json_bytes(record)})
    shutil.rmtree(out / ".partial", ignore_errors=True)
    status = {key: "done" if _finished(out / "runs" / key) else "not run" for key in jobs}
    missing, errors = [job for key, job in jobs.items() if status[key] != "done"], {}
    repeats = f"{len(jobs) - len(missing)} finished earlier"
    print(f"{len(jobs)} distinct runs of {stem}: {repeats}, {len(missing)} to do", file=sys.stderr)

    def keep(job: Job, outcome: Outcome) -> None:
        key, failed = job.key, outcome.error is not None
        folder = out / ("failed" if failed else "runs") / key
        files = outcome.files | ({"error.txt": f"{job.label}\n{outcome.error}\n".encode()} if failed else {})
        storage.write_files(out / ".partial", files)
        for stale in (out / "failed" / key, folder):
            shutil.rmtree(stale, ignore_errors=True)
        folder.parent.mkdir(exist_ok=True)
        (out / ".partial").rename(folder)
        status[key], errors[key] = "failed" if failed else "done", outcome.error or ""

    try:
        failures = run_all(missing, workers, scheduler, keep)
    finally:
        names = _publish(out, record, _gather(out, jobs, columns, status, errors))
    for job, outcome in failures:
        print(f"\nRun {job.key} ({job.label}) failed: {outcome.error}", file=sys.stderr)
    score = f"{len(jobs) - len(failures)} done, {len(failures)} failed"
    print(f"{score}. The tables are in {out}; {names['runs.csv']} lists the runs.")
    return int(bool(failures))


def _publish(out: Path, record: dict[str, Any], tables: dict[str, bytes]) -> dict[str, str]:
    """Replace the last sweep's tables, and return the name that each got: a file of the user's keeps its own."""
    earlier = record["files"]

    def free(name: str) -> str:
        return free(f"gathered-{name}") if (out / name).exists() and name not in earlier else name

    names = {name: free(name) for name in tables}
    tables = {names[name]: content for name, content in tables.items()}
    # Claim the names first, so that after a kill they are not taken for the user's.
    storage.write_files(out, {"sweep.json": storage.json_bytes(record | {"files": sorted({*earlier, *tables})})})
    storage.write_files(out, tables, earlier)
    storage.write_files(out, {"sweep.json": storage.json_bytes(record | {"files": sorted(tables)})})
    return names


def _gather(
    out: Path, jobs: dict[str, Job], columns: list[str], status: dict[str, str], errors: dict[str, str]
) -> dict[str, bytes]:
    """Each table of the finished runs as one CSV, in the grid's order, with the parameters in front."""
    tables: dict[str, list[dict[str, str]]] = {"runs.csv": []}
    for key, job in jobs.items():
        front, folder = {"run": key} | {name: _shown(job.parameters, name) for name in columns}, out / "runs" / key
        found = {"runs.csv": [{"status": status[key], "error": errors.get(key, "")}]}
        for path in sorted(folder.iterdir()) if status[key] == "done" else []:
            if path.suffix == ".csv":
                name = f"table-{path.name}" if path.name in ("runs.csv", "claims.csv") else path.name
                found[name] = list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8-sig"))))
            elif path.name == "claims.json":
                found["claims.csv"] = json.loads(path.read_bytes())
        for name, rows in found.items():
            renamed = [{f"{k} (table)" if k in front else k: str(v) for k, v in row.items()} for row in rows]
            tables.setdefault(name, []).extend(front | row for row in renamed)
    files = {}
    for name, rows in tables.items():
        heading = list(dict.fromkeys(column for row in rows for column in row))
        if rows:
            files[name] = text.csv_bytes([heading, *([row.get(column, "") for column in heading] for row in rows)])
    return files
