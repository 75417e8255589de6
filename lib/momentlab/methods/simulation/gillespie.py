"""`simulate`: the question is checked, and each run is given its start and its random numbers."""

import warnings
from typing import Any

import numpy as np

from momentlab import limits
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import Initial, ProbabilityVector, starting
from momentlab.core.numeric.structure import Extinct, Survival
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.core.work import thread_count
from momentlab.errors import AccuracyWarning, TooLarge
from momentlab.methods.common import random

from .lanes import Ensemble
from .sample import Simulation
from .simulator import Simulator


def simulate(
    model: Model,
    initial: Initial,
    times: Any,
    runs: int = 1000,
    seed: int | None = None,
    extinct: Extinct | None = None,
    *,
    threads: int | None = None,
    max_events: float = 1e11,
) -> Simulation:
    """Independent exact runs of a model, by Gillespie's direct method (1977).

    Parameters
    ----------
    model : Model
        Its rates may change with time.
    initial : mapping or result
        The counts at time 0, as in ``{"S": "N - 1", "I": 1}``, where a species left out starts at 0. Or an earlier
        result of the master equation or of `simulate`, from whose last distribution each run draws its start.
    times : list of float
        When to read the runs, in increasing order. It need not include 0.
    runs : int
        The number of runs.
    seed : int, optional
        A seed gives the same result on any number of threads. Without one, each call differs.
    extinct : str or list of str, optional
        Take moments over the runs that survive: ``"I"`` means I > 0, ``"E + I"`` that either is present, and
        ``["X", "Y"]`` that both are.
    threads : int, optional
        By default every core, or the environment variable ``MOMENTLAB_THREADS``.
    max_events : float
        Runs that would take more jumps than this between them are refused.

    Returns
    -------
    Simulation
        The sample's moments with their standard errors, and every run's counts.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> sample = ml.simulate(sis, {"I": 5}, [5], runs=10_000, seed=1, extinct="I")
    >>> sample.mean("I").round(1).tolist(), sample.standard_error("I").round(1).tolist()
    ([140.5], [0.4])
    >>> ml.transient(sis, {"I": 5}, [5], extinct="I").mean("I").round(1).tolist()
    [140.7]
    """
    times = inputs.output_times(times)
    numeric = numeric_form(model)
    start = starting(numeric, initial)
    runs = inputs.whole(runs, "runs", 1)
    max_events = inputs.real(max_events, "max_events")
    survival = Survival(model, extinct, start.states.max(axis=1))
    shape = len(model.species), len(times), runs
    if runs * len(times) * len(model.species) > limits.SAMPLES:
        raise TooLarge(
            f"runs = {runs:,} at {len(times):,} times is more than {limits.SAMPLES:,} numbers to keep. "
            "Ask for fewer runs or fewer times."
        )

    ensemble = Ensemble(
        times=times,
        states=np.ascontiguousarray(start.states, dtype=float),
        starts=_draw_starts(start, runs, seed),
        streams=random.streams(seed, runs),
        counts=np.empty(shape, dtype=np.int64),
    )
    events = Simulator(numeric, ensemble, max_events, thread_count(threads)).run()

    result = Simulation(model, times, ensemble.counts, survival.holds(ensemble.counts), events)
    too_few = result.survivors < 2
    if extinct and too_few.any():
        message = f"Fewer than two runs survive to t = {times[too_few][0]:g}: NaN is given where too few are left."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def _draw_starts(start: ProbabilityVector, runs: int, seed: int | None) -> np.ndarray:
    """Which of the states each run starts in."""
    if len(start.probabilities) == 1:
        return np.zeros(runs, dtype=np.int64)
    generator = np.random.Generator(random.seeded(seed).jumped())  # far from the words that seed the runs
    return generator.choice(len(start.probabilities), runs, p=start.probabilities)
