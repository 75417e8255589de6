"""Exact simulation of the patch process, at a cost for each event that does not grow with the patches.

Every patch is offered events at one rate, which bounds its own, and accepts each with the ratio of
the two (thinning: Lewis and Shedler, 1979). The offers form a Poisson process, so only their number
between two readings is drawn, and no waiting times.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import uint64

from momentlab.core.work import in_threads
from momentlab.errors import TooLarge
from momentlab.methods.common import random
from momentlab.methods.common.compiling import compiled

from .births import Births

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_OFFERS = 1e12  # in a simulation: about an hour
OFFERS_AT_ONCE = 1e7  # between looks at Ctrl-C: some hundredths of a second
FIRST_RATES = 64  # of the table of rates, which doubles when a patch outgrows it
DRAWS = 2.0**62  # an offer draws a whole number below this, so that a difference of two fits 64 bits with its sign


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
        look = plots.look(self.method, "x", None, style)
        if not {"ls", "linestyle"} & set(style):
            look["linestyle"] = "none"  # the readings are too far apart to be joined
        (dots,) = ax.plot(self.times, means, **{"marker": "o", **look})
        if band:
            deviations = self.history.std(axis=0, ddof=1)
            ax.vlines(self.times, np.maximum(means - deviations, 0), means + deviations, color=dots.get_color())
        plots.label(ax, "time", "mean population of a patch")
        return ax

    def __repr__(self) -> str:
        size = f"{len(self.history):,} runs, {self.events:,} events"
        return f"Mean {self.mean:.5g} ± {self.standard_error:.2g} at t = {self.times[-1]:g} ({size})"


class Forests:
    """So many `runs` of a forest of `patches`, read at `times`."""

    def __init__(
        self,
        births: Births,
        disturbance: float,
        migration: float,
        patches: int,
        runs: int,
        times: np.ndarray,
        seed: int | None,
    ) -> None:
        self.births = births
        self.disturbance = disturbance
        self.migration = migration
        self.patches = patches
        self.runs = runs
        self.times = times
        self.streams = random.streams(seed, 2 * runs)  # for each run's offers, and for their number
        self.history = np.ones((runs, len(times)))
        self.events = np.zeros(runs, dtype=np.int64)
        self._tables: dict[int, tuple[np.ndarray, float]] = {}

    def simulate(self, threads: int | None) -> PatchSimulation:
        in_threads(self._block, self.runs, threads)
        return PatchSimulation(self.times, self.history, int(self.events.sum()))

    def _block(self, runs: range) -> Iterator[float]:
        for finished, run in enumerate(runs):
            for time in self._run(run):
                yield finished + time / self.times[-1]

    def _run(self, run: int) -> Iterator[float]:
        """Fill in one run's history, and yield the time after each batch of offers."""
        counts = np.ones(self.patches, dtype=np.uint32)
        generator = np.random.default_rng(self.streams[2 * run + 1])
        length = FIRST_RATES
        time = 0.0
        for k, reading in enumerate(self.times):
            while time < reading:
                cuts, pace = self._table(length)
                until = min(reading, time + OFFERS_AT_ONCE / pace)
                offers = generator.poisson(pace * (until - time))
                made, events, outgrown = _offer(counts, cuts, offers, self.streams[2 * run])
                self.events[run] += events
                if outgrown:
                    # Go on from the last offer made. The k-th of n uniform times is a beta variable.
                    time += (until - time) * generator.beta(made, offers - made + 1)
                    length *= 2
                else:
                    time = until
                yield time
            self.history[run, k] = counts.sum() / self.patches

    def _table(self, length: int) -> tuple[np.ndarray, float]:
        """The cuts for `_offer` at counts below `length`, and the rate of offers to the whole forest."""
        if length not in self._tables:
            births = self.births.table(length)
            bound = float(births.max()) + self.disturbance
            pace = bound * self.patches
            if pace * float(self.times[-1]) * self.runs > MOST_OFFERS:
                raise TooLarge(
                    f"With rates of up to {bound:.3g} in a patch, this would take over {MOST_OFFERS:g} steps. "
                    "Lower patches, runs or t_end."
                )
            rates = self.disturbance + np.outer(births, [0, self.migration, 1])
            self._tables[length] = (rates / bound * DRAWS).astype(np.int64), pace
        return self._tables[length]


@compiled(nogil=True)
def _offer(counts: np.ndarray, cuts: np.ndarray, offers: int, stream: np.ndarray) -> tuple[int, int, bool]:
    """Make offers until a patch outgrows `cuts`. Returns the offers made, the events, and whether one did.

    A draw below cuts[count, 0] is a disturbance; below the next, a birth that migrates; and below the last, a birth
    that stays. A processor cannot predict a random branch, so the choice is made by arithmetic.
    """
    state = (stream[0], stream[1], stream[2], stream[3])
    patches = uint64(len(counts))
    made = 0
    events = 0
    outgrown = False
    while made < offers and not outgrown:
        place, state = random.bits(state)
        home = random.scaled(place, patches)
        away = random.scaled(place * patches, patches)  # from the digits that `home` did not use
        word, state = random.bits(state)
        draw = np.int64(word >> uint64(2))

        # A shift by 63 leaves the sign: -1, with every bit set, if the draw is below the cut, and otherwise 0.
        count = counts[home]
        below_first = (draw - cuts[count, 0]) >> 63
        below_second = (draw - cuts[count, 1]) >> 63
        below_last = (draw - cuts[count, 2]) >> 63
        stays = below_second - below_last
        migrates = below_first - below_second
        counts[home] = (count + stays) & ~below_first
        counts[away] += migrates

        events -= below_last
        made += 1
        outgrown = max(counts[home], counts[away]) == len(cuts)
    stream[:] = state
    return made, events, outgrown
