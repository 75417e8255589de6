"""Occupation times: the expected time spent in each state before the chain is killed, however long that takes.

From a start with the probabilities v, the occupation times z solve -Q z = v. Plain elimination loses about as many
digits as there are in the expected number of jumps before the chain is killed. When extinction, or a switch between
metastable modes, is rare, that is all of them.

So one state in each metastable mode is made a renewal state, and is eliminated last. Between visits to renewal states
there are few jumps, and that part is solved by LU. The chain watched only at its renewal states (the stochastic
complement) is small, and is solved with no subtraction at all, by the state reduction of Grassmann, Taksar and Heyman
(Operations Research 33, 1985).

That method, `OccupationTimes`, works in floats. First passage calls it through `log_solver`, which takes and returns
logarithms. For a birth-death chain, `log_solver` uses numbers with an unbounded exponent, so that no time is too long.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from momentlab.errors import AccuracyWarning, TooLarge
from momentlab.methods.common.compiling import compiled

from .generator import Generator, LUFactors, cross_section

# Rounding errors are about 1e-16 times the expected number of jumps between renewal states. Below the first of these
# numbers no renewal state is added. Above the second there is a warning, and above the third a refusal.
SAFE_JUMPS = 1e8
WARNING_JUMPS = 1e10
MAX_JUMPS = 1e13
# Each renewal state that is added costs a factorisation.
MAX_RENEWAL_STATES = 12

# An exit rate is taken to be at least this, so that the times cannot overflow.
MIN_EXIT_RATE = 1e-280
# With more states than this in a cross-section, the LU factors need gigabytes.
MAX_CROSS_SECTION = 5000

LogSolver = Callable[[np.ndarray], np.ndarray]
# The number mantissa * 2^exponent, which cannot overflow.
ExtendedFloat = tuple[float, int]


class OccupationTimes:
    """Called with a vector v, this solves (-Q - shift * I) z = v. With no shift, z has the occupation times.

    `guesses` are free counts near which metastable modes may lie, and give the first renewal states. `shift` is for
    inverse iteration, and must be below the slowest rate of decay. A chain that is never killed is given the killing
    rate MIN_EXIT_RATE, so that z is in proportion to its stationary distribution.

    `renewal_states` has the free counts of each renewal state. `has_underflowed` is true if some mode's exit rate was
    too small for a float, and was raised to MIN_EXIT_RATE.
    """

    def __init__(self, generator: Generator, guesses: Sequence[np.ndarray] = (), shift: float = 0.0) -> None:
        self._is_renewal = np.zeros(len(generator), dtype=bool)
        if not generator.is_acyclic:
            self._is_renewal[[generator.nearest(guess) for guess in guesses[:MAX_RENEWAL_STATES]]] = True
        self._factors = self._factor_the_rest(generator, shift)

        is_renewal = self._is_renewal
        rest = ~is_renewal
        from_renewal = generator.rate_matrix[:, is_renewal].toarray()
        self._into_renewal = generator.rate_matrix.tocsr()[is_renewal][:, rest]
        # The time in each other state, for each unit of time in a renewal state.
        self._excursions = self._solve_rest(from_renewal[rest])
        rate_matrix = from_renewal[is_renewal] + self._into_renewal @ self._excursions
        killing_rates = generator.killing_rates - shift
        self._renewal_times = _state_reduction(
            rate_matrix, killing_rates[is_renewal] + killing_rates[rest] @ self._excursions
        )
        self.renewal_states = list(generator.points[:, is_renewal].T)
        self.has_underflowed = bool((self._renewal_times >= 0.1 / MIN_EXIT_RATE).any())

    def __call__(self, start: np.ndarray) -> np.ndarray:
        is_renewal = self._is_renewal
        before_renewal = self._solve_rest(start[~is_renewal])
        times = np.empty(start.shape)
        times[is_renewal] = self._renewal_times @ (start[is_renewal] + self._into_renewal @ before_renewal)
        times[~is_renewal] = before_renewal + self._excursions @ times[is_renewal]
        return times

    def _solve_rest(self, right_hand_side: np.ndarray) -> np.ndarray:
        return self._factors.solve(right_hand_side) if self._factors and right_hand_side.size else right_hand_side

    def _factor_the_rest(self, generator: Generator, shift: float) -> LUFactors | None:
        """Add renewal states until, from any other state, the chain reaches one or is killed within SAFE_JUMPS.

        Each new renewal state is where the chain spends most time, when it begins in the states that need the most
        jumps. Returns the factors for the other states, or None if there are no others.
        """
        while not self._is_renewal.all():
            rest = generator.restricted_to(~self._is_renewal)
            try:
                factors = LUFactors(rest, -shift)
            except RuntimeError:  # singular to the last bit: a small leak still shows where the time is spent
                factors = LUFactors(rest, rest.exit_rates / (10 * MAX_JUMPS) + MIN_EXIT_RATE - shift)
                jumps = np.full(len(rest), np.inf)
            else:
                jumps = np.nan_to_num(abs(factors.solve(rest.exit_rates, transposed=True)), nan=np.inf, posinf=np.inf)
            needs_no_renewal = shift > 0 or rest.is_acyclic  # a shifted matrix is meant to be nearly singular
            if jumps.max() < SAFE_JUMPS or (needs_no_renewal and np.isfinite(jumps).all()):
                return factors
            if self._is_renewal.sum() >= MAX_RENEWAL_STATES:
                _report_rounding(jumps.max())
                return factors
            time_spent = np.nan_to_num(abs(factors.solve(1.0 * (jumps >= jumps.max() / 2))))
            self._is_renewal[np.flatnonzero(~self._is_renewal)[time_spent.argmax()]] = True
        return None


def _report_rounding(jumps: float) -> None:
    cause = "The process has fast steps beside very slow ones, or many long-lived modes"
    if jumps > MAX_JUMPS:
        raise TooLarge(f"{cause}, and rounding would leave no digit of the answer. Slow the fastest steps down.")
    if jumps > WARNING_JUMPS:
        warnings.warn(f"{cause}, so rounding may have changed the answer by {1e-16 * jumps:.0e}.", AccuracyWarning, 2)


def _state_reduction(rate_matrix: np.ndarray, killing_rates: np.ndarray) -> np.ndarray:
    """The inverse of -Q for a small chain with these rates, by the Grassmann-Taksar-Heyman algorithm.

    The state that is left fastest is eliminated, and the flow into it is sent on to where it would go next. Its exit
    rate is found as a sum of rates, never as a difference. The smaller chain is solved in the same way.
    """
    count = len(killing_rates)
    if count == 0:
        return np.empty((0, 0))
    rate_matrix = rate_matrix * (1 - np.eye(count))  # coming back is the same as staying
    exit_rates = killing_rates + rate_matrix.sum(axis=0)
    if count == 1:
        return np.array([[1 / max(exit_rates[0], MIN_EXIT_RATE)]])
    fastest = exit_rates.argmax()
    if exit_rates[fastest] < MIN_EXIT_RATE:
        raise TooLarge(
            f"The process has several modes, and stays in each for longer than {1 / MIN_EXIT_RATE:g}, so their weights "
            "cannot be found. Use transient or simulate, from the start that you care about."
        )
    others = np.arange(count) != fastest
    onward = rate_matrix[others, fastest] / exit_rates[fastest]
    inflow = rate_matrix[fastest, others]
    smaller = _state_reduction(
        rate_matrix[others][:, others] + np.outer(onward, inflow),
        killing_rates[others] + inflow * killing_rates[fastest] / exit_rates[fastest],
    )
    inverse = np.empty((count, count))
    inverse[np.ix_(others, others)] = smaller
    inverse[others, fastest] = smaller @ onward
    inverse[fastest] = (np.eye(count)[fastest] + inflow @ inverse[others]) / exit_rates[fastest]
    return inverse


def log_solver(generator: Generator, guesses: Sequence[np.ndarray]) -> LogSolver:
    """The function that takes log v to log z, where -Q z = v. `guesses` are as for `OccupationTimes`."""
    up = generator.rate_matrix.diagonal(-1)
    down = generator.rate_matrix.diagonal(1)
    if np.count_nonzero(up) + np.count_nonzero(down) == generator.rate_matrix.nnz:
        return partial(_solve_birth_death, np.append(up, 0), np.append(0, down), generator.killing_rates)
    if cross_section(generator.points) > MAX_CROSS_SECTION and not generator.is_acyclic:
        raise TooLarge(f"The {len(generator):,} states make too wide a band for a direct solution. Use simulate.")
    occupation = OccupationTimes(generator, guesses)
    if occupation.has_underflowed:
        raise TooLarge(
            f"The process can wait for longer than {1 / MIN_EXIT_RATE:g}, which only a birth-death chain can follow. "
            "Make the system smaller."
        )
    return lambda logs: safe_log(occupation(np.exp(logs - logs.max())).clip(0)) + logs.max()


def safe_log(values: Any) -> Any:
    """The logarithm, with no warning where it is minus infinity."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def _solve_birth_death(birth: np.ndarray, death: np.ndarray, killing_rates: np.ndarray, logs: np.ndarray) -> np.ndarray:
    exponents = (np.nan_to_num(logs, neginf=0) / math.log(2)).astype(np.int64)
    mantissas = np.exp(logs - exponents * math.log(2))
    _solve_tridiagonal(birth, death, killing_rates, mantissas, exponents)
    return safe_log(mantissas) + exponents * math.log(2)


