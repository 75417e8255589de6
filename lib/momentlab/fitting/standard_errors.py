"""Standard errors of a fit, from the curvature of the log-likelihood, and the reasons why there may be none.

The covariance of the estimates is the inverse of the observed information, which is the Hessian of the negative
log-likelihood at the maximum. That assumes a quadratic log-likelihood, which falls by z^2 / 2 at z standard errors from
its maximum. The assumption is checked, and where it fails, as at a kink, the error comes from the profile likelihood.
"""

import math
from itertools import product

import numpy as np
from scipy.optimize import brentq

from momentlab.errors import TooLarge

from .search import STEP, Coordinates, Cost, derivatives, minimise

GAIN_TOLERANCE = 1e-5  # the most that one more Newton step may gain in log-likelihood
LOG_100 = math.log(100)  # a parameter that can change a hundredfold with no loss of likelihood is not identifiable
NEGLIGIBLE_LOSS = 1e-3  # a fall in log-likelihood that counts as none
MIN_EIGENVALUE = 1e-4  # if the scaled Hessian has a smaller eigenvalue, the likelihood has a ridge in that direction
Z_95 = 1.959964  # standard errors to each end of a 95% interval
# If sqrt(2 * loss) averages less than this fraction of a quadratic's, the true interval is at least a quarter wider.
MIN_MEAN_ROOT = 0.8
MAX_DOUBLINGS = 12  # the most times that the distance is doubled, in the search for an end of the 95% interval


class StoppedShort(TooLarge):
    """The search ended before it reached a maximum. It can continue from `restart`, which may be a better point."""

    restart: np.ndarray


def standard_errors(
    cost: Cost, best: np.ndarray, coordinates: Coordinates, is_smooth: bool
) -> tuple[np.ndarray, list[str]]:
    """Each parameter's standard error, or NaN where there is none, and a sentence on each problem that was found.

    If the cost `is_smooth`, its gradient tells whether `best` is the minimum. Otherwise a Newton step is tried.
    """
    gradient, hessian = derivatives(cost, best)
    boundaries = {i: _boundary_remark(cost, best, i, hessian[i, i], coordinates) for i in range(len(best))}
    remarks = [remark for remark in boundaries.values() if remark]
    free = [i for i, remark in boundaries.items() if not remark]
    errors = np.full(len(best), np.nan)
    curvature = hessian[np.ix_(free, free)]
    if not free or not np.isfinite(curvature).all():
        return errors, remarks or ["The fit ends beside values that the model does not allow."]

    units = np.sqrt(abs(np.diag(curvature)))
    eigenvalues, eigenvectors = np.linalg.eigh(curvature / np.outer(units, units))
    is_identifiable = eigenvalues > MIN_EIGENVALUE
    covariance = (
        (eigenvectors[:, is_identifiable] / eigenvalues[is_identifiable])
        @ eigenvectors[:, is_identifiable].T
        / np.outer(units, units)
    )
    embedding = np.eye(len(best))[:, free]
    newton_step = -embedding @ covariance @ gradient[free]
    gain = -newton_step[free] @ gradient[free] / 2 if is_smooth else cost(best) - cost(best + newton_step)
    if eigenvalues.min() < -100 * MIN_EIGENVALUE or gain > GAIN_TOLERANCE:
        raise _stopped_short(coordinates, best)
    # A component of an eigenvector below 0.03 may be only the error of the finite differences.
    on_ridge = (abs(eigenvectors[:, ~is_identifiable]) > 0.03).any(axis=1)
    errors[free] = np.where(on_ridge, np.nan, np.sqrt(np.diag(covariance)) * coordinates.jacobian_diagonal(best)[free])
    for k in np.flatnonzero(~on_ridge):
        profile = _ProfileLikelihood(
            cost, best, free[k], embedding @ covariance[:, k] / math.sqrt(covariance[k, k]), coordinates
        )
        if not profile.is_quadratic():
            errors[free[k]], remark = profile.standard_error()
            remarks.append(remark)
    if on_ridge.any():
        names = " and ".join(coordinates.names[i] for i in np.array(free)[on_ridge])
        remarks.append(
            f"The data cannot tell {names} apart: other values fit as well if they change together. Fix one of them."
        )
    return errors, remarks


