"""From SBML's amounts to counts of individuals.

Many files that mean counts leave the unit unstated, or at SBML's default, the mole. So amounts are taken as counts,
with a warning, unless they are so tiny that they must really be in moles.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import sympy as sp

from momentlab.core.symbolic import inputs
from momentlab.errors import AccuracyWarning, ModelError

from . import mathml

MOLE = sp.Rational("6.02214076e23")
MANY_MOLECULES = 10**9  # more than anyone would count one by one
MIN_START_RATE = 1e-3  # in a model of counts, it is unusual for the first event to have a lower rate than this
TRIAL_TIMES = (0, *(0.0013 * 2**k for k in range(30)))  # not round, or all might miss a seasonal peak
COUNTING_UNITS = ("item", "dimensionless")
COUNT_TOLERANCE = 1e-9  # a count may be this far from whole, relatively, since a concentration may have been rounded
MOLE_TOLERANCE = 1e-6  # the same after converting, since tools differ in the seventh digit of Avogadro's number
CONVERSION_ADVICE = (
    "To convert the file, give each species a whole initialAmount in the unit item, with hasOnlySubstanceUnits true, "
    "and write each kinetic law as events in a unit of time."
)


def molecules_in_a_unit(sbml: Any, amounts: Mapping[str, sp.Expr], rates: list[sp.Expr]) -> sp.Expr:
    """The factor from amounts to counts. It is 1 unless the amounts are far more likely to be moles than counts."""
    units, sizes = zip(*(_unit(sbml, sbml.getSpecies(name).getSubstanceUnits()) for name in amounts))
    scale = _typical_amount(amounts, rates)
    if not any(size > 1 and 0 < scale < 1 and scale * size < max(sp.sqrt(size), MANY_MOLECULES) for size in sizes):
        if 0 < scale < MIN_START_RATE and not any(amounts.values()) and "item" not in units:
            warnings.warn(
                f"Everything starts at 0, and no rate there is above {float(scale):.2g}. Is the file in moles? Its "
                f"amounts are taken as counts, so hardly anything will happen. {CONVERSION_ADVICE}",
                AccuracyWarning,
                stacklevel=4,
            )
        return sp.S.One
    if len({*sizes, _unit(sbml, sbml.getExtentUnits())[1] if sbml.isSetExtentUnits() else sizes[0]}) > 1:
        raise ModelError(
            f"Its species and its reactions are not all in the same multiple of the mole. {CONVERSION_ADVICE}"
        )
    return sizes[0]


def _typical_amount(amounts: Mapping[str, sp.Expr], rates: list[sp.Expr]) -> sp.Expr:
    """The largest start or, if all are 0, the largest rate there at any of several times."""
    values = list(amounts.values())
    if not any(values):
        at_zero = [rate.subs(dict.fromkeys(map(sp.Symbol, amounts), 0)) for rate in rates]
        values = [rate.subs(mathml.UNNAMED_CLOCK, time) for rate in at_zero for time in TRIAL_TIMES]
    return max((abs(value) for value in values if value.is_number and value.is_finite), default=sp.S.Zero)


def counts(sbml: Any, amounts: Mapping[str, sp.Expr], molecules: sp.Expr) -> dict[str, int]:
    initial = {name: _count(sbml.getSpecies(name), amount, molecules) for name, amount in amounts.items()}
    if molecules == 1:
        _warn_unless_counts(sbml, initial)
    return initial


def _count(species: Any, amount: sp.Expr, molecules: sp.Expr) -> int:
    name = species.getId()
    if not amount.is_number:
        needed = ", ".join(sorted(map(str, amount.free_symbols)))
        raise ModelError(f"The initial amount of {name} is not known: the file gives no value for {needed}. Add it.")
    count = amount * molecules
    nearest = round(float(count))
    if abs(count - nearest) > (COUNT_TOLERANCE if molecules == 1 else MOLE_TOLERANCE) * nearest or nearest < 0:
        source = f"The initial amount of {name} is"
        if species.isSetInitialConcentration():
            source = f"The concentration of {name}, times the size of {species.getCompartment()}, is"
        unit = "" if molecules == 1 else " molecules"
        raise ModelError(
            f"{source} {float(count):.12g}{unit}, which is no whole count. The file may be meant for a deterministic "
            f"solver. {CONVERSION_ADVICE}"
        )
    return inputs.whole(nearest, f"The initial amount of {name}")


def _warn_unless_counts(sbml: Any, initial: dict[str, int]) -> None:
    doubtful = []
    for name, count in initial.items():
        species = sbml.getSpecies(name)
        unit, _ = _unit(sbml, species.getSubstanceUnits())
        is_concentration = species.isSetInitialConcentration() and count > 0
        if unit in COUNTING_UNITS:
            continue
        if unit and is_concentration:
            raise ModelError(
                f"{name} is a concentration of {unit}, which gives no count of individuals. {CONVERSION_ADVICE}"
            )
        if unit or is_concentration:
            doubtful.append(f"{name} = {count} ({unit or 'from a concentration, in no stated unit'})")
    if doubtful:
        warnings.warn(
            "These amounts are taken as counts of individuals, though the file does not say that they are: "
            f"{', '.join(doubtful)}. If they are not, then neither the means nor the noise are those of the molecules.",
            AccuracyWarning,
            stacklevel=5,
        )


def _unit(sbml: Any, name: str) -> tuple[str, sp.Expr]:
    """A unit of substance in words, such as "item" or "0.001 mole", and the molecules in it if it is of moles.

    With no `name` it is the model's own. The words are empty if the file states none.
    """
    import libsbml

    name = name or sbml.getSubstanceUnits() or "substance"
    definition = sbml.getUnitDefinition(name)
    if definition is None:
        is_mole = name == "mole" or (name == "substance" and sbml.getLevel() == 2)
        return "" if name == "substance" else name, MOLE if is_mole else sp.S.One
    parts = [
        (unit.getMultiplier() * 10.0 ** unit.getScale(), libsbml.UnitKind_toString(unit.getKind()))
        for unit in definition.getListOfUnits()
    ]
    words = " ".join(kind if factor == 1 else f"{factor:g} {kind}" for factor, kind in parts)
    is_mole = [kind for _, kind in parts] == ["mole"]
    return words, MOLE * mathml.exact(parts[0][0], f"The unit {name}") if is_mole else sp.S.One
