"""Steps of the master equation while its rates change, by SciPy's solvers on the cells of a box."""

import warnings

import numpy as np
from scipy.integrate import DOP853, LSODA, OdeSolver

from momentlab.core.numeric.schedule import Piece
from momentlab.errors import TooLarge

from .box import Box, Cloud, Domain, Sorted, Step

RELATIVE = 1e-10  # the solvers' tolerance for each probability
FINEST = 1e-13  # the least that a step can be sure to lose: below it, the solvers' own errors decide
REFIT = 2e7  # cells evaluated, after which the box is fitted to the cloud again, and the cost is looked at
COST = 12  # of a rate at one cell in NumPy, in the compiled kernel's multiplications
OVERHEAD = 2000  # of a call, in cells


class VaryingSteps:
    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self._margin = domain.least_margin

    def step(self, cloud: Cloud, piece: Piece, time: float, longest: float, allowed: float) -> Step:
        """Go on inside one piece of time, for at most `longest`, until too much is about to leave the box."""
        allowed = max(allowed, FINEST)
        work = 0.0
        while True:
            box = Box(self.domain, self.domain.round(cloud, self._margin))
            equation = _Equation(box, piece, time)
            with warnings.catch_warnings(action="ignore"):  # a solver that fails says so in its status
                length, p, stopped = equation.follow(box.spread(cloud), longest, allowed)
            work += equation.calls * (box.size + OVERHEAD) * len(box.offsets) * COST
            if stopped is not None:
                self._margin[stopped.leaking_faces] *= 1.5
            if length > 0:
                self._margin = np.maximum(0.9 * self._margin, self.domain.least_margin)
                outcome = Sorted(box, p, piece.inside(time + length))
                if len(outcome.cells) > self.domain.most:
                    raise self.domain.too_large(box.window)
                return outcome.step(length, 0.0, allowed / (2 * box.size), work)


class _Equation:
    """dp/dt in a box, with a clock of its own that starts from 0 at the time `start`."""

    def __init__(self, box: Box, piece: Piece, start: float) -> None:
        self.box = box
        self.piece = piece
        self.start = start
        self.calls = 0
        everywhere = np.arange(box.size)
        states = box.states_of(everywhere)
        self._in_play = box.in_play(everywhere, states)
        self._has_escaped = ~self._in_play & box.domain.alive(states)
        self._states = states.astype(float)

    def __call__(self, elapsed: float, p: np.ndarray) -> np.ndarray:
        self.calls += 1
        rates = self.box.domain.numeric.rates(self._states, self.piece.inside(self.start + elapsed))
        if not 0 <= rates.min() <= rates.max() < np.inf:  # which is a fault only if probability gets there
            rates[~(np.isfinite(rates) & (rates > 0))] = 0
        flows = rates * (p * self._in_play)
        slope = -flows.sum(axis=0)
        for flow, offset in zip(flows, self.box.offsets):
            if offset > 0:
                slope[offset:] += flow[:-offset]
            else:
                slope[:offset] += flow[-offset:]
        return slope

    def follow(self, p: np.ndarray, longest: float, allowed: float) -> tuple[float, np.ndarray, Sorted | None]:
        """The time followed and the probabilities then; and if the next step let too much escape, where that went."""
        solver = self._solver(p, longest, allowed)
        elapsed = 0.0
        while True:
            solver.step()
            if solver.status == "failed":
                raise TooLarge(
                    f"The rates change too sharply at t = {self.start + elapsed:.6g} to be followed: is one of them "
                    "infinite there?"
                )
            now = self.piece.inside(self.start + solver.t)
            if abs(solver.y[self._has_escaped].sum()) > allowed / 2:
                return elapsed, p, Sorted(self.box, abs(solver.y), now)
            elapsed = solver.t
            p = solver.y
            has_thinned = p @ self._in_play < 0.1  # what survives is then scaled up again
            has_run_long = self.calls * (self.box.size + OVERHEAD) > REFIT
            if solver.status == "finished" or has_thinned or has_run_long or self._impossible(p, now) > allowed:
                break
        return elapsed, p, None

    def _solver(self, p: np.ndarray, longest: float, allowed: float) -> OdeSolver:
        absolute = allowed / self.box.size
        if len(self.box.shape) > 1:
            return DOP853(self, 0, p, longest, rtol=RELATIVE, atol=absolute)
        # One free species makes the Jacobian banded, so implicit steps are cheap, and fast rates no obstacle.
        return LSODA(self, 0, p, longest, rtol=RELATIVE, atol=absolute, lband=self.box.rim, uband=self.box.rim)

    def _impossible(self, p: np.ndarray, time: float) -> float:
        numeric = self.box.domain.numeric
        faulty = numeric.faults(self._states, numeric.rates(self._states, time)).any(axis=0)
        return float(p[faulty & self._in_play].sum())
