"""Recognising a birth-death chain: a model whose states lie on a line, and whose every jump is one step along it."""

from typing import NamedTuple

import flint
import numpy as np

from momentlab import limits
from momentlab.core.numeric.structure import Survival
from momentlab.errors import ModelError, Unbounded
from momentlab.methods.projection.states.space import Process

# To find a distant mode, the rates are sampled at this many places, each under 0.5% beyond the last.
SAMPLED_PLACES = 4000
# The rates at this many places are evaluated together, since they fit in the processor's cache.
CHUNK_PLACES = 16384


class Segment(NamedTuple):
    """The birth and death rates along a part of a `Line`, from the place `first` on.

    `is_truncated` is true if the chain can go beyond the last place, and `ends_at_impossible` if the place after the
    last has an impossible rate.
    """

    first: int
    birth: np.ndarray
    death: np.ndarray
    is_truncated: bool
    ends_at_impossible: bool


class Line:
    """The states origin + k * step, at the places k = 0, 1, ... The process starts at `place`.

    If the chain `has_extinction`, place 0 is extinction.
    """

    def __init__(self, process: Process, step: np.ndarray, place: int, has_extinction: bool) -> None:
        self.process = process
        self.step = step
        self.place = place
        self.has_extinction = has_extinction
        self.origin = process.starts[:, 0] - place * step
        self._is_birth = (process.numeric.jumps == step).all(axis=1)

    @classmethod
    def of(cls, process: Process, survival: Survival) -> "Line | None":
        """The line on which a process moves, or None if it is not a birth-death chain."""
        start, basis = process.starts[:, 0], process.lattice.basis
        step = basis[0]
        if len(basis) > 1 or (abs(process.numeric.jumps) != abs(step)).any() or len(survival.groups) > 1:
            return None
        if not survival.groups:
            rising = step > 0
            return cls(process, step, int((start[rising] // step[rising]).min()), has_extinction=False)
        (group,) = survival.groups
        step = step * np.sign(step[group].sum())
        if not step.any() or start[group].sum() % step[group].sum():
            return None
        line = cls(process, step, int(start[group].sum() // step[group].sum()), has_extinction=True)
        return line if (line.origin >= 0).all() else None

    def states(self, places: np.ndarray) -> np.ndarray:
        return self.origin[:, None] + self.step[:, None] * places

    def rates(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The birth and death rates at some places. The birth rate is NaN where any rate is negative or undefined."""
        rates = self.process.numeric.rates(self.states(places))
        with np.errstate(all="ignore"):
            birth = rates[self._is_birth].sum(axis=0)
            death = rates[~self._is_birth].sum(axis=0)
        if not rates.min() >= 0 or not rates.max() < np.inf:
            birth[~(np.isfinite(rates) & (rates >= 0)).all(axis=0)] = np.nan
        return birth, death

    def precise_rates(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The birth and death rates as FLINT numbers, at FLINT's present precision."""
        numeric = self.process.numeric
        states = self.states(places)
        values = [numeric.model.bindings.apply(constant).evalf(flint.ctx.dps) for constant in numeric.code.constants]
        constants = [flint.arb(str(value)) for value in values]
        precise = numeric.code.function(*np.frompyfunc(flint.arb, 1, 1)(states), *constants)
        # A rate is set to exactly 0 wherever it is 0 in floats, as at a ceiling or a root.
        rates = np.array([np.where(rough > 0, rate, 0) for rate, rough in zip(precise, numeric.rates(states))])
        return rates[self._is_birth].sum(axis=0), rates[~self._is_birth].sum(axis=0)

    def initial_length(self, start_given: bool) -> int:
        """How many places to try first: up to the ceiling, or else well past the last place where the count rises."""
        falling = self.step < 0
        max_place = (self.origin[falling] // -self.step[falling]).min(initial=limits.CHAIN_STATES)
        samples = np.unique(
            np.geomspace(max(self.place, 1), max(max_place, 1), SAMPLED_PLACES).round().astype(np.int64)
        )
        birth, death = self.rates(samples)
        stops = ~(birth > 0)
        stops[-1] |= max_place < limits.CHAIN_STATES
        if not start_given and stops[0] and (birth > 0).any():
            raise ModelError("A count of 1 cannot grow, so the answer depends on the start: give initial.")
        if stops.any() and samples[stops.argmax()] < limits.CHAIN_STATES:
            return int(samples[stops.argmax()]) + 1
        last_rise = samples[birth >= death].max(initial=self.place)
        if last_rise >= limits.CHAIN_STATES:
            raise self.too_long()
        return min(2 * int(last_rise) + 512, limits.CHAIN_STATES)

    def too_long(self) -> Unbounded:
        model = self.process.numeric.model
        return Unbounded(
            f"The count grows without bound in the runs that last{model.bindings.quote(*model.rates)}, or at least "
            f"spreads beyond the limit of {limits.CHAIN_STATES:,} states."
        )

    def segment(self, length: int) -> Segment | None:
        """The places below `length` that the start can reach, or None unless they can all reach one another."""
        birth = np.empty(length)
        death = np.empty(length)
        for first in range(0, length, CHUNK_PLACES):
            chunk = slice(first, min(first + CHUNK_PLACES, length))
            birth[chunk], death[chunk] = self.rates(np.arange(chunk.start, chunk.stop))
        stops = np.flatnonzero(~(birth[self.place :] > 0))
        last = self.place + int(stops[0]) if len(stops) else length - 1
        floors = np.flatnonzero(~(death[: self.place + 1] > 0))
        first = max(int(floors.max(initial=0)), int(self.has_extinction))
        ends_at_impossible = self._is_impossible(last)
        if ends_at_impossible:
            last -= 1
        birth = birth[first : last + 1]
        death = death[first : last + 1]
        if last < first or np.isnan(birth).any() or self._is_impossible(first):
            return None
        if self.has_extinction:
            is_irreducible = first == 1 and (death > 0).all()
        else:
            death[0] = 1  # any rate would do, since it only scales the product form
            is_irreducible = first < last and (death > 0).all() and (birth[:-1] > 0).all()
        return Segment(first, birth, death, bool(birth[-1] > 0), ends_at_impossible) if is_irreducible else None

    def _is_impossible(self, place: int) -> bool:
        _, is_impossible = self.process.rates(self.states(np.array([place])), 0.0)
        return bool(is_impossible[0])
