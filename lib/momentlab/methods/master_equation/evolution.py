"""Following a distribution through time: which kind of step to take, what it may lose, and when to give up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from momentlab import limits
from momentlab.core.numeric.schedule import Piece
from momentlab.errors import TooLarge
from momentlab.methods.common.checks import LARGE_COUNT, check_explosion
from momentlab.methods.common.rate_equations import is_near, path
from momentlab.methods.common.states import refuse_state

from .box import Cloud, Domain, Step
from .flows import WIDE, cross_section
from .long_steps import COST, LongSteps
from .short_steps import ShortSteps
from .varying_steps import VaryingSteps

LONG = 6000  # ticks of the uniformised chain that cost as much as a long step
NARROW = 100  # states in a cross-section, above which a long step costs more in proportion
LONG_STEPS = 6  # that a long time usually takes
MOST_TICKS = 1e13  # in the whole time: rounding in each, of 1e-16, would add up
SMALL = 2000  # states: so few, of one or two species, are cheap to follow far into their tails, which high moments need
TIGHTER = 1e-6  # by this factor
FINEST = 1e-280  # a loss that can still be told from underflow
POPULATED = 1e-6  # probability near a mode, from which long steps can see it
CAREFUL_WORK = 2e10  # multiplications that may go into waiting for a mode to fill
FEW_PIECES = 10
RISE = 3  # the most by which the pace of work is expected to rise
TRIAL = 4e9  # multiplications, a few seconds, before the pace so far says much about the rest


@dataclass(frozen=True)
class Care:
    """For a process that nearly always dies, so that what is dropped early may be all that survives.

    `log_survival` is a lower bound on the survival at the end. `modes` are states, as columns, where the
    process may last. Until each has some probability, tiny numbers must keep their digits.
    """

    log_survival: float
    modes: Sequence[np.ndarray]


def chance_near(cloud: Cloud, mode: np.ndarray) -> float:
    return float(cloud.probabilities[is_near(cloud.states, mode, deviations=2)].sum())


def is_populated(cloud: Cloud, mode: np.ndarray) -> bool:
    return chance_near(cloud, mode) > POPULATED


class Evolution:
    """The distribution `cloud` at the present `time`, given that the process is alive.

    `lost` adds up each step's loss as a share of what survived that step. `bound` also allows that all
    which was lost survives, so without deaths the two are the same.
    """

    def __init__(
        self, domain: Domain, cloud: Cloud, end: float, tolerance: float, bar: tqdm, care: Care | None = None
    ) -> None:
        self.domain = domain
        self.cloud = cloud
        self.time = 0.0
        self.log_survival = 0.0
        self.lost = 0.0
        self.bound = 0.0
        self.rounding = 0.0
        self.took_long_steps = False
        self._end = end
        self._tolerance = tolerance
        self._bar = bar
        self._care = care
        self._impossible = 0.0
        self._steps = 0
        self._work = 0.0
        self._recent_work = 0.0
        self._recent_time = 0.0
        self._pieces = domain.numeric.pieces(end)[::-1]
        self._short = ShortSteps(domain)
        self._long = LongSteps(domain, bar)
        self._varying = VaryingSteps(domain)
        if not domain.numeric.varies_in_time:  # refuse at once what grows without bound
            path(domain.numeric.model, cloud.states[:, cloud.probabilities.argmax()], end)

    def advance(self, until: float) -> None:
        while self.time < until:
            while self._pieces[-1].end <= self.time:
                self._pieces.pop()
            piece = self._pieces[-1]
            stop = min(until, piece.end)
            step = self._step(piece, stop - self.time)
            self._take(step, stop)
            self._check_cost(step, piece)

    def _step(self, piece: Piece, longest: float) -> Step:
        if not piece.steady:
            return self._varying.step(self.cloud, piece, self.time, longest, self._allowed(longest / 10))
        moment = (piece.start + piece.end) / 2
        while self._may_take_long_steps():
            length = min(longest, self._long.longest, 4 * (self.time - piece.start))
            if length * self._short.fastest < self._long_ticks:
                break
            if step := self._long.step(self.cloud, moment, length, self._allowed(length)):
                self.took_long_steps = True
                return step
        expected = min(longest, 100 / self._short.fastest) if self._short.fastest else 0.0
        allowed = self._allowed(expected)
        if len(self.cloud.probabilities) < SMALL and len(self.domain.lattice.free) <= 2:
            allowed *= TIGHTER
        step = self._short.step(self.cloud, moment, longest, max(allowed, FINEST))
        self._long.longest += step.length / 4  # a long step that failed is worth another try later
        return step

    @property
    def _long_ticks(self) -> float:
        return LONG * max(1, cross_section(self.cloud.states[self.domain.lattice.free]) / NARROW)

    def _is_careful(self) -> bool:
        if self._care is None:
            return False
        modes = self._care.modes
        return not modes or not all(is_populated(self.cloud, mode) for mode in modes)

    def _may_take_long_steps(self) -> bool:
        return not self._is_careful() and cross_section(self.cloud.states[self.domain.lattice.free]) < WIDE

    def _allowed(self, length: float) -> float:
        """Half the tolerance is shared out by time, and half by a series over the steps that adds up to 1."""
        by_steps = 20 / (self._steps + 21) ** 2
        allowed = self._tolerance * (length / self._end + by_steps) / 2
        if self._care and self._is_careful():
            # A loss is harmless if it is small beside what will survive, or beside what each mode holds already.
            will_survive = math.exp(min(self._care.log_survival - self.log_survival, 0))
            held = min((chance_near(self.cloud, mode) for mode in self._care.modes), default=0.0)
            allowed *= max(will_survive, held)
        return allowed

    def _take(self, step: Step, stop: float) -> None:
        is_last = step.length >= stop - self.time
        self.time = stop if is_last else self.time + step.length
        self._impossible += step.impossible
        if self._impossible > self._tolerance and step.culprit:
            chance = f"By t = {self.time:.4g} the chance of meeting that is above the tolerance, {self._tolerance:g}."
            refuse_state(self.domain.numeric, *step.culprit, chance)
        lost = step.lost + step.impossible
        self.cloud = step.cloud
        self.log_survival += step.log_survival
        self.lost += lost
        self.bound = min(self.bound * math.exp(min(-step.log_survival, 700)) + lost, 1.0)
        self.rounding += step.rounding
        self._steps += 1
        self._work += step.work
        # Each step counts twice as much as the one before, so that one cut short by a switch does not set the pace.
        self._recent_work = self._recent_work / 2 + step.work
        self._recent_time = self._recent_time / 2 + step.length

    def _work_to_go(self, piece: Piece) -> float:
        if self._care and self._care.modes and self._is_careful():  # it may become cheap at any moment
            return self._work * limits.MULTIPLICATIONS / CAREFUL_WORK
        # After a lone switch the pace may be quite another, but many pieces are likely to be alike.
        is_lone = piece.steady and len(self._pieces) < FEW_PIECES
        time_left = (piece.end if is_lone else self._end) - self.time
        pace = self._recent_work / self._recent_time
        # A pace above the average so far is a rising one, and will probably rise as much again.
        rise = np.clip(pace * self.time / max(self._work, 1), 1, RISE)
        work = pace * time_left * rise ** min(time_left / self.time, 1)
        is_long = (piece.end - self.time) * self._short.fastest > 2 * self._long_ticks
        if piece.steady and is_long and self._may_take_long_steps():
            moves = len(self.cloud.probabilities) * (len(self.domain.numeric.jumps) + 1)
            work = min(work, len(self._pieces) * LONG_STEPS * COST * moves)
        return float(work)

    def _check_cost(self, step: Step, piece: Piece) -> None:
        """Refuse as soon as the present pace shows that the end is out of reach."""
        states = self.cloud.states
        if states.max() > LARGE_COUNT and self._steps % 10 == 0:
            check_explosion(self.domain.numeric, states[:, states.sum(axis=0).argmax()], piece.inside(self.time))
        expected = self._work + self._work_to_go(piece)
        self._bar.total = max(expected, 1.0)
        self._bar.update(step.work)
        ticks = self._short.fastest * (piece.end - self.time) if piece.steady else 0.0
        if ticks > MOST_TICKS and self.took_long_steps:  # before those, the rates may still be falling fast
            cause = f"its fastest rate has {ticks:.0e} jumps to go, over which rounding would add up"
        elif self._work > TRIAL and expected > limits.MULTIPLICATIONS:
            cause = f"it has {states.shape[1]:,} states, and at this pace the rest would take minutes or more"
        else:
            return
        raise TooLarge(
            f"Reaching t = {self._end:g} is beyond the limits of the master equation: at t = {self.time:.3g} {cause}. "
            "Use an earlier time, or simulate."
        )
