"""A job is one notebook at one set of values. It holds only text and bytes, so it can run on any machine."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from momentlab.files import storage
from momentlab.parameters import existing_file, kind_of

from .cells import Computed
from .notebooks import Notebook

KEY_LENGTH = 16  # hexadecimal digits. Two of a million runs share a key with a probability of 3e-8.


@dataclass(frozen=True)
class Input:
    """The file that a `path` parameter names."""

    name: str  # without its folder
    content: bytes

    @cached_property
    def digest(self) -> str:
        return storage.digest(self.content)


@dataclass(frozen=True)
class Job:
    """All that is needed to run one notebook at one set of values."""

    stem: str
    text: str  # of the notebook
    folder: str  # of the notebook, where the kernel starts
    writes: bool  # whether the notebook has an `out_dir`
    parameters: dict[str, Any]  # all of them
    changed: dict[str, Any]  # those that are not at their defaults
    inputs: dict[str, Input]  # by parameter
    library: str
    key: str  # two jobs have the same key only if they must give the same results
    timeout: float | None
    cells: frozenset[int] | None = None  # the indices of the cells to run, if not all
    width: float | None = None  # of every figure, in inches, if not as the notebook draws it

    @property
    def uses_library(self) -> bool:
        return "momentlab.report" in self.text


@dataclass(frozen=True)
class Outcome:
    """`files` are those that the notebook wrote, and the executed notebook. After an error, at most the notebook."""

    files: dict[str, bytes]
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)  # of the packages, on the machine that ran the job


class JobMaker:
    """Makes the jobs of one notebook. It reads each input file once, however many jobs name it."""

    def __init__(self, notebook: Notebook, timeout: float | None) -> None:
        self._notebook = notebook
        self._timeout = timeout
        self._code = storage.digest(storage.json_bytes([notebook.sources, library_digest()]))
        self._paths = [name for name, rule in notebook.rules.items() if kind_of(rule) == "path"]
        self._read = cache(lambda path: Input(path.name, path.read_bytes()))

    def make(self, given: Mapping[str, Any]) -> Job:
        """`given` has values as they were written, under the notebook's own names."""
        notebook = self._notebook
        parameters = notebook.resolve(given)
        changed = {name: value for name, value in parameters.items() if value != notebook.defaults[name]}
        # A value that equals the last of a parameter's defaults must still replace the earlier ones.
        changed |= {name: parameters[name] for name in given if name in notebook.reassigned}
        inputs = {}
        for name in self._paths:
            if parameters[name] is None or isinstance(parameters[name], Computed):
                continue
            if name in given:  # a given path is relative to the working directory, and a default to the notebook
                changed[name] = parameters[name]
            start = Path.cwd() if name in given else notebook.path.parent
            inputs[name] = self._read(existing_file(name, parameters[name], start))

        # A file counts by its name and content, so that a sweep resumes wherever its folder has been moved to.
        identity = parameters | {name: [file.name, file.digest] for name, file in inputs.items()}
        return Job(
            stem=notebook.stem,
            text=notebook.text,
            folder=str(notebook.path.parent),
            writes=notebook.writes,
            parameters=parameters,
            changed=changed,
            inputs=inputs,
            library=library_digest(),
            key=storage.digest(json.dumps([self._code, identity]).encode())[:KEY_LENGTH],
            timeout=self._timeout,
        )


def with_record(
    job: Job, outcome: Outcome, files: Mapping[str, bytes], record_name: str = "run.json"
) -> dict[str, bytes]:
    """The files, and the record that says how they were made."""
    record = {
        "format": storage.FORMAT,
        "notebook": job.stem,
        "key": job.key,
        "parameters": job.parameters,
        "inputs": {name: file.digest for name, file in job.inputs.items()},
        "seed": job.parameters.get("seed"),
        "versions": outcome.versions,
        "library": job.library,
        "files": {name: storage.digest(content) for name, content in files.items()},
    }
    if job.width:
        record["width in inches"] = job.width
    return {**files, record_name: storage.with_checksum(record)}


@cache
def library_digest() -> str:
    """Changes whenever code that could change a notebook's results does. It is the same on every system."""
    root = Path(__file__).parents[1]
    names = sorted(path.relative_to(root).as_posix() for path in root.rglob("*") if path.suffix in (".py", ".mplstyle"))
    computing = [name for name in names if not name.startswith(("running/", "cli.py"))]
    code = "".join((root / name).read_text(encoding="utf-8") for name in computing)
    return storage.digest(code.encode())[:KEY_LENGTH]
