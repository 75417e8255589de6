"""`make figures` beside the least that it could cost: starting as many kernels and importing the library."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nbformat
import psutil

from momentlab.running.notebooks import bundled

from .harness import Row, timed

IMPORTS = "import momentlab as ml, momentlab.report\nfor name in ml.__all__:\n    getattr(ml, name)"


def _run(*arguments: object) -> float:
    """Returns the most memory that any one process was seen to hold, in megabytes."""
    command = [sys.executable, "-m", "momentlab", "run", *map(str, arguments)]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peak = 0
    while True:
        try:
            if process.wait(0.25):
                raise SystemExit(f"This failed: {command}")
            return peak / 2**20
        except psutil.TimeoutExpired:
            for child in process.children():
                try:
                    peak = max(peak, child.memory_info().rss)
                except psutil.NoSuchProcess:
                    continue


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        empty = [Path(name, f"empty-{k}.ipynb") for k in range(len(bundled()))]
        for path in empty:
            nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(IMPORTS)]), path)
        floor = timed(lambda: _run(*empty, "--out", Path(name, "a")))["seconds"]
        whole = timed(lambda: _run("--out", Path(name, "b")))
    measured = f"{whole['seconds']:.0f} s, {whole['seconds'] / floor:.1f} times their {floor:.0f} s"
    work = f"`make figures`; {len(empty)} kernels that only import"
    yield Row(work, measured, f"{whole['answer']:.0f}")
