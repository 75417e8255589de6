import asyncio
import contextlib
import ctypes
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import papermill
import pytest
from commands import (
    MOMENTLAB,
    background,
    column,
    gone,
    in_process,
    momentlab,
    snapshot,
    started,
    table,
    toy,
    wait_until,
)
from distributed import Client

from momentlab.running.sweep import is_finished

STORED = Path(__file__).parent / "stored"
IS_WINE = sys.platform == "win32" and hasattr(ctypes.cdll.ntdll, "wine_get_version")


@pytest.fixture
def folder(tmp_path):
    (spaced := tmp_path / "with {odd} spaces").mkdir()
    return spaced


def sweep(folder, grid, out="out"):
    (folder / "grid.yaml").write_text(grid, encoding="utf-8")
    return ["sweep", folder / "toy.ipynb", "-f", folder / "grid.yaml", "--out", folder / out, "-j", 2]


@pytest.mark.slow
def test_a_failed_run_names_its_cell_and_leaves_the_earlier_results(folder):
    notebook = toy(folder)
    momentlab("run", notebook, "-p", "x", 3, "-p", "sizes", "100,200", cwd=folder)
    assert column(folder / "results/toy/squares.csv", "total") == [300] and not (folder / "figures").exists()
    before = snapshot(folder / "results")
    assert "toy failed: cell 2 (import csv" in momentlab("run", notebook, "-p", "x", "-1", cwd=folder, status=1)
    assert snapshot(folder / "results") == before


def test_the_kernel_is_the_environments_own(folder):
    (spec := folder / "jupyter/kernels/python3").mkdir(parents=True)
    (spec / "kernel.json").write_text(json.dumps({"argv": ["false"], "display_name": "Other", "language": "python"}))
    notebook = toy(folder, f"import sys\nassert sys.prefix == {sys.prefix!r} and os.environ['MOMENTLAB_THREADS']")
    momentlab("run", notebook, cwd=folder, env=os.environ | {"JUPYTER_PATH": str(folder / "jupyter")})
    assert len(started(folder)) == 1


@pytest.mark.slow
def test_a_sweep_gathers_resumes_and_never_serves_an_old_run(folder):
    toy(folder)
    command, out = sweep(folder, "x: [2, -1, 3]\nname: '=1+1, \"α\"'"), folder / "out"
    assert "x=-1" in in_process(*command, status=1).split("failed:")[0].splitlines()[-1]
    rows = table(out / "squares.csv")
    assert [(row["x"], row["square"], row["name"]) for row in rows] == [(x, y, '\'=1+1, "α"') for x, y in ("24", "39")]
    assert [row["status"] for row in table(out / "runs.csv")] == ["done", "failed", "done"]
    record = json.loads((out / "runs" / rows[0]["run"] / "run.json").read_bytes())
    assert (record["format"], record["seed"], record["parameters"]["x"]) == (1, 7, 2) and "numpy" in record["versions"]
    assert "x = 2" in (out / "runs" / rows[0]["run"] / "toy.ipynb").read_text(encoding="utf-8")

    edited = out / "runs" / rows[1]["run"]
    mine = {"squares.csv": b"x,square\n3,", "notes.txt": b"notes", "stray.csv": b"\xff" * 200_000}
    for name, content in mine.items():
        (edited / name).write_bytes(content)
    assert "kept as squares.kept-1.csv" in in_process(*command, status=1)
    assert [(edited / name).read_bytes() for name in ("squares.kept-1.csv", "notes.txt")] == [*mine.values()][:2]
    assert sorted(path.name for path in out.glob("*.csv")) == ["runs.csv", "squares-plain.csv", "squares.csv"]
    assert sorted(x for x, _ in started(folder)[3:]) == [-1, 3] and column(out / "squares.csv", "square") == [4, 9]

    in_process(*sweep(folder, "x: [2]\nname: other"))
    toy(folder, "# changed")
    in_process(*sweep(folder, "x: [2]\nname: other"))
    assert len(started(folder)) == 7 and len(list((out / "runs").iterdir())) == 4


