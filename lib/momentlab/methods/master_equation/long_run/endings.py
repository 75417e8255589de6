"""How a process can end, from the classes of its reachable states, and what to say when it has no one long run."""

import itertools
import math

import numpy as np
import sympy as sp

from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.structure import revival
from momentlab.errors import ModelError
from momentlab.methods.common.rate_equations import path
from momentlab.methods.projection.states.generator import Generator
from momentlab.methods.projection.states.space import OUTSIDE, Space

from .slowest_mode import SeveralLimits, closed_classes

LARGEST_GROUP = 4  # of species that are looked at together; with over MANY to choose from, each is taken alone
MANY = 10
TRAP_LAYERS = 10  # of trapped states that are peeled off a window's edge
LASTING = 10  # individuals: a population that the rate equations hold above this is what the user came to see


def losable_groups(numeric: NumericModel, start: np.ndarray) -> list[list[int]]:
    """The smallest groups of species that nothing brings back, and whose last members some jump removes.

    That is only what the form of the rates allows. It tells a window to reach down to 0, where the states decide.
    """
    model = numeric.model
    everyone = range(len(start))
    candidates = [i for i in everyone if not revival(model, [i], absent=everyone)]  # those with no immigration
    closed: list[list[int]] = []
    for size in range(1, LARGEST_GROUP + 1 if len(candidates) <= MANY else 2):
        for group in map(list, itertools.combinations(candidates, size)):
            is_smallest = not any(set(smaller) < set(group) for smaller in closed)
            if is_smallest and start[group].any() and not revival(model, group):
                closed.append(group)
    return [group for group in closed if _has_last_step(numeric, start, group)]


def _has_last_step(numeric: NumericModel, start: np.ndarray, group: list[int]) -> bool:
    step = math.gcd(*numeric.jumps[:, group].sum(axis=1).tolist())
    if step == 0 or start[group].sum() % step:  # the total, or its remainder, is conserved
        return False
    for rate, jump in zip(numeric.formulas, numeric.jumps):
        last_members = {numeric.model.symbols[i]: sp.Integer(-jump[i]) for i in group}
        only_takes = jump[group].max() <= 0 and jump[group].any()
        if only_takes and rate.xreplace(numeric.model.bindings.values).subs(last_members) != 0:
            return True
    return False


def traps(space: Space, generator: Generator) -> np.ndarray:
    """The states that only the window keeps from moving on, as in a corner: each in their class has a jump out."""
    is_blocked = space.rate_to(OUTSIDE) > 0
    all_blocked = np.bincount(generator.classes, is_blocked) == np.bincount(generator.classes)
    return all_blocked[generator.classes]


def without_traps(space: Space, seeds: np.ndarray) -> tuple[Space, Generator]:
    """Leave out the traps, which would pass for an end, and then those which that makes."""
    generator = Generator.on(space)
    for _ in range(TRAP_LAYERS):
        trapped = traps(space, generator)
        if not trapped.any() or trapped[space.locate(seeds)].any():
            break
        space = space.without(trapped)
        generator = Generator.on(space)
    return space, generator


def check_ending(space: Space, start: np.ndarray, losable: list[list[int]], attractors: list[np.ndarray]) -> None:
    """Refuse a stationary distribution if there are several, or if it would only say that a population has gone."""
    generator = Generator.on(space)
    closed = closed_classes(generator)
    trapped = traps(space, generator) & np.isin(generator.classes, closed)
    for state in space.states.T[trapped][:TRAP_LAYERS]:
        path(space.numeric.model, state)  # which refuses if the process can go from there to grow without bound
    closed = np.setdiff1d(closed, generator.classes[trapped])
    if len(closed) > 1:
        _, examples = np.unique(generator.classes, return_index=True)
        raise several_limits(space, SeveralLimits(examples[closed], closed=True), start)
    if len(closed) == 1:
        _check_loss(space, generator.classes == closed[0], losable, attractors)


def several_limits(space: Space, tie: SeveralLimits, start: np.ndarray) -> ModelError:
    first, last = (space.states[:, number] for number in tie.states[[0, -1]])
    examples = f"such as {space.numeric.describe(first)} and {space.numeric.describe(last)}"
    least = "at least " if space.is_cut else ""
    if not tie.closed:
        return ModelError(
            f"Given survival, the process can linger equally long in {least}{len(tie.states):,} separate sets of "
            f"states, {examples}, so its limit depends on the start. "
            "Use transient with extinct, at a late time."
        )
    return ModelError(
        f"The process can end in {least}{len(tie.states):,} separate sets of states, {examples}, so it has no single "
        f"long-run distribution. For the chance of each, use first_passage{_until(space, tie.states, start)}; or use "
        "transient."
    )


def _until(space: Space, ends: np.ndarray, start: np.ndarray) -> str:
    """A condition that holds at every end, if each has lost a species that the start has."""
    absent = (space.states[:, ends] == 0) & (start[:, None] > 0)
    left = np.ones(len(ends), dtype=bool)
    names = []
    while (absent & left).any():
        i = (absent & left).sum(axis=1).argmax()
        names.append(space.numeric.species[i])
        left &= ~absent[i]
    if left.any():
        return ", with until a condition that holds at the end"
    return f" with until={' or '.join(f'{name} == 0' for name in names)!r}"


def _check_loss(space: Space, end: np.ndarray, groups: list[list[int]], attractors: list[np.ndarray]) -> None:
    numeric = space.numeric
    states = space.states[:, end]
    is_dead_end = not space.rates[:, end].any()
    for group in groups:
        lasts = any(points[group].sum(axis=0).min() >= LASTING for points in attractors)
        if states[group].any() or not (is_dead_end or lasts):
            continue
        name = " + ".join(numeric.species[i] for i in group)
        if is_dead_end:
            after = f"and nothing happens after {numeric.describe(states[:, 0])}"
        else:
            after = "however rarely. For the long run after that, start without it"
        raise ModelError(f"{name} can die out for good, {after}. {advice_on_loss(name)}")


def advice_on_loss(name: str) -> str:
    return (
        f"For the time before, use quasi_stationary with extinct={name!r}; and for when it happens, first_passage "
        f"with until='{name} == 0'."
    )
