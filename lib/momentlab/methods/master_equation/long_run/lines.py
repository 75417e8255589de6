"""A model whose states lie on a line, one step apart, and the stretch of that line which the long run needs."""

from typing import NamedTuple

import flint
import numpy as np

from momentlab import limits
from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.structure import Lattice, Survival
from momentlab.errors import ModelError, Unbounded

PROBES = 4000  # places at which the rates are sampled for a far mode: each under 0.5% beyond the last
PIECE = 16384  # places whose rates are found together, which stay in the processor's cache


class Stretch(NamedTuple):
    """The rates from the place `first` on. It `is_cut` unless the chain cannot go beyond the last."""

    first: int
    birth: np.ndarray
    death: np.ndarray
    is_cut: bool
    impossible_next: bool


class Line:
    """The states origin + k * step, at the places k = 0, 1, ... The start is at `place`.

    If the chain `dies`, place 0 is extinction.
    """

    def __init__(self, numeric: NumericModel, step: np.ndarray, start: np.ndarray, place: int, dies: bool) -> None:
        self.numeric = numeric
        self.step = step
        self.place = place
        self.dies = dies
        self.origin = start - place * step
        self._is_birth = (numeric.jumps == step).all(axis=1)

    @classmethod
    def of(cls, numeric: NumericModel, lattice: Lattice, start: np.ndarray, survival: Survival) -> "Line | None":
        """None unless the model is a birth-death chain."""
        step = lattice.basis[0]
        if len(lattice.basis) > 1 or (abs(numeric.jumps) != abs(step)).any() or len(survival.groups) > 1:
            return None
        if not survival.groups:
            rising = step > 0
            return cls(numeric, step, start, int((start[rising] // step[rising]).min()), dies=False)
        (group,) = survival.groups
        step = step * np.sign(step[group].sum())
        if not step.any() or start[group].sum() % step[group].sum():
            return None
        line = cls(numeric, step, start, int(start[group].sum() // step[group].sum()), dies=True)
        return line if (line.origin >= 0).all() else None

    def states(self, places: np.ndarray) -> np.ndarray:
        return self.origin[:, None] + self.step[:, None] * places

    def rates(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Birth and death rates. The first is NaN where any rate is negative or undefined."""
        rates = self.numeric.rates(self.states(places))
        with np.errstate(all="ignore"):
            birth = rates[self._is_birth].sum(axis=0)
            death = rates[~self._is_birth].sum(axis=0)
        if not rates.min() >= 0 or not rates.max() < np.inf:
            birth[~(np.isfinite(rates) & (rates >= 0)).all(axis=0)] = np.nan
        return birth, death

    def precise_rates(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, as FLINT's numbers at its present precision."""
        code = self.numeric.code
        states = self.states(places)
        values = [self.numeric.model.bindings.apply(constant).evalf(flint.ctx.dps) for constant in code.constants]
        constants = [flint.arb(str(value)) for value in values]
        precise = code.function(*np.frompyfunc(flint.arb, 1, 1)(states), *constants)
        # The floats know where a ceiling, or a root, makes a rate exactly 0.
        rates = np.array([np.where(rough > 0, rate, 0) for rate, rough in zip(precise, self.numeric.rates(states))])
        return rates[self._is_birth].sum(axis=0), rates[~self._is_birth].sum(axis=0)

    def first_length(self, start_given: bool) -> int:
        """How many places to try first: up to the ceiling, or else well past the last place where the count rises."""
        falling = self.step < 0
        room = (self.origin[falling] // -self.step[falling]).min(initial=limits.CHAIN_STATES)
        probes = np.unique(np.geomspace(max(self.place, 1), max(room, 1), PROBES).round().astype(np.int64))
        birth, death = self.rates(probes)
        stops = ~(birth > 0)
        stops[-1] |= room < limits.CHAIN_STATES
        if not start_given and stops[0] and (birth > 0).any():
            raise ModelError("A count of 1 cannot grow, so the answer depends on the start: give initial.")
        if stops.any() and probes[stops.argmax()] < limits.CHAIN_STATES:
            return int(probes[stops.argmax()]) + 1
        last_rise = probes[birth >= death].max(initial=self.place)
        if last_rise >= limits.CHAIN_STATES:
            raise self.too_long()
        return min(2 * int(last_rise) + 512, limits.CHAIN_STATES)

    def too_long(self) -> Unbounded:
        model = self.numeric.model
        return Unbounded(
            f"The count grows without bound in the runs that last{model.bindings.quote(*model.rates)}, or at least "
            f"spreads beyond the limit of {limits.CHAIN_STATES:,} states."
        )

    def stretch(self, length: int) -> Stretch | None:
        """The places below `length` that the start can reach. None unless they make a plain chain."""
        birth = np.empty(length)
        death = np.empty(length)
        for first in range(0, length, PIECE):
            piece = slice(first, min(first + PIECE, length))
            birth[piece], death[piece] = self.rates(np.arange(piece.start, piece.stop))
        stops = np.flatnonzero(~(birth[self.place :] > 0))
        last = self.place + int(stops[0]) if len(stops) else length - 1
        floors = np.flatnonzero(~(death[: self.place + 1] > 0))
        first = max(int(floors.max(initial=0)), int(self.dies))
        impossible_next = self._is_impossible(last)
        if impossible_next:
            last -= 1
        birth = birth[first : last + 1]
        death = death[first : last + 1]
        if last < first or np.isnan(birth).any() or self._is_impossible(first):
            return None
        if self.dies:
            is_plain = first == 1 and (death > 0).all()
        else:
            death[0] = 1  # any rate: the product form does not depend on it
            is_plain = first < last and (death > 0).all() and (birth[:-1] > 0).all()
        return Stretch(first, birth, death, bool(birth[-1] > 0), impossible_next) if is_plain else None

    def _is_impossible(self, place: int) -> bool:
        state = self.states(np.array([place]))
        return bool(self.numeric.faults(state, self.numeric.rates(state)).any())
