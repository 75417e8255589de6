"""First passage as absorption in a Markov chain, on one window and on one that is large enough.

The states that meet the target are made absorbing, and so is the outside of the window. Let Q be the generator on the
other states, p the start, a each state's rate of jumps into the target, and T the first passage time. (-Q)^-1 is the
fundamental matrix of the chain (Kemeny and Snell, 1960), and

    z = (-Q)^-1 p   is the expected time in each state,          a . z = P(T is finite),
    w = (-Q)^-1 z   is z weighted by the time since the start,   a . w = E[T; T is finite].

Weighting by anything else that accumulates on the way also costs one more solve, as in `moment_with_counters`.
Everything is kept in logarithms, so that no time is too long and no probability too small.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.special import logsumexp

from momentlab.core.moments import algebra
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.core.numeric.structure import Lattice, Survival
from momentlab.core.symbolic.model import Model
from momentlab.core.work import interruptibly, progress
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.common.rate_equations import UNBOUNDED_COUNT, attractors, path, solution
from momentlab.methods.projection.states.generator import Generator
from momentlab.methods.projection.states.growth import (
    WindowSolution,
    enlarge_until_converged,
    normal_radius,
    window_around_points,
)
from momentlab.methods.projection.states.occupation import LogSolver, log_solver, safe_log
from momentlab.methods.projection.states.space import DEAD, IMPOSSIBLE, OUTSIDE, Process, StateSpace, reachable
from momentlab.methods.projection.states.window import Window

from .target import Target

# A target is taken to be unreachable only after this many states have been searched for a path to it.
MIN_SEARCHED_STATES = 100_000

# The logarithms of the weighted time in each state, and of the weighted flow into the target.
WeightedTimes = tuple[np.ndarray, float]
Answer = TypeVar("Answer")


class AbsorptionProblem:
    """The first passage from the distribution `start` to a `target`, in the target's own model.

    `passage` is the solution in a window that is large enough for the probability and the mean time. If no window is
    large enough for the probability, `probability_error` holds the refusal that says why, and otherwise it is None.
    `mean_time_error` does the same for the mean time. `modes` are free counts near which metastable modes may lie.
    """

    def __init__(self, target: Target, start: ProbabilityVector, tolerance: float, max_states: int) -> None:
        starts = np.column_stack([start.likeliest, start.states])
        self.process = Process(numeric_form(target.model), starts, target.not_met, max_states)
        self.target = target
        self.start = start
        self.tolerance = tolerance
        # For each window tried: its longest side, and the probabilities of escaping from it and of arriving.
        self._escapes: list[tuple[int, float, float]] = []
        window, self.modes = self._first_window()
        self.passage = TruncatedPassage(self, window)
        self.probability_error = self._try_to_converge(self._record_escape)
        self.mean_time_error = self.probability_error or self._try_to_converge(
            lambda passage: (passage.log_time_weighted, passage.log_partial_mean)
        )

    def _try_to_converge(self, weighted_times: Callable[["TruncatedPassage"], WeightedTimes]) -> TooLarge | None:
        """Enlarge the window of `passage` for one more answer. Returns the refusal if it does not converge."""
        try:
            self.passage = self.converged_passage(weighted_times, "The wait until")
        except TooLarge as error:
            return error.with_traceback(None)
        return None

    def converged_passage(
        self, weighted_times: Callable[["TruncatedPassage"], WeightedTimes], what: str
    ) -> "TruncatedPassage":
        """The solution in a window that is large enough for the answer that `weighted_times` gives.

        `what` names that answer in a refusal.
        """
        passage = self.passage

        def solve(window: Window) -> WindowSolution:
            nonlocal passage
            if window is not passage.space.window:
                passage = TruncatedPassage(self, window)
            return passage.window_solution(*passage.with_factors(lambda: weighted_times(passage)))

        try:
            return enlarge_until_converged(passage.space.window, solve, self.tolerance, self.process.max_states)
        except TooLarge as error:
            raise TooLarge(
                f"{what} {self.target.text} did not converge, as happens when a mean is infinite or the counts spread "
                f"widely on the way. Within the states tried, its probability is "
                f"{math.exp(passage.log_probability):.6g}. "
                f"{error}"
            ) from None

    @property
    def probability(self) -> float:
        """P(T is finite), which may be known by extrapolation where it has not converged."""
        if not self.probability_error:
            return min(math.exp(self.passage.log_probability), 1.0)
        # With no drift, as in a critical branching process, the probability of escape falls only as 1 / side. If the
        # windows that were tried show that law, every run that escapes comes back.
        if len(self._escapes) > 2:
            (side, escaped, arrived), (smaller, escaped_before, _) = self._escapes[-1], self._escapes[-3]
            if abs(escaped - escaped_before * smaller / side) < self.tolerance * arrived < escaped:
                return min(arrived + escaped, 1.0)
        raise self.probability_error

    def _record_escape(self, passage: "TruncatedPassage") -> WeightedTimes:
        """Record the probability of escaping from this window, and return the weighted times for that of arriving."""
        escaped = math.exp(log_flow(passage.space.rate_to(OUTSIDE), passage.log_occupation))
        self._escapes.append((int(passage.space.window.sides.max()), escaped, math.exp(passage.log_probability)))
        return passage.log_occupation, passage.log_probability

    def _first_window(self) -> tuple[Window, list[np.ndarray]]:
        """A window that holds the start, the target's thresholds and the metastable modes; and those modes."""
        process, target = self.process, self.target
        model, free, origin = target.model, process.free, process.starts[:, 0]
        try:
            ends = attractors(model, Lattice(model), origin, Survival(model, None))
            trajectory = path(model, origin)
        except ModelError:  # some path grows without bound, though perhaps only past the target
            ends, trajectory = [], origin[:, None]
        ends = [points[free] for points in ends if target.not_met(np.rint(points)).any()]
        trajectory = trajectory[free, : 1 + np.logical_and.accumulate(target.not_met(np.rint(trajectory))).sum()]
        thresholds = Window.enclosing(target.thresholds(process.lattice, origin), 1).corners
        near = window_around_points(process.starts[free].astype(float), radius=3)
        around_ends = [window_around_points(points, normal_radius(self.tolerance)).corners for points in ends]
        whole = near.including(np.hstack([thresholds, trajectory, *around_ends])).clipped_to(process.bounds)
        modes = [points[:, -1] for points in ends]
        if whole.volume > process.max_states:  # perhaps the rates, or the target, keep the process from going that far
            for extent in (thresholds, trajectory):
                window = near.including(extent).clipped_to(process.bounds).extended_to_zero()
                if window.volume <= process.max_states and not StateSpace(process, window).is_truncated:
                    return window, modes
        return whole, modes


