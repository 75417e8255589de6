"""A process that loads the library once, and forks a fresh kernel for each request. `running/forking.py` starts it.

A new kernel spends some seconds importing SymPy, SciPy, Numba and Matplotlib. A fork of this process has them already.
A request is a line of JSON on standard input, and the reply is the kernel's process id. The server ends with its input.
"""

import gc
import io
import json
import os
import signal
import sys
from importlib import import_module
from typing import Any


def preload_library() -> None:
    """Import every method, and use once each part that is slow at its first use."""
    import matplotlib.style
    from matplotlib.figure import Figure

    import momentlab as ml
    from momentlab.drawing.style import SHEET

    import_module("pandas")
    import_module("sympy.physics.units")  # which simplify imports
    for name in set(dir(ml)) - {"read_sbml"}:
        getattr(ml, name)
    model = ml.Model(["X -> 2 X @ X * (10 - X)", "X -> 0 @ X"])
    ml.transient(model, {"X": 1}, [1])
    ml.quasi_stationary(model, "X")
    ml.simulate(model, {"X": 1}, [1], runs=2, seed=1, threads=1)
    with matplotlib.style.context(SHEET):
        figure = Figure()
        figure.add_subplot().set_xlabel("$x_0$")
        for kind in ("png", "pdf"):
            figure.savefig(io.BytesIO(), format=kind)


def become_kernel(request: dict[str, Any]) -> None:
    """In the fork: take on all that a new process would have been given."""
    import numpy as np
    import sympy.core.random
    from ipykernel.kernelapp import IPKernelApp

    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.setsid()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    np.random.seed()  # or every fork would draw the same numbers
    sympy.core.random.seed()
    sys.argv = ["ipykernel_launcher", *request["arguments"]]
    IPKernelApp.launch_instance(parent_handle=os.getppid())  # it exits if the server does


def serve(reply_pipe: int, preload: str) -> None:
    """Answer each request on the file descriptor `reply_pipe`. If `preload` is "all", load every method first."""
    gc.disable()  # nearly all that is made now is kept, so a search for garbage would be wasted
    sys.modules["debugpy"] = None  # type: ignore[assignment]  # or each kernel would load a debugger that nobody can use
    import_module("ipykernel.kernelapp")
    import_module("momentlab.report")
    if preload == "all":
        preload_library()
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # a kernel that has ended leaves no entry to be waited for
    for line in sys.stdin:
        if kernel := os.fork():
            os.write(reply_pipe, f"{kernel}\n".encode())
        else:
            os.close(reply_pipe)
            become_kernel(json.loads(line))
            return


if __name__ == "__main__":
    # This process's folder is not for imports. IPython adds each kernel's own, though not under Python's flag -P.
    if sys.path[0] == os.getcwd():
        del sys.path[0]
    serve(int(sys.argv[1]), sys.argv[2])
