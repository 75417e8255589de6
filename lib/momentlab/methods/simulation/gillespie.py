"""`simulate`, which takes an ensemble of runs to the end time, or refuses one that would need too many events.

The runs are divided into blocks, which the threads share. A block is simulated in slices of a few hundredths of a
second. Between slices we show the progress, respond to Ctrl-C and check the number of events.
"""

import time
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from momentlab import limits
from momentlab.core.numeric import schedule
from momentlab.core.numeric.form import NumericModel, numeric_form
from momentlab.core.numeric.starts import Initial, starting
from momentlab.core.numeric.structure import Extinct, Survival
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.core.work import in_threads, interruptibly, progress, thread_count
from momentlab.errors import AccuracyWarning, ModelError, TooLarge
from momentlab.methods.common import random
from momentlab.methods.common.explosion import check_explosion

from . import kernels
from .lanes import WIDTH, Ensemble, Lanes
from .sample import Simulation
from .source import Source

# Fewer runs than this do not fill a vector, and are quicker one at a time.
MIN_VECTORISED_RUNS = 8
# A block has at least this many runs, so that its lanes are full for most of the time.
MIN_BLOCK_RUNS = 16 * WIDTH
# The work in a slice is its number of events times the length of the kernel's source, a proxy for an event's cost.
SLICE_WORK = 2 * 10**9
# The last few runs stay vectorised for this many slices. If they end sooner, compiling a second kernel would not pay.
MAX_TAIL_SLICES = 500
# If no run has ended after this many slices, which take a second or two, one run goes ahead alone as a pilot.
PILOT_AFTER_SLICES = 150
# After this many seconds, a pilot run's number of events is extrapolated from its present total propensity.
PILOT_SECONDS = 8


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
        The times at which to record the counts, in increasing order. It need not include 0.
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
        The simulation is refused if its runs would take more than this many jumps in total.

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
    if runs * len(times) * len(model.species) > limits.SAMPLES:
        raise TooLarge(
            f"runs = {runs:,} at {len(times):,} times is more than {limits.SAMPLES:,} numbers to keep. "
            "Ask for fewer runs or fewer times."
        )

    generator = np.random.Generator(random.seeded(seed).jumped())  # independent of the numbers that seed the runs
    ensemble = Ensemble(
        times=times,
        states=np.ascontiguousarray(start.states, dtype=float),
        starts=generator.choice(len(start.probabilities), runs, p=start.probabilities),
        streams=random.streams(seed, runs),
        counts=np.empty((len(model.species), len(times), runs), dtype=np.int64),
    )
    events = Simulator(numeric, ensemble, max_events, thread_count(threads)).run()

    result = Simulation(model, times, ensemble.counts, survival.holds(ensemble.counts), events)
    too_few = result.survivors < 2
    if extinct and too_few.any():
        message = f"Fewer than two runs survive to t = {times[too_few][0]:g}: NaN is given where too few are left."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


