"""The steady states of closed equations, with their stability."""

import warnings

import numpy as np
import sympy as sp

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.core.numeric.dependence import without_tallies
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.structure import Lattice
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import AccuracyWarning, ModelError, TooLarge
from momentlab.methods.common import roots
from momentlab.methods.common.elimination import Elimination
from momentlab.methods.projection.reachability import check_reachable

from . import formulas
from .closure import Closure
from .hierarchy import Hierarchy
from .results import SteadyState, SteadyStates

SCATTERED_MEANS = 40  # guesses for a search, spread evenly over these powers of ten:
MEAN_DECADES = (-1, 4)
GUESSES_AT_FIXED_POINT = 10  # each with other variances


def steady_states(model: Model, hierarchy: Hierarchy, closure: Closure, initial: Values | None) -> SteadyStates:
    """The real roots of the equations of every species but the tallies, which have no steady state."""
    model.require_constant_rates("Use solve, which follows it through time.")
    numeric = numeric_form(model)
    others = without_tallies(model)
    counted = [i for i, name in enumerate(model.species) if name not in others.species]
    indices = [index for index in hierarchy.indices if not any(index[i] for i in counted)]
    laws = _conservation_laws(model, others, initial)
    start = np.minimum(1, numeric.ceilings).astype(int) if initial is None else numeric.start(initial)
    check_reachable(numeric, start)

    basis = "moment" if closure.basis == "moment" else "cumulant"  # whichever keeps the formulas short
    symbols = formulas.symbols(basis, indices)
    unknowns = list(symbols.values())
    slopes = _closed_slopes(model, hierarchy, closure, basis, unknowns)
    conserved = _conserved_totals(laws, start, _as_cumulants(symbols, basis), hierarchy.order)
    points = _roots(model, slopes + conserved, symbols, basis)

    function = roots.precise(slopes, unknowns)
    states = SteadyStates()
    for point in sorted(points, reverse=True):
        eigenvalues = roots.eigenvalues(function, point)
        zeros = np.argsort(abs(eigenvalues))[: len(conserved)]  # each conserved quantity adds one
        cumulants = _cumulants_at(dict(zip(indices, point)), basis)
        states.append(SteadyState(model, closure.name, cumulants, np.delete(eigenvalues, zeros)))
    return states


def _closed_slopes(
    model: Model, hierarchy: Hierarchy, closure: Closure, basis: str, unknowns: list[sp.Symbol]
) -> list[sp.Expr]:
    right_sides = formulas.right_sides(model, hierarchy, basis)
    higher = closure.formulas(hierarchy, basis)
    slopes = [sp.S(right_sides[unknown].xreplace(higher)) for unknown in unknowns]
    if strangers := sp.Tuple(*slopes).free_symbols - set(unknowns):
        raise ModelError(
            f"The closure makes the other species depend on {strangers.pop()}, which involves a species that is in "
            "no rate, and so has no steady state."
        )
    return slopes


def _conservation_laws(model: Model, others: Model, initial: Values | None) -> list[list[sp.Expr]]:
    """The weight of each species in each total that the species other than the tallies conserve."""
    lattice = Lattice(others)
    if lattice.laws and initial is None:
        raise lattice.needs_start()
    by_name = [dict(zip(others.species, law)) for law in lattice.laws]
    return [[law.get(name, sp.S.Zero) for name in model.species] for law in by_name]


def _conserved_totals(laws: list[list[sp.Expr]], start: np.ndarray, cumulants: Moments, order: int) -> list[sp.Expr]:
    """Expressions that vanish: each total keeps its starting value, so its higher cumulants are 0."""
    conditions = []
    for index in algebra.up_to(len(laws), order):
        weights = algebra.multilinear(laws, index)
        condition = sum(weight * cumulants[part] for part, weight in weights.items())
        if sum(index) == 1:
            condition -= sum(weight * count for weight, count in zip(laws[index.index(1)], start.tolist()))
        conditions.append(sp.expand(condition))
    return conditions


def _roots(model: Model, equations: list[sp.Expr], symbols: Moments, basis: str) -> list[roots.Point]:
    """By elimination if possible, and otherwise by a search. A warning says if the list may be incomplete."""
    unknowns = list(symbols.values())
    try:
        elimination = Elimination(equations, unknowns)
    except TooLarge as reason:
        message = f"The steady states come from a numerical search, which may have missed some: {reason}."
        warnings.warn(message, AccuracyWarning, stacklevel=4)
        return roots.search(equations, unknowns, _guesses(model, list(symbols), basis))
    if elimination.continua:
        message = "The equations have a continuum of roots, which is left out."
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return elimination.points()


def _guesses(model: Model, indices: list[Index], basis: str) -> list[list[float]]:
    """Clouds of independent counts, with variances near their means, round fixed points and round scattered means."""
    rng = np.random.default_rng(0)
    present = [index.index(1) for index in indices if sum(index) == 1]
    rates = sp.Matrix([model.bindings.apply(rate) for rate in model.rates])
    drift = list(sp.Matrix(model.jumps)[:, present].T * rates)
    scattered = list(10 ** rng.uniform(*MEAN_DECADES, (SCATTERED_MEANS, len(present))))
    fixed_points = roots.search(drift, [model.symbols[i] for i in present], scattered)
    guesses = []
    for centre in fixed_points * GUESSES_AT_FIXED_POINT + scattered:
        dispersion = 10 ** rng.uniform(-1, 1)
        cumulants = dict.fromkeys(indices, 0.0)
        for i, mean in zip(present, map(float, centre)):
            cumulants[algebra.pure(len(model.species), i, 1)] = mean
            cumulants[algebra.pure(len(model.species), i, 2)] = mean * dispersion
        guess = algebra.moments(cumulants) if basis == "moment" else cumulants
        guesses.append([guess[index] for index in indices])
    return guesses


def _as_cumulants(table: Moments, basis: str) -> Moments:
    return algebra.cumulants(table) if basis == "moment" else table


def _cumulants_at(root: Moments, basis: str) -> Moments:
    """A root's cumulants, with 0 for any that is only what rounding left of cancelling moments."""
    cumulants = _as_cumulants(root, basis)
    return {
        index: value if abs(value) > roots.CANCELLED * abs(root[index]) else 0 for index, value in cumulants.items()
    }
