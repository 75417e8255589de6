"""A window of states as a dense array of cells, in which a jump is a fixed offset."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.methods.projection.states.space import CELLS_PER_STATE, Process
from momentlab.methods.projection.states.window import Window

CHUNK = 2**15  # cells whose rates are found together, which stay in the processor's cache
ONE_ROW = 5000  # cells: the rows of a smaller box are so short that it is quicker to take them all as one


class Layout(NamedTuple):
    """The cells as rows of this `width`, each with a `rim` at both ends. A jump's `offsets` are in rows and columns."""

    offsets: np.ndarray
    width: int
    rim: int


class Contents(NamedTuple):
    """The probability in a box, by where it is: on living states inside the window, dead, or past each face."""

    cells: np.ndarray
    states: np.ndarray
    probabilities: np.ndarray
    dead: float
    escaped: np.ndarray


class Box:
    """The cells of a window, numbered row by row, with its longest side along the rows.

    A rim as thick as the longest jump catches whatever leaves. In the rim, and in a dead or an impossible
    state, every rate is 0, so probability that arrives there stays to be counted.
    """

    def __init__(self, process: Process, window: Window) -> None:
        self.process = process
        self.window = window
        self._axes = np.argsort(window.sides, kind="stable")
        self._corner = window.low - process.reach
        shape = (window.sides + 2 * process.reach)[self._axes]
        if shape.prod(dtype=float) > 2 * CELLS_PER_STATE * max(process.max_states, CHUNK):  # twice, for the margins
            raise process.too_large(window)
        self.shape = tuple(shape.tolist())
        self.size = int(shape.prod())
        self.width = self.shape[-1]
        rims = process.reach[self._axes]
        jumps = process.numeric.jumps[:, process.free][:, self._axes]
        self.offsets = jumps @ np.cumprod([1, *self.shape[:0:-1]])[::-1]
        self.row_and_column_offsets = np.column_stack([(self.offsets - jumps[:, -1]) // self.width, jumps[:, -1]])
        self.layout = Layout(self.row_and_column_offsets, self.width, int(rims[-1]))
        if self.size < ONE_ROW:
            self.layout = Layout(np.outer(self.offsets, [0, 1]), self.size, int(abs(self.offsets).max()))
        inner = np.zeros(self.shape, dtype=bool)
        inner[tuple(slice(rim, side - rim) for rim, side in zip(rims, self.shape))] = True
        self.is_inner = inner.ravel()
        self._kept_chunks = list(self._chunks()) if process.numeric.varies_in_time else None

    def cells_of(self, states: np.ndarray) -> np.ndarray:
        offsets = states[self.process.free] - self._corner[:, None]
        return np.ravel_multi_index(tuple(offsets[self._axes]), self.shape)

    def states_of(self, cells: np.ndarray) -> np.ndarray:
        """A cell between the lattice's points, which no probability reaches, gets rounded counts."""
        lattice, origin = self.process.lattice, self.process.starts[:, :1]
        points = np.empty((len(self.shape), len(cells)), dtype=np.int64)
        points[self._axes] = np.unravel_index(cells, self.shape)
        points += self._corner[:, None]
        if len(points) == len(origin):  # every species is free
            return points
        return origin + np.rint(lattice.spread @ (points - origin[lattice.free])).astype(np.int64)

    def spread(self, vector: ProbabilityVector) -> np.ndarray:
        """The probability in each cell."""
        return np.bincount(self.cells_of(vector.states), vector.probabilities, self.size)

    def rates(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The rates, shaped (transitions, cells), and the cells whose states are impossible."""
        rates = np.empty((len(self.offsets), self.size))
        is_impossible = np.empty(self.size, dtype=bool)
        chunks: Iterable[tuple[slice, np.ndarray, np.ndarray]] = self._kept_chunks or self._chunks()
        for cells, states, in_play in chunks:
            chunk, stops = self.process.rates(states, time)
            np.multiply(chunk, in_play, out=rates[:, cells])
            is_impossible[cells] = stops & in_play
        return rates, is_impossible.nonzero()[0]

    def contents(self, p: np.ndarray) -> Contents:
        cells = np.flatnonzero(p > 0)
        states = self.states_of(cells)
        p = p[cells]
        is_alive = self.process.alive(states)
        is_kept = is_alive & self.is_inner[cells]
        has_escaped = is_alive & ~is_kept
        escaped = self.window.faces_passed(states[:, has_escaped][self.process.free]) @ p[has_escaped]
        return Contents(cells[is_kept], states[:, is_kept], p[is_kept], float(p[~is_alive].sum()), escaped)

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some cells, their states, and which of those can move."""
        for first in range(0, self.size, CHUNK):
            cells = slice(first, min(first + CHUNK, self.size))
            states = self.states_of(np.arange(cells.start, cells.stop))
            in_play = self.is_inner[cells] & self.process.numeric.allows(states) & self.process.alive(states)
            yield cells, states.astype(float), in_play
