"""The maximum of the likelihood, with standard errors from its curvature there."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from html import escape
from typing import Any

import numpy as np
import sympy as sp
from scipy.optimize import minimize

from momentlab.core.moments.results import html_table, text_table
from momentlab.core.numeric.form import start_formulas
from momentlab.core.symbolic import parsing
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.core.work import progress
from momentlab.errors import AccuracyWarning, ModelError, TooLarge, unknown
from momentlab.files.spreadsheet import UNNAMED
from momentlab.methods.master_equation.transition_probability import Chance, NoSuchStep

from . import likelihood, observations
from .observations import Observations

STEP = 1e-3  # for derivatives by differences: its square is far above the likelihood's rounding, 1e-9
FLAT = 1e-5  # gradient at which the search stops
LAST_GAIN = 1e-5  # the most that one more Newton step may promise to gain in log-likelihood
HUNDREDFOLD = math.log(100)  # a hundredfold change, which a parameter that is pinned down cannot make for free
NO_WORSE = 1e-3  # loss of log-likelihood that counts as free
RIDGE = 1e-4  # an eigenvalue of the scaled curvature below this is a direction that the data do not see
ITERATIONS = 60

Cost = Callable[[np.ndarray], float]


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
    standard error is NaN.

    Parameters
    ----------
    model : Model
        The search starts from its values. A parameter that starts above 0 stays above 0.
    data : mapping of lists, DataFrame or path
        As for `log_likelihood`: a column of times, and one for each species that was counted, with no error of
        measurement. An empty cell, NA or NaN was not seen.
    parameters : str or list of str
        The names of the parameters to fit. The others keep their values.
    initial : dict, optional
        The counts at the first row that it does not give. Any left out are then 0.
    time : str, optional
        The heading of the times, if it is not plain which that is. Dates and durations count in days.
    series : str, optional
        The heading that tells independent series apart.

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
    seen = observations.read(model, data, initial, time, series)
    scale = _Scale(model, parameters)
    for symbol in sp.Tuple(*start_formulas(model, initial or {})).free_symbols:
        if symbol.name in scale.names:
            raise ModelError(
                f"initial depends on {symbol}, but a count moves in whole steps, and cannot be fitted. Compare its "
                "values with log_likelihood."
            )

    is_checked = not seen.stretches

    @cache
    def chance_at(point: tuple[float, ...], is_checked: bool) -> Chance:
        try:
            return likelihood.evaluate(scale.model_at(np.array(point)), seen, is_checked)
        except (ModelError, OverflowError):
            return Chance(-math.inf, 0.0)

    with progress("fitting") as bar:

        def cost(point: np.ndarray) -> float:
            bar.update(0)
            return -chance_at(tuple(point.tolist()), is_checked).log

        best = _search(cost, _first_guess(scale, seen, cost))
        if not scale.is_logged.all():  # only now is it known on what scale such a parameter matters
            best = scale.refit(best, np.diag(_derivatives(cost, best)[1]))
            chance_at.cache_clear()
            best = _search(cost, best)
        if abs(chance_at(tuple(best.tolist()), True).log + cost(best)) > LAST_GAIN:
            is_checked = True  # the far tails of the hidden counts do matter
            best = _search(cost, best)
        errors, remarks = _appraise(cost, best, scale)
    fitted = scale.model_at(best)
    found = chance_at(tuple(best.tolist()), True)
    likelihood.warn_of_impossible_rates(found)
    for remark in remarks:
        warnings.warn(remark, AccuracyWarning, stacklevel=2)
    standard_errors = dict(zip(scale.names, (errors * scale.slopes(best)).tolist()))
    return Fit(
        fitted,
        scale.values(best),
        standard_errors,
        found.log,
        remarks,
        seen.columns(),
        seen.time_column,
        seen.time_unit,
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
        Its value there.
    model : Model
        The model at the fitted values.
    data : dict
        The rows as they were read and sorted, with an array for each column. A count that was not seen is NaN.
    time_column : str
        The heading that was taken for the time.
    time_unit : str or None
        The unit of time, and so of the rates, if the heading or the dates tell it.
    remarks : list of str
        The text of any warning about a boundary, or about parameters that cannot be told apart.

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


class _Scale:
    """The coordinates of the search: the logarithm of a positive parameter, and any other in its own units."""

    def __init__(self, model: Model, names: str | Sequence[str]) -> None:
        self.model = model
        self.names = list(dict.fromkeys(map(parsing.plain, [names] if isinstance(names, str) else names)))
        if not self.names:
            raise ModelError("Name the parameters to fit, as in ['alpha', 'beta'].")
        for name in self.names:
            if name in model.bindings.missing:
                raise ModelError(
                    f"The search starts from the model's values, so give {name} one: a rough guess will do."
                )
            if name not in model.parameters:
                raise ModelError(unknown("parameter", name, model.parameters))
            if not model.parameters[name].is_number:
                raise ModelError(f"{name} is the formula {model.parameters[name]}: fit the parameters in that.")
        values = np.array([float(model.parameters[name]) for name in self.names])
        self.is_logged = values > 0
        self._units = np.where(self.is_logged, values, np.maximum(abs(values), 1))
        self.start = np.where(self.is_logged, np.log(self._units), values / self._units)

    def refit(self, point: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Make each unit ten standard errors, or failing that the value itself. Returns the point in the new units."""
        factors = np.ones(len(point))
        for i in np.flatnonzero(~self.is_logged):
            factors[i] = 10 / math.sqrt(curvature[i]) if 0 < curvature[i] < math.inf else abs(point[i]) or 1
        factors = np.minimum(factors, 1 + abs(point))  # on a plateau the standard error means nothing
        self._units *= factors
        return point / factors

    def values(self, point: np.ndarray) -> dict[str, float]:
        numbers = [
            math.exp(x) if logged else x * unit
            for x, logged, unit in zip(point.tolist(), self.is_logged, self._units.tolist())
        ]
        return dict(zip(self.names, numbers))

    def slopes(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.is_logged, list(self.values(point).values()), self._units)

    def model_at(self, point: np.ndarray) -> Model:
        return self.model.with_parameters(**self.values(point))


