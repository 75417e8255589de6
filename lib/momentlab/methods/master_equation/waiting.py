"""The time spent in each state before a flow is left, in logarithms, so that no wait is too long.

With M = diag(leaving) - moves and a start p, z1 = M^-1 p is the expected time in each state, and
z(k+1) = M^-1 zk. If T is the time of leaving, then rates @ z(k+1) is E[T^k / k!] over the runs that leave by
those rates.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from momentlab.errors import TooLarge
from momentlab.methods.common.compiling import compiled

from .flows import Flow, cross_section
from .occupation import SLOWEST, Occupation

WIDEST = 5000  # states in a cross-section, beyond which the factors need gigabytes

Wide = tuple[float, int]  # mantissa * 2^exponent: a float that cannot overflow


def log_waits(flow: Flow, start: np.ndarray, guesses: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """log z1, log z2, and so on."""
    up = flow.moves.diagonal(-1)
    down = flow.moves.diagonal(1)
    if np.count_nonzero(up) + np.count_nonzero(down) == flow.moves.nnz:
        return _on_a_chain(np.append(up, 0), np.append(0, down), flow.exits, start)
    return _on_a_lattice(flow, start, guesses)


def _on_a_lattice(flow: Flow, start: np.ndarray, guesses: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    if cross_section(flow.points) > WIDEST and not flow.is_one_way:
        raise TooLarge(f"The {len(flow):,} states lie too many across for their equations to be solved. Use simulate.")
    occupation = Occupation(flow, guesses)
    if occupation.is_too_slow:
        raise TooLarge(
            f"The process can wait for longer than {1 / SLOWEST:g}, which only a birth-death chain can follow. "
            "Make the system smaller."
        )
    z = start
    log_scale = 0.0
    while True:
        z = occupation(z).clip(0)
        log_scale += math.log(z.max())
        z /= z.max()
        with np.errstate(divide="ignore"):
            logs = np.log(z) + log_scale
        yield logs


def _on_a_chain(birth: np.ndarray, death: np.ndarray, exits: np.ndarray, start: np.ndarray) -> Iterator[np.ndarray]:
    mantissas, exponents = np.frexp(start)
    exponents = exponents.astype(np.int64)
    while True:
        _solve_chain(birth, death, exits, mantissas, exponents)
        with np.errstate(divide="ignore"):
            logs = np.log(mantissas) + exponents * math.log(2)
        yield logs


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
