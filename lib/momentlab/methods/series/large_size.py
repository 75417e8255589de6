"""The large-size limit of a model: its rates as functions of densities, and of 1/size."""

from typing import NamedTuple

import sympy as sp

from momentlab.core.moments.taylor import require_smooth
from momentlab.core.numeric.dependence import without_tallies
from momentlab.core.numeric.form import start_formulas
from momentlab.core.numeric.structure import Lattice
from momentlab.core.symbolic import parsing
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, unknown

EPSILON = sp.Dummy("epsilon", positive=True)  # 1 / size


class NoScaling(ModelError):
    """Something is not the size times a series in 1/size."""


class Scaled:
    """With counts = size * densities, each rate is size * rates[j], a function of the densities and EPSILON.

    Only the `free` species are variables, and `jumps` are theirs. The conservation laws give every species'
    density as offsets + spread * free. As EPSILON goes to 0, those become `densities`, the rates become `leading`,
    and the free densities change at the rates in `drift`.
    """

    def __init__(self, model: Model, size: sp.Symbol, start: list[sp.Expr] | None) -> None:
        self.model = model
        self.size = size
        lattice = Lattice(model)
        self.free = [model.symbols[i] for i in lattice.free]
        self.spread = lattice.exact_spread
        self.jumps = [tuple(jump[i] for i in lattice.free) for jump in model.jumps]

        totals = sp.zeros(len(model.species), 1)
        if start is not None:
            totals = sp.Matrix(start) - self.spread * sp.Matrix([start[i] for i in lattice.free])
        varying = self.spread * sp.Matrix(self.free)
        counts = dict(zip(model.symbols, totals + varying))
        self.offsets = [self.per_size(sp.expand(total), "A conserved total") for total in totals]
        self.rates = [
            self.per_size(rate.xreplace(counts), f"The rate of {text!r}")
            for text, rate in zip(model.transitions, model.rates)
        ]
        self.densities = [in_the_limit(offset) + part for offset, part in zip(self.offsets, varying)]
        self.leading = [in_the_limit(rate) for rate in self.rates]
        self.drift = list(sp.Matrix(self.jumps).T * sp.Matrix(self.leading))

    def per_size(self, expression: sp.Expr, what: str) -> sp.Expr:
        """An expression in the free counts, over the size, as one in their densities and EPSILON."""
        expression = self.model.bindings.apply(expression, keep=[self.size])
        require_smooth(expression, [self.size, *self.free])
        growth = self._growth(expression)
        if growth is None or not growth.power.is_Integer or growth.power > 1:
            raise NoScaling(
                f"{what} does not scale with the size {self.size}. With every count in proportion to {self.size}, "
                f"it must be {self.size} times a series in 1/{self.size}, as X*Y/{self.size} is and X*Y is not."
            )
        return EPSILON ** (1 - growth.power) * growth.factor

    def _growth(self, node: sp.Expr) -> "_Growth | None":
        """How an expression grows with the size, from how its parts do; None if it is not as a power."""
        if not node.has(self.size, *self.free):
            return _Growth(sp.S.Zero, node)
        if node == self.size:
            return _Growth(sp.S.One, sp.S.One)
        if node.is_Symbol:
            return _Growth(sp.S.One, node)
        parts = [part for part in map(self._growth, node.args) if part is not None]
        if len(parts) < len(node.args):
            return None
        if node.is_Mul:
            return _Growth(sp.Add(*(part.power for part in parts)), sp.Mul(*(part.factor for part in parts)))
        if node.is_Pow and not node.exp.has(self.size, *self.free):
            base = parts[0]
            return _Growth(sp.expand(base.power * node.exp), base.factor**node.exp)
        if node.is_Add:
            return _growth_of_sum(parts)
        return _growth_of_function(node, parts)

    def describe(self, point: list[sp.Expr]) -> str:
        """The free species' densities in words: "S/N = 0.5, I/N = 0.25"."""
        words = []
        for name, density in zip(self.model.species, self.densities_at(point)):
            shown = f"{float(density):.6g}" if density.is_number else density
            words.append(f"{name}/{self.size} = {shown}")
        return ", ".join(words)

    def densities_at(self, point: list[sp.Expr]) -> list[sp.Expr]:
        """Every species' density, from those of the free ones."""
        return [density.xreplace(dict(zip(self.free, point))) for density in self.densities]


class _Growth(NamedTuple):
    """size^power * factor, where the factor stays finite as EPSILON goes to 0."""

    power: sp.Expr
    factor: sp.Expr


def _growth_of_sum(terms: list[_Growth]) -> _Growth | None:
    """A sum grows as its fastest term. The others must fall behind by whole powers."""
    gaps = [term.power - terms[0].power for term in terms]
    if not all(gap.is_Integer for gap in gaps):
        return None
    fastest = terms[0].power + max(gaps)
    return _Growth(fastest, sp.Add(*(EPSILON ** (fastest - term.power) * term.factor for term in terms)))


def _growth_of_function(node: sp.Expr, arguments: list[_Growth]) -> _Growth | None:
    """A function has a series if no argument grows, and if no logarithm is taken of one that vanishes."""
    if not all(argument.power.is_Integer and argument.power <= 0 for argument in arguments):
        return None
    if arguments[0].power < 0 and isinstance(node, sp.log | sp.Pow):
        return None
    return _Growth(sp.S.Zero, node.func(*(EPSILON**-argument.power * argument.factor for argument in arguments)))


def in_the_limit(expression: sp.Expr) -> sp.Expr:
    return expression.xreplace({EPSILON: sp.S.Zero})


def in_proportion(count: sp.Expr, model: Model, size: sp.Symbol) -> sp.Expr:
    """A plain number that is given beside a value of the size stands for that share of the size."""
    count = model.bindings.apply(count, keep=[size])
    value = model.bindings.apply(size)
    return count * size / value if count.is_number and value.is_number else count


def large_size_limit(model: Model, size_name: str, initial: Values | None) -> Scaled:
    """The limit of a model without its tallies, which have no long run."""
    model.require_constant_rates("Use a closure, transient or simulate, which follow it through time.")
    size = sp.Symbol(parsing.plain(size_name))
    if size in model.bindings.formulas:  # it is to vary by itself, so it cannot follow other parameters
        value = model.bindings.apply(size)
        model = model.with_parameters(**{size.name: value if value.is_number else None})
    counts = start_formulas(model, {} if initial is None else initial)
    names = sorted({*model.bindings.names, *map(str, sp.Tuple(*counts).free_symbols)})
    if size.name not in names:
        raise ModelError(
            f"size must be one of the parameters in the rates or in initial. {unknown('parameter', size_name, names)}"
        )
    others = without_tallies(model)
    lattice = Lattice(others)
    if not lattice.laws:
        return Scaled(others, size, None)
    if initial is None:
        raise lattice.needs_start()

    given = dict(zip(model.species, counts))
    start = [given[name] for name in others.species]
    if not all(count.is_number or count.subs(size, 0) == 0 for count in start):  # as N - 1 and 1: meant as written
        return Scaled(others, size, start)
    shares = [in_proportion(count, others, size) for count in start]
    try:
        return Scaled(others, size, shares)
    except NoScaling:
        # A count that never changes may be a fixed number instead, as is the one gene G in the rate N * G.
        changes = [any(column) for column in zip(*others.jumps)]
        return Scaled(others, size, [share if moves else count for share, count, moves in zip(shares, start, changes)])
