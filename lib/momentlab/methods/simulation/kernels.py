"""Gillespie's direct method and thinning, as templates. `source` fills in the parts in braces, and Numba compiles them.

The counts are x0, x1, ..., the propensities a0, a1, ..., and their running sums s0, s1, ..., which end in `total`. The
next event comes after an exponential wait with mean 1/total. It is the first transition whose running sum is above a
uniform point u in [0, total).

A lane holds one run, as described in `lanes`. Each kernel returns a 64-bit integer of flags, one for each lane. A
lane's flag is set if its run has passed an output time or has met an impossible rate. The docstring of `source` shows
one of these templates after it has been filled in.
"""

import math
import threading
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from momentlab.core.numeric import codegen, intervals, schedule
from momentlab.methods.common import random
from momentlab.methods.common.compiling import compiled

from . import lanes

Jumps = tuple[tuple[int, ...], ...]

# A kernel for one lane returns after this many events, which is enough to hide the cost of the call.
EVENTS_PER_CALL = 256
# Thinning expects to reject at most this many candidates within one horizon. Each costs about as much as a new bound.
MAX_REJECTIONS = 1.0
# The integral of a negative rate over one horizon may go unnoticed if it is smaller than this.
NEGATIVE_RATE_TOLERANCE = 1e-12

# One event in every lane. There is no branch, so each compiled instruction can process several lanes.
VECTORISED = """
def kernel(lanes, active, constants):
    {load_constants}
    flags = uint64(0)
    for lane in range(active):
        {load_counts}
        {keep_before}
        {rates}
        time = lanes.time[lane] + lanes.wait[lane] / total
        time = time if total > 0 else inf
        u = lanes.choice[lane] * total
        {jump_by_selection}
        {keep_counts}
        lanes.time[lane] = time
        lanes.total[lane] = total if possible else nan
        lanes.events[lane] += 1
        can_go_on = possible & (time <= lanes.next_output[lane]) & {none_below_zero}
        flags |= uint64(not can_go_on) << lane
    return flags
"""

# Many events in one lane, from the same random numbers. With too few runs to fill a vector this is quicker, because
# the run stays in the processor's registers.
ONE_RUN = """
def kernel(lanes, lane, constants):
    {load_constants}
    {load_counts}
    generator = load(lanes.generator, lane)
    time = lanes.time[lane]
    next_output = lanes.next_output[lane]
    events = 0
    while True:
        {keep_before}
        {rates}
        wait, generator = exponential(generator)
        time += wait / abs(total)  # a total of 0 may carry a minus sign
        u, generator = uniform(generator)
        u *= total
        {jump_by_table}
        events += 1
        can_go_on = possible and time <= next_output and {none_below_zero}
        if not can_go_on or events == EVENTS_PER_CALL:
            break
    {keep_counts}
    store(lanes.generator, lane, generator)
    lanes.time[lane] = time if total > 0 else inf
    lanes.total[lane] = total if possible else nan
    lanes.events[lane] += events
    return uint64(not can_go_on) << lane
"""

# Rates that depend on time, by thinning (Lewis and Shedler, 1979). Up to a horizon in time, interval arithmetic gives
# the total propensity a bound, `upper`, which no switch or pulse can escape. Candidate events come at that rate, and
# each is accepted with the probability total / upper. The horizon is halved while the bound is loose, or a rate may be
# negative within it, and is doubled each time that it is reached. An exponential wait has no memory, so it may be drawn
# afresh for each horizon.
THINNING = """
def kernel(lanes, lane, constants):
    {load_constants}
    {load_counts}
    generator = load(lanes.generator, lane)
    time = lanes.time[lane]
    horizon = lanes.horizon[lane]
    total = lanes.total[lane]
    span = (time, min(time + horizon, lanes.end))
    {bounds_in_time}
    can_go_on = True
    for _ in range(EVENTS_PER_CALL):
        {keep_before}
        {bounds}
        left = span[1] - time
        is_tight = (upper - lower) * left <= MAX_REJECTIONS and lowest * left >= -NEGATIVE_RATE_TOLERANCE
        is_shortest = horizon <= max(MIN_RELATIVE_LENGTH * time, MIN_FRACTION_OF_SPAN * lanes.end)
        if not is_tight and not is_shortest:
            horizon /= 2
            span = (time, min(time + horizon, lanes.end))
            {bounds_in_time}
            continue
        if not upper < inf:
            total = inf
            can_go_on = False
            break

        wait, generator = exponential(generator)
        is_candidate = wait < upper * left
        time = time + wait / upper if is_candidate else span[1]
        {clock} = min(time, lanes.end * (1 - SWITCH_MARGIN))
        {rates}
        if not possible:
            total = nan
            can_go_on = False
            break

        if is_candidate:
            u, generator = uniform(generator)
            u *= upper
            if u < total:
                {jump_by_table}
                lanes.events[lane] += 1
        elif time < lanes.end:
            horizon *= 2
            span = (time, min(time + horizon, lanes.end))
            {bounds_in_time}
        else:
            time = inf
            lanes.events[lane] += 1  # as in the other kernels, a run ends with an event after the end time
        can_go_on = (time <= lanes.next_output[lane]) & {none_below_zero}
        if not can_go_on:
            break
    {keep_counts}
    store(lanes.generator, lane, generator)
    lanes.time[lane] = time
    lanes.horizon[lane] = horizon
    lanes.total[lane] = total
    return uint64(not can_go_on) << lane
"""


def _unless(count: float, special: float, usual: float) -> float:
    return usual if count else special


# The global names that a kernel may use.
SCOPE = {
    "EVENTS_PER_CALL": EVENTS_PER_CALL,
    "MAX_REJECTIONS": MAX_REJECTIONS,
    "NEGATIVE_RATE_TOLERANCE": NEGATIVE_RATE_TOLERANCE,
    "MIN_RELATIVE_LENGTH": schedule.MIN_RELATIVE_LENGTH,
    "MIN_FRACTION_OF_SPAN": schedule.MIN_FRACTION_OF_SPAN,
    "SWITCH_MARGIN": schedule.SWITCH_MARGIN,
    "inf": math.inf,
    "nan": math.nan,
    "exp": math.exp,
    "log": math.log,
    "sin": math.sin,
    "cos": math.cos,
    "searchsorted": np.searchsorted,
    "uint64": numba.uint64,
    "round_to_zero": compiled(error_model="numpy")(codegen.round_to_zero),
    "safe_divide": compiled(error_model="numpy")(codegen.safe_divide),
    "unless": compiled()(_unless),
    "uniform": random.uniform,
    "exponential": random.exponential,
    "load": lanes.load,
    "store": lanes.store,
}
for name, function in intervals.SCOPE.items():
    register_jitable(error_model="numpy")(function)  # so that they can call each other
    SCOPE[name] = compiled(error_model="numpy")(function)


_COMPILING = threading.Lock()  # threads that want the same kernel wait for one of them to compile it


def machine_code(text: str, jumps: Jumps, thresholds: tuple[float, ...]) -> Any:
    """A filled-in template, compiled. The text holds no parameter's value, so new values need no compiling."""
    with _COMPILING:
        return compile_kernel(text, jumps, thresholds)


@lru_cache(maxsize=64)
def compile_kernel(text: str, jumps: Jumps, thresholds: tuple[float, ...]) -> Any:
    scope: dict[str, Any] = SCOPE | {"JUMPS": np.array(jumps, dtype=float), "THRESHOLDS": np.array(thresholds)}
    exec(text, scope)
    return numba.cfunc(lanes.KERNEL, error_model="numpy")(scope["kernel"])
