"""The chance of going from one state to another in a given time, to many digits however small it is.

With L above every rate of leaving, exp(h A) = exp(-L h) exp(h (A + L)), and the Taylor series of the second
factor has no negative term: this is uniformisation. It is summed until no state's probability is changing,
relative to its own size, so an absolute tolerance never enters.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.schedule import Piece
from momentlab.core.numeric.structure import Lattice
from momentlab.errors import TooLarge
from momentlab.methods.common.compiling import compiled
from momentlab.methods.common.states import Space, Window, always

from .box import Box, Domain

NEGLIGIBLE = 1e-13  # a term's share of a probability, at which the series stops
SETTLED = 1e-9  # change of the logarithm, from one window or one halving of the time step to the next
ROUGH = 1e-4  # what will do at the last halving: a rate such as sqrt(t) defeats the extrapolation
HALVINGS = 10  # of the time step, where the rates vary
RESCALE = 2.0**300  # the sum is divided by this, exactly, whenever it passes its square
SEARCHED = 10_000  # states round a step, after which no way to make it is likely to be found
MOST_WORK = 2e10  # multiplications for one series: some ten seconds


class Chance(NamedTuple):
    log: float  # minus infinity if the step is impossible
    impossible_rates: float = 0.0  # the chance of being, at the end, where a negative rate was taken as 0


@compiled(nogil=True)
def _series(moves: np.ndarray, stays: np.ndarray, offsets: np.ndarray, ticks: float, total: np.ndarray) -> int:
    """Replace `total` by the sum of ticks^k P^k total / k!. Returns how often that was divided by RESCALE."""
    size = len(total)
    term = total.copy()
    following = np.empty(size)
    rescalings = 0
    k = 0
    while True:
        k += 1
        for cell in range(size):
            following[cell] = stays[cell] * term[cell]
        for j, offset in enumerate(offsets):
            source = uint64(max(-offset, 0))
            target = uint64(max(offset, 0))
            for cell in range(uint64(size - abs(offset))):
                following[target + cell] += moves[j, source + cell] * term[source + cell]
        changing = 0
        large = 0
        for cell in range(size):
            term[cell] = following[cell] * (ticks / k)
            total[cell] += term[cell]
            changing += term[cell] > NEGLIGIBLE * total[cell]
            large += total[cell] > RESCALE**2
        if not changing:
            return rescalings
        if large:
            term /= RESCALE
            total /= RESCALE
            rescalings += 1


def log_chance(
    numeric: NumericModel, lattice: Lattice, before: np.ndarray, after: np.ndarray, pieces: list[Piece], most: int
) -> Chance:
    """From the state `before`, at the start of the first piece of time, to `after` at the end of the last."""
    change = after - before
    never_rises = numeric.jumps.max(axis=0) <= 0
    never_falls = numeric.jumps.min(axis=0) >= 0
    off_lattice = (lattice.nearest(before, after[lattice.free, None])[:, 0] != after).any()
    if off_lattice or (change[never_rises] > 0).any() or (change[never_falls] < 0).any():
        return Chance(-math.inf)

    # A count that moves one way stays between its two ends. The others may stray beyond them.
    ends = np.column_stack([before, after])[lattice.free]
    strays = ~(never_rises | never_falls)[lattice.free]
    margin = abs(change[lattice.free]).sum() + 3 * np.sqrt(ends.max(axis=1)) + 2 * abs(numeric.jumps).max()
    domain = Domain(numeric, lattice, before[:, None], always, most)
    earlier = math.nan
    while True:
        window = Window.holding(ends, (margin * strays)[:, None])
        route = _Route(Box(domain, window), before, after, strays)
        log = route.log_chance(pieces)
        if log == -math.inf:
            _check_no_way(numeric, lattice, window, before, after, pieces, route.has_strayed)
        if not route.has_strayed or abs(log - earlier) < SETTLED + route.rounding:
            return Chance(log, route.impossible_rates)
        earlier = log
        margin *= 1.6


def _check_no_way(
    numeric: NumericModel,
    lattice: Lattice,
    window: Window,
    before: np.ndarray,
    after: np.ndarray,
    pieces: list[Piece],
    is_cut: bool,
) -> None:
    """A chance of 0 may be underflow, or only say that the way lies outside the window."""
    for piece in pieces:
        space = Space(numeric, lattice, window, before[:, None], most=np.inf, time=(piece.start + piece.end) / 2)
        if space.locate(after[:, None])[0] >= 0:
            raise TooLarge("Its chance is above 0, but too small for a float, beside that of other states.")
    if is_cut and window.volume > SEARCHED:
        raise TooLarge(f"It is impossible, or needs a detour beyond the {window.volume:,.0f} states round its ends.")


class _Route:
    """The ways from one state to another inside a box."""

    def __init__(self, box: Box, before: np.ndarray, after: np.ndarray, strays: np.ndarray) -> None:
        self._box = box
        self._first, self._last = box.cells_of(np.column_stack([before, after]))
        cells = np.arange(box.size)
        self._states = box.states_of(cells)
        self._in_play = box.in_play(cells, self._states)
        passed = box.window.faces_passed(self._states[box.domain.lattice.free])[:-1]
        may_return = ~passed[np.tile(~strays, 2)].any(axis=0)
        self._beyond = ~self._in_play & may_return
        self.has_strayed = False
        self.rounding = 0.0  # in the logarithm
        self.impossible_rates = 0.0

    def log_chance(self, pieces: list[Piece]) -> float:
        """Where the rates vary, they are frozen at the midpoints of ever shorter steps.

        That rule is symmetric in time, so its error has only even powers of the step, and Romberg's
        extrapolation removes them in turn.
        """
        table = [self._with_frozen_rates(pieces, 1)]
        if all(piece.steady for piece in pieces):
            return table[0]
        for halving in range(1, HALVINGS + 1):
            row = [self._with_frozen_rates(pieces, 2**halving)]
            for power, coarse in enumerate(table, 1):
                if math.isfinite(coarse):
                    row.append(row[-1] + (row[-1] - coarse) / (4**power - 1))
            allowed = (SETTLED if halving < HALVINGS else ROUGH) + self.rounding
            if halving > 1 and (row[-1] == table[-1] or abs(row[-1] - table[-1]) < allowed):
                return row[-1]
            table = row
        raise TooLarge("The rates change too sharply in it for its chance to be found.")

    def _with_frozen_rates(self, pieces: list[Piece], steps: int) -> float:
        p = np.zeros(self._box.size)
        p[self._first] = 1
        log_factor = 0.0
        for piece in pieces:
            count = 1 if piece.steady else steps
            length = (piece.end - piece.start) / count
            for k in range(count):
                log_factor += self._step(p, piece.start + (k + 0.5) * length, length)
        self.impossible_rates = float(p[self._faulty].sum() * math.exp(min(log_factor, 0)))
        return log_factor + math.log(p[self._last]) if p[self._last] > 0 else -math.inf

    def _step(self, p: np.ndarray, time: float, length: float) -> float:
        """Move p on in place, less a factor whose logarithm is returned."""
        numeric = self._box.domain.numeric
        rates = numeric.rates(self._states, time)
        faults = numeric.faults(self._states, rates)
        self._faulty = faults.any(axis=0) & self._in_play
        rates = np.where(self._in_play & ~faults, rates, 0)
        leaving = rates.sum(axis=0)
        clock = 1.02 * leaving.max() or 1.0  # a little above, so that the chain has no period
        if clock * length * rates.size > MOST_WORK:
            raise TooLarge(f"Its rates, of up to {leaving.max():.3g}, are too fast to follow for so long.")
        # What can never reach the end is dropped, or it would outweigh what can by more than a float's range.
        is_useful = self._in_play if numeric.varies_in_time else leaving > 0
        stays = np.where(is_useful, 1 - leaving / clock, 0)
        stays[self._last] = 1 - leaving[self._last] / clock
        ticks = clock * length
        log_factor = _series(rates / clock, stays, self._box.offsets, ticks, p) * math.log(RESCALE) - ticks
        self.rounding += 1e-15 * ticks
        self.has_strayed |= bool(p[self._beyond].any())
        largest = p.max()
        p /= largest
        return log_factor + math.log(largest)