class Simulator:
    """Simulates the runs of an `ensemble`, a block at a time."""

    def __init__(self, numeric: NumericModel, ensemble: Ensemble, max_events: float, threads: int) -> None:
        self.numeric = numeric
        self.ensemble = ensemble
        self.max_events = max_events
        self.events_per_run = max_events / len(ensemble.starts)  # the average that a run may take
        self.threads = threads
        self._events: list[int] = []  # the number in each finished block
        self._source = Source(numeric)
        self._single_text = self._source.fill(kernels.THINNING if numeric.varies_in_time else kernels.ONE_RUN)
        self._vectorised_text = self._source.fill(kernels.VECTORISED)
        self._is_vectorised = not numeric.varies_in_time and len(ensemble.starts) >= MIN_VECTORISED_RUNS * threads

    def run(self) -> int:
        """Fill in the ensemble's counts, and return the number of events."""
        with progress("compiling") as bar:
            interruptibly(self._compile, bar)
        in_threads(self._block, len(self.ensemble.starts), self.threads, MIN_BLOCK_RUNS if self._is_vectorised else 1)
        return sum(self._events)

    def _compile(self) -> None:
        """Run a slice with no runs in it, which compiles everything that the first real slice will need."""
        self._advance(Lanes(self.ensemble, range(0), WIDTH), lane=None if self._is_vectorised else 0)

    def _block(self, runs: range) -> Iterator[float]:
        """Simulate some runs. After each slice this yields how many are done, as `in_threads` requires."""
        lanes = Lanes(self.ensemble, runs, WIDTH if self._is_vectorised else 1)
        slices = 0
        tail = 0
        while lanes.active:
            slices += 1
            if lanes.active < MIN_VECTORISED_RUNS:
                tail += 1
            self._advance(lanes, lane=None if self._is_vectorised and tail <= MAX_TAIL_SLICES else 0)
            yield lanes.runs_done()
            if not lanes.active:
                break
            is_long = slices == PILOT_AFTER_SLICES and lanes.started == lanes.active == WIDTH
            if is_long or self._is_too_many(lanes, lanes.expected_events().mean()):
                yield from self._pilot_run(lanes)
        self._events.append(lanes.past_events)

    def _advance(self, lanes: Lanes, lane: int | None) -> None:
        """One slice of work, on one lane or on all. A kernel is compiled only when it is first needed."""
        text = self._vectorised_text if lane is None else self._single_text
        events_in_a_call = WIDTH if lane is None else kernels.EVENTS_PER_CALL
        calls = max(SLICE_WORK // (len(text) * events_in_a_call), 1)
        kernel = kernels.machine_code(text, self._source.groups.jumps, self._source.groups.thresholds)
        faulty = lanes.advance(kernel, self._source.constants, calls, lane)
        if faulty is not None:
            self._refuse_fault(lanes, faulty)

    def _is_too_many(self, lanes: Lanes, each: float) -> bool:
        """Whether the runs started would average more than their allowance, if those in progress took `each` events."""
        return lanes.past_events + lanes.active * float(each) > self.events_per_run * lanes.started

    def _pilot_run(self, lanes: Lanes) -> Iterator[float]:
        """Advance one typical run by itself, to see how many events the others will need.

        Their present propensities are a poor guide: an epidemic burns out, and a growing population speeds up.
        """
        lane = int(lanes.expected_events().argsort()[lanes.active // 2])
        run = lanes["run"][lane]
        began = time.monotonic()
        while lane < lanes.active and lanes["run"][lane] == run:
            is_counting = time.monotonic() - began < PILOT_SECONDS
            events = lanes["events"] if is_counting else lanes.expected_events()
            if self._is_too_many(lanes, events[lane]):
                self._refuse_events(lanes, lane)
            self._advance(lanes, lane)
            yield lanes.runs_done()

    def _refuse_events(self, lanes: Lanes, lane: int) -> NoReturn:
        state = lanes.state(lane)
        moment = lanes["time"][lane]
        check_explosion(self.numeric, state, moment)
        raise TooLarge(
            f"A run is at t = {moment:.4g} of {self.ensemble.times[-1]:g}, with counts up to {state.max():.3g}, and "
            f"at that pace runs = {len(self.ensemble.starts):,} would pass max_events = {self.max_events:g}. "
            "Ask for an earlier end or fewer runs, or raise max_events."
        )

    def _refuse_fault(self, lanes: Lanes, lane: int) -> NoReturn:
        state = lanes.state(lane)
        where = self.numeric.describe(state)
        if not self.numeric.varies_in_time:
            self.numeric.check(state[:, None])
            raise ModelError(f"The total rate overflows at {where}.")
        latest = self.ensemble.times[-1] * (1 - schedule.SWITCH_MARGIN)  # the latest time that the kernel uses
        moment = min(lanes["time"][lane], latest)
        self.numeric.check(state[:, None], moment)
        raise ModelError(
            f"The rates have no finite bound near {self.numeric.model.time} = {moment:.6g}, at {where}, and simulation "
            "needs one. Look for a division by something that is 0 there."
        )
