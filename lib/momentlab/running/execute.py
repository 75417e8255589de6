"""One notebook through papermill. Text goes in and bytes come out, so a job can run on any machine."""

import contextlib
import hashlib
import logging
import os
import platform
import re
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager

from .. import storage
from .notebooks import Notebook

PACKAGES = ["momentlab", "numpy", "scipy", "sympy", "mpmath", "python-flint", "numba", "matplotlib", "papermill"]
logging.getLogger("papermill").setLevel(logging.CRITICAL)


@cache
def library_digest() -> str:
    """Changes whenever code that could change a notebook's results does."""
    root = Path(__file__).parents[1]
    paths = [path for path in sorted(root.rglob("*")) if path.suffix in (".py", ".mplstyle")]
    computing = [path for path in paths if path.relative_to(root).parts[0] not in ("running", "cli.py")]
    return hashlib.sha256("".join(path.read_text(encoding="utf-8") for path in computing).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Job:
    notebook: Notebook
    parameters: dict[str, Any]
    label: str
    timeout: float | None = None
    library: str = field(default_factory=library_digest)

    @property
    def key(self) -> str:
        """The same for two jobs only if the notebook's text, the parameters and the library are."""
        return hashlib.sha256(storage.json_bytes([self.notebook.sources, self.parameters, self.library])).hexdigest()[
            :16
        ]


@dataclass
class Outcome:
    """`files` are the report's, the executed notebook and run.json. After an error, at most the notebook."""

    files: dict[str, bytes]
    error: str | None = None


def execute(job: Job, threads: int, cancelled: Callable[[], bool]) -> Outcome:
    """Run a job in a kernel of this environment, which is killed on a time-out or once `cancelled()`."""
    if job.library != library_digest():
        return Outcome({}, "the worker has a different momentlab from the one that started the sweep")
    notebook, began, done = job.notebook, time.monotonic(), threading.Event()
    with tempfile.TemporaryDirectory(prefix="momentlab-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        source, target, out = scratch / "in.ipynb", scratch / "executed.ipynb", scratch / "out"
        source.write_text(notebook.text, encoding="utf-8")
        changed = {k: v for k, v in job.parameters.items() if v != notebook.defaults[k]}
        kernels: list[AsyncKernelManager] = []

        def late() -> bool:
            return job.timeout is not None and time.monotonic() - began > job.timeout

        def watch() -> None:
            while not done.wait(0.1):
                if late() or cancelled():
                    _kill(kernels)

        threading.Thread(target=watch, daemon=True).start()
        error = None
        try:
            papermill.execute_notebook(
                source,
                target,
                changed | ({"out_dir": str(out)} if notebook.writes else {}),
                kernel_name="python3",
                language="python",
                progress_bar=False,
                request_save_on_cell_execute=False,
                start_timeout=300,
                shutdown_kernel="immediate",
                record_timing=False,
                kernel_manager_class=_manager(scratch, notebook.path.parent, threads, kernels),
            )
        except papermill.PapermillExecutionError as failure:
            cell = (
                notebook.sources.index(failure.source) + 1 if failure.source in notebook.sources else "with parameters"
            )
            first = (failure.source.strip().splitlines() or [""])[0][:60]
            error = f"cell {cell} ({first}): {failure.ename}: {failure.evalue}"
        except Exception as failure:
            error = f"timed out after {job.timeout:g} s" if late() else f"{type(failure).__name__}: {failure}"
        finally:
            done.set()
            _kill(kernels)
        files = {f"{notebook.stem}.ipynb": _tidy(target)} if target.exists() else {}
        if error:
            return Outcome(files, error)
        files |= {path.name: path.read_bytes() for path in sorted(out.glob("*")) if path.is_file()}
    record = {
        "format": storage.FORMAT,
        "notebook": notebook.stem,
        "key": job.key,
        "parameters": job.parameters,
        "seed": job.parameters.get("seed"),
        "versions": {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}},
        "library": job.library,
        "files": {name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
    }
    return Outcome({**files, "run.json": storage.json_bytes(record)})


def _kill(kernels: list[AsyncKernelManager]) -> None:
    for kernel in kernels:
        process = getattr(kernel.provisioner, "process", None)
        if process and process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()


def _manager(scratch: Path, folder: Path, threads: int, kernels: list[AsyncKernelManager]) -> type:
    """A kernel manager that ignores installed kernelspecs and the user's IPython and matplotlib settings."""
    settings = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    settings |= {"MOMENTLAB_THREADS": str(threads), "MOMENTLAB_PROGRESS": "0", "PYTHONHASHSEED": "0"}
    settings |= {"IPYTHONDIR": str(scratch), "MATPLOTLIBRC": str(scratch / "matplotlibrc"), "MPLBACKEND": "agg"}
    (scratch / "matplotlibrc").touch()
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]

    class Manager(AsyncKernelManager):
        kernel_spec = KernelSpec(argv=command, language="python", env=settings)  # type: ignore[assignment]

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            kernels.append(self)
            self.connection_file = str(scratch / "kernel.json")
            if os.name == "posix" and len(bytes(scratch)) < 90:  # sockets on disk cannot race for a port
                self.transport, self.ip = "ipc", str(scratch / "k")
            await super().start_kernel(**options | {"cwd": str(folder if folder.is_dir() else scratch)})

    return Manager


def _tidy(path: Path) -> bytes:
    """The executed notebook without its timings, scratch paths and random ids, so that equal runs are equal."""
    notebook, count = nbformat.read(path, 4), 0
    notebook.metadata.pop("papermill", None)
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in list(notebook.cells):
        cell.metadata.pop("papermill", None)
        if not cell.metadata.get("tags", True):
            del cell.metadata["tags"]
        if "injected-parameters" in cell.metadata.get("tags", []):
            cell.source = re.sub(r"(?m)^out_dir = (\(\n.*\n\)|.*)\n?", "", cell.source)
            cell.update({"id": "injected"} if "id" in cell else {})
            if "=" not in cell.source:
                notebook.cells.remove(cell)
                continue
        if cell.get("execution_count"):
            count += 1
            for part in [cell, *(output for output in cell.outputs if "execution_count" in output)]:
                part.execution_count = count
    return (nbformat.writes(notebook) + "\n").encode()