def _first_guess(scale: _Scale, seen: Observations, cost: Cost) -> np.ndarray:
    """The better of the model's values and a rough fit. Far from the maximum, the exact likelihood is slow and flat."""
    likelihood.observed_form(scale.model, seen)  # a fault of the model itself is an error, not a poor guess
    guesses = [scale.start]
    if len(seen.steps):
        rough = _simplex(lambda point: _rough_cost(scale, seen, point), scale.start, size=2, precision=0.05)
        # A parameter that the rough fit sent to an extreme starts from where it was.
        tame = np.where(abs(rough - scale.start) > 6 * HUNDREDFOLD, scale.start, rough)
        far_worse = _rough_cost(scale, seen, tame) + max(10, len(seen.times))  # it errs a little in each row
        if math.isfinite(cost(tame)) and _rough_cost(scale, seen, scale.start) > far_worse:
            return tame
        guesses.append(tame)
    best = min(guesses, key=cost)
    if not math.isfinite(cost(best)):
        _refuse_guess(scale, seen)
    return best


def _refuse_guess(scale: _Scale, seen: Observations) -> None:
    """Say why the model's own values have no likelihood, and whether others might."""
    try:
        likelihood.evaluate(scale.model, seen)
    except NoSuchStep:
        raise
    except ModelError as error:
        guess = ", ".join(f"{name} = {value:.6g}" for name, value in scale.values(scale.start).items())
        advice = "Try a guess that allows every step. Only if there is none are the data at odds with the model."
        if isinstance(error, TooLarge):
            advice = "If the guess is a fair one, the counts are too large: fit by a closure, as notebook 08 does."
        raise type(error)(f"The search cannot start from the first guess, {guess}. {error} {advice}") from None


def _rough_cost(scale: _Scale, seen: Observations, point: np.ndarray) -> float:
    """Each complete step taken as normal, with the mean and the covariance that the rates at its ends would give."""
    try:
        numeric = likelihood.observed_form(scale.model_at(point), seen)
    except (ModelError, OverflowError):
        return math.inf
    rates, is_faulty = likelihood.rates_in_rows(numeric, seen)
    if is_faulty.any():
        return math.inf
    jumps, steps = numeric.jumps, seen.steps
    with np.errstate(all="ignore"):
        events = (rates[:, steps] + rates[:, steps - 1]) / 2 * np.diff(seen.times)[steps - 1]
        gaps = np.diff(seen.counts).T[steps - 1] - events.T @ jumps
        rounding = np.eye(jumps.shape[1]) / 12  # of a count to a whole number, which keeps the matrix regular
        covariances = np.einsum("jk,ja,jb->kab", events, jumps, jumps) + rounding
        if not abs(covariances).max() < 1e12:
            return 1e12 + float(np.log1p(events).sum())
        distances = np.linalg.solve(covariances, gaps[:, :, None])[:, :, 0] * gaps
        # A plain sum of squares has a plateau where every rate is near 0, and this term tilts it.
        stillness = -np.log(events.sum(axis=1) + 1e-300).sum() / 100
        return float(distances.sum() + np.linalg.slogdet(covariances)[1].sum()) / 2 + stillness


