"""Short steps: choosing a box, a length and a rate for `uniformisation`, so that they follow the probability.

A step's work is that rate, times its length, times the number of states. Both the rate and the states are those of
the band that holds the probability, as in the sliding window of Wolf, Goel, Mateescu and Henzinger (2010). Probability
is lost in three ways: it is dropped below a cutoff, it escapes from the box, or it strays to a state that is too fast
for the rate. A step that loses too much is taken again, with the largest cause removed.
"""

import math

import numpy as np

from momentlab.core.numeric.schedule import EARLIEST, SLIVER, Piece
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.errors import TooLarge
from momentlab.methods.projection.states.growth import widened
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.states.window import Window

from . import varying_rates
from .box import Box, Contents
from .step import SMALLEST_LOSS, Step
from .uniformisation import Uniformiser

TICKS = (16, 1024)  # expected in a step: few while the band changes quickly, and at most so many as fill the cache
CHEAP_STEP = 1e7  # multiplications, which cost about as much as finding a step's size by trial
SMALL_BOX = 10_000  # cells: if all the states fit in so few, the box need not move
LARGE_BOX = 200_000  # cells, above which a box is given no room for later steps
MARGIN_CELLS = 144  # in one corner of the least margin: 12 by 12 for two species, and about 5 by 5 by 5 for three
ROOMIEST = 8  # the most by which a guess at the next step may multiply the cells round the band
CALM = 1.15  # a rise of the fastest rate in one step: with less, steps lengthen, and with its cube they shorten
SPARE_RATE = 1.04  # over the fastest rate that is expected: each 1% costs 1%, and a failed step 100%
ATTEMPTS = 300  # at one step: enough to shorten it, or to lower its cutoff, over the whole range of a float
AIM = 1 / 3  # of what a step may lose, which the cutoff is set to lose


