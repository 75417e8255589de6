"""Planting errors in a bundled notebook, to show that its checks and claims can fail.

    def test_09_stops_at_planted_errors():
        assert_stopped("09", [Plant("rng.exponential(1 / total)", "rng.exponential(2 / total)", "early-mean")])

Give all of a notebook's plants in one call. Its cells then run once as they are, in this process, and they must pass.
Just before each planted cell the process forks, and the copy goes on with the error until something fails. So the work
before a plant is shared, and no plant can affect another. Only the cells that are needed run, and nothing is rendered.
"""

import multiprocessing
import re
import warnings
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import nbformat
import pytest
from commands import ROOT
from notebook_runs import execute, in_place_of_a_kernel
from slicing import needed_cells

from momentlab.report.claims import UnexpectedVerdict
from momentlab.running.cells import Cell

JUDGES = re.compile(r"\.(check|claim|number|identity)\(")


class Plant(NamedTuple):
    """`old` occurs once in the notebook's code, and `new` takes its place.

    `stopped_by` is a few words of the check or claim that must fail. They stand both in its message and in the cell
    that makes it, which is the planted cell or a later one. Without them any check will do, and more cells may run.
    """

    old: str
    new: str
    stopped_by: str = ""


def assert_stopped(number, plants, **values):
    """Each plant must fail a check or a claim that passes without it. `values` take the place of parameters."""
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("A plant runs in a fork of the process.")
    assert plants, "There is no plant."
    cells = _code_cells(number)
    routes = {plant: _route(cells, plant) for plant in plants}
    faults = []
    with in_place_of_a_kernel(render=_do_nothing) as namespace, _nothing_shown():
        for place in sorted(set().union(*routes.values())):
            for plant, route in routes.items():
                if place == _place(cells, plant):
                    sources = [cells[later].source for later in route if later >= place]
                    if fault := _in_a_fork(plant, sources, namespace):
                        faults.append(f"{plant.old!r} -> {plant.new!r}: {fault}")
            execute(cells[place].source, namespace)
            if "parameters" in cells[place].tags:
                assert values.keys() <= namespace.keys(), "A value is given for no parameter."
                namespace.update(values)
    assert not faults, "\n".join(faults)


def _code_cells(number):
    (path,) = (ROOT / "notebooks").glob(f"{number}-*.ipynb")
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    return [Cell(cell.source, True, cell.metadata.get("tags", []), []) for cell in cells]


def _place(cells, plant):
    places = [place for place, cell in enumerate(cells) for _ in range(cell.source.count(plant.old))]
    assert len(places) == 1, f"{plant.old!r} occurs {len(places)} times in the notebook's code, and must occur once."
    return places[0]


def _route(cells, plant):
    """The places of the planted cell, of the cells that could stop it, and of all that these need, in order."""
    planted = _place(cells, plant)
    judges = [
        place
        for place, cell in enumerate(cells)
        if place >= planted and (plant.stopped_by in cell.source if plant.stopped_by else JUDGES.search(cell.source))
    ]
    assert judges, f"No cell from that of {plant.old!r} on holds the check {plant.stopped_by!r}."
    return sorted(needed_cells(cells, [planted, *judges]) & set(range(judges[-1] + 1)))


def _in_a_fork(plant, sources, namespace):
    """What is wrong with the way that the planted cells end. It is empty if the right check stops them."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=lambda: sender.send(_fault(plant, sources, namespace)))
    process.start()
    sender.close()  # so that a fork that dies is an EOFError, and no endless wait
    with receiver:
        fault = receiver.recv()
    process.join()
    return fault


def _fault(plant, sources, namespace):
    try:
        for source in [sources[0].replace(plant.old, plant.new), *sources[1:]]:
            execute(source, namespace)
    except UnexpectedVerdict as error:
        return "" if plant.stopped_by in str(error) else f"another check stopped it first. {error}"
    except Exception as error:
        return f"it raised {error!r}, which is no check."
    return "no check stopped it."


def _do_nothing(*arguments, **options):
    return b""


@contextmanager
def _nothing_shown():
    """No output, panel of sliders or warning."""
    with (
        mock.patch("momentlab.report.report.display", _do_nothing),
        mock.patch("momentlab.report.panels.show", _do_nothing),
        warnings.catch_warnings(action="ignore"),
    ):
        yield
