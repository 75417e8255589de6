"""Time cut into pieces, so that a solver which stops at every cut cannot step over a switch or a pulse.

Sampling the rates could miss a short pulse, and bounds from interval arithmetic cannot. A span of time is bisected
until no part of a rate can change much inside it. A *part* is a subexpression that depends on the time. A comparison
changes by its whole size, so the bisection converges on the moment of each switch.

A part may hold counts as well as the time, as exp(-G * (t - 5)^2) does. Then the counts are intervals too. They are
split until the part hardly differs across each, and time is cut wherever one of those ranges of counts needs it.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, pairwise

import numpy as np
import sympy as sp

from momentlab import limits
from momentlab.core.symbolic.conditions import AtLeast, Indicator
from momentlab.errors import AccuracyWarning, TooLarge

from . import intervals
from .intervals import Interval

# Within one piece, a part may change by this fraction of its largest size, so that a whole pulse needs several pieces.
MAX_RELATIVE_CHANGE = 0.5
# A piece this short, relative to the present time, counts as a switch: floats cannot locate one much better.
MIN_RELATIVE_LENGTH = 1e-13
# This far inside a piece, a comparison is certain to be on that piece's side of its switch.
SWITCH_MARGIN = 10 * MIN_RELATIVE_LENGTH
OVERFLOW = 1e300  # a part larger than this is treated as infinite
MIN_FRACTION_OF_SPAN = 1e-30  # bisection towards a switch at time 0 stops at this fraction of the whole span
# The most ranges of counts and cuts to try for one part, which takes a few seconds. Most parts need a few hundred.
MAX_BRANCHING_WORK = 20_000

Bounds = Callable[[float, float], np.ndarray]  # bounds on some parts over a span of time, shaped (parts, 2)


class _Unbounded(Exception):
    """The bounds on a part are wide even at a single `moment`, so bisecting the time cannot narrow them."""

    def __init__(self, moment: float) -> None:
        self.moment = moment


@dataclass(frozen=True)
class Piece:
    """A span of time in which the rates vary mildly and with no jump, or, if it is `steady`, not at all.

    Where this depends on the counts, it has been proved up to `largest_counts`, which has an entry for each species.
    """

    start: float
    end: float
    steady: bool
    largest_counts: tuple[float, ...] = (math.inf,)

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2

    @property
    def interior(self) -> tuple[float, float]:
        first = self.start + SWITCH_MARGIN * max(self.start, SWITCH_MARGIN * self.end)  # above 0, even from 0
        return min(first, self.middle), max(self.end * (1 - SWITCH_MARGIN), self.middle)

    def inside(self, time: float) -> float:
        """The time at which to evaluate the rates, so that at either end they are still this piece's."""
        first, last = self.interior
        return min(max(time, first), last)

    def holds_for(self, counts: np.ndarray) -> bool:
        """Whether the piece is valid at these `counts`, which have an entry or a row for each species."""
        return all(most == math.inf or np.max(row) <= most for most, row in zip(self.largest_counts, counts))


def between(pieces: list[Piece], start: float, end: float) -> list[Piece]:
    """The part of some pieces that lies between two times."""
    overlapping = [piece for piece in pieces if piece.end > start and piece.start < end]
    return [replace(piece, start=max(piece.start, start), end=min(piece.end, end)) for piece in overlapping]


def pieces(
    formulas: Sequence[sp.Expr], clock: sp.Symbol | None, end: float, largest: Mapping[sp.Symbol, float]
) -> list[Piece]:
    """Pieces that cover the time from 0 to `end`, for formulas in the time and in counts up to the `largest`.

    Time is also cut where a min or a max changes sides, since a solver of high order assumes smooth rates.
    """
    parts = _parts_in_time(formulas, clock)
    if not parts or end == 0:
        return [Piece(0.0, end, not parts)]
    with_counts = [part for part in parts if part.has(*largest) and not (part.is_Add or part.is_Mul)]
    parts = [part for part in parts if not part.has(*largest)]
    for part in [part for part in parts if isinstance(part, sp.Min | sp.Max)]:
        parts += [AtLeast(a, b) for a, b in combinations(part.args, 2) if (a - b).has(clock)]
    bounds = partial(_bounds, [intervals.bounding(part, clock) for part in parts], ())
    try:
        cuts = set(_cuts(bounds, end))
    except _Unbounded as fault:
        raise TooLarge(
            f"A rate has no finite value near {clock} = {fault.moment:.4g}. If exp overflows there, as it can in "
            "exp(t) / (1 + exp(t)), write it with the other sign."
        ) from None

    for part in with_counts:
        cuts |= _cuts_at_every_count(part, clock, end, largest)
    held = sp.Tuple(*with_counts).free_symbols
    largest_counts = tuple(most if count in held else math.inf for count, most in largest.items())

    outermost = [k for k, part in enumerate(parts) if part in formulas]
    found = []
    for start, stop in pairwise(sorted(cuts)):
        low, high = bounds(*Piece(start, stop, steady=False).interior)[outermost].T
        found.append(Piece(start, stop, bool((low == high).all()), largest_counts))
    return found


