"""A finite window on the state space, and the jumps between the reachable states inside it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from momentlab import limits
from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.structure import Lattice
from momentlab.errors import ImpossibleState, TooLarge

Alive = Callable[[np.ndarray], np.ndarray]  # for states shaped (species, n): which are in play

# Where a jump leads, if not to one of the numbered states.
DEAD = -1
OUTSIDE = -2
IMPOSSIBLE = -3

SLACK = 4  # a window may have this many times more cells than the limit on states: not all can be reached


def always(states: np.ndarray) -> np.ndarray:
    """No state is dead."""
    return np.ones(states.shape[1], dtype=bool)


@dataclass(frozen=True)
class Window:
    """A box in the free species' counts. With `distance`, only its states within `radius` are kept.

    Its faces are numbered: each lower one, then each upper one, and last the curved one at `radius`.
    """

    low: np.ndarray
    high: np.ndarray
    distance: Callable[[np.ndarray], np.ndarray] | None = None
    radius: float = 0.0

    @classmethod
    def holding(cls, points: np.ndarray, margin: Any = 0) -> "Window":
        """The box round points shaped (free species, n)."""
        low = np.floor((points - margin).min(axis=1)).clip(0, limits.COUNT)
        high = np.ceil((points + margin).max(axis=1)).clip(0, limits.COUNT)
        return cls(low.astype(np.int64), high.astype(np.int64))

    @property
    def sides(self) -> np.ndarray:
        return self.high - self.low + 1

    @property
    def volume(self) -> float:
        return float(np.prod(self.sides, dtype=float))

    @property
    def corners(self) -> np.ndarray:
        return np.column_stack([self.low, self.high])

    def including(self, points: np.ndarray) -> "Window":
        return Window.holding(np.column_stack([self.corners, points]))

    def below(self, largest: np.ndarray) -> "Window":
        """Cut back to the largest counts that are possible."""
        high = np.minimum(self.high, largest).astype(np.int64)
        return replace(self, low=np.minimum(self.low, high), high=high)

    def down_to_zero(self) -> "Window":
        return Window(np.zeros_like(self.low), self.high)

    def grown(self, by: float, faces: np.ndarray | None = None) -> "Window":
        """Push out the marked faces, or all, by a share of the sides. The curved one takes the others with it."""
        if faces is None or faces[-1]:
            faces = np.ones(2 * len(self.low) + 1, dtype=bool)
        lower, upper = np.split(faces[:-1], 2)
        step = np.ceil(by * self.sides + 1).astype(np.int64)
        low = np.where(lower, np.maximum(self.low - step, 0), self.low)
        high = np.where(upper, self.high + step, self.high)
        radius = self.radius * (1 + by) if faces[-1] else self.radius
        return replace(self, low=low, high=high, radius=radius)

    def faces_passed(self, points: np.ndarray) -> np.ndarray:
        """Shaped (faces, n), for points that are outside."""
        flat = np.vstack([points < self.low[:, None], points > self.high[:, None]])
        return np.vstack([flat, ~flat.any(axis=0)])

    def too_large(self, names: list[str], most: float) -> TooLarge:
        spans = [f"{name} from {low:,} to {high:,}" for name, low, high in zip(names, self.low, self.high)]
        return TooLarge(
            f"The state space ({', '.join(spans)}) is beyond the limit of {most:,.0f} states. Use simulate."
        )


class Space:
    """The living states in a window that the `seeds` can reach, as `states`, shaped (species, n).

    `rates` and `targets` are shaped (transitions, n). A target is a state's number, or DEAD, OUTSIDE or
    IMPOSSIBLE. The last is a state with an impossible rate, which is no fault until it is likely to be met.
    """

    def __init__(
        self,
        numeric: NumericModel,
        lattice: Lattice,
        window: Window,
        seeds: np.ndarray,
        alive: Alive = always,
        most: float = limits.STATES,
        time: float = 0.0,
    ) -> None:
        self.numeric = numeric
        self.window = window
        self.free = lattice.free
        self.time = time
        too_large = window.too_large([numeric.species[i] for i in self.free], most)
        if window.volume > SLACK * most:
            raise too_large
        self._number(self._candidates(lattice, seeds[:, 0], alive))
        self.rates = numeric.rates(self.states, time)
        impossible = np.asarray(numeric.faults(self.states, self.rates).any(axis=0))
        self.rates[:, impossible] = 0
        self.targets = np.array([self._targets_of(jump, alive, impossible) for jump in numeric.jumps])
        roots = self.locate(seeds)
        reached = reachable(self.moves(), roots[roots >= 0]) & ~impossible
        if reached.sum() > most:
            raise too_large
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
        inside = ((offsets >= 0) & (offsets < self.window.sides[:, None])).all(axis=0)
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
        refuse_state(self.numeric, beyond[:, (rates * weights[sources]).argmax()], self.time, chance)

    def _candidates(self, lattice: Lattice, origin: np.ndarray, alive: Alive) -> np.ndarray:
        window = self.window
        grid = np.indices(window.sides.tolist()).reshape(len(window.sides), -1) + window.low[:, None]
        if window.distance:
            grid = grid[:, window.distance(grid) <= window.radius]
        states = lattice.nearest(origin, grid)
        on_lattice = (states[self.free] == grid).all(axis=0)
        return states[:, on_lattice & self.numeric.allows(states) & alive(states)]

    def _targets_of(self, jump: np.ndarray, alive: Alive, impossible: np.ndarray) -> np.ndarray:
        after = self.states + jump[:, None]
        targets = self.locate(after)
        targets[(targets >= 0) & impossible[targets.clip(0)]] = IMPOSSIBLE
        missing = np.flatnonzero(targets == OUTSIDE)
        targets[missing[~alive(after[:, missing])]] = DEAD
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


def refuse_state(numeric: NumericModel, state: np.ndarray, time: float, chance: str) -> NoReturn:
    """Refuse a state with an impossible rate, adding a sentence on the `chance` of meeting it."""
    try:
        numeric.check(state[:, None], time)
    except ImpossibleState as fault:
        raise ImpossibleState(f"{fault} {chance}") from None
    raise ImpossibleState(f"A rate is impossible at {numeric.describe(state)} for a moment. {chance}")