class TruncatedPassage:
    """The equations above, solved in one window.

    `log_occupation` is log z, and `log_time_weighted` is log w. `log_probability` is that of reaching the target, and
    `log_partial_mean` is log E[T; T is finite]. `can_arrive` marks the states with a path to the target inside the
    window.
    """

    def __init__(self, problem: AbsorptionProblem, window: Window) -> None:
        self.problem = problem
        self.space = space = StateSpace(problem.process, window)
        self.can_arrive = reachable(space.rate_matrix().T, np.flatnonzero(space.rate_to(DEAD)))
        states, p = problem.start
        waits = problem.target.not_met(states)
        log_start = safe_log(np.bincount(space.indices_of(states[:, waits]), p[waits], len(space)))

        def solve_twice() -> tuple[np.ndarray, np.ndarray]:
            log_occupation = self.solve(log_start)
            return log_occupation, self.solve(log_occupation)

        self.log_occupation, self.log_time_weighted = self.with_factors(solve_twice)
        log_at_once = safe_log(p[~waits].sum())
        self.log_probability = float(np.logaddexp(self.log_arrival_flow(self.log_occupation), log_at_once))
        self.log_partial_mean = self.log_arrival_flow(self.log_time_weighted)
        if self.can_arrive.any() and self.log_probability == -np.inf:
            raise TooLarge(f"The probability of {problem.target.text} is above 0, but too small for a float.")
        self._check_impossible()

    def with_factors(self, work: Callable[[], Answer]) -> Answer:
        """Do some `work` that calls `solve`, in a thread that Ctrl-C can interrupt, and then discard the LU factors.

        The factors can take a gigabyte, and SciPy frees them only in the thread that made them.
        """

        def work_and_free() -> Answer:
            try:
                return work()
            finally:
                vars(self).pop("_solver", None)

        with progress(f"solving on {len(self.space):,} states") as bar:
            return interruptibly(work_and_free, bar)

    def solve(self, logs: np.ndarray) -> np.ndarray:
        """log((-Q)^-1 v) from log v, on the states that can arrive. Call it only inside `with_factors`."""
        found = np.full(len(logs), -np.inf)
        if np.isfinite(logs[self.can_arrive]).any():
            found[self.can_arrive] = self._solver(logs[self.can_arrive])
        return found

    @cached_property
    def _solver(self) -> LogSolver:
        killing_rates = self.space.rate_to(DEAD) + self.space.rate_to(OUTSIDE) + self.space.rate_to(IMPOSSIBLE)
        generator = replace(Generator.on(self.space), killing_rates=killing_rates).restricted_to(self.can_arrive)
        return log_solver(generator, self.problem.modes)

    def log_arrival_flow(self, log_times: np.ndarray) -> float:
        """log(a . z) from log z."""
        return log_flow(self.space.rate_to(DEAD), log_times)

    def hitting_distribution(self) -> ProbabilityVector:
        """The distribution of the state in which the target is met, given that it is."""
        sources, rates, hit = self.space.jumps_to(DEAD)
        states, p = self.problem.start
        at_once = ~self.problem.target.not_met(states)
        logs = np.append(np.log(rates) + self.log_occupation[sources], np.log(p[at_once]))
        return ProbabilityVector.merged(np.hstack([hit, states[:, at_once]]), np.exp(logs - self.log_probability))

    def relative_flow(self, destination: int) -> float:
        """The flow to OUTSIDE or IMPOSSIBLE, as a fraction of the flow to the target: the larger of z's and w's."""
        rates = self.space.rate_to(destination)
        by_time = _relative_flow(rates, self.log_time_weighted, self.log_partial_mean)
        return max(_relative_flow(rates, self.log_occupation, self.log_probability), by_time)

    @cached_property
    def non_arrival_is_certain(self) -> bool:
        """Whether a run that cannot arrive inside the window is known not to arrive outside it either."""
        may_leave = ~self.can_arrive & (self.space.rate_to(OUTSIDE) > 0)
        return not may_leave.any() or self.problem.target.is_unreachable_from(self.space.states[:, may_leave])

    def leaks(self, log_times: np.ndarray, log_total: float, count_non_arrivals: bool) -> np.ndarray:
        """The flow out through each face, as a fraction of the flow to the target, whose logarithm is `log_total`.

        The times in the states that cannot arrive are not known. With `count_non_arrivals`, a face that such a state
        can cross gets the leak 1.
        """
        by_face = self.space.outflow_by_face().toarray()
        flows = np.array([_relative_flow(rates, log_times, log_total) for rates in by_face])
        return np.where(count_non_arrivals & by_face[:, ~self.can_arrive].any(axis=1), 1.0, flows)

    def window_solution(self, log_times: np.ndarray, log_total: float) -> WindowSolution:
        """What `enlarge_until_converged` needs to judge this window.

        In an unbounded process some runs leave every window, so the leaks never fall. Agreement between windows is then
        accepted, if the deterministic path from the likeliest exit grows without bound and never meets the target.
        """
        space = self.space
        leaks = self.leaks(log_times, log_total, count_non_arrivals=not self.non_arrival_is_certain)
        may_agree = log_total > -math.inf or space.window.volume >= min(
            MIN_SEARCHED_STATES, space.process.max_states / 4
        )
        if _relative_flow(space.rate_to(OUTSIDE), log_times, log_total) > self.problem.tolerance:
            sources, rates, beyond = space.jumps_to(OUTSIDE)
            onward = solution(space.numeric.model, beyond[:, (np.log(rates) + log_times[sources]).argmax()])
            may_agree = onward.max() >= UNBOUNDED_COUNT and all(self.problem.target.not_met(np.floor(onward)))
        return WindowSolution(self, len(space), leaks, log_total if may_agree else math.nan)

    def _check_impossible(self) -> None:
        space = self.space
        if self.relative_flow(IMPOSSIBLE) > self.problem.tolerance:
            weights = np.exp(self.log_occupation - self.log_occupation[space.rate_to(IMPOSSIBLE) > 0].max())
            space.refuse_impossible(weights, "The probability of meeting that first is above the tolerance.")
        stuck = ~self.can_arrive & (space.rate_to(IMPOSSIBLE) > 0)
        if stuck.any() and not self.can_arrive.any():
            space.refuse_impossible(1.0 * stuck, "The process can reach that state from its start.")


