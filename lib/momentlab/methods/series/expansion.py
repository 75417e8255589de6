"""`asymptotics`: the long-run cumulants as series in 1/size."""

import math
from typing import Any

import numpy as np
import sympy as sp

from momentlab import limits, typeset
from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.core.moments.field import generators
from momentlab.core.moments.results import Result, index_of
from momentlab.core.moments.taylor import taylor
from momentlab.core.numeric.dependence import no_long_run
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, TooLarge

from . import fixed_points
from .arithmetic import ROOT_DIGITS, Domain, Floats, RationalFunctions, TruncatedSeries
from .large_size import EPSILON, ScaledModel, large_size_limit
from .recursion import moments_about_fixed_point


def asymptotics(
    model: Model,
    size: str = "N",
    terms: int = 3,
    fixed_point: int | Values | None = None,
    initial: Values | None = None,
) -> "Asymptotics":
    """The stationary or quasi-stationary cumulants as series in 1/size, by the method of Nåsell (2017).

    Parameters
    ----------
    model : Model
        With fixed rates. Parameters with no value stay symbols, and the size always does.
    size : str
        The large parameter, to which the counts are in proportion. It may appear in `initial` alone, as in
        ``{"Off": "N"}`` for N genes.
    terms : int
        The number of terms in a mean. Each higher order of cumulant has one fewer.
    fixed_point : int or mapping, optional
        With several stable fixed points, the error lists them. Choose one by its number in that list, as in ``1``, or
        by densities near it, as in ``{"X": 0.8}``.
    initial : mapping, optional
        Counts that give the totals under a conservation law. Plain numbers are taken to be in proportion to the size's
        value.

    Returns
    -------
    Asymptotics
        Its answers are SymPy expressions.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> ml.asymptotics(sis, size="N", terms=4).mean("I")
    N/2 - 1 - 6/N - 76/N**2
    """
    return asymptotics_with_work_limit(
        math.inf, model, size, inputs.whole(terms, "terms", 1, limits.TERMS), fixed_point, initial
    )


def asymptotics_with_work_limit(
    max_operations: float, model: Model, size: str, terms: int, fixed_point: int | Values | None, initial: Values | None
) -> "Asymptotics":
    """As `asymptotics`, but refused if one linear system takes more than `max_operations`.

    Under a finite limit, a density such as sqrt(2) is taken as a high-precision float, since exact formulas in it grow
    far more costly than the count of operations shows.
    """
    scaled = large_size_limit(model, size, initial)
    moments = math.comb(len(scaled.independent) + 2 * terms - 2, len(scaled.independent))
    if moments > limits.SERIES_MOMENTS:
        raise TooLarge(f"terms={terms} needs {moments:,} moments here, and the limit is {limits.SERIES_MOMENTS:,}.")
    densities = fixed_points.fixed_point(scaled, fixed_point)
    if math.isfinite(max_operations):
        densities = [x.evalf(ROOT_DIGITS) if x.is_number and not x.is_Rational else x for x in densities]
    return Asymptotics(model, scaled, densities, terms, max_operations)


