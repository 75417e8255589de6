"""An SBML file, opened and checked."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any
from xml.parsers import expat

from momentlab import limits
from momentlab.errors import ModelError

from .quantities import references

MAX_LISTED = 5  # the most unsupported features that an error lists
DRAWING_PACKAGES = ("layout", "render", "groups")
# Level 3 requires these attributes, and Level 2 gave them defaults. The first four cannot change the process: whatever
# no reaction or rule changes is constant anyway, and a kinetic law is split only if it goes both ways. The last three
# leave a unit unscaled.
ATTRIBUTE_DEFAULTS = {
    "constant": False,
    "fast": False,
    "boundaryCondition": False,
    "reversible": True,
    "exponent": 1,
    "scale": 0,
    "multiplier": 1,
}
MISSING_ATTRIBUTE = re.compile(
    rf"(?i)attribute '({'|'.join(ATTRIBUTE_DEFAULTS)}|hasOnlySubstanceUnits|useValuesFromTriggerTime|persistent"
    "|initialValue)' is missing"
)


def open_document(path: Path) -> tuple[Any, list[str]]:
    """libSBML's document, and what had to be assumed. Keep the document alive while any part of it is in use."""
    try:
        import libsbml
    except ImportError:
        raise ModelError(
            "Reading SBML needs python-libsbml, the extra named sbml. Install it with: pip install python-libsbml"
        ) from None

    text = _text(path)
    _check_xml_limits(text)
    document = libsbml.readSBMLFromString(text)
    _refuse_errors(document, is_harmless=lambda error: MISSING_ATTRIBUTE.search(error.getMessage()))
    if document.getLevel() < 2:
        raise ModelError("It is SBML Level 1. Save it as Level 2 or 3.")
    if document.getModel() is None:
        raise ModelError("It holds no model. Export it again.")
    if found := list(_unsupported_features(document)):
        more = f"; and {len(found) - MAX_LISTED} more" if len(found) > MAX_LISTED else ""
        parts, advice = zip(*found[:MAX_LISTED])
        raise ModelError(
            f"It has what a list of transitions cannot express: {'; '.join(parts)}{more}. "
            + " ".join(dict.fromkeys(advice))
        )
    if (reactions := document.getModel().getNumReactions()) > limits.TRANSITIONS:
        raise ModelError(
            f"It has {reactions} reactions, and a model may have at most {limits.TRANSITIONS}. Use a part of it."
        )

    assumed = _fill_in_defaults(document.getModel()) if document.getLevel() == 3 else []
    faulty = {document.getError(k).getPackage() for k in range(document.getNumErrors())}
    assumed += [f"a fault in the package {name} affects only drawings" for name in DRAWING_PACKAGES if name in faulty]
    document.getErrorLog().clearLog()
    document.getModel().unsetId()  # no formula can use it, and it may clash with a reaction's
    # These checks have no bearing on the counts.
    for category in ("UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE"):
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{category}"), False)
    document.checkConsistency()
    # A kinetic law may use a species that its reaction does not list as a modifier.
    _refuse_errors(document, is_harmless=lambda error: error.getErrorId() == libsbml.UndeclaredSpeciesRef)
    return document, assumed


def _text(path: Path) -> str:
    """The file's text, declared as UTF-8, which is the only encoding that libSBML takes.

    A character from another encoding may be lost. That does no harm, because ids and numbers are always ASCII.
    """
    try:
        with path.open("rb") as file:
            content = file.read(limits.SBML_BYTES + 1)
    except OSError as error:
        raise ModelError(f"It cannot be read: {error.strerror}.") from None
    if len(content) > limits.SBML_BYTES:
        raise ModelError(
            f"It is over {limits.SBML_BYTES // 10**6} MB, which is the limit. Export it without annotations."
        )
    text = content.decode(json.detect_encoding(content), errors="replace")  # JSON and XML mark Unicode alike
    if not text.strip():
        raise ModelError("It is empty.")
    if not re.search(r"<(\w+:)?sbml\b", text):
        raise ModelError("It is not SBML: there is no <sbml> element. If it is an archive, unpack it first.")
    return '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text)


def _check_xml_limits(text: str) -> None:
    """Refuse deep nesting and very long sums, on which libSBML would recurse until the interpreter crashed."""
    children = [0]  # the number of children so far, for each element that is open
    elements = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal elements
        elements += 1
        children[-1] += 1
        children.append(0)
        if len(children) > limits.XML_DEPTH or elements > limits.XML_ELEMENTS:
            raise ModelError(
                f"At line {parser.CurrentLineNumber} it passes the limit of {limits.XML_ELEMENTS:,} elements, nested "
                f"{limits.XML_DEPTH} deep. Export it without annotations, and simplify any very long formula."
            )

    def end(name: str) -> None:
        if children.pop() > limits.XML_DEPTH and name.rpartition(":")[2] in ("apply", "piecewise"):
            raise ModelError(
                f"At line {parser.CurrentLineNumber} a formula has over {limits.XML_DEPTH} terms. Simplify it."
            )

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, end
    with suppress(expat.ExpatError):  # libSBML will say what is wrong
        parser.Parse(text, True)


