"""Which approximation to recommend, and the words that say how good it is, or why there is none."""

from typing import NamedTuple

import numpy as np

MAX_ERROR = 0.2  # No method is recommended unless its largest relative error is below this.
MIN_ERROR = 1e-7  # A smaller error may come from the solvers, so such methods tie, and the simplest wins.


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
