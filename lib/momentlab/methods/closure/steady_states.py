"""The steady states of closed equations, with their stability.

A steady state is a root of the right-hand side. It is stable if every eigenvalue of the Jacobian has a negative real
part. `_Problem` says what is to be solved, which takes three adjustments to the closed equations:

- A counter, which is a species that is in no rate, has no steady state. Its cumulants are not among the unknowns.
- A conserved total keeps its starting value. That adds equations, and each of them adds an eigenvalue of 0.
- Under a conditional closure some unknowns are redundant, as E[g²] is beside E[g] for a gene. Each of those gets the
  equation unknown' = true value - unknown, which adds an eigenvalue of -1.

The added eigenvalues are removed at the end. `_solve` then chooses among three solvers:

    exact elimination          for a small rational system       finds every root
    a search at 200 digits     for any other small system        may miss some
    Newton's method in floats  for a large system                may miss some
"""

import operator
import warnings
from functools import cached_property
from itertools import islice

import numpy as np
import sympy as sp

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index, Moments
from momentlab.core.numeric.dependence import without_counters
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.structure import Lattice
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import AccuracyWarning, ModelError, TooLarge
from momentlab.methods.common import roots
from momentlab.methods.common.elimination import MAX_ELIMINATION_WORK, Elimination
from momentlab.methods.projection.reachability import check_reachable

from . import formulas
from .closure import Closure
from .conditional import Conditional
from .feasibility import FeasibilityTest
from .hierarchy import Hierarchy
from .results import SteadyState, SteadyStates
from .right_hand_side import RightHandSide
from .search import guesses, newton_roots

# With more unknowns than four species have at order 2, elimination succeeds at once or not at all. Such a system is
# allowed only a fraction of the usual work, about a second's worth. Above MAX_UNKNOWNS, elimination is not tried.
MAX_UNKNOWNS_FULL_WORK = 14
REDUCED_WORK_FRACTION = 0.04
MAX_UNKNOWNS = 50

MAY_HAVE_MISSED = "The steady states come from a numerical search, which may have missed some"

Roots = list[tuple[Moments, np.ndarray]]  # each root's cumulants, and its eigenvalues


def steady_states(model: Model, hierarchy: Hierarchy, closure: Closure, initial: Values | None) -> SteadyStates:
    """The real roots of the equations of every species but the counters, which have no steady state."""
    model.require_constant_rates("Use solve, which follows it through time.")
    problem = _Problem(model, hierarchy, closure, initial)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # a poor guess may overflow
        found, caveat = _solve(problem)
    if caveat:
        warnings.warn(caveat, AccuracyWarning, stacklevel=3)
    found.sort(key=lambda root: list(root[0].values()), reverse=True)
    return SteadyStates(SteadyState(model, closure.name, *root, problem.is_feasible(root[0])) for root in found)


class _Problem:
    """The equations for a steady state of `submodel`, which is the model without its counters.

    The unknowns are the cumulants at `indices`, which stand at `positions` in the whole state. `submodel_indices` are
    the same indices without the counters' zeros. `start` has the starting counts, and `origin` the unknowns' values at
    those counts. Each row of `conserved` has the unknowns' weights in a conserved quantity, and `redundant` lists the
    places of the redundant unknowns.
    """

    def __init__(self, model: Model, hierarchy: Hierarchy, closure: Closure, initial: Values | None) -> None:
        self.model = model
        self.hierarchy = hierarchy
        self.closure = closure
        self.basis = "moment" if closure.basis == "moment" else "cumulant"  # whichever keeps the formulas short

        # Leave out the counters.
        self.submodel = without_counters(model)
        kept = [model.position(name) for name in self.submodel.species]
        powers = np.array(hierarchy.indices)
        self.positions = np.flatnonzero(powers[:, kept].sum(axis=1) == powers.sum(axis=1))
        self.indices = [hierarchy.indices[position] for position in self.positions]
        self.submodel_indices = [tuple(index[i] for i in kept) for index in self.indices]

        # The start matters only for the conserved totals.
        lattice = Lattice(self.submodel)
        if lattice.laws and initial is None:
            raise lattice.needs_start()
        numeric = numeric_form(model)
        start = np.minimum(1, numeric.ceilings).astype(int) if initial is None else numeric.start(initial)
        check_reachable(numeric, start)
        closure.check_start(model, start)
        self.start = start[kept]
        self.origin = np.pad(self.start, (0, len(self.indices) - len(kept)))

        # Only a conditional closure knows of genes.
        genes = []
        self.redundant = []
        if isinstance(closure, Conditional):
            genes = [sp.Matrix([int(i in group) for i in kept]) for group in closure.exclusive]
            self.redundant = [k for k, index in enumerate(self.indices) if closure.reduced(index) != index]
        self.conserved = _conserved_quantities(genes, lattice.laws, self.submodel_indices)

    def derivatives(self, symbols: Moments) -> list[sp.Expr]:
        """The time derivative of each unknown, as a formula in their `symbols`."""
        unknowns = list(symbols.values())
        right_hand_sides = formulas.right_hand_sides(self.model, self.hierarchy, self.basis)
        higher = self.closure.formulas(self.hierarchy, self.basis)
        derivatives = [sp.S(right_hand_sides[unknown].xreplace(higher)) for unknown in unknowns]
        if foreign := sp.Tuple(*derivatives).free_symbols - set(unknowns):
            raise ModelError(
                f"The closure makes the other species depend on {foreign.pop()}, which involves a species that is in "
                "no rate, and so has no steady state."
            )
        if not isinstance(self.closure, Conditional):
            return derivatives
        true_values = dict(zip(unknowns, self.closure.from_reduced(symbols, self.indices).values()))
        return [
            true_values[unknown] - unknown if k in self.redundant else derivative.xreplace(true_values)
            for k, (unknown, derivative) in enumerate(zip(unknowns, derivatives))
        ]

    def conservation_equations(self, symbols: Moments) -> list[sp.Expr]:
        """How far each conserved quantity is from its starting value, as a formula in the unknowns' `symbols`."""
        changes = list(map(operator.sub, _as_cumulants(symbols, self.basis).values(), self.origin.tolist()))
        return [sp.expand(sum(map(operator.mul, weights, changes))) for weights in self.conserved]

    def rhs(self, time: float, unknowns: np.ndarray) -> np.ndarray:
        """The time derivative of each unknown cumulant, in floats."""
        state = np.full(len(self.hierarchy.indices), np.nan)  # a NaN would show if anything depended on a counter
        state[self.positions] = unknowns
        derivatives = self._full_rhs.unchecked(time, state)[self.positions]
        if self.redundant:
            true_values = self.closure.consistent_cumulants(dict(zip(self.hierarchy.indices, state)))
            derivatives[self.redundant] = [true_values[self.indices[k]] - unknowns[k] for k in self.redundant]
        return derivatives

    @cached_property
    def _full_rhs(self) -> RightHandSide:
        return RightHandSide(self.model, self.hierarchy, self.closure)

    def is_feasible(self, cumulants: Moments) -> bool:
        state = np.array([[float(value) for value in cumulants.values()]])
        with np.errstate(all="ignore"):  # a spurious root may overflow
            return not FeasibilityTest(self.submodel, self.submodel_indices, self.origin).first_violation(state)


