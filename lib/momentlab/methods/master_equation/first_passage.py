"""Will a condition ever be met, when, and in what state?"""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from momentlab import limits
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import Initial, Start, starting
from momentlab.core.numeric.structure import tallies
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.errors import AccuracyWarning, ModelError, TooLarge
from momentlab.methods.common.states import DEAD, IMPOSSIBLE, OUTSIDE

from .box import Cloud
from .distributions import Distribution
from .passage import Passage, settled
from .target import Target, confined
from .transient import follow

LATE = 1e11  # jumps at the fastest rate, beyond which only an exponential tail can be followed
EXPONENTIAL = 1e-6  # how closely the wait's moments must be those of such a tail


def first_passage(
    model: Model, initial: Initial, until: str, *, tolerance: float = 1e-10, max_states: int = limits.STATES
) -> "FirstPassage":
    """The first time that the counts meet the condition `until`, such as "I == 0" or "A == 0 or A >= N".

    `initial` is the counts at time 0, or an earlier result. What the window of states leaves out, as a
    share of the answer, is about `tolerance` at most.
    """
    model.require_constant_rates("For the chance of extinction by each time, see the survival of transient.")
    start = starting(numeric_form(model), initial)
    tolerance = inputs.real(tolerance, "tolerance")
    most = inputs.whole(max_states, "max_states", 1)
    left_out = [model.species[i] for i in tallies(model, needed=Target(model, until).watched)]
    if not left_out:
        return FirstPassage(settled(model, start, until, tolerance, most))

    core = model.without_species(left_out)
    kept = [model.position(name) for name in core.species]
    passage = settled(core, Start(start.states[kept], start.probabilities), until, tolerance, most)
    if passage.flow is None or passage.flow.is_one_way:  # the events are few, so the tallies are worth their states
        try:
            return FirstPassage(settled(model, start, until, tolerance, most))
        except TooLarge:
            pass
    result = FirstPassage(passage)
    reason = "{} only counts events, and is left out, since it would multiply the states. Use simulate for it."
    result.extend(model, {name: reason.format(name) for name in left_out})
    return result


class FirstPassage(Distribution):
    """`probability` is that the condition is ever met. Every other answer but `cdf` is given that it is.

    The usual questions, such as `mean`, are about the state at that moment.
    """

    def __init__(self, passage: Passage) -> None:
        self._passage = passage
        if passage.log_probability == -math.inf and not passage.misses_are_final:
            warnings.warn(
                f"No way to {passage.target.text} was found among the {len(passage.space):,} nearest states, so its "
                "chance is taken as 0. The process goes beyond those, where there may be one.",
                AccuracyWarning,
                stacklevel=3,
            )
        self.probability = min(math.exp(passage.log_probability), 1.0)
        states, merged = np.unique(passage.arrivals, axis=1, return_inverse=True)
        p = np.bincount(merged.ravel(), np.exp(passage.log_arrivals - passage.log_probability))
        error = passage.share(IMPOSSIBLE) + min(passage.share(OUTSIDE), passage.tolerance)
        super().__init__(passage.domain.numeric.model, "The state then", states, p, error)

    @property
    def log10_mean_time(self) -> float:
        self._require_arrival()
        return (self._passage.log_total_time - self._passage.log_probability) / math.log(10)

    @property
    def mean_time(self) -> float:
        """Infinite past the range of a float, where `log10_mean_time` still has it."""
        try:
            return 10.0**self.log10_mean_time
        except OverflowError:
            return math.inf

    def cdf(self, times: Any) -> Any:
        """The chance that the condition has been met by each time. It rises to `probability`."""
        given = np.asarray(times)
        distinct, places = np.unique(given, return_inverse=True)
        chances = _cdf(self._passage, inputs.output_times(distinct)).clip(0, self.probability)
        return chances[places].reshape(given.shape) if given.ndim else float(chances[0])

    def _counts(self, species: str) -> np.ndarray:
        self._require_arrival()
        return super()._counts(species)

    def _require_arrival(self) -> None:
        if not len(self.states):
            raise ModelError(f"The process never reaches {self._passage.target.text}, so there is no time or state.")

    def _checked(self, what: str, counts: np.ndarray, estimate: Any) -> float:
        return float(estimate(self.probabilities).value)  # the window is cut by the chance of arriving, not by a tail

    def summary_rows(self) -> list[list[str]]:
        return super().summary_rows() if len(self.states) else [["It never happens."]]

    def _heading(self) -> str:
        heading = f"First passage to {self._passage.target.text}: probability {self.probability:.7g}"
        if not len(self.states):
            return heading
        time = f"{self.mean_time:.7g}" if math.isfinite(self.mean_time) else f"10^{self.log10_mean_time:.3f}"
        return f"{heading}, mean time {time}. The state then:"


def _cdf(passage: Passage, times: np.ndarray) -> np.ndarray:
    start, waits = passage.start, passage.waits_at_all
    waiting = start.probabilities[waits].sum()
    if passage.flow is None:
        return np.full(len(times), 1 - waiting)
    # Runs that leave the window are too few to matter or never come back, so they need not be followed.
    numeric = passage.domain.numeric
    ceilings = dict(zip([numeric.species[i] for i in passage.space.free], passage.space.window.high.tolist()))
    domain = replace(passage.domain, numeric=numeric_form(confined(numeric.model, ceilings)))
    latest = LATE / passage.flow.leaving.max()
    cloud = Cloud(start.states[:, waits], start.probabilities[waits] / waiting)
    history = follow(domain, cloud, np.minimum(times, latest), passage.tolerance)
    chances = 1 - waiting - waiting * np.expm1(history.log_survival)
    late = times > latest
    if late.any():
        chances[late] += _exponential_tail(passage, chances[-1], times[late] - latest)
    return chances


def _exponential_tail(passage: Passage, so_far: float, times: np.ndarray) -> np.ndarray:
    """The chance of arriving in these further times, if all that still waits does so in one long-lived mode.

    Then E[T^k / k!] is that probability times the k-th power of the mode's lifetime, which is checked.
    """
    waiting = math.exp(passage.log_probability) - so_far
    if waiting < 10 * passage.tolerance:
        return np.zeros(len(times))
    rates = passage.space.rate_to(DEAD)
    first, second = (passage.log_flow(rates, z) for z in passage.log_waits(3)[1:])
    log_lifetime = second - first
    lasting = math.exp(first - log_lifetime)
    still_there = lasting * math.exp(-LATE / passage.space.rates.sum(axis=0).max() * math.exp(-log_lifetime))
    if not abs(still_there - waiting) < EXPONENTIAL:
        raise TooLarge("So late a time is beyond the master equation, as the process has more than one lasting mode.")
    return -waiting * np.expm1(-np.exp(np.log(times) - log_lifetime))
