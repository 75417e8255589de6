"""The command line. Heavy imports wait until the input has been checked."""

import argparse
import json
import re
import signal
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import __version__
from .errors import ModelError, unknown
from .parameters import coerce, unique
from .running import files, notebooks


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="momentlab", description="Run the momentlab notebooks without a browser.")
    parser.add_argument("--version", action="version", version=f"momentlab {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    which = "a notebook's number, stem or path"
    listing = commands.add_parser("list", help="show the notebooks and their parameters")
    run = commands.add_parser("run", help="run notebooks, and write their figures, tables and verdicts")
    sweep = commands.add_parser("sweep", help="run one notebook over a grid; the same command resumes it")
    copy = commands.add_parser("copy", help="copy the notebooks and example models out for editing")
    for command in (listing, run):
        command.add_argument("notebooks", nargs="*", metavar="NOTEBOOK", help=f"{which} (default: all)")
    run.add_argument("-f", dest="file", type=Path, metavar="FILE", help="parameters, in YAML or JSON")
    run.add_argument("--out", type=Path, metavar="DIR", help="default: figures, or results at other parameters")
    run.add_argument("--store", action="store_true", help="also store the new outputs in the notebooks themselves")
    sweep.add_argument("notebook", metavar="NOTEBOOK", help=which)
    sweep.add_argument("-f", dest="grid", type=Path, required=True, help="lists in YAML or JSON, or rows in CSV")
    sweep.add_argument("--out", type=Path, required=True, metavar="DIR", help="the sweep's folder")
    sweep.add_argument("--fixed", dest="file", type=Path, metavar="FILE", help="parameters for every run")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="send the runs to this Dask scheduler")
    for command in (run, sweep):
        command.add_argument("-p", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help="a parameter")
        command.add_argument("-j", metavar="N", help="runs at a time (default: one for each core)")
        command.add_argument("--timeout", metavar="SECONDS", help="fail any run that takes longer")
    copy.add_argument("folder", type=Path, metavar="DIR")
    return parser


def _list(chosen: Sequence[notebooks.Notebook]) -> int:
    for notebook in chosen:
        print(f"{notebook.stem}: {notebook.title}")
        for name, default in notebook.defaults.items():
            meaning = f"{notebook.meanings[name]} ({notebook.rules[name]})".strip()
            print(f"    {name} = {json.dumps(default, ensure_ascii=False)}")
            print(textwrap.fill(meaning, 100, initial_indent=" " * 8, subsequent_indent=" " * 8))
        print()
    return 0


def _run(chosen: Sequence[notebooks.Notebook], given: dict[str, Any], options: argparse.Namespace) -> int:
    """With several notebooks, a parameter goes to those that have it."""
    unique([(notebook.stem, None) for notebook in chosen])
    for name in given:
        if len(chosen) == 1 or name == "out_dir":
            chosen[0].known(name)
        if not any(notebook.name_of(name) for notebook in chosen):
            raise ModelError(unknown("parameter", name, dict.fromkeys(k for n in chosen for k in n.rules)))
    values = [notebook.resolve({k: v for k, v in given.items() if notebook.name_of(k)}) for notebook in chosen]
    at_defaults = all(v == notebook.defaults for v, notebook in zip(values, chosen))
    if options.store and not at_defaults:
        raise ModelError("--store keeps outputs at the default parameters only.")
    as_shipped = at_defaults and all(notebook.path.parent == notebooks.HOME / "notebooks" for notebook in chosen)
    from .running import execute, gallery

    jobs = [execute.Job(notebook, v, notebook.stem, options.timeout) for v, notebook in zip(values, chosen)]
    return gallery.run(jobs, options.out or Path("figures" if as_shipped else "results"), options.j, options.store)


def _command(options: argparse.Namespace) -> int:
    if options.command == "copy":
        print(f"Copied {notebooks.copy(options.folder)} files to {options.folder}")
        return 0
    names = [options.notebook] if options.command == "sweep" else options.notebooks
    chosen = [notebooks.find(name) for name in names] or notebooks.bundled()
    if options.command == "list":
        return _list(chosen)
    options.j = coerce("-j", options.j, "optional integer >= 1")
    options.timeout = coerce("--timeout", options.timeout, "optional number > 0")
    given = files.read_parameters(options.file) if options.file else {}
    given |= unique([(name, value.removeprefix(" ")) for name, value in options.p])
    if options.command == "run":
        return _run(chosen, given, options)
    grid = files.read_grid(options.grid, chosen[0])
    from .running.sweep import sweep

    return sweep(chosen[0], grid, given, options.out, options.j, options.scheduler, options.timeout)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 for success, 1 if a run failed, 2 for bad input, 130 if interrupted."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    # argparse would take a value such as -1e-3 for a flag, unless it holds a space.
    words = [f" {w}" if k > 1 and words[k - 2] == "-p" and re.match("-", w) else w for k, w in enumerate(words)]
    options = _parser().parse_args(words)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _command(options)
    except (ModelError, OSError) as error:
        print(f"momentlab: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted. What had finished is kept.", file=sys.stderr)
        return 130
