"""Maximum likelihood estimation: `fit`, its first guess, and its result."""

import math
import warnings
from collections.abc import Sequence
from functools import cache
from html import escape
from typing import Any

import numpy as np
import sympy as sp

from momentlab.core.moments.results import html_table, text_table
from momentlab.core.numeric.form import start_formulas
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, ModelError, TooLarge
from momentlab.files.spreadsheet import UNNAMED
from momentlab.methods.master_equation.transition_probability import LogProbability, NoSuchStep

from . import likelihood, observations
from .observations import Observations
from .search import STEP, Coordinates, Cost, derivatives, minimise, nelder_mead
from .standard_errors import GAIN_TOLERANCE, LOG_100, StoppedShort, standard_errors

# Above this curvature, STEP is over a twentieth of a standard error, which is too coarse, so we rescale.
SHARP_CURVATURE = (0.05 / STEP) ** 2
MAX_RESCALINGS = 4  # each rescaling makes the coordinates up to about 100 times finer
MAX_RESTARTS = 3  # the most times that the search is restarted by the simplex method


def fit(
    model: Model,
    data: Any,
    parameters: str | Sequence[str],
    *,
    initial: Values | None = None,
    time: str | None = None,
    series: str | None = None,
) -> "Fit":
    """The values of some parameters at which the exact likelihood of a series of counts is greatest.

    If a parameter ends on a boundary, or the data cannot tell it from another, there is an `AccuracyWarning`, and its
    standard error is NaN. If the log-likelihood is far from quadratic, as at a kink, the warning gives the 95% interval
    of the profile likelihood, and the standard error is that interval's width divided by 3.92. The search is local,
    so if the likelihood may have several maxima, try several starts.

    Parameters
    ----------
    model : Model
        The search starts from its values. A parameter that starts above 0 stays above 0.
    data : mapping of lists, DataFrame or path
        As for `log_likelihood`: a column of times, and one for each species that was counted, with no measurement
        error. An empty cell, NA or NaN means that the count was not observed.
    parameters : str or list of str
        The names of the parameters to fit. The others keep their values.
    initial : dict, optional
        The starting counts that the first row lacks. If this is given, a species that is in neither starts at 0.
    time : str, optional
        The header of the column of times, if that is not obvious. Dates and durations are measured in days.
    series : str, optional
        The header of a column that tells independent series apart.

    Returns
    -------
    Fit
        The estimates with their standard errors, and the fitted model.

    Examples
    --------
    The plague at Eyam in 1666 (Raggett, 1982):

    >>> import momentlab as ml
    >>> sir = ml.Model(["S + I -> 2 I @ beta * S * I", "I -> R @ alpha * I"], {"alpha": 3, "beta": 0.02})
    >>> eyam = {
    ...     "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
    ...     "S": [254, 235, 201, 153, 121, 110, 97, 83],
    ...     "I": [7, 14, 22, 29, 20, 8, 8, 0],
    ... }
    >>> ml.fit(sir, eyam, ["alpha", "beta"])
    The best fit has log-likelihood -40.517992. The time is the column 'time', in its own unit.
       parameter      estimate  standard error
           alpha        3.2038            0.29
            beta      0.019602          0.0018
    """
    observed = observations.read(model, data, initial, time, series)
    coordinates = Coordinates(model, parameters)
    for symbol in sp.Tuple(*start_formulas(model, initial or {})).free_symbols:
        if symbol.name in coordinates.names:
            raise ModelError(
                f"initial depends on {symbol}, but a count moves in whole steps, and cannot be fitted. Compare its "
                "values with log_likelihood."
            )

    checks_truncation = not observed.hidden_runs

    @cache
    def likelihood_at(point: tuple[float, ...], checks_truncation: bool) -> LogProbability:
        try:
            return likelihood.evaluate(coordinates.model_at(np.array(point)), observed, checks_truncation)
        except (ModelError, OverflowError):
            return LogProbability(-math.inf, 0.0)

    with progress("fitting") as bar:

        def cost(point: np.ndarray) -> float:
            bar.update(0)
            return -likelihood_at(tuple(point.tolist()), checks_truncation).log

        best = minimise(cost, _first_guess(coordinates, observed, cost))
        for attempt in range(MAX_RESCALINGS):  # only now is it known on what scale each parameter matters
            curvature = np.diag(derivatives(cost, best)[1])
            is_sharp = np.isfinite(curvature) & (curvature > SHARP_CURVATURE)
            which = is_sharp | (~coordinates.is_logged & (attempt == 0))
            if not which.any():
                break
            best = coordinates.rescale(best, curvature, which)
            likelihood_at.cache_clear()
            best = minimise(cost, best)
        if abs(likelihood_at(tuple(best.tolist()), True).log + cost(best)) > GAIN_TOLERANCE:
            checks_truncation = True  # the far tails of the hidden counts do matter
            best = minimise(cost, best)
        for restarts in range(MAX_RESTARTS + 1):
            try:
                errors, remarks = standard_errors(cost, best, coordinates, is_smooth=restarts == 0)
                break
            except StoppedShort as stop:  # Newton's method stalls at a kink, and the profile may find a higher maximum
                if restarts == MAX_RESTARTS:
                    raise
                best = nelder_mead(cost, stop.restart, size=0.1, precision=STEP / 100)
    fitted = coordinates.model_at(best)
    found = likelihood_at(tuple(best.tolist()), True)
    likelihood.warn_of_impossible_rates(found)
    for remark in remarks:
        warnings.warn(remark, AccuracyWarning, stacklevel=2)
    return Fit(
        fitted,
        coordinates.values(best),
        dict(zip(coordinates.names, errors.tolist())),
        found.log,
        remarks,
        observed.columns(),
        observed.time_column,
        observed.time_unit,
    )


