"""The distribution through time."""

import contextlib
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from momentlab import limits
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import Initial, starting
from momentlab.core.numeric.structure import Extinct, Lattice, Survival
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, ModelError, TooLarge, Unbounded
from momentlab.methods.common.rate_equations import attractors
from momentlab.methods.common.states import Space, Window

from .box import Cloud, Domain
from .distributions import Distribution
from .evolution import SMALL, Care, Evolution, is_populated

LOOSEST = 1e-2  # tolerance: a step must keep most of its probability
MOVED = 1e-6  # probability that rounding may move between modes before there is a warning
SLACK = 10  # times the tolerance, up to which a bound on the error will do
FROZEN = 4  # times at which to look for attractors, where the rates change
FAINTEST = -500.0  # log survival beside which a loss can still be told from underflow


class Transient(Distribution):
    """`survival` is the probability, at each time, of the event conditioned on."""

    survival: np.ndarray


class History(NamedTuple):
    """An `Evolution`'s values at each time, and the evolution itself at the last."""

    clouds: list[Cloud]
    log_survival: np.ndarray
    lost: np.ndarray
    bound: np.ndarray
    last: Evolution


def transient(
    model: Model,
    initial: Initial,
    times: Any,
    extinct: Extinct | None = None,
    *,
    tolerance: float = 1e-10,
    max_states: int = limits.STATES,
) -> Transient:
    """The exact distribution at `times`, conditioned on survival if `extinct` is given.

    `initial` is the counts at time 0, or an earlier result, whose last distribution is taken. States too
    unlikely to matter are left out. Their probability, `truncation_error`, is about `tolerance` at most.
    """
    times = inputs.output_times(times)
    numeric = numeric_form(model)
    start = starting(numeric, initial)
    survival = Survival(model, extinct, start.states.max(axis=1))
    tolerance = min(inputs.real(tolerance, "tolerance"), LOOSEST)
    most = inputs.whole(max_states, "max_states", 1)
    domain = Domain.of(numeric, start, survival.holds, most)
    alive = survival.holds(start.states)
    if not alive.any():
        raise ModelError("The start has no state that survives, so there is nothing to condition on.")
    alive_at_first = start.probabilities[alive].sum()
    cloud = Cloud(start.states[:, alive], start.probabilities[alive] / alive_at_first)

    history = follow(domain, cloud, times, tolerance)
    if history.bound.max() > SLACK * tolerance:
        history = _again_with_care(history, survival, cloud, times, tolerance)
    if history.last.rounding > MOVED:
        warnings.warn(
            f"Over so long a time, rounding may have moved up to {history.last.rounding:.0e} of the probability "
            "between modes.",
            AccuracyWarning,
            stacklevel=2,
        )
    states, rows = _on_common_states(domain, history.clouds)
    errors = np.where(history.bound <= SLACK * tolerance, history.bound, history.lost)
    title = "The exact distribution, given survival," if extinct else "The exact distribution"
    result = Transient(model, title, states, rows, errors)
    result.times = times
    result.survival = alive_at_first * np.exp(history.log_survival) if extinct else np.ones(len(times))
    return result


def follow(domain: Domain, cloud: Cloud, times: np.ndarray, tolerance: float, care: Care | None = None) -> History:
    clouds = []
    numbers = []
    with progress("solving", 1) as bar:
        try:
            evolution = Evolution(domain, cloud, times[-1], tolerance, bar, care)
        except Unbounded as growth:
            raise Unbounded(f"{growth} Use an earlier time, or a closure.") from None
        for time in times:
            evolution.advance(time)
            _check_size(len(evolution.cloud.probabilities), len(times))
            clouds.append(evolution.cloud)
            numbers.append((evolution.log_survival, evolution.lost, evolution.bound))
    log_survival, lost, bound = np.array(numbers).T
    return History(clouds, log_survival, lost, bound, evolution)


def _again_with_care(
    history: History, survival: Survival, cloud: Cloud, times: np.ndarray, tolerance: float
) -> History:
    """So little survives that what was left out could matter, above all if it was on its way to a lasting mode."""
    domain = history.last.domain
    modes = _lasting_modes(domain, survival, times[-1])
    unvisited = [mode for mode in modes if not is_populated(history.clouds[-1], mode)]
    if not unvisited and (history.last.took_long_steps or history.log_survival[-1] < FAINTEST):
        return history  # no state outlasts the others by much, so losses stay in proportion
    with contextlib.suppress(TooLarge):  # the first answer then stands, with a warning if it needs one
        history = follow(domain, cloud, times, tolerance, Care(history.log_survival[-1], unvisited))
    unvisited = [mode for mode in unvisited if not is_populated(history.clouds[-1], mode)]
    if unvisited and history.bound.max() > SLACK * tolerance:
        warnings.warn(
            f"Survival is so rare that it may come from reaching {domain.numeric.describe(unvisited[0][:, 0])}, whose "
            "chance is too small to follow. The late times leave that out: start nearer to it to see what they become.",
            AccuracyWarning,
            stacklevel=3,
        )
    return history


def _lasting_modes(domain: Domain, survival: Survival, end: float) -> list[np.ndarray]:
    """The attractors. Rates that change are frozen at a few times."""
    model = domain.numeric.model
    models = [model]
    if model.varies_in_time:
        pieces = domain.numeric.pieces(end)
        middles = [(piece.start + piece.end) / 2 for piece in pieces[:: -math.ceil(len(pieces) / FROZEN)]]
        models = [model.with_rates([rate.subs(model.clock, time) for rate in model.rates]) for time in middles]
    modes = []
    for frozen in models:
        with contextlib.suppress(ModelError):  # some path runs away, which careful steps follow if it matters
            modes += [points[:, -1:] for points in attractors(frozen, Lattice(model), domain.origin, survival)]
    return modes


def _check_size(states: int, times: int) -> None:
    if states * times > limits.SAMPLES:
        raise TooLarge(
            f"{states:,} states at {times:,} times is more than {limits.SAMPLES:,} numbers to keep. "
            "Ask for fewer times."
        )


def _on_common_states(domain: Domain, clouds: list[Cloud]) -> tuple[np.ndarray, np.ndarray]:
    """One list of states, and a row of probabilities for each cloud."""
    free = domain.lattice.free
    window = Window.holding(np.hstack([Window.holding(cloud.states[free]).corners for cloud in clouds]))
    groups = [cloud.states for cloud in clouds]
    roomy = Window(np.zeros_like(window.low), np.maximum(window.high, int(SMALL ** (1 / len(free)))))
    if roomy.volume < 4 * SMALL:  # so that a small model's marginals run over all its counts, however unlikely
        space = Space(domain.numeric, domain.lattice, roomy, groups[0], domain.alive)
        if not space.is_cut:
            window = roomy
            groups.append(space.states)
    keys = [np.ravel_multi_index(tuple(states[free] - window.low[:, None]), window.sides) for states in groups]
    distinct = np.unique(np.concatenate(keys))
    _check_size(len(distinct), len(clouds))
    points = np.array(np.unravel_index(distinct, window.sides)) + window.low[:, None]
    rows = np.zeros((len(clouds), len(distinct)))
    for row, cloud, key in zip(rows, clouds, keys):
        row[np.searchsorted(distinct, key)] = cloud.probabilities
    return domain.lattice.nearest(domain.origin, points), rows
