"""Kernels that are forked from `momentlab.kernel_server`, so that they need not import the library again.

Only Linux forks safely. Elsewhere, or if the server fails, each kernel starts afresh and gives the same results.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path


def kernel_environment(threads: int, width: float | None) -> dict[str, str]:
    """The variables to set in the kernel, over those that it inherits."""
    thread_counts = {
        "MOMENTLAB_THREADS": str(threads),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "MKL_NUM_THREADS": "1",
    }
    repeatable = {
        "MOMENTLAB_PROGRESS": "0",
        "MOMENTLAB_HEADLESS": "1",  # a panel of sliders draws a plain figure
        "MOMENTLAB_FIGURE_WIDTH": str(width or ""),
        "PYTHONHASHSEED": "0",
        "PYTHONSTARTUP": "",
        "MATPLOTLIBRC": os.devnull,
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    unset_counts = {name: value for name, value in thread_counts.items() if not os.environ.get(name)}
    return unset_counts | repeatable


class ForkedKernel:
    """As much of a `subprocess.Popen` as jupyter_client uses."""

    stdin = stdout = stderr = None

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._has_ended = False

    def poll(self) -> int | None:
        self._has_ended = self._has_ended or not Path(f"/proc/{self.pid}/cwd").exists()
        return 0 if self._has_ended else None

    wait = poll  # it is only called once the kernel has ended

    def send_signal(self, number: int) -> None:
        os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


class ForkServer:
    """It loads in the background once it is started, and lives as long as this process does."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def start(self, for_many: bool) -> None:
        """`for_many` says that many kernels will follow, so it pays to load even what some of them will not use."""
        if self._process or sys.platform != "linux":
            return
        reading, writing = os.pipe()
        self._replies = os.fdopen(reading)
        self._process = subprocess.Popen(
            [sys.executable, "-m", "momentlab.kernel_server", str(writing), "all" if for_many else "little"],
            stdin=subprocess.PIPE,
            bufsize=0,
            pass_fds=[writing],
            env=os.environ | kernel_environment(threads=1, width=None),
            cwd=Path(__file__).parent,  # a folder with no matplotlibrc
            start_new_session=True,  # so that Ctrl-C is ours to handle
        )
        os.close(writing)

    def fork(self, arguments: Sequence[str], environment: Mapping[str, str], folder: str) -> ForkedKernel | None:
        """A kernel, or None if there is no server."""
        request = json.dumps({"arguments": arguments, "environment": dict(environment), "folder": folder})
        with self._lock, contextlib.suppress(OSError, ValueError):
            if self._process and self._process.stdin:
                self._process.stdin.write(f"{request}\n".encode())
                return ForkedKernel(int(self._replies.readline()))
        return None


SERVER = ForkServer()
