"""The large-size limit of a model: its rates as functions of densities, and of 1/size."""

from typing import NamedTuple

import sympy as sp

from momentlab.core.moments.taylor import require_smooth
from momentlab.core.numeric.dependence import without_counters
from momentlab.core.numeric.form import start_formulas
from momentlab.core.numeric.structure import Lattice
from momentlab.core.symbolic import parsing
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, unknown

EPSILON = sp.Dummy("epsilon", positive=True)  # 1 / size


class NoScaling(ModelError):
    """A rate, a limit or a conserved total is not the size times a series in 1/size."""


class ScaledModel:
    """A model in density-dependent form: each count is size * density, and each rate is size * rates[j].

    `start` holds the initial counts, which are needed only for the totals under conservation laws.

    Attributes
    ----------
    independent : list of Symbol
        The species that remain as variables once the conservation laws are used. Here each stands for its density.
    jumps : list of tuple
        The stoichiometry: each transition's change in the independent species.
    offsets, link_matrix
        The conservation laws. The densities of all the species are offsets + link_matrix * independent.
    rates : list of expressions
        Each transition's rate over the size, in the independent densities and EPSILON.
    densities, limiting_rates : lists of expressions
        Every species' density, and each of the `rates`, as EPSILON goes to 0.
    drift : list of expressions
        The right-hand side of the deterministic equations for the independent densities.
    """

    def __init__(self, model: Model, size: sp.Symbol, start: list[sp.Expr] | None) -> None:
        self.model = model
        self.size = size
        lattice = Lattice(model)
        self.independent = [model.symbols[i] for i in lattice.free]
        self.link_matrix = lattice.exact_link_matrix
        self.jumps = [tuple(jump[i] for i in lattice.free) for jump in model.jumps]

        totals = sp.zeros(len(model.species), 1)
        if start is not None:
            totals = sp.Matrix(start) - self.link_matrix * sp.Matrix([start[i] for i in lattice.free])
        linear_parts = self.link_matrix * sp.Matrix(self.independent)
        counts = dict(zip(model.symbols, totals + linear_parts))
        self.offsets = [self.in_densities(sp.expand(total), "A conserved total") for total in totals]
        self.rates = [
            self.in_densities(rate.xreplace(counts), f"The rate of {text!r}")
            for text, rate in zip(model.transitions, model.rates)
        ]
        self.densities = [in_the_limit(offset) + part for offset, part in zip(self.offsets, linear_parts)]
        self.limiting_rates = [in_the_limit(rate) for rate in self.rates]
        self.drift = list(sp.Matrix(self.jumps).T * sp.Matrix(self.limiting_rates))

    def in_densities(self, expression: sp.Expr, subject: str) -> sp.Expr:
        """An expression in the counts, divided by the size, as one in the densities and EPSILON.

        `subject` names the expression in the message, if it is refused.
        """
        expression = self.model.bindings.apply(expression, keep=[self.size])
        require_smooth(expression, [self.size, *self.independent])
        scaling = self._scaling(expression)
        if scaling is None or not scaling.exponent.is_Integer or scaling.exponent > 1:
            raise NoScaling(
                f"{subject} does not scale with the size {self.size}. With every count in proportion to {self.size}, "
                f"it must be {self.size} times a series in 1/{self.size}, as X*Y/{self.size} is and X*Y is not."
            )
        return EPSILON ** (1 - scaling.exponent) * scaling.factor

    def _scaling(self, node: sp.Expr) -> "_Scaling | None":
        """How an expression grows with the size, from how its parts do; None if it is not as a power."""
        if not node.has(self.size, *self.independent):
            return _Scaling(sp.S.Zero, node)
        if node == self.size:
            return _Scaling(sp.S.One, sp.S.One)
        if node.is_Symbol:
            return _Scaling(sp.S.One, node)
        parts = [part for part in map(self._scaling, node.args) if part is not None]
        if len(parts) < len(node.args):
            return None
        if node.is_Mul:
            return _Scaling(sp.Add(*(part.exponent for part in parts)), sp.Mul(*(part.factor for part in parts)))
        if node.is_Pow and not node.exp.has(self.size, *self.independent):
            base = parts[0]
            return _Scaling(sp.expand(base.exponent * node.exp), base.factor**node.exp)
        if node.is_Add:
            return _scaling_of_sum(parts)
        return _scaling_of_function(node, parts)

    def describe(self, point: list[sp.Expr]) -> str:
        """Every species' density at a point, in words: "S/N = 0.5, I/N = 0.25"."""
        words = []
        for name, density in zip(self.model.species, self.densities_at(point)):
            shown = f"{float(density):.6g}" if density.is_number else density
            words.append(f"{name}/{self.size} = {shown}")
        return ", ".join(words)

    def densities_at(self, point: list[sp.Expr]) -> list[sp.Expr]:
        """Every species' density, from those of the independent ones."""
        return [density.xreplace(dict(zip(self.independent, point))) for density in self.densities]


