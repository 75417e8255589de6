"""An SBML file, opened and checked."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from momentlab import limits
from momentlab.errors import ModelError

NAMED = 5  # things that a refusal lists


def open_document(path: Path) -> Any:
    """libSBML's document, which owns everything in it and so must be kept while that is in use."""
    try:
        import libsbml
    except ImportError:
        raise ModelError(
            "Reading SBML needs python-libsbml, the extra named sbml. Install it with: pip install python-libsbml"
        ) from None

    document = libsbml.readSBMLFromString(_text(path))
    _refuse_errors(document)
    if document.getLevel() < 2:
        raise ModelError("It is SBML Level 1. Save it as Level 2 or 3.")
    if document.getModel() is None:
        raise ModelError("It holds no model.")
    if found := list(_without_meaning(document)):
        more = f"; and {len(found) - NAMED} more" if len(found) > NAMED else ""
        raise ModelError(f"It has what a list of transitions cannot express: {'; '.join(found[:NAMED])}{more}.")
    if (reactions := document.getModel().getNumReactions()) > limits.TRANSITIONS:
        raise ModelError(f"It has {reactions} reactions, and a model may have at most {limits.TRANSITIONS}.")

    # These checks have no bearing on the counts.
    for category in ("UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE"):
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{category}"), False)
    document.checkConsistency()
    _refuse_errors(document)
    return document


def _text(path: Path) -> str:
    """libSBML takes only UTF-8. Ids and numbers are ASCII, so a letter lost from another code page is in a comment."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ModelError(f"It cannot be read: {error.strerror}.") from None
    text = content.decode(json.detect_encoding(content), errors="replace")  # JSON and XML mark Unicode alike
    if not text.strip():
        raise ModelError("It is empty.")
    if not re.search(r"<(\w+:)?sbml\b", text):
        raise ModelError("It is not SBML: there is no <sbml> element. If it is an archive, unpack it first.")
    return '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text)


def _refuse_errors(document: Any) -> None:
    for k in range(document.getNumErrors()):
        error = document.getError(k)
        if error.isError() or error.isFatal():
            # The message quotes the standard, gives a reference, and then says what is wrong in this file.
            detail = re.split(r"Reference:.*\n", error.getMessage())[-1].strip() or error.getMessage()
            raise ModelError(f"It is not valid SBML, at line {error.getLine()}: {' '.join(detail.split())}")


def _without_meaning(document: Any) -> Iterator[str]:
    """Each part that would change the process, and that a model cannot hold."""
    model = document.getModel()
    packages = document.getNumPlugins() if document.getLevel() == 3 else 0  # in Level 2 they hold only drawings
    for k in range(packages):
        package = document.getPlugin(k).getPackageName()
        is_declared = document.getNamespaces().hasURI(document.getPlugin(k).getURI())
        if is_declared and document.getPackageRequired(package) and package != "l3v2extendedmath":
            yield f"the package {package}"
    for event in model.getListOfEvents():
        yield f"the event {_name(event)}"
    for constraint in model.getListOfConstraints():
        yield f"the constraint {_name(constraint)}"
    for rule in model.getListOfRules():
        if rule.isRate():
            yield f"the rate rule for {rule.getVariable()}"
        elif rule.isAlgebraic():
            yield f"the algebraic rule {_name(rule)}"
    for owner in [model, *model.getListOfSpecies()]:
        if owner.isSetConversionFactor():
            yield f"the conversion factor {owner.getConversionFactor()}"
    for reaction in model.getListOfReactions():
        if reaction.getFast():
            yield f"the fast reaction {reaction.getId()}, which is held at equilibrium"
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            yield f"the reaction {reaction.getId()}, which has no kinetic law"


def _name(element: Any) -> str:
    return element.getId() or f"at line {element.getLine()}"
