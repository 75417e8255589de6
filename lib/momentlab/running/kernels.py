"""A kernel for one job: from this environment, with none of the user's settings, and killed when it must stop."""

import asyncio
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner

from .forking import SERVER, kernel_environment
from .jobs import Job

LAUNCHER = [sys.executable, "-m", "ipykernel_launcher"]
# SymPy and matplotlib make many long-lived objects, which Python would search for cycles again and again.
RAISE_GC_THRESHOLD = "__import__('gc').set_threshold(100_000)"
# matplotlib reads a matplotlibrc in the working folder before any other, so it must be imported from another folder.
IMPORT_MATPLOTLIB_FROM = "with __import__('contextlib').chdir({folder!r}): __import__('matplotlib')"
STOP_POLL_SECONDS = 0.1
MAX_SOCKET_FOLDER_BYTES = 90  # on macOS, a socket's whole path may have only 104 bytes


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
        _close_event_loop()


def _close_event_loop() -> None:
    """papermill's client opens an event loop for this thread, and leaves it open."""
    with contextlib.suppress(RuntimeError):  # the job failed before there was a loop
        asyncio.get_event_loop().close()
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
