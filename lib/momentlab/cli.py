"""The command line. Heavy imports wait until the input has been checked."""

import argparse
import io
import json
import re
import signal
import sys
import textwrap
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from momentlab import __version__
from momentlab.errors import ModelError, unknown
from momentlab.files.text import CURLY_QUOTES, DASHES, without_curly_quotes
from momentlab.parameters import coerce, unique
from momentlab.running import copies, figure, files, notebooks
from momentlab.running.cells import Computed
from momentlab.running.jobs import JobMaker
from momentlab.running.notebooks import Notebook


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 for success, 1 if a run failed, 2 for bad input, 130 if interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console has Greek letters
    # If JupyterLab has installed this package, jsonschema spends two seconds on importing it, although notebooks never
    # need it. An entry of None in sys.modules makes that import fail at once.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        options = _parser().parse_args(_normalised_arguments(sys.argv[1:] if arguments is None else arguments))
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"momentlab: warning: {message}", file=sys.stderr)
            return options.action(options)
    except (ModelError, OSError) as error:
        reason = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        print(f"momentlab: {reason}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted. What had finished is kept.", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="momentlab", description="Run the momentlab notebooks without a browser.")
    parser.add_argument("--version", action="version", version=f"momentlab {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    notebook_help = "a notebook's number, stem or path"

    listing = commands.add_parser("list", help="show the notebooks and their parameters")
    listing.set_defaults(action=_list)
    listing.add_argument("notebooks", nargs="*", metavar="NOTEBOOK", help=f"{notebook_help} (default: all)")

    run = commands.add_parser("run", help="run notebooks, and write their figures, tables and verdicts")
    run.set_defaults(action=_run)
    run.add_argument("notebooks", nargs="*", metavar="NOTEBOOK", help=f"{notebook_help} (default: all)")
    run.add_argument("-f", dest="file", type=Path, metavar="FILE", help="parameters, in YAML or JSON")
    run.add_argument("--out", type=Path, metavar="DIR", help="default: figures, or results at other parameters")
    run.add_argument("--store", action="store_true", help="also store the new outputs in the notebooks themselves")

    figure_command = commands.add_parser(
        "figure", help="list a notebook's figures and tables, or make one of them alone"
    )
    figure_command.set_defaults(action=_figure, j=None)
    figure_command.add_argument("notebook", metavar="NOTEBOOK", help=notebook_help)
    figure_command.add_argument(
        "name", nargs="?", metavar="NAME", help="a figure or table, such as figure-1 (default: list them)"
    )
    figure_command.add_argument("-f", dest="file", type=Path, metavar="FILE", help="parameters, in YAML or JSON")
    figure_command.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    figure_command.add_argument("--width", help="of the figure on the printed page, such as 85mm, 8.5cm or 3.4in")

    sweep = commands.add_parser("sweep", help="run one notebook over a grid; the same command resumes it")
    sweep.set_defaults(action=_sweep)
    sweep.add_argument("notebook", metavar="NOTEBOOK", help=notebook_help)
    sweep.add_argument("-f", dest="grid", type=Path, required=True, help="lists in YAML or JSON, or rows in CSV")
    sweep.add_argument("--out", type=Path, required=True, metavar="DIR", help="the sweep's folder")
    sweep.add_argument("--fixed", dest="file", type=Path, metavar="FILE", help="parameters for every run")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="send the runs to this Dask scheduler")

    for command in (run, figure_command, sweep):
        command.add_argument("-p", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help="a parameter")
        command.add_argument("--timeout", metavar="SECONDS", help="fail any run that takes longer")
    for command in (run, sweep):
        command.add_argument("-j", metavar="N", help="runs at a time (default: one for each core)")

    copy = commands.add_parser("copy", help="copy out the notebooks, examples and manual, for editing")
    copy.set_defaults(action=_copy)
    copy.add_argument("folder", type=Path, metavar="DIR")
    return parser


def _normalised_arguments(typed: Sequence[str]) -> list[str]:
    """The words of the command, with a word processor's dashes and quotes undone."""
    words: list[str] = []
    for word in map(without_curly_quotes, typed):
        if re.fullmatch(f"[{CURLY_QUOTES}][^{CURLY_QUOTES}]*", word):
            raise ModelError(f'{word} opens with a curly quote, which a shell does not take for a quote. Type " there.')
        is_value = words[-2:-1] == ["-p"]
        flag = re.fullmatch(f"-?[{DASHES}]+-?([a-z]+)([=0-9].*)?", word)
        if is_value and word.startswith("-"):
            word = f" {word}"  # argparse would take a value such as -1e-3 for a flag, unless it holds a space
        elif flag and not is_value:
            hyphens = "-" if len(flag[1]) == 1 else "--"
            word = hyphens + word[flag.start(1) :]
        words.append(word)
    return words