class Fit:
    """The maximum of the likelihood, which `fit` returns.

    Attributes
    ----------
    parameters : dict
        The estimate of each fitted parameter, by name.
    standard_errors : dict
        By name, from the curvature of the log-likelihood at its maximum.
    log_likelihood : float
        The log-likelihood at the maximum.
    model : Model
        The model at the fitted values.
    data : dict
        The rows as they were read and sorted, with an array for each column. A count that was not seen is NaN.
    time_column : str
        The header of the column that was used as the time.
    time_unit : str or None
        The unit of time, and so of the rates, if the header or the dates tell it.
    remarks : list of str
        The text of any warning about a boundary, a kink, or parameters that cannot be told apart.

    Examples
    --------
    Half of a population dies in one unit of time, so the likeliest death rate is log 2.

    >>> import momentlab as ml
    >>> best = ml.fit(ml.Model(["X -> 0 @ k * X"], {"k": 1}), {"time": [0, 1], "X": [100, 50]}, "k")
    >>> round(best.parameters["k"], 4), round(best.standard_errors["k"], 3)
    (0.6931, 0.1)
    """

    def __init__(
        self,
        model: Model,
        parameters: dict[str, float],
        standard_errors: dict[str, float],
        log_likelihood: float,
        remarks: list[str],
        data: dict[str, np.ndarray],
        time_column: str = "time",
        time_unit: str | None = None,
    ) -> None:
        self.model = model
        self.parameters = parameters
        self.standard_errors = standard_errors
        self.log_likelihood = log_likelihood
        self.remarks = remarks
        self.data = data
        self.time_column = time_column
        self.time_unit = time_unit

    def _heading(self) -> str:
        column = "first column" if self.time_column == UNNAMED else f"column {self.time_column!r}"
        clock = f"The time is the {column}, in {self.time_unit or 'its own unit'}."
        return " ".join([f"The best fit has log-likelihood {self.log_likelihood:.6f}.", clock, *self.remarks])

    def _rows(self) -> list[list[str]]:
        rows = [[name, f"{value:.5g}", f"{self.standard_errors[name]:.2g}"] for name, value in self.parameters.items()]
        return [["parameter", "estimate", "standard error"], *rows]

    def __repr__(self) -> str:
        return f"{self._heading()}\n{text_table(self._rows())}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._heading())}</p>{html_table(self._rows())}"


