"""`momentlab figure`: list a notebook's figures and tables, or make one of them alone.

A `Report` marks each item's output with its kind, name and caption. So a notebook's stored outputs say what it makes,
and in which cell.

Reading a notebook's code cannot settle which other cells an item needs, since any cell may change a value or a setting
in place. So cells are skipped only in the bundled notebooks. For these, `tools/record_slices.py` has recorded each
item's *slice*: a set of cells that was run, and gave the same files as the whole notebook.
"""

import dataclasses
import json
import re
import sys
import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from momentlab.errors import ModelError, unknown
from momentlab.files import markdown, numbers, storage

from . import cells
from .copies import BUNDLE_ROOT
from .jobs import Job, Outcome, with_record
from .notebooks import Notebook
from .pools import run_all
from .run import print_failure

UNITS_PER_INCH = {"mm": 25.4, "cm": 2.54, "in": 1}
# In millimetres. The labels alone fill a narrower figure, and a wider one is more likely a mistake in the unit.
WIDTH_LIMITS_MM = (40, 1000)

# By the digest of a notebook's code and then by an item's name, the positions of its slice among the code cells.
SLICES = BUNDLE_ROOT / "notebooks" / "slices.json"
ONLY_FINISHES = re.compile(r"(#.*\n)*\w+\.finish\(\)\s*")  # a cell that does nothing but write a report's files


class StoredItem(NamedTuple):
    kind: str
    name: str
    caption: str
    cell_index: int


def inches(width: str) -> float:
    """A width that was typed with its unit."""
    typed = re.fullmatch(r"(.+?)\s*(mm|cm|in)", width.strip().lower())
    if not typed:
        raise ModelError(f"--width needs a number and its unit, as in 85mm, 8.5cm or 3.4in, not {width!r}.")
    found = numbers.number("--width", typed[1]) / UNITS_PER_INCH[typed[2]]
    if not WIDTH_LIMITS_MM[0] <= round(found * UNITS_PER_INCH["mm"], 6) <= WIDTH_LIMITS_MM[1]:
        raise ModelError(f"--width must be from {WIDTH_LIMITS_MM[0]} to {WIDTH_LIMITS_MM[1]} mm, not {width}.")
    return found


def stored_items(notebook: Notebook) -> list[StoredItem]:
    return [
        StoredItem(mark["kind"], mark["name"], mark["caption"], index)
        for index, cell in enumerate(notebook.cells)
        for output in cell.outputs
        if (mark := output.get("metadata", {}).get("momentlab"))
    ]


def listing(notebook: Notebook) -> str:
    items = stored_items(notebook)
    if not items:
        raise ModelError(
            f"The stored outputs of {notebook.stem} name no figure or table. If it makes any, store them with: "
            f'momentlab run "{notebook.path}" --store'
        )
    lines = [f"{notebook.stem}: {notebook.title}"]
    for item in items:
        numbered = re.fullmatch(rf"{item.kind}-(\d+)", item.name)
        what = f"the paper's {item.kind.capitalize()} {numbered[1]}" if numbered else item.kind
        lines += [f"    {item.name} ({what})", _wrapped(item.caption)]
    return "\n".join(lines)


def _wrapped(caption: str) -> str:
    """Indented lines, which do not break beside a sign of equality."""
    text = textwrap.fill(caption.replace(" = ", "\0=\0"), 92, break_on_hyphens=False)
    return textwrap.indent(text.replace("\0", " "), "        ")


def make(notebook: Notebook, name: str, job: Job, width: float | None, out: Path) -> int:
    """Write the files of the item of this name, print their paths and its notes, and return the exit status."""
    items = stored_items(notebook)
    cell_indices = {item.cell_index for item in items if item.name == name}
    if not notebook.writes:
        raise ModelError(f"{notebook.stem} has no parameter out_dir to give its Report, so it writes no files.")
    if not cell_indices and items and not job.changed:
        raise ModelError(unknown("figure or table", name, dict.fromkeys(item.name for item in items)))
    job = dataclasses.replace(job, cells=cells_to_run(notebook, name, cell_indices), width=width)
    if not cell_indices and job.cells is None:
        print(f"The stored outputs of {notebook.stem} do not name {name}, so all of it is run.", file=sys.stderr)
    storage.check_writable(out)

    outcomes: list[Outcome] = []
    run_all([job], {job.key: name}, None, None, lambda _, outcome: outcomes.append(outcome))
    if outcomes[0].error:
        print_failure(job.stem, outcomes[0])
        return 1
    quotations = re.findall(r"(?m)^> (.*)", outcomes[0].files.get("README.md", b"").decode())
    notes = [markdown.unescaped(words) for words in quotations]
    files = _files_of(name, outcomes[0], notes, is_known=bool(cell_indices or job.cells))
    record_name = f".{name}.run.json"
    with storage.write_lock():
        storage.replace_files(
            out, with_record(job, outcomes[0], files, record_name), storage.own_files(out, record_name)
        )
    for file in files:
        print(out / file)
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    return 0


def _files_of(name: str, outcome: Outcome, notes: list[str], is_known: bool) -> dict[str, bytes]:
    """A figure and a table may share a name, and then both are made."""
    items = storage.parse_record(outcome.files.get("report.json", b"")).get("items", [])
    named = [item for item in items if item["name"] == name]
    # An item's first file is its picture or its CSV file, and that of a table with no rows is blank.
    made = [item for item in named if outcome.files[item["files"][0]].strip()]
    files = {file: outcome.files[file] for item in made for file in item["files"]}
    if not files and (is_known or named):
        raise ModelError(" ".join([f"At these values the notebook makes no {name}.", *notes]))
    if not files:
        raise ModelError(unknown("figure or table", name, dict.fromkeys(item["name"] for item in items)))
    return files


def code_cells(notebook: Notebook) -> list[int]:
    """The indices of the cells that hold any code."""
    return [index for index, cell in enumerate(notebook.cells) if cell.is_code and cell.source.strip()]


def code_digest(notebook: Notebook) -> str:
    """The same for two notebooks that differ only in their prose, their outputs and their parameters' values."""
    code = [notebook.cells[index] for index in code_cells(notebook)]
    texts = [cells.without_values(cell.source) if "parameters" in cell.tags else cell.source for cell in code]
    return storage.digest(storage.json_bytes(texts))


def cells_to_run(notebook: Notebook, name: str, made_in: Collection[int]) -> frozenset[int] | None:
    """The indices of the cells to run for the item that is made in the given cells. None stands for all of them."""
    code = code_cells(notebook)
    slices = json.loads(SLICES.read_bytes()).get(code_digest(notebook), {})
    if name in slices:
        return frozenset(code[position] for position in slices[name])
    if not made_in:
        return None
    for index in code:
        if index > max(made_in) and ONLY_FINISHES.fullmatch(notebook.cells[index].source):
            return frozenset([*range(max(made_in) + 1), index])
    return None