class _Scaling(NamedTuple):
    """An expression as size^exponent * factor, where the factor stays finite as EPSILON goes to 0."""

    exponent: sp.Expr
    factor: sp.Expr


def _scaling_of_sum(terms: list[_Scaling]) -> _Scaling | None:
    """A sum grows as its leading term. The exponents of the others must be lower by whole numbers."""
    differences = [term.exponent - terms[0].exponent for term in terms]
    if not all(difference.is_Integer for difference in differences):
        return None
    leading = terms[0].exponent + max(differences)
    return _Scaling(leading, sp.Add(*(EPSILON ** (leading - term.exponent) * term.factor for term in terms)))


def _scaling_of_function(node: sp.Expr, arguments: list[_Scaling]) -> _Scaling | None:
    """A function has a series if no argument grows, and if no logarithm is taken of one that vanishes."""
    if not all(argument.exponent.is_Integer and argument.exponent <= 0 for argument in arguments):
        return None
    if arguments[0].exponent < 0 and isinstance(node, sp.log | sp.Pow):
        return None
    return _Scaling(sp.S.Zero, node.func(*(EPSILON**-argument.exponent * argument.factor for argument in arguments)))


def in_the_limit(expression: sp.Expr) -> sp.Expr:
    """The value of an expression as the size goes to infinity."""
    return expression.xreplace({EPSILON: sp.S.Zero})


def proportional_to_size(count: sp.Expr, model: Model, size: sp.Symbol) -> sp.Expr:
    """A plain number that is given beside a value of the size stands for that share of the size."""
    count = model.bindings.apply(count, keep=[size])
    value = model.bindings.apply(size)
    return count * size / value if count.is_number and value.is_number else count


def large_size_limit(model: Model, size_name: str, initial: Values | None) -> ScaledModel:
    """The model in density-dependent form, without the species that only count events, which have no long run."""
    model.require_constant_rates("Use a closure, transient or simulate, which follow it through time.")
    size = sp.Symbol(parsing.plain(size_name))
    if size in model.bindings.formulas:  # the size must be free to vary, so its formula is replaced by its value
        value = model.bindings.apply(size)
        model = model.with_parameters(**{size.name: value if value.is_number else None})
    counts = start_formulas(model, {} if initial is None else initial)
    names = sorted({*model.bindings.names, *map(str, sp.Tuple(*counts).free_symbols)})
    if size.name not in names:
        raise ModelError(
            f"size must be one of the parameters in the rates or in initial. {unknown('parameter', size_name, names)}"
        )
    reduced = without_counters(model)
    lattice = Lattice(reduced)
    if not lattice.laws:
        return ScaledModel(reduced, size, None)
    if initial is None:
        raise lattice.needs_start()

    given = dict(zip(model.species, counts))
    start = [given[name] for name in reduced.species]
    if not all(count.is_number or count.subs(size, 0) == 0 for count in start):  # N - 1 and 1 stay as written
        return ScaledModel(reduced, size, start)
    shares = [proportional_to_size(count, reduced, size) for count in start]
    try:
        return ScaledModel(reduced, size, shares)
    except NoScaling:
        # A count that never changes may be a fixed number instead, as is the one gene G in the rate N * G.
        changes = [any(column) for column in zip(*reduced.jumps)]
        mixed = [share if moves else count for share, count, moves in zip(shares, start, changes)]
        return ScaledModel(reduced, size, mixed)
