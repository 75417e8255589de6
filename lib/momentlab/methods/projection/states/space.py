"""A process, and the jumps between its reachable states inside a window."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from momentlab import limits
from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.structure import Lattice, largest_counts
from momentlab.errors import ImpossibleState, TooLarge

from .window import Window

# Where a jump leads, if not to one of the numbered states.
DEAD = -1
OUTSIDE = -2
IMPOSSIBLE = -3

CELLS_PER_STATE = 4  # a window may have this many times more cells than the limit on states: not all can be reached


def always(states: np.ndarray) -> np.ndarray:
    """No state is dead."""
    return np.ones(states.shape[1], dtype=bool)


@dataclass(frozen=True)
class Process:
    """A model that begins in one of the states `starts`, and is killed on entering a state that is not `alive`.

    States are columns, and `alive` marks them. Outside the window `active`, if there is one, nothing more happens.
    A state with an impossible rate stops the process, unless it `skips_impossible` transitions and goes on.
    """

    numeric: NumericModel
    starts: np.ndarray
    alive: Callable[[np.ndarray], np.ndarray] = always
    max_states: int = limits.STATES
    active: Window | None = None
    skips_impossible: bool = False

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.numeric.model, self.starts)

    @cached_property
    def free(self) -> list[int]:
        """The positions of the species that fix the others."""
        return self.lattice.free

    @cached_property
    def reach(self) -> np.ndarray:
        """The longest jump in each free species."""
        return abs(self.numeric.jumps[:, self.free]).max(axis=0)

    @cached_property
    def bounds(self) -> Window:
        """The window that holds every state in which the process could be."""
        lowest = np.zeros(len(self.starts), dtype=np.int64)
        highest = np.full(len(self.free), np.inf)
        if self.active:
            lowest[self.free] = (self.active.low - self.reach).clip(0)
            highest = self.active.high + self.reach
        largest = largest_counts(self.numeric.model, self.starts.max(axis=1), lowest)
        return Window.holding(np.column_stack([lowest[self.free], np.minimum(largest[self.free], highest)]))

    def rates(self, states: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The rates, shaped (transitions, n), and which states stop the process. Those have the rates 0."""
        rates = self.numeric.rates(states, time)
        if self.active:
            rates[:, ~self.active.holds(states[self.free])] = 0
        faults = self.numeric.faults(states, rates)
        stops = np.zeros(states.shape[1], dtype=bool) if self.skips_impossible else np.asarray(faults.any(axis=0))
        np.putmask(rates, faults | stops, 0)
        return rates, stops

    def too_large(self, window: Window) -> TooLarge:
        names = [self.numeric.species[i] for i in self.free]
        spans = [f"{name} from {low:,} to {high:,}" for name, low, high in zip(names, window.low, window.high)]
        if len(spans) > 5:
            spans[3:] = [f"and {len(spans) - 3} more species"]
        return TooLarge(
            f"The state space ({', '.join(spans)}) is beyond the limit of {self.max_states:,} states. Use simulate."
        )

    def refuse_state(self, state: np.ndarray, time: float, chance: str) -> NoReturn:
        """Refuse a state with an impossible rate, adding a sentence on the `chance` of meeting it."""
        try:
            self.numeric.check(state[:, None], time)
        except ImpossibleState as fault:
            raise ImpossibleState(f"{fault} {chance}") from None
        raise ImpossibleState(f"A rate is impossible at {self.numeric.describe(state)} for a moment. {chance}")


class Space:
    """The living states in a window that the `seeds` can reach, as `states`, shaped (species, n).

    By default the seeds are the process's starts. `rates` and `targets` are shaped (transitions, n). A target is a
    state's number, or DEAD, OUTSIDE or IMPOSSIBLE. The last is a state with an impossible rate, which is no fault
    until it is likely to be met.
    """

    def __init__(self, process: Process, window: Window, seeds: np.ndarray | None = None, time: float = 0.0) -> None:
        self.process = process
        self.numeric = process.numeric
        self.free = process.free
        self.window = window
        self.time = time
        if window.volume > CELLS_PER_STATE * process.max_states:
            raise process.too_large(window)
        self._number(self._candidates())
        self.rates, impossible = process.rates(self.states, time)
        self.targets = np.array([self._targets_of(jump, impossible) for jump in self.numeric.jumps])
        roots = self.locate(process.starts if seeds is None else seeds)
        reached = reachable(self.moves(), roots[roots >= 0]) & ~impossible
        if reached.sum() > process.max_states:
            raise process.too_large(window)
        self._keep(reached)

    def __len__(self) -> int:
        return self.states.shape[1]

    @property
    def is_cut(self) -> bool:
        """Whether any jump leaves the window."""
        return bool(self.rate_to(OUTSIDE).any())

    def locate(self, states: np.ndarray) -> np.ndarray:
        """The number of each state, or OUTSIDE."""
        offsets = states[self.free] - self.window.low[:, None]
        inside = self.window.holds(states[self.free])
        return np.where(inside, self._numbers[tuple(offsets * inside)], OUTSIDE)

    def moves(self) -> sparse.csc_array:
        """The rate from each state (a column) to each other (a row)."""
        transitions, sources = np.nonzero((self.targets >= 0) & (self.rates > 0))
        entries = self.rates[transitions, sources], (self.targets[transitions, sources], sources)
        return sparse.csc_array(entries, shape=(len(self), len(self)))

    def rate_to(self, ending: int) -> np.ndarray:
        """Each state's total rate of jumps to DEAD, to OUTSIDE or to IMPOSSIBLE."""
        return np.where(self.targets == ending, self.rates, 0).sum(axis=0)

    def jumps_to(self, ending: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each such jump: the number of its source, its rate, and the state that it leads to."""
        transitions, sources = np.nonzero((self.targets == ending) & (self.rates > 0))
        return sources, self.rates[transitions, sources], self.states[:, sources] + self.numeric.jumps[transitions].T

    def blocked(self) -> sparse.csr_array:
        """The rate of jumps out through each face of the window (a row) from each state (a column)."""
        sources, rates, beyond = self.jumps_to(OUTSIDE)
        passed = self.window.faces_passed(beyond[self.free])
        faces, which = np.nonzero(passed)
        return sparse.csr_array((rates[which], (faces, sources[which])), shape=(len(passed), len(self)))

    def without(self, states: np.ndarray) -> "Space":
        """A copy in which the marked states are OUTSIDE."""
        smaller = copy.copy(self)
        smaller._keep(~states)
        return smaller

    def refuse_impossible(self, weights: np.ndarray, chance: str) -> NoReturn:
        """Name the impossible state that these weights on the states lead to most."""
        sources, rates, beyond = self.jumps_to(IMPOSSIBLE)
        self.process.refuse_state(beyond[:, (rates * weights[sources]).argmax()], self.time, chance)

    def _candidates(self) -> np.ndarray:
        window = self.window
        grid = np.indices(window.sides.tolist()).reshape(len(window.sides), -1) + window.low[:, None]
        if window.distance:
            grid = grid[:, window.distance(grid) <= window.radius]
        states = self.process.lattice.nearest(self.process.starts[:, 0], grid)
        on_lattice = (states[self.free] == grid).all(axis=0)
        return states[:, on_lattice & self.numeric.allows(states) & self.process.alive(states)]

    def _targets_of(self, jump: np.ndarray, impossible: np.ndarray) -> np.ndarray:
        after = self.states + jump[:, None]
        targets = self.locate(after)
        targets[(targets >= 0) & impossible[targets.clip(0)]] = IMPOSSIBLE
        missing = np.flatnonzero(targets == OUTSIDE)
        targets[missing[~self.process.alive(after[:, missing])]] = DEAD
        return targets

    def _number(self, states: np.ndarray) -> None:
        self.states = states
        self._numbers = np.full(self.window.sides, OUTSIDE, dtype=np.int32)
        self._numbers[tuple(states[self.free] - self.window.low[:, None])] = np.arange(len(self))

    def _keep(self, kept: np.ndarray) -> None:
        renumbered = np.where(kept, np.cumsum(kept) - 1, OUTSIDE).astype(np.int32)
        targets = self.targets[:, kept]
        self.targets = np.where(targets >= 0, renumbered[targets.clip(0)], targets)
        self.rates = self.rates[:, kept]
        self._number(self.states[:, kept])


def reachable(moves: sparse.sparray, roots: np.ndarray) -> np.ndarray:
    """Which states the `roots` lead to, themselves included, by `moves[to, from]`. Its transpose looks backwards."""
    n = moves.shape[0]
    graph = sparse.csr_array(moves.T)
    # One more state, with an edge to each root, makes it a single search.
    indices = np.append(graph.indices, roots).astype(np.int32)
    pointers = np.append(graph.indptr, len(indices)).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(indices)), indices, pointers), shape=(n + 1, n + 1))
    found = np.zeros(n + 1, dtype=bool)
    found[breadth_first_order(graph, n, return_predecessors=False)] = True
    return found[:n]