class Asymptotics(Result):
    """The long-run cumulants as series in 1/size, which `asymptotics` returns.

    It answers the questions of every `Result`, each as a SymPy expression in the size.

    Attributes
    ----------
    size : sympy.Symbol
        The large parameter.
    order : int
        The highest order of cumulant that is known, which is the number of terms in a mean.

    Examples
    --------
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> series = ml.asymptotics(sis)
    >>> series.variance("I"), series.variance("I").subs(series.size, 400)
    (N/2 + 2, 202)
    """

    def __init__(
        self, model: Model, scaled: ScaledModel, fixed_point: list[sp.Expr], terms: int, max_operations: float
    ) -> None:
        self.model = model
        self.size = scaled.size
        self.order = terms
        self.method = method_name(terms)
        self._expanded_species = scaled.model.species  # all but those that only count events
        self._density_cumulants = _DensityCumulants(scaled, fixed_point, terms, max_operations)

    def coefficients(self, /, **powers: int) -> list[sp.Expr]:
        """The coefficients in the series of a cumulant.

        Parameters
        ----------
        **powers : int
            The order in each species, as for `Result.cumulant`.

        Returns
        -------
        list of SymPy expressions
            Those of N, 1, 1/N, ..., where N is the size.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> ml.asymptotics(sis.with_parameters(R0=None), terms=2).coefficients(I=1)
        [(R0 - 1)/R0, -1/(R0 - 1)]
        """
        return self._coefficients(index_of(self.model, powers))

    def partial_sums(self, size: Any, /, **powers: int) -> np.ndarray:
        """The series of a cumulant as numbers, stopped after one term, after two, and so on.

        Parameters
        ----------
        size : float or array
            The value of the large parameter. Every other parameter must have a value in the model.
        **powers : int
            The order in each species, as for `Result.cumulant`.

        Returns
        -------
        array
            Entry k is the sum of the first k + 1 terms, and has the shape of `size`.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> ml.asymptotics(sis).partial_sums(400, I=1).tolist()
        [200.0, 199.0, 198.985]
        """
        coefficients = self.coefficients(**powers)
        if symbols := sorted(sp.Tuple(*coefficients).free_symbols, key=str):
            raise ModelError(f"The series holds {symbols[0]}, which has no value. Give it one in the model.")
        sizes = np.vectorize(inputs.real, otypes=[float])(size, "size")
        return np.cumsum([float(c) * sizes ** (1 - k) for k, c in enumerate(coefficients)], axis=0)

    def _coefficients(self, index: Index) -> list[sp.Expr]:
        """A cumulant of the counts of order n is size^n times that of the densities, which starts at size^(1 - n)."""
        if sum(index) > self.order:
            raise ModelError(f"A cumulant of order {sum(index)} needs terms={sum(index)} or more.")
        series = self._density_cumulants.cumulant(self._index_in_expansion(index))
        return [self._density_cumulants.domain.to_sympy(value) for value in series[sum(index) - 1 :]]

    def _cumulant(self, index: Index) -> sp.Expr:
        return sp.Add(*(c * self.size ** (1 - k) for k, c in enumerate(self._coefficients(index))))

    def _moment(self, index: Index) -> sp.Expr:
        index = self._index_in_expansion(index)
        cumulants = {part: self._density_cumulants.cumulant(part) for part in algebra.below(index)}
        series = algebra.moments(cumulants)[index]
        coefficients = map(self._density_cumulants.domain.to_sympy, series)
        return sp.Add(*(c * self.size ** (sum(index) - k) for k, c in enumerate(coefficients)))

    def _index_in_expansion(self, index: Index) -> Index:
        """The index without the species that only count events, which have no long run."""
        powers = dict(zip(self.model.species, index))
        for name, power in powers.items():
            if power and name not in self._expanded_species:
                raise no_long_run(name)
        return tuple(powers[name] for name in self._expanded_species)

    def _displayed_cumulants(self) -> dict[str, Index]:
        """The cumulants that are displayed: three of one species, or the means and covariances of several."""
        highest = min(self.order, 3 if len(self._expanded_species) == 1 else 2)
        shown = {}
        for index in algebra.up_to(len(self.model.species), highest):
            if all(self.model.species[i] in self._expanded_species for i in algebra.support(index)):
                shown[f"κ_{{{algebra.subscript(index, self.model.species)}}}"] = index
        return shown

    def __repr__(self) -> str:
        return "\n".join(f"{name} ~ {self._cumulant(index)}" for name, index in self._displayed_cumulants().items())

    def _repr_html_(self) -> None:
        return None

    def _repr_latex_(self) -> str:
        lines = []
        for name, index in self._displayed_cumulants().items():
            series = self._cumulant(index)
            terms = typeset.terms(series, size=self.size) if series != 0 else []
            remainder = typeset.latex(self.size ** (sum(index) - self.order))
            lines.append((typeset.latex(sp.Symbol(name)), [*terms, rf"O\left({remainder}\right)"]))
        return typeset.aligned(lines)


def method_name(terms: int) -> str:
    return "asymptotics, 1 term" if terms == 1 else f"asymptotics, {terms} terms"