@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.slow
def test_an_interrupted_sweep_leaves_no_kernel_and_does_only_what_is_missing(folder, stop):
    if sys.platform == "win32" and stop != "SIGKILL":
        pytest.skip("On Windows one process cannot send these signals to another.")
    toy(folder)
    command = sweep(folder, "x: [1, 2]")
    (folder / "hold-2").touch()
    with background(*MOMENTLAB, *command) as process:
        wait_until(lambda: len(started(folder)) == 2 and list(folder.glob("out/runs/*")))
        assert "Another sweep is using" in in_process(*command, status=2)
        if stop == "SIGKILL":
            process.kill()
        else:
            process.send_signal(signal.Signals[stop])
            assert process.wait(120) == 130
    wait_until(lambda: all(gone(pid) for _, pid in started(folder)))
    (folder / "hold-2").unlink()
    in_process(*command)
    assert [x for x, _ in started(folder)[2:]] == [2] and column(folder / "out/squares.csv", "square") == [1, 4]


@pytest.mark.slow
def test_a_time_out_or_a_dead_kernel_fails_one_run(folder):
    toy(folder, "if x == 3:\n    os._exit(1)")
    (folder / "hold-2").touch()
    assert "timed out after 3 s" in in_process(*sweep(folder, "x: [2]"), "--timeout", 3, status=1)
    assert "(x=3) failed: DeadKernelError" in in_process(*sweep(folder, "x: [3, 4]"), status=1)
    assert column(folder / "out/squares.csv", "square") == [16] and all(gone(pid) for _, pid in started(folder))


@pytest.mark.slow
def test_a_sweep_spares_the_users_files_and_drops_its_own_stale_ones(folder):
    toy(folder)
    (folder / "squares.csv").write_text("x\n6\n")
    (folder / ".partial").mkdir()
    for name in (".partial/notes", ".lock"):
        (folder / name).write_text("mine")
    momentlab("sweep", "toy.ipynb", "-f", "squares.csv", "--out", ".", cwd=folder)
    assert (folder / "squares.csv").read_text() == "x\n6\n"
    assert column(folder / "gathered-squares.csv", "square") == [36]
    in_process(*sweep(folder, "x: -1", "."), status=1)
    assert sorted(path.name for path in folder.glob("*.csv")) == ["runs.csv", "squares.csv"]
    assert [(folder / name).read_text() for name in (".partial/notes", ".lock")] == ["mine", "mine"]


def test_a_grid_called_sweep_json_is_not_replaced(folder):
    grid = folder / "sweep.json"
    grid.write_text('{"x": [1, 2]}')
    assert "not a sweep's record" in in_process("sweep", toy(folder), "-f", grid, "--out", folder, status=2)
    assert grid.read_text() == '{"x": [1, 2]}'


def test_p_wins_over_the_grid_and_a_table_that_cannot_be_read_is_named(folder):
    toy(folder, "pathlib.Path(out_dir, 'odd.csv').write_bytes(bytes([255]))")
    said = in_process(*sweep(folder, "x: [1, 2]"), "-p", "x", 5)
    assert "-p sets x for every run" in said and "odd.csv is not gathered" in said
    assert column(folder / "out/squares.csv", "square") == [25]


@pytest.mark.slow
def test_a_sweep_says_where_its_list_of_runs_went(folder):
    toy(folder)
    own = [folder / "runs.csv", folder / "gathered-runs.csv"]
    for path in own:
        path.write_text("x\n6\n")
    said = momentlab("sweep", "toy.ipynb", "-f", "runs.csv", "--out", ".", cwd=folder)
    assert "gathered-gathered-runs.csv lists the runs" in said
    assert column(folder / "gathered-gathered-runs.csv", "x") == [6]
    assert [path.read_text() for path in own] == ["x\n6\n"] * 2


def test_a_whole_grid_is_checked_before_any_run(folder):
    toy(folder)
    assert "x must be a number, not 'two'" in in_process(*sweep(folder, "x: [1, two]"), status=2)
    assert not started(folder) and not (folder / "out").exists()


def test_a_folder_in_format_1_still_opens_and_a_later_format_is_refused(folder):
    shutil.copytree(STORED / "sweep-format-1", folder / "out", copy_function=shutil.copy)
    toy(folder)
    (old,) = (folder / "out/runs").iterdir()
    before = snapshot(old)
    os.utime(folder / "out/sweep.json", (0, 0))  # a sweep that was resumed has tables newer than its record
    in_process(*sweep(folder, "x: [5]"))
    assert is_finished(old) and snapshot(old) == before
    assert column(folder / "out/squares.csv", "square") == [25] and len(list(folder.glob("out/*.csv"))) == 3
    (folder / "out/sweep.json").write_text('{"format": 2}')
    assert "from a later momentlab" in in_process(*sweep(folder, "x: [5]"), status=2)


