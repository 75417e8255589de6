"""The closed classes in which a process can end, and what to say when it has no single long-run distribution.

A closed class is a set of states that can reach one another, and are never left. Each has a stationary distribution of
its own. Truncation can make a class look closed when it is not, and such a class is called an artificial trap.
"""

import itertools
import math

import numpy as np
import sympy as sp

from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.structure import reviving_transition
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.common.rate_equations import path
from momentlab.methods.projection.states.generator import Generator
from momentlab.methods.projection.states.space import OUTSIDE, Process, StateSpace
from momentlab.methods.projection.states.window import Window

from .slowest_mode import NonUniqueLimit, closed_classes

# Groups of up to this many species are tested for dying out together.
MAX_GROUP_SIZE = 4
# With more species than this that could die out, each is tested alone.
MAX_CANDIDATES = 10
# Artificial traps are removed from the edge of a window at most this many times.
MAX_TRAP_LAYERS = 10
# If the deterministic model holds a population above this count, its extinction is not what the user came to see.
PERSISTENT_COUNT = 10


def groups_that_can_die_out(numeric: NumericModel, start: np.ndarray) -> list[list[int]]:
    """The smallest groups of species that nothing brings back, and whose last members some jump removes.

    This is judged only from the form of the rates. If there is such a group, the window must reach down to 0, and its
    states then show whether the group really dies out.
    """
    model = numeric.model
    all_species = range(len(start))
    # Only a species with no immigration can die out.
    candidates = [i for i in all_species if not reviving_transition(model, [i], absent=all_species)]
    closed: list[list[int]] = []
    for size in range(1, MAX_GROUP_SIZE + 1 if len(candidates) <= MAX_CANDIDATES else 2):
        for group in map(list, itertools.combinations(candidates, size)):
            is_smallest = not any(set(smaller) < set(group) for smaller in closed)
            if is_smallest and start[group].any() and not reviving_transition(model, group):
                closed.append(group)
    return [group for group in closed if _can_lose_last_members(numeric, start, group)]


def _can_lose_last_members(numeric: NumericModel, start: np.ndarray, group: list[int]) -> bool:
    step = math.gcd(*numeric.jumps[:, group].sum(axis=1).tolist())
    if step == 0 or start[group].sum() % step:  # the total, or its remainder, is conserved
        return False
    for rate, jump in zip(numeric.formulas, numeric.jumps):
        last_members = {numeric.model.symbols[i]: sp.Integer(-jump[i]) for i in group}
        only_takes = jump[group].max() <= 0 and jump[group].any()
        if only_takes and rate.xreplace(numeric.model.bindings.values).subs(last_members) != 0:
            return True
    return False


def artificial_traps(space: StateSpace, generator: Generator) -> np.ndarray:
    """Which states are in a class whose every member has a jump out of the window, as happens in a corner."""
    is_blocked = space.rate_to(OUTSIDE) > 0
    all_blocked = np.bincount(generator.classes, is_blocked) == np.bincount(generator.classes)
    return all_blocked[generator.classes]


def remove_artificial_traps(space: StateSpace, seeds: np.ndarray) -> Generator:
    """Remove the artificial traps from `space`, then any new ones that this creates, and return its generator."""
    generator = Generator.on(space)
    for _ in range(MAX_TRAP_LAYERS):
        trapped = artificial_traps(space, generator)
        if not trapped.any() or trapped[space.indices_of(seeds)].any():
            break
        space.keep_only(~trapped)
        generator = Generator.on(space)
    return generator


def check_closed_classes(
    process: Process, window: Window, seeds: np.ndarray, can_die_out: list[list[int]], attractors: list[np.ndarray]
) -> None:
    """Refuse a stationary distribution if there are several, or if it would only say that a population has gone."""
    try:
        space = StateSpace(process, window, seeds)
    except TooLarge:
        name = " + ".join(process.numeric.species[i] for i in can_die_out[0])
        raise ModelError(
            f"Nothing brings {name} back once it has died out, and the states on the way to that are beyond the "
            f"limit of {process.max_states:,}. {_advice_on_extinction(name)}"
        ) from None
    generator = Generator.on(space)
    closed = closed_classes(generator)
    trapped = artificial_traps(space, generator) & np.isin(generator.classes, closed)
    for state in space.states.T[trapped][:MAX_TRAP_LAYERS]:
        path(space.numeric.model, state)  # raises Unbounded if the deterministic path from there grows without bound
    closed = np.setdiff1d(closed, generator.classes[trapped])
    if len(closed) > 1:
        raise non_unique_limit_error(space, NonUniqueLimit(generator, closed, closed=True))
    if len(closed) == 1:
        _check_extinction(space, generator.classes == closed[0], can_die_out, attractors)


def non_unique_limit_error(space: StateSpace, tie: NonUniqueLimit) -> ModelError:
    """The refusal for a process with several limits, with a state from two of them as examples."""
    first, last = (space.states[:, number] for number in tie.states[[0, -1]])
    examples = f"such as {space.numeric.describe(first)} and {space.numeric.describe(last)}"
    least = "at least " if space.is_truncated else ""
    if not tie.closed:
        return ModelError(
            f"Given survival, the process can linger equally long in {least}{len(tie.states):,} separate sets of "
            f"states, {examples}, so its limit depends on the start. "
            "Use transient with extinct, at a late time."
        )
    advice = _until_advice(space, tie.states)
    return ModelError(
        f"The process can end in {least}{len(tie.states):,} separate sets of states, {examples}, so it has no single "
        f"long-run distribution. For the probability of each, use first_passage{advice}; or use transient."
    )


def _until_advice(space: StateSpace, ends: np.ndarray) -> str:
    """Words that suggest an `until` for `first_passage`, which holds in the states with the indices `ends`."""
    absent = (space.states[:, ends] == 0) & (space.process.starts > 0)
    left = np.ones(len(ends), dtype=bool)
    names = []
    while (absent & left).any():
        i = (absent & left).sum(axis=1).argmax()
        names.append(space.numeric.species[i])
        left &= ~absent[i]
    if left.any():
        return ", with until a condition that holds at the end"
    return f" with until={' or '.join(f'{name} == 0' for name in names)!r}"


def _check_extinction(
    space: StateSpace, end: np.ndarray, groups: list[list[int]], attractors: list[np.ndarray]
) -> None:
    """Refuse if one of the `groups` is extinct in the only closed class, whose states are marked by `end`.

    An extinct group is allowed if other transitions go on in that class, and the group was never persistent.
    """
    numeric = space.numeric
    states = space.states[:, end]
    is_dead_end = not space.rates[:, end].any()
    for group in groups:
        persists = any(points[group].sum(axis=0).min() >= PERSISTENT_COUNT for points in attractors)
        if states[group].any() or not (is_dead_end or persists):
            continue
        name = " + ".join(numeric.species[i] for i in group)
        if is_dead_end:
            after = f"and nothing happens after {numeric.describe(states[:, 0])}"
        else:
            after = "however rarely. For the long run after that, start without it"
        raise ModelError(f"{name} can die out for good, {after}. {_advice_on_extinction(name)}")


def _advice_on_extinction(name: str) -> str:
    return (
        f"For the time before, use quasi_stationary with extinct={name!r}; and for when it happens, first_passage "
        f"with until='{name} == 0'."
    )
