"""Stationary and quasi-stationary distributions."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import limits
from ..core import inputs
from ..core.model import Model, Values
from ..core.structure import Extinct, Lattice, Survival, can_die_out
from ..core.work import progress
from ..errors import AccuracyWarning, ModelError, TooLarge
from .chains import Line
from .deterministic import long_run_window
from .distributions import Distribution
from .states import Space, Window, check_explosion, check_reachable

WORK = 6e10  # multiplications, about a minute
SHIFT = 1e-12  # of the fastest rate, for inverse iteration


def stationary(
    model: Model, initial: Values | None = None, *, tolerance: float = 1e-12, max_states: int = limits.STATES
) -> Distribution:
    """The long-run distribution of a model that cannot die out.

    `initial` matters only where the start does, as under a conservation law. The window of states grows
    until the probability on its edge, `truncation_error`, is below `tolerance`.
    """
    return _long_run(model, initial, None, tolerance, max_states)


def quasi_stationary(
    model: Model,
    extinct: Extinct,
    initial: Values | None = None,
    *,
    tolerance: float = 1e-12,
    max_states: int = limits.STATES,
) -> Distribution:
    """The long-run distribution given survival, with `log10_extinction_time`, the mean time from it to the end.

    `extinct="I"` conditions on I > 0, "E + I" on either being present, and ["X", "Y"] on both. The other
    arguments are those of `stationary`.
    """
    if not extinct:
        raise ModelError("extinct must name the species whose loss ends the process.")
    return _long_run(model, initial, extinct, tolerance, max_states)


def _long_run(
    model: Model, initial: Values | None, extinct: Extinct | None, tolerance: float, most: int
) -> Distribution:
    lattice, most = Lattice(model), inputs.whole(most, "max_states", 1)
    tolerance = min(inputs.real(tolerance, "tolerance"), 1e-3)
    if initial is None and (lattice.laws or (np.diag(lattice.basis) != 1).any()):
        raise lattice.needs_start()
    if initial is None:
        model._require_values()
        initial, start_given = dict(zip(model.species, np.minimum(1, model._ceilings))), False
    else:
        start_given = True
    start = model._start(initial)
    survival = Survival(model, extinct, start)
    fragile = [name for i, name in enumerate(model.species) if can_die_out(model, i, start)]
    if fragile and extinct is None:
        raise ModelError(
            f"{fragile[0]} can die out for good, which in the long run it does. "
            f"Use quasi_stationary with extinct={fragile[0]!r}, or start it at 0."
        )
    line = Line.of(model, lattice, start, survival)
    if line and (chain := line.solve(start_given)):
        return chain
    check_reachable(model, start)
    window, seeds = long_run_window(model, lattice, start, survival, tolerance)
    if set(fragile) - {model.species[group[0]] for group in survival.groups if len(group) == 1}:
        window = Window(0 * window.low, window.high)  # survival may be longest where another species is lost

    def space_in(window: Window) -> Space:
        return Space(model, lattice, window, seeds, survival, most).assemble()

    with progress("solving") as bar:
        while True:
            space = space_in(window)
            q = _leading_vector(space, seeds, bar.update)
            edge = (space.blocked > 0) @ q
            if edge.sum() <= tolerance:
                break
            if window.high.max() > 1000:
                check_explosion(model, space.states[:, space.states.sum(axis=0).argmax()])
            # Tails are seldom heavier than exponential, so this much more room should be enough.
            shortfall = math.log(tolerance) / math.log(min(edge.sum(), 0.5)) - 1
            window = window.grown(edge > tolerance / len(edge), min(shortfall + 0.05, 0.6))
    if extinct is None:
        return Distribution(model, "The stationary distribution", space.states, q, float(edge.sum()))
    result = QuasiStationary(model, "The quasi-stationary distribution", space.states, q, float(edge.sum()))
    result._first = space.window, float(space.dying @ q), not space.blocked.any()
    result._space_in, result._seeds = space_in, seeds
    return result


class QuasiStationary(Distribution):
    _first: tuple[Window, float, bool]
    _space_in: Callable[[Window], Space]
    _seeds: np.ndarray

    @cached_property
    def log10_extinction_time(self) -> float:
        """Found on demand, since the path to extinction runs through states too rare to affect any moment."""
        window, rate, complete = self._first
        window, before = Window(0 * window.low, window.high), np.inf
        with progress("finding the time to extinction") as bar:
            while not complete and not abs(rate - before) <= 1e-7 * rate:
                space = self._space_in(window := window.grown(np.ones(2 * len(window.low) + 1, dtype=bool), 0.1))
                before, rate = rate, float(space.dying @ _leading_vector(space, self._seeds, bar.update))
                complete = not space.blocked.any()
                if not space.dying.any():
                    raise ModelError("Extinction cannot be reached from this start.")
                if rate < 1e-280:
                    raise TooLarge("The time to extinction is above 1e280, which only a birth-death chain can give.")
        if not rate:
            raise ModelError("Extinction cannot be reached from this start.")
        return -math.log10(rate)


def _check_one_ending(space: Space) -> None:
    count, labels = connected_components(space.generator, connection="strong")
    targets, sources = space.generator.nonzero()
    exits = [sources[labels[targets] != labels[sources]], np.flatnonzero(space.blocked.any(axis=0) | (space.dying > 0))]
    if (endings := count - len(np.unique(labels[np.concatenate(exits)]))) > 1:
        raise ModelError(
            f"The process can end in {endings} separate sets of states, so it has no single long-run distribution. "
            "Use transient."
        )


def _leading_vector(space: Space, seeds: np.ndarray, tick: Callable[[int], object]) -> np.ndarray:
    """By inverse iteration, or power iteration in a wide window, from two starts that must agree."""
    _check_one_ending(space)
    vectors = np.zeros((len(space.dying), 2))
    vectors[:, 0], vectors[space.locate(seeds), 1] = 1 / len(vectors), 1 / seeds.shape[1]
    solve = None if space.wide else space.resolvent(SHIFT * space.fastest)
    rounds, rate, before = 3000 if solve else int(WORK / 200 / space.chain.nnz), 0.0, np.inf
    for k in range(rounds):
        new = solve(vectors) if solve else vectors
        for _ in range(0 if solve else 100):
            new = space.chain @ new
        new /= new.sum(axis=0)
        new_rate, apart = space.dying @ new[:, 1], abs(new[:, 0] - new[:, 1]).sum()
        change = max(abs(new - vectors).sum(), 1e-3 * abs(new_rate - rate) / (new_rate or 1))
        # One step shrinks the gap between the starts by about (shift + rate) / (the next slowest rate).
        if solve and k == 0 and 1e-16 * apart > 1e-8 * (SHIFT + new_rate / space.fastest):
            warnings.warn(
                "The process moves between its modes so rarely that their weights have lost digits to rounding.",
                AccuracyWarning,
                stacklevel=4,
            )
        if apart < 1e-11 and (change < 1e-13 or before <= change < 1e-11):
            return new[:, 1]
        if solve and change < 1e-13 and apart > 1e-6:
            break
        vectors, rate, before = new, new_rate, change
        tick(1)
    raise TooLarge(
        "The long-run distribution did not settle: the process has several long-lived modes or very slow steps. "
        "Use transient or simulate, from the start that you care about."
    )
