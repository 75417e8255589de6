"""The expected time spent in each state before an exit, however long the stay.

That is a linear system, z = (diag(leaving) - moves)^-1 v. Plain elimination loses about as many digits as the
number of jumps before an exit has, which is all of them when extinction or a switch of mode is rare. So one
state in each long-lived mode is made a hub. Between visits to hubs there are few jumps, and that part is
solved by LU. The hubs form a small chain of their own, which is solved with no subtraction at all, by the
state reduction of Grassmann, Taksar and Heyman (Operations Research 33, 1985).
"""

import warnings
from collections.abc import Sequence

import numpy as np

from momentlab.errors import AccuracyWarning, TooLarge

from .factors import Factors
from .generator import Generator

# Rounding errors are about 1e-16 times the expected number of jumps between hubs.
FEW_JUMPS = 1e8
DOUBTFUL_JUMPS = 1e10
HOPELESS_JUMPS = 1e13
MOST_HUBS = 12  # each costs a factorisation

SLOWEST = 1e-280  # an exit rate is taken to be at least this, which leaves the answer room to stay finite


class Occupation:
    """`occupation(v)` is the time in each state, from a start with the probabilities v.

    `guesses` are free counts near which modes may lie. With `gain`, probability also grows at that rate,
    which must be below the slowest rate of decay. A chain with no exit is given the exit rate SLOWEST.
    """

    def __init__(self, generator: Generator, guesses: Sequence[np.ndarray] = (), gain: float = 0.0) -> None:
        self._points = generator.points
        self._is_hub = np.zeros(len(generator), dtype=bool)
        if not generator.is_one_way:
            self._is_hub[[generator.nearest(guess) for guess in guesses[:MOST_HUBS]]] = True
        self._factors = self._factor_the_rest(generator, gain)

        hubs = self._is_hub
        rest = ~hubs
        from_hubs = generator.moves[:, hubs].toarray()
        self._into_hubs = generator.moves.tocsr()[hubs][:, rest]
        self._excursions = self._solve_rest(from_hubs[rest])  # time in the rest, for each unit of time in a hub
        between = from_hubs[hubs] + self._into_hubs @ self._excursions
        exits = generator.exits - gain
        self._among_hubs = _inverse(between, exits[hubs] + exits[rest] @ self._excursions)

    @property
    def hubs(self) -> list[np.ndarray]:
        """Their free counts."""
        return list(self._points[:, self._is_hub].T)

    @property
    def is_too_slow(self) -> bool:
        """Whether some mode's stay was cut down to 1 / SLOWEST."""
        return bool((self._among_hubs >= 0.1 / SLOWEST).any())

    def __call__(self, start: np.ndarray) -> np.ndarray:
        hubs = self._is_hub
        before_any_hub = self._solve_rest(start[~hubs])
        times = np.empty(start.shape)
        times[hubs] = self._among_hubs @ (start[hubs] + self._into_hubs @ before_any_hub)
        times[~hubs] = before_any_hub + self._excursions @ times[hubs]
        return times

    def _solve_rest(self, right: np.ndarray) -> np.ndarray:
        return self._factors.solve(right) if self._factors and right.size else right

    def _factor_the_rest(self, generator: Generator, gain: float) -> Factors | None:
        """Add hubs until every other state is few jumps from one, or from an exit."""
        while not self._is_hub.all():
            rest = generator.part(~self._is_hub)
            try:
                factors = Factors(rest, -gain)
            except RuntimeError:  # singular to the last bit: a small leak still shows where the time is spent
                factors = Factors(rest, rest.leaving / (10 * HOPELESS_JUMPS) + SLOWEST - gain)
                jumps = np.full(len(rest), np.inf)
            else:
                jumps = np.nan_to_num(abs(factors.solve(rest.leaving, transposed=True)), nan=np.inf, posinf=np.inf)
            is_sound = gain > 0 or rest.is_one_way  # a gain is meant to be nearly singular, and adds no mode
            if jumps.max() < FEW_JUMPS or (is_sound and np.isfinite(jumps).all()):
                return factors
            if self._is_hub.sum() >= MOST_HUBS:
                _report_rounding(jumps.max())
                return factors
            time_spent = np.nan_to_num(abs(factors.solve(1.0 * (jumps >= jumps.max() / 2))))
            self._is_hub[np.flatnonzero(~self._is_hub)[time_spent.argmax()]] = True
        return None


def _report_rounding(jumps: float) -> None:
    cause = "The process has fast steps beside very slow ones, or many long-lived modes"
    if jumps > HOPELESS_JUMPS:
        raise TooLarge(f"{cause}, and rounding would leave no digit of the answer. Slow the fastest steps down.")
    if jumps > DOUBTFUL_JUMPS:
        warnings.warn(f"{cause}, so rounding may have changed the answer by {1e-16 * jumps:.0e}.", AccuracyWarning, 2)


def _inverse(between: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The occupation matrix of a small chain with the rates `between[to, from]`.

    The state that is left fastest is taken out, and what flowed into it is sent on to where it would go next.
    Its rate of leaving is found as a sum of rates, never as a difference.
    """
    count = len(exits)
    if count == 0:
        return np.empty((0, 0))
    between = between * (1 - np.eye(count))  # coming back is the same as staying
    leaving = exits + between.sum(axis=0)
    if count == 1:
        return np.array([[1 / max(leaving[0], SLOWEST)]])
    first = leaving.argmax()
    if leaving[first] < SLOWEST:
        raise TooLarge(
            f"The process has several modes, and stays in each for longer than {1 / SLOWEST:g}, so their weights "
            "cannot be found. Use transient or simulate, from the start that you care about."
        )
    others = np.arange(count) != first
    onward = between[others, first] / leaving[first]
    inflow = between[first, others]
    smaller = _inverse(
        between[others][:, others] + np.outer(onward, inflow), exits[others] + inflow * exits[first] / leaving[first]
    )
    inverse = np.empty((count, count))
    inverse[np.ix_(others, others)] = smaller
    inverse[others, first] = smaller @ onward
    inverse[first] = (np.eye(count)[first] + inflow @ inverse[others]) / leaving[first]
    return inverse
