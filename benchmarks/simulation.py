"""`simulate` beside rebop and GillesPy2, each given mass-action constants, as their docs advise."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .harness import Measured, Row, agree, apart, timed, versus

Reaction = tuple[float, list[str], list[str]]
RING = "ABCDE"
# name: reactions, start, end time. Each run is long, so that no side is timed on its start-up.
MODELS: dict[str, tuple[list[Reaction], dict[str, int], float]] = {
    "SIR, N = 1000": (
        [(1000, [], ["S"]), (1, ["S"], []), (0.004, ["S", "I"], ["I", "I"]), (2, ["I"], [])],
        {"S": 500, "I": 250},
        200,
    ),
    "dimerisation": ([(0.001, ["P", "P"], ["D"]), (1, ["D"], ["P", "P"])], {"P": 1000, "D": 1000}, 250),
    "20 transitions": (
        [
            reaction
            for x, y in zip(RING, RING[1:] + RING[0])
            for reaction in [(100, [], [x]), (0.5, [x], []), (1, [x], [y]), (0.002, [x, y], [y])]
        ],
        dict.fromkeys(RING, 130),
        350,
    ),
}
RUNS = 1000
PEER_RUNS = 112  # a peer takes runs one at a time, so its cost for an event does not depend on their number
FEW_RUNS = 4


def _model(name: str) -> Any:
    import momentlab as ml

    reactions = MODELS[name][0]
    transitions = []
    for j, (_, left, right) in enumerate(reactions):
        factors = [f"({x} - {left[:k].count(x)})" for k, x in enumerate(left)]
        transitions.append(f"{' + '.join(left)} -> {' + '.join(right)} @ {' * '.join([f'k{j}', *factors])}")
    return ml.Model(transitions, {f"k{j}": reaction[0] for j, reaction in enumerate(reactions)})


def _momentlab(name: str, threads: int, runs: int = RUNS, stretch: float = 1) -> Measured:
    """`stretch` multiplies the end time."""
    from momentlab import simulate

    model = _model(name)
    _, start, t_end = MODELS[name]
    compiling = timed(lambda: simulate(model, start, [0], runs, threads=threads))
    again = timed(lambda: simulate(model.with_parameters(k0=0.123), start, [0], runs, threads=threads))
    result = timed(lambda: simulate(model, start, [t_end * stretch], runs, seed=1, threads=threads), 2)
    sample = result["answer"]
    return {
        "seconds": result["seconds"],
        "answer": np.array([sample.counts(x)[:, -1] for x in start]).T,
        "events": sample.events,
        "compiling": compiling["seconds"],
        "again": again["seconds"],
    }


def _rebop(name: str) -> Measured:
    import rebop

    reactions, start, t_end = MODELS[name]
    system, rng = rebop.Gillespie(), np.random.default_rng(1)
    for reaction in reactions:
        system.add_reaction(*reaction)

    def work(runs: int, sparse: bool) -> np.ndarray:
        results = [system.run(start, t_end, 1, rng=rng, sparse=sparse) for _ in range(runs)]
        return np.array([[result[x].values[-1] for x in start] for result in results])

    sparse = min([False, True], key=lambda choice: timed(lambda: work(2, choice), 2)["seconds"])
    return timed(lambda: work(PEER_RUNS, sparse), 2)


def _gillespy(name: str) -> Measured:
    import gillespy2

    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # it looks for scons there
    reactions, start, t_end = MODELS[name]
    model = gillespy2.Model()
    model.add_species([gillespy2.Species(name=x, initial_value=count) for x, count in start.items()])
    for j, (constant, left, right) in enumerate(reactions):
        model.add_parameter(gillespy2.Parameter(name=f"k{j}", expression=constant))
        sides = [{x: side.count(x) for x in side} for side in (left, right)]
        model.add_reaction(gillespy2.Reaction(name=f"r{j}", reactants=sides[0], products=sides[1], rate=f"k{j}"))
    model.timespan(gillespy2.TimeSpan([0, t_end]))
    solver = gillespy2.SSACSolver(model=model)  # compiles, outside the timing
    result = timed(lambda: solver.run(number_of_trajectories=PEER_RUNS, seed=1))
    return result | {"answer": np.array([[run[x][-1] for x in start] for run in result["answer"]])}


def _beside_peers(name: str) -> Iterator[Row]:
    one = apart(_momentlab, name, 1)
    two = apart(_momentlab, name, 2)
    few = apart(_momentlab, name, 1, FEW_RUNS, 10)
    agree(f"{name} on one thread and on two", (one["answer"] == two["answer"]).all() and one["events"] >= 1e8)
    # The peers do not count their events. They simulate the same process, so a run takes as many.
    events = {"events": one["events"] * PEER_RUNS / RUNS}
    rebop = apart(_rebop, name) | events
    gillespy = apart(_gillespy, name) | events
    for peer in (rebop, gillespy):
        error = np.sqrt(one["answer"].var(axis=0) / RUNS + peer["answer"].var(axis=0) / PEER_RUNS)
        gap = abs(one["answer"].mean(axis=0) - peer["answer"].mean(axis=0))
        agree(f"the means of {name}", (gap < 4.5 * error).all())
    yield versus(f"`simulate`, {name}, {RUNS:,} runs, one thread; rebop", one, rebop, per_event=True)
    yield versus("the same on two threads; rebop", two, rebop, per_event=True)
    yield versus("the same on one thread; GillesPy2", one, gillespy, per_event=True)
    yield versus(f"{FEW_RUNS} long runs, one thread; rebop", few, rebop, per_event=True)
    measured = f"{one['compiling']:.1f} s, then {one['again']:.3f} s at new values"
    yield Row(f"`simulate`, compiling {name}", measured)


def _growth(name: str) -> Iterator[Row]:
    """The time of a job that is ten times as large, in either way, over that of the small one."""
    small = apart(_momentlab, name, 1, RUNS, 0.05)
    for what, runs, stretch in [("the runs", 10 * RUNS, 0.05), ("the end time", RUNS, 0.5)]:
        ratio = apart(_momentlab, name, 1, runs, stretch)["seconds"] / small["seconds"]
        yield Row(f"`simulate`, time at ten times {what}", f"{ratio:.1f}×")


def rows() -> Iterator[Row]:
    for name in MODELS:
        yield from _beside_peers(name)
    yield from _growth("SIR, N = 1000")