class _ProfileLikelihood:
    """The profile likelihood of parameter i.

    If the log-likelihood is quadratic, `step` moves that parameter by one standard error, and moves the others to
    their best values there.
    """

    def __init__(self, cost: Cost, best: np.ndarray, i: int, step: np.ndarray, coordinates: Coordinates) -> None:
        self._cost = cost
        self._best = best
        self._i = i
        self._step = step
        self._coordinates = coordinates
        self._log_step = coordinates.log_change(step)[i]

    def _loss_on_line(self, steps: float) -> float:
        return self._cost(self._best + steps * self._step) - self._cost(self._best)

    def _loss(self, steps: float) -> float:
        """The fall in log-likelihood this many steps away, with the other parameters fitted again."""
        point = self._best + steps * self._step

        def cost_of_others(others: np.ndarray) -> float:
            return self._cost(np.insert(others, self._i, point[self._i]))

        others = min(np.delete(point, self._i), np.delete(self._best, self._i), key=cost_of_others)
        if len(others) and math.isfinite(cost_of_others(others)):
            others = minimise(cost_of_others, others)
        loss = cost_of_others(others) - self._cost(self._best)
        if loss < -10 * NEGLIGIBLE_LOSS:
            raise _stopped_short(self._coordinates, self._best, np.insert(others, self._i, point[self._i]))
        return loss

    def is_quadratic(self) -> bool:
        """Whether the loss a standard error away is like a quadratic's: on average within a factor of 2, and not flat.

        The steps of a positive parameter are in its logarithm, but the likelihood may as well be quadratic in the
        parameter itself. The straight line is tried first, as it is cheap. It may leave a curved ridge, which the
        profile follows.
        """
        if self._flattens_further_out():
            return False
        one_each_way = np.array([-1.0, 1.0])
        trials = [(one_each_way, one_each_way)]  # distances in standard errors, and the steps that go so far
        if self._log_step:
            distances = np.maximum(one_each_way, -0.9 / self._log_step)  # which keeps the parameter above 0
            trials.append((distances, np.log1p(distances * self._log_step) / self._log_step))
        for loss, (distances, steps) in product((self._loss_on_line, self._loss), trials):
            ratios = np.array([loss(step) for step in steps.tolist()]) / (distances**2 / 2)
            if 1 / 2 < ratios.mean() < 2 and ratios.min() > 1 / 5:
                return True
        return False

    def _flattens_further_out(self) -> bool:
        """Whether the loss at the ends of the 95% interval is far too small, as it is beyond a second kink.

        This is not asked of a positive parameter whose interval spans a factor of 3 or more. Its logarithm then has a
        skewed likelihood even if the parameter itself has a quadratic one.
        """
        if 2 * Z_95 * self._log_step > math.log(3):
            return False
        losses = np.array([self._loss_on_line(-Z_95), self._loss_on_line(Z_95)])
        roots = np.sqrt(2 * losses.clip(0)) / Z_95  # which are 1 for a quadratic
        return bool(roots.mean() < MIN_MEAN_ROOT or roots.min() < 1 / 2)

    def standard_error(self) -> tuple[float, str]:
        """The standard error that would give a 95% interval as wide as the profile's, and a sentence to say so."""
        name = self._coordinates.names[self._i]
        opening = f"The log-likelihood is far from quadratic in {name}, so its curvature gives no standard error."
        low, high = self._interval_end(-1), self._interval_end(1)
        if math.isnan(low + high):
            side = "lower" if math.isnan(low) else "higher"
            return math.nan, f"{opening} Far {side} values of {name} fit about as well."
        interval = f"The 95% interval of its profile likelihood is {low:.4g} to {high:.4g}"
        return (high - low) / (2 * Z_95), f"{opening} {interval}, and the error that is given is from that width."

    def _interval_end(self, side: int) -> float:
        """The lower end of the 95% interval if `side` is -1, or else the upper. It is NaN if it is too far off."""

        def excess(steps: float) -> float:
            return math.sqrt(2 * np.clip(self._loss(side * steps), 0, 100)) - Z_95  # which is nearly linear

        inside, outside = 0, 1
        while excess(outside) < 0:
            if outside > 2**MAX_DOUBLINGS or outside * self._step[self._i] > LOG_100:
                return math.nan
            inside, outside = outside, 2 * outside
        end = self._best + side * brentq(excess, inside, outside, rtol=1e-3) * self._step
        return list(self._coordinates.values(end).values())[self._i]


def _stopped_short(coordinates: Coordinates, best: np.ndarray, better: np.ndarray | None = None) -> StoppedShort:
    where = coordinates.values(best)
    error = StoppedShort(f"The search stopped short of a maximum, at {where}. Start it from other values.")
    error.restart = best if better is None else better
    return error


def _boundary_remark(cost: Cost, best: np.ndarray, i: int, curvature: float, coordinates: Coordinates) -> str | None:
    """A sentence, if the i-th parameter has no maximum of the likelihood inside its range."""
    name = coordinates.names[i]
    if not math.isfinite(curvature):
        return f"The fit ends on a boundary: just beyond {name} = {coordinates.values(best)[name]:.4g} the model fails."
    if curvature == 0 and cost(best + STEP * np.eye(len(best))[i]) == cost(best):
        return (
            f"A small change in {name} does not change the likelihood, as when it acts only through a limit or a "
            "comparison, so it was not fitted. Compare its values with log_likelihood."
        )
    if curvature * LOG_100**2 > 100:  # well determined, and a far trial would only be slow
        return None
    move = LOG_100 * np.eye(len(best))[i]
    losses = [cost(best + sign * move) - cost(best) for sign in (-1, 1)]
    if min(losses) < -10 * NEGLIGIBLE_LOSS:
        raise _stopped_short(coordinates, best)
    can_fall, can_rise = (loss < NEGLIGIBLE_LOSS for loss in losses)
    if can_fall and can_rise and cost(best + 5 * move) < cost(best) + NEGLIGIBLE_LOSS:
        if cost(best - 5 * move) < cost(best) + NEGLIGIBLE_LOSS:
            return f"The data say nothing about {name}: far smaller and far larger values fit as well."
        can_fall = False
    if can_fall:
        where = "0" if coordinates.is_logged[i] else "ever lower values"
        advice = " If it may be negative, start it at 0." if coordinates.is_logged[i] else ""
        return f"The fit ends on a boundary: {name} is best at {where}, and has no standard error.{advice}"
    if can_rise:
        return f"The fit ends on a boundary: {name} is best at ever higher values, and has no standard error."
    return None
