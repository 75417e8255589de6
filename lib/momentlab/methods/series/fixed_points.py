"""The stable fixed point of the large-size limit, as a formula where there is a short one."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from momentlab.core.moments.field import generators
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.inputs import Values
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.common import roots
from momentlab.methods.common.elimination import Elimination, TriangularSet, in_powers

from .arithmetic import ROOT_DIGITS
from .large_size import Scaled, in_proportion, in_the_limit

Densities = list[sp.Expr]  # the free species' densities

SEARCHES = 200  # guesses, where the drift is not rational, spread evenly over these powers of ten:
DENSITY_DECADES = (-4, 4)
SAMPLED_VALUES = 100  # of the parameters that have no value, for each of these standard deviations of their logarithms:
LOG_DEVIATIONS = (1.5, 5, 10)
ZERO = 1e-40  # a density, a rate or a frequency this small is what rounding left of 0
DENOMINATOR = 10**15  # a root is a fraction if one with no larger a denominator
IS_FRACTION = 1e-50  # matches it so closely, which cannot be by chance


class Candidates(NamedTuple):
    """Roots of the drift, and a sentence on any that the list may lack."""

    points: list[Densities]
    caveat: str = ""


def fixed_point(scaled: Scaled, choice: int | Values | None) -> Densities:
    """The stable fixed point at which every species is present, or the chosen one of several."""
    symbols = sorted(sp.Tuple(*scaled.drift, *scaled.densities).free_symbols - set(scaled.free), key=str)
    candidates = _candidates(scaled, symbols)
    judge = _Judge(scaled, symbols)
    verdicts = [(point, judge.verdict(point)) for point in candidates.points]
    stable = [point for point, verdict in verdicts if verdict == "stable"]
    if not stable:
        raise ModelError(_why_none(scaled, verdicts, candidates.caveat))
    if not symbols:
        stable.sort(key=lambda point: [float(density) for density in point])
    return _choose(scaled, stable, choice)


class _Judge:
    """Says what kind a fixed point is. A formula is stable if it is so for some positive values of its symbols."""

    def __init__(self, scaled: Scaled, symbols: list[sp.Symbol]) -> None:
        self._symbols = symbols
        arguments = [*scaled.free, *symbols]
        changing = [density for density in scaled.densities if density.has(*scaled.free)]
        room = [gap for gap in _room_under_limits(scaled) if gap.free_symbols <= set(arguments)]
        self._densities = roots.precise(changing, arguments)
        self._room = roots.precise(room, arguments)
        self._rates = roots.precise(scaled.leading, arguments)
        self._drift = roots.precise(scaled.drift, arguments)
        widths = np.repeat(LOG_DEVIATIONS, SAMPLED_VALUES)[:, None]
        normal = np.random.default_rng(0).normal(size=(len(widths), len(symbols)))
        self._samples = np.exp(widths * normal).tolist() if symbols else [[]]

    def verdict(self, point: Densities) -> str | None:
        """Either "stable", or words for what it is instead; None if it is complex, or some species is absent."""
        if any(density.is_zero for density in point):
            return None
        place = roots.precise(point, self._symbols)
        last = None
        for sample in self._samples:
            values = [roots.mp.mpf(value) for value in sample]
            try:
                last = self._at([roots.mp.mpf(density) for density in place(*values)], values) or last
            except (TypeError, ArithmeticError):  # complex, or at a pole
                continue
            if last == "stable":
                break
        return last

    def _at(self, point: roots.Point, values: list[Any]) -> str | None:
        if min(map(float, self._densities(*point, *values))) <= ZERO:
            return None
        if any(float(gap) <= ZERO for gap in self._room(*point, *values)):
            return "not below the model's limits"
        if min(map(float, self._rates(*point, *values))) <= -ZERO:
            return "where a rate is negative"
        eigenvalues = roots.eigenvalues(lambda *densities: self._drift(*densities, *values), point)
        stability = roots.stability(eigenvalues)
        if stability != "stable" and abs(eigenvalues[0].imag) > ZERO:
            return f"{stability}, and the solutions oscillate round it"
        return stability


def _room_under_limits(scaled: Scaled) -> list[sp.Expr]:
    """How far each density is below its limit, for the limits that grow with the size."""
    room = []
    for name, limit in scaled.model.limits.items():
        limit = in_proportion(limit, scaled.model, scaled.size)
        density = scaled.densities[scaled.model.position(name)]
        if limit.has(scaled.size) and density.has(*scaled.free):
            room.append(in_the_limit(scaled.per_size(limit, "A limit")) - density)
    return room


def _why_none(scaled: Scaled, verdicts: list[tuple[Densities, str | None]], caveat: str) -> str:
    model = scaled.model
    sentences = [
        "The asymptotics need a stable fixed point with every species present, as above a threshold, and "
        f"the model has none{model.bindings.quote(*model.rates)}."
    ]
    sentences += [f"The one at {scaled.describe(point)} is {verdict}." for point, verdict in verdicts if verdict]
    if caveat:
        sentences.append(caveat)
    slow = [text for text, rate in zip(model.transitions, scaled.leading) if rate == 0]
    if slow:
        sentences.append(f"These rates do not scale with {scaled.size}, and vanish in the limit: {slow}.")
    conserves = len(scaled.free) < len(model.species)
    if conserves and all(in_the_limit(offset) == 0 for offset in scaled.offsets):
        sentences.append(f"The conserved totals do not grow with {scaled.size}: give initial in terms of it.")
    return " ".join(sentences)


def _choose(scaled: Scaled, stable: list[Densities], choice: int | Values | None) -> Densities:
    if isinstance(choice, Mapping):
        return _nearest(scaled, stable, choice)
    if choice is None and len(stable) > 1:
        lines = [f"The model has {len(stable)} stable fixed points. Choose one when you call asymptotics:"]
        lines += [f"    fixed_point={k}: {scaled.describe(point)}" for k, point in enumerate(stable)]
        raise ModelError("\n".join(lines))
    return stable[inputs.whole(choice or 0, "fixed_point", 0, len(stable) - 1)]


def _nearest(scaled: Scaled, stable: list[Densities], densities: Values) -> Densities:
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


def _candidates(scaled: Scaled, symbols: list[sp.Symbol]) -> Candidates:
    """Roots of the drift: formulas where there are short ones, and otherwise numbers to many digits."""
    try:
        elimination = Elimination(scaled.drift, scaled.free)
    except TooLarge:
        return Candidates(_by_inversion(scaled, symbols)) if symbols else _by_search(scaled)
    caveat = ""
    if any(map(_has_all_present, elimination.continua)):
        caveat = "The large-size limit has a continuum of fixed points, and each of those is neutral."
    points = []
    for chain in filter(_has_all_present, elimination.isolated):
        solved = _solve_chain(elimination, chain, quadratics=bool(symbols))
        if solved is None and symbols:
            raise _no_formula(symbols)
        if solved is None:
            return Candidates([[_exact(x) for x in point] for point in elimination.points()], caveat)
        points += [[values[x] for x in scaled.free] for values in solved]
    return Candidates([point for point in points if not sp.Tuple(*point).has(sp.zoo, sp.nan)], caveat)


def _has_all_present(chain: TriangularSet) -> bool:
    """A link of one term says that a density is 0."""
    return all(len(link.poly) > 1 for link in chain.links)


def _solve_chain(
    elimination: Elimination, chain: TriangularSet, quadratics: bool
) -> list[dict[sp.Symbol, sp.Expr]] | None:
    """Formulas for a chain's roots, if each link is a x^k + b, or perhaps a quadratic; otherwise None."""
    solved: list[dict[sp.Symbol, sp.Expr]] = [{}]
    for v, poly in chain.links:
        c = {power: elimination.field.polynomial(part) for power, part in in_powers(poly, v).items()}
        degree = max(c)
        if set(c) == {0, degree}:
            answers = [(-c[0] / c[degree]) ** sp.Rational(1, degree)]
        elif degree == 2 and quadratics:
            root = sp.sqrt(c[1] ** 2 - 4 * c[2] * c[0])
            answers = [(root - c[1]) / (2 * c[2]), (-root - c[1]) / (2 * c[2])]
        else:
            return None
        density = elimination.field.generators[v]
        solved = [known | {density: answer.xreplace(known)} for known in solved for answer in answers]
    return solved


