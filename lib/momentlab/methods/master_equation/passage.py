"""A first passage inside a window of states, and the search for a window that is large enough.

The states that meet the target are made absorbing, and the time spent in the others is one linear system.
Jumps out of the window are absorbed too, and the window grows until they cannot affect the answer.
"""

import math
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.special import logsumexp

from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import Start
from momentlab.core.numeric.structure import Lattice, Survival
from momentlab.core.symbolic.model import Model
from momentlab.core.work import interruptibly, progress
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.common.rate_equations import attractors, path, runs_away
from momentlab.methods.common.states import DEAD, IMPOSSIBLE, OUTSIDE, Space, Window, reachable

from .box import Domain
from .first_window import radius_for, round_points
from .flows import Flow
from .target import Target
from .waiting import log_waits

SEARCHED = 100_000  # states that must hold no way to the target before it is taken to have none


def settled(model: Model, start: Start, until: str, tolerance: float, most: int) -> "Passage":
    """The passage in a window that is large enough."""
    target = Target(model, until)
    domain = Domain.of(numeric_form(model), start, target.not_met, most)
    window, modes = _first_window(domain, start, target, tolerance)
    tried: list[Passage] = []
    while True:
        try:
            passage = Passage(domain, window, start, target, modes, tolerance)
        except TooLarge as error:
            if not tried:
                raise
            chance = math.exp(tried[-1].log_probability)
            raise TooLarge(
                f"The wait until {until} did not settle, as happens when its mean is infinite or the counts spread "
                f"widely before it ends. Within the states tried, its chance is {chance:.6g}. {error}"
            ) from None
        if passage.is_certain() or any(map(passage.agrees_with, tried)):
            return passage
        tried = [*tried[-1:], passage]
        dimensions = len(window.sides)
        window = window.grown(3 if dimensions == 1 else 1 / dimensions, passage.open_faces)


def _first_window(domain: Domain, start: Start, target: Target, tolerance: float) -> tuple[Window, list[np.ndarray]]:
    """It holds the start, and the places where the process may linger before it meets the target."""
    numeric = domain.numeric
    lattice = domain.lattice
    origin = domain.origin
    most = domain.most
    near = round_points(start.states[lattice.free].astype(float), radius=3)
    try:
        ends = attractors(numeric.model, Lattice(numeric.model), origin, Survival(numeric.model, None))
        route = path(numeric.model, origin)
    except ModelError:  # some path runs away, though perhaps only past the target
        ends, route = [], origin[:, None]
    ends = [points for points in ends if target.not_met(np.rint(points)).any()]
    route = route[:, : 1 + np.logical_and.accumulate(target.not_met(np.rint(route))).sum()]
    thresholds = Window.holding(target.thresholds(lattice, origin), 1)
    whole = near.including(thresholds.corners).including(route[lattice.free])
    for points in ends:
        whole = whole.including(round_points(points[lattice.free], radius_for(tolerance)).corners)
    whole = whole.below(domain.largest)
    modes = [points[lattice.free, -1] for points in ends]
    if whole.volume > most:  # perhaps the rates, or the target, keep the process from going that far
        for extent in (thresholds.corners, route[lattice.free]):
            window = near.including(extent).below(domain.largest).down_to_zero()
            if window.volume <= most and not Space(numeric, lattice, window, start.states, domain.alive, most).is_cut:
                return window, modes
    return whole, modes


