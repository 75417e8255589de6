"""The sliding window method (Wolf, Goel, Mateescu and Henzinger, 2010): uniformisation in a box that moves.

The support is the set of states that hold more than a negligible probability. The work of a step is the uniformisation
rate, times the length of the step, times the number of states. To keep the work low, both the rate and the box are
chosen to suit the support alone, and the price is that a step loses some probability.

As in an adaptive ODE solver, there is one loop: try a step, and accept it if its loss is small enough. Probability is
lost in three ways, and one setting controls each of them:

    Probability is lost when it     Setting      After a rejected step     After an accepted step
    escapes from the box            the margin   widened where it escaped  set by how far the support advanced
    enters a state whose exit rate  the rate     multiplied by 1.5         set by how much the largest exit rate rose
      is above the rate
    falls below the cutoff          the cutoff   lowered                   aimed at a third of the permitted loss

A rejected step changes only one setting, the main cause of its loss. Steps are kept short enough for each to be a good
guide to the next, and a step in which nearly everything dies is taken again with a shorter length.

Two parts of the work are in other files: `box.SlidingBox` chooses the margin, and `varying_rates.BoxSolver` solves the
equation inside the box.
"""

import math

import numpy as np

from momentlab.core.numeric.schedule import Piece
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.errors import TooLarge
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.states.window import Window

from .box import BoxContents, SlidingBox
from .step import MIN_LOSS, Step
from .uniformisation import Uniformiser
from .varying_rates import BoxSolver

# The mean number of iterations in a step stays roughly between these. It is small while the support changes fast.
# Otherwise it is so large that the extra iterations for the tail of the Poisson distribution cost little.
ITERATION_RANGE = (16, 1024)
# Steps lengthen if the largest exit rate rose by less than this factor, and shorten if it rose by more than its cube.
MILD_RATE_RISE = 1.15
# This many multiplications cost about as much as finding the size of a step by trial and error.
CHEAP_STEP_WORK = 1e7
# This many attempts are enough to shorten a step, or to lower its cutoff, over the whole range of a float.
MAX_ATTEMPTS = 300


