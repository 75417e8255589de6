"""The exact likelihood of a series of counts. The process is Markov, so it is the product of its steps' chances."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from momentlab.core.numeric.form import NumericModel, numeric_form
from momentlab.core.numeric.schedule import Piece
from momentlab.core.symbolic.model import Model
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, ModelError, TooLarge
from momentlab.methods.master_equation.transition_probability import Chance, easy_chances, transition_probability

from . import observations
from .observations import Observations

MATTERS = 1e-8  # a chance of meeting a negative rate, above which taking that rate as 0 is worth a warning


def log_likelihood(model: Model, data: Any) -> float:
    """The logarithm of the exact chance of a series of counts, given its first row.

    A step that the model cannot make is an error that names its row.

    Parameters
    ----------
    model : Model
        With a value for every parameter. Its rates may change with time.
    data : mapping of lists, DataFrame or path
        A table, or a CSV file, with a column ``time``, which must increase and may be uneven. It has a column for each
        species that was counted, and needs one for every species on which those depend, through a rate or a limit.

    Returns
    -------
    float
        The natural logarithm of the chance.

    Examples
    --------
    One individual that dies at the rate 1 is still alive at time 2 with the chance exp(-2).

    >>> import momentlab as ml
    >>> round(ml.log_likelihood(ml.Model(["X -> 0 @ X"]), {"time": [0, 2], "X": [1, 1]}), 6)
    -2.0
    """
    seen = observations.read(model, data)
    likelihood = evaluate(model, seen)
    warn_of_impossible_rates(likelihood)
    return likelihood.log


def observed_form(model: Model, seen: Observations) -> NumericModel:
    """The numeric form of the part of a model that the data show."""
    numeric_form(model)  # which refuses a parameter with no value, pointing at the model as it was written
    return numeric_form(model.restricted_to([name for name in model.species if name not in seen.unseen]))


def evaluate(model: Model, seen: Observations) -> Chance:
    numeric = observed_form(model, seen)
    _check_rows(numeric, seen)
    pieces = [Piece(seen.times[0], seen.times[-1], steady=True)]
    if numeric.varies_in_time:
        pieces = numeric.pieces(seen.times[-1])

    def step(k: int) -> Chance:
        before, after = seen.counts[:, k - 1], seen.counts[:, k]
        start, end = seen.times[k - 1 : k + 1]
        between = [
            replace(piece, start=max(piece.start, start), end=min(piece.end, end))
            for piece in pieces
            if piece.end > start and piece.start < end
        ]
        try:
            return transition_probability(numeric, before, after, between)
        except ModelError as error:
            which = f"The step to {seen.places[k]}, from {numeric.describe(before)} to {numeric.describe(after)},"
            if not isinstance(error, TooLarge):
                raise ModelError(f"{which} {error}") from None
            reason = str(error).partition(" Use ")[0]  # the advice is for transient
            raise TooLarge(f"{which} is out of reach{model.bindings.quote(*model.rates)}. {reason}") from None

    logs, faulty = easy_chances(numeric, seen.counts[:, :-1], seen.counts[:, 1:], np.diff(seen.times))
    hard = np.flatnonzero(np.isnan(logs))
    with progress("finding the likelihood", len(hard)) as bar:
        for k in hard.tolist():
            logs[k], faulty[k] = step(k + 1)
            bar.update(1)
    return Chance(math.fsum(logs), float(faulty.max()))


def warn_of_impossible_rates(likelihood: Chance) -> None:
    if likelihood.impossible_rates > MATTERS:
        warnings.warn(
            f"Between two rows the process has a chance of about {likelihood.impossible_rates:.0e} of meeting a "
            "negative or undefined rate, which was taken as 0. If that is meant, write the rate as max(0, ...).",
            AccuracyWarning,
            stacklevel=3,
        )


def _check_rows(numeric: NumericModel, seen: Observations) -> None:
    if numeric.varies_in_time and seen.times[0] < 0:
        raise ModelError("The model's clock starts at 0, so the data cannot have a negative time.")
    for k in np.flatnonzero(~numeric.allows(seen.counts))[:1]:
        raise ModelError(f"In {seen.places[k]}, {numeric.describe(seen.counts[:, k])} is above the model's limits.")
    for k in np.flatnonzero(numeric.faults(seen.counts, rates_in_rows(numeric, seen)).any(axis=0)):
        numeric.check(seen.counts[:, [k]], seen.times[k], opening=f"The model does not allow {seen.places[k]}. ")


def rates_in_rows(numeric: NumericModel, seen: Observations) -> np.ndarray:
    """Shaped (transitions, rows)."""
    if not numeric.varies_in_time:
        return numeric.rates(seen.counts)
    return np.hstack([numeric.rates(state[:, None], time) for state, time in zip(seen.counts.T, seen.times)])