class Passage:
    """The first passage inside one window, in logarithms.

    `log_time` is the expected time in each state, and `log_second` the same weighted by the time since the start.
    `arrivals` are the states at which the target is met, with the chances `log_arrivals`. Their sum is
    `log_probability`, and `log_total_time` is that times the mean wait.
    """

    def __init__(
        self, domain: Domain, window: Window, start: Start, target: Target, modes: list[np.ndarray], tolerance: float
    ) -> None:
        self.domain = domain
        self.start = start
        self.target = target
        self.modes = modes
        self.tolerance = tolerance
        self.waits_at_all = target.not_met(start.states)
        space = Space(domain.numeric, domain.lattice, window, start.states, domain.alive, domain.most)
        self.space = space
        self.can_arrive = reachable(space.moves().T, np.flatnonzero(space.rate_to(DEAD)))
        self.flow = None
        self.log_time = np.full(len(space), -np.inf)
        self.log_second = self.log_time.copy()
        if self.can_arrive.any():
            exits = space.rate_to(DEAD) + space.rate_to(OUTSIDE) + space.rate_to(IMPOSSIBLE)
            self.flow = replace(Flow.on(space), exits=exits).part(self.can_arrive)
            self.log_time, self.log_second = self.log_waits(2)

        sources, rates, arrivals = space.jumps_to(DEAD)
        self.arrivals = np.hstack([arrivals, start.states[:, ~self.waits_at_all]])
        at_once = np.log(start.probabilities[~self.waits_at_all])
        self.log_arrivals = np.append(np.log(rates) + self.log_time[sources], at_once)
        self.log_probability = _log_sum(self.log_arrivals)
        self.log_total_time = self.log_flow(space.rate_to(DEAD), self.log_second)
        if self.can_arrive.any() and self.log_probability == -np.inf:
            raise TooLarge(f"The chance of {target.text} is above 0, but too small for a float.")
        self._check_impossible()

    def log_waits(self, count: int) -> list[np.ndarray]:
        """The first few of `waiting.log_waits`, at every state of the space."""
        flow = self.flow
        assert flow is not None
        numbers = self.space.locate(self.start.states[:, self.waits_at_all])
        p = np.bincount(numbers, self.start.probabilities[self.waits_at_all], len(self.space))[self.can_arrive]
        with progress(f"solving on {len(flow):,} states") as bar:
            found = interruptibly(lambda: list(islice(log_waits(flow, p, self.modes), count)), bar)
        waits = np.full((count, len(self.space)), -np.inf)
        waits[:, self.can_arrive] = found
        return list(waits)

    @staticmethod
    def log_flow(rates: np.ndarray, log_times: np.ndarray) -> float:
        return _log_sum(np.log(rates[rates > 0]) + log_times[rates > 0])

    def share(self, ending: int) -> float:
        """What leaves that way, beside what arrives: by probability or weighted by time, whichever is more."""
        rates = self.space.rate_to(ending)
        shares = [0.0]
        for log_times, arrived in ((self.log_time, self.log_probability), (self.log_second, self.log_total_time)):
            if arrived > -np.inf:
                shares.append(math.exp(min(self.log_flow(rates, log_times) - arrived, 0)))
        return max(shares)

    @cached_property
    def misses_are_final(self) -> bool:
        """Whether a run that cannot arrive inside the window is known not to arrive outside it either."""
        may_leave = ~self.can_arrive & (self.space.rate_to(OUTSIDE) > 0)
        return not may_leave.any() or self.target.is_beyond_reach(self.space.states[:, may_leave])

    def is_certain(self) -> bool:
        return self.share(OUTSIDE) <= self.tolerance and self.misses_are_final

    @cached_property
    def open_faces(self) -> np.ndarray:
        """Those that runs leave by, or that the runs which have missed the target can reach."""
        totals = (self.log_time, self.log_probability), (self.log_second, self.log_total_time)
        negligible = math.log(self.tolerance / (2 * len(self.space.free) + 1))
        faces = []
        for rates in self.space.blocked().toarray():
            leaks = any(self.log_flow(rates, log_times) > arrived + negligible for log_times, arrived in totals)
            faces.append(leaks or (not self.misses_are_final and rates[~self.can_arrive].any()))
        return np.array(faces)

    def agrees_with(self, earlier: "Passage") -> bool:
        """In an unbounded process runs do leave, for ever. Moving each open face must then change nothing."""
        window, smaller = self.space.window, earlier.space.window
        has_moved = np.append(window.low < smaller.low, window.high > smaller.high)
        if (self.open_faces[:-1] & ~has_moved).any():
            return False
        if self.log_probability == -math.inf and window.volume < min(SEARCHED, self.domain.most / 4):
            return False
        pairs = (self.log_probability, earlier.log_probability), (self.log_total_time, earlier.log_total_time)
        if not all(new == old or abs(new - old) <= self.tolerance for new, old in pairs):
            return False
        if self.share(OUTSIDE) <= self.tolerance:
            return True
        sources, rates, beyond = self.space.jumps_to(OUTSIDE)
        likeliest = beyond[:, (np.log(rates) + self.log_time[sources]).argmax()]
        return runs_away(self.domain.numeric.model, likeliest)

    def _check_impossible(self) -> None:
        space = self.space
        if self.share(IMPOSSIBLE) > self.tolerance:
            weights = np.exp(self.log_time - self.log_time[space.rate_to(IMPOSSIBLE) > 0].max())
            space.refuse_impossible(weights, "The chance of meeting that first is above the tolerance.")
        stuck = ~self.can_arrive & (space.rate_to(IMPOSSIBLE) > 0)
        if stuck.any() and not self.can_arrive.any():
            space.refuse_impossible(1.0 * stuck, "The process can reach that state from its start.")


def _log_sum(logs: np.ndarray) -> float:
    return float(logsumexp(logs)) if np.isfinite(logs).any() else -math.inf
