"""The distribution through time: the master equation dp/dt = Q(t) p, solved from a given start.

To condition on survival, the extinct states are made absorbing, and the rest of p is scaled to add up to 1.
"""

import contextlib
import math
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from momentlab import limits
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import Initial, ProbabilityVector, starting
from momentlab.core.numeric.structure import Extinct, Lattice, Survival
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, ModelError, Unbounded
from momentlab.methods.common.rate_equations import attractors, is_near, path
from momentlab.methods.projection.states.space import Process, StateSpace
from momentlab.methods.projection.states.window import Window
from momentlab.methods.projection.steps.evolution import SMALL_SUPPORT, Snapshot, check_size, solve_forward

from .distributions import Distribution, checked_limits

# There is a warning if rounding may have moved more probability than this between metastable modes.
ROUNDING_WARNING = 1e-6
# A metastable mode counts as reached if it holds this fraction of the survivors.
MIN_MODE_PROBABILITY = 1e-6
# Below this log survival, a loss that is small compared with the survival would nearly underflow.
MIN_LOG_SURVIVAL = -500.0
# Where the rates change, attractors are sought with the rates frozen at this many times.
ATTRACTOR_SAMPLE_TIMES = 4


class Transient(Distribution):
    """The exact distribution at each of `times`, which `transient` returns.

    It has all that a `Distribution` has. Each answer is an array over the times, and `probabilities` has a row for
    each time.

    Attributes
    ----------
    survival : array
        The probability, at each time, that `extinct` has not happened. It is 1 if `extinct` was not given.

    Examples
    --------
    >>> import momentlab as ml
    >>> ml.transient(ml.Model(["X -> 0 @ X"]), {"X": 1}, [0, 1], extinct="X").survival.round(4).tolist()
    [1.0, 0.3679]
    """

    survival: np.ndarray


def transient(
    model: Model,
    initial: Initial,
    times: Any,
    extinct: Extinct | None = None,
    *,
    tolerance: float = 1e-10,
    max_states: int = limits.STATES,
) -> Transient:
    """The exact distribution at some times, by finite state projection of the master equation.

    The method is that of Munsky and Khammash (2006).

    Parameters
    ----------
    model : Model
        Its rates may change with time.
    initial : mapping or result
        The counts at time 0, as in ``{"S": "N - 1", "I": 1}``. A species left out starts at 0. An earlier result of
        the master equation or of `simulate` gives its last distribution, and time starts again at 0.
    times : list of float
        In increasing order. It need not include 0.
    extinct : str or list of str, optional
        Condition on survival: ``"I"`` means I > 0, ``"E + I"`` that either is present, and ``["X", "Y"]`` that both
        are.
    tolerance : float
        Roughly the largest probability that may be left out, as a fraction of what survives. Lower the tolerance to
        read the probability of a state that is rarer than this.
    max_states : int
        The most states that may hold probability at one time.

    Returns
    -------
    Transient
        Moments, marginals and `survival`, each as an array over the times.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ 2 * I * (1 - I/100)", "I -> 0 @ I"])
    >>> early = ml.transient(sis, {"I": 5}, [0, 1, 10], extinct="I")
    >>> early.mean("I").round(2).tolist()
    [5.0, 11.35, 48.77]
    >>> ml.transient(ml.Model(["I -> 0 @ I"]), early, [0, 1]).mean("I").round(2).tolist()
    [48.77, 17.94]
    """
    times = inputs.output_times(times)
    numeric = numeric_form(model)
    start = starting(numeric, initial)
    survival = Survival(model, extinct, start.states.max(axis=1))
    tolerance, max_states = checked_limits(tolerance, max_states)
    is_alive = survival.holds(start.states)
    if not is_alive.any():
        raise ModelError("The start has no state that survives, so there is nothing to condition on.")
    process = Process(numeric, np.column_stack([start.likeliest, start.states]), survival.holds, max_states)
    history = _solve_given_survival(process, start.given(is_alive), survival, times, tolerance)

    if history[-1].rounding > ROUNDING_WARNING:
        warnings.warn(
            f"Over so long a time, rounding may have moved up to {history[-1].rounding:.0e} of the probability "
            "between modes.",
            AccuracyWarning,
            stacklevel=2,
        )
    states, rows = _on_common_states(process, [now.vector for now in history])
    errors = [
        math.exp(now.log_lost - now.log_survival) if now.is_accurate_for(now.log_survival, tolerance) else now.lost
        for now in history
    ]
    title = "The exact distribution, given survival," if extinct else "The exact distribution"
    result = Transient(model, title, states, rows, np.array(errors))
    result.times = times
    alive_at_first = start.probabilities[is_alive].sum() if extinct else 1.0
    result.survival = alive_at_first * np.exp([now.log_survival for now in history])
    return result


