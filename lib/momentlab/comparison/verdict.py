"""What a comparison says in words: which approximation to use and how good it is, or why there is none.

The remarks then add what a table of errors would hide, such as a second attractor or an impossible value.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from momentlab.core.numeric.dependence import without_counters
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.structure import Lattice, Survival
from momentlab.errors import ModelError
from momentlab.methods.closure.feasibility import in_words
from momentlab.methods.common.rate_equations import attractors, relaxation_time

from .answers import Answers, quantities

MAX_ERROR = 0.2  # No method is recommended unless its largest relative error is below this.
MIN_ERROR = 1e-7  # A smaller error may come from the solvers, so such methods tie, and the simplest wins.

COUNT_TOLERANCE = 1e-6  # Rounding may take a value past a bound by this much.


class Evidence(NamedTuple):
    """What is known of one method's relative errors. Each array has an entry for each quantity, or NaN."""

    errors: np.ndarray  # the gaps from the reference
    noise: np.ndarray  # two of the reference's standard errors
    estimates: np.ndarray

    @property
    def likely_error(self) -> float:
        """The best guess at the method's largest error, from the reference and the estimate together.

        The reference allows a range of errors: a single value if it is exact, the gap give or take the noise if it is
        a simulation, and any value if there is none. The estimate is clipped to that range, and a missing estimate
        becomes the top of the range. The bottom of the range allows for twice the noise, since among many quantities
        and times some gap will exceed the noise itself by chance.
        """
        low = np.nan_to_num((self.errors - 2 * self.noise).max(), nan=0)
        high, estimate = np.nan_to_num([(self.errors + self.noise).max(), self.estimates.max()], nan=np.inf)
        error = max(np.clip(estimate, low, high), MIN_ERROR)
        return float(f"{error:.3g}")  # so that rounding decides nothing


def recommend(
    candidates: dict[str, Evidence], reference: str | None, obstacle: str, notes: dict[str, str]
) -> tuple[str | None, str]:
    """The best of the feasible methods, or None, and the verdict in words.

    `obstacle` is a clause that says why the estimates cannot be trusted, if they cannot. `notes` has the methods whose
    estimates are missing, or weaker than usual.
    """
    refusal = "No approximation can be recommended"
    because = f" The estimates of error cannot be trusted, because {obstacle}." if obstacle else ""
    if not candidates:
        return None, f"{refusal}: none gives means and variances that a population could have.{because}"
    if obstacle:
        candidates = {name: known._replace(estimates=known.estimates * np.nan) for name, known in candidates.items()}
    best = min(candidates, key=lambda method: candidates[method].likely_error)
    known = candidates[best]
    if np.isinf(known.likely_error):
        because = because or f" {notes.get(best, '')}"
        return None, f"{refusal}: there is no exact answer and no simulation to compare with.{because}"

    error, estimate = known.errors.max(), known.estimates.max()
    if reference == "exact":
        accuracy = f"its largest error is {_percentage(error)}, measured against the exact answer"
    elif reference:
        noise = _percentage(known.noise.max())
        accuracy = f"its largest gap from the simulation is {_percentage(error)}, where noise alone may cause {noise}"
        if np.isfinite(estimate):
            accuracy += f", and its error is estimated at {_percentage(max(estimate, known.likely_error))}"
    else:
        accuracy = f"its largest error is estimated at {_percentage(estimate)}, from the gap to higher orders"
    if known.likely_error > MAX_ERROR:
        cause = f" Note that {obstacle}." if obstacle else ""
        return None, f"{refusal}: of those with feasible moments the best is {best!r}, but {accuracy}.{cause}"
    caution = ""
    if reference != "exact" and best in notes and np.isfinite(estimate):
        caution = " That estimate is weaker than usual, as a higher order is missing: allow for ten times as much."
    elif not reference:
        caution = " With no exact answer or simulation to confirm it, allow for three times that."
    return best, f"The best approximation is {best!r}: {accuracy}.{caution}"


def _percentage(error: float) -> str:
    digits = np.format_float_positional(100 * max(error, MIN_ERROR), precision=2, fractional=False, trim="-")
    return f"{digits}%" if error > MIN_ERROR else f"less than {digits}%"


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
        elif relaxation_time(model, lattice, end):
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