class _DensityCumulants:
    """The joint cumulants of the densities, each as a `TruncatedSeries` whose coefficients belong to `domain`."""

    def __init__(self, scaled: ScaledModel, fixed_point: list[sp.Expr], terms: int, max_operations: float) -> None:
        parameters = sp.Tuple(*scaled.rates, *scaled.offsets).free_symbols - {*scaled.independent, EPSILON}
        is_numerical = sp.Tuple(*fixed_point).has(sp.Float) and not parameters
        # In exact arithmetic, a dummy symbol takes the place of an irrational density such as (a/b)^(1/s).
        centre = [x if is_numerical or _is_rational(x) else sp.Dummy(positive=True) for x in fixed_point]
        placeholders = {dummy: x for dummy, x in zip(centre, fixed_point) if dummy != x}
        rates = [_rate_series(rate, scaled.independent, centre, placeholders, terms) for rate in scaled.rates]
        offsets = [taylor(offset, {EPSILON: sp.S.Zero}, terms) for offset in scaled.offsets]
        values = [*centre, *(value for series in rates + offsets for value in series.values())]
        if sp.Tuple(*values).has(sp.zoo, sp.nan):
            raise ModelError(f"A rate is not smooth at the fixed point, or has no series in 1/{scaled.size}.")

        self.domain: Domain = Floats() if is_numerical else RationalFunctions(values, placeholders)
        self._terms = terms
        self._centre = centre
        self._offsets = [[offset.get((p,), sp.S.Zero) for p in range(terms)] for offset in offsets]
        self._link_matrix = scaled.link_matrix.tolist()

        convert = self.domain.from_sympy
        # The last power in each term of a rate is that of EPSILON, and the others are those of z.
        coefficients = [{(powers[:-1], powers[-1]): convert(c) for powers, c in rate.items()} for rate in rates]
        densities = [convert(x) for x in centre]
        self._moments = moments_about_fixed_point(coefficients, scaled.jumps, densities, terms, max_operations)

    def cumulant(self, index: Index) -> TruncatedSeries:
        """A cumulant of any species' densities, which are offsets + link_matrix * independent densities.

        A joint cumulant is linear in each of its arguments, and a constant offset changes only a mean.
        """
        offset = self._offsets[index.index(1)] if sum(index) == 1 else [sp.S.Zero] * self._terms
        total = TruncatedSeries(map(self.domain.from_sympy, offset))
        for powers, weight in algebra.multilinear(self._link_matrix, index).items():
            total = total + self._cumulant_of_independent(powers) * self.domain.from_sympy(weight)
        return total

    def _cumulant_of_independent(self, index: Index) -> TruncatedSeries:
        """A cumulant of the independent densities, X (1 + z), from the moments of z."""
        zero = self.domain.from_sympy(sp.S.Zero)
        moments = {}
        for part in algebra.below(index):
            moments[part] = TruncatedSeries(self._moments.get((part, p), zero) for p in range(self._terms))
        cumulant = algebra.cumulants(moments)[index]
        if sum(index) == 1:
            cumulant[0] += 1
        return cumulant * algebra.power(map(self.domain.from_sympy, self._centre), index)


def _rate_series(
    rate: sp.Expr, densities: list[sp.Symbol], centre: list[sp.Expr], placeholders: dict[sp.Symbol, sp.Expr], terms: int
) -> Moments:
    """A rate's Taylor series in z and EPSILON, where each of the `densities` is its `centre` times 1 + z.

    The series has the degree of the highest moment that `terms` terms need.
    """

    def rational_if_possible(power: sp.Expr) -> sp.Expr:
        """The s-th power of the placeholder for (a/b)^(1/s) is a/b. Other powers keep the placeholder."""
        value = sp.powdenest(placeholders[power.base] ** power.exp, force=True)
        return value if _is_rational(value) else power

    ratios = [sp.Dummy(positive=True) for _ in densities]  # 1 + z
    rate = rate.xreplace({density: x * ratio for density, x, ratio in zip(densities, centre, ratios)})
    if placeholders:
        rate = sp.expand_power_base(rate, force=True)
        rate = rate.replace(lambda node: node.is_Pow and node.base in placeholders, rational_if_possible)
    about = dict.fromkeys(ratios, sp.S.One) | {EPSILON: sp.S.Zero}
    return taylor(rate, about, max(1, 2 * terms - 2))


def _is_rational(expression: sp.Expr) -> bool:
    """Whether it is a rational function of the parameters."""
    return all(generator.is_Symbol for generator in generators([expression]))