def _find_notebooks(names: Sequence[str]) -> list[Notebook]:
    return [notebooks.find(name) for name in names] or notebooks.find_all()


def _given_values(options: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values in the parameter file, and those after -p."""
    from_file = files.read_parameters(options.file) if options.file else {}
    return from_file, unique((name, value.removeprefix(" ")) for name, value in options.p)


def _workers_and_timeout(options: argparse.Namespace) -> tuple[int | None, float | None]:
    return coerce("-j", options.j, "optional integer >= 1"), coerce("--timeout", options.timeout, "optional number > 0")


def _list(options: argparse.Namespace) -> int:
    for notebook in _find_notebooks(options.notebooks):
        print(f"{notebook.stem}: {notebook.title}")
        for name, default in notebook.defaults.items():
            meaning = f"{notebook.meanings[name]} ({notebook.rules[name]})".strip()
            print(
                f"    {name} = {default if isinstance(default, Computed) else json.dumps(default, ensure_ascii=False)}"
            )
            print(textwrap.indent(textwrap.fill(meaning, 92), "        "))
        print()
    return 0


def _run(options: argparse.Namespace) -> int:
    chosen = _find_notebooks(options.notebooks)
    unique((notebook.stem, None) for notebook in chosen)
    workers, timeout = _workers_and_timeout(options)
    from_file, from_flags = _given_values(options)
    for name in [*from_file, *from_flags]:
        _check_name(name, chosen)
    jobs = []
    for notebook in chosen:
        given = _values_for(notebook, from_file) | _values_for(notebook, from_flags)
        jobs.append(JobMaker(notebook, timeout).make(given))

    at_defaults = not any(job.changed for job in jobs)
    if options.store and not at_defaults:
        raise ModelError("--store keeps outputs at the default parameters only.")
    all_bundled = all(map(notebooks.is_bundled, options.notebooks))
    out = options.out or Path("figures" if at_defaults and all_bundled else "results")
    from momentlab.running.run import run

    return run(chosen, jobs, out, workers, options.store)


def _check_name(name: str, chosen: Sequence[Notebook]) -> None:
    """At least one of the notebooks must have the parameter."""
    if len(chosen) == 1 or name == "out_dir":
        chosen[0].require_name(name)
    if not any(notebook.name_of(name) for notebook in chosen):
        known = dict.fromkeys(other for notebook in chosen for other in notebook.rules)
        raise ModelError(unknown("parameter", name, known))


def _values_for(notebook: Notebook, given: dict[str, Any]) -> dict[str, Any]:
    """With several notebooks, a parameter goes to those that have it."""
    return notebook.with_parameter_names({name: value for name, value in given.items() if notebook.name_of(name)})


def _figure(options: argparse.Namespace) -> int:
    notebook = notebooks.find(options.notebook)
    _, timeout = _workers_and_timeout(options)
    from_file, from_flags = map(notebook.with_parameter_names, _given_values(options))
    width = None if options.width is None else figure.inches(options.width)
    if options.name is None:
        print(figure.listing(notebook))
        return 0
    job = JobMaker(notebook, timeout).make(from_file | from_flags)
    return figure.make(notebook, options.name, job, width, options.out)


def _sweep(options: argparse.Namespace) -> int:
    notebook = notebooks.find(options.notebook)
    workers, timeout = _workers_and_timeout(options)
    from_file, from_flags = map(notebook.with_parameter_names, _given_values(options))
    grid = files.read_grid(options.grid, notebook)
    from momentlab.running.sweep import plan, sweep

    runs = plan(notebook, grid, from_file, from_flags, timeout)
    return sweep(notebook.stem, runs, options.out, workers, options.scheduler)


def _copy(options: argparse.Namespace) -> int:
    print(f"Copied {copies.copy(options.folder)} files to {options.folder}")
    if not find_spec("jupyterlab"):
        print("To open the notebooks you need JupyterLab: pip install jupyterlab ipywidgets")
    print("Open them with the command jupyter lab, in that folder.")
    return 0