def _bounds(
    enclosures: list[Callable[..., Interval]], counts: Sequence[Interval], start: float, stop: float
) -> np.ndarray:
    return np.array([enclosure((start, stop), *counts) for enclosure in enclosures])


def _cuts(bounds: Bounds, end: float) -> list[float]:
    """The times from 0 to `end` between which no part changes much, found by adaptive bisection."""

    def is_sliver(start: float, stop: float) -> bool:
        return stop - start <= max(MIN_RELATIVE_LENGTH * stop, MIN_FRACTION_OF_SPAN * end)

    # Each part is judged against its largest size, which is known better as the spans shrink.
    spans = {(0.0, float(end)): bounds(0.0, float(end))}
    while True:
        table = np.array(list(spans.values()))
        allowed = MAX_RELATIVE_CHANGE * np.where(np.isfinite(table), abs(table), 0).max(axis=(0, 2))
        is_accepted = _varies_little(table, allowed)
        rejected = [span for span, accepted in zip(spans, is_accepted) if not accepted and not is_sliver(*span)]
        if not rejected:
            break
        # If bisection cannot help somewhere, most of the rejected spans are soon there, so we test the middle one.
        start, stop = rejected[len(rejected) // 2]
        moment = start + (stop - start) / np.pi  # not a round number, at which a rate may well have a pole
        if not _varies_little(bounds(moment, moment), allowed * 3 / 4):  # which leaves a quarter for the change in time
            raise _Unbounded(moment)
        if len(spans) + len(rejected) > limits.PIECES:
            raise TooLarge(
                f"The rates change too often before the time {end:g} to be followed in {limits.PIECES:,} pieces "
                "of time. Ask for an earlier end."
            )
        for start, stop in rejected:
            del spans[start, stop]
            middle = (start + stop) / 2
            spans[start, middle] = bounds(start, middle)
            spans[middle, stop] = bounds(middle, stop)

    # Halving leaves a run of ever shorter spans on each side of a switch: join what can be joined.
    cuts = [0.0]
    for start, stop in sorted(spans):
        joined = Piece(cuts[-1], stop, steady=False)
        if not is_sliver(cuts[-1], start) and not _varies_little(bounds(*joined.interior), allowed):
            cuts.append(start)
    return [*cuts, end]


def _cuts_at_every_count(part: sp.Expr, clock: sp.Symbol, end: float, largest: Mapping[sp.Symbol, float]) -> set[float]:
    """The cuts that a part needs, by branch and bound over its counts."""
    counts = [count for count in largest if part.has(count)]
    enclosure = intervals.bounding(part, clock, *counts)
    pending = [[(0.0, largest[count]) for count in counts]]
    cuts: set[float] = set()
    work = 0
    while pending and work < MAX_BRANCHING_WORK:
        ranges = pending.pop()
        try:
            found = _cuts(partial(_bounds, [enclosure], ranges), end)
        except _Unbounded:
            found = []
            pending += _bisect_widest(ranges)
        cuts.update(found)
        work += 1 + len(found)
    if not pending:
        return cuts
    warnings.warn(
        f"{part} changes so differently from count to count that it could not be bounded at them all, and a short "
        "pulse could be missed. Check by simulate, which bounds the rates at every state that it meets.",
        AccuracyWarning,
        stacklevel=2,
    )
    return cuts


def _bisect_widest(ranges: list[Interval]) -> list[list[Interval]]:
    """The widest range, split at its geometric middle. A single state at which a part is undefined has no halves."""
    k = int(np.argmax([high - low for low, high in ranges]))
    low, high = ranges[k]
    if low == high:
        return []
    middle = max(low, math.sqrt((low + 1) * (high + 1)) // 1 - 1)
    return [[*ranges[:k], half, *ranges[k + 1 :]] for half in [(middle + 1, high), (low, middle)]]


def _varies_little(bounds: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For `bounds` shaped (..., parts, 2), whether each part varies by no more than it is `allowed`.

    A part that overflows or underflows throughout a span has no change to follow.
    """
    low, high = bounds[..., 0], bounds[..., 1]
    with np.errstate(invalid="ignore"):  # other infinite bounds fail the test
        return ((high - low <= allowed + 1 / OVERFLOW) | (low >= OVERFLOW) | (high <= -OVERFLOW)).all(axis=-1)


def _parts_in_time(formulas: Sequence[sp.Expr], clock: sp.Symbol | None) -> list[sp.Expr]:
    """The formulas that depend on the time, and each function in them: a large rate may hide a small pulse."""
    found = dict.fromkeys(formula for formula in formulas if clock is not None and formula.has(clock))
    for formula in list(found):
        for part in sp.preorder_traversal(formula):
            if isinstance(part, Indicator | sp.Function | sp.Pow | sp.Min | sp.Max) and part.has(clock):
                found[part] = None
    return list(found)
