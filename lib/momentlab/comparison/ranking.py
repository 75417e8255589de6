"""`compare`: the methods' errors side by side."""

import io
import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from momentlab import limits
from momentlab.core.numeric.starts import Initial
from momentlab.core.numeric.structure import Extinct
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, unknown
from momentlab.files import markdown
from momentlab.methods.closure.equations import ClosedEquations
from momentlab.methods.closure.rules import CLOSURES, CONDITIONAL_SCOPE
from momentlab.report.tables import Table

from .answers import Answers, quantities
from .chart import MARKERS, NUMERICAL_ERROR, chart
from .estimates import Estimates
from .verdict import Evidence, attractors_in_words, impossible_values, recommend, remarks

WORST_SPECIES = "the worst species"
SAME_ANSWER = 10 * NUMERICAL_ERROR  # Two integrations of the same equations differ by less than this.
OUT_OF_SCOPE_REASONS = {CONDITIONAL_SCOPE} | {closure.scope() for closure in CLOSURES.values()}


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
    also: Mapping[str, ClosedEquations] | None = None,
) -> "Comparison":
    """Try every method on a model, rank them by their errors in the means and variances, and recommend one.

    The reference is the master equation or, where that is too large, simulation. Each closure and the series also get
    an estimate of their error, which needs no reference. For a closure, that is its gap to the normal closure at the
    next two orders.

    Parameters
    ----------
    model : Model
        Its rates may change with time if `times` is given.
    initial : mapping or result
        The counts at time 0, as in ``{"S": "N - 1", "I": 1}``, where a species left out starts at 0. Or an earlier
        result of the master equation or of `simulate`, which gives its last distribution.
    times : list of float, optional
        In increasing order. Without them the comparison is of the long run, and the simulation goes on until its runs
        have forgotten their start.
    extinct : str or list of str, optional
        Condition the master equation and the simulation on survival: ``"I"`` means I > 0, ``"E + I"`` that either is
        present, and ``["X", "Y"]`` that both are.
    orders : list of int
        The orders at which each closure is tried.
    size : str, optional
        The large parameter of the `asymptotics`, which take part in the long run only. By default it is ``"N"``.
    terms : int
        The number of terms in the asymptotic series for a mean.
    runs, seed : int
        The number of simulated runs, and their seed. With 0 runs there is no simulation.
    max_states : int
        The most states that the master equation may use. Beyond that, simulation is the reference. With 0 it is not
        tried.
    also : mapping, optional
        Closed equations of your own for this model, by name, as in ``{"mine": closed}``.

    Returns
    -------
    Comparison
        The verdict, and each method's values and errors, or the reason why it was left out.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> comparison = ml.compare(sis, {"I": 5}, extinct="I")
    >>> comparison.best
    'zero-first-order, order 3'
    >>> comparison.reference, f"{comparison.errors['mean field']['mean of I']:.2%}"
    ('exact', '0.51%')
    >>> comparison.left_out["binomial, order 3"]
    'The binomial closure is defined for one species at order 2.'
    """
    orders = [inputs.whole(order, "orders", 1, limits.ORDER) for order in np.atleast_1d(orders).tolist()]
    terms = inputs.whole(terms, "terms", 1, limits.TERMS)
    runs = inputs.whole(runs, "runs", 2 if runs else 0)
    also = _checked_equations(also, model)
    seed = inputs.whole(seed, "seed")
    if size is not None and size not in model.parameters:
        raise ModelError(f"size: {unknown('parameter', size, model.parameters)}")
    if times is not None:
        times = inputs.output_times(times)
    answers = Answers(model, initial, times, extinct, size, terms)
    answers.find_reference(max_states, runs, seed)
    answers.try_approximations(orders, also)
    if not answers.values:
        raise ModelError(" ".join(["No method has an answer.", *dict.fromkeys(answers.left_out.values())]))
    return Comparison(answers, Estimates(answers, orders))


def _checked_equations(also: Any, model: Model) -> dict[str, ClosedEquations]:
    """The argument `also`, once it is known to map names to closed equations of this very model."""

    def dynamics(model: Model) -> tuple[Any, ...]:
        return model.species, model.jumps, [*map(model.bindings.apply, model.rates)]

    equations: dict[str, Any] = dict(also or {}) if isinstance(also, Mapping | None) else {"": None}
    for name, closed in equations.items():
        if not isinstance(closed, ClosedEquations):
            raise ModelError("also must map names to closed equations, as in {'mine': equations.close(rule)}.")
        if dynamics(closed.model) != dynamics(model):
            raise ModelError(f"also: {name!r} is for another model, or for other values of its parameters.")
    return equations