def _by_search(scaled: Scaled) -> Candidates:
    guesses = 10 ** np.random.default_rng(0).uniform(*DENSITY_DECADES, (SEARCHES, len(scaled.free)))
    points = [[_exact(x) for x in point] for point in roots.search(scaled.drift, scaled.free, guesses)]
    low, high = DENSITY_DECADES
    return Candidates(points, f"That is as far as a numerical search can tell, at densities from 1e{low} to 1e{high}.")


def _by_inversion(scaled: Scaled, symbols: list[sp.Symbol]) -> list[Densities]:
    """For one species whose drift, over its density, holds it only inside one power, exp or log."""
    x = scaled.free[0]
    functions = [generator for generator in generators(scaled.drift) if generator.has(x) and generator != x]
    if len(scaled.free) > 1 or len(functions) != 1:
        raise _no_formula(symbols)
    y = sp.Dummy()  # stands for the function
    numerator = sp.numer(sp.together(scaled.drift[0].xreplace({functions[0]: y})))
    factors = [factor for factor, _ in sp.factor_list(numerator)[1] if factor != x]
    if any(factor.has(x) for factor in factors):
        raise _no_formula(symbols)
    values = [value for factor in factors if factor.has(y) for value in sp.solve(factor, y, check=False)]
    inverses = sp.solve(functions[0] - y, x, check=False)
    return [[inverse.xreplace({y: value})] for value in values for inverse in inverses]


def _no_formula(symbols: list[sp.Symbol]) -> ModelError:
    return ModelError(f"The fixed point has no short formula. Give values to {', '.join(map(str, symbols))}.")


def _exact(root: Any) -> sp.Expr:
    """A high-precision root: a fraction if it is one, and otherwise a Float."""
    digits = roots.mp.nstr(root, ROOT_DIGITS)
    fraction = Fraction(digits).limit_denominator(DENOMINATOR)
    if abs(root * fraction.denominator - fraction.numerator) <= IS_FRACTION * abs(root):
        return sp.Rational(fraction)
    return sp.Float(digits, ROOT_DIGITS)
