"""Exact simulation of the patch process by thinning (Lewis and Shedler, 1979).

A patch of x individuals has events at the rate β(x) + δ, which is at most some bound B. Candidate events come to every
patch at the rate B, and each is accepted with the probability (β(x) + δ) / B. So the cost of an event does not grow
with the number of patches. The candidates form a Poisson process, so only their number between two output times is
drawn, and no waiting times.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import uint64

from momentlab.core.work import in_threads
from momentlab.errors import TooLarge
from momentlab.methods.common import random
from momentlab.methods.common.compiling import compiled

from .births import BirthRate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MAX_CANDIDATES = 1e12  # in a whole simulation, which would take about an hour
CANDIDATES_PER_BATCH = 1e7  # This takes some hundredths of a second, and Ctrl-C is noticed between batches.
INITIAL_TABLE_LENGTH = 64  # the counts at which the rates are tabulated. It doubles when a patch outgrows the table.
# A candidate draws a uniform integer below this, so that a difference of two fits 64 bits with its sign.
UNIFORM_RANGE = 2.0**62


@dataclass(frozen=True, repr=False)
class PatchSimulation:
    """Runs of a patch model, which `PatchModel.simulate` returns. Its `mean` and `standard_error` are at the end.

    Attributes
    ----------
    times : array
        Five evenly spaced times, from 0 to the end.
    history : array
        Each run's mean over the patches, shaped (runs, times).
    events : int
        The number of births and disturbances in all the runs.

    Examples
    --------
    >>> import momentlab as ml
    >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
    >>> sample = forest.simulate(runs=10, seed=1)
    >>> sample.times.tolist(), sample.history.shape
    ([0.0, 25.0, 50.0, 75.0, 100.0], (10, 5))
    """

    times: np.ndarray
    history: np.ndarray
    events: int

    method = "simulation"

    @property
    def mean(self) -> float:
        """The mean population of a patch at the last time, over all the patches and runs.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> round(forest.simulate(seed=1).mean, 1)
        5.6
        """
        return float(self.history[:, -1].mean())

    @property
    def standard_error(self) -> float:
        """The standard error of `mean`, from the spread between the runs.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> round(forest.simulate(seed=1).standard_error, 2)
        0.06
        """
        return float(self.history[:, -1].std(ddof=1) / math.sqrt(len(self.history)))

    def to_pandas(self) -> "pd.DataFrame":
        """The mean over the runs, and its standard error, as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each time.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> forest.simulate(seed=1).to_pandas().head(2).round(2)
           time  mean of x  standard error
        0   0.0       1.00            0.00
        1  25.0       5.65            0.06
        """
        import pandas as pd

        errors = self.history.std(axis=0, ddof=1) / math.sqrt(len(self.history))
        return pd.DataFrame({"time": self.times, "mean of x": self.history.mean(axis=0), "standard error": errors})

    def plot(self, ax: "Axes | None" = None, *, band: bool = True, **style: Any) -> "Axes":
        """Draw the mean at each time as a dot.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, on new axes.
        band : bool
            Whether a bar shows one standard deviation between the runs.
        **style
            Matplotlib's keywords for a line, such as ``label``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> forest.simulate(seed=1).plot().lines[0].get_ydata().round().tolist()
        [1.0, 6.0, 6.0, 6.0, 6.0]
        """
        from momentlab.drawing import plots

        ax = plots.new_axes() if ax is None else ax
        means = self.history.mean(axis=0)
        look = plots.line_keywords(self.method, "x", None, style)
        if not {"ls", "linestyle"} & set(style):
            look["linestyle"] = "none"  # the output times are too far apart to be joined
        (dots,) = ax.plot(self.times, means, **{"marker": "o", **look})
        if band:
            deviations = self.history.std(axis=0, ddof=1)
            ax.vlines(self.times, np.maximum(means - deviations, 0), means + deviations, color=dots.get_color())
        plots.label_axes(ax, "time", "mean population of a patch")
        return ax

    def __repr__(self) -> str:
        size = f"{len(self.history):,} runs, {self.events:,} events"
        return f"Mean {self.mean:.5g} ± {self.standard_error:.2g} at t = {self.times[-1]:g} ({size})"


def simulate(
    birth_rate: BirthRate,
    disturbance: float,
    migration: float,
    patches: int,
    runs: int,
    times: np.ndarray,
    seed: int | None,
    threads: int | None,
) -> PatchSimulation:
    """Independent runs, each of which starts from one individual in every patch and is recorded at the `times`."""
    # Each run has two random streams: one for what its candidates do, and one for their number.
    streams = random.streams(seed, 2 * runs)
    history = np.ones((runs, len(times)))
    events = np.zeros(runs, dtype=np.int64)

    @cache
    def thinning_table(length: int) -> tuple[np.ndarray, float]:
        """The thresholds for `_thin` at the counts below `length`, and the rate of candidates over all the patches."""
        births = birth_rate.table(length)
        bound = float(births.max()) + disturbance
        candidate_rate = bound * patches
        if candidate_rate * float(times[-1]) * runs > MAX_CANDIDATES:
            raise TooLarge(
                f"With rates of up to {bound:.3g} in a patch, this would take over {MAX_CANDIDATES:g} steps. "
                "Lower patches, runs or t_end."
            )
        cumulative_rates = disturbance + np.outer(births, [0, migration, 1])
        return (cumulative_rates / bound * UNIFORM_RANGE).astype(np.int64), candidate_rate

    def simulate_block(block: range) -> Iterator[float]:
        """Fill in the history of some runs. After each batch of candidates, yield how many runs are done."""
        for finished, run in enumerate(block):
            counts = np.ones(patches, dtype=np.uint32)
            generator = np.random.default_rng(streams[2 * run + 1])
            table_length = INITIAL_TABLE_LENGTH
            time = 0.0
            for k, output_time in enumerate(times):
                while time < output_time:
                    thresholds, candidate_rate = thinning_table(table_length)
                    batch_end = min(output_time, time + CANDIDATES_PER_BATCH / candidate_rate)
                    candidates = generator.poisson(candidate_rate * (batch_end - time))
                    tried, accepted, outgrown = _thin(counts, thresholds, candidates, streams[2 * run])
                    events[run] += accepted
                    if outgrown:
                        # Go on from the last candidate tried. The k-th of n uniform times has a beta distribution.
                        time += (batch_end - time) * generator.beta(tried, candidates - tried + 1)
                        table_length *= 2
                    else:
                        time = batch_end
                    yield finished + time / times[-1]
                history[run, k] = counts.sum() / patches

    in_threads(simulate_block, runs, threads)
    return PatchSimulation(times, history, int(events.sum()))


@compiled(nogil=True)
def _thin(counts: np.ndarray, thresholds: np.ndarray, candidates: int, stream: np.ndarray) -> tuple[int, int, bool]:
    """Accept or reject this many `candidates`, but stop early if a patch outgrows the table of `thresholds`.

    `counts` has the population of each patch, and `stream` the state of the random generator. Both change in place.
    Row x of `thresholds` has the cumulative rates δ, δ + m β(x) and δ + β(x), scaled so that the bound is
    UNIFORM_RANGE. A uniform draw below the first is a disturbance; below the second, a birth that migrates; and below
    the third, a birth that stays. Any other is rejected.

    Returns the number of candidates tried, the number accepted, and whether a patch outgrew the table.
    """
    state = (stream[0], stream[1], stream[2], stream[3])
    patches = uint64(len(counts))
    tried = 0
    accepted = 0
    outgrown = False
    while tried < candidates and not outgrown:
        patch_bits, state = random.bits(state)
        source = random.scaled(patch_bits, patches)
        destination = random.scaled(patch_bits * patches, patches)  # from the digits that `source` did not use
        event_bits, state = random.bits(state)
        draw = np.int64(event_bits >> uint64(2))

        # A processor cannot predict a random branch, so the event is chosen by arithmetic. A shift by 63 leaves only
        # the sign: -1, with every bit set, if the draw is below the threshold, and otherwise 0.
        count = counts[source]
        below_first = (draw - thresholds[count, 0]) >> 63
        below_second = (draw - thresholds[count, 1]) >> 63
        below_third = (draw - thresholds[count, 2]) >> 63
        stays = below_second - below_third
        migrates = below_first - below_second
        counts[source] = (count + stays) & ~below_first
        counts[destination] += migrates

        accepted -= below_third
        tried += 1
        outgrown = max(counts[source], counts[destination]) == len(thresholds)
    stream[:] = state
    return tried, accepted, outgrown