def _simplex(cost: Cost, start: np.ndarray, size: float, precision: float) -> np.ndarray:
    """Nelder and Mead's method, which needs no derivative, and so can work beside values that are not allowed."""
    simplex = np.vstack([start, start + size * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": precision, "fatol": math.inf}
    with np.errstate(invalid="ignore"):
        return minimize(cost, start, method="Nelder-Mead", options=options).x


def _search(cost: Cost, start: np.ndarray) -> np.ndarray:
    """Newton's method in a trust region, and the simplex if that comes up against values that are not allowed."""

    def derivative(order: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda point: np.nan_to_num(_derivatives(cost, point)[order], nan=0, posinf=0, neginf=0)

    def last_step(point: np.ndarray) -> np.ndarray | None:
        """A Newton step so short that it needs no trial. The differences' own error could make it seem to fail."""
        gradient, hessian = _derivatives(cost, point)
        if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > 0):
            return None
        step = -np.linalg.solve(hessian, gradient)
        return step if abs(step).max() < STEP else None

    def stop_if_near(point: np.ndarray) -> None:
        if last_step(point) is not None:
            raise StopIteration

    options = {"gtol": FLAT, "maxiter": ITERATIONS, "max_trust_radius": 2}
    with warnings.catch_warnings(action="ignore"):
        methods = {"method": "trust-exact", "jac": derivative(0), "hess": derivative(1), "callback": stop_if_near}
        best = minimize(cost, start, **methods, options=options).x
    if (step := last_step(best)) is not None:
        best = best + step
    if not np.isfinite(_derivatives(cost, best)[1]).all():
        best = _simplex(cost, best, size=0.1, precision=STEP / 10)
    return best


def _derivatives(cost: Cost, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian, by central differences."""
    count = len(point)
    here = cost(point)
    if not math.isfinite(here):
        return np.full(count, np.nan), np.full((count, count), np.nan)
    steps = STEP * np.eye(count)

    def bend(step: np.ndarray) -> float:
        return (cost(point + step) - 2 * here + cost(point - step)) / STEP**2

    gradient = np.array([(cost(point + step) - cost(point - step)) / (2 * STEP) for step in steps])
    hessian = np.diag([bend(step) for step in steps])
    for i, j in zip(*np.triu_indices(count, 1)):
        hessian[i, j] = hessian[j, i] = (bend(steps[i] + steps[j]) - bend(steps[i]) - bend(steps[j])) / 2
    return gradient, hessian


def _appraise(cost: Cost, best: np.ndarray, scale: _Scale) -> tuple[np.ndarray, list[str]]:
    """Standard errors in the search's coordinates, NaN where there is none, and a sentence on each cause of that."""
    gradient, hessian = _derivatives(cost, best)
    boundaries = {i: _boundary(cost, best, i, hessian[i, i], scale) for i in range(len(best))}
    remarks = [remark for remark in boundaries.values() if remark]
    free = [i for i, remark in boundaries.items() if not remark]
    errors = np.full(len(best), np.nan)
    curvature = hessian[np.ix_(free, free)]
    if not free or not np.isfinite(curvature).all():
        return errors, remarks or ["The fit ends beside values that the model does not allow."]

    units = np.sqrt(abs(np.diag(curvature)))
    eigenvalues, directions = np.linalg.eigh(curvature / np.outer(units, units))
    is_seen = eigenvalues > RIDGE
    covariance = (directions[:, is_seen] / eigenvalues[is_seen]) @ directions[:, is_seen].T / np.outer(units, units)
    if eigenvalues.min() < -100 * RIDGE or gradient[free] @ covariance @ gradient[free] / 2 > LAST_GAIN:
        raise _stopped_short(scale, best)
    on_ridge = (abs(directions[:, ~is_seen]) > 0.03).any(axis=1)  # a smaller share is the differences' own error
    errors[free] = np.where(on_ridge, np.nan, np.sqrt(np.diag(covariance)))
    if on_ridge.any():
        names = " and ".join(scale.names[i] for i in np.array(free)[on_ridge])
        remarks.append(
            f"The data cannot tell {names} apart: other values fit as well if they change together. Fix one of them."
        )
    return errors, remarks


def _stopped_short(scale: _Scale, best: np.ndarray) -> TooLarge:
    return TooLarge(f"The search stopped short of a maximum, at {scale.values(best)}. Start it from other values.")


def _boundary(cost: Cost, best: np.ndarray, i: int, curvature: float, scale: _Scale) -> str | None:
    """A sentence, if the i-th parameter is not held in from both sides."""
    name = scale.names[i]
    if not math.isfinite(curvature):
        return f"The fit ends on a boundary: just beyond {name} = {scale.values(best)[name]:.4g} the model fails."
    if curvature == 0 and cost(best + STEP * np.eye(len(best))[i]) == cost(best):
        return (
            f"A small change in {name} does not change the likelihood, as when it acts only through a limit or a "
            "comparison, so it was not fitted. Compare its values with log_likelihood."
        )
    if curvature * HUNDREDFOLD**2 > 100:  # firmly held, and a far trial would only be slow
        return None
    move = HUNDREDFOLD * np.eye(len(best))[i]
    losses = [cost(best + sign * move) - cost(best) for sign in (-1, 1)]
    if min(losses) < -10 * NO_WORSE:
        raise _stopped_short(scale, best)
    can_fall, can_rise = (loss < NO_WORSE for loss in losses)
    if can_fall and can_rise and cost(best + 5 * move) < cost(best) + NO_WORSE:
        if cost(best - 5 * move) < cost(best) + NO_WORSE:
            return f"The data say nothing about {name}: far smaller and far larger values fit as well."
        can_fall = False
    if can_fall:
        where = "0" if scale.is_logged[i] else "ever lower values"
        return f"The fit ends on a boundary: {name} is best at {where}, and has no standard error."
    if can_rise:
        return f"The fit ends on a boundary: {name} is best at ever higher values, and has no standard error."
    return None
