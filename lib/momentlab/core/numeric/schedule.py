"""Time cut into pieces, so that a solver which stops at every cut cannot step over a switch or a pulse.

Sampling the rates could miss a short pulse, and bounds from interval arithmetic cannot. A span of time is
halved until no part of a rate can change much inside it. A comparison changes by its whole size, so the
halving closes in on the moment of each switch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import sympy as sp

from momentlab import limits
from momentlab.core.symbolic.conditions import AtLeast, Indicator
from momentlab.errors import TooLarge

from . import intervals

CHANGE = 0.5  # of its largest size, by which a part may vary in a piece: a whole pulse then needs several pieces
SLIVER = 1e-13  # of the time on the clock: a piece this short is a switch, and floats can place it little better
SWITCH_MARGIN = 10 * SLIVER  # so far inside a piece, a comparison is surely on that piece's side of its switch
OVERFLOW = 1e300  # a part beyond this is as good as infinite
EARLIEST = 1e-30  # of the whole span: a switch at 0 is closed in on no further


@dataclass(frozen=True)
class Piece:
    """A span of time in which the rates vary mildly and with no jump, or, if it is `steady`, not at all."""

    start: float
    end: float
    steady: bool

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


def pieces(formulas: Sequence[sp.Expr], clock: sp.Symbol | None, end: float) -> list[Piece]:
    """Pieces that cover the time from 0 to `end`, for formulas in which every parameter has its value.

    Time is also cut where a min or a max changes sides, since a solver of high order assumes smooth rates.
    """
    parts = _parts_in_time(formulas, clock)
    for part in [part for part in parts if isinstance(part, sp.Min | sp.Max)]:
        parts += [AtLeast(a, b) for a, b in combinations(part.args, 2) if (a - b).has(clock)]
    if not parts or end == 0:
        return [Piece(0.0, end, not parts)]
    bounders = [intervals.bounding(part, clock) for part in parts]

    def bounds(start: float, stop: float) -> np.ndarray:
        """Shaped (parts, 2)."""
        return np.array([bounder((start, stop)) for bounder in bounders])

    def is_sliver(start: float, stop: float) -> bool:
        return stop - start <= max(SLIVER * stop, EARLIEST * end)

    # Each part is judged against its largest size, which is known better as the spans shrink.
    spans = {(0.0, float(end)): bounds(0.0, float(end))}
    while True:
        table = np.array(list(spans.values()))
        allowed = CHANGE * np.where(np.isfinite(table), abs(table), 0).max(axis=(0, 2))
        rough = [span for span, calm in zip(spans, _is_calm(table, allowed)) if not calm and not is_sliver(*span)]
        if not rough:
            break
        for start, stop in [span for span in rough if np.isinf(spans[span]).any()][-1:]:
            moment = start + (stop - start) / np.pi  # not a round number, at which a rate may well have a pole
            if not _is_calm(bounds(moment, moment), np.full(len(parts), OVERFLOW)):
                raise TooLarge(
                    f"A rate has no finite value near {clock} = {moment:.4g}. If exp overflows there, as it can in "
                    "exp(t) / (1 + exp(t)), write it with the other sign."
                )
        if len(spans) + len(rough) > limits.PIECES:
            raise TooLarge(
                f"The rates change too often before {clock} = {end:g} to be followed in {limits.PIECES:,} pieces "
                "of time. Ask for an earlier end."
            )
        for start, stop in rough:
            del spans[start, stop]
            middle = (start + stop) / 2
            spans[start, middle] = bounds(start, middle)
            spans[middle, stop] = bounds(middle, stop)

    # Halving leaves a run of ever shorter spans on each side of a switch: join what can be joined.
    cuts = [0.0]
    for start, stop in sorted(spans):
        joined = Piece(cuts[-1], stop, steady=False)
        if not is_sliver(cuts[-1], start) and not _is_calm(bounds(*joined.interior), allowed):
            cuts.append(start)
    cuts.append(end)

    outermost = [parts.index(part) for part in _outermost(formulas, clock)]
    found = []
    for start, stop in zip(cuts, cuts[1:]):
        low, high = bounds(*Piece(start, stop, steady=False).interior)[outermost].T
        found.append(Piece(start, stop, steady=bool((low == high).all())))
    return found


def _is_calm(bounds: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """A part that overflows throughout a span has no change to follow, as exp(-t) has none in 1 / (1 + exp(-t))."""
    low, high = bounds[..., 0], bounds[..., 1]
    with np.errstate(invalid="ignore"):  # other infinite bounds are not calm
        return ((high - low <= allowed) | (low >= OVERFLOW) | (high <= -OVERFLOW)).all(axis=-1)


def _outermost(formulas: Sequence[sp.Expr], clock: sp.Symbol | None) -> list[sp.Expr]:
    return [formula for formula in formulas if clock is not None and formula.has(clock)]


def _parts_in_time(formulas: Sequence[sp.Expr], clock: sp.Symbol | None) -> list[sp.Expr]:
    """The formulas that hold the clock, and each function inside them: a small pulse may ride on a large rate."""
    found = dict.fromkeys(_outermost(formulas, clock))
    for formula in list(found):
        for part in sp.preorder_traversal(formula):
            if isinstance(part, Indicator | sp.Function | sp.Pow | sp.Min | sp.Max) and part.has(clock):
                found[part] = None
    return list(found)