@compiled()
def _multiply(a: ExtendedFloat, factor: float) -> ExtendedFloat:
    mantissa, exponent = math.frexp(a[0] * factor)
    return mantissa, a[1] + exponent


@compiled()
def _divide(a: ExtendedFloat, b: ExtendedFloat) -> ExtendedFloat:
    return _multiply((a[0], a[1] - b[1]), 1 / b[0])


@compiled()
def _add(a: ExtendedFloat, b: ExtendedFloat) -> ExtendedFloat:
    if b[0] != 0 and (a[0] == 0 or b[1] > a[1]):
        a, b = b, a
    exponent_gap = max(min(b[1] - a[1], 0), -2000)  # with a wider gap, b would still be rounded to 0
    return _multiply((a[0] + math.ldexp(b[0], exponent_gap), a[1]), 1.0)


@compiled(nogil=True)
def _solve_tridiagonal(
    birth: np.ndarray, death: np.ndarray, killing_rates: np.ndarray, mantissas: np.ndarray, exponents: np.ndarray
) -> None:
    """Replace v, given as `mantissas` and `exponents`, by the solution of -Q z = v for a birth-death chain.

    This is Thomas's algorithm, written with sums of products and no subtraction. Once the states below n are
    eliminated, n is left upwards at the rate birth[n], or for good at the rate `loss`: by being killed, or by a death
    from which the chain does not come back. The pivot is the sum of the two rates.
    """
    pivots = []
    never_returns = (0.0, 0)  # the probability of never getting from n - 1 to n
    arriving = (0.0, 0)
    for n in range(len(birth)):
        loss = _add((killing_rates[n], 0), _multiply(never_returns, death[n]))
        pivot = _add(loss, (birth[n], 0))
        pivots.append(pivot)
        never_returns = _divide(loss, pivot)
        first_stay = _divide(_add((mantissas[n], exponents[n]), arriving), pivot)  # before it first goes above n
        mantissas[n], exponents[n] = first_stay
        arriving = _multiply(first_stay, birth[n])
    for n in range(len(birth) - 2, -1, -1):
        returns = _multiply((mantissas[n + 1], exponents[n + 1]), death[n + 1])
        mantissas[n], exponents[n] = _add((mantissas[n], exponents[n]), _divide(returns, pivots[n]))
