"""The search for the minimum of a cost: its coordinates, Newton's method, and Nelder and Mead's."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from momentlab.core.symbolic import parsing
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, unknown

STEP = 1e-3  # for derivatives by differences: its square is far above the likelihood's rounding, 1e-9
GRADIENT_TOLERANCE = 1e-5
MAX_ITERATIONS = 60

Cost = Callable[[np.ndarray], float]  # the negative log-likelihood at a point


class Coordinates:
    """The coordinates in which the search moves, and the parameters that they stand for.

    A parameter that starts above 0 `is_logged`, and equals exp(unit * coordinate). Any other equals unit * coordinate.
    The units are chosen so that the same STEP suits the finite differences in every coordinate.
    """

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
        self._units = np.where(self.is_logged, 1, np.maximum(abs(values), 1))
        self.start = np.log(values, out=values / self._units, where=self.is_logged)

    def rescale(self, point: np.ndarray, curvature: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Change the units of the coordinates that `which` marks, and return the point in the new units.

        A new unit is ten standard errors or, if the curvature gives no standard error, the value itself.
        """
        factors = np.ones(len(point))
        for i in np.flatnonzero(which):
            factors[i] = 10 / math.sqrt(curvature[i]) if 0 < curvature[i] < math.inf else abs(point[i]) or 1
        factors = np.minimum(factors, 1 + abs(point))  # on a plateau the standard error means nothing
        self._units *= factors
        return point / factors

    def values(self, point: np.ndarray) -> dict[str, float]:
        """The parameters at a point, by name."""
        scaled = (point * self._units).tolist()
        return {name: math.exp(x) if logged else x for name, x, logged in zip(self.names, scaled, self.is_logged)}

    def jacobian_diagonal(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its coordinate."""
        return self._units * np.where(self.is_logged, list(self.values(point).values()), 1)

    def log_change(self, step: np.ndarray) -> np.ndarray:
        """How much a step changes the logarithm of each positive parameter. It is 0 for any other."""
        return step * self._units * self.is_logged

    def model_at(self, point: np.ndarray) -> Model:
        return self.model.with_parameters(**self.values(point))


def nelder_mead(cost: Cost, start: np.ndarray, size: float, precision: float) -> np.ndarray:
    """Nelder and Mead's method, which needs no derivative, and so can work beside values that are not allowed.

    The first simplex has edges of this `size`, and the search ends when it has shrunk to the `precision`.
    """
    simplex = np.vstack([start, start + size * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": precision, "fatol": math.inf}
    with np.errstate(invalid="ignore"):
        return minimize(cost, start, method="Nelder-Mead", options=options).x


def minimise(cost: Cost, start: np.ndarray) -> np.ndarray:
    """Newton's method in a trust region, and the simplex if that comes up against values that are not allowed."""

    def derivative(order: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda point: np.nan_to_num(derivatives(cost, point)[order], nan=0, posinf=0, neginf=0)

    def final_newton_step(point: np.ndarray) -> np.ndarray | None:
        """Newton's step, if it is short enough to take untested. A test could fail by the differences' own error."""
        gradient, hessian = derivatives(cost, point)
        if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > 0):
            return None
        step = -np.linalg.solve(hessian, gradient)
        return step if abs(step).max() < STEP else None

    def stop_if_converged(point: np.ndarray) -> None:
        if final_newton_step(point) is not None:
            raise StopIteration

    options = {"gtol": GRADIENT_TOLERANCE, "maxiter": MAX_ITERATIONS, "max_trust_radius": 2}
    with warnings.catch_warnings(action="ignore"):
        methods = {"method": "trust-exact", "jac": derivative(0), "hess": derivative(1), "callback": stop_if_converged}
        best = minimize(cost, start, **methods, options=options).x
    if (step := final_newton_step(best)) is not None:
        best = best + step
    if not np.isfinite(derivatives(cost, best)[1]).all():
        best = nelder_mead(cost, best, size=0.1, precision=STEP / 10)
    return best


def derivatives(cost: Cost, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian, by central differences."""
    count = len(point)
    here = cost(point)
    if not math.isfinite(here):
        return np.full(count, np.nan), np.full((count, count), np.nan)
    steps = STEP * np.eye(count)

    def second_difference(step: np.ndarray) -> float:
        return (cost(point + step) - 2 * here + cost(point - step)) / STEP**2

    gradient = np.array([(cost(point + step) - cost(point - step)) / (2 * STEP) for step in steps])
    hessian = np.diag([second_difference(step) for step in steps])
    for i, j in zip(*np.triu_indices(count, 1)):
        hessian[i, j] = hessian[j, i] = (
            second_difference(steps[i] + steps[j]) - second_difference(steps[i]) - second_difference(steps[j])
        ) / 2
    return gradient, hessian
