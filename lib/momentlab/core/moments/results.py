"""The questions that every result answers."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from momentlab import limits
from momentlab.core.symbolic import inputs, parsing
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, TooLarge

from . import algebra
from .algebra import Index

if TYPE_CHECKING:
    import pandas as pd

    from momentlab.drawing.plots import Axes

SHOWN_TIMES = 6  # rows of a result's summary: enough to see a trend at a glance


def index_of(model: Model, powers: Mapping[str, int]) -> Index:
    """(2, 1) from {"S": 2, "I": 1}."""
    index = [0] * len(model.species)
    for name, power in powers.items():
        index[model.position(name)] = inputs.whole(power, f"The power of {name}")
    if not 1 <= sum(index) <= limits.ORDER:
        raise ModelError(f"Give powers that add up to between 1 and {limits.ORDER}, as in {model.species[0]}=2.")
    return tuple(index)


def weights_of(model: Model, total: str) -> dict[str, sp.Expr]:
    """{"P": 1, "D": 2} from "P + 2*D", or from the name of a parameter that is defined as that."""
    name = parsing.plain(total)
    if name.isidentifier() and name not in model.parameters:
        return {model.species[model.position(name)]: sp.S.One}
    formula = sp.expand(model.bindings.apply(inputs.formula(total, "A sum of species")))
    weights = {}
    for symbol, weight in formula.as_coefficients_dict().items():
        if not symbol.is_Symbol:
            raise ModelError(f"{total!r} is not a sum of species, each times a number. For a product, use moment.")
        weights[model.species[model.position(symbol.name)]] = weight
    return weights


class Result:
    """The moments of the counts. Whichever method made it, a result answers the same questions.

    An answer is a float in the long run, an array over `times`, or a SymPy expression from `asymptotics`.

    Attributes
    ----------
    model : Model
        The model that was solved.
    times : array or None
        The times that were asked for, or None in the long run.
    method : str
        Such as ``"exact"`` or ``"normal, order 3"``. From this label, `line` gives the method's colour and dashes.

    Examples
    --------
    >>> import momentlab as ml
    >>> arrivals = ml.Model(["0 <-> X @ 3, X"])
    >>> round(ml.stationary(arrivals).mean("X"), 4)
    3.0
    >>> ml.transient(arrivals, {"X": 0}, [0, 1]).mean("X").round(4).tolist()
    [0.0, 1.8964]
    """

    model: Model
    times: np.ndarray | None = None
    method: str = ""

    def cumulant(self, /, **powers: int) -> Any:
        """A joint cumulant of the counts: ``cumulant(I=2)`` is a variance, and ``cumulant(S=1, I=1)`` a covariance.

        Parameters
        ----------
        **powers : int
            The order in each species. For a species called ``lambda``, write ``cumulant(**{"lambda": 2})``.

        Returns
        -------
        float, array or SymPy expression
            A float in the long run, an array over the times, or a series from `asymptotics`.

        Examples
        --------
        >>> import momentlab as ml
        >>> coins = ml.stationary(ml.Model(["H <-> T @ H, T"]), {"H": 10})
        >>> round(coins.cumulant(H=4), 6), round(coins.cumulant(H=1, T=1), 6)
        (-1.25, -2.5)
        """
        return self._cumulant(index_of(self.model, powers))

    def moment(self, /, **powers: int) -> Any:
        """A raw moment of the counts: ``moment(S=2, I=1)`` is E[S² I].

        Parameters
        ----------
        **powers : int
            The power of each species.

        Returns
        -------
        float, array or SymPy expression
            As for `cumulant`.

        Examples
        --------
        >>> import momentlab as ml
        >>> round(ml.stationary(ml.Model(["0 <-> X @ 3, X"])).moment(X=2), 6)
        12.0
        """
        return self._moment(index_of(self.model, powers))

    def mean(self, species: str) -> Any:
        """The mean of one species, or of a sum of species.

        Parameters
        ----------
        species : str
            A name, a sum such as ``"E + I"`` or ``"P + 2*D"``, or a parameter that is defined as such a sum.

        Returns
        -------
        float, array or SymPy expression
            As for `cumulant`.

        Examples
        --------
        >>> import momentlab as ml
        >>> coins = ml.stationary(ml.Model(["H <-> T @ H, T"]), {"H": 10})
        >>> round(coins.mean("H"), 6), round(coins.mean("H + 2*T"), 6)
        (5.0, 15.0)
        """
        return self._cumulant_of_sum(species, 1)

    def variance(self, species: str) -> Any:
        """The variance of one species, or of a sum of species, with their covariances counted.

        Parameters
        ----------
        species : str
            A name, or a sum such as ``"E + I"``, as for `mean`.

        Returns
        -------
        float, array or SymPy expression
            As for `cumulant`.

        Examples
        --------
        >>> import momentlab as ml
        >>> coins = ml.stationary(ml.Model(["H <-> T @ H, T"]), {"H": 10})
        >>> round(coins.variance("H"), 6), round(coins.variance("H - T"), 6)
        (2.5, 10.0)
        """
        return self._cumulant_of_sum(species, 2)

    def to_pandas(self) -> "pd.DataFrame":
        """The means and variances as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each time, or one row in the long run. A series is taken at the model's values.

        Examples
        --------
        >>> import momentlab as ml
        >>> ml.transient(ml.Model(["X -> 0 @ X"]), {"X": 10}, [0, 1]).to_pandas().round(3)
           time  mean of X  variance of X
        0   0.0     10.000          0.000
        1   1.0      3.679          2.325
        """
        import pandas as pd

        return pd.DataFrame(self._columns(self._answered()))

    def plot(
        self,
        species: "str | Sequence[str] | Axes | None" = None,
        ax: "Axes | None" = None,
        *,
        band: bool = True,
        **style: Any,
    ) -> "Axes":
        """Draw the result.

        Through time this is the mean. In the long run it is the distribution, or a dot at the mean where only moments
        are known.

        Parameters
        ----------
        species : str or list of str, optional
            A name, a sum or a list of them; by default, all. A single species is drawn in the method's colour, and
            several are drawn in a colour each.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, on new axes. It may also be given first, in place of `species`.
        band : bool
            Whether to show one standard deviation on each side of the mean, as a band or a bar.
        **style
            Matplotlib's keywords for a line, such as ``label``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import momentlab as ml
        >>> ax = ml.transient(ml.Model(["X -> 0 @ X"]), {"X": 10}, [0, 1, 2]).plot("X")
        >>> ax.lines[0].get_ydata().round(2).tolist()
        [10.0, 3.68, 1.35]
        """
        from momentlab.drawing import plots

        if isinstance(species, plots.Axes):
            species, ax = None, species
        names = [species] if isinstance(species, str) else list(species or self._answered())
        moments = [self._mean_and_variance(name) for name in names]  # first, so that a refusal leaves no empty figure
        ax = plots.new_axes() if ax is None else ax
        for place, (name, (mean, variance)) in enumerate(zip(names, moments)):
            look = plots.line_keywords(self.method, name, place if len(names) > 1 else None, style)
            deviation = np.sqrt(np.maximum(variance, 0)) if band and variance is not None else None
            if self.times is not None:
                plots.path(ax, self.times, mean, deviation, look)
            elif (marginal := self._distribution_of(name)) is not None:
                plots.distribution(ax, marginal, look)
            else:
                plots.spread(ax, mean[0], None if deviation is None else deviation[0], look)
        counted = names[0] if len(names) == 1 else "count"
        if self.times is None:
            plots.label_axes(ax, counted, "probability")
        else:
            plots.label_axes(ax, "time", counted)
        return ax

    def _cumulant(self, index: Index) -> Any:
        """The cumulant with this index. Each method's result must define it, as well as `_heading` and `method`.

        A result with an attribute `order` knows no cumulant above that order. One with a method `marginal` has a
        distribution to plot.
        """
        raise NotImplementedError

    def _moment(self, index: Index) -> Any:
        return algebra.moments({part: self._cumulant(part) for part in algebra.below(index)})[index]

    def _cumulant_of_sum(self, species: str, order: int) -> Any:
        """A cumulant of a sum of species, which is a weighted sum of their joint cumulants."""
        weights = weights_of(self.model, species)
        terms = algebra.multilinear([list(weights.values())], (order,))
        parts = [(weight, self.cumulant(**dict(zip(weights, powers)))) for powers, weight in terms.items()]
        if isinstance(parts[0][1], sp.Expr):
            return sp.Add(*(weight * value for weight, value in parts))
        return sum(float(weight) * value for weight, value in parts)

    def _heading(self) -> str:
        raise NotImplementedError

    def _answered(self) -> list[str]:
        """The species that have a mean. A counter that grows for ever has none in the long run."""
        return self._with_means(self.model.species)

    def _with_means(self, species: Iterable[str]) -> list[str]:
        names, refusals = [], []
        for name in species:
            try:
                self.mean(name)
            except ModelError as refusal:
                refusals.append(refusal)
            else:
                names.append(name)
        if not names:
            raise refusals[0]
        return names

    def _distribution_of(self, species: str) -> np.ndarray | None:
        """The marginal distribution of a species, or None where only moments are known."""
        if hasattr(self, "marginal") and species in self.model.species:
            with contextlib.suppress(TooLarge):
                return self.marginal(species)
        return None

    def _mean_and_variance(self, species: str) -> tuple[np.ndarray, np.ndarray | None]:
        """As arrays of numbers. A result of order 1 has no variance."""
        mean = self._numbers(self.mean(species))
        if getattr(self, "order", 2) < 2:
            return mean, None
        return mean, self._numbers(self.variance(species))

    def _numbers(self, value: Any) -> np.ndarray:
        """A value as an array of floats. A series is evaluated at the model's parameters."""
        if isinstance(value, sp.Expr):
            value = self.model.bindings.apply(value)
            if missing := sorted(map(str, value.free_symbols)):
                raise ModelError(
                    f"This result is a formula in {', '.join(missing)}. To get numbers, give the model "
                    f"with_parameters({', '.join(f'{name}=...' for name in missing)}) and derive it again."
                )
            if not value.is_real:
                raise ModelError(f"This result is a formula that has no real value at {self.model.parameters}.")
        return np.atleast_1d(np.asarray(value, dtype=float))

    def _columns(self, species: list[str]) -> dict[str, np.ndarray]:
        columns = {} if self.times is None else {"time": self.times}
        for name in species:
            mean, variance = self._mean_and_variance(name)
            columns[f"mean of {name}"] = mean
            if variance is not None:
                columns[f"variance of {name}"] = variance
        return columns

    def summary_rows(self) -> list[list[str]]:
        """Internal: a header, and the means and variances at a few times, as text for `text_table` or `html_table`."""
        return self._rows(self._answered())

    def _rows(self, species: list[str]) -> list[list[str]]:
        columns = self._columns(species)
        table = np.column_stack(list(columns.values()))
        shown = np.unique(np.linspace(0, len(table) - 1, SHOWN_TIMES).round().astype(int))
        return [list(columns), *([f"{value:.7g}" for value in row] for row in table[shown])]

    def __repr__(self) -> str:
        return f"{self._heading()}\n{text_table(self.summary_rows())}"

    def _repr_html_(self) -> str | None:
        return f"<p>{escape(self._heading())}</p>{html_table(self.summary_rows())}"


def text_table(rows: list[list[str]]) -> str:
    """The first row is the header."""
    widths = [max(len(name), 12) for name in rows[0]]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def html_table(rows: list[list[str]]) -> str:
    """The first row is the header."""

    def written(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = "".join(written(row, "td") for row in rows[1:])
    return f'<table class="dataframe"><thead>{written(rows[0], "th")}</thead><tbody>{body}</tbody></table>'