def moment_with_counters(
    problem: AbsorptionProblem, model: Model, start: ProbabilityVector, index: algebra.Index
) -> float:
    """The raw moment with the powers `index`, given that the target is met. The counters need no states of their own.

    `model` is the problem's own model, called the core, with some counters added. `start` is a distribution on the
    states of `model`.

    A counter C is a species that no rate depends on, so it is a reward that the core earns by its jumps. Let z[a] be
    the expected time in each state of the core, weighted by C^a. A jump that adds c to the counter turns C^a into

        (C + c)^a = the sum over b <= a of binomial(a, b) c^(a - b) C^b.

    So z[a] solves -Q z[a] = v, where v is the start weighted by C^a, plus the inflow along the jumps from each z[b]
    with b < a. E[C^a] is the same weighted flow into the target. With several counters, a and b are multi-indices.
    """
    numeric = numeric_form(model)
    core = [model.position(name) for name in problem.target.model.species]
    counter_powers = tuple(0 if i in core else power for i, power in enumerate(index))
    core_powers = [index[i] for i in core]
    log_moment = -math.inf

    def weighted_times(passage: TruncatedPassage) -> WeightedTimes:
        nonlocal log_moment
        space = passage.space
        states = np.zeros((len(index), len(space)))
        states[core] = space.states
        rates = numeric.rates(states)
        # `ends` has the state after every jump, and then the starts, which are one more source of inflow.
        ends = np.hstack([*(space.states + jump[core, None] for jump in numeric.jumps), start.states[core]])
        targets = space.indices_of(ends)
        arrives = ~problem.target.not_met(ends)
        log_times = {(0,) * len(index): passage.log_occupation}

        def log_inflows(a: algebra.Index) -> np.ndarray:
            """The log flow weighted by C^a: along each jump from the z[b] known so far, and from the start."""
            logs = np.full(rates.shape, -np.inf)
            for count, b, rest in algebra.splits(a):
                if b in log_times:
                    gains = [count * algebra.power(jump, rest) for jump in numeric.jumps.astype(float)]
                    logs = np.logaddexp(logs, safe_log(rates * np.array(gains)[:, None]) + log_times[b])
            return np.append(logs, safe_log(start.probabilities * algebra.power(start.states.astype(float), a)))

        for a in algebra.below(counter_powers):
            arriving = np.full(len(space), -np.inf)
            np.logaddexp.at(arriving, targets[targets >= 0], log_inflows(a)[targets >= 0])
            log_times[a] = passage.solve(arriving)
        last = log_inflows(counter_powers)
        log_moment = log_flow(arrives * algebra.power(ends.astype(float), tuple(core_powers)), last)
        return log_times[counter_powers], log_flow(1.0 * arrives, last)

    passage = problem.converged_passage(weighted_times, "A moment of the events counted until")
    return math.exp(log_moment - passage.log_probability)


def log_flow(rates: np.ndarray, log_times: np.ndarray) -> float:
    """log(rates . z) from log z, which is the logarithm of the expected number of jumps at these rates."""
    logs = np.log(rates[rates > 0]) + log_times[rates > 0]
    return float(logsumexp(logs)) if np.isfinite(logs).any() else -math.inf


def _relative_flow(rates: np.ndarray, log_times: np.ndarray, log_total: float) -> float:
    """rates . z as a fraction of exp(log_total), and at most 1."""
    return math.exp(min(log_flow(rates, log_times) - log_total, 0)) if log_total > -math.inf else 0.0
