"""Runs in progress, and what happens to them between events.

A lane is one position in the processor's vector instructions, and holds one run. Nothing here depends on the model, so
this code is compiled once and cached. A kernel simulates the events, and flags each lane that needs attention because
its run has passed an output time or has met an impossible rate.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba import int64, uint64
from numba.extending import intrinsic

from momentlab import limits
from momentlab.methods.common import random
from momentlab.methods.common.compiling import compiled

# There is a lane for each bit of the integer of flags, which is enough to fill any processor's vectors several times.
WIDTH = 64
# The lanes are aligned to this many bytes, since a vector that lies across two cache lines is slower to load.
CACHE_LINE = 64
NO_FAULT = -1
# This is more events than any ensemble may have, and few enough to add up without overflow.
MAX_EXPECTED_EVENTS = 1e300

# One record holds all the lanes. The compiler then knows that its arrays do not overlap, which it needs to vectorise.
LANES = np.dtype(
    [
        ("counts", float, (limits.SPECIES, WIDTH)),
        ("before", float, (limits.SPECIES, WIDTH)),  # the counts before the latest event
        ("generator", np.uint64, (4, WIDTH)),
        ("generator_before", np.uint64, (4, WIDTH)),
        ("wait", float, WIDTH),  # the next exponential random number
        ("choice", float, WIDTH),  # the next uniform one
        ("time", float, WIDTH),  # the time of the latest event
        ("total", float, WIDTH),  # the total rate before that event, or NaN if a rate was impossible
        ("horizon", float, WIDTH),  # how far ahead thinning looks for its bound
        ("next_output", float, WIDTH),  # the next output time
        ("output_index", np.int64, WIDTH),  # its index among the times
        ("events", np.int64, WIDTH),
        ("run", np.int64, WIDTH),
        ("end", float),  # the last output time
        ("active", np.int64),  # the number of lanes in use, which are always the first ones
        ("next_run", np.int64),
        ("stop_run", np.int64),  # these lanes take the runs up to this one, but not including it
        ("past_events", np.int64),  # the number of events in the runs that have ended
    ],
    align=True,
)

# A kernel takes the lanes, one lane's index or the number of active lanes, and the model's constants. It returns flags.
KERNEL = uint64(numba.from_dtype(LANES), uint64, numba.types.CPointer(numba.float64))


class Ensemble(NamedTuple):
    """All the runs of a simulation. Run k starts at `states[:, starts[k]]`, and fills in `counts[:, :, k]`."""

    times: np.ndarray
    states: np.ndarray
    starts: np.ndarray
    streams: np.ndarray
    counts: np.ndarray


class Lanes:
    """The `runs` of an `ensemble`, taken `width` at a time."""

    def __init__(self, ensemble: Ensemble, runs: range, width: int) -> None:
        self.runs = runs
        self._ensemble = ensemble
        memory = np.zeros(LANES.itemsize + CACHE_LINE, dtype=np.uint8)
        offset = -memory.ctypes.data % CACHE_LINE
        self._memory = memory[offset : offset + LANES.itemsize].view(LANES)
        self._record = self._memory[0]
        self._record["end"] = ensemble.times[-1]
        self._record["next_run"] = runs.start
        self._record["stop_run"] = runs.stop
        self._record["active"] = min(width, len(runs))
        _fill_lanes(self._memory, ensemble.times, ensemble.states, ensemble.starts, ensemble.streams)

    def advance(self, kernel: Any, constants: np.ndarray, calls: int, lane: int | None = None) -> int | None:
        """Call a kernel `calls` times, on one `lane` or on all. Returns a lane that has met a fault, or else None."""
        is_single = lane is not None
        faulty = _advance(self._memory, kernel, constants, calls, is_single, lane or 0, *self._ensemble)
        return None if faulty == NO_FAULT else faulty

    def __getitem__(self, field: str) -> np.ndarray:
        """A field of `LANES`, for the lanes in use."""
        return self._record[field][..., : self.active]

    @property
    def active(self) -> int:
        return int(self._record["active"])

    @property
    def started(self) -> int:
        return int(self._record["next_run"]) - self.runs.start

    @property
    def past_events(self) -> int:
        return int(self._record["past_events"])

    def state(self, lane: int) -> np.ndarray:
        """The counts before a lane's latest event."""
        return self["before"][: len(self._ensemble.states), lane]

    def expected_events(self) -> np.ndarray:
        """The total number of events that each run in progress will have, if it keeps its present total propensity."""
        with np.errstate(over="ignore"):
            to_come = self["total"] * (self._record["end"] - self["time"])
        return self["events"] + np.minimum(to_come, MAX_EXPECTED_EVENTS)

    def runs_done(self) -> float:
        """The number of runs that have ended, plus each other run's events so far as a fraction of those expected."""
        shares = self["events"] / np.maximum(self.expected_events(), 1)
        return self.started - self.active + shares.sum()


