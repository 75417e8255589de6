"""The exact likelihood of a series of counts.

The process is Markov, so the likelihood is a product of transition probabilities from each row to the next:

    L = product over k of P(X(t[k]) = x[k] | X(t[k-1]) = x[k-1]).

A run of rows with hidden counts gives one factor, which the forward algorithm sums over those counts.
"""

import math
import warnings
from typing import Any

import numpy as np

from momentlab.core.numeric import schedule
from momentlab.core.numeric.form import NumericModel, numeric_form
from momentlab.core.numeric.schedule import Piece
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, ModelError, TooLarge
from momentlab.methods.master_equation.transition_probability import (
    HIDDEN,
    LogProbability,
    NoSuchStep,
    batch_log_probabilities,
    forward_algorithm,
    transition_probability,
)

from . import observations
from .observations import Observations

INVALID_RATE_TOLERANCE = 1e-8  # a greater probability of meeting a negative rate, which is taken as 0, gets a warning
MEASUREMENT_ERROR_ADVICE = (
    " Counts are taken to be exact. For errors of measurement, use a tool such as the R package pomp."
)


def log_likelihood(
    model: Model, data: Any, *, initial: Values | None = None, time: str | None = None, series: str | None = None
) -> float:
    """The logarithm of the exact probability of a series of counts, given its first row.

    The likelihood sums over the counts that were not observed. The observed counts are assumed to have no measurement
    error, so a step that the model cannot make raises an error that names its row.

    Parameters
    ----------
    model : Model
        With a value for every parameter. Its rates may change with time.
    data : mapping of lists, DataFrame or path
        A table, or a CSV file, with a column of times and one for each species that was counted. An empty cell, NA or
        NaN means that the count was not observed. The times may be uneven, and in any order. Dates and durations are
        measured in days from the earliest row.
    initial : dict, optional
        The starting counts that the first row lacks. If this is given, a species that is in neither starts at 0.
    time : str, optional
        The header of the column of times, if that is not obvious.
    series : str, optional
        The header of a column that tells independent series apart. Their log-likelihoods add.

    Returns
    -------
    float
        The natural logarithm of the probability.

    Examples
    --------
    One individual that dies at the rate 1 is still alive at time 2 with the probability exp(-2).

    >>> import momentlab as ml
    >>> round(ml.log_likelihood(ml.Model(["X -> 0 @ X"]), {"time": [0, 2], "X": [1, 1]}), 6)
    -2.0

    If only the dead are counted, the start says how many were alive.

    >>> dying = ml.Model(["X -> D @ X"])
    >>> round(ml.log_likelihood(dying, {"time": [0, 2], "D": [0, 0]}, initial={"X": 3}), 6)
    -6.0
    """
    observed = observations.read(model, data, initial, time, series)
    likelihood = evaluate(model, observed)
    warn_of_impossible_rates(likelihood)
    return likelihood.log


def observed_form(model: Model, observed: Observations) -> NumericModel:
    """The numeric form of the part of a model that bears on the data."""
    numeric_form(model)  # if a parameter has no value, the error should quote the whole model as it was written
    return numeric_form(model.restricted_to(observed.species))


def evaluate(model: Model, observed: Observations, checks_truncation: bool = True) -> LogProbability:
    """The likelihood of the observations.

    With `checks_truncation`, the sum over hidden counts is confirmed on a larger set of states. Skipping that check
    saves over half the time, which suits a search.
    """
    numeric = observed_form(model, observed)
    _check_rows(numeric, observed)
    counts, times = observed.counts, observed.times
    pieces = [Piece(times.min(), times.max(), steady=True)]
    if numeric.varies_in_time:
        pieces = numeric.pieces(times.max(), counts.max(axis=1))

    def pieces_between(earlier: int, later: int) -> list[Piece]:
        return schedule.between(pieces, times[earlier], times[later])

    def error_at_row(k: int, error: ModelError) -> ModelError:
        before, after = (_describe(observed, row) for row in (k - 1, k))
        which = f"The step to {observed.places[k]}, from {before} to {after},"
        if not isinstance(error, TooLarge):
            advice = MEASUREMENT_ERROR_ADVICE if isinstance(error, NoSuchStep) else ""
            if observed.unstated:
                advice += f" Should {' and '.join(observed.unstated)} start at 0? If not, give the start in initial."
            return type(error)(f"{which} {error}{advice}")
        reason = str(error).partition(" Use ")[0]  # the advice is for transient
        return TooLarge(f"{which} is out of reach{model.bindings.quote(*model.rates)}. {reason}")

    steps = observed.steps
    logs, invalid = batch_log_probabilities(
        numeric, counts[:, steps - 1], counts[:, steps], times[steps] - times[steps - 1]
    )
    needs_own_solution = np.isnan(logs)
    factors = [LogProbability(math.fsum(logs[~needs_own_solution]), float(invalid[~needs_own_solution].max(initial=0)))]
    with progress("finding the likelihood", needs_own_solution.sum() + len(observed.hidden_runs)) as bar:
        for k in steps[needs_own_solution].tolist():
            try:
                factors.append(
                    transition_probability(numeric, counts[:, k - 1], counts[:, k], pieces_between(k - 1, k))
                )
            except ModelError as error:
                raise error_at_row(k, error) from None
            bar.update(1)
        for rows in observed.hidden_runs:
            factors.append(
                forward_algorithm(numeric, counts, rows.tolist(), pieces_between, error_at_row, checks_truncation)
            )
            bar.update(1)
    return LogProbability(math.fsum(each.log for each in factors), max(each.impossible_rates for each in factors))


def _describe(observed: Observations, k: int) -> str:
    return ", ".join(
        f"{name} = {count}" for name, count in zip(observed.species, observed.counts[:, k]) if count != HIDDEN
    )


def warn_of_impossible_rates(likelihood: LogProbability) -> None:
    if likelihood.impossible_rates > INVALID_RATE_TOLERANCE:
        warnings.warn(
            f"Between two rows the process has a probability of about {likelihood.impossible_rates:.0e} of meeting a "
            "negative or undefined rate, which was taken as 0. If that is meant, write the rate as max(0, ...).",
            AccuracyWarning,
            stacklevel=3,
        )


def _check_rows(numeric: NumericModel, observed: Observations) -> None:
    if numeric.varies_in_time and observed.times.min() < 0:
        raise NoSuchStep("The model's time starts at 0, so the data cannot have a negative time.")
    is_above_limits = ~numeric.allows(observed.counts.clip(0))
    if is_above_limits.any():
        row = int(is_above_limits.argmax())
        raise ModelError(f"In {observed.places[row]}, {_describe(observed, row)} is above the model's limits.")
    for k in np.flatnonzero(rates_in_rows(numeric, observed)[1]):
        numeric.check(
            observed.counts[:, [k]], observed.times[k], opening=f"The model does not allow {observed.places[k]}. "
        )


def rates_in_rows(numeric: NumericModel, observed: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The rates, shaped (transitions, rows), and which rows have an impossible one. Only complete rows count."""
    if numeric.varies_in_time:
        rates = np.hstack(
            [numeric.rates(state[:, None], time) for state, time in zip(observed.counts.T, observed.times)]
        )
    else:
        rates = numeric.rates(observed.counts)
    return rates, numeric.invalid_rates(observed.counts, rates).any(axis=0) & observed.is_complete