class ShortSteps:
    """Takes steps, and remembers what worked. `fastest` is the band's fastest rate after the last one."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self.fastest = 0.0
        self._ticks = float(TICKS[0])
        self._headroom = 2.0  # the uniformisation rate over the fastest at a step's start
        self._cutoff = 1e-5  # below which a cell is dropped, as a share of what a step may lose
        self._smooth = math.inf  # the longest step over which changing rates are likely to be followed
        self._is_stiff = False
        least = np.maximum(MARGIN_CELLS ** (1 / len(process.free)), 2 * process.reach)
        self._least_margin = np.column_stack([least, least])  # below and above each free species
        self._margin = self._least_margin
        self._uniformiser: Uniformiser | None = None

    def step(self, vector: ProbabilityVector, piece: Piece, time: float, longest: float, allowed: float) -> Step:
        """Go on from `time`, inside one piece, for at most `longest`, and lose at most the share `allowed`."""
        work = 0.0
        for _ in range(ATTEMPTS):
            mover = self._uniformiser_for(vector)
            box = mover.box
            p = box.spread(vector)
            length = longest if piece.steady else min(longest, self._smooth)
            leaving = mover.fastest(piece, time, length)
            before = float(leaving[p > 0].max())
            rate = self._headroom * (before or 1 / length)
            if not self.fastest and leaving.max() * length * box.size * len(box.offsets) < CHEAP_STEP:
                rate = leaving.max() or rate
            elif before and not (self._is_stiff and not piece.steady):
                length = min(length, self._ticks / rate)
            # Cutting the Poisson law early saves little, and an extrapolation magnifies what is cut. The tail must
            # also shrink with the cutoff, when a step is mended.
            tail = min(1e-2 if piece.steady else 1e-5, 1e4 * self._cutoff) * allowed
            mover.prepare(rate, self._cutoff * allowed, tail)
            after: np.ndarray | None
            if piece.steady:
                after = mover.advance(p, piece.middle, length)
            else:
                after, length = self._while_rates_change(mover, p, piece, time, length, allowed)
            work += mover.work
            if after is None:
                continue

            contents = box.contents(after)
            step = _step_to(contents, mover, length, work)
            # After a steep decay, all that survives would come from the Poisson terms that were left out.
            if step.log_survival < min(-10, math.log(allowed) / 6) and contents.dead > 0.5:
                self.fastest = before
                self._ticks = rate * length / 4
                self._smooth = length / 4
            elif step.lost <= allowed or step.lost_of_start <= SMALLEST_LOSS or mover.impossible > 0.5:
                self._learn(vector, step, before, allowed, leaving[contents.cells])
                return step
            else:
                self._mend(vector, contents, mover, step, allowed)
        raise TooLarge(f"No step from t = {time:.6g} meets the tolerance. Is a rate infinite there?")

    def _while_rates_change(
        self, mover: Uniformiser, p: np.ndarray, piece: Piece, time: float, length: float, allowed: float
    ) -> tuple[np.ndarray | None, float]:
        """The probabilities after a step, or None if it was too long; and its length."""
        if self._is_stiff and varying_rates.suits_implicit(mover.box, allowed):
            self._smooth = math.inf
            return varying_rates.implicit(mover, p, piece, time, length, allowed)
        after, stretch, is_sure = varying_rates.extrapolated(mover, p, piece, time, length, allowed)
        if mover.impossible > 0.5:  # close in on the moment at which a rate goes wrong, for the message
            stretch, is_sure = 1 / 4, length < time / 100
        if stretch < 1 or length > self._smooth / 2:  # a step that was cut short says nothing of longer ones
            self._smooth = length * stretch
        if not is_sure and length > max(SLIVER * time, EARLIEST * piece.end):
            return None, length
        # The equation is stiff if many steps remain, each of which holds jumps but moves little of the probability.
        is_busy = piece.end - time > 20 * length and self.fastest * length > 1
        self._is_stiff = is_busy and abs(after - p).sum() < 0.1 and varying_rates.suits_implicit(mover.box, allowed)
        return after, length

    def _window_round(self, vector: ProbabilityVector, margin: np.ndarray) -> Window:
        """With a margin, shaped (free species, 2), on each side to which the counts can move."""
        jumps = self.process.numeric.jumps[:, self.process.free]
        can_move = np.column_stack([jumps.min(axis=0) < 0, jumps.max(axis=0) > 0])
        return Window.holding(self._extent(vector) + margin * can_move * [-1, 1]).within(self.process.bounds)

    def _extent(self, vector: ProbabilityVector) -> np.ndarray:
        """The least and the greatest count of each free species."""
        return np.column_stack([vector.states.min(axis=1), vector.states.max(axis=1)])[self.process.free]

    def _uniformiser_for(self, vector: ProbabilityVector) -> Uniformiser:
        """In the last box if it still fits, and otherwise in a new one with room for a few steps."""
        if self.process.bounds.volume <= SMALL_BOX:
            self._uniformiser = self._uniformiser or Uniformiser(Box(self.process, self.process.bounds))
            return self._uniformiser
        needed = self._window_round(vector, self._margin)
        roomy = self._window_round(vector, 2 * self._margin)
        if roomy.volume > LARGE_BOX:
            roomy = needed
        last = self._uniformiser
        if last is None or not last.box.window.holds(needed.corners).all() or last.box.window.volume > 2 * roomy.volume:
            last = self._uniformiser = Uniformiser(Box(self.process, roomy))
        return last

    def _mend(
        self, vector: ProbabilityVector, contents: Contents, mover: Uniformiser, step: Step, allowed: float
    ) -> None:
        """After a step that lost too much, remove the largest cause."""
        escaped = contents.escaped.sum()
        if mover.strayed > max(escaped, step.lost_of_start / 3):
            self._headroom *= 1.5
        elif escaped > step.lost_of_start / 3:
            wider = widened(mover.box.window, contents.escaped / escaped * min(step.lost, 1), allowed)
            self._margin = np.where(
                wider.corners != mover.box.window.corners, abs(wider.corners - self._extent(vector)), self._margin
            )
        else:
            self._cutoff *= max(AIM * allowed / step.lost, 1e-6)  # the loss is infinite if all was dropped

    def _learn(
        self, before: ProbabilityVector, step: Step, fastest_before: float, allowed: float, leaving: np.ndarray
    ) -> None:
        """Expect the next step to change the band about as much as this one did, for its length."""
        if not leaving.size:  # all is in impossible states, which is about to be refused
            return
        old, new = self._extent(before), self._extent(step.vector)
        if leaving.size > self.process.max_states:
            raise self.process.too_large(Window.holding(new))
        self.fastest = float(leaving.max())
        rise = max(self.fastest / (fastest_before or self.fastest or 1), 1)
        stretch = self._stretch(rise, ticks=step.length * self._headroom * fastest_before)
        self._ticks *= stretch
        self._headroom = SPARE_RATE * rise ** max(stretch, 1)
        self._cutoff = min(self._cutoff * min(AIM * allowed / step.lost, 10) / stretch, 1)

        advance = ((new - old) * [-1, 1]).clip(0)
        affordable = np.diff(new) * (ROOMIEST ** (1 / len(new)) - 1) / 2
        self._margin = np.maximum(
            self._least_margin + np.minimum(1.5 * stretch * advance, affordable), self._margin / 2
        )

    def _stretch(self, rise: float, ticks: float) -> float:
        """By what factor to lengthen the next step."""
        if rise > CALM**3 and self._ticks > TICKS[0]:
            return 0.7
        was_cut_short = ticks < 0.9 * self._ticks  # by a time that was asked for, or by changing rates
        if rise < CALM and not was_cut_short and self._ticks < TICKS[1]:
            return 2.0
        return 1.0


def _step_to(contents: Contents, mover: Uniformiser, length: float, work: float) -> Step:
    """The step that ends with these contents of the box."""
    alive = float(contents.probabilities.sum())
    lost = mover.dropped + mover.strayed + float(contents.escaped.sum())
    vector = ProbabilityVector(contents.states, contents.probabilities / (alive or 1))
    if alive == 0:
        return Step(vector, length, -math.inf, math.inf, lost, math.inf, mover.culprit, work)
    log_survival = -math.log1p(contents.dead / alive)  # keeps its digits, whichever of the two is tiny
    return Step(vector, length, log_survival, lost / alive, lost, mover.impossible / alive, mover.culprit, work)
