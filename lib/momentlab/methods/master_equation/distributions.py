"""Probabilities on states, and the moments that follow from them."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index
from momentlab.core.moments.results import Result, weights_of
from momentlab.core.numeric.dependence import no_long_run
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import HasStates
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.errors import AccuracyWarning, ModelError

# A larger tolerance is lowered to this. With more probability on its edge, a window shows little of where to grow.
MAX_TOLERANCE = 1e-3
# A moment comes with a warning if its estimated relative error is above this.
WARNING_ERROR = 1e-5
# Rounding is taken to leave this relative error in each probability.
PROBABILITY_RTOL = 1e-14
# A moment nearer to 0 than this is judged by its absolute error.
MIN_MOMENT_SCALE = 1e-3
# A truncated state is taken to weigh at most this many times as much in a moment as any state that was kept.
TAIL_WEIGHT_FACTOR = 100
# If the largest count has more probability than this, it is a true upper bound, and not a truncation.
MAX_EDGE_PROBABILITY = 1e-6


class Statistic(NamedTuple):
    """The `value` of a moment or cumulant, each state's weight in it, and the `scale` by which to judge its error."""

    value: float
    weights: np.ndarray
    scale: float


def checked_limits(tolerance: float, max_states: int) -> tuple[float, int]:
    """Check the two keywords that every exact method takes."""
    return min(inputs.real(tolerance, "tolerance"), MAX_TOLERANCE), inputs.whole(max_states, "max_states", 1)


