"""The time spent in each state before an exit, M^-1 v with M = diag(leaving) - moves, from and to logarithms."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from momentlab.errors import TooLarge
from momentlab.methods.common.compiling import compiled
from momentlab.methods.projection.states.generator import Generator, cross_section
from momentlab.methods.projection.states.occupation import SLOWEST, Occupation

WIDEST = 5000  # states in a cross-section, beyond which the factors need gigabytes

LogSolver = Callable[[np.ndarray], np.ndarray]
Wide = tuple[float, int]  # mantissa * 2^exponent: a float that cannot overflow


def log_solver(generator: Generator, guesses: Sequence[np.ndarray]) -> LogSolver:
    """`guesses` are free counts near which the process may linger."""
    up = generator.moves.diagonal(-1)
    down = generator.moves.diagonal(1)
    if np.count_nonzero(up) + np.count_nonzero(down) == generator.moves.nnz:
        return partial(_on_a_chain, np.append(up, 0), np.append(0, down), generator.exits)
    if cross_section(generator.points) > WIDEST and not generator.is_one_way:
        raise TooLarge(f"The {len(generator):,} states lie too many across for a direct solution. Use simulate.")
    occupation = Occupation(generator, guesses)
    if occupation.is_too_slow:
        raise TooLarge(
            f"The process can wait for longer than {1 / SLOWEST:g}, which only a birth-death chain can follow. "
            "Make the system smaller."
        )
    return lambda logs: log_of(occupation(np.exp(logs - logs.max())).clip(0)) + logs.max()


def log_of(values: Any) -> Any:
    """The logarithm, which at 0 is minus infinity and no fault."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def _on_a_chain(birth: np.ndarray, death: np.ndarray, exits: np.ndarray, logs: np.ndarray) -> np.ndarray:
    exponents = (np.nan_to_num(logs, neginf=0) / math.log(2)).astype(np.int64)
    mantissas = np.exp(logs - exponents * math.log(2))
    _solve_chain(birth, death, exits, mantissas, exponents)
    return log_of(mantissas) + exponents * math.log(2)


@compiled()
def _times(a: Wide, factor: float) -> Wide:
    mantissa, exponent = math.frexp(a[0] * factor)
    return mantissa, a[1] + exponent


@compiled()
def _over(a: Wide, b: Wide) -> Wide:
    return _times((a[0], a[1] - b[1]), 1 / b[0])


@compiled()
def _plus(a: Wide, b: Wide) -> Wide:
    if b[0] != 0 and (a[0] == 0 or b[1] > a[1]):
        a, b = b, a
    behind = max(min(b[1] - a[1], 0), -2000)  # any further, and it is 0 all the same
    return _times((a[0] + math.ldexp(b[0], behind), a[1]), 1.0)


@compiled(nogil=True)
def _solve_chain(
    birth: np.ndarray, death: np.ndarray, exits: np.ndarray, mantissas: np.ndarray, exponents: np.ndarray
) -> None:
    """Replace a vector v by M^-1 v, where M is tridiagonal, with sums of products and no subtraction.

    Once the states below n are taken out, n is left upwards at the rate birth[n], or for good at the rate `loss`:
    by its own exit, or by a death from which the chain does not come back. The pivot is the sum of the two.
    """
    pivots = []
    not_back = (0.0, 0)  # the chance, from the state below
    arriving = (0.0, 0)
    for n in range(len(birth)):
        loss = _plus((exits[n], 0), _times(not_back, death[n]))
        pivot = _plus(loss, (birth[n], 0))
        pivots.append(pivot)
        not_back = _over(loss, pivot)
        first_stay = _over(_plus((mantissas[n], exponents[n]), arriving), pivot)  # before it first goes above n
        mantissas[n], exponents[n] = first_stay
        arriving = _times(first_stay, birth[n])
    for n in range(len(birth) - 2, -1, -1):
        returns = _times((mantissas[n + 1], exponents[n + 1]), death[n + 1])
        mantissas[n], exponents[n] = _plus((mantissas[n], exponents[n]), _over(returns, pivots[n]))
