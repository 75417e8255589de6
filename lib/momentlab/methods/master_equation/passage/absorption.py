"""A first passage inside a window of states, and in a window that is large enough.

The states that meet the target are made absorbing, and so are the jumps out of the window. With M = diag(leaving) -
moves and a start p, the expected time in each state is z = M^-1 p, and the chance of arriving is the flow from z to
the target. Weighting z by anything that accumulates on the way, such as the time or a tally, is one more solve with M.
Everything is kept in logarithms, so that no wait is too long and no chance too small.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.core.numeric.structure import Lattice, Survival
from momentlab.core.work import interruptibly, progress
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.common.rate_equations import RUNAWAY, attractors, path, solution
from momentlab.methods.projection.states.generator import Generator
from momentlab.methods.projection.states.growth import Trial, radius_for, round_points, settle
from momentlab.methods.projection.states.space import DEAD, IMPOSSIBLE, OUTSIDE, Process, Space, reachable
from momentlab.methods.projection.states.window import Window

from .log_occupation import LogSolver, log_of, log_solver
from .target import Target

SEARCHED = 100_000  # states that must hold no way to the target before it is taken to have none

Weighted = tuple[np.ndarray, float]  # logarithms of the weighted time in each state, and of the total that arrives


class Absorption:
    """The first passage to a `target`, in the target's own model.

    `passage` is in a window that is large enough for the probability and the mean time. If there is none for the first,
    `failure` says why, and `time_failure` if there is none for the second. `modes` are free counts near which
    the process may linger.
    """

    def __init__(self, target: Target, start: ProbabilityVector, tolerance: float, max_states: int) -> None:
        starts = np.column_stack([start.likeliest, start.states])
        self.process = Process(numeric_form(target.model), starts, target.not_met, max_states)
        self.target = target
        self.start = start
        self.tolerance = tolerance
        self._escapes: list[tuple[int, float, float]] = []  # each window's side, and chances to escape and arrive
        window, self.modes = self._first_window()
        self.passage = Passage(self, window)
        self.failure = self._settle(self._noting_escapes)
        self.time_failure = self.failure or self._settle(lambda passage: (passage.log_second, passage.log_total_time))

    def _settle(self, weighted: Callable[["Passage"], Weighted]) -> TooLarge | None:
        try:
            self.passage = self.settled(weighted, "The wait until")
        except TooLarge as error:
            return error.with_traceback(None)
        return None

    def settled(self, weighted: Callable[["Passage"], Weighted], what: str) -> "Passage":
        """The passage in a window that is large enough for one more answer, which `what` names."""
        passage = self.passage

        def solve(window: Window) -> Trial:
            nonlocal passage
            if window is not passage.space.window:
                passage = Passage(self, window)
            trial = passage.trial(*weighted(passage))
            passage.forget_factors()
            return trial

        try:
            return settle(passage.space.window, solve, self.tolerance, self.process.max_states)
        except TooLarge as error:
            raise TooLarge(
                f"{what} {self.target.text} did not settle, as happens when a mean is infinite or the counts spread "
                f"widely on the way. Within the states tried, its chance is {math.exp(passage.log_probability):.6g}. "
                f"{error}"
            ) from None

    @property
    def probability(self) -> float:
        if not self.failure:
            return min(math.exp(self.passage.log_probability), 1.0)
        # With no drift, as in a critical branching process, the share that escapes falls only as 1 / side. Where it
        # is seen to, every run that escapes comes back.
        if len(self._escapes) > 2:
            (side, escaped, arrived), (smaller, escaped_before, _) = self._escapes[-1], self._escapes[-3]
            if abs(escaped - escaped_before * smaller / side) < self.tolerance * arrived < escaped:
                return min(arrived + escaped, 1.0)
        raise self.failure

    def _noting_escapes(self, passage: "Passage") -> Weighted:
        escaped = math.exp(log_flow(passage.space.rate_to(OUTSIDE), passage.log_time))
        self._escapes.append((int(passage.space.window.sides.max()), escaped, math.exp(passage.log_probability)))
        return passage.log_time, passage.log_probability

    def _first_window(self) -> tuple[Window, list[np.ndarray]]:
        """It holds the start, and the places where the process may linger before it meets the target."""
        process, target = self.process, self.target
        model, free, origin = target.model, process.free, process.starts[:, 0]
        try:
            ends = attractors(model, Lattice(model), origin, Survival(model, None))
            route = path(model, origin)
        except ModelError:  # some path runs away, though perhaps only past the target
            ends, route = [], origin[:, None]
        ends = [points[free] for points in ends if target.not_met(np.rint(points)).any()]
        route = route[free, : 1 + np.logical_and.accumulate(target.not_met(np.rint(route))).sum()]
        thresholds = Window.holding(target.thresholds(process.lattice, origin), 1).corners
        near = round_points(process.starts[free].astype(float), radius=3)
        round_ends = [round_points(points, radius_for(self.tolerance)).corners for points in ends]
        whole = near.including(np.hstack([thresholds, route, *round_ends])).within(process.bounds)
        modes = [points[:, -1] for points in ends]
        if whole.volume > process.max_states:  # perhaps the rates, or the target, keep the process from going that far
            for extent in (thresholds, route):
                window = near.including(extent).within(process.bounds).down_to_zero()
                if window.volume <= process.max_states and not Space(process, window).is_cut:
                    return window, modes
        return whole, modes


class Passage:
    """The first passage inside one window.

    `log_time` is the expected time in each state, and `log_probability` the chance of arriving. `log_second` is the
    first weighted by the time since the start, and `log_total_time` the second times the mean wait.
    """

    def __init__(self, problem: Absorption, window: Window) -> None:
        self.problem = problem
        self.space = space = Space(problem.process, window)
        self.can_arrive = reachable(space.moves().T, np.flatnonzero(space.rate_to(DEAD)))
        states, p = problem.start
        waits = problem.target.not_met(states)
        self.log_time = self.solve(log_of(np.bincount(space.locate(states[:, waits]), p[waits], len(space))))
        self.log_second = self.solve(self.log_time)
        self.log_probability = float(np.logaddexp(self.log_arriving(self.log_time), log_of(p[~waits].sum())))
        self.log_total_time = self.log_arriving(self.log_second)
        if self.can_arrive.any() and self.log_probability == -np.inf:
            raise TooLarge(f"The chance of {problem.target.text} is above 0, but too small for a float.")
        self._check_impossible()

    def solve(self, logs: np.ndarray) -> np.ndarray:
        """Apply M^-1, on the states that can arrive."""
        found = np.full(len(logs), -np.inf)
        if np.isfinite(logs[self.can_arrive]).any():
            with progress(f"solving on {len(logs):,} states") as bar:
                found[self.can_arrive] = interruptibly(lambda: self._solver(logs[self.can_arrive]), bar)
        return found

    @cached_property
    def _solver(self) -> LogSolver:
        exits = self.space.rate_to(DEAD) + self.space.rate_to(OUTSIDE) + self.space.rate_to(IMPOSSIBLE)
        generator = replace(Generator.on(self.space), exits=exits).part(self.can_arrive)
        return log_solver(generator, self.problem.modes)

    def forget_factors(self) -> None:
        """They can take a gigabyte, and are found again if need be."""
        vars(self).pop("_solver", None)

    def log_arriving(self, log_times: np.ndarray) -> float:
        return log_flow(self.space.rate_to(DEAD), log_times)

    def arrivals(self) -> ProbabilityVector:
        """The state in which the target is met, given that it is."""
        sources, rates, arrivals = self.space.jumps_to(DEAD)
        states, p = self.problem.start
        at_once = ~self.problem.target.not_met(states)
        logs = np.append(np.log(rates) + self.log_time[sources], np.log(p[at_once]))
        return ProbabilityVector.merged(np.hstack([arrivals, states[:, at_once]]), np.exp(logs - self.log_probability))

    def share(self, ending: int) -> float:
        """What leaves that way, beside what arrives: by probability or weighted by time, whichever is more."""
        rates = self.space.rate_to(ending)
        by_time = _share(rates, self.log_second, self.log_total_time)
        return max(_share(rates, self.log_time, self.log_probability), by_time)

    @cached_property
    def misses_are_final(self) -> bool:
        """Whether a run that cannot arrive inside the window is known not to arrive outside it either."""
        may_leave = ~self.can_arrive & (self.space.rate_to(OUTSIDE) > 0)
        return not may_leave.any() or self.problem.target.is_beyond_reach(self.space.states[:, may_leave])

    def leaks(self, log_times: np.ndarray, log_total: float, misses_count: bool) -> np.ndarray:
        """What leaves by each face, beside what arrives. How often a run that cannot arrive leaves is not known."""
        by_face = self.space.blocked().toarray()
        shares = np.array([_share(rates, log_times, log_total) for rates in by_face])
        return np.where(misses_count & by_face[:, ~self.can_arrive].any(axis=1), 1.0, shares)

    def trial(self, log_times: np.ndarray, log_total: float) -> Trial:
        """In an unbounded process runs do leave, for ever. Moving the faces that they leave by must change nothing."""
        space = self.space
        leaks = self.leaks(log_times, log_total, misses_count=not self.misses_are_final)
        may_agree = log_total > -math.inf or space.window.volume >= min(SEARCHED, space.process.max_states / 4)
        if _share(space.rate_to(OUTSIDE), log_times, log_total) > self.problem.tolerance:
            sources, rates, beyond = space.jumps_to(OUTSIDE)
            onward = solution(space.numeric.model, beyond[:, (np.log(rates) + log_times[sources]).argmax()])
            may_agree = onward.max() >= RUNAWAY and all(self.problem.target.not_met(np.floor(onward)))
        return Trial(self, len(space), leaks, log_total if may_agree else math.nan)

    def _check_impossible(self) -> None:
        space = self.space
        if self.share(IMPOSSIBLE) > self.problem.tolerance:
            weights = np.exp(self.log_time - self.log_time[space.rate_to(IMPOSSIBLE) > 0].max())
            space.refuse_impossible(weights, "The chance of meeting that first is above the tolerance.")
        stuck = ~self.can_arrive & (space.rate_to(IMPOSSIBLE) > 0)
        if stuck.any() and not self.can_arrive.any():
            space.refuse_impossible(1.0 * stuck, "The process can reach that state from its start.")


def log_flow(rates: np.ndarray, log_times: np.ndarray) -> float:
    """The logarithm of the expected number of jumps at these rates."""
    logs = np.log(rates[rates > 0]) + log_times[rates > 0]
    return float(logsumexp(logs)) if np.isfinite(logs).any() else -math.inf


def _share(rates: np.ndarray, log_times: np.ndarray, log_total: float) -> float:
    return math.exp(min(log_flow(rates, log_times) - log_total, 0)) if log_total > -math.inf else 0.0
