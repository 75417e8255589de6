"""Running a notebook at other parameters, and reading what it shows."""

import contextlib
import json
from unittest import mock

import matplotlib.pyplot as plt
import nbformat
from commands import in_process
from slicing import needed_cells

from momentlab.running import notebooks
from momentlab.running.cells import syntax_tree


def outputs(path):
    """What a notebook shows, with a word in place of each picture."""
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(out.output_type in ("display_data", "execute_result") for cell in cells for out in cell.outputs), (
        "litter"
    )
    return [
        "".join("picture" if kind == "image/png" else value for out in cell.outputs for kind, value in out.data.items())
        for cell in cells
    ]


def run(tmp_path, number, **values):
    (tmp_path / "values.json").write_text(json.dumps(values))
    in_process("run", number, "-f", "values.json", cwd=tmp_path)
    assert not (tmp_path / "figures").exists()
    (folder,) = (tmp_path / "results").glob(f"{number}-*")
    assert outputs(folder / f"{folder.name}.ipynb")
    return folder, (folder / "README.md").read_text(encoding="utf-8")


def run_cells(tmp_path, number, *targets, **values):
    """Like `run`, but much quicker: the cells run in this process, and the pictures are drawn but not saved.

    Each target is a piece of code that occurs in one cell. Only those cells run, with the cells that they need. With no
    targets every cell runs, except the solutions to the exercises. A warning fails the test, as it does in `run`.
    """
    notebook = notebooks.find(number)
    cells = [cell for cell in notebook.cells if cell.is_code]
    if targets:
        places = [_place_of(target, cells) for target in targets]
    else:
        places = [place for place, cell in enumerate(cells) if "solution" not in cell.tags]
    folder = tmp_path / "results" / notebook.stem
    with contextlib.chdir(tmp_path), in_place_of_a_kernel(render=_draw_only) as namespace:
        for place in sorted(needed_cells(cells, places)):
            execute(cells[place].source, namespace)
            if "parameters" in cells[place].tags:
                namespace.update(notebook.resolve(values), out_dir=folder)
    return folder, (folder / "README.md").read_text(encoding="utf-8")


@contextlib.contextmanager
def in_place_of_a_kernel(render):
    """A namespace for cells, whose pictures go to `render`. No figure or setting is left behind for other tests."""
    with mock.patch("momentlab.report.pictures.rendered", render), plt.rc_context():
        try:
            yield {"__name__": "__main__", "display": print}
        finally:
            plt.close("all")


def execute(source, namespace):
    exec(compile(syntax_tree(source), "<cell>", "exec"), namespace)


def _draw_only(figure, kind, **options):
    """One drawing finds any fault in an axis or a label, at a fraction of the cost of a layout and two files."""
    if kind == "png":
        figure.set_layout_engine("none")
        figure.draw_without_rendering()
    return b""


def _place_of(target, cells):
    places = [place for place, cell in enumerate(cells) if target in cell.source]
    assert len(places) == 1, f"{target!r} occurs in {len(places)} cells, and must occur in one."
    return places[0]


def keep_only(path, *targets):
    """Cut a copy of a notebook down to the cells that hold these pieces of code, and the cells that they need."""
    cells = notebooks.Notebook(path).cells
    needed = needed_cells(cells, [_place_of(target, cells) for target in targets])
    notebook = nbformat.read(path, 4)
    notebook.cells = [notebook.cells[place] for place in sorted(needed)]
    nbformat.write(notebook, path)