@pytest.mark.skipif(IS_WINE, reason="Dask waits for ever for the coarse clock of Windows, which Wine does not imitate")
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(folder):
    reading = "from momentlab.parameters import check_parameters\n"
    reading += "check_parameters(globals(), x='number', data='optional path')\nprint(data and open(data).read())"
    toy(folder, reading, "x = 1\nsizes = []\ndata = None\nout_dir = None")
    (folder / "data.txt").write_text("from the client")
    dask, address_file = [sys.executable, "-m", "dask"], folder / "scheduler.json"
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with contextlib.ExitStack() as stack:
        stack.enter_context(background(*dask, "scheduler", "--port", 0, *loopback, "--scheduler-file", address_file))
        wait_until(lambda: address_file.exists() and address_file.read_text().endswith("}"))
        address, workers = json.loads(address_file.read_text())["address"], []
        for name in "ab":
            (folder / name).mkdir()
            command = [*dask, "worker", address, *loopback, "--nthreads", 1, "--no-nanny"]
            workers.append(stack.enter_context(background(*command, cwd=folder / name)))
        with Client(address) as client:
            client.wait_for_workers(2, timeout=180)

        # The client's files are gone once the sweep has begun, so the workers cannot be reading them.
        (private := folder / "client").mkdir()
        shutil.copy(folder / "toy.ipynb", private)
        shutil.copy(folder / "data.txt", private)
        holds = [folder / f"hold-{x}" for x in range(1, 6)]
        for hold in holds:
            hold.touch()
        command = [*MOMENTLAB, *sweep(private, "x: [1, 2, 3, 4]", folder / "remote"), "--scheduler", address]
        process = stack.enter_context(background(*command, "-p", "data", "data.txt", cwd=private))
        wait_until(lambda: len(started(folder)) == 2)
        for path in private.iterdir():
            path.unlink()
        workers[0].kill()
        wait_until(lambda: any(gone(pid) for _, pid in started(folder)))
        for hold in holds[:4]:
            hold.unlink()
        assert process.wait(180) == 0 and len(started(folder)) == 5

        process = stack.enter_context(background(*MOMENTLAB, *sweep(folder, "x: [5]", "cut"), "--scheduler", address))
        wait_until(lambda: len(started(folder)) == 6)
        process.kill()
        wait_until(lambda: all(gone(pid) for _, pid in started(folder)))
    momentlab(*sweep(folder, "x: [1, 2, 3, 4]", "local"), "-p", "data", "data.txt", cwd=folder)
    assert snapshot(folder / "remote") == snapshot(folder / "local")


@pytest.mark.slow
def test_a_result_that_is_open_fails_its_own_run_alone(folder, monkeypatch):
    first = toy(folder)
    second = shutil.copy(first, folder / "other.ipynb")
    in_process("run", first, second, "-p", "x", 2, cwd=folder)
    held, replace = folder / "results/toy/squares.csv", Path.replace

    def unless_held(path, target):
        if path.resolve() == held:
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    before = snapshot(held.parent)
    monkeypatch.setattr(Path, "replace", unless_held)
    printed = in_process("run", first, second, "-p", "x", 3, "-j", 1, cwd=folder, status=1)
    assert "squares.csv cannot be replaced" in printed and snapshot(held.parent) == before
    assert column(folder / "results/other/squares.csv", "square") == [9]


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such limit")
@pytest.mark.parametrize("limit, workers", [("-Sn", 5), ("-n", 1)])  # the second cannot be raised again
@pytest.mark.slow
def test_a_sweep_keeps_within_the_limit_on_open_files(folder, limit, workers):
    toy(folder)
    command = shlex.join(map(str, [*MOMENTLAB, *sweep(folder, "x: [1, 2, 3, 4, 5]")[:-1], 5]))
    done = subprocess.run(["sh", "-c", f"ulimit {limit} 100 && {command}"], capture_output=True, text=True)
    assert f"{workers} at a time" in done.stderr and "5 done, 0 failed" in done.stdout


@pytest.mark.slow
def test_a_run_closes_its_event_loop_even_if_asyncio_has_forgotten_it(folder, monkeypatch):
    """On Windows, papermill replaces asyncio's policy at each run, and with it the other threads' loops."""
    execute_notebook, loops = papermill.execute_notebook, []

    def and_forget(*arguments, **options):
        execute_notebook(*arguments, **options)
        loops.append(asyncio.get_event_loop())
        asyncio.set_event_loop(None)

    monkeypatch.setattr(papermill, "execute_notebook", and_forget)
    in_process("run", toy(folder), cwd=folder)
    assert [loop.is_closed() for loop in loops] == [True]
