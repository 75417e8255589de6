"""Many jobs at once, on this machine or on a Dask cluster."""

import contextlib
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from ..errors import ModelError
from .execute import Job, Outcome, execute

Finished = Generator[tuple[Job, Outcome], None, None]


def run_all(
    jobs: Sequence[Job], workers: int | None, scheduler: str | None, keep: Callable[[Job, Outcome], None]
) -> list[tuple[Job, Outcome]]:
    """Pass each outcome to `keep` as it comes, with a line of progress. Returns the failures."""
    began, failures = time.monotonic(), []
    if not jobs:
        return []
    with contextlib.closing(_on_cluster(jobs, scheduler) if scheduler else _here(jobs, workers)) as finished:
        for count, (job, outcome) in enumerate(finished, 1):
            keep(job, outcome)
            failures += [(job, outcome)] if outcome.error else []
            state = "FAILED" if outcome.error else "done"
            print(f"[{count}/{len(jobs)}] {time.monotonic() - began:4.0f} s  {state}  {job.label}", file=sys.stderr)
    return failures


def _here(jobs: Sequence[Job], workers: int | None) -> Finished:
    """Threads do no more than wait on kernels. The kernels share the cores between them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers, stop = min(workers or cores, len(jobs)), threading.Event()
    print(f"Running {len(jobs)}, {workers} at a time", file=sys.stderr)
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(execute, job, max(1, cores // workers), stop.is_set): job for job in jobs}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _on_worker(job: Job, key: str) -> Outcome:
    from distributed import get_worker

    tasks = get_worker().state.tasks  # a task is cancelled there once its client has gone
    return execute(job, 1, lambda: key not in tasks or tasks[key].state == "cancelled")


def _on_cluster(jobs: Sequence[Job], address: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise ModelError("--scheduler needs Dask: install momentlab with its 'cluster' extra.") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        workers = len(client.nthreads())
        print(
            f"Running {len(jobs)} on {workers} workers" + "; waiting for one to join" * (not workers), file=sys.stderr
        )
        keys = [f"momentlab-{uuid.uuid4().hex}" for _ in jobs]
        futures = {client.submit(_on_worker, job, key, key=key): job for job, key in zip(jobs, keys)}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome({}, f"the cluster lost the run: {type(error).__name__}: {error}")
            yield futures.pop(future), outcome
            future.release()
