"""One job through papermill, in a scratch folder. Nothing of the user's is touched here.

The job gets a kernel of its own, from this environment and with none of the user's settings. The kernel is killed when
the job must stop.
"""

import asyncio
import contextlib
import logging
import os
import platform
import re
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner

from momentlab.files import storage

from . import cells
from .cells import INJECTED_TAG
from .forking import SERVER, kernel_environment
from .jobs import Job, Outcome, library_digest

RECORDED_PACKAGES = [
    "momentlab",
    "numpy",
    "scipy",
    "sympy",
    "mpmath",
    "python-flint",
    "numba",
    "matplotlib",
    "papermill",
]
# Seconds to wait for a kernel to start, and for a finished cell's output. papermill's own 4 s for the output is too
# little on a loaded machine.
KERNEL_TIMEOUT = 300
ADDED_BY_PAPERMILL = {INJECTED_TAG, "papermill-error-cell-tag"}  # tags

logging.getLogger("papermill").setLevel(logging.CRITICAL)

LAUNCHER = [sys.executable, "-m", "ipykernel_launcher"]
# SymPy and matplotlib make many long-lived objects, which Python would search for cycles again and again.
RAISE_GC_THRESHOLD = "__import__('gc').set_threshold(100_000)"
# matplotlib reads a matplotlibrc in the working folder before any other, so it must be imported from another folder.
IMPORT_MATPLOTLIB_FROM = "with __import__('contextlib').chdir({folder!r}): __import__('matplotlib')"
STOP_POLL_SECONDS = 0.1
MAX_SOCKET_FOLDER_BYTES = 90  # on macOS, a socket's whole path may have only 104 bytes


