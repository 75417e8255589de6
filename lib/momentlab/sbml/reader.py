"""`read_sbml`: each reaction is a transition, and its kinetic law is the rate."""

import os
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from momentlab.core.numeric import codegen
from momentlab.core.symbolic import inputs
from momentlab.core.symbolic.model import Model
from momentlab.errors import AccuracyWarning, ModelError

from . import mathml
from .document import open_document
from .quantities import Quantities, references

# A reversible reaction's law is tried on random mixes of these counts and times. A net rate is negative wherever
# its products far outnumber its reactants, which many of the mixes bring about.
TRIAL_VALUES = (0, 1, 2, 3, 10, 100, 1e4, 1e8, 1e12)
TRIALS = 2000
WRITTEN_DIGITS = 1e-9  # relative: how far from whole a count may be, when a concentration was rounded to write it
COUNTING_UNITS = ("item", "dimensionless")


def read_sbml(path: str | os.PathLike[str]) -> tuple[Model, dict[str, int]]:
    """The model in an SBML file, and its counts at time 0.

    The species are those in the reactions, but for boundary and constant ones. What a Markov chain on counts cannot
    express is refused by name. This needs the extra ``sbml``: ``pip install ".[sbml]"`` in a clone.

    Parameters
    ----------
    path : str or path
        A file of Level 2 or 3.

    Returns
    -------
    model : Model
        With a transition for each reaction.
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
        document = open_document(file)
        return _translate(document.getModel())
    except ModelError as error:
        raise ModelError(f"{file}: {error}") from None
    except RecursionError:
        raise ModelError(f"{file}: Its formulas are nested too deeply, or defined in a circle.") from None


def _translate(sbml: Any) -> tuple[Model, dict[str, int]]:
    quantities = Quantities(sbml, _counted(sbml))
    steps = _steps(sbml, quantities)
    rates = [quantities.rate(reaction) for reaction, _ in steps]
    for (reaction, _), rate in zip(steps, rates):
        if reaction.getReversible():
            _refuse_net_rate(reaction.getId(), quantities.written_out(rate))
    counted = [species for species in sbml.getListOfSpecies() if species.getId() in quantities.counted]
    initial = {species.getId(): _count(species, quantities.start(species.getId())) for species in counted}
    _check_units(sbml, initial)
    return _model(sbml, quantities, [sides for _, sides in steps], rates), initial


def _model(sbml: Any, quantities: Quantities, sides: list[str], rates: list[sp.Expr]) -> Model:
    """Parameters that no rate holds are kept, for a rule may be there to be looked at. Sizes are kept only if used."""
    parameters = quantities.parameters()
    used = sp.Tuple(*rates, *parameters.values()).free_symbols
    for element in [*sbml.getListOfCompartments(), *references(sbml)]:
        if sp.Symbol(element.getId()) not in used:
            parameters.pop(sp.Symbol(element.getId()), None)
    names = {
        special: quantities.fresh(special.name)
        for special in (mathml.UNNAMED_CLOCK, mathml.UNNAMED_PI)
        if special in used
    }
    if mathml.UNNAMED_PI in names:
        parameters[names[mathml.UNNAMED_PI]] = sp.pi
    values = {symbol.name: formula.xreplace(names) for symbol, formula in parameters.items()}
    without_value = used - set(parameters) - set(names) - set(map(sp.Symbol, quantities.counted))

    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", "Parameter .* appears in no rate")  # it is no slip in a file
        model = Model(
            [f"{jump} @ {mathml.as_text(rate.xreplace(names))}" for jump, rate in zip(sides, rates)],
            values | dict.fromkeys(sorted(map(str, without_value))),
            time=names[mathml.UNNAMED_CLOCK].name if mathml.UNNAMED_CLOCK in names else None,
        )
    for warning in caught:
        message = str(warning.message)
        if "uses up" in message:
            message += ' If the species is a reservoir, give it boundaryCondition="true" in the file.'
        warnings.warn(message, warning.category, stacklevel=4)
    return model


def _counted(sbml: Any) -> set[str]:
    """The species that are reactants or products, and that reactions are free to change."""
    names = {reference.getSpecies() for reference in references(sbml)}
    return {name for name in names if not sbml.getSpecies(name).getBoundaryCondition()}


def _steps(sbml: Any, quantities: Quantities) -> list[tuple[Any, str]]:
    """The reactions that change a count, each with its two sides as text."""
    steps = []
    taking_part: set[str] = set()
    for reaction in sbml.getListOfReactions():
        used = _side(reaction, reaction.getListOfReactants(), quantities)
        made = _side(reaction, reaction.getListOfProducts(), quantities)
        if used != made:
            steps.append((reaction, f"{_as_text(used)} -> {_as_text(made)}"))
            taking_part.update(used, made)
    if not steps:
        raise ModelError("No reaction in it changes the amount of a species.")
    quantities.counted &= taking_part  # the others are only in reactions that change nothing
    return steps


def _side(reaction: Any, side: Any, quantities: Quantities) -> Counter[str]:
    counts: Counter[str] = Counter()
    for reference in side:
        name = reference.getSpecies()
        if name not in quantities.counted:
            continue
        stoichiometry = quantities.stoichiometry(reference)
        what = f"In the reaction {reaction.getId()}, the stoichiometry of {name}"
        if not stoichiometry.is_number:
            raise ModelError(f"{what} must be a fixed whole number, not {stoichiometry}.")
        counts[name] += inputs.whole(float(stoichiometry), what)
    return +counts  # without those at 0


def _as_text(side: Counter[str]) -> str:
    return " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items()) or "0"


def _refuse_net_rate(name: str, rate: sp.Expr) -> None:
    """A difference of two rates does not say what each is, and the noise depends on their sum."""
    variables = tuple(sorted(rate.free_symbols, key=str))
    trials = np.random.default_rng(0).choice(TRIAL_VALUES, (len(variables), TRIALS))
    with np.errstate(all="ignore"):
        (values,) = codegen.code((rate,), variables).bind({})(*trials)
    if np.any(values < 0):
        raise ModelError(
            f"The reaction {name} is reversible, and its kinetic law is a net rate that can be negative. Write it as "
            'two reactions, each with its own rate, or mark it reversible="false" if it only goes forward.'
        )


def _count(species: Any, amount: sp.Expr) -> int:
    name = species.getId()
    if not amount.is_number:
        needed = ", ".join(sorted(map(str, amount.free_symbols)))
        raise ModelError(f"The initial amount of {name} is not known: the file gives no value for {needed}.")
    nearest = round(float(amount))
    if abs(amount - nearest) > WRITTEN_DIGITS * nearest or nearest < 0:
        source = f"The initial amount of {name} is"
        if species.isSetInitialConcentration():
            source = f"The concentration of {name}, times the size of {species.getCompartment()}, is"
        raise ModelError(
            f"{source} {float(amount):.12g}, which is no whole count. Convert the amounts and the kinetic laws to "
            "numbers of individuals."
        )
    return inputs.whole(nearest, f"The initial amount of {name}")


def _check_units(sbml: Any, initial: dict[str, int]) -> None:
    """Amounts are taken as counts. Many files that mean this leave the unit unstated, or at SBML's default, moles."""
    doubtful = []
    for name, count in initial.items():
        species = sbml.getSpecies(name)
        unit = _substance_unit(sbml, species)
        is_concentration = species.isSetInitialConcentration() and count > 0
        if unit in COUNTING_UNITS:
            continue
        if unit and is_concentration:
            raise ModelError(
                f"{name} is a concentration of {unit}, which gives no count of individuals. Convert the amounts and "
                "the kinetic laws to the unit item."
            )
        if unit or is_concentration:
            doubtful.append(f"{name} = {count} ({unit or 'from a concentration, in no stated unit'})")
    if doubtful:
        warnings.warn(
            "These amounts are taken as counts of individuals, though the file does not say that they are: "
            f"{', '.join(doubtful)}. If it was written for a deterministic solver, the noise will not be the true one.",
            AccuracyWarning,
            stacklevel=4,
        )


def _substance_unit(sbml: Any, species: Any) -> str:
    """In words, such as "item" or "0.001 mole". It is empty if the file states none."""
    import libsbml

    name = species.getSubstanceUnits() or sbml.getSubstanceUnits() or "substance"
    definition = sbml.getUnitDefinition(name)
    if definition is None:
        return "" if name == "substance" else name
    words = []
    for unit in definition.getListOfUnits():
        factor = unit.getMultiplier() * 10.0 ** unit.getScale()
        kind = libsbml.UnitKind_toString(unit.getKind())
        words.append(kind if factor == 1 else f"{factor:g} {kind}")
    return " ".join(words)
