"""A window of states as a dense array of cells, in which a jump is a fixed offset."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.starts import Start
from momentlab.core.numeric.structure import Lattice, largest_counts
from momentlab.methods.common.states import Alive, Window

SLACK = 8  # a box may have this many times more cells than the limit on states: most are empty corners
MARGIN_CELLS = 144  # in one corner of the margin: 12 by 12 for two species, and about 5 by 5 by 5 for three
CHUNK = 2**15  # cells whose rates are found together, which stay in the processor's cache


class Cloud(NamedTuple):
    """Probabilities, which add up to 1, on states shaped (species, n)."""

    states: np.ndarray
    probabilities: np.ndarray


class Step(NamedTuple):
    """What one step of time did. `lost` and `impossible` are shares of what survived it."""

    cloud: Cloud
    length: float
    log_survival: float
    lost: float  # left out, as too unlikely to follow
    impossible: float = 0.0  # reached a state with an impossible rate
    culprit: tuple[np.ndarray, float] | None = None  # the likeliest such state, and a time at which it is one
    work: float = 0.0  # in multiplications
    rounding: float = 0.0  # probability that rounding may have moved between slow modes


@dataclass(frozen=True)
class Domain:
    """What every kind of step needs to know of the model. `starts` are states, as columns, the likeliest first."""

    numeric: NumericModel
    lattice: Lattice
    starts: np.ndarray
    alive: Alive
    most: int

    @classmethod
    def of(cls, numeric: NumericModel, start: Start, alive: Alive, most: int) -> "Domain":
        starts = np.column_stack([start.likeliest, start.states])
        return cls(numeric, Lattice(numeric.model, starts), starts, alive, most)

    @property
    def origin(self) -> np.ndarray:
        return self.starts[:, 0]

    @cached_property
    def largest(self) -> np.ndarray:
        """The most that each free species can be."""
        return largest_counts(self.numeric.model, self.starts.max(axis=1))[self.lattice.free]

    @property
    def least_margin(self) -> np.ndarray:
        """Shaped (free species, 2): room for a few jumps, and for fewer the more species multiply its cost."""
        reach = abs(self.numeric.jumps[:, self.lattice.free]).max(axis=0)
        cells = np.maximum(MARGIN_CELLS ** (1 / max(len(reach), 2)), 2 * reach)
        return np.column_stack([cells, cells])

    def too_large(self, window: Window) -> Exception:
        return window.too_large([self.numeric.species[i] for i in self.lattice.free], self.most)

    def round(self, cloud: Cloud, margin: np.ndarray) -> Window:
        """The window that holds a cloud, with a margin shaped (free species, 2), where its counts can go."""
        points = cloud.states[self.lattice.free]
        jumps = self.numeric.jumps[:, self.lattice.free]
        low = points.min(axis=1) - np.where(jumps.min(axis=0) < 0, margin[:, 0], 0)
        high = points.max(axis=1) + np.where(jumps.max(axis=0) > 0, margin[:, 1], 0)
        return Window.holding(np.column_stack([low, high])).below(self.largest)


class Box:
    """The cells of a window, numbered row by row, with its longest side along the rows.

    A rim as thick as the longest jump catches whatever leaves. In the rim, and in a dead or an impossible
    state, every rate is 0, so probability that arrives there stays to be counted.
    """

    def __init__(self, domain: Domain, window: Window) -> None:
        self.domain = domain
        self.window = window
        jumps = domain.numeric.jumps[:, domain.lattice.free]
        self._axes = np.argsort(window.sides, kind="stable")
        reach = abs(jumps).max(axis=0)
        self._corner = window.low - reach
        shape = (window.sides + 2 * reach)[self._axes]
        if np.prod(shape, dtype=float) > SLACK * max(domain.most, CHUNK):
            raise domain.too_large(window)
        self.shape = tuple(shape.tolist())
        self.size = int(np.prod(shape))
        self.width = self.shape[-1]
        self.rim = int(reach[self._axes[-1]])
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        self.offsets = jumps[:, self._axes] @ strides
        self.column_offsets = jumps[:, self._axes[-1]]
        inner = np.zeros(self.shape, dtype=bool)
        inner[tuple(slice(r, side - r) for r, side in zip(reach[self._axes], self.shape))] = True
        self._inner = inner.ravel()

    def holds(self, window: Window) -> bool:
        return bool((self.window.low <= window.low).all() and (window.high <= self.window.high).all())

    def cells_of(self, states: np.ndarray) -> np.ndarray:
        offsets = states[self.domain.lattice.free] - self._corner[:, None]
        return np.ravel_multi_index(tuple(offsets[self._axes]), self.shape)

    def states_of(self, cells: np.ndarray) -> np.ndarray:
        """A cell between the lattice's points, which no probability reaches, gets rounded counts."""
        lattice, origin = self.domain.lattice, self.domain.origin
        points = np.empty((len(self.shape), len(cells)), dtype=np.int64)
        points[self._axes] = np.unravel_index(cells, self.shape)
        points += self._corner[:, None]
        if not lattice.laws:
            return points
        return origin[:, None] + np.rint(lattice.spread @ (points - origin[lattice.free, None])).astype(np.int64)

    def spread(self, cloud: Cloud) -> np.ndarray:
        """A cloud's probability in each cell."""
        return np.bincount(self.cells_of(cloud.states), cloud.probabilities, self.size)

    def in_play(self, cells: np.ndarray, states: np.ndarray) -> np.ndarray:
        return self._inner[cells] & self.domain.numeric.allows(states) & self.domain.alive(states)

    def rates(self, time: float) -> np.ndarray:
        """Shaped (transitions, cells)."""
        numeric = self.domain.numeric
        rates = np.empty((len(numeric.jumps), self.size))
        for first in range(0, self.size, CHUNK):
            cells = np.arange(first, min(first + CHUNK, self.size))
            states = self.states_of(cells)
            chunk = numeric.rates(states, time)
            moving = self.in_play(cells, states) & ~numeric.faults(states, chunk).any(axis=0)
            rates[:, first : first + CHUNK] = np.where(moving, chunk, 0)
        return rates