@compiled(nogil=True)
def _advance(
    memory: np.ndarray,
    kernel: Any,
    constants: np.ndarray,
    calls: int,
    is_single: bool,
    chosen: int,
    times: np.ndarray,
    states: np.ndarray,
    starts: np.ndarray,
    streams: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Call the kernel up to `calls` times, and handle the lanes that it flags. Returns a faulty lane, or NO_FAULT.

    `memory` holds the one record of LANES. If the kernel `is_single`, it runs on the lane `chosen`. The last five
    arguments are the fields of the `Ensemble`.
    """
    lanes = memory[0]
    species = len(states)
    address = constants.ctypes
    for _ in range(calls):
        if chosen >= lanes.active:
            break
        if is_single:
            flags = kernel(lanes, uint64(chosen), address)
        else:
            _draw_random_numbers(lanes)
            flags = kernel(lanes, uint64(lanes.active), address)
        while flags:
            lane = _highest_bit(flags)  # from the top down, so that a lane which is moved has already been handled
            flags ^= uint64(1) << lane
            if not lanes.total[lane] < np.inf:
                return int64(lane)
            _record_counts(lanes, lane, times, counts)
            if lanes.output_index[lane] < len(times):
                if _is_below_zero(lanes, lane, species):
                    return int64(lane)
                continue
            lanes.past_events += lanes.events[lane] - 1  # its latest event fell after the end
            if lanes.next_run < lanes.stop_run:
                _start_run(lanes, lane, times, states, starts, streams)
            else:
                _close_lane(lanes, lane, species)
    return NO_FAULT


@compiled()
def _fill_lanes(
    memory: np.ndarray, times: np.ndarray, states: np.ndarray, starts: np.ndarray, streams: np.ndarray
) -> None:
    lanes = memory[0]
    for lane in range(uint64(lanes.active)):
        _start_run(lanes, lane, times, states, starts, streams)


@compiled(forceinline=True)
def _start_run(lanes: Any, lane: Any, times: Any, states: Any, starts: Any, streams: Any) -> None:
    """Put the next run in a lane."""
    run = lanes.next_run
    lanes.next_run += 1
    for i in range(len(states)):
        lanes.counts[i, lane] = states[i, starts[run]]
    for word in range(4):
        lanes.generator[word, lane] = streams[run, word]
    lanes.time[lane] = 0.0
    lanes.total[lane] = 0.0
    lanes.horizon[lane] = lanes.end
    lanes.next_output[lane] = times[0]
    lanes.output_index[lane] = 0
    lanes.events[lane] = 0
    lanes.run[lane] = run


@compiled()
def _close_lane(lanes: Any, lane: Any, species: int) -> None:
    """Move the run in the last active lane into a lane that has finished, so that the active lanes stay adjacent."""
    lanes.active -= 1
    last = lanes.active
    for i in range(species):
        lanes.counts[i, lane] = lanes.counts[i, last]
        lanes.before[i, lane] = lanes.before[i, last]
    store(lanes.generator, lane, load(lanes.generator, last))
    lanes.time[lane] = lanes.time[last]
    lanes.total[lane] = lanes.total[last]
    lanes.horizon[lane] = lanes.horizon[last]
    lanes.next_output[lane] = lanes.next_output[last]
    lanes.output_index[lane] = lanes.output_index[last]
    lanes.events[lane] = lanes.events[last]
    lanes.run[lane] = lanes.run[last]


@compiled(forceinline=True)
def _record_counts(lanes: Any, lane: Any, times: np.ndarray, counts: np.ndarray) -> None:
    """Record the counts from before the latest event, at each output time that the event has passed."""
    k = lanes.output_index[lane]
    while k < len(times) and times[k] < lanes.time[lane]:
        for i in range(len(counts)):
            counts[i, k, lanes.run[lane]] = lanes.before[i, lane]
        k += 1
    lanes.output_index[lane] = k
    lanes.next_output[lane] = times[min(k, len(times) - 1)]


@compiled()
def _is_below_zero(lanes: Any, lane: Any, species: int) -> bool:
    lowest = 0.0
    for i in range(species):
        lowest = min(lowest, lanes.counts[i, lane])
    return lowest < 0


@compiled(forceinline=True)
def _draw_random_numbers(lanes: Any) -> None:
    """The two random numbers of every lane's next event.

    The first loop has no branch, so it runs in vectors. It takes the ziggurat's quick path, and notes the few
    lanes in which that path fails. Their numbers are then drawn again from the same state, one by one.
    """
    unsure = uint64(0)
    for lane in range(uint64(lanes.active)):
        state = load(lanes.generator, lane)
        store(lanes.generator_before, lane, state)
        word, state = random.bits(state)
        lanes.wait[lane], _, is_sure = random.ziggurat_point(word)
        lanes.choice[lane], state = random.uniform(state)
        store(lanes.generator, lane, state)
        unsure |= uint64(not is_sure) << lane
    while unsure:
        lane = _highest_bit(unsure)
        unsure ^= uint64(1) << lane
        lanes.wait[lane], state = random.exponential(load(lanes.generator_before, lane))
        lanes.choice[lane], state = random.uniform(state)
        store(lanes.generator, lane, state)


@compiled()
def load(words: Any, lane: Any) -> random.State:
    """The state of a lane's generator."""
    return words[0, lane], words[1, lane], words[2, lane], words[3, lane]


@compiled()
def store(words: Any, lane: Any, state: random.State) -> None:
    words[0, lane], words[1, lane], words[2, lane], words[3, lane] = state


@intrinsic
def _highest_bit(typing_context: Any, flags: Any) -> Any:
    """The place of the highest bit that is set, by the processor's count of leading zeros."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (word,) = arguments
        is_never_zero = type(word.type)(1)(True)  # a constant of one bit
        return builder.sub(word.type(WIDTH - 1), builder.ctlz(word, is_never_zero))

    return uint64(uint64), generate
