"""Writing results, by one rule: momentlab never overwrites or deletes what it did not write, or what has changed since.

Each folder of results has a record, a JSON file that holds the digest of every file written with it. `own_files`
reads the record, and returns the files that still match. `replace_files` replaces or deletes those alone, and moves
aside anything else that is in its way. Nothing else in the library writes over a file. A file that the run
itself reads is not even moved.
"""

import contextlib
import hashlib
import itertools
import json
import os
import sys
import tempfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

from momentlab.errors import ModelError

FORMAT = 1  # of the records, and of claims.json. It is raised only by a change that an earlier release would misread.
RECORDS = ("report.json", "run.json", "sweep.json", "gallery.json")

SIGNATURE = "<!-- Written by momentlab"
GENERATED_NOTICE = f"{SIGNATURE}. The next run moves an edited copy aside. -->"  # the last line of each README.md

# Seconds within which files count as written together, by a run or by a checkout. FAT keeps times to 2 s.
MTIME_TOLERANCE = 2

_inputs: set[Path] = set()  # the files that this process's parameters have named


class CannotReplace(ModelError, OSError):
    """A file could not be renamed, most likely because another program has it open."""


def json_bytes(value: Any) -> bytes:
    return (json.dumps(value, indent=1, ensure_ascii=False) + "\n").encode()


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def matches(path: Path, recorded: str) -> bool:
    """Whether `path` is a file with the recorded digest."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == recorded


# Records


def parse_record(content: bytes) -> dict[str, Any]:
    """The record in these bytes. It is empty if they are damaged, or are some other JSON."""
    try:
        record = json.loads(content)
    except (ValueError, RecursionError):
        return {}
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        return {}
    if record["format"] <= FORMAT and not isinstance(record.get("files"), list | dict):
        return {}
    return record


def read_record(path: Path) -> dict[str, Any]:
    """A stored record, which is empty if it is absent or damaged."""
    record = parse_record(path.read_bytes()) if path.is_file() else {}
    if record and record["format"] > FORMAT:
        raise ModelError(f"{path} is in format {record['format']}, from a later momentlab. Upgrade to use it.")
    return record


def with_checksum(record: Mapping[str, Any]) -> bytes:
    """A record's bytes, with a digest of its own contents ("seal"), so that an edit to the record shows too."""
    contents = {key: value for key, value in record.items() if key != "seal"}
    return json_bytes(contents | {"seal": digest(json_bytes(contents))})


def record_of(files: Mapping[str, bytes], details: Mapping[str, Any]) -> bytes:
    """A record that holds `details`, and lists `files` with their digests."""
    digests = {name: digest(content) for name, content in files.items()}
    return with_checksum({"format": FORMAT, **details, "files": list(files), "digests": digests})


def own_files(folder: Path, *record_names: str) -> set[str]:
    """The files that match these records, which means that momentlab wrote them and nobody has changed them.

    A file needs to match only one record. After a `git pull` in figures/, the new files match report.json, while
    the executed notebook matches the older run.json, which git ignores.
    """
    own: set[str] = set()
    for record_name in record_names:
        path = folder / record_name
        record = read_record(path)
        if not record:
            continue
        listed = [name for name in record["files"] if _is_inside(name)]
        digests = record.get("digests", record["files"])  # in run.json, "files" maps each name to its digest
        if isinstance(digests, dict):
            own |= {name for name in listed if matches(folder / name, digests.get(name, ""))}
        elif record_name not in own:  # an earlier record that lists this one has judged its files already
            own |= _untouched_since(folder, listed, path.stat().st_mtime)
        if "seal" not in record or json.loads(with_checksum(record))["seal"] == record["seal"]:
            own.add(record_name)
    return own


def _untouched_since(folder: Path, names: Iterable[str], mtime: float) -> set[str]:
    """The files last written by the time `mtime`. This stands in for the digests that version 0.1.0 did not record."""
    present = [name for name in names if (folder / name).is_file()]
    return {name for name in present if (folder / name).stat().st_mtime <= mtime + MTIME_TOLERANCE}


def _is_inside(name: object) -> bool:
    return isinstance(name, str) and not PurePath(name).anchor and ".." not in PurePath(name).parts


# Writing


def mark_as_input(path: Path) -> None:
    """Note that a file is an input, which must stay where it is."""
    _inputs.add(path.resolve())


def is_input(path: Path) -> bool:
    return bool(_inputs) and path.resolve() in _inputs


def write_lock() -> contextlib.AbstractContextManager[Any]:
    """Hold this from reading a record to writing the next, or another run's new files would seem to be the user's.

    It is one lock for all of a user's runs on a machine, so that it leaves no file among their results.
    """
    from filelock import FileLock  # here, so that the command line starts quickly

    return FileLock(Path(tempfile.gettempdir(), f"momentlab-{digest(os.fsencode(os.path.expanduser('~')))[:12]}.lock"))