class SlidingWindowStepper:
    """Takes steps, and carries the settings from each step to the next.

    `max_exit_rate` is the largest exit rate on the support after the last step, and 0 before the first.
    """

    def __init__(self, process: Process, start: ProbabilityVector) -> None:
        self.process = process
        self.max_exit_rate = 0.0
        self._sliding_box = SlidingBox(process, start)
        self._solver = BoxSolver()
        self._rate_factor = 2.0  # the uniformisation rate, divided by the largest exit rate at the start of a step
        self._cutoff = 1e-5  # as a fraction of what a step may lose
        self._iterations = float(ITERATION_RANGE[0])  # the length of a step, times the uniformisation rate

    def step(self, vector: ProbabilityVector, piece: Piece, time: float, max_length: float, max_loss: float) -> Step:
        """One step from the distribution `vector` at `time`, inside one `piece` of time.

        The step lasts for at most `max_length`, and loses at most the fraction `max_loss` of the probability.
        """
        work = 0.0
        for _ in range(MAX_ATTEMPTS):
            box = self._sliding_box.around(vector)
            p = box.to_cells(vector)
            length, exit_rates = self._solver.plan(box, piece, time, max_length, max_loss)
            max_rate_before = float(exit_rates[p > 0].max())
            rate, length = self._rate_and_length(max_rate_before, exit_rates, length)
            # A short Poisson tail saves little work, and when the rates change the extrapolation magnifies its loss.
            # The tail must also shrink with the cutoff, when a rejected step is taken again.
            tail = min(1e-2 if piece.steady else 1e-5, 1e4 * self._cutoff) * max_loss
            uniformiser = Uniformiser(box, rate, exit_rates, self._cutoff * max_loss, tail)
            after, length = self._solver.advance(uniformiser, p, piece, time, length, max_loss, self.max_exit_rate)
            work += uniformiser.work
            if after is None:  # the solver did not converge, and will plan a shorter step
                continue

            contents = box.contents(after)
            step = _step_from_contents(contents, uniformiser, length, work)
            if step.log_survival < min(-10, math.log(max_loss) / 6) and contents.dead > 0.5:
                # After so steep a decay, the true survivors are in the Poisson terms that were left out.
                self.max_exit_rate = max_rate_before
                self._iterations = rate * length / 4
                self._solver.is_stiff = False
            elif step.lost <= max_loss or step.lost_of_start <= MIN_LOSS or uniformiser.impossible > 0.5:
                self._after_acceptance(vector, step, max_loss, max_rate_before, exit_rates[contents.cells])
                return step
            else:
                self._after_rejection(vector, step, max_loss, uniformiser.lost_to_fast_states, contents.escaped)
        raise TooLarge(f"No step from t = {time:.6g} meets the tolerance. Is a rate infinite there?")

    def _rate_and_length(self, max_exit_rate: float, exit_rates: np.ndarray, max_length: float) -> tuple[float, float]:
        """The uniformisation rate and the length for a step.

        `max_exit_rate` is the largest on the support, and `exit_rates` has that of every cell. If it is cheap to do so,
        the first step covers all of `max_length` at the largest rate in the whole box, which cannot be too low.
        """
        rate = self._rate_factor * (max_exit_rate or 1 / max_length)
        work_in_one_go = exit_rates.max() * max_length * exit_rates.size * len(self.process.numeric.jumps)
        if not self.max_exit_rate and work_in_one_go < CHEAP_STEP_WORK:
            return exit_rates.max() or rate, max_length
        if self._solver.is_stiff or not max_exit_rate:
            return rate, max_length
        return rate, min(max_length, self._iterations / rate)

    def _after_rejection(
        self, vector: ProbabilityVector, step: Step, max_loss: float, too_fast: float, escaped: np.ndarray
    ) -> None:
        """Raise the rate, widen the margin or lower the cutoff, whichever was to blame for the loss.

        `too_fast` is the probability that was lost to fast states, and `escaped` has that lost through each face.
        """
        if too_fast > max(escaped.sum(), step.lost_of_start / 3):
            self._rate_factor *= 1.5
        elif escaped.sum() > step.lost_of_start / 3:
            self._sliding_box.widen(vector, escaped / escaped.sum() * min(step.lost, 1), max_loss)
        else:
            self._cutoff *= max(max_loss / 3 / step.lost, 1e-6)  # the loss is infinite if everything was dropped

    def _after_acceptance(
        self, before: ProbabilityVector, step: Step, max_loss: float, max_rate_before: float, exit_rates: np.ndarray
    ) -> None:
        """Choose the settings for the next step, expecting it to change the support about as fast as this one did.

        `exit_rates` are those on the new support, and `max_rate_before` was the largest on the old support.
        """
        if not exit_rates.size:  # all the probability is in impossible states, and the caller is about to refuse
            return
        if exit_rates.size > self.process.max_states:
            raise self.process.too_large(Window.enclosing(step.vector.states[self.process.free]))
        self.max_exit_rate = float(exit_rates.max())
        rise = max(self.max_exit_rate / (max_rate_before or self.max_exit_rate or 1), 1)

        # A step may have been cut short by a time that was asked for, or by changing rates.
        was_cut_short = step.length * self._rate_factor * max_rate_before < 0.9 * self._iterations
        length_factor = 1.0
        if rise > MILD_RATE_RISE**3 and self._iterations > ITERATION_RANGE[0]:
            length_factor = 0.7
        elif rise < MILD_RATE_RISE and self._iterations < ITERATION_RANGE[1] and not was_cut_short:
            length_factor = 2.0
        self._iterations *= length_factor

        self._sliding_box.predict(before, step.vector, length_factor)
        # A rate that is 4% higher than predicted costs 4% more work, whereas a rejected step costs 100%.
        self._rate_factor = 1.04 * rise ** max(length_factor, 1)
        self._cutoff = min(self._cutoff * min(max_loss / 3 / step.lost, 10) / length_factor, 1)


def _step_from_contents(contents: BoxContents, uniformiser: Uniformiser, length: float, work: float) -> Step:
    """The step that ends with these contents of the box."""
    alive = float(contents.probabilities.sum())
    lost = uniformiser.dropped + uniformiser.lost_to_fast_states + float(contents.escaped.sum())
    vector = ProbabilityVector(contents.states, contents.probabilities / (alive or 1))
    likeliest = uniformiser.likeliest_impossible
    if alive == 0:
        return Step(vector, length, -math.inf, math.inf, lost, math.inf, likeliest, work)
    log_survival = -math.log1p(contents.dead / alive)  # keeps its digits, whichever of the two is tiny
    return Step(vector, length, log_survival, lost / alive, lost, uniformiser.impossible / alive, likeliest, work)
