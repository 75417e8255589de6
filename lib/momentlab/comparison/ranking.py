"""`compare`: the methods' errors side by side."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from momentlab import limits
from momentlab.core.numeric.starts import Initial
from momentlab.core.numeric.structure import Extinct
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, unknown
from momentlab.report.tables import Table

from .chart import NUMERICAL_ERROR, chart
from .remarks import remarks
from .trials import Trials, quantities


def compare(
    model: Model,
    initial: Initial,
    times: Any = None,
    extinct: Extinct | None = None,
    *,
    orders: Sequence[int] = (2, 3),
    size: str | None = None,
    terms: int = 3,
    runs: int = 2000,
    seed: int = 1,
    max_states: int = 200_000,
) -> "Comparison":
    """Each method's error in the means and variances: over `times`, or without them in the long run.

    The reference is the master equation, or `runs` simulations where that needs over `max_states` states.
    Closures are tried at each of `orders`. The asymptotics take `terms` terms in `size` (by default N).
    """
    orders = [inputs.whole(order, "orders", 1, limits.ORDER) for order in np.atleast_1d(orders).tolist()]
    terms = inputs.whole(terms, "terms", 1, limits.TERMS)
    runs = inputs.whole(runs, "runs", 2)
    seed = inputs.whole(seed, "seed")
    if size is not None and size not in model.parameters:
        raise ModelError(f"size: {unknown('parameter', size, model.parameters)}")
    if times is not None:
        times = inputs.output_times(times)
    trials = Trials(model, initial, times, extinct)
    trials.find_reference(max_states, runs, seed)
    trials.try_approximations(orders, size, terms)
    return Comparison(trials)


class Comparison:
    """`errors[method][quantity]` is the largest gap from the reference, over the reference's largest value.

    Methods are ranked by their worst quantity. `values` holds the means and variances themselves,
    `left_out` gives a reason for each method that is missing, and `table` has the errors as rows.
    `remarks` are sentences on what the errors would hide, such as a second attractor or a negative mean.
    `standard_errors` are the simulation's, by quantity, and `truncation_error` is the exact answer's.
    """

    def __init__(self, trials: Trials) -> None:
        self.reference = trials.reference
        self.times = trials.times
        self.left_out = trials.left_out
        self.truncation_error = trials.truncation_error
        self.remarks = remarks(trials)
        self._species = trials.model.species
        self._quantities = quantities(trials.model)
        self.values = {method: self._by_quantity(answer) for method, answer in trials.values.items()}
        self.standard_errors = {} if trials.noise is None else self._by_quantity(trials.noise)

        truth = trials.values[self.reference]
        scale = abs(truth).max(axis=1)
        scale[scale < NUMERICAL_ERROR] = 1  # a quantity that is always zero is judged by its absolute error

        def relative(gaps: np.ndarray) -> dict[str, float]:
            return dict(zip(self._quantities, (abs(gaps).max(axis=1) / scale).tolist()))

        errors = {method: relative(answer - truth) for method, answer in trials.values.items()}
        del errors[self.reference]
        self.errors = {method: errors[method] for method in sorted(errors, key=lambda name: _rank(errors[name]))}
        self.table = [{"method": method, **row} for method, row in self.errors.items()]
        self._noise = {}  # the errors that two of the reference's own standard errors would explain
        if self.reference == "simulation" and trials.noise is not None:
            self._noise = relative(2 * trials.noise)

    def _by_quantity(self, answer: np.ndarray) -> dict[str, Any]:
        """Arrays over the times, or floats in the long run."""
        rows = answer[:, 0].tolist() if self.times is None else answer
        return dict(zip(self._quantities, rows))

    def figure(self) -> Figure:
        """The errors on a logarithmic axis, the best method at the top."""
        return chart(self.errors, self._species, self._noise, self._against())

    def _against(self) -> str:
        if not self._noise:
            return "Against the exact answer"
        return f"Against simulation: errors below {max(self._noise.values()):.2g} (shaded) may be its own noise"

    def _tables(self) -> list[Table]:
        reasons = [{"left out": method, "why": why} for method, why in self.left_out.items()]
        return [Table(rows, 2) for rows in (self.table, reasons) if rows]

    def __repr__(self) -> str:
        notes = [textwrap.fill(remark, 100) for remark in self.remarks]
        return "\n\n".join([*notes, f"Relative errors. {self._against()}.", *map(repr, self._tables())])

    def _ipython_display_(self) -> None:
        from IPython.display import display

        if self.remarks:
            display(Table([{"Take care": remark} for remark in self.remarks]))
        picture = io.BytesIO()
        self.figure().savefig(picture, format="png", dpi=100)
        display({"image/png": picture.getvalue()}, raw=True)
        display(*self._tables())


def _rank(errors: dict[str, float]) -> float:
    """The worst error, to three digits, so that rounding does not reorder equal methods. A missing one is worst."""
    worst = np.nan_to_num(list(errors.values()), nan=np.inf).max()
    return float(f"{max(worst, NUMERICAL_ERROR):.3g}")