class Sorted:
    """The probability in a box's cells, by where it has ended up.

    `cells`, `states` and `probabilities` are of what is still in play. `dead` and `impossible` are totals,
    and `escaped` has what passed each face of the window.
    """

    def __init__(self, box: Box, p: np.ndarray, time: float) -> None:
        numeric = box.domain.numeric
        cells = np.flatnonzero(p > 0)
        states = box.states_of(cells)
        p = p[cells]
        is_dead = ~box.domain.alive(states)
        in_play = box.in_play(cells, states)
        has_escaped = ~is_dead & ~in_play
        is_impossible = in_play & numeric.faults(states, numeric.rates(states, time)).any(axis=0)
        self.dead = float(p[is_dead].sum())
        self.escaped = box.window.faces_passed(states[:, has_escaped][box.domain.lattice.free]) @ p[has_escaped]
        self.impossible = float(p[is_impossible].sum())
        self.culprit = (states[:, np.where(is_impossible, p, 0).argmax()], time) if self.impossible else None
        kept = in_play & ~is_impossible
        self.cells = cells[kept]
        self.states = states[:, kept]
        self.probabilities = p[kept]

    @property
    def leaking_faces(self) -> np.ndarray:
        """Shaped like a margin: those that let out more than a trace of what escaped."""
        by_face = self.escaped[:-1].reshape(2, -1).T
        return by_face > by_face.max() / 1000

    def step(self, length: float, lost: float, smallest: float, work: float) -> Step:
        """The step that ends here, less the probabilities below `smallest`. `lost` is what was dropped on the way."""
        kept = self.probabilities >= smallest
        alive = float(self.probabilities[kept].sum())
        if alive == 0:
            return Step(Cloud(self.states, self.probabilities), length, -np.inf, np.inf, np.inf, self.culprit)
        lost += self.escaped.sum() + self.probabilities[~kept].sum()
        cloud = Cloud(self.states[:, kept], self.probabilities[kept] / alive)
        log_survival = -np.log1p(self.dead / alive)  # keeps its digits, whichever of the two is tiny
        return Step(cloud, length, log_survival, lost / alive, self.impossible / alive, self.culprit, work)