def _refuse_errors(document: Any, is_harmless: Callable[[Any], object]) -> None:
    """Raise the first of libSBML's errors that could affect the process."""
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not (error.getPackage() in DRAWING_PACKAGES or is_harmless(error)):
            # The message quotes the standard, gives a reference, and then says what is wrong in this file.
            detail = re.split(r"Reference:.*\n", error.getMessage())[-1].strip() or error.getMessage()
            raise ModelError(
                f"It is not valid SBML, at line {error.getLine()}: {' '.join(detail.split())} "
                "Mend that, or export it again."
            )


def _fill_in_defaults(model: Any) -> list[str]:
    """Give each missing attribute its evident value, and say what was assumed."""
    filled = {}
    for species in model.getListOfSpecies():
        if species.getConstant() and not species.isSetBoundaryCondition():
            species.setBoundaryCondition(True)  # no reaction may change it
    units = [unit for definition in model.getListOfUnitDefinitions() for unit in definition.getListOfUnits()]
    kinds = [units, model.getListOfCompartments(), model.getListOfParameters(), model.getListOfSpecies()]
    for element in chain(*kinds, model.getListOfReactions(), references(model)):
        for attribute, value in ATTRIBUTE_DEFAULTS.items():
            method = attribute[0].upper() + attribute[1:]
            is_dropped = attribute == "fast" and model.getVersion() > 1
            if hasattr(element, f"isSet{method}") and not getattr(element, f"isSet{method}")() and not is_dropped:
                getattr(element, f"set{method}")(value)
                filled[attribute] = str(value).lower()
    for reference in references(model):
        name = reference.getId()
        if not (reference.isSetStoichiometry() or model.getRuleByVariable(name) or model.getInitialAssignment(name)):
            reference.setStoichiometry(1)
            filled["stoichiometry"] = "1"
    for species in model.getListOfSpecies():
        if not species.isSetHasOnlySubstanceUnits():
            compartment = model.getCompartment(species.getCompartment())
            is_amount = not species.isSetInitialConcentration()
            if is_amount and compartment and compartment.isSetSize() and compartment.getSize() != 1:
                raise ModelError(
                    f"It does not say whether {species.getId()} is an amount or a concentration in the kinetic laws. "
                    'Give the species hasOnlySubstanceUnits="true" for an amount, or "false".'
                )
            species.setHasOnlySubstanceUnits(is_amount)
            filled["hasOnlySubstanceUnits"] = "true for a species that starts as an amount, and otherwise false"
    return [f"a missing '{attribute}' is {value}" for attribute, value in filled.items()]


def _unsupported_features(document: Any) -> Iterator[tuple[str, str]]:
    """Each part that would change the process, and that a model cannot hold, with what to do about it."""
    model = document.getModel()
    packages = document.getNumPlugins() if document.getLevel() == 3 else 0  # in Level 2 they hold only drawings
    for k in range(packages):
        package = document.getPlugin(k).getPackageName()
        is_declared = document.getNamespaces().hasURI(document.getPlugin(k).getURI())
        if (
            is_declared
            and document.getPackageRequired(package)
            and package not in (*DRAWING_PACKAGES, "l3v2extendedmath")
        ):
            yield f"the package {package}", "Export the model as core SBML, flattened if it is made of parts."
    for event in model.getListOfEvents():
        yield (
            f"the event {_name(event)}",
            "If an event changes a parameter at a set time, remove it, and put a comparison in the rate: "
            "piecewise(k1, time < 2, k2) in SBML, or k1 * (t < 2) + k2 * (t >= 2) in a transition. If it resets a "
            "count, remove it, solve up to that time, and start again from the new counts.",
        )
    for constraint in model.getListOfConstraints():
        yield f"the constraint {_name(constraint)}", "Remove a constraint, and give a ceiling on a count as limits."
    for rule in model.getListOfRules():
        if rule.isRate():
            advice = "Write a rate rule as reactions, or as an assignment rule that holds the time."
            yield f"the rate rule for {rule.getVariable()}", advice
        elif rule.isAlgebraic():
            yield f"the algebraic rule {_name(rule)}", "Solve an algebraic rule, and write it as an assignment rule."
    for owner in [model, *model.getListOfSpecies()]:
        if owner.isSetConversionFactor():
            advice = "Remove a conversion factor, and multiply the stoichiometries by it."
            yield f"the conversion factor {owner.getConversionFactor()}", advice
    for reaction in model.getListOfReactions():
        if reaction.getFast():
            advice = 'Mark a fast reaction fast="false", and give it large rates.'
            yield f"the fast reaction {reaction.getId()}, which is held at equilibrium", advice
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            yield f"the reaction {reaction.getId()}, which has no kinetic law", "Give each reaction its rate."


def _name(element: Any) -> str:
    return element.getId() or f"at line {element.getLine()}"
