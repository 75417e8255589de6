"""One job through papermill, in a scratch folder. Nothing of the user's is touched here."""

import logging
import platform
import re
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import nbformat
import papermill
from papermill.translators import translate_parameters

from momentlab.files import storage

from .jobs import Job, Outcome, library_digest
from .kernels import kernel_manager

PACKAGES = ["momentlab", "numpy", "scipy", "sympy", "mpmath", "python-flint", "numba", "matplotlib", "papermill"]
# Seconds to wait for a kernel to start, and for a finished cell's output. papermill's own 4 s for the output is too
# little on a loaded machine.
KERNEL_SECONDS = 300
INJECTED = "injected-parameters"  # papermill's tag for the cell that it adds

logging.getLogger("papermill").setLevel(logging.CRITICAL)


def execute(job: Job, threads: int, cancelled: Callable[[], bool]) -> Outcome:
    """Run a job in a kernel of this environment, which is killed on a time-out or once `cancelled()`."""
    if job.library != library_digest():
        return Outcome({}, "the worker has a different momentlab from the one that started the sweep")
    with tempfile.TemporaryDirectory(prefix="momentlab-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        error = _run(job, scratch, threads, cancelled)
        if not (scratch / "executed.ipynb").exists():
            return Outcome({}, error)
        notebook = nbformat.read(scratch / "executed.ipynb", 4)
        error = _cell_error(notebook) or error
        written = {} if error else _written_files(scratch / "out")

    for name in ("run.json", f"{job.stem}.ipynb"):  # the runner needs these names
        if name in written:
            written[f"notebook-{name}"] = written.pop(name)
    _tidy(notebook, job)
    files = storage.with_digests(written) | {f"{job.stem}.ipynb": (nbformat.writes(notebook) + "\n").encode()}
    versions = {"python": platform.python_version()} | {package: version(package) for package in PACKAGES}
    if error:
        for name in job.inputs:  # name the user's file, not our copy of it
            error = error.replace(str(_input_path(job, name, scratch)), job.parameters[name])
    return Outcome(files, error, _warnings(notebook), versions)


def _input_path(job: Job, name: str, scratch: Path) -> Path:
    return scratch / "inputs" / name / job.inputs[name].name


def _run(job: Job, scratch: Path, threads: int, cancelled: Callable[[], bool]) -> str | None:
    """Write executed.ipynb and out/ in the scratch folder. Returns what went wrong, if papermill knows."""
    (scratch / "source.ipynb").write_bytes(job.text.encode())
    values = dict(job.changed)
    for name, file in job.inputs.items():
        path = _input_path(job, name, scratch)
        path.parent.mkdir(parents=True)
        path.write_bytes(file.content)
        values[name] = str(path)
    if job.writes:
        values["out_dir"] = str(scratch / "out")
    folder = Path(job.folder) if Path(job.folder).is_dir() else scratch  # a worker may not have the folder
    began = time.monotonic()

    def late() -> bool:
        return job.timeout is not None and time.monotonic() - began > job.timeout

    try:
        with kernel_manager(scratch, folder, threads, lambda: late() or cancelled()) as manager:
            papermill.execute_notebook(
                scratch / "source.ipynb",
                scratch / "executed.ipynb",
                values,
                kernel_name="python3",
                language="python",
                progress_bar=False,
                request_save_on_cell_execute=False,
                start_timeout=KERNEL_SECONDS,
                iopub_timeout=KERNEL_SECONDS,
                shutdown_kernel="immediate",
                record_timing=False,
                kernel_manager_class=manager,
            )
    except Exception as failure:
        return f"timed out after {job.timeout:g} s" if late() else f"{type(failure).__name__}: {failure}"
    return None


def _cell_error(notebook: Any) -> str | None:
    """The first error in a cell. papermill passes sys.exit() for a success, though the cells after it never ran."""
    number = 0  # as the cell stands in the user's notebook
    for cell in notebook.cells:
        is_added = {INJECTED, "papermill-error-cell-tag"} & set(cell.metadata.get("tags", []))
        if not is_added:
            number += 1
        for output in cell.get("outputs", []):
            if output.output_type == "error":
                first_line = cell.source.strip().partition("\n")[0][:60]
                place = "the cell with the parameters" if is_added else f"cell {number} ({first_line})"
                if output.ename == "SystemExit":
                    return f"{place}: sys.exit({output.evalue}) stopped the notebook before its end"
                return f"{place}: {output.ename}: {output.evalue}"
    return None


def _written_files(out: Path) -> dict[str, bytes]:
    return {path.relative_to(out).as_posix(): path.read_bytes() for path in sorted(out.rglob("*")) if path.is_file()}


def _warnings(notebook: Any) -> list[str]:
    """The warnings that the notebook printed, which nobody would see there."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.text for output in outputs if output.get("name") == "stderr")
    return list(dict.fromkeys(re.findall(r"(?m):\d+: \w*Warning: (.*)$", printed)))


def _tidy(notebook: Any, job: Job) -> None:
    """Remove the timings, scratch paths and random ids, so that equal runs give equal notebooks."""
    notebook.metadata.pop("papermill", None)
    notebook.metadata["language_info"] = {"name": "python"}
    if not job.changed:
        notebook.cells = [cell for cell in notebook.cells if INJECTED not in cell.metadata.get("tags", [])]
    for cell in notebook.cells:
        cell.metadata.pop("papermill", None)
        if cell.metadata.get("tags") == []:
            del cell.metadata["tags"]
        if INJECTED in cell.metadata.get("tags", []):
            cell.source = translate_parameters("python3", "python", job.changed)
            if "id" in cell:
                cell.id = "injected"
    executed = [cell for cell in notebook.cells if cell.get("execution_count")]
    for count, cell in enumerate(executed, 1):
        cell.execution_count = count
        cell.outputs = _with_streams_joined(cell.outputs)
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count


def _with_streams_joined(outputs: list[Any]) -> list[Any]:
    """Printed text arrives in pieces, and timing decides where they are cut."""
    joined: list[Any] = []
    for output in outputs:
        if joined and output.output_type == "stream" and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined
