"""A process, and the jumps between its reachable states inside a window."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from momentlab import limits
from momentlab.core.numeric.form import NumericModel, numeric_form
from momentlab.core.numeric.structure import Lattice, largest_counts
from momentlab.errors import ImpossibleState, TooLarge

from .window import Window

# Where a jump leads, if not to a state of the state space.
DEAD = -1
OUTSIDE = -2
IMPOSSIBLE = -3

# Not every cell of a window can be reached, so its volume may be this many times the limit on states.
CELLS_PER_STATE = 4


def always_alive(states: np.ndarray) -> np.ndarray:
    """The default for `Process.alive`, under which no state is dead."""
    return np.ones(states.shape[1], dtype=bool)


@dataclass(frozen=True)
class Process:
    """A model that begins in one of the states `starts`, and is killed on entering a state that is not `alive`.

    An array of states is shaped (species, n), and `alive` returns a boolean for each. If there is an `active_window`,
    every state outside it is absorbing. A state with an impossible rate is absorbing too, unless `skips_impossible` is
    set, in which case only the impossible transitions get the rate 0.
    """

    numeric: NumericModel
    starts: np.ndarray
    alive: Callable[[np.ndarray], np.ndarray] = always_alive
    max_states: int = limits.STATES
    active_window: Window | None = None
    skips_impossible: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """The numeric form holds generated code, so the model is pickled in its place."""
        return vars(self) | {"numeric": self.numeric.model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, numeric=numeric_form(state["numeric"]))

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.numeric.model, self.starts)

    @cached_property
    def free(self) -> list[int]:
        """The positions of the free species, from which the conservation laws give the others."""
        return self.lattice.free

    @cached_property
    def max_jump(self) -> np.ndarray:
        """The longest jump in each free species."""
        return abs(self.numeric.jumps[:, self.free]).max(axis=0)

    @cached_property
    def bounds(self) -> Window:
        """The window that holds every state in which the process could be."""
        lowest = np.zeros(len(self.starts), dtype=np.int64)
        highest = np.full(len(self.free), np.inf)
        if self.active_window:
            lowest[self.free] = (self.active_window.low - self.max_jump).clip(0)
            highest = self.active_window.high + self.max_jump
        largest = largest_counts(self.numeric.model, self.starts.max(axis=1), lowest)
        return Window.enclosing(np.column_stack([lowest[self.free], np.minimum(largest[self.free], highest)]))

    def rates(self, states: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The propensities, shaped (transitions, n), and which states are impossible. Those get propensities of 0."""
        rates = self.numeric.rates(states, time)
        if self.active_window:
            rates[:, ~self.active_window.contains(states[self.free])] = 0
        is_invalid = self.numeric.invalid_rates(states, rates)
        is_impossible = np.asarray(is_invalid.any(axis=0)) & (not self.skips_impossible)
        np.putmask(rates, is_invalid | is_impossible, 0)
        return rates, is_impossible

    def too_large(self, window: Window) -> TooLarge:
        names = [self.numeric.species[i] for i in self.free]
        spans = [f"{name} from {low:,} to {high:,}" for name, low, high in zip(names, window.low, window.high)]
        if len(spans) > 5:
            spans[3:] = [f"and {len(spans) - 3} more species"]
        return TooLarge(
            f"The state space ({', '.join(spans)}) is beyond the limit of {self.max_states:,} states. Use simulate."
        )

    def refuse_state(self, state: np.ndarray, time: float, explanation: str) -> NoReturn:
        """Refuse a state with an impossible rate. The `explanation` is a sentence on how likely it is to be met."""
        try:
            self.numeric.check(state[:, None], time)
        except ImpossibleState as fault:
            raise ImpossibleState(f"{fault} {explanation}") from None
        raise ImpossibleState(f"A rate is impossible at {self.numeric.describe(state)} for a moment. {explanation}")


class StateSpace:
    """The living states in a window that can be reached from the `seeds`, and the jumps between them.

    By default the seeds are the process's starts. `states` is shaped (species, n). `rates[j, k]` is the propensity of
    transition j in state k at the given `time`, and `targets[j, k]` is where it leads: to the index of a state, or to
    DEAD, OUTSIDE or IMPOSSIBLE. The last stands for a state with an impossible rate, which is an error only if the
    process is likely to reach it.
    """

    def __init__(self, process: Process, window: Window, seeds: np.ndarray | None = None, time: float = 0.0) -> None:
        self.process = process
        self.free = process.free
        self.window = window
        self.time = time
        if window.volume > CELLS_PER_STATE * process.max_states:
            raise process.too_large(window)
        self._index_states(self._candidates())
        self.rates, impossible = process.rates(self.states, time)
        self.targets = np.array([self._targets_of(jump, impossible) for jump in self.numeric.jumps])
        roots = self.indices_of(process.starts if seeds is None else seeds)
        reached = reachable(self.rate_matrix(), roots[roots >= 0]) & ~impossible
        if reached.sum() > process.max_states:
            raise process.too_large(window)
        self.keep_only(reached)

    def __len__(self) -> int:
        return self.states.shape[1]

    @property
    def numeric(self) -> NumericModel:
        return self.process.numeric

    @property
    def is_truncated(self) -> bool:
        """Whether any jump leaves the window."""
        return bool(self.rate_to(OUTSIDE).any())

    def indices_of(self, states: np.ndarray) -> np.ndarray:
        """The index of each of some states, or OUTSIDE for one that is not in the state space."""
        offsets = states[self.free] - self.window.low[:, None]
        inside = self.window.contains(states[self.free])
        return np.where(inside, self._indices[tuple(offsets * inside)], OUTSIDE)

    def rate_matrix(self) -> sparse.csc_array:
        """The rate from each state (a column) to each other (a row)."""
        transitions, sources = np.nonzero((self.targets >= 0) & (self.rates > 0))
        entries = self.rates[transitions, sources], (self.targets[transitions, sources], sources)
        return sparse.csc_array(entries, shape=(len(self), len(self)))

    def rate_to(self, destination: int) -> np.ndarray:
        """Each state's total rate of jumps to DEAD, to OUTSIDE or to IMPOSSIBLE."""
        return np.where(self.targets == destination, self.rates, 0).sum(axis=0)

    def jumps_to(self, destination: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each jump to that destination: the index of its source, its rate, and the state that it leads to."""
        transitions, sources = np.nonzero((self.targets == destination) & (self.rates > 0))
        return sources, self.rates[transitions, sources], self.states[:, sources] + self.numeric.jumps[transitions].T

    def outflow_by_face(self) -> sparse.csr_array:
        """The rate of jumps out through each face of the window (a row) from each state (a column)."""
        sources, rates, beyond = self.jumps_to(OUTSIDE)
        passed = self.window.faces_crossed(beyond[self.free])
        faces, which = np.nonzero(passed)
        return sparse.csr_array((rates[which], (faces, sources[which])), shape=(len(passed), len(self)))

    def keep_only(self, kept: np.ndarray) -> None:
        """Drop all but the marked states. Jumps to a dropped state then lead OUTSIDE."""
        renumbered = np.where(kept, np.cumsum(kept) - 1, OUTSIDE).astype(np.int32)
        targets = self.targets[:, kept]
        self.targets = np.where(targets >= 0, renumbered[targets.clip(0)], targets)
        self.rates = self.rates[:, kept]
        self._index_states(self.states[:, kept])

    def likeliest_impossible(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The impossible state that gets the largest flow when the states have these `weights`, and the time."""
        sources, rates, beyond = self.jumps_to(IMPOSSIBLE)
        return beyond[:, (rates * weights[sources]).argmax()], self.time

    def refuse_impossible(self, weights: np.ndarray, explanation: str) -> NoReturn:
        self.process.refuse_state(*self.likeliest_impossible(weights), explanation)

    def _candidates(self) -> np.ndarray:
        """Every living state in the window that the conservation laws and the limits allow, reachable or not."""
        window = self.window
        grid = np.indices(window.sides.tolist()).reshape(len(window.sides), -1) + window.low[:, None]
        if window.distance:
            grid = grid[:, window.distance(grid) <= window.radius]
        states = self.process.lattice.nearest(self.process.starts[:, 0], grid)
        on_lattice = (states[self.free] == grid).all(axis=0)
        return states[:, on_lattice & self.numeric.allows(states) & self.process.alive(states)]

    def _targets_of(self, jump: np.ndarray, impossible: np.ndarray) -> np.ndarray:
        after = self.states + jump[:, None]
        targets = self.indices_of(after)
        targets[(targets >= 0) & impossible[targets.clip(0)]] = IMPOSSIBLE
        missing = np.flatnonzero(targets == OUTSIDE)
        targets[missing[~self.process.alive(after[:, missing])]] = DEAD
        return targets

    def _index_states(self, states: np.ndarray) -> None:
        self.states = states
        self._indices = np.full(self.window.sides, OUTSIDE, dtype=np.int32)
        self._indices[tuple(states[self.free] - self.window.low[:, None])] = np.arange(len(self))


def reachable(rate_matrix: sparse.sparray, roots: np.ndarray) -> np.ndarray:
    """Which states can be reached from the indices `roots`, themselves included, by breadth-first search.

    The edges are the entries of `rate_matrix[to, from]`. Its transpose gives the states that can reach the roots.
    """
    n = rate_matrix.shape[0]
    graph = sparse.csr_array(rate_matrix.T)
    # One more state, with an edge to each root, makes it a single search.
    indices = np.append(graph.indices, roots).astype(np.int32)
    pointers = np.append(graph.indptr, len(indices)).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(indices)), indices, pointers), shape=(n + 1, n + 1))
    return np.isin(np.arange(n), breadth_first_order(graph, n, return_predecessors=False))
