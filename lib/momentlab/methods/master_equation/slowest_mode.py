"""The distribution that a flow ends in, given that it has not left: the one that decays most slowly.

The states fall into classes that can reach one another, and each class has its own rate of decay. The limit
lies on the slowest class and what that leads to. Of equally slow classes in a row, the last wins, since it
is fed by the others (van Doorn and Pollett, European Journal of Operational Research 230, 2013).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from momentlab import limits
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.common.states import reachable

from .flows import Flow
from .occupation import Occupation

TIE = 1e-9  # rates of decay this close are taken as equal: it would take 1e9 lifetimes to tell them apart
SETTLED = 1e-14  # change in one iteration, at which to stop
NOISY = 1e-11  # a change below this that no longer shrinks is rounding
ROUND = 15  # iterations between looks at how fast they converge
ROUNDS = 14  # each takes the shift ten times nearer the rate of decay, and floats allow no more
STRIDE = 100  # steps of the uniformised chain in one iteration


class Mode(NamedTuple):
    probabilities: np.ndarray
    decay: float
    is_contested: bool = False  # whether another mode decays nearly as slowly


class SeveralLimits(ModelError):
    """No one class is the slowest. `states` has the number of a state in each of those that tie."""

    def __init__(self, states: np.ndarray, closed: bool) -> None:
        super().__init__("The long run depends on the start.")
        self.states = states
        self.closed = closed


def closed_classes(flow: Flow) -> np.ndarray:
    """The labels of the classes that are never left."""
    return np.flatnonzero(np.bincount(flow.classes, flow.escapes) == 0)


def slowest_mode(flow: Flow, guesses: Sequence[np.ndarray]) -> Mode:
    """`guesses` are free counts near which the probability may gather."""
    support = np.ones(len(flow), dtype=bool)
    if flow.classes.any():
        support = reachable(flow.moves, np.flatnonzero(flow.classes == _winning_class(flow, guesses)))
    mode = _iterate(flow.part(support), guesses)
    probabilities = np.zeros(len(flow))
    probabilities[support] = mode.probabilities
    return mode._replace(probabilities=probabilities)


def _winning_class(flow: Flow, guesses: Sequence[np.ndarray]) -> int:
    closed = closed_classes(flow)
    winners = closed if len(closed) else _last_of(flow, _slowest_classes(flow, guesses))
    if len(winners) > 1:
        _, examples = np.unique(flow.classes, return_index=True)
        raise SeveralLimits(examples[winners], closed=bool(len(closed)))
    return int(winners[0])


def _slowest_classes(flow: Flow, guesses: Sequence[np.ndarray]) -> np.ndarray:
    """A class decays at a rate between the least and the greatest of its states' escapes, so few need solving."""
    count = flow.classes.max() + 1
    lower = np.full(count, np.inf)
    upper = np.zeros(count)
    np.minimum.at(lower, flow.classes, flow.escapes)
    np.maximum.at(upper, flow.classes, flow.escapes)
    slowest = upper.min()
    uncertain = np.flatnonzero(lower < upper)
    for label in uncertain[np.argsort(lower[uncertain])]:
        if lower[label] > slowest * (1 + TIE):
            break
        upper[label] = _iterate(flow.part(flow.classes == label), guesses).decay
        slowest = min(slowest, upper[label])
    return np.flatnonzero(upper <= slowest * (1 + TIE))


def _last_of(flow: Flow, labels: np.ndarray) -> np.ndarray:
    """Those of some classes that lead to none of the others."""
    moves = flow.moves.tocoo()
    entering = np.isin(flow.classes[moves.row], labels) & (flow.classes[moves.row] != flow.classes[moves.col])
    upstream = reachable(flow.moves.T, np.unique(moves.col[entering]))
    return np.setdiff1d(labels, flow.classes[upstream])


def _iterate(flow: Flow, guesses: Sequence[np.ndarray]) -> Mode:
    """From two starts, which must agree. Both put weight on every state, so no far mode can be overlooked."""
    if len(flow) == 1:
        return Mode(np.ones(1), float(flow.exits[0]))
    ramp = np.linspace(0.1, 1, len(flow))
    vectors = np.column_stack([ramp, ramp[::-1]]) / ramp.sum()
    mode = _by_powers(flow, vectors) if flow.is_wide else _by_inverses(flow, vectors, guesses)
    if mode is None:
        raise TooLarge(
            "The long-run distribution did not settle: the process has several long-lived modes, or some steps "
            "far slower than others. Use transient or simulate, from the start that you care about."
        )
    return mode


def _by_inverses(flow: Flow, vectors: np.ndarray, guesses: Sequence[np.ndarray]) -> Mode | None:
    """Inverse iteration. If it is slow, the shift moves towards the rate of decay, from below (Noda, 1971)."""
    gain = 0.0
    occupation = Occupation(flow, guesses)
    for _ in range(ROUNDS):
        while True:
            vectors, changes = _round(flow, vectors, occupation)
            if changes is None:
                return _mode(flow, vectors)._replace(is_contested=gain > 0)
            if not changes[-1] < changes[0] / 100:
                break
        # The least ratio of a vector to its image is a lower bound on the rate (Collatz and Wielandt).
        image = occupation(vectors[:, 0])
        known = vectors[:, 0] > 1e-200  # the others may have underflowed
        gain += 0.9 * (vectors[known, 0] / image[known]).min()
        occupation = Occupation(flow, occupation.hubs, gain)
    return None


def _by_powers(flow: Flow, vectors: np.ndarray) -> Mode | None:
    """Power iteration, for states too many across to factor. It gives up as soon as its pace is too slow."""
    fastest = 1.02 * flow.leaving.max()  # a little above, so that the chain has no period
    chain = sparse.csr_array(sparse.diags_array(1 - flow.leaving / fastest) + flow.moves / fastest)

    def stride(vectors: np.ndarray) -> np.ndarray:
        for _ in range(STRIDE):
            vectors = chain @ vectors
        return vectors

    rounds = int(2 * limits.MULTIPLICATIONS / (vectors.shape[1] * chain.nnz * STRIDE * ROUND))
    for done in range(rounds):
        vectors, changes = _round(flow, vectors, stride)
        if changes is None:
            return _mode(flow, vectors)
        pace = min(changes[-1] / changes[ROUND // 2], 1) ** 2  # for each round
        if done > 0 and changes[-1] * pace ** (rounds - done) > NOISY:
            break
    return None


def _round(
    flow: Flow, vectors: np.ndarray, apply: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, list[float] | None]:
    """A round of iterations. Returns the vectors, and the change in each iteration, or None once they are settled."""
    changes = [np.inf]
    for _ in range(ROUND):
        new = apply(vectors)
        new /= new.sum(axis=0)
        decay, earlier_decay = flow.exits @ new[:, 0], flow.exits @ vectors[:, 0]
        moved = abs(new - vectors).sum()
        apart = abs(new[:, 0] - new[:, 1]).sum()
        drift = 1e-3 * abs(decay - earlier_decay) / (decay or 1)  # a tiny rate must settle too, to three digits fewer
        change = max(moved, apart, drift)
        vectors = new
        if change < SETTLED or changes[-1] <= change < NOISY:
            return vectors, None
        changes.append(change)
    return vectors, changes[1:]


def _mode(flow: Flow, vectors: np.ndarray) -> Mode:
    return Mode(vectors[:, 0], float(flow.exits @ vectors[:, 0]))