def replace_files(folder: Path, files: Mapping[str, bytes], own: Collection[str]) -> None:
    """Put `files` in the place of the `own` files. Any other file that holds a wanted name is moved aside.

    Nothing is touched until every new file is on the disk under a temporary name. From there on files are only renamed,
    so a failure can be undone, and leaves the earlier results whole. The old records are removed last and the new ones
    are put in place first, so that every file is in some record even if the process is killed.
    """
    own = {name for name in own if not is_input(folder / name)}
    changed = [name for name, content in files.items() if not matches(folder / name, digest(content))]
    for name in [name for name in changed if is_input(folder / name)]:
        print(f"{folder / name} is an input, so the result of that name is not written.", file=sys.stderr)
        changed.remove(name)
    changed.sort(key=lambda name: not name.endswith(RECORDS))
    leaving = sorted(own - (files.keys() - set(changed)), key=lambda name: name.endswith(RECORDS))
    new = {folder / name: _temporary_path(folder / name, "partial") for name in changed}
    old = {folder / name: _temporary_path(folder / name, "old") for name in leaving if (folder / name).exists()}
    kept = {path: _free_name(path) for path in new if path not in old and os.path.lexists(path)}
    try:
        for name, temporary in zip(changed, new.values()):
            temporary.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(files[name])
        _rename_all([*kept.items(), *old.items(), *((temporary, path) for path, temporary in new.items())])
    except BaseException:
        _delete(new.values())
        raise
    _delete(old.values())
    for path, free in kept.items():
        print(f"{path} is not as momentlab wrote it, or is your own, so it is kept as {free.name}.", file=sys.stderr)


def _rename_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename each source to its target, or else none of them. On Windows a file that is open cannot be renamed."""
    with contextlib.ExitStack() as undo:
        for source, target in moves:
            try:
                source.replace(target)
            except OSError as error:
                visible = target if source.suffix == ".partial" else source
                raise CannotReplace(
                    f"{visible} cannot be replaced ({error.strerror}). If another program has it open, close it and "
                    "run again. That folder is as it was."
                ) from None
            undo.callback(target.replace, source)
        undo.pop_all()


def _delete(paths: Iterable[Path]) -> None:
    """These are hidden files of our own. One that cannot be deleted does no harm."""
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


def _temporary_path(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}.{suffix}")


def _free_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def upgrade_record(
    record: Path, names: Iterable[str], earlier_files: Iterable[Path], details: Mapping[str, Any]
) -> None:
    """Write a record with digests for a gallery or a sweep's tables, which version 0.1.0 left without.

    That version wrote them just after the last of the `earlier_files`, so a file that is newer than those was edited.
    """
    mtime = max((path.stat().st_mtime for path in earlier_files), default=0)
    untouched = sorted(_untouched_since(record.parent, filter(_is_inside, names), mtime))
    files = {name: (record.parent / name).read_bytes() for name in untouched}
    replace_files(record.parent, {record.name: record_of(files, details)}, own={record.name})


def with_digests(files: Mapping[str, bytes]) -> dict[str, bytes]:
    """The same files, with the digests of a report's files entered in its report.json, if there is one."""
    record = parse_record(files.get("report.json", b""))
    if not record:
        return dict(files)
    listed = {name: files[name] for name in record["files"] if name in files}
    return {**files, "report.json": record_of(listed, record)}


def write_report(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace an earlier report by `files`, whose report.json lists the rest."""
    with write_lock():
        listed = read_record(folder / "report.json").get("files", [])
        own = own_files(folder, "run.json", "report.json")
        earlier_report = {name for name in own if name in listed or name == "report.json"}
        replace_files(folder, with_digests(files), earlier_report)


# Checks to make before the work starts


def check_writable(folder: Path) -> None:
    """Refuse a folder in which no file can be written. The folder need not exist yet."""
    nearest = next(path for path in [folder, *folder.absolute().parents] if path.exists())
    if not nearest.is_dir():
        raise ModelError(f"{nearest} is a file, not a folder.")
    trial = _temporary_path(nearest / "trial", "partial")
    try:
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise ModelError(f"Nothing can be written in {nearest} ({error.strerror}). Choose another folder.") from None


def check_readme(folder: Path) -> None:
    """Refuse a folder that cannot take a report: it is read-only, or has the README.md of some other project."""
    check_writable(folder)
    for name in RECORDS:
        read_record(folder / name)  # refuses a later format
    path = folder / "README.md"
    if path.exists() and SIGNATURE.encode() not in path.read_bytes():
        raise ModelError(f"{path} was not written by momentlab, and would be replaced. Choose another folder.")
