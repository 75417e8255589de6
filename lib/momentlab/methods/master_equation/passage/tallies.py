"""Moments of tallies at a first passage, with no more states than the other species need.

A tally is a reward that the other species earn by their jumps. Let z[a] be the time in each state, weighted by the
tallies to the powers a. A jump that adds c to them turns C^a into the sum over b <= a of C(a, b) c^(a - b) C^b. So z[a]
is M^-1 of what the start brings, and of what the jumps bring from each z[b] with b < a.
"""

import math

import numpy as np

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.core.symbolic.model import Model

from .absorption import Absorption, Passage, Weighted, log_flow
from .log_occupation import log_of


def moment_with_tallies(problem: Absorption, model: Model, start: ProbabilityVector, index: Index) -> float:
    """A raw moment of `model`, which is the problem's with some tallies added, given that the target is met."""
    numeric = numeric_form(model)
    core = [model.position(name) for name in problem.target.model.species]
    of_tallies = tuple(0 if i in core else power for i, power in enumerate(index))
    of_core = [index[i] for i in core]
    log_moment = -math.inf

    def weighted(passage: Passage) -> Weighted:
        nonlocal log_moment
        space = passage.space
        states = np.zeros((len(index), len(space)))
        states[core] = space.states
        rates = numeric.rates(states)
        # The start is taken as a jump, with its probabilities for rates, from nowhere and with the weight 1.
        ends = np.hstack([*(space.states + jump[core, None] for jump in numeric.jumps), start.states[core]])
        targets = space.locate(ends)
        arrives = ~problem.target.not_met(ends)
        log_times = {(0,) * len(index): passage.log_time}

        def brought(a: Index) -> np.ndarray:
            """By each jump, from each z[b] that is known so far."""
            logs = np.full(rates.shape, -np.inf)
            for count, b, rest in algebra.splits(a):
                if b in log_times:
                    gains = [count * algebra.power(jump, rest) for jump in numeric.jumps.astype(float)]
                    logs = np.logaddexp(logs, log_of(rates * np.array(gains)[:, None]) + log_times[b])
            return np.append(logs, log_of(start.probabilities * algebra.power(start.states.astype(float), a)))

        for a in algebra.below(of_tallies):
            arriving = np.full(len(space), -np.inf)
            np.logaddexp.at(arriving, targets[targets >= 0], brought(a)[targets >= 0])
            log_times[a] = passage.solve(arriving)
        last = brought(of_tallies)
        log_moment = log_flow(arrives * algebra.power(ends.astype(float), tuple(of_core)), last)
        return log_times[of_tallies], log_flow(1.0 * arrives, last)

    passage = problem.settled(weighted, "A moment of the events counted until")
    return math.exp(log_moment - passage.log_probability)
