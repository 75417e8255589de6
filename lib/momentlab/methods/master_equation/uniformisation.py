"""One step of the master equation by uniformisation, on the band of cells that holds the probability.

If no state is left faster than at the rate L, the process is a discrete chain that tries a jump at each tick
of a Poisson clock with that rate (Jensen, 1953). So p(h) is a Poisson mixture of the chain's ticks, with no
subtraction anywhere. Each row of the box has a live stretch, whose ends are dropped once they are negligible.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numba import uint64

from momentlab.core.work import cores
from momentlab.methods.common.compiling import compiled

TOGETHER = 8  # ticks in one sweep down the rows: so many rows of every array fit in the cache
BURST = 3e7  # cell updates in one call of the kernel, between which Ctrl-C is heard
WORTH_SHARING = 30_000  # live cells, above which a second thread saves more than it costs


class Chain(NamedTuple):
    """One tick: a cell keeps the share `stays`, and sends `moves[j]` by the rows and columns in `offsets[j]`."""

    stays: np.ndarray
    moves: np.ndarray
    offsets: np.ndarray
    width: int
    rim: int
    lag: int  # the longest jump, in rows


class Mixture(NamedTuple):
    probabilities: np.ndarray
    dropped: float
    updates: int


def mix(chain: Chain, start: np.ndarray, mean_ticks: float, floor: float, tail: float) -> Mixture:
    """The distribution after a Poisson number of ticks, less the ends of rows that fall below `floor`.

    The Poisson law is cut where it has `tail` left, at each end.
    """
    weights = poisson_weights(mean_ticks, tail)
    to_come = np.cumsum(weights[::-1])[::-1]
    floors = floor / to_come  # late ticks count for little, so more can be dropped from them
    weights[np.cumsum(weights) < tail] = 0
    p = np.zeros((2, len(start)))
    p[0] = start
    live = _stretches(start.reshape(-1, chain.width))
    rows = live.shape[1]
    mixture = weights[0] * start

    def sweep(ticks: range, top: tuple[int, int], bottom: tuple[int, int]) -> tuple[int, float]:
        dropped = np.zeros(len(weights))
        updates = _ticks(chain, p, live, ticks.start, ticks.stop, top, bottom, weights, floors, mixture, dropped)
        return updates, float(dropped @ to_come)

    parts = []
    tick = 1
    with ThreadPoolExecutor(1) as helper:
        while tick < len(weights):
            cells = np.cumsum((live[(tick - 1) % 2, :, 1] - live[(tick - 1) % 2, :, 0]).clip(0))
            count = TOGETHER * math.ceil(BURST / (TOGETHER * (cells[-1] + 10 * rows)))
            if cells[-1] < WORTH_SHARING or chain.lag == 0:
                ticks = range(tick, min(tick + count, len(weights)))
                parts.append(sweep(ticks, (0, 0), (rows, 0)))
            else:
                # Each half of the rows can go on alone, if it gives up `lag` more rows at each tick. The wedge
                # between them is then filled in. The numbers are the same on one thread as on two.
                count = min(count, TOGETHER * math.ceil(rows / (32 * TOGETHER * chain.lag)))
                ticks = range(tick, min(tick + count, len(weights)))
                middle = int(np.searchsorted(cells, cells[-1] / 2))
                upper, lower = (middle, -chain.lag), (middle, chain.lag)
                other_half = helper.submit(sweep, ticks, lower, (rows, 0))
                if cores() == 1:
                    other_half.result()
                parts += [sweep(ticks, (0, 0), upper), other_half.result(), sweep(ticks, upper, lower)]
            tick = ticks.stop
    updates, dropped = zip(*parts) if parts else ((), ())
    return Mixture(mixture, sum(dropped) + 2 * tail, sum(updates))


def poisson_weights(mean: float, tail: float) -> np.ndarray:
    """The chances of 0, 1, 2, ... ticks, until what is left is below `tail`."""
    depth = -math.log(tail)
    count = int(mean + math.sqrt(2 * mean * depth) + depth) + 1  # by Bernstein's inequality
    mode = int(mean)
    above = np.cumprod(mean / np.arange(mode + 1, count + 1))
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate([below, [1.0], above])
    weights /= weights.sum()
    still_to_come = np.cumsum(weights[::-1])[::-1]
    return weights[still_to_come > tail / 2]


def _stretches(p: np.ndarray) -> np.ndarray:
    """For the kernel: where each row is not 0, and then an empty stretch for each, shaped (2, rows, 2)."""
    rows, width = p.shape
    live = np.zeros((2, rows, 2), dtype=np.int64)
    live[:, :, 0] = width
    filled = p > 0
    used = filled.any(axis=1)
    live[0, used, 0] = filled.argmax(axis=1)[used]
    live[0, used, 1] = width - filled[:, ::-1].argmax(axis=1)[used]
    return live


@compiled(nogil=True, fastmath={"contract"})
def _ticks(
    chain: Chain,
    p: np.ndarray,
    live: np.ndarray,
    first_tick: int,
    last_tick: int,
    top: tuple[int, int],
    bottom: tuple[int, int],
    weights: np.ndarray,
    floors: np.ndarray,
    mixture: np.ndarray,
    dropped: np.ndarray,
) -> int:
    """Make the ticks from `first_tick` to before `last_tick`, adding each to `mixture`. Returns the cells updated.

    p[k % 2] is the distribution after k ticks, and live[k % 2, row] the stretch of a row in which it is not 0.
    The rows are those from `top` to before `bottom`, each given as a row and its change at each tick.
    Unsigned indices let the compiler vectorise the loops along a row.
    """
    stays, moves, offsets, width, rim, lag = chain
    rows = live.shape[1]

    def fill(now: int, row: int) -> tuple[int, int]:
        """One row, from the tick before. Returns the stretch that may not be 0."""
        was = 1 - now
        base = row * width
        low = live[was, row, 0]
        high = live[was, row, 1]
        for cell in range(base + live[now, row, 0], base + min(live[now, row, 1], low)):  # left from two ticks ago
            p[now, cell] = 0.0
        for cell in range(base + max(live[now, row, 0], high), base + live[now, row, 1]):
            p[now, cell] = 0.0
        for cell in range(uint64(base + low), uint64(base + high)):
            p[now, cell] = stays[cell] * p[was, cell]
        for j in range(len(offsets)):
            source = row - offsets[j, 0]
            if not 0 <= source < rows:
                continue
            first = max(live[was, source, 0], rim)
            last = min(live[was, source, 1], width - rim)
            if first < last:
                start = uint64(source * width + first)
                target = uint64(base + first + offsets[j, 1])
                for k in range(uint64(last - first)):
                    p[now, target + k] += moves[j, start + k] * p[was, start + k]
                low = min(low, first + offsets[j, 1])
                high = max(high, last + offsets[j, 1])
        return low, high

    def drops(tick: int, cell: int) -> bool:
        """Whether a cell is negligible, in which case it is emptied."""
        if p[tick % 2, cell] >= floors[tick]:
            return False
        dropped[tick] += p[tick % 2, cell]
        p[tick % 2, cell] = 0.0
        return True

    # A few ticks sweep down the rows together, each just far enough behind the one before, so that a row is
    # used several times while it is in the processor's cache.
    updated = 0
    count = last_tick - first_tick
    highest = max(min(top[0], top[0] + count * top[1]), 0)
    lowest = min(max(bottom[0], bottom[0] + count * bottom[1]), rows)
    for leader in range(first_tick, last_tick, TOGETHER):
        for front in range(highest, lowest + (TOGETHER - 1) * lag):
            for tick in range(leader, min(leader + TOGETHER, last_tick)):
                row = front - (tick - leader) * lag
                done = tick - first_tick
                if not max(top[0] + done * top[1], 0) <= row < min(bottom[0] + done * bottom[1], rows):
                    continue
                now = tick % 2
                base = row * width
                low, high = fill(now, row)
                while low < high and drops(tick, base + low):
                    low += 1
                while low < high and drops(tick, base + high - 1):
                    high -= 1
                live[now, row, 0] = low if low < high else width  # an empty stretch is one that any other widens
                live[now, row, 1] = high if low < high else 0
                updated += max(high - low, 0)
                weight = weights[tick]
                if weight > 0:
                    for cell in range(uint64(base + low), uint64(base + high)):
                        mixture[cell] += weight * p[now, cell]
    return updated
