"""The stable fixed point of the large-size limit, as a formula where there is a short one."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from momentlab.core.moments.field import generators
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.inputs import Values
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.common import roots
from momentlab.methods.common.elimination import Elimination, TriangularSet, in_powers

from .arithmetic import ROOT_DIGITS
from .large_size import ScaledModel, in_the_limit, proportional_to_size

Densities = list[sp.Expr]  # those of the independent species

# Where the drift is not rational, its roots are sought from random guesses, spread evenly over these powers of ten.
INITIAL_GUESSES = 200
LOG10_DENSITY_RANGE = (-4, 4)
# Parameters that have no value are drawn from lognormal distributions, with these standard deviations of the logarithm.
LOG_DEVIATIONS = (1.5, 5, 10)
SAMPLES_PER_DEVIATION = 100
ZERO_TOLERANCE = 1e-40  # a density, a rate or a frequency this small is 0, but for rounding error
# A root is taken for a fraction if one with a denominator this small matches it this closely, which is no coincidence.
MAX_DENOMINATOR = 10**15
FRACTION_TOLERANCE = 1e-50


def fixed_point(scaled: ScaledModel, choice: int | Values | None) -> Densities:
    """The stable fixed point at which every species is present, or the chosen one of several."""
    parameters = sorted(sp.Tuple(*scaled.drift, *scaled.densities).free_symbols - set(scaled.independent), key=str)
    candidates, caveat = _candidates(scaled, parameters)
    classifier = _Classifier(scaled, parameters)
    classified = [(point, classifier.classify(point)) for point in candidates]
    stable = [point for point, kind in classified if kind == "stable"]
    if not stable:
        raise ModelError(_no_stable_point_message(scaled, classified, caveat))
    if not parameters:
        stable.sort(key=lambda point: [float(density) for density in point])
    return _choose(scaled, stable, choice)


class _Classifier:
    """Linear stability analysis of fixed points, which also checks that a population could be at each.

    `parameters` are those that have no value. A point counts as stable if it is so at any of a fixed random sample of
    positive values for them.
    """

    def __init__(self, scaled: ScaledModel, parameters: list[sp.Symbol]) -> None:
        self._parameters = parameters
        arguments = [*scaled.independent, *parameters]
        variable_densities = [density for density in scaled.densities if density.has(*scaled.independent)]
        distances = [distance for distance in _distances_to_limits(scaled) if distance.free_symbols <= set(arguments)]
        self._densities = roots.precise(variable_densities, arguments)
        self._distances = roots.precise(distances, arguments)
        # A symbol may cancel from the drift, as a rate of both birth and death does. Its rates cannot be judged.
        rates = [rate for rate in scaled.limiting_rates if rate.free_symbols <= set(arguments)]
        self._rates = roots.precise(rates, arguments)
        self._drift = roots.precise(scaled.drift, arguments)
        deviations = np.repeat(LOG_DEVIATIONS, SAMPLES_PER_DEVIATION)[:, None]
        normal = np.random.default_rng(0).normal(size=(len(deviations), len(parameters)))
        self._samples = np.exp(deviations * normal).tolist() if parameters else [[]]

    def classify(self, point: Densities) -> str | None:
        """Either "stable", or words for what the point is instead. None if it is complex, or lacks some species."""
        if any(density.is_zero for density in point):
            return None
        evaluate_point = roots.precise(point, self._parameters)
        kind = None
        for sample in self._samples:
            values = [roots.mp.mpf(value) for value in sample]
            try:
                kind = self._classify_at([roots.mp.mpf(density) for density in evaluate_point(*values)], values) or kind
            except (TypeError, ArithmeticError):  # complex, or at a pole
                continue
            if kind == "stable":
                break
        return kind

    def _classify_at(self, point: roots.Point, values: list[Any]) -> str | None:
        """As `classify`, for numerical densities and these `values` of the parameters."""
        if min(map(float, self._densities(*point, *values))) <= ZERO_TOLERANCE:
            return None
        if any(float(distance) <= ZERO_TOLERANCE for distance in self._distances(*point, *values)):
            return "not below the model's limits"
        if any(float(rate) <= -ZERO_TOLERANCE for rate in self._rates(*point, *values)):
            return "where a rate is negative"
        eigenvalues = roots.eigenvalues(lambda *densities: self._drift(*densities, *values), point)
        stability = roots.stability(eigenvalues)
        if stability != "stable" and abs(eigenvalues[0].imag) > ZERO_TOLERANCE:
            return f"{stability}, and the solutions oscillate around it"
        return stability


def _distances_to_limits(scaled: ScaledModel) -> list[sp.Expr]:
    """How far each density is below its limit, for the limits that grow with the size."""
    distances = []
    for name, limit in scaled.model.limits.items():
        limit = proportional_to_size(limit, scaled.model, scaled.size)
        density = scaled.densities[scaled.model.position(name)]
        if limit.has(scaled.size) and density.has(*scaled.independent):
            distances.append(in_the_limit(scaled.in_densities(limit, "A limit")) - density)
    return distances


def _no_stable_point_message(scaled: ScaledModel, classified: list[tuple[Densities, str | None]], caveat: str) -> str:
    """Says what each fixed point is instead of stable, and what in the model may be the cause."""
    model = scaled.model
    sentences = [
        "The asymptotics need a stable fixed point with every species present, as above a threshold, and "
        f"the model has none{model.bindings.quote(*model.rates)}."
    ]
    sentences += [f"The one at {scaled.describe(point)} is {kind}." for point, kind in classified if kind]
    if caveat:
        sentences.append(caveat)
    vanishing = [text for text, rate in zip(model.transitions, scaled.limiting_rates) if rate == 0]
    if vanishing:
        sentences.append(f"These rates do not scale with {scaled.size}, and vanish in the limit: {vanishing}.")
    conserves = len(scaled.independent) < len(model.species)
    if conserves and all(in_the_limit(offset) == 0 for offset in scaled.offsets):
        sentences.append(f"The conserved totals do not grow with {scaled.size}: give initial in terms of it.")
    return " ".join(sentences)


def _choose(scaled: ScaledModel, stable: list[Densities], choice: int | Values | None) -> Densities:
    """The point that `choice` names, by its number or by densities near it. It may be None if there is only one."""
    if isinstance(choice, Mapping):
        return _nearest(scaled, stable, choice)
    if choice is None and len(stable) > 1:
        lines = [f"The model has {len(stable)} stable fixed points. Choose one when you call asymptotics:"]
        lines += [f"    fixed_point={k}: {scaled.describe(point)}" for k, point in enumerate(stable)]
        raise ModelError("\n".join(lines))
    return stable[inputs.whole(choice or 0, "fixed_point", 0, len(stable) - 1)]


def _nearest(scaled: ScaledModel, stable: list[Densities], densities: Values) -> Densities:
    wanted = {scaled.model.position(name): inputs.exact(value, "fixed_point") for name, value in densities.items()}
    if len(stable) == 1:
        return stable[0]

    def distance(point: Densities) -> float:
        here = scaled.densities_at(point)
        total = sp.Add(*(abs(here[i] - density) for i, density in wanted.items()))
        if not total.is_number:
            raise ModelError("The fixed points are formulas, so choose one by its number, as in fixed_point=0.")
        return float(total)

    return min(stable, key=distance)


def _candidates(scaled: ScaledModel, parameters: list[sp.Symbol]) -> tuple[list[Densities], str]:
    """Roots of the drift, and a sentence on any that the list may lack.

    The roots are formulas where there are short ones, and otherwise numbers to many digits.
    """
    try:
        elimination = Elimination(scaled.drift, scaled.independent)
    except TooLarge:
        return (_roots_by_inverse_function(scaled, parameters), "") if parameters else _roots_by_search(scaled)
    caveat = ""
    if any(map(_has_no_zero_density, elimination.continua)):
        caveat = "The large-size limit has a continuum of fixed points, and each of those is neutral."
    points = []
    for chain in filter(_has_no_zero_density, elimination.isolated):
        solved = _solve_in_radicals(elimination, chain, allow_quadratics=bool(parameters))
        if solved is None and parameters:
            raise _no_formula_error(parameters)
        if solved is None:
            return [[_rationalised(x) for x in point] for point in elimination.points()], caveat
        points += [[values[x] for x in scaled.independent] for values in solved]
    return [point for point in points if not sp.Tuple(*point).has(sp.zoo, sp.nan)], caveat


def _has_no_zero_density(chain: TriangularSet) -> bool:
    """A polynomial of one term in a triangular set says that a density is 0."""
    return all(len(link.poly) > 1 for link in chain.links)


def _solve_in_radicals(
    elimination: Elimination, chain: TriangularSet, allow_quadratics: bool
) -> list[dict[sp.Symbol, sp.Expr]] | None:
    """The roots of a triangular set as formulas, by solving each polynomial in turn and substituting into the next.

    Each must be a x^k + b in its new variable x, or a quadratic if those are allowed. Otherwise the result is None.
    """
    solved: list[dict[sp.Symbol, sp.Expr]] = [{}]
    for v, poly in chain.links:
        c = {power: elimination.field.polynomial(part) for power, part in in_powers(poly, v).items()}
        degree = max(c)
        if set(c) == {0, degree}:
            solutions = [(-c[0] / c[degree]) ** sp.Rational(1, degree)]
        elif degree == 2 and allow_quadratics:
            root = sp.sqrt(c[1] ** 2 - 4 * c[2] * c[0])
            solutions = [(root - c[1]) / (2 * c[2]), (-root - c[1]) / (2 * c[2])]
        else:
            return None
        density = elimination.field.generators[v]
        solved = [known | {density: solution.xreplace(known)} for known in solved for solution in solutions]
    return solved


def _roots_by_search(scaled: ScaledModel) -> tuple[list[Densities], str]:
    """The roots that a numerical search finds from many initial guesses. It may miss some."""
    guesses = 10 ** np.random.default_rng(0).uniform(*LOG10_DENSITY_RANGE, (INITIAL_GUESSES, len(scaled.independent)))
    points = [[_rationalised(x) for x in point] for point in roots.search(scaled.drift, scaled.independent, guesses)]
    low, high = LOG10_DENSITY_RANGE
    return points, f"That is as far as a numerical search can tell, at densities from 1e{low} to 1e{high}."


def _roots_by_inverse_function(scaled: ScaledModel, parameters: list[sp.Symbol]) -> list[Densities]:
    """The roots of a drift x g(f(x)) in one species, where g is rational and f is one power, exp or log.

    They are found by solving g(y) = 0, and then f(x) = y.
    """
    x = scaled.independent[0]
    functions = [generator for generator in generators(scaled.drift) if generator.has(x) and generator != x]
    if len(scaled.independent) > 1 or len(functions) != 1:
        raise _no_formula_error(parameters)
    y = sp.Dummy()  # stands for the function
    numerator = sp.numer(sp.together(scaled.drift[0].xreplace({functions[0]: y})))
    factors = [factor for factor, _ in sp.factor_list(numerator)[1] if factor != x]
    if any(factor.has(x) for factor in factors):
        raise _no_formula_error(parameters)
    values = [value for factor in factors if factor.has(y) for value in sp.solve(factor, y, check=False)]
    inverses = sp.solve(functions[0] - y, x, check=False)
    return [[inverse.xreplace({y: value})] for value in values for inverse in inverses]


def _no_formula_error(parameters: list[sp.Symbol]) -> ModelError:
    return ModelError(f"The fixed point has no short formula. Give values to {', '.join(map(str, parameters))}.")


def _rationalised(root: Any) -> sp.Expr:
    """A high-precision root: a fraction if it is one, and otherwise a Float."""
    digits = roots.mp.nstr(root, ROOT_DIGITS)
    fraction = Fraction(digits).limit_denominator(MAX_DENOMINATOR)
    if abs(root * fraction.denominator - fraction.numerator) <= FRACTION_TOLERANCE * abs(root):
        return sp.Rational(fraction)
    return sp.Float(digits, ROOT_DIGITS)