def _first_guess(coordinates: Coordinates, observed: Observations, cost: Cost) -> np.ndarray:
    """The better of the model's values and a rough fit. Far from the maximum, the exact likelihood is slow and flat."""
    likelihood.observed_form(coordinates.model, observed)  # a fault of the model itself is an error, not a poor guess
    guesses = [coordinates.start]
    if len(observed.steps):
        rough = nelder_mead(
            lambda point: _gaussian_cost(coordinates, observed, point), coordinates.start, size=2, precision=0.05
        )
        # A parameter that the rough fit sent to an extreme starts from where it was.
        clipped = np.where(abs(rough - coordinates.start) > 6 * LOG_100, coordinates.start, rough)
        # The approximation is a little wrong in each row, so the margin grows with the number of rows.
        far_worse = _gaussian_cost(coordinates, observed, clipped) + max(10, len(observed.times))
        if math.isfinite(cost(clipped)) and _gaussian_cost(coordinates, observed, coordinates.start) > far_worse:
            return clipped
        guesses.append(clipped)
    best = min(guesses, key=cost)
    if not math.isfinite(cost(best)):
        _refuse_guess(coordinates, observed)
    return best


def _refuse_guess(coordinates: Coordinates, observed: Observations) -> None:
    """Say why the model's own values have no likelihood, and whether others might."""
    try:
        likelihood.evaluate(coordinates.model, observed)
    except NoSuchStep:
        raise
    except ModelError as error:
        guess = ", ".join(f"{name} = {value:.6g}" for name, value in coordinates.values(coordinates.start).items())
        advice = "Try a guess that allows every step. Only if there is none are the data at odds with the model."
        if isinstance(error, TooLarge):
            advice = "If the guess is a fair one, the counts are too large: fit by a closure, as notebook 08 does."
        raise type(error)(f"The search cannot start from the first guess, {guess}. {error} {advice}") from None


def _gaussian_cost(coordinates: Coordinates, observed: Observations, point: np.ndarray) -> float:
    """The negative log-likelihood in the diffusion approximation, which is quick and gives the search its start.

    Each complete step is taken as normal, with the mean S^T n and the covariance S^T diag(n) S. Here S has the jumps as
    rows, and n has the expected number of each jump, by the trapezoidal rule from the rates at the two ends.
    """
    try:
        numeric = likelihood.observed_form(coordinates.model_at(point), observed)
    except (ModelError, OverflowError):
        return math.inf
    rates, is_faulty = likelihood.rates_in_rows(numeric, observed)
    if is_faulty.any():
        return math.inf
    jumps, steps = numeric.jumps, observed.steps
    with np.errstate(all="ignore"):
        expected_events = (rates[:, steps] + rates[:, steps - 1]) / 2 * np.diff(observed.times)[steps - 1]
        residuals = np.diff(observed.counts).T[steps - 1] - expected_events.T @ jumps
        rounding = np.eye(jumps.shape[1]) / 12  # the variance of rounding a count, which prevents singularity
        covariances = np.einsum("jk,ja,jb->kab", expected_events, jumps, jumps) + rounding
        if not abs(covariances).max() < 1e12:
            return 1e12 + float(np.log1p(expected_events).sum())
        distances = np.linalg.solve(covariances, residuals[:, :, None])[:, :, 0] * residuals
        # A plain sum of squares has a plateau where every rate is near 0, and this term tilts it.
        plateau_penalty = -np.log(expected_events.sum(axis=1) + 1e-300).sum() / 100
        return float(distances.sum() + np.linalg.slogdet(covariances)[1].sum()) / 2 + plateau_penalty
