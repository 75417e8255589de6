"""Many jobs at once, on this machine or on a Dask cluster."""

import contextlib
import itertools
import os
import queue
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from momentlab.errors import ModelError
from momentlab.files.storage import CannotReplace

from .forking import SERVER
from .jobs import Job, Outcome

MAX_SUBMITTED = 2000  # jobs in a pool at once: enough to fill a large cluster, and few enough to start at once
FILES_PER_RUN = 50  # open files, of which a kernel's sockets take 30 or more
RESULT_POLL_SECONDS = 0.5  # each wait is short, because on Windows Ctrl-C cannot interrupt one
SCHEDULER_TIMEOUT = 10  # seconds
SCHEDULER_POLL_SECONDS = 2  # seconds between a worker's questions to the scheduler, which may have thousands of workers

Submit = Callable[[Job], Any]  # gives a future, of the standard library or of Dask


def run_all(
    jobs: list[Job],
    labels: Mapping[str, str],
    workers: int | None,
    scheduler: str | None,
    save_outcome: Callable[[Job, Outcome], None],
) -> None:
    """Pass each outcome to `save_outcome` as it comes, with a line of progress. `labels` are by key."""
    if not jobs:
        return
    began = time.monotonic()
    warned = set()
    pool = _cluster_pool(len(jobs), scheduler) if scheduler else _local_pool(jobs, workers)
    with pool as submit:
        for count, (job, outcome) in enumerate(_as_finished(jobs, submit), 1):
            try:
                save_outcome(job, outcome)
            except CannotReplace as reason:  # this run has failed, and the others go on
                outcome = Outcome({}, str(reason))
                save_outcome(job, outcome)
            state = "FAILED" if outcome.error else "done"
            label = labels.get(job.key, job.stem)
            print(f"[{count}/{len(jobs)}] {time.monotonic() - began:4.0f} s  {state}  {label}", file=sys.stderr)
            for warning in outcome.warnings:
                if warning not in warned:
                    warned.add(warning)
                    print(f"    Warning: {warning}", file=sys.stderr)


def _as_finished(jobs: list[Job], submit: Submit) -> Iterator[tuple[Job, Outcome]]:
    waiting = iter(jobs)
    submitted: dict[Any, Job] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    while True:
        for job in itertools.islice(waiting, MAX_SUBMITTED - len(submitted)):
            future = submit(job)
            submitted[future] = job
            future.add_done_callback(finished.put)
        if not submitted:
            return
        try:
            future = finished.get(timeout=RESULT_POLL_SECONDS)
        except queue.Empty:
            continue
        yield submitted.pop(future), _outcome(future)


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        return Outcome({}, f"the run was lost: {type(error).__name__}: {error}")


@contextlib.contextmanager
def _local_pool(jobs: list[Job], workers: int | None) -> Iterator[Submit]:
    """Threads do no more than wait on kernels. The kernels share the cores between them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = _within_file_limit(min(workers or cores, len(jobs)))
    threads = max(1, cores // workers)
    print(f"Running {len(jobs)}, {workers} at a time", file=sys.stderr)
    if jobs[0].uses_library:
        SERVER.start(for_many=len(jobs) > workers)
    from .execute import execute  # here, so that papermill loads while the server does

    stop = threading.Event()
    pool = ThreadPoolExecutor(workers)
    try:
        yield lambda job: pool.submit(execute, job, threads, stop.is_set)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop.set()
        pool.shutdown()


def _within_file_limit(workers: int) -> int:
    """Raise the limit on open files to what these workers need, and return how many fit. On macOS it starts at 256."""
    if sys.platform == "win32":
        return workers
    import resource

    needed = (workers + 1) * FILES_PER_RUN  # one share is this process's own
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return workers
    with contextlib.suppress(ValueError, OSError):  # macOS also has a ceiling that it does not report
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (needed if hard == resource.RLIM_INFINITY else min(needed, hard), hard)
        )
    return max(1, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // FILES_PER_RUN - 1)


@contextlib.contextmanager
def _cluster_pool(count: int, address: str) -> Iterator[Submit]:
    try:
        import distributed
    except ImportError:
        raise ModelError("--scheduler needs Dask: install momentlab with its 'cluster' extra.") from None
    try:
        client = distributed.Client(address, timeout=SCHEDULER_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"No Dask scheduler answers at {address}: {error}") from None

    def submit(job: Job) -> Any:
        task = f"momentlab-{uuid.uuid4().hex}"
        return client.submit(_on_worker, job, task, key=task)

    with client:
        workers = len(client.nthreads())
        print(f"Running {count} on {workers} workers", file=sys.stderr)
        if not workers:
            print("Waiting for a worker to join", file=sys.stderr)
        yield submit


def _on_worker(job: Job, task: str) -> Outcome:
    """The scheduler forgets a task once its client has gone, and the kernel must then stop too."""
    from distributed import get_client, get_worker

    from .execute import execute

    client = get_client()
    address = get_worker().address
    asked = time.monotonic()

    def is_cancelled() -> bool:
        nonlocal asked
        if time.monotonic() - asked < SCHEDULER_POLL_SECONDS:
            return False
        asked = time.monotonic()
        try:
            return task not in client.processing([address])[address]
        except (OSError, KeyError):  # a scheduler that is busy or restarting is no reason to give up
            return False

    return execute(job, 1, is_cancelled)