def _conserved_quantities(genes: list[sp.Matrix], laws: list[sp.Matrix], indices: list[Index]) -> list[list[sp.Expr]]:
    """A row for each joint cumulant of the conserved totals, with the weight in it of each cumulant at `indices`.

    The totals of the `genes` come first. Their powers are left out, since those already follow from g² = g.
    """
    totals = [list(law) for law in sp.Matrix.hstack(*genes, *laws).columnspace()]
    orders = algebra.up_to(len(totals), sum(indices[-1]))
    rows = [algebra.multilinear(totals, order) for order in orders if max(order[: len(genes)], default=0) < 2]
    return [[weights.get(index, 0) for index in indices] for weights in rows]


def _solve(problem: _Problem) -> tuple[Roots, str | None]:
    """The roots, by the best solver that is affordable, and a sentence if some may be missing."""
    if len(problem.indices) > MAX_UNKNOWNS:
        return _solve_in_floats(problem)
    symbols = formulas.symbols(problem.basis, problem.indices, problem.model.species)
    unknowns = list(symbols.values())
    derivatives = problem.derivatives(symbols)
    equations = derivatives + problem.conservation_equations(symbols)

    is_small = len(unknowns) <= MAX_UNKNOWNS_FULL_WORK or len(problem.start) == 1
    work = MAX_ELIMINATION_WORK * (1 if is_small else REDUCED_WORK_FRACTION)
    try:
        elimination = Elimination(equations, unknowns, work)
    except TooLarge as reason:
        if not is_small:
            return _solve_in_floats(problem)
        starts = guesses(problem.submodel, problem.rhs, problem.submodel_indices, problem.start)
        cumulants = [dict(zip(problem.indices, start)) for start in starts]
        tables = map(algebra.moments, cumulants) if problem.basis == "moment" else cumulants
        points = roots.search(equations, unknowns, [list(table.values()) for table in tables])
        caveat: str | None = f"{MAY_HAVE_MISSED}: {reason}."
    else:
        points = elimination.points()
        caveat = "The equations have a continuum of roots, which is left out." if elimination.continua else None

    function = roots.precise(derivatives, unknowns)
    found = []
    for point in points:
        eigenvalues = _without(roots.eigenvalues(function, point), -1, len(problem.redundant))
        eigenvalues = _without(eigenvalues, 0, len(problem.conserved))
        found.append((_cumulants_at(dict(zip(problem.indices, point)), problem.basis), eigenvalues))
    return found, caveat


def _solve_in_floats(problem: _Problem) -> tuple[Roots, str | None]:
    """As `_solve`, for equations whose formulas would be too long. `newton_roots` leaves out the added zeros itself."""
    # Linear equations have one root, unless they are singular.
    is_linear = problem.hierarchy.is_exact and not problem.hierarchy.needed
    starts = guesses(problem.submodel, problem.rhs, problem.submodel_indices, problem.start)
    starts = islice(starts, 2 if is_linear else None)
    points = newton_roots(problem.rhs, problem.submodel_indices, problem.conserved, problem.origin, starts)
    found = [
        (dict(zip(problem.indices, point)), _without(eigenvalues, -1, len(problem.redundant)))
        for point, eigenvalues in points
    ]
    if is_linear and len(found) == 1 and found[0][1].all():
        return found, None
    return found, f"{MAY_HAVE_MISSED}: {len(problem.indices):,} equations are too many to eliminate exactly."


def _without(eigenvalues: np.ndarray, value: float, count: int) -> np.ndarray:
    """The eigenvalues, less the `count` of them that are nearest to `value`."""
    return np.delete(eigenvalues, np.argsort(abs(eigenvalues - value))[:count])


def _as_cumulants(table: Moments, basis: str) -> Moments:
    return algebra.cumulants(table) if basis == "moment" else table


def _cumulants_at(root: Moments, basis: str) -> Moments:
    """A root's cumulants, with 0 for any that is only the rounding error of moments that cancel."""
    cumulants = _as_cumulants(root, basis)
    return {
        index: value if abs(value) > roots.CANCELLED * abs(root[index]) else 0 for index, value in cumulants.items()
    }
