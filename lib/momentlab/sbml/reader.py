"""`read_sbml`: each reaction is a transition, and its kinetic law is the rate.

Many tools mark every reaction reversible, so it is the kinetic law that decides which way a reaction goes. The noise of
a reversible reaction depends on the sum of its two rates, and its law gives only their difference. So a law is split
only where it is plainly written as one rate minus another.
"""

import os
import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from momentlab.core.numeric import codegen
from momentlab.core.numeric.form import numeric_form
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError

from . import mathml, units
from .document import open_document
from .quantities import Quantities, references

# A law is tried on random combinations of these counts and times. A net rate is negative wherever its products far
# outnumber its reactants, as they do in many of the combinations.
TRIAL_VALUES = (0, 1, 2, 3, 10, 100, 1e4, 1e8, 1e12)
TRIALS = 2000
RANDOM_WALKS = (50, 1000)  # the number of walks from the start, and the number of jumps in each


class Reaction(NamedTuple):
    """One direction of a reaction in the file."""

    name: str
    reactants: Counter[str]
    products: Counter[str]
    rate: sp.Expr
    may_be_negative: bool


def read_sbml(path: str | os.PathLike[str]) -> tuple[Model, dict[str, int]]:
    """The model in an SBML file, and its counts at time 0.

    The species are those in the reactions, except boundary and constant species. If the file has a feature that a
    Markov chain on counts cannot express, an error names that feature. A warning says what had to be assumed.
    This needs the extra ``sbml``: ``pip install ".[sbml]"`` in a clone.

    Parameters
    ----------
    path : str or path
        A file of Level 2 or 3.

    Returns
    -------
    model : Model
        With a transition for each reaction, or two if its law is a forward rate minus a backward one.
    initial : dict
        The count of each species. These are whole numbers, which do not follow `Model.with_parameters`.

    Examples
    --------
    >>> import momentlab as ml
    >>> enzyme, initial = ml.read_sbml("examples/enzyme.xml")
    >>> enzyme.transitions[-1], initial
    ('C -> E + P @ C*k_cat', {'E': 10, 'S': 50, 'C': 0, 'P': 0})
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"read_sbml takes the path of a file, not {path!r}.")
    file = Path(path).expanduser()
    try:
        document, assumed = open_document(file)
        return _translate(document.getModel(), assumed)
    except ModelError as error:
        raise ModelError(f"{file}: {error}") from None
    except RecursionError:
        raise ModelError(
            f"{file}: Its formulas are nested too deeply, or defined in a circle. Simplify them."
        ) from None


def _translate(sbml: Any, assumed: list[str]) -> tuple[Model, dict[str, int]]:
    quantities = Quantities(sbml, _counted(sbml))
    reactions = _reactions(sbml, quantities, assumed)
    counted = [species.getId() for species in sbml.getListOfSpecies() if species.getId() in quantities.counted]
    amounts = {name: quantities.start(name) for name in counted}
    rates = [quantities.written_out(reaction.rate) for reaction in reactions]
    molecules = units.molecules_in_a_unit(sbml, amounts, rates)
    initial = units.counts(sbml, amounts, molecules)
    if molecules != 1:
        assumed.append(f"the amounts are in moles, and are converted at {float(molecules):.6g} molecules to the unit")
    model = _model(sbml, quantities, reactions, molecules)
    check_forward(model, initial, {j: each.name for j, each in enumerate(reactions) if each.may_be_negative})
    if assumed:
        warnings.warn(f"In reading the file we assumed that {'; '.join(assumed)}.", stacklevel=3)
    return model, initial


def _model(sbml: Any, quantities: Quantities, reactions: list[Reaction], molecules: sp.Expr) -> Model:
    """The model in counts, where one unit of amount is this many `molecules`.

    Parameters that are in no rate are kept, since a rule may define an output. The sizes of compartments and named
    stoichiometries are kept only if they are used.
    """
    as_counts = {symbol: symbol / molecules for symbol in map(sp.Symbol, quantities.counted)}
    parameters = {symbol: formula.xreplace(as_counts) for symbol, formula in quantities.parameters().items()}
    rates = [molecules * reaction.rate.xreplace(as_counts) for reaction in reactions]
    sides = [f"{_as_text(reaction.reactants)} -> {_as_text(reaction.products)}" for reaction in reactions]
    used = sp.Tuple(*rates, *parameters.values()).free_symbols
    for element in [*sbml.getListOfCompartments(), *references(sbml)]:
        if sp.Symbol(element.getId()) not in used:
            parameters.pop(sp.Symbol(element.getId()), None)
    names = {
        special: quantities.unused_symbol(special.name)
        for special in (mathml.UNNAMED_CLOCK, mathml.UNNAMED_PI)
        if special in used
    }
    if mathml.UNNAMED_PI in names:
        parameters[names[mathml.UNNAMED_PI]] = sp.pi
    values = {symbol.name: formula.xreplace(names) for symbol, formula in parameters.items()}
    without_value = used - set(parameters) - set(names) - set(map(sp.Symbol, quantities.counted))

    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", "Parameter .* appears in no rate")  # in a file that is no mistake
        model = Model(
            [f"{jump} @ {mathml.as_text(rate.xreplace(names))}" for jump, rate in zip(sides, rates)],
            values | dict.fromkeys(sorted(map(str, without_value))),
            time=names[mathml.UNNAMED_CLOCK].name if mathml.UNNAMED_CLOCK in names else None,
        )
    for warning in caught:
        message = str(warning.message)
        if "is 0, though the jump uses up" in message:
            message += ' If the species is a reservoir, give it boundaryCondition="true" in the file.'
        warnings.warn(message, warning.category, stacklevel=4)
    return model


def _counted(sbml: Any) -> set[str]:
    """The species that are reactants or products, and that reactions are free to change."""
    names = {reference.getSpecies() for reference in references(sbml)}
    return {name for name in names if not sbml.getSpecies(name).getBoundaryCondition()}


def _reactions(sbml: Any, quantities: Quantities, assumed: list[str]) -> list[Reaction]:
    """The reactions that change a count. A reaction that goes both ways is listed twice."""
    found = []
    for reaction in sbml.getListOfReactions():
        reactants = _side(reaction, reaction.getListOfReactants(), quantities)
        products = _side(reaction, reaction.getListOfProducts(), quantities)
        if reactants != products:
            found.append((reaction, reactants, products))
    if not found:
        raise ModelError(
            "No reaction in it changes the amount of a species. Give it one whose species is no boundary condition."
        )
    # The other species are only in reactions that change nothing.
    quantities.counted &= {name for _, reactants, products in found for name in reactants + products}

    reactions = []
    for reaction, reactants, products in found:
        name, law = reaction.getId(), quantities.rate(reaction)
        split = None
        if reaction.getReversible():
            split = split_reversible(reaction, reactants - products, products - reactants, quantities)
        sides = [(reactants, products, law)]
        if split:
            forward, backward, is_sure = split
            sides = [(reactants, products, forward), (products - reactants, reactants - products, backward)]
            if not is_sure:
                assumed.append(
                    f"{name} goes both ways, at the rates {mathml.as_text(forward)} and {mathml.as_text(backward)}, as "
                    "it is marked reversible and its law is a difference"
                )
        for left, right, rate in sides:
            may_be_negative = reaction.getReversible() and can_be_negative(quantities.written_out(rate))
            reactions.append(Reaction(name, left, right, rate, may_be_negative))
    return reactions


def _side(reaction: Any, side: Any, quantities: Quantities) -> Counter[str]:
    counts: Counter[str] = Counter()
    for reference in side:
        name = reference.getSpecies()
        if name not in quantities.counted:
            continue
        stoichiometry = quantities.stoichiometry(reference)
        what = f"In the reaction {reaction.getId()}, the stoichiometry of {name}"
        if not stoichiometry.is_number:
            raise ModelError(f"{what} must be a fixed whole number, not {stoichiometry}. Write a reaction for each.")
        counts[name] += inputs.whole(float(stoichiometry), what)
    return +counts  # without those at 0


def _as_text(side: Counter[str]) -> str:
    return " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items()) or "0"


def can_be_negative(rate: sp.Expr) -> bool:
    """Whether a rate is negative at some trial values of its symbols, even if the process cannot reach them."""
    variables = tuple(sorted(rate.free_symbols, key=str))
    trials = np.random.default_rng(0).choice(TRIAL_VALUES, (len(variables), TRIALS))
    with np.errstate(all="ignore"):
        (values,) = codegen.code((rate,), variables).bind({})(*trials)
    return bool(np.any(values < 0))


def split_reversible(
    reaction: Any, reactants: Collection[str], products: Collection[str], quantities: Quantities
) -> tuple[sp.Expr, sp.Expr, bool] | None:
    """The forward rate, the backward rate, and whether that reading is certain. None if the law is no difference.

    `reactants` and `products` are the species that the reaction lowers and raises on balance. The forward rate must
    vanish without each reactant, and the backward rate without each product.
    """

    def vanishes_without(rate: sp.Expr, names: Collection[str]) -> list[bool]:
        return [rate.subs(sp.Symbol(name), 0) == 0 for name in names]

    law, numbers = quantities.law_as_written(reaction)
    factors = sp.Mul.make_args(law)
    for k, factor in enumerate(factors):
        minus = -sp.Add(*(term for term in sp.Add.make_args(factor) if term.could_extract_minus_sign()))
        common_factor = sp.Mul(*factors[:k], *factors[k + 1 :])
        forward, backward = common_factor * (factor + minus), common_factor * minus
        if not all(
            [*vanishes_without(forward, reactants), *vanishes_without(backward, products), factor.is_Add, minus != 0]
        ):
            continue
        needs_reactant = any(vanishes_without(backward, reactants))
        if needs_reactant and products:
            continue
        # Each rate of k1 - k2*X has a constant of its own, and each of k*(X - Y) a species of its own. But a*(1 - G)
        # and r*X*(1 - X/K) have neither: they are single rates with a ceiling. A bare k - X could be either.
        one, other = (_own_symbols(rate, common_factor) for rate in (forward, backward))
        is_sure = any(
            (one - other) & names and (other - one) & names
            for names in (quantities.species, (one | other) - quantities.species - quantities.compartments)
        )
        is_bare = (common_factor == 1 or common_factor in quantities.compartments) and not needs_reactant
        if is_sure or (is_bare and can_be_negative(law)):
            # A formula in a file has no brackets, so N - X - d*X may also mean the forward rate N - X.
            is_sure = is_sure and not needs_reactant and not minus.is_Add
            return forward.xreplace(numbers), backward.xreplace(numbers), is_sure
    return None


def _own_symbols(rate: sp.Expr, common_factor: sp.Expr) -> set[sp.Symbol]:
    """The names in one direction's rate, except those that are only in a denominator which both directions share."""
    return (rate * common_factor.as_numer_denom()[1]).free_symbols


def check_forward(model: Model, initial: Mapping[str, int], reactions: Mapping[int, str]) -> None:
    """Refuse any of these transitions whose rate is negative at a state that random jumps from the start reach.

    If one is negative only further off, the method that meets it will say so.
    """
    if not reactions or model.bindings.missing:
        return
    numeric = numeric_form(model)
    rng = np.random.default_rng(0)
    walks, jumps = RANDOM_WALKS
    states = np.repeat([[initial[name]] for name in model.species], walks, axis=1)
    for _ in range(jumps):
        rates = numeric.rates(states, rng.choice(TRIAL_VALUES))
        for j, name in reactions.items():
            if (rates[j] < 0).any():
                state = states.T[rates[j] < 0][0]
                raise ModelError(
                    f"The reaction {name} is reversible, and its kinetic law is negative at {numeric.describe(state)}, "
                    "but is not plainly one rate less another. Write it as two reactions, each with its own rate, or "
                    "as max(0, ...) if it only goes forward."
                )
        is_enabled = (rates > 0) & ~numeric.invalid_rates(states, rates)
        chosen = (rng.random(rates.shape) * is_enabled).argmax(axis=0)
        states = states + numeric.jumps[chosen].T * is_enabled.any(axis=0)
