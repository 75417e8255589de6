"""The driver that integrates the master equation: which kind of step to take, what it may lose, and when to give up.

The probability lost by truncation bounds the error in the probability of any event (Munsky and Khammash, 2006). So an
event of probability P has the relative error `tolerance` if the steps lose no more than tolerance * P in all.

A solution may cost at most `limits.MULTIPLICATIONS`. Rather than work for minutes and then refuse, the solver forecasts
the total cost after each step, from its recent pace, and refuses as soon as the forecast is above that limit. The same
forecast drives the progress bar. It has no effect on any number that is returned.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from momentlab import limits
from momentlab.core.numeric.schedule import Piece, between
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.errors import TooLarge
from momentlab.methods.common.explosion import LARGE_COUNT, check_explosion
from momentlab.methods.projection.states.generator import MAX_LU_CROSS_SECTION, cross_section
from momentlab.methods.projection.states.space import Process

from .krylov import KRYLOV_WORK, KrylovStepper
from .sliding_window import SlidingWindowStepper
from .step import MIN_LOSS, Step

# The bound on the error is accepted up to this multiple of the tolerance.
ERROR_BOUND_FACTOR = 10
# This many iterations of uniformisation cost as much as one Krylov step, if a cross-section has up to 100 states.
KRYLOV_BREAK_EVEN = 6000
# Falling survival shortens the steps of uniformisation. Each fall by a factor e costs about this many iterations.
ITERATIONS_PER_DECAY = 100
# The fastest exit rate times the time span may be at most this, or rounding of 1e-16 in each jump would add up.
MAX_JUMPS = 1e13
# With fewer states than this, in one or two species, it is cheap to allow a loss a million times smaller.
SMALL_SUPPORT = 2000
# The forecast of the cost can lead to a refusal only after this many multiplications, which take a few seconds.
MIN_WORK_TO_REFUSE = 4e9


class Snapshot(NamedTuple):
    """The solution at one time.

    Attributes
    ----------
    vector
        The distribution, given survival.
    log_survival
        The logarithm of the probability of survival.
    lost
        The sum over the steps of each one's loss, as a fraction of what survived that step.
    log_lost
        The logarithm of all the probability that has been lost, which bounds the error for any event.
    rounding
        The probability that rounding may have moved between metastable modes.
    took_krylov_steps
        Whether any step so far was a Krylov step.
    peak_states
        The largest number of states that have had probability at one time.
    """

    vector: ProbabilityVector
    log_survival: float = 0.0
    lost: float = 0.0
    log_lost: float = -math.inf
    rounding: float = 0.0
    took_krylov_steps: bool = False
    peak_states: int = 0

    def is_accurate_for(self, log_probability: float, tolerance: float) -> bool:
        """Whether the loss is within the relative tolerance for an event with this log probability."""
        return self.log_lost <= log_probability + math.log(ERROR_BOUND_FACTOR * tolerance)


def solve_forward(
    process: Process,
    start: ProbabilityVector,
    times: np.ndarray,
    tolerance: float,
    log_probability: Callable[[Snapshot], float] = lambda now: 0.0,
    log_probability_guess: float = 0.0,
    pieces: list[Piece] | None = None,
    bar: tqdm | None = None,
) -> list[Snapshot]:
    """The solution of the forward equation at each of `times`, accurate relative to the probability of some event.

    The function `log_probability` reads the logarithm of that probability from a snapshot. The first pass assumes the
    value `log_probability_guess`. If the event turns out to be rarer, the equation is solved again with a smaller loss.
    An event may be too rare for any pass, so the caller should check `Snapshot.is_accurate_for`.

    `pieces` are the spans of time inside which the rates have no switch. Time starts where the first does, which
    by default is at 0. `bar` shows the progress.
    """
    if len(times) > limits.TIMES:
        raise TooLarge(f"The master equation is solved at {limits.TIMES:,} times at most. Ask for fewer times.")
    pieces = pieces or process.numeric.pieces(times[-1])
    assumed = np.full(len(times), log_probability_guess)
    history: list[Snapshot] = []
    while True:
        try:
            solver = ForwardSolver(process, start, pieces, times[len(assumed) - 1], tolerance, bar)
            # An early loss is never made good, so it must be small compared with every later probability.
            smallest = np.minimum.accumulate(assumed[::-1])[::-1]
            history[: len(assumed)] = [solver.advance(*pair, len(times)) for pair in zip(times, smallest)]
        except TooLarge:  # if a later pass is too costly, the earlier one stands
            if not history:
                raise
            break
        found = np.array([log_probability(now) for now in history[: len(assumed)]])
        is_accurate = [now.is_accurate_for(log, tolerance) for now, log in zip(history, found)]
        is_inaccurate = (found < smallest) & np.logical_not(is_accurate)
        if not is_inaccurate.any():
            break
        # The probability that was found may be far too small, or 0, if the paths to the event were themselves
        # truncated. So the assumed probability is lowered by stages.
        lowered = np.maximum(found - 1, 3 * smallest + math.log(1e-20))
        lowered[lowered < math.log(MIN_LOSS)] = -np.inf
        assumed = np.where(is_inaccurate, lowered, assumed)[: np.flatnonzero(is_inaccurate)[-1] + 1]
    return history


class ForwardSolver:
    """One pass from the start of the first piece to the time `end`. `now` is the solution at the present `time`."""

    def __init__(
        self,
        process: Process,
        start: ProbabilityVector,
        pieces: list[Piece],
        end: float,
        tolerance: float,
        bar: tqdm | None,
    ) -> None:
        self.process = process
        self.now = Snapshot(start)
        self.time = self._begin = pieces[0].start
        self._end = end
        self._pieces = pieces[::-1]
        self._tolerance = tolerance
        self._bar = bar
        self._impossible = 0.0
        self._killing_rate = 0.0  # the average in the last step
        self._steps = 0
        self._work = 0.0
        self._recent_work = 0.0  # for the forecast of the cost, as is the next
        self._recent_time = 0.0
        self._sliding_window = SlidingWindowStepper(process, start)
        self._krylov = KrylovStepper(process, bar)

    def advance(self, until: float, log_probability: float, copies: int) -> Snapshot:
        """Step to the time `until`, with a loss that is small compared with an event of this log probability.

        `copies` is the number of snapshots that the caller will keep. They are refused if they would not fit in memory.
        """
        while self.time < until:
            while self._pieces[-1].end <= self.time:
                self._pieces.pop()
            piece = self._pieces[-1]
            stop = min(until, piece.end)
            step = self._step(piece, stop - self.time, log_probability)
            if not (piece.holds_for(self.now.vector.states) and piece.holds_for(step.vector.states)):
                # The pieces were cut for smaller counts, so the step may have missed a pulse. Cut them again.
                counts = np.hstack([self.now.vector.states, step.vector.states]).max(axis=1)
                self._pieces = between(self.process.numeric.pieces(self._end, counts), self.time, self._end)[::-1]
                continue
            self._accept(step, stop)
            if self.time < self._end:
                self._check_cost(piece)
        check_size(len(self.now.vector.probabilities), copies)
        return self.now

    def _step(self, piece: Piece, max_length: float, log_probability: float) -> Step:
        """A Krylov step if the rates are fixed and it would be the cheaper, and otherwise one in a sliding window."""
        vector = self.now.vector
        max_exit_rate = self._sliding_window.max_exit_rate
        while piece.steady and max_exit_rate:  # each Krylov step that fails lowers `max_length` for the next try
            length = min(max_length, self._krylov.max_length, 4 * (self.time - piece.start))
            if length * (max_exit_rate + ITERATIONS_PER_DECAY * self._killing_rate) < self._krylov_break_even():
                break
            if step := self._krylov.step(vector, piece.middle, length, self._max_loss(length, log_probability)):
                self.now = self.now._replace(took_krylov_steps=True)
                return step
        likely_length = min(max_length, 100 / max_exit_rate) if max_exit_rate else 0.0
        if piece.steady and len(vector.probabilities) < SMALL_SUPPORT and len(self.process.free) <= 2:
            # High moments need the far tails.
            log_probability = min(log_probability, self.now.log_survival + math.log(1e-6))
        max_loss = self._max_loss(likely_length, log_probability)
        step = self._sliding_window.step(vector, piece, self.time, max_length, max_loss)
        self._krylov.max_length += step.length / 4  # a Krylov step that failed is worth another try later
        return step

    def _krylov_break_even(self) -> float:
        """How many iterations of uniformisation cost as much as one Krylov step on the present states."""
        width = cross_section(self.now.vector.states[self.process.free])
        if width >= MAX_LU_CROSS_SECTION:
            return math.inf
        return self._krylov.relative_cost * KRYLOV_BREAK_EVEN * max(1, width / 100)

    def _max_loss(self, length: float, log_probability: float) -> float:
        """The fraction of the surviving probability that a step of this length may lose.

        Half of the tolerance is shared among the steps in proportion to their lengths. The other half is shared by a
        series that adds up to 1, so that even a very short step may lose something.
        """
        share = (length / (self._end - self._begin) + 20 / (self._steps + 21) ** 2) / 2
        rarity = math.exp(min(log_probability - self.now.log_survival, 0))
        return max(self._tolerance * share * rarity, MIN_LOSS)

    def _accept(self, step: Step, stop: float) -> None:
        """Move on to the end of a step, and add its losses and its work to the totals."""
        is_last = step.length >= stop - self.time
        self.time = stop if is_last else self.time + step.length
        self._impossible += step.impossible
        if self._impossible > self._tolerance and step.likeliest_impossible:
            explanation = (
                f"By t = {self.time:.4g} the probability of meeting that is above the tolerance, {self._tolerance:g}."
            )
            self.process.refuse_state(*step.likeliest_impossible, explanation)
        before = self.now
        log_lost = before.log_survival + math.log(step.lost_of_start + step.impossible)
        self.now = before._replace(
            vector=step.vector,
            log_survival=before.log_survival + step.log_survival,
            lost=before.lost + step.lost + step.impossible,
            log_lost=np.logaddexp(before.log_lost, log_lost),
            rounding=before.rounding + step.rounding,
            peak_states=max(before.peak_states, len(step.vector.probabilities)),
        )
        self._killing_rate = -step.log_survival / float(step.length)
        self._steps += 1
        self._work += step.work
        # These sums forget old steps, so that they cover about the last eighth of the work, and at least two steps.
        memory = max(1 - 8 * step.work / max(self._work, 1), 1 / 2)
        self._recent_work = memory * self._recent_work + step.work
        self._recent_time = memory * self._recent_time + step.length

    def _remaining_work(self, piece: Piece) -> float:
        """A forecast of the multiplications that are still needed: the recent pace, times the time that is left.

        The pace is the work for each unit of the model's time. It is averaged over several steps, so that one which was
        cut short or taken again does not decide the forecast. Three corrections follow.
        """
        # 1. After a switch the pace may be quite different, so the forecast for fixed rates stops at the next switch.
        #    With ten or more pieces to come, they are likely to be alike, and it runs to the end.
        stops_at_switch = piece.steady and len(self._pieces) < 10
        time_left = (min(piece.end, self._end) if stops_at_switch else self._end) - self.time
        pace = self._recent_work / max(self._recent_time, 1e-30 * time_left)

        # 2. A pace above the average so far is rising, as when the distribution spreads. It is expected to rise by the
        #    same factor again, up to threefold, or by less if less time is left than has passed.
        elapsed = self.time - self._begin
        rise = np.clip(pace * elapsed / max(self._work, 1), 1, 3)
        work = pace * time_left * rise ** (time_left / max(elapsed, time_left))

        # 3. If the piece is long enough for Krylov steps to take over, its cost no longer grows with its length. About
        #    six such steps will reach the end of each piece.
        iterations = (piece.end - self.time) * self._sliding_window.max_exit_rate
        if piece.steady and iterations > 2 * self._krylov_break_even():
            entries = len(self.now.vector.probabilities) * (len(self.process.numeric.jumps) + 1)  # of the generator
            work = min(work, 6 * len(self._pieces) * self._krylov.relative_cost * KRYLOV_WORK * entries)
        return float(work)

    def _check_cost(self, piece: Piece) -> None:
        """Update the progress bar, and refuse an explosion, too much rounding, or too high a forecast of the cost."""
        states = self.now.vector.states
        if states.max() > LARGE_COUNT and self._steps % 10 == 0:
            check_explosion(self.process.numeric, states[:, states.sum(axis=0).argmax()], piece.inside(self.time))
        expected = self._work + self._remaining_work(piece)
        if self._bar is not None:
            self._bar.total = max(expected, 1.0)
            self._bar.update(self._work - self._bar.n)
        jumps = self._sliding_window.max_exit_rate * (min(piece.end, self._end) - self.time) if piece.steady else 0.0
        if jumps > MAX_JUMPS and self.now.took_krylov_steps:  # until then, the rates may still be falling fast
            cause = f"its fastest rate has {jumps:.0e} jumps to go, over which rounding would add up"
        elif self._work > MIN_WORK_TO_REFUSE and expected > limits.MULTIPLICATIONS:
            cause = f"it has {states.shape[1]:,} states, and at this pace the rest would take minutes or more"
        else:
            return
        raise TooLarge(
            f"Reaching t = {self._end:g} is beyond the limits of the master equation: at t = {self.time:.3g} {cause}. "
            "Use an earlier time, or simulate."
        )


def check_size(states: int, times: int) -> None:
    """Refuse a solution with too many numbers to keep in memory."""
    if states * times > limits.SAMPLES:
        raise TooLarge(
            f"{states:,} states at {times:,} times is more than {limits.SAMPLES:,} numbers to keep. "
            "Ask for fewer times."
        )