def _solve_given_survival(
    process: Process, start: ProbabilityVector, survival: Survival, times: np.ndarray, tolerance: float
) -> list[Snapshot]:
    """The solution at each time, with a loss that is small compared with the probability of survival.

    If few runs survive, the states that were truncated early may be the very ones from which the survivors come. The
    risk is greatest if those states lead to a metastable mode.
    """
    model = process.numeric.model
    if not model.varies_in_time:
        try:
            path(model, start.likeliest, times[-1])
        except Unbounded as growth:
            raise Unbounded(f"{growth} Use an earlier time, or a closure.") from None
    modes = cache(lambda: _metastable_modes(process, survival, times[-1]))

    def unreached_modes(now: Snapshot) -> list[np.ndarray]:
        if now.is_accurate_for(now.log_survival, tolerance):
            return []
        states, p = now.vector
        return [mode for mode in modes() if p[is_near(states, mode, deviations=2)].sum() < MIN_MODE_PROBABILITY]

    def log_probability(now: Snapshot) -> float:
        # If every mode has been reached, hardly any state outlasts the others by much. Each step's loss then need only
        # be small compared with what survives that step. This shortcut is taken only if the true bound is very costly.
        is_expensive = now.peak_states > SMALL_SUPPORT and (
            now.took_krylov_steps or now.log_survival < MIN_LOG_SURVIVAL
        )
        return 0.0 if is_expensive and not unreached_modes(now) else now.log_survival

    with progress("solving", 1) as bar:
        history = solve_forward(process, start, times, tolerance, log_probability, bar=bar)
    missed = unreached_modes(history[-1])
    if missed:
        warnings.warn(
            f"Survival is so rare that it may come from reaching {process.numeric.describe(missed[0][:, 0])}, whose "
            "probability is too small to follow. The late times leave that out: "
            "start nearer to it to see what they become.",
            AccuracyWarning,
            stacklevel=3,
        )
    return history


def _metastable_modes(process: Process, survival: Survival, end: float) -> list[np.ndarray]:
    """The deterministic attractors, each shaped (species, 1). Rates that change are frozen at a few times."""
    model = process.numeric.model
    models = [model]
    if model.varies_in_time:
        pieces = process.numeric.pieces(end)
        middles = [piece.middle for piece in pieces[:: -math.ceil(len(pieces) / ATTRACTOR_SAMPLE_TIMES)]]
        models = [model.with_rates([rate.subs(model.clock, time) for rate in model.rates]) for time in middles]
    modes = []
    for frozen in models:
        with contextlib.suppress(ModelError):  # some path grows without bound; if that matters, the solver refuses
            modes += [points[:, -1:] for points in attractors(frozen, Lattice(model), process.starts[:, 0], survival)]
    return modes


def _on_common_states(process: Process, vectors: list[ProbabilityVector]) -> tuple[np.ndarray, np.ndarray]:
    """All the states of some distributions, shaped (species, n), and a row of probabilities on them for each."""
    free = process.free
    groups = [vector.states for vector in vectors]
    window = Window.enclosing(np.hstack([Window.enclosing(states[free]).corners for states in groups]))
    from_zero = Window(np.zeros_like(window.low), np.maximum(window.high, int(SMALL_SUPPORT ** (1 / len(free)))))
    if from_zero.volume < 4 * SMALL_SUPPORT:  # a small model's marginals run over all its counts, however unlikely
        space = StateSpace(Process(process.numeric, process.starts, process.alive), from_zero, groups[0])
        if not space.is_truncated:
            window = from_zero
            groups.append(space.states)
    keys = [np.ravel_multi_index(tuple(states[free] - window.low[:, None]), window.sides) for states in groups]
    distinct = np.sort(pd.unique(np.concatenate(keys)))  # by hashing, so the cost is in proportion to the times
    check_size(len(distinct), len(vectors))
    points = np.array(np.unravel_index(distinct, window.sides)) + window.low[:, None]
    rows = np.zeros((len(vectors), len(distinct)))
    for row, vector, key in zip(rows, vectors, keys):
        row[np.searchsorted(distinct, key)] = vector.probabilities
    return process.lattice.nearest(process.starts[:, 0], points), rows
