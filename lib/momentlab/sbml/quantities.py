"""What each id in an SBML model stands for.

A species' symbol is always its amount. Where SBML means its concentration, the amount is divided by the size of
its compartment. Whatever no reaction changes is a parameter: a number, or the formula of its assignment rule.
"""

from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

import sympy as sp

from momentlab.core.symbolic.parsing import substitute
from momentlab.errors import ModelError

from . import mathml


class Quantities:
    """The values and formulas of the ids in libSBML's `model`, in which reactions change the `counted` species."""

    def __init__(self, model: Any, counted: Collection[str]) -> None:
        self._model = model
        self.counted = set(counted)
        self.species = {sp.Symbol(species.getId()) for species in model.getListOfSpecies()}
        self.compartments = {sp.Symbol(compartment.getId()) for compartment in model.getListOfCompartments()}
        self._formulas = mathml.Formulas(model)
        elements = [*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters()]
        self._taken = {element.getId() for element in [*elements, *references(model)]}
        self._initial_values: dict[sp.Symbol, sp.Expr] = {}  # the value or formula at time 0
        self._rules: dict[sp.Symbol, sp.Expr] = {}  # the formula that holds at all times
        self._scopes = self._read_local_parameters()
        self._read_values()
        self._read_assignments()

    def unused_symbol(self, name: str) -> sp.Symbol:
        """A symbol with this name, or with one like it if that is taken."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return sp.Symbol(name)

    def rate(self, reaction: Any) -> sp.Expr:
        """A kinetic law, which is in amounts for each unit of time."""
        return self._read_law(reaction, self._formulas, self._resolve)

    def law_as_written(self, reaction: Any) -> tuple[sp.Expr, dict[sp.Symbol, sp.Expr]]:
        """A kinetic law, with its rules substituted and a symbol for each numerical factor, and the symbols' values."""
        formulas = mathml.Formulas(self._model, keeps_terms=True)

        def resolve(name: str) -> sp.Expr:
            rule = self._model.getRuleByVariable(name)
            where = f"the rule for {name}"
            return formulas.read(rule.getMath(), resolve, where) if rule else self._expand_rules(self._resolve(name))

        law = self._read_law(reaction, formulas, resolve)
        # Equal numbers are one constant, as in 0.5*X^2 - 0.5*X, unless the two rates would then cancel altogether.
        symbol_of = {value: symbol for symbol, value in formulas.factors.items()}
        shared = law.xreplace({symbol: symbol_of[value] for symbol, value in formulas.factors.items()})
        return law if shared == 0 else shared, formulas.factors

    def _read_law(self, reaction: Any, formulas: mathml.Formulas, resolve: Callable[[str], sp.Expr]) -> sp.Expr:
        """A kinetic law, in which the reaction's local parameters hide any other ids of the same names."""
        scope = self._scopes.get(reaction.getId(), {})
        return formulas.read(
            reaction.getKineticLaw().getMath(),
            lambda name: scope[name] if name in scope else resolve(name),
            f"the kinetic law of {reaction.getId()}",
        )

    def stoichiometry(self, reference: Any) -> sp.Expr:
        """A number, unless it varies or has no value."""
        if reference.isSetStoichiometryMath():
            where = f"the stoichiometry of {reference.getSpecies()}"
            formula = self._formulas.read(reference.getStoichiometryMath().getMath(), self._resolve, where)
        elif reference.isSetId():
            formula = sp.Symbol(reference.getId())
        else:
            formula = mathml.exact(_stated_stoichiometry(reference), "A stoichiometry")
        return self.written_out(formula)

    def written_out(self, formula: sp.Expr) -> sp.Expr:
        """A formula with the rules and the parameters' values substituted."""
        formula = self._expand_rules(formula)
        fixed = [other for other in formula.free_symbols & set(self._initial_values) if other.name not in self.counted]
        return substitute(formula, {symbol: self.start(symbol.name) for symbol in fixed} | {mathml.UNNAMED_PI: sp.pi})

    def parameters(self) -> dict[sp.Symbol, sp.Expr]:
        """Everything that has a value and is not counted."""
        fixed = {
            symbol: self._initial_formula(symbol) for symbol in self._initial_values if symbol.name not in self.counted
        }
        return fixed | self._rules

    def start(self, name: str) -> sp.Expr:
        """The value at time 0: a number, unless it needs something that has no value."""
        symbol = sp.Symbol(name)
        return self.written_out(self._initial_formula(symbol)) if symbol in self._initial_values else symbol

    def _initial_formula(self, symbol: sp.Symbol) -> sp.Expr:
        """The value at time 0, as a formula in the fixed parameters."""
        formula = self._expand_rules(self._initial_values[symbol])
        counts = [other for other in formula.free_symbols & set(self._initial_values) if other.name in self.counted]
        return substitute(
            formula, {count: self._initial_formula(count) for count in counts} | {mathml.UNNAMED_CLOCK: sp.S.Zero}
        )

    def _expand_rules(self, formula: sp.Expr) -> sp.Expr:
        ruled = formula.free_symbols & set(self._rules)
        return substitute(formula, {symbol: self._expand_rules(self._rules[symbol]) for symbol in ruled})

    def _resolve(self, name: str) -> sp.Expr:
        """What an id stands for in a formula: a reaction's rate, a concentration, or else its own symbol."""
        if reaction := self._model.getReaction(name):
            return self.rate(reaction)
        return sp.Symbol(name) / self._volume(name)

    def _volume(self, name: str) -> sp.Expr:
        """The size of the compartment, if this id means a concentration, and otherwise 1."""
        species = self._model.getSpecies(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return sp.S.One
        if self._model.getCompartment(species.getCompartment()).getSpatialDimensionsAsDouble() == 0:
            return sp.S.One
        return sp.Symbol(species.getCompartment())

    def _read_local_parameters(self) -> dict[str, dict[str, sp.Symbol]]:
        """Each reaction's local symbols, by id. An id that is also used elsewhere is prefixed with the reaction's."""
        found = [
            (reaction.getId(), reaction.getKineticLaw().getParameter(k))
            for reaction in self._model.getListOfReactions()
            for k in range(reaction.getKineticLaw().getNumParameters())
        ]
        uses = Counter([*self._taken, *(parameter.getId() for _, parameter in found)])
        scopes: dict[str, dict[str, sp.Symbol]] = {}
        for reaction, parameter in found:
            name = parameter.getId()
            symbol = self.unused_symbol(name if uses[name] == 1 else f"{reaction}_{name}")
            scopes.setdefault(reaction, {})[name] = symbol
            if parameter.isSetValue():
                self._set(symbol.name, parameter.getValue())
        return scopes

    def _read_values(self) -> None:
        for compartment in self._model.getListOfCompartments():
            if compartment.isSetSize():
                self._set(compartment.getId(), compartment.getSize())
        for parameter in self._model.getListOfParameters():
            if parameter.isSetValue():
                self._set(parameter.getId(), parameter.getValue())
        for species in self._model.getListOfSpecies():
            if species.isSetInitialAmount():
                self._set(species.getId(), species.getInitialAmount())
            elif species.isSetInitialConcentration():
                self._set(species.getId(), species.getInitialConcentration(), sp.Symbol(species.getCompartment()))
        for reference in references(self._model):
            # In Level 2, a stoichiometry is 1 unless it is stated.
            if reference.isSetId() and (reference.getLevel() < 3 or reference.isSetStoichiometry()):
                self._set(reference.getId(), _stated_stoichiometry(reference))

    def _set(self, name: str, value: float, factor: sp.Expr = sp.S.One) -> None:
        is_overruled = self._model.getRuleByVariable(name) or self._model.getInitialAssignmentBySymbol(name)
        if not is_overruled:  # a value that is overruled is often NaN
            self._initial_values[sp.Symbol(name)] = mathml.exact(value, f"The value of {name}") * factor

    def _read_assignments(self) -> None:
        for assignment in self._model.getListOfInitialAssignments():
            name = assignment.getSymbol()
            formula = self._formulas.read(assignment.getMath(), self._resolve, f"the initial assignment to {name}")
            self._initial_values[sp.Symbol(name)] = formula * self._volume(name)
        for rule in self._model.getListOfRules():
            name = rule.getVariable()
            formula = self._formulas.read(rule.getMath(), self._resolve, f"the rule for {name}")
            self._rules[sp.Symbol(name)] = formula * self._volume(name)
        for species in self._model.getListOfSpecies():
            symbol = sp.Symbol(species.getId())
            volume = self._volume(symbol.name)
            if species.getConstant() and volume in self._rules:
                raise ModelError(
                    f"{symbol} has a constant concentration in {volume}, whose size is set by a rule. "
                    "Make it a parameter."
                )


def references(model: Any) -> list[Any]:
    """The reactants and products of every reaction. One may have an id, which stands for its stoichiometry."""
    found = []
    for reaction in model.getListOfReactions():
        found += [*reaction.getListOfReactants(), *reaction.getListOfProducts()]
    return found


def _stated_stoichiometry(reference: Any) -> float:
    """libSBML keeps the numerator and the denominator of a rational number, such as 3/2, apart."""
    if not reference.getDenominator():
        raise ModelError(f"The stoichiometry of {reference.getSpecies()} divides by zero.")
    return reference.getStoichiometry() / reference.getDenominator()
