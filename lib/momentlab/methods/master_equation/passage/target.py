"""The states at which a first passage ends, from a condition such as "I == 0 or I >= 100"."""

from typing import Any

import numpy as np
import sympy as sp

from momentlab import limits
from momentlab.core.numeric import codegen, intervals
from momentlab.core.numeric.structure import Lattice, largest_counts, reviving_transition
from momentlab.core.symbolic import parsing
from momentlab.core.symbolic.conditions import Indicator, is_condition
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, unknown


class Target:
    """The states of `model` that meet the condition in `text`.

    `formula` is 1 at those states and 0 elsewhere, and `species` has the names that appear in it.
    """

    def __init__(self, model: Model, text: str, formula: sp.Expr) -> None:
        self.model = model
        self.text = text
        self.formula = formula
        self.species = [symbol.name for symbol in model.symbols if formula.has(symbol)]
        self._function = codegen.code((formula,), model.symbols).bind({})

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the arguments are pickled, since the function is generated code."""
        return Target, (self.model, self.text, self.formula)

    @classmethod
    def from_text(cls, model: Model, until: str) -> "Target":
        """Parse and check the user's condition."""
        example = f"such as '{model.species[0]} == 0', or several joined by `and` and `or`"
        if not isinstance(until, str):
            raise ModelError(f"until must be a comparison in text, {example}, not {until!r}.")
        try:
            formula = parsing.expression(until)
        except ModelError as error:
            raise ModelError(f"until: {error}") from None
        formula = model.bindings.apply(formula)
        unknown_names = sorted(symbol.name for symbol in formula.free_symbols - set(model.symbols))
        if unknown_names:
            raise ModelError(f"until: {unknown('name', unknown_names[0], [*model.species, *model.parameters])}")
        if not is_condition(formula):
            raise ModelError(f"until must be a comparison of counts, {example}, not {until!r}.")
        return cls(model, until, formula)

    def not_met(self, states: np.ndarray) -> np.ndarray:
        """Which of some states, shaped (species, n), do not meet the condition."""
        with np.errstate(all="ignore"):
            return self._function(*states.astype(float))[0] == 0

    def thresholds(self, lattice: Lattice, start: np.ndarray) -> np.ndarray:
        """Free counts on both sides of each point where a comparison, in the condition or in a rate, changes its value.

        The first window should hold these counts, which are returned as columns. To find them, each free species is
        varied from 0 to the largest count, first with the others at the start and then with the others at 0.
        """
        formulas = sp.Tuple(self.formula, *map(self.model.bindings.apply, self.model.rates))
        sides = tuple(comparison.args[0] - comparison.args[1] for comparison in formulas.atoms(Indicator))
        differences = codegen.code(sides, self.model.symbols).bind({})
        counts = np.unique(np.geomspace(1, limits.COUNT, 2000).round()) - 1  # each under 2% above the last
        found = [start[lattice.free]]
        for others in (start[lattice.free], np.zeros(len(lattice.free))):
            for axis in range(len(lattice.free)):
                points = np.repeat(others[:, None].astype(float), len(counts), axis=1)
                points[axis] = counts
                states = start[:, None] + lattice.link_matrix @ (points - start[lattice.free, None])
                with np.errstate(all="ignore"):
                    signs = np.sign(np.nan_to_num(differences(*states)))
                changes = np.flatnonzero((signs[:, 1:] != signs[:, :-1]).any(axis=0))
                for count in [*counts[changes], *counts[changes + 1]]:
                    found.append(np.where(np.arange(len(others)) == axis, count, start[lattice.free]))
        return np.array(found).T

    def is_unreachable_from(self, states: np.ndarray) -> bool:
        """Whether no run from these states can meet the condition, because of counts that cannot rise or fall."""
        model = self.model
        jumps = np.array(model.jumps)
        extinct = np.flatnonzero(~states.any(axis=1)).tolist()
        while returning := [i for i in extinct if reviving_transition(model, [i], absent=extinct)]:
            extinct = [i for i in extinct if i not in returning]
        low = np.where(jumps.min(axis=0) < 0, 0, states.min(axis=1))
        high = largest_counts(model, states.max(axis=1))
        high[extinct] = 0
        spans = zip(low.astype(float).tolist(), high.tolist())
        return intervals.bounding(self.formula, *model.symbols)(*spans)[1] == 0
