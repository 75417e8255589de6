"""Long work: a progress bar that appears only when it is needed, and threads that stop on Ctrl-C."""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import numpy as np
from tqdm import tqdm

from .inputs import whole


def progress(what: str, total: float | None = None) -> tqdm:
    """A bar on standard error, shown after five seconds. MOMENTLAB_PROGRESS=0 turns it off."""
    layout = "{desc}: {percentage:3.0f}% {bar} {elapsed}" if total else "{desc}: {elapsed}"
    quiet = os.environ.get("MOMENTLAB_PROGRESS") == "0"
    return tqdm(desc=what, total=total, delay=5, leave=False, disable=quiet, bar_format=layout, miniters=0)


def in_threads(task: Callable[[int, int, np.ndarray], None], runs: int, threads: int | None) -> None:
    """Call `task(first, last, stop)` on blocks that cover `range(runs)`.

    A task returns soon after `stop[0]` is set, which happens on Ctrl-C and when another task fails.
    The error raised is that of the earliest failing block, so it does not depend on the threads.
    """
    if threads is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = whole(os.environ.get("MOMENTLAB_THREADS", cores), "MOMENTLAB_THREADS", 1)
    edges = np.linspace(0, runs, min(runs, 64) + 1).astype(int).tolist()
    stop = np.zeros(1, dtype=np.int64)
    with ThreadPoolExecutor(whole(threads, "threads", 1, 1024)) as pool, progress("simulating", runs) as bar:
        try:
            blocks = [(pool.submit(task, a, b, stop), b - a) for a, b in zip(edges, edges[1:])]
            for block, size in blocks:
                while not wait([block], 0.5, FIRST_COMPLETED).done:
                    bar.update(0)
                block.result()
                bar.update(size)
        finally:
            stop[0] = 1
            pool.shutdown(cancel_futures=True)
