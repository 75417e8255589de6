"""Long work: a progress bar that appears only when it is needed, and threads that stop on Ctrl-C."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from .symbolic.inputs import whole

Answer = TypeVar("Answer")

BAR_DELAY_SECONDS = 5  # before a bar is shown
REDRAW_SECONDS = 1
POLL_SECONDS = 0.2  # between checks on a thread, because on Windows Ctrl-C cannot interrupt a wait
GRACE_SECONDS = 1  # after a block fails, the time allowed for an earlier block to fail too
MAX_BLOCKS_PER_THREAD = 32  # enough to keep the cores evenly busy
MAX_THREADS = 1024


class _Bar(tqdm):
    """A bar without tqdm's monitor thread, or its lock that all processes share. Neither is safe with a fork."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


class _CellOutput:
    """A file that shows its last line as an output of the notebook's cell, where stderr would leave a red box."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._output: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        content = {"text/plain": text.strip()} if text.strip() else {}
        if self._output:
            self._output.update(content, raw=True)
        elif content:
            self._output = display(content, raw=True, display_id=True)


def progress(what: str, total: float | None = None) -> tqdm:
    """A bar, with the time to go if `total` is known. MOMENTLAB_PROGRESS=0 turns it off."""
    layout = "{desc}: {percentage:3.0f}% {bar} {elapsed}, {remaining} to go" if total else "{desc}: {elapsed}"
    quiet = os.environ.get("MOMENTLAB_PROGRESS") == "0"
    is_in_notebook = "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
    return _Bar(
        file=_CellOutput() if is_in_notebook else None,
        position=0 if is_in_notebook else None,  # each bar has an output to itself
        desc=what,
        total=total,
        delay=BAR_DELAY_SECONDS,
        leave=False,
        disable=quiet,
        bar_format=layout,
        miniters=0,
        mininterval=REDRAW_SECONDS,
    )


def cores() -> int:
    """How many threads to use by default."""
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return whole(os.environ.get("MOMENTLAB_THREADS", present), "MOMENTLAB_THREADS", 1)


def thread_count(threads: int | None) -> int:
    """The number of threads that the user asked for, checked, or else the default."""
    return cores() if threads is None else whole(threads, "threads", 1, MAX_THREADS)


def in_threads(task: Callable[[range], Iterator[float]], runs: int, threads: int | None, block: int = 1) -> None:
    """Share `range(runs)` among threads, in blocks of at least `block` runs unless that would leave a thread idle.

    `task(runs)` is a generator. Several times a second it yields how many of its runs it has done, counting
    fractions. Each yield moves the bar, and lets us stop the task on Ctrl-C or when another task fails.
    """
    threads = thread_count(threads)
    blocks = _split(runs, threads, block)
    done = np.zeros(len(blocks))
    stop = threading.Event()

    def work(k: int) -> None:
        for count in task(blocks[k]):
            done[k] = count
            if stop.is_set():
                return
        done[k] = len(blocks[k])

    with ThreadPoolExecutor(threads) as pool, progress("simulating", runs) as bar:
        bar.smoothing = 0  # runs may end in waves, so the pace since the start is the better guide
        try:
            futures = [pool.submit(work, k) for k in range(len(blocks))]
            while wait(futures, POLL_SECONDS).not_done and not any(map(_has_failed, futures)):
                bar.update(max(done.sum() - bar.n, 0))
            _raise_earliest(futures)
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


def _split(runs: int, threads: int, block: int) -> list[range]:
    each = min(max(runs // (threads * block), 1), MAX_BLOCKS_PER_THREAD)
    count = min(each * threads, runs)
    return [range(k * runs // count, (k + 1) * runs // count) for k in range(count)]


def _has_failed(future: Future[None]) -> bool:
    return future.done() and future.exception() is not None


def _raise_earliest(futures: list[Future[None]]) -> None:
    """Raise the error of the earliest block that failed, if any did.

    Earlier blocks get a moment in which to fail too, so that the message seldom depends on the timing of the threads.
    """
    for k, future in enumerate(futures):
        if _has_failed(future):
            wait(futures[:k], GRACE_SECONDS)
            next(filter(_has_failed, futures)).result()  # which raises that block's error


def interruptibly(work: Callable[[], Answer], bar: tqdm | None) -> Answer:
    """Do work that spends a long time in one compiled call, such as a factorisation, which would ignore Ctrl-C.

    The work runs in another thread. On Ctrl-C this function raises at once, and passes the interrupt on to that thread,
    which ends as soon as its present call does. Python waits for the thread before it exits, since freeing memory that
    a running call uses would cause a crash.
    """
    pool = ThreadPoolExecutor(1)
    thread = pool.submit(threading.get_ident).result()
    future = pool.submit(work)
    try:
        while not wait([future], POLL_SECONDS).done:
            if bar is not None:
                bar.update(0)
    finally:
        if not future.cancel() and not future.done():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt))
        pool.shutdown(wait=False)
    return future.result()


def side_by_side(first: Callable[[], Answer], second: Callable[[], Answer]) -> list[Answer]:
    """Do two pieces of work, at once if there is a second core."""
    if cores() == 1:
        return [first(), second()]
    other = _helper(os.getpid()).submit(second)
    return [first(), other.result()]


@cache  # a pool for each process, because a forked process inherits none of its parent's threads
def _helper(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="momentlab")
