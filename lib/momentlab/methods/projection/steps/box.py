"""A window of states as a dense array of cells, in which a jump is a fixed offset, and the way that it is moved."""

import math
from typing import NamedTuple

import numpy as np

from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.methods.projection.states.growth import enlarge_leaking_faces
from momentlab.methods.projection.states.space import CELLS_PER_STATE, Process
from momentlab.methods.projection.states.window import Window

# The rows of a box with fewer cells than this are so short that it is quicker to treat them all as one row.
SINGLE_ROW_CELLS = 5000
# If every possible state fits in this many cells, the box need not move.
SMALL_BOX_CELLS = 10_000
# A box with more cells than this is given no extra margin for later steps.
LARGE_BOX_CELLS = 200_000
# The smallest margin has this many cells in each corner: 12 by 12 in two species, and about 5 by 5 by 5 in three.
MIN_CORNER_CELLS = 144
# The margin for the predicted movement of the support may multiply the number of cells by at most this factor.
MAX_MARGIN_FACTOR = 8


class BoxContents(NamedTuple):
    """The probability in a box, sorted by where it is.

    `cells`, `states` and `probabilities` describe the living states inside the window that have some probability.
    `dead` is the total in dead states, and `escaped` has the total beyond each face of the window.
    """

    cells: np.ndarray
    states: np.ndarray
    probabilities: np.ndarray
    dead: float
    escaped: np.ndarray