class Comparison:
    """The methods' errors side by side, which `compare` returns. Jupyter shows the verdict, a figure and a table.

    In the figure and the table, methods with the same answer share a row. With more than six species, only the worst
    error is shown.

    A method has a name such as ``"normal, order 3"``, and a quantity one such as ``"mean of I"``.

    Attributes
    ----------
    best : str or None
        The approximation to use. Its moments are feasible, and its error is the least. Where the noise of a simulation
        hides the differences, or there is no reference, the estimates decide. It is None if every method is over 20%
        off, or if there is no reference and the estimates cannot be trusted.
    verdict : str
        A sentence or two on which method is best, how accurate it is and how we know, or on why there is none.
    reference : str or None
        The method by which the others are judged: ``"exact"``, ``"simulation"``, or None if there is neither.
    errors : dict
        ``errors[method][quantity]`` is the largest gap from the reference, over the reference's largest value. The
        methods are ranked by their worst quantity, the least first. With no reference it is empty.
    estimates : dict
        Estimates of those errors, in the same form. For a closure, the estimate is the larger of its gaps to the normal
        closure at the next two orders, and for the series it is the next term. The linear noise approximation counts as
        order 2. An estimate is NaN if a limit binds, if extinction is likely enough to matter, or if the higher orders
        fail or are too costly. The display says why.
    table : list of dict
        The errors, or with no reference the estimates, with a row for each method.
    values : dict
        ``values[method][quantity]`` is the mean or variance itself: a float in the long run, or an array over `times`.
    times : array or None
        The times that were asked for, or None in the long run.
    left_out : dict
        The reason for each method that is missing.
    remarks : list of str
        A sentence on each thing that the errors would hide: several attractors, a limit that binds, a likely
        extinction, a method's impossible value, or a counter that was left out, which only counts events.
    standard_errors : dict
        The simulation's standard errors, by quantity.
    truncation_error : float or None
        The truncation error of the exact answer, if there is one.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> values = ml.compare(sis, {"I": 5}, extinct="I", orders=[2]).values
    >>> [round(values[method]["mean of I"], 3) for method in ("exact", "normal, order 2", "mean field")]
    [198.985, 198.99, 200.0]
    """

    def __init__(self, answers: Answers, estimates: Estimates) -> None:
        self.reference = answers.reference
        self.times = answers.times
        self.left_out = answers.left_out
        self.truncation_error = answers.truncation_error
        attractors = attractors_in_words(answers)
        self.remarks = remarks(answers, attractors, estimates.obstacle)
        self._shown_species = (
            list(answers.model.species) if len(answers.model.species) <= len(MARKERS) else [WORST_SPECIES]
        )
        self._quantities = quantities(answers.model)
        self.values = {method: self._by_quantity(answer) for method, answer in answers.values.items()}
        self.standard_errors = {} if answers.standard_errors is None else self._by_quantity(answers.standard_errors)

        if self.reference:
            scale = abs(answers.values[self.reference]).max(axis=1)
        else:  # the methods' median stands in for the reference
            sizes = np.ma.masked_invalid([abs(answer).max(axis=1) for answer in answers.values.values()])
            scale = np.ma.median(sizes, axis=0).filled(1)
        scale[scale < NUMERICAL_ERROR] = 1  # a quantity that is always zero is judged by its absolute error

        def relative(gaps: np.ndarray) -> np.ndarray:
            return abs(gaps).max(axis=1) / scale

        others = {method: answer for method, answer in answers.values.items() if method != self.reference}
        truth = answers.values[self.reference] if self.reference else np.nan
        errors = {method: relative(answer - truth) for method, answer in others.items()}
        estimated = {method: relative(gaps).clip(estimates.floor) for method, gaps in estimates.gaps.items()}
        self.errors = self._ranked(errors) if self.reference else {}
        self.estimates = self._ranked(estimated)
        self._notes = estimates.notes
        self._shown = self.errors if self.reference else self.estimates
        self.table = [{"method": method, **row} for method, row in self._shown.items()]

        noise = np.zeros(len(scale))  # the errors that two of the reference's own standard errors would explain
        if self.reference == "simulation" and answers.standard_errors is not None:
            noise = relative(2 * answers.standard_errors)
        # The display shows only the largest noise in a mean, and the largest in a variance.
        self._noise = noise.reshape(2, -1).max(axis=1).tolist() if self.reference == "simulation" else []
        candidates = {
            method: Evidence(errors[method], noise, estimate)
            for method, estimate in estimated.items()
            if np.isfinite(others[method]).all()  # at order 1 there is no variance
            and not (answers.violations.get(method) or impossible_values(answers, method))
        }
        several = f"the deterministic model has {len(attractors)} attractors" if len(attractors) > 1 else ""
        self.best, self.verdict = recommend(candidates, self.reference, several or estimates.obstacle, self._notes)

        self._same_as: dict[str, list[str]] = {}  # groups of methods with the same answer, by the first of each
        for method in sorted(self._shown, key=lambda method: method != self.best):
            same = (first for first in self._same_as if (relative(others[first] - others[method]) < SAME_ANSWER).all())
            self._same_as.setdefault(next(same, method), []).append(method)

    def _ranked(self, errors: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
        methods = sorted(errors, key=lambda method: _rank(errors[method]))
        return {method: dict(zip(self._quantities, errors[method].tolist())) for method in methods}

    def _by_quantity(self, answer: np.ndarray) -> dict[str, Any]:
        """Arrays over the times, or floats in the long run."""
        rows = answer[:, 0].tolist() if self.times is None else answer
        return dict(zip(self._quantities, rows))

    def figure(self, *, merged: bool = False) -> Figure:
        """Draw the errors, or with no reference the estimates, on a logarithmic axis, with the smallest at the top.

        Parameters
        ----------
        merged : bool
            If true, methods with the same answer share a row, and the `best` method is at the top, as in the display.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which can be saved or given to `Report.figure`.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> figure = ml.compare(sis, {"I": 50}, [1], orders=[2]).figure()
        >>> figure.axes[0].get_xscale()
        'log'
        """
        rows = self._same_as if merged else {method: [method] for method in self._shown}
        errors = {method: self._summarised(self._shown[method]) for method in rows}
        names = [_joined(methods) for methods in rows.values()]
        label = "relative error" if self.reference else "estimated relative error"
        return chart(errors, names, self._shown_species, self._noise, self._title(), label)

    def _summarised(self, errors: dict[str, float]) -> dict[str, float]:
        """The errors to display. With many species, those are the largest in a mean and the largest in a variance."""
        if self._shown_species != [WORST_SPECIES]:
            return errors
        means, variances = np.reshape(list(errors.values()), (2, -1)).max(axis=1).tolist()
        return {f"mean of {WORST_SPECIES}": means, f"variance of {WORST_SPECIES}": variances}

    def _title(self) -> str:
        if not self.reference:
            return "Estimated from the gaps to higher orders"
        if not self._noise:
            return "Against the exact answer"
        means, variances = self._noise
        return f"Against simulation, whose own noise may be {means:.2g} in a mean and {variances:.2g} in a variance"

    def _tables(self) -> list[Table]:
        errors: list[dict[str, Any]] = []
        for first, methods in self._same_as.items():
            errors.append({"method": _joined(methods), **self._summarised(self._shown[first])})
            if self.reference:
                estimates = np.array(list(self.estimates.get(first, {}).values()))
                errors[-1]["worst, as estimated"] = np.fmax.reduce(estimates, initial=np.nan)
        tables = [errors, _reasons("left out", self.left_out), _reasons("a note on the estimate of", self._notes)]
        return [Table(rows, 2) for rows in tables if rows]

    def __repr__(self) -> str:
        notes = [textwrap.fill(words, 100) for words in [self.verdict, *self.remarks]]
        return "\n\n".join([*notes, f"Relative errors. {self._title()}.", *map(repr, self._tables())])

    def _ipython_display_(self) -> None:
        from IPython.display import display

        display({"text/markdown": f"**{markdown.escaped(self.verdict)}**", "text/plain": self.verdict}, raw=True)
        if self.remarks:
            display(Table([{"Take care": remark} for remark in self.remarks]))
        picture = io.BytesIO()
        self.figure(merged=True).savefig(picture, format="png", dpi=100)
        display({"image/png": picture.getvalue()}, raw=True)
        display(*self._tables())


def _reasons(heading: str, reasons: dict[str, str]) -> list[dict[str, Any]]:
    """The rows of a table, one for each reason, with the methods to which it applies."""
    methods = defaultdict(list)
    for method, why in reasons.items():
        # That a closure is not defined for such a model tells nothing about the model.
        if why not in OUT_OF_SCOPE_REASONS:
            methods[why].append(method)
    return [{heading: _abbreviated(names), "why": why} for why, names in methods.items()]


def _abbreviated(methods: list[str]) -> str:
    return "; ".join(methods) if len(methods) < 3 else f"{methods[0]}, and {len(methods) - 1} more"


def _joined(methods: list[str]) -> str:
    """One name for methods that have the same answer, such as "normal = poisson = zero, order 2"."""
    if len(methods) > 3:
        return f"{methods[0]}, and {len(methods) - 1} more"
    ending = "".join(methods[-1].partition(",")[1:])
    if all(method.endswith(ending) for method in methods):
        methods = [*(method.removesuffix(ending) for method in methods[:-1]), methods[-1]]
    return " = ".join(methods)


def _rank(errors: np.ndarray) -> float:
    """A key to sort by: the worst error, to three digits so that rounding reorders nothing. NaN comes last."""
    worst = np.nan_to_num(errors, nan=np.inf).max()
    return float(f"{max(worst, NUMERICAL_ERROR):.3g}")
