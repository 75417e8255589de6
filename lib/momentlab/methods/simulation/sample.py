"""The result of a simulation: every run's counts, and the moments of that sample."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index
from momentlab.core.moments.results import Result, index_of, weights_of
from momentlab.core.numeric.starts import HasStates
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError

# The complex step is so small that its square is lost in rounding, which leaves the derivative exact.
IMAGINARY_STEP = 1e-30


class Simulation(Result, HasStates):
    """A sample of runs, which `simulate` returns.

    It answers the questions of every `Result` with the moments of the surviving runs, each as an array over `times`.
    It can be the `initial` of a method that runs through time.

    Attributes
    ----------
    survivors : array
        The number of runs that survive to each time. Without `extinct`, all do.
    survival : array
        The same, as a fraction of the runs.
    events : int
        The number of jumps in all the runs.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> sample = ml.simulate(sis, {"I": 1}, [0, 5], runs=1000, seed=1, extinct="I")
    >>> sample.survivors.tolist(), sample.survival.tolist()
    ([1000, 521], [1.0, 0.521])
    """

    method = "simulation"

    def __init__(self, model: Model, times: np.ndarray, counts: np.ndarray, alive: np.ndarray, events: int) -> None:
        """`counts` is shaped (species, times, runs), and `alive` (times, runs)."""
        self.model = model
        self.times = times
        self.events = events
        self.survivors = alive.sum(axis=1)
        self.survival = self.survivors / alive.shape[1]
        self._counts = counts
        self.alive = alive

    def counts(self, species: str) -> np.ndarray:
        """Every run's count at each time, whether or not the run survives.

        Parameters
        ----------
        species : str
            A name, or a sum such as ``"E + I"``.

        Returns
        -------
        array
            Shaped (runs, times).

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> ml.simulate(sis, {"I": 50}, [0, 1, 5], runs=2, seed=1).counts("I").tolist()
        [[50, 123, 178], [50, 79, 213]]
        """
        total = np.zeros(self.alive.shape, dtype=np.int64)
        for name, weight in weights_of(self.model, species).items():
            factor = int(weight) if weight.is_Integer else float(weight)
            total = total + factor * self._counts[self.model.position(name)]
        return total.T

    def standard_error(self, species: str | None = None, /, **powers: int) -> np.ndarray:
        """The standard error of a mean or of any cumulant, by the delta method.

        If the runs started from an earlier simulation, the sampling error of that simulation is not included.

        Parameters
        ----------
        species : str, optional
            For a mean: a name, or a sum such as ``"E + I"``.
        **powers : int
            For a cumulant, in place of `species`: the order in each species, as in ``standard_error(I=2)``.

        Returns
        -------
        array
            A value for each time. It is NaN where fewer than two runs survive.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> sample = ml.simulate(sis, {"I": 200}, [5], runs=1000, seed=1)
        >>> sample.standard_error("I").round(2).tolist(), sample.standard_error(I=2).round().tolist()
        ([0.45], [9.0])
        """
        if species is None:
            index = index_of(self.model, powers)
            return self._at_each_time(lambda sample: _standard_error(sample, index), self._counts, min_runs=2)
        if powers:
            raise ModelError("Give standard_error a species, for its mean, or powers, for a cumulant, but not both.")
        total = self.counts(species).T
        return self._at_each_time(lambda sample: _standard_error(sample, (1,)), total[None], min_runs=2)

    def last_counts(self, species: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        counts = self._counts[[self.model.position(name) for name in species], -1][:, self.alive[-1]]
        return counts, np.ones(self.survivors[-1]) / max(self.survivors[-1], 1)

    def _moment(self, index: Index) -> np.ndarray:
        return self._at_each_time(lambda sample: algebra.power(list(sample), index).mean(), self._counts, min_runs=1)

    def _cumulant(self, index: Index) -> np.ndarray:
        if sum(index) == 1:
            return self._moment(index)
        return self._at_each_time(lambda sample: _sample_cumulant(sample, index), self._counts, min_runs=2)

    def _at_each_time(self, statistic: Callable[[np.ndarray], float], counts: np.ndarray, min_runs: int) -> np.ndarray:
        """A statistic of the surviving runs, shaped (species, runs). With fewer than `min_runs` of them it is NaN."""
        values = np.full(len(self.alive), np.nan)
        for k in np.flatnonzero(self.survivors >= min_runs):
            with np.errstate(over="ignore", invalid="ignore"):
                values[k] = statistic(counts[:, k, self.alive[k]].astype(float))
            if not np.isfinite(values[k]):
                raise ModelError("So high a power of these counts is too large for a float. Ask for a lower order.")
        return values

    def _heading(self) -> str:
        return f"{self.alive.shape[1]:,} simulated runs, {self.events:,} events"


def _centred_powers(sample: np.ndarray, index: Index) -> dict[Index, np.ndarray]:
    """For each run, the products of the counts' deviations from their means, for every index up to this one."""
    distances = list(sample - sample.mean(axis=1, keepdims=True))
    return {part: algebra.power(distances, part) for part in algebra.below(index)}


def _sample_cumulant(sample: np.ndarray, index: Index) -> float:
    """The sample's cumulant of order 2 or more. At order 2 it is corrected for bias."""
    moments = {part: values.mean() for part, values in _centred_powers(sample, index).items()}
    cumulant = algebra.cumulants(moments)[index]
    if sum(index) == 2:
        return cumulant / (1 - 1 / sample.shape[1])
    return cumulant


def _standard_error(sample: np.ndarray, index: Index) -> float:
    """The standard error of a cumulant by the delta method, which is the standard error of the runs' mean influence.

    A run's influence is the cumulant's derivative as the moments move towards that run's own powers. It is taken by
    a step along the imaginary axis (Squire and Trapp, 1998), which needs no subtraction.
    """
    moved = {}
    for part, values in _centred_powers(sample, index).items():
        moved[part] = values.mean() + 1j * IMAGINARY_STEP * (values - values.mean())
    influences = algebra.cumulants(moved)[index].imag / IMAGINARY_STEP
    return np.std(influences, ddof=1) / math.sqrt(sample.shape[1])
