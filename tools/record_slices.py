"""Find, test and record the cells that `momentlab figure` runs for each item of a bundled notebook.

`make notebooks` runs this, once figures/ holds a whole run. Only notebooks whose code has changed are tested again.
A slice is recorded only if running it gives the files that are in figures/.
"""

import dataclasses
import json
import sys

from slicing import needed_cells

from momentlab.running import agreement, figure, notebooks
from momentlab.running.copies import BUNDLE_ROOT
from momentlab.running.jobs import Job, JobMaker, Outcome
from momentlab.running.notebooks import Notebook
from momentlab.running.pools import run_all


def proposals(notebook: Notebook) -> dict[str, list[int]]:
    """For each item, the positions among the code cells of those that it seems to need."""
    items = figure.stored_items(notebook)
    code = figure.code_cells(notebook)
    found = {}
    for name in dict.fromkeys(item.name for item in items):
        needed = needed_cells(notebook.cells, [item.cell_index for item in items if item.name == name])
        found[name] = [position for position, index in enumerate(code) if index in needed]
    return found


def differences(stem: str, name: str, outcome: Outcome) -> list[str]:
    """Why an item that was made alone is not that of the whole run. The list is empty if the two agree."""
    if outcome.error:
        return [outcome.error]
    folder = BUNDLE_ROOT / "figures" / stem
    items = json.loads((folder / "report.json").read_bytes())["items"]
    files = [file for item in items if item["name"] == name for file in item["files"]]
    alone = {file: outcome.files[file] for file in files if file in outcome.files}
    return agreement.changed_files(alone, {file: (folder / file).read_bytes() for file in files})


def tested(notebook: Notebook, proposed: dict[str, list[int]]) -> dict[str, list[int]]:
    """Those of the proposed slices that give the whole run's files. Items with the same slice share a run."""
    code = figure.code_cells(notebook)
    names_by_cells: dict[frozenset[int] | None, list[str]] = {}
    for name, positions in proposed.items():
        names_by_cells.setdefault(frozenset(code[position] for position in positions), []).append(name)
    passed = dict(proposed)

    def judge(job: Job, outcome: Outcome) -> None:
        for name in names_by_cells[job.cells]:
            if faults := differences(notebook.stem, name, outcome):
                print(f"{notebook.stem}: {name} differs when it is made alone: {', '.join(faults)}", file=sys.stderr)
                del passed[name]

    whole = JobMaker(notebook, None).make({})
    jobs = [dataclasses.replace(whole, cells=cells, key=names[0]) for cells, names in names_by_cells.items()]
    run_all(jobs, {job.key: f"{job.stem} {job.key}" for job in jobs}, None, None, judge)
    return passed


def main() -> int:
    bundled = {figure.code_digest(notebook): notebook for notebook in notebooks.bundled()}
    record = {digest: kept for digest, kept in json.loads(figure.SLICES.read_bytes()).items() if digest in bundled}
    status = 0
    for digest, notebook in bundled.items():
        proposed = proposals(notebook)
        if record.get(digest) != proposed:
            record[digest] = tested(notebook, proposed)
        if record[digest] != proposed:
            status = 1
        lines = [f"{json.dumps(known)}: {json.dumps(record[known])}" for known in bundled if known in record]
        figure.SLICES.write_bytes(("{\n" + ",\n".join(lines) + "\n}\n").encode())
    return status


if __name__ == "__main__":
    sys.exit(main())