class Box:
    """The cells of a window, numbered row by row, with its longest side along the rows.

    Transition j takes cell k to cell k + offsets[j]. With `width` cells to a row, that is a move of `moves[j, 0]` rows
    and `moves[j, 1]` columns, and `row_reach` is the longest move in rows. `bandwidth` is the largest offset that there
    would be if the cells were numbered column by column.

    The window is padded on every side, to the depth of the longest jump, with cells that catch whatever leaves it.
    Every rate is 0 in the padding, and in a dead or an impossible state, so the probability that arrives there stays to
    be counted.
    """

    def __init__(self, process: Process, window: Window) -> None:
        self.process = process
        self.window = window
        self._axes = np.argsort(window.sides, kind="stable")
        self._corner = window.low - process.max_jump
        shape = (window.sides + 2 * process.max_jump)[self._axes]
        if shape.prod(dtype=float) > 2 * CELLS_PER_STATE * max(process.max_states, 2**15):  # twice, for the margins
            raise process.too_large(window)
        self.shape = tuple(shape.tolist())
        self.size = int(shape.prod())
        self.width = self.shape[-1]
        jumps = process.numeric.jumps[:, process.free][:, self._axes]
        self.offsets = jumps @ np.cumprod([1, *self.shape[:0:-1]])[::-1]
        self.moves = np.column_stack([(self.offsets - jumps[:, -1]) // self.width, jumps[:, -1]])
        self.bandwidth = int(abs(self.moves @ [1, self.size // self.width]).max())
        if self.size < SINGLE_ROW_CELLS:
            self.width, self.moves = self.size, np.outer(self.offsets, [0, 1])
        self.row_reach = int(abs(self.moves[:, 0]).max())
        interior = np.ones(window.sides[self._axes], dtype=bool)
        self.is_interior = np.pad(interior, process.max_jump[self._axes, None]).ravel()
        self._kept_states = self._states() if process.numeric.varies_in_time else None  # fixed rates are found once
        self._last_time = math.nan

    def cells_of(self, states: np.ndarray) -> np.ndarray:
        """The cell of each of some states, shaped (species, n)."""
        offsets = states[self.process.free] - self._corner[:, None]
        return np.ravel_multi_index(tuple(offsets[self._axes]), self.shape)

    def states_of(self, cells: np.ndarray) -> np.ndarray:
        """The state in each cell. A cell that conservation laws rule out is never reached, and is rounded."""
        lattice, origin = self.process.lattice, self.process.starts[:, :1]
        points = np.empty((len(self.shape), len(cells)), dtype=np.int64)
        points[self._axes] = np.unravel_index(cells, self.shape)
        points += self._corner[:, None]
        if len(points) == len(origin):  # every species is free
            return points
        return origin + np.rint(lattice.link_matrix @ (points - origin[lattice.free])).astype(np.int64)

    def to_cells(self, vector: ProbabilityVector) -> np.ndarray:
        """A distribution as a dense array, with the probability in each cell."""
        return np.bincount(self.cells_of(vector.states), vector.probabilities, self.size)

    def rates(self, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The propensities, shaped (transitions, cells); each cell's exit rate; and the cells that are impossible.

        The same time is often asked for several times in a row, so the last answer is kept.
        """
        if time != self._last_time:
            states, can_jump = self._kept_states or self._states()
            rates, is_impossible = self.process.rates(states, time)
            rates *= can_jump
            self._last_rates = rates, rates.sum(axis=0), np.flatnonzero(is_impossible & can_jump)
            self._last_time = time
        return self._last_rates

    def contents(self, p: np.ndarray) -> BoxContents:
        """Sort the probabilities `p`, of which there is one for each cell."""
        cells = np.flatnonzero(p > 0)
        states = self.states_of(cells)
        p = p[cells]
        is_alive = self.process.alive(states)
        is_kept = is_alive & self.is_interior[cells]
        has_escaped = is_alive & ~is_kept
        escaped = self.window.faces_crossed(states[:, has_escaped][self.process.free]) @ p[has_escaped]
        return BoxContents(cells[is_kept], states[:, is_kept], p[is_kept], float(p[~is_alive].sum()), escaped)

    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        """The state in every cell, as floats, and whether the process can jump from it."""
        states = self.states_of(np.arange(self.size))
        return states.astype(float), self.is_interior & self.process.numeric.allows(states) & self.process.alive(states)


class SlidingBox:
    """A box that follows the support, with a margin into which the probability can move during a step."""

    def __init__(self, process: Process, start: ProbabilityVector) -> None:
        self.process = process
        min_margin = np.maximum(MIN_CORNER_CELLS ** (1 / len(process.free)), 2 * process.max_jump)
        self._margin = self._min_margin = np.column_stack([min_margin, min_margin])  # below and above each free species
        self._box = Box(process, self._windows_around(start)[1])

    def around(self, vector: ProbabilityVector) -> Box:
        """A box for a step from `vector`. The last box is used again, unless it is too small or far too large."""
        needed, generous = self._windows_around(vector)
        if not self._box.window.contains(needed.corners).all() or self._box.window.volume > 2 * generous.volume:
            self._box = Box(self.process, generous)
        return self._box

    def widen(self, vector: ProbabilityVector, leaks: np.ndarray, max_loss: float) -> None:
        """Widen the margin at the faces through which a step from `vector` lost too much."""
        window = self._box.window
        wider = enlarge_leaking_faces(window, leaks, max_loss).corners
        self._margin = np.where(wider != window.corners, abs(wider - self._extent(vector)), self._margin)

    def predict(self, before: ProbabilityVector, after: ProbabilityVector, length_factor: float) -> None:
        """Set the margin for a step `length_factor` times as long as the one that led from `before` to `after`.

        The support may advance 1.5 times as fast as it did in that step. The margin shrinks by at most a half.
        """
        old, new = self._extent(before), self._extent(after)
        advance = ((new - old) * [-1, 1]).clip(0)
        affordable = np.diff(new) * (MAX_MARGIN_FACTOR ** (1 / len(new)) - 1) / 2
        predicted = self._min_margin + np.minimum(1.5 * length_factor * advance, affordable)
        self._margin = np.maximum(predicted, self._margin / 2)

    def _windows_around(self, vector: ProbabilityVector) -> tuple[Window, Window]:
        """A window with the margin that one step needs, and one with twice that margin unless it would be too large."""
        bounds = self.process.bounds
        if bounds.volume <= SMALL_BOX_CELLS:
            return bounds, bounds
        jumps = self.process.numeric.jumps[:, self.process.free]
        outwards = np.column_stack([jumps.min(axis=0) < 0, jumps.max(axis=0) > 0]) * [-1, 1]
        extent = self._extent(vector)
        needed = Window.enclosing(extent + self._margin * outwards).clipped_to(bounds)
        generous = Window.enclosing(extent + 2 * self._margin * outwards).clipped_to(bounds)
        return needed, generous if generous.volume <= LARGE_BOX_CELLS else needed

    def _extent(self, vector: ProbabilityVector) -> np.ndarray:
        """The least and the greatest count of each free species on the support, shaped (free species, 2)."""
        return np.array([(vector.states[i].min(), vector.states[i].max()) for i in self.process.free])