class Distribution(Result, HasStates):
    """Exact probabilities on states, which `stationary` returns.

    It answers the questions of every `Result`, and can be the `initial` of a method that runs through time. A counter
    that was left out of a long run then starts again from 0.

    Attributes
    ----------
    states : array
        A row of counts for each state, in the order of ``model.species``. A counter's column is NaN in the long run.
    probabilities : array
        The probability of each state.
    truncation_error : float or array
        In the long run, the probability on the edge of the states that were kept. Through time, all that has been
        left out by each time.

    Examples
    --------
    >>> import momentlab as ml
    >>> coins = ml.stationary(ml.Model(["Heads <-> Tails @ Heads, Tails"]), {"Heads": 2})
    >>> coins.states.tolist(), coins.probabilities.tolist()
    ([[0, 2], [1, 1], [2, 0]], [0.25, 0.5, 0.25])
    """

    method = "exact"

    def __init__(self, model: Model, title: str, states: np.ndarray, probabilities: np.ndarray, error: Any) -> None:
        self.model = model
        self.states = states.T
        self.probabilities = probabilities
        self.truncation_error = error
        self._title = title

    def extended(self, model: Model) -> Self:
        """Internal: make this a result of a model with more species, whose counts are NaN."""
        if model.species != self.model.species:
            states = np.full((len(self.states), len(model.species)), np.nan)
            states[:, [model.position(name) for name in self.model.species]] = self.states
            self.states = states
        self.model = model
        return self

    def marginal(self, species: str) -> np.ndarray:
        """The distribution of one count.

        Parameters
        ----------
        species : str
            A species, or a sum of whole multiples of species, such as ``"E + I"``.

        Returns
        -------
        array
            The probabilities of the counts 0, 1, 2, ... Through time there is a row for each time.

        Examples
        --------
        >>> import momentlab as ml
        >>> ml.stationary(ml.Model(["0 <-> X @ 1, X"])).marginal("X")[:4].round(4).tolist()
        [0.3679, 0.3679, 0.1839, 0.0613]
        """
        weights = weights_of(self.model, species)
        if not all(weight.is_Integer and weight > 0 for weight in weights.values()):
            raise ModelError(f"{species!r} is not a count: give a species, or a sum of whole multiples of species.")
        counts = sum(int(weight) * self._counts(name) for name, weight in weights.items())
        return np.apply_along_axis(lambda p: np.bincount(counts, p), -1, self.probabilities)

    def last_counts(self, species: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        counts = np.nan_to_num(self.states[:, [self.model.position(name) for name in species]].T)
        return counts.astype(np.int64), np.atleast_2d(self.probabilities)[-1]

    def _counts(self, species: str) -> np.ndarray:
        counts = self.states[:, self.model.position(species)]
        if np.isnan(counts[0]):
            raise no_long_run(species)
        return counts.astype(np.int64)

    def _counts_and_powers(self, index: Index) -> tuple[np.ndarray, Index]:
        """The counts of the species in an index, shaped (species, states), and their powers."""
        counts = [self._counts(name) for name, power in zip(self.model.species, index) if power]
        return np.array(counts, dtype=float), tuple(power for power in index if power)

    def _moment(self, index: Index) -> Any:
        counts, powers = self._counts_and_powers(index)
        weights = algebra.power(list(counts), powers)
        return self._evaluate_with_error_check("moment", index, lambda p: Statistic(p @ weights, weights, p @ weights))

    def _cumulant(self, index: Index) -> Any:
        if sum(index) == 1:
            return self._moment(index)
        counts, powers = self._counts_and_powers(index)

        def statistic(p: np.ndarray) -> Statistic:
            offsets = list(counts - np.rint(counts @ p)[:, None])  # near the mean, so that large counts do not cancel
            central = {part: p @ algebra.power(offsets, part) for part in algebra.below(powers)}
            value = algebra.cumulants(central)[powers]
            # Near a Poisson law, every cumulant is about as large as a variance.
            poisson_scale = algebra.power([(p @ offset**2) ** (1 / sum(powers)) for offset in offsets], powers)
            return Statistic(value, abs(algebra.power(offsets, powers)), max(abs(value), poisson_scale))

        return self._evaluate_with_error_check("cumulant", index, statistic)

    def _evaluate_with_error_check(self, kind: str, index: Index, statistic: Callable[[np.ndarray], Statistic]) -> Any:
        """A `statistic` at each time, with a warning if rounding or truncation may have changed it.

        The warning names the statistic by its `kind` and its `index`.
        """
        values = []
        relative_error = 0.0
        for p, error in zip(np.atleast_2d(self.probabilities), np.atleast_1d(self.truncation_error)):
            value, weights, scale = statistic(p)
            values.append(value)
            # Through time, the error is all that was left out, and most of that lies near the edge. In the long
            # run it is only the edge's own probability, and a heavy tail beyond may have as many states again.
            missing = error * weights.max() * (len(p) if self.times is None else TAIL_WEIGHT_FACTOR)
            if missing > WARNING_ERROR * (scale + MIN_MOMENT_SCALE):
                missing = min(missing, sum(_extrapolated_tail(row, p, p * weights) for row in self._truncated(index)))
            rounding = PROBABILITY_RTOL * p @ weights
            relative_error = max(relative_error, (rounding + missing) / (scale + MIN_MOMENT_SCALE))
        if relative_error > WARNING_ERROR:
            warnings.warn(
                f"The {kind} {index} may be off by {min(relative_error, 1):.0e} of its size, through rounding or the "
                "cut tail of the distribution. If a smaller tolerance does not help, it may be infinite.",
                AccuracyWarning,
                stacklevel=4,
            )
        return float(values[0]) if self.times is None else np.array(values)

    def _truncated(self, index: Index) -> list[np.ndarray]:
        """The counts of each species in an index that could go higher than these states do."""
        ceilings = numeric_form(self.model).ceilings[np.flatnonzero(index)]
        return [row for row, ceiling in zip(self._counts_and_powers(index)[0], ceilings) if row.max() < ceiling]

    def _heading(self) -> str:
        error = np.max(self.truncation_error)
        truncation = f"truncation error {error:.0e}" if error > 1e-15 else "no truncation error above rounding"
        return f"{self._title} on {len(self.states):,} states ({truncation})"


def _extrapolated_tail(counts: np.ndarray, p: np.ndarray, terms: np.ndarray) -> float:
    """An estimate of what the truncated tail of one species would add to a sum of `terms`, one for each state.

    The terms are summed over two ranges of counts, from 64% to 80% and from 80% to 100% of the way from the mean to the
    truncation. The ranges are in the same ratio, so under a power law the two sums begin a geometric series. The rest
    of that series is the estimate.
    """
    largest = counts[p > 0].max()
    if p[counts == largest].sum() > MAX_EDGE_PROBABILITY:
        return 0.0
    mean = p @ counts
    position = (counts - mean) / (largest - mean)
    inner = terms[(position > 0.8**2) & (position <= 0.8)].sum()
    outer = terms[position > 0.8].sum()
    if outer == 0:
        return 0.0
    decrease = max(inner - outer, outer / 1000)  # if they do not fall at all, the tail is taken as huge
    return outer**2 / decrease
