"""Writing results so that an interrupted write damages nothing."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from .errors import ModelError

FORMAT = 1  # of report.json and the claims.json beside it, of run.json, and of sweep.json


def json_bytes(value: Any) -> bytes:
    return (json.dumps(value, indent=1, ensure_ascii=False) + "\n").encode()


def read_record(path: Path) -> dict[str, Any]:
    """A stored record, or nothing if it is absent or damaged."""
    try:
        record = json.loads(path.read_bytes())
        newer = record["format"] > FORMAT
    except (OSError, ValueError, LookupError, TypeError):
        return {}
    if newer:
        raise ModelError(f"{path} is in format {record['format']}, from a later momentlab. Upgrade to use it.")
    return record


def write_files(folder: Path, files: Mapping[str, bytes], replacing: Iterable[str] = ()) -> None:
    """Write each file whole or not at all, then remove those in `replacing` that are no longer wanted."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        path, draft = folder / name, folder / f".{name}.{os.getpid()}.partial"
        if not path.is_file() or path.read_bytes() != content:
            draft.write_bytes(content)
            draft.replace(path)
    for name in set(replacing) - set(files):
        (folder / Path(name).name).unlink(missing_ok=True)


def write_report(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace an earlier report's files, and leave any others."""
    write_files(folder, files, read_record(folder / "report.json").get("files", []))


def check_readme(folder: Path) -> None:
    """Refuse to write over a README.md that is the user's own."""
    path = folder / "README.md"
    if folder.exists() and not folder.is_dir():
        raise ModelError(f"{folder} is a file, not a folder.")
    if path.exists() and GENERATED.encode() not in path.read_bytes():
        raise ModelError(f"{path} was not written by momentlab, and would be replaced. Choose another folder.")


GENERATED = "<!-- Written by momentlab: edits are lost at the next run. -->"
