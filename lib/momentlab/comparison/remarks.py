"""What a table of errors would hide: a second attractor, an impossible value, or a species that is left out."""

from collections import defaultdict

import numpy as np

from momentlab.core.numeric.dependence import without_counters
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.structure import Lattice, Survival
from momentlab.errors import ModelError
from momentlab.methods.closure.feasibility import in_words
from momentlab.methods.common.rate_equations import attractors, relaxation_time

from .answers import Answers, quantities

EXTINCTION_THRESHOLD = 1e-3  # A smaller count is 0, to within the deterministic solver's error.
COUNT_TOLERANCE = 1e-6  # Rounding may take a value past a bound by this much.


def remarks(answers: Answers, attractors: list[str], obstacle: str) -> list[str]:
    """The sentences to show beside the errors.

    `attractors` has each attractor in words. `obstacle` is a clause that says why there are no estimates, or is empty.
    """
    found = []
    if not answers.reference:
        consequence = "" if obstacle else ", so the errors are only estimated"
        found.append(f"There is no exact answer and no simulation to compare with{consequence}.")
    if len(attractors) > 1:
        found.append(
            f"The deterministic model has {len(attractors)} attractors: {'; '.join(attractors)}. The process can cross "
            "from one to another, but a closure or a series describes the spread around a single one, so it can be far "
            "off however large the counts are."
        )
    if obstacle:
        found.append(f"No error is estimated, because {obstacle}.")

    by_cause = defaultdict(list)
    for method in answers.values:
        if faults := impossible_values(answers, method):
            found.append(f"The answer of {method!r} is impossible: it has {' and '.join(faults)}.")
        else:
            for remark in answers.violations.get(method, []):
                by_cause[remark.partition(": ")[2]].append(repr(method))
    for cause, methods in by_cause.items():
        found.append(f"The moments of {in_words(methods)} are impossible: {cause}")

    for name in answers.counters:
        found.append(
            f"{name} is left out. It is in no rate, so it only counts events, and has no long-run value of its own. "
            "Give times to include it."
        )
    return found


def attractors_in_words(answers: Answers) -> list[str]:
    """The stable points and the cycles. Extinction is among them if a small population dies out."""
    if answers.model.varies_in_time:
        return []
    model = without_counters(answers.model)
    start = answers.start.likeliest[[answers.model.position(name) for name in model.species]]
    lattice = Lattice(model)
    try:
        ends = attractors(model, lattice, start, Survival(model, None))
    except ModelError:  # some solution grows without bound
        return []
    descriptions = []
    for end in sorted(ends, key=lambda end: end.mean(axis=1).tolist()):
        centre = numeric_form(model).describe(end.mean(axis=1))
        if end.shape[1] > 1:
            descriptions.append(f"an oscillation around {centre}")
        elif relaxation_time(model, lattice, np.where(end < EXTINCTION_THRESHOLD, 0, end)):
            # It is isolated, and not one of a line of fixed points, as at the end of an SIR epidemic.
            descriptions.append(f"near {centre}")
    return descriptions


def impossible_values(answers: Answers, method: str) -> list[str]:
    """Words for each of a method's means and variances that is out of its range."""
    names, values = quantities(answers.model), answers.values[method]
    faults = [
        f"a negative {name} ({row.min():.4g})" for name, row in zip(names, values) if row.min() < -COUNT_TOLERANCE
    ]
    for name, row, ceiling in zip(names, values, answers.ceilings):  # the means, which come first
        if row.max() > ceiling + COUNT_TOLERANCE:
            faults.append(f"a {name} ({row.max():.4g}) above the largest possible count, {ceiling:.0f}")
    return faults