def execute(job: Job, threads: int, cancelled: Callable[[], bool]) -> Outcome:
    """Run a job in a kernel of this environment, which is killed on a time-out or once `cancelled()`."""
    if job.library != library_digest():
        return Outcome({}, "the worker has a different momentlab from the one that started the sweep")
    with tempfile.TemporaryDirectory(prefix="momentlab-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        notebook, error = _run(job, scratch, threads, cancelled)
        if notebook is None:
            return Outcome({}, error)
        written = {} if error else _written_files(scratch / "out")

    for name in ("run.json", f"{job.stem}.ipynb"):  # the runner needs these names
        if name in written:
            written[f"notebook-{name}"] = written.pop(name)
    _make_reproducible(notebook, job)
    files = storage.with_digests(written) | {f"{job.stem}.ipynb": (nbformat.writes(notebook) + "\n").encode()}
    versions = {"python": platform.python_version()} | {package: version(package) for package in RECORDED_PACKAGES}
    if error:
        for name in job.inputs:  # name the user's file, not our copy of it
            error = error.replace(str(_input_path(job, name, scratch)), job.parameters[name])
    return Outcome(files, error, _warnings(notebook), versions)


def _input_path(job: Job, name: str, scratch: Path) -> Path:
    return scratch / "inputs" / name / job.inputs[name].name


def _run(job: Job, scratch: Path, threads: int, cancelled: Callable[[], bool]) -> tuple[Any, str | None]:
    """The notebook as far as it ran, if it began, and what went wrong. Its files go to out/ in the scratch folder."""
    values = dict(job.changed)
    for name, file in job.inputs.items():
        path = _input_path(job, name, scratch)
        path.parent.mkdir(parents=True)
        path.write_bytes(file.content)
        values[name] = str(path)
    if job.writes:
        values["out_dir"] = str(scratch / "out")
    began = time.monotonic()

    def has_timed_out() -> bool:
        return job.timeout is not None and time.monotonic() - began > job.timeout

    # papermill returns no notebook when a kernel dies, so its hooks keep the notebook and the cell that last began.
    progress: dict[str, Any] = {"notebook": None, "cell": None}
    error = None
    try:
        with kernel_manager(job, scratch, threads, lambda: has_timed_out() or cancelled()) as manager:
            papermill.execute_notebook(
                _with_values_injected(job, values),
                None,
                kernel_name="python3",
                language="python",
                progress_bar=False,
                request_save_on_cell_execute=False,
                start_timeout=KERNEL_TIMEOUT,
                iopub_timeout=KERNEL_TIMEOUT,
                shutdown_kernel="immediate",
                record_timing=False,
                kernel_manager_class=manager,
                on_notebook_start=lambda notebook: progress.update(notebook=notebook),
                on_cell_execute=lambda cell, cell_index: progress.update(cell=cell),
            )
    except Exception as failure:
        error = f"timed out after {job.timeout:g} s" if has_timed_out() else f"{type(failure).__name__}: {failure}"
        if progress["cell"] is not None:
            error += f", in {_describe_cell(progress['notebook'], progress['cell'])}"
    return progress["notebook"], (progress["notebook"] and _cell_error(progress["notebook"])) or error


def _with_values_injected(job: Job, values: dict[str, Any]) -> Any:
    """The notebook with nothing left of an earlier run, and with the values set after each cell of defaults."""
    notebook = nbformat.reads(job.text, 4)
    prepared = []
    for index, cell in enumerate(notebook.cells):
        if _is_injected(cell):
            continue
        prepared.append(cell)
        if cell.cell_type != "code":
            continue
        cell.update(outputs=[], execution_count=None)
        if job.cells is not None and index not in job.cells:
            cell.source = ""  # it stays, so that a message gives each later cell its true number
        if "parameters" in cell.metadata.get("tags", []) and (given := cells.overrides(cell.source, values)):
            injected = nbformat.v4.new_code_cell(cells.assignments(given), metadata={"tags": [INJECTED_TAG]})
            injected.id = f"injected-{index}"
            if notebook.nbformat_minor < 5:  # cells had no ids
                del injected["id"]
            prepared.append(injected)
    notebook.cells = prepared
    return notebook


def _is_injected(cell: Any) -> bool:
    return not ADDED_BY_PAPERMILL.isdisjoint(cell.metadata.get("tags", []))


def _describe_cell(notebook: Any, cell: Any) -> str:
    """A cell by its number in the user's notebook, and its first line."""
    if _is_injected(cell):
        return "the cell with the parameters"
    own = [other for other in notebook.cells if not _is_injected(other)]
    number = next(number for number, other in enumerate(own, 1) if other is cell)
    first_line = cell.source.strip().partition("\n")[0][:60]
    return f"cell {number} ({first_line})"


def _cell_error(notebook: Any) -> str | None:
    """The first error in a cell. papermill treats sys.exit() as a success, though the cells after it never ran."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "error" and output.ename == "SystemExit":
                return (
                    f"{_describe_cell(notebook, cell)}: sys.exit({output.evalue}) stopped the notebook before its end"
                )
            if output.output_type == "error":
                return f"{_describe_cell(notebook, cell)}: {output.ename}: {output.evalue}"
    return None


def _written_files(out: Path) -> dict[str, bytes]:
    return {path.relative_to(out).as_posix(): path.read_bytes() for path in sorted(out.rglob("*")) if path.is_file()}


def _warnings(notebook: Any) -> list[str]:
    """The warnings that the notebook printed. The command repeats them, since nobody may open the notebook."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.text for output in outputs if output.get("name") == "stderr")
    return list(dict.fromkeys(re.findall(r"(?m):\d+: \w*Warning: (.*)$", printed)))


def _make_reproducible(notebook: Any, job: Job) -> None:
    """Remove the timings, scratch paths and random ids, so that equal runs give equal notebooks."""
    notebook.metadata.pop("papermill", None)
    notebook.metadata["language_info"] = {"name": "python"}
    for defaults, cell in pairwise(notebook.cells):
        if INJECTED_TAG in cell.metadata.get("tags", []):
            given = cells.overrides(defaults.source, job.changed)
            cell.source = cells.assignments(given) if given else ""
    notebook.cells = [cell for cell in notebook.cells if cell.source or not _is_injected(cell)]
    for cell in notebook.cells:
        cell.metadata.pop("papermill", None)
        if cell.metadata.get("tags") == []:
            del cell.metadata["tags"]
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


class _ForkingProvisioner(LocalProvisioner):
    async def launch_kernel(self, cmd: list[str], **options: Any) -> Any:
        kernel = SERVER.fork(cmd[len(LAUNCHER) :], options["env"], options["cwd"])
        if kernel is None:
            return await super().launch_kernel(cmd, **options)
        self.process = kernel  # type: ignore[assignment]
        self.pid = self.pgid = kernel.pid  # type: ignore[assignment]
        return self.connection_info


@contextlib.contextmanager
def kernel_manager(job: Job, scratch: Path, threads: int, must_stop: Callable[[], bool]) -> Iterator[type]:
    """A class for papermill to start the job's kernel with. The kernel dies once `must_stop()`, or on exit."""
    started: list[AsyncKernelManager] = []
    # The loop cannot be looked up later: on Windows each run of papermill makes asyncio forget other threads' loops.
    loops: list[asyncio.AbstractEventLoop] = []
    finished = threading.Event()
    folder = Path(job.folder) if Path(job.folder).is_dir() else scratch  # a worker may not have the folder
    command = [*LAUNCHER, "-f", "{connection_file}", f"--IPKernelApp.exec_lines={RAISE_GC_THRESHOLD}"]
    command.append("--IPKernelApp.log_level=CRITICAL")  # or it may log, as an error, the interrupt that ends it
    if (folder / "matplotlibrc").exists():
        command.append(f"--IPKernelApp.exec_lines={IMPORT_MATPLOTLIB_FROM.format(folder=str(scratch))}")
    environment = kernel_environment(threads, job.width) | {"IPYTHONDIR": str(scratch)}
    spec = KernelSpec(argv=command, language="python", env=environment)

    class Manager(AsyncKernelManager):
        kernel_spec = spec  # type: ignore[assignment]

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            started.append(self)
            loops.append(asyncio.get_running_loop())
            if job.uses_library:
                self.provisioner = _ForkingProvisioner(kernel_spec=spec, parent=self)
            self.connection_file = str(scratch / "kernel.json")
            if sys.platform != "win32" and len(bytes(scratch)) < MAX_SOCKET_FOLDER_BYTES:
                self.transport = "ipc"  # with socket files, two kernels cannot both choose the same port
                self.ip = str(scratch / "k")
            await super().start_kernel(**options | {"cwd": str(folder)})

    def kill_when_asked() -> None:
        while not finished.wait(STOP_POLL_SECONDS):
            if must_stop():
                _kill(started)

    threading.Thread(target=kill_when_asked, daemon=True).start()
    try:
        yield Manager
    finally:
        finished.set()
        _kill(started)
        for loop in loops:  # papermill's client leaves its event loop open
            loop.close()
        asyncio.set_event_loop(None)


def _kill(managers: list[AsyncKernelManager]) -> None:
    for manager in managers:
        process = getattr(manager.provisioner, "process", None)
        if process is None or process.poll() is not None:
            continue
        with contextlib.suppress(ProcessLookupError):
            if sys.platform == "win32":
                process.kill()
            else:
                os.killpg(process.pid, signal.SIGKILL)  # with any processes that the notebook started
