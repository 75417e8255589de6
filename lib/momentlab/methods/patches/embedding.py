"""The Markov embedding: equations (5) to (7) of Ayati and Neuhauser (2001).

With the birth rate b and the rate of disturbance d, the chance that a colony is still there is taken to be
s = exp(-d (t + 1/b(u))), and

    du/dt = I / (1 - s) - d u,    dI/dt = b(v) d s,    dv/dt = b(v),

from u = u0, I = 0 and v = 1.
"""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from momentlab import limits
from momentlab.errors import ModelError

from .births import Births

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

RELATIVE_ERROR = 1e-10  # of a step, which leaves about nine digits in the limit
ABSOLUTE_ERROR = 1e-13
LIMIT_TOLERANCE = 1e-8  # the share of the limit that the second half of the time may add
# Ends to try, in mean times between disturbances. At the last, a colony that grows as fast is near the largest float.
HORIZONS = (60, 200, 600)


@dataclass(frozen=True)
class Embedding:
    """The Markov embedding through time, which `PatchModel.embedding_path` returns.

    Attributes
    ----------
    times : array
        The times that were asked for.
    u : array
        The mean population of a patch.
    v : array
        The size of a colony that starts at 1 and has births alone.
    integral : array
        The integral I of the paper's equations. In the long run, u is I over the rate of disturbance.

    Examples
    --------
    >>> import momentlab as ml
    >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
    >>> path = forest.embedding_path([100])
    >>> path.u.round(3).tolist(), (path.integral / 0.2).round(3).tolist()
    ([5.558], [5.558])
    """

    times: np.ndarray
    u: np.ndarray
    integral: np.ndarray
    v: np.ndarray

    method = "embedding"

    def to_pandas(self) -> "pd.DataFrame":
        """The path as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each time.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> forest.embedding_path([0, 10]).to_pandas().round(2)
           time     u  integral      v
        0   0.0  1.00      0.00   1.00
        1  10.0  4.97      1.04  14.41
        """
        import pandas as pd

        return pd.DataFrame({"time": self.times, "u": self.u, "integral": self.integral, "v": self.v})

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the mean u through time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, on new axes.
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
        >>> forest.embedding_path([0, 100]).plot().lines[0].get_ydata().round(2).tolist()
        [1.0, 5.56]
        """
        from momentlab.drawing import plots

        ax = plots.new_axes() if ax is None else ax
        plots.path(ax, self.times, self.u, None, plots.look(self.method, "u", None, style))
        plots.label(ax, "time", "mean population of a patch")
        return ax


def path(births: Births, disturbance: float, u0: float, times: np.ndarray) -> Embedding:
    """The solution at `times`."""
    latest = [0.0, u0, 0.0, 1.0]  # t, u, I and v where the solver last looked, to say why if it fails

    def slope(time: float, state: np.ndarray) -> tuple[float, float, float]:
        u, integral, v = state.tolist()
        mean_births = births.at(abs(u))  # a trial step may dip below 0
        colony_births = births.at(v)
        latest[:] = time, u, integral, v
        if not mean_births >= 0:
            raise ModelError(f"The embedding reaches x = {u:.4g}, where the birth rate is {mean_births:.4g}.")
        if integral > limits.COUNT or not math.isfinite(colony_births):
            raise _failure(*latest)
        exponent = -disturbance * (time + 1 / mean_births) if mean_births else -math.inf
        return (
            integral / -math.expm1(exponent) - disturbance * u,
            colony_births * disturbance * math.exp(exponent),
            colony_births,
        )

    # odeint keeps its steps in compiled code, and so is several times as quick here as solve_ivp.
    accuracy = {"rtol": RELATIVE_ERROR, "atol": ABSOLUTE_ERROR, "mxstep": limits.ODE_STEPS}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="error", category=ODEintWarning):
            solution = odeint(slope, latest[1:], [0, *times], tfirst=True, **accuracy)
    except ODEintWarning:
        raise _failure(*latest) from None
    return Embedding(times, *solution[1:].T)


def limit(births: Births, disturbance: float, u0: float) -> float:
    """The long-time value of u. There s is 0, so that u = I / d."""
    for horizon in HORIZONS:
        end = horizon / disturbance
        halfway, last = path(births, disturbance, u0, np.array([end / 2, end])).integral
        if last - halfway <= LIMIT_TOLERANCE * last:
            return float(last / disturbance)
    raise ModelError(
        f"The embedding has not settled by t = {end:.4g}: a colony's births grow about as fast as disturbances "
        "remove colonies. Follow it through time with embedding_path."
    )


def _failure(time: float, u: float, integral: float, v: float) -> ModelError:
    if max(integral, v) > limits.COUNT:
        return ModelError(f"The embedding grows without bound by t = {time:.4g}.")
    return ModelError(f"The embedding cannot be followed past t = {time:.4g}, where u = {u:.4g} and v = {v:.4g}.")
