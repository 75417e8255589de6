"""The distribution that a chain ends in, given that it has not left: the one that decays most slowly.

The states fall into classes that can reach one another, and each class has its own rate of decay. The limit
lies on the slowest class and what that leads to. Of equally slow classes in a row, the last wins, since it
is fed by the others (van Doorn and Pollett, European Journal of Operational Research 230, 2013).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from momentlab.errors import ModelError, TooLarge
from momentlab.methods.projection.states.generator import Generator, cross_section
from momentlab.methods.projection.states.occupation import Occupation
from momentlab.methods.projection.states.space import reachable

from .gauss_seidel import GaussSeidel

TIE = 1e-9  # rates of decay this close are taken as equal: it would take 1e9 lifetimes to tell them apart
ROUND = 15  # iterations between looks at how fast they converge
ROUNDS = 14  # each takes the shift ten times nearer the rate of decay, and floats allow no more
COSTLY = 300  # states in a cross-section, above which factors take seconds in three species
TRIAL_STEPS = 5  # of sweeps, which settle in three or four unless there are several modes, or steps of unlike speeds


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


def has_converged(change: float, change_before: float) -> bool:
    """An iteration ends at the precision of a float, or at a small change that no longer shrinks, which is rounding."""
    return change < 1e-14 or change_before <= change < 1e-11


def closed_classes(generator: Generator) -> np.ndarray:
    """The labels of the classes that are never left."""
    return np.flatnonzero(np.bincount(generator.classes, generator.escapes) == 0)


def slowest_mode(generator: Generator, guesses: Sequence[np.ndarray]) -> Mode:
    """`guesses` are free counts near which the probability may gather."""
    support = np.ones(len(generator), dtype=bool)
    if generator.classes.any():
        support = reachable(generator.moves, np.flatnonzero(generator.classes == _winning_class(generator, guesses)))
    mode = _iterate(generator.part(support), guesses)
    probabilities = np.zeros(len(generator))
    probabilities[support] = mode.probabilities
    return mode._replace(probabilities=probabilities)


def _winning_class(generator: Generator, guesses: Sequence[np.ndarray]) -> int:
    closed = closed_classes(generator)
    winners = closed if len(closed) else _last_of(generator, _slowest_classes(generator, guesses))
    if len(winners) > 1:
        _, examples = np.unique(generator.classes, return_index=True)
        raise SeveralLimits(examples[winners], closed=bool(len(closed)))
    return int(winners[0])


def _slowest_classes(generator: Generator, guesses: Sequence[np.ndarray]) -> np.ndarray:
    """A class decays at a rate between the least and the greatest of its states' escapes, so few need solving."""
    count = generator.classes.max() + 1
    lower = np.full(count, np.inf)
    upper = np.zeros(count)
    np.minimum.at(lower, generator.classes, generator.escapes)
    np.maximum.at(upper, generator.classes, generator.escapes)
    slowest = upper.min()
    uncertain = np.flatnonzero(lower < upper)
    for label in uncertain[np.argsort(lower[uncertain])]:
        if lower[label] > slowest * (1 + TIE):
            break
        upper[label] = _iterate(generator.part(generator.classes == label), guesses).decay
        slowest = min(slowest, upper[label])
    return np.flatnonzero(upper <= slowest * (1 + TIE))


def _last_of(generator: Generator, labels: np.ndarray) -> np.ndarray:
    """Those of some classes that lead to none of the others."""
    moves = generator.moves.tocoo()
    entering = np.isin(generator.classes[moves.row], labels) & (
        generator.classes[moves.row] != generator.classes[moves.col]
    )
    upstream = reachable(generator.moves.T, np.unique(moves.col[entering]))
    return np.setdiff1d(labels, generator.classes[upstream])


def _iterate(generator: Generator, guesses: Sequence[np.ndarray]) -> Mode:
    """From two starts, which must agree. Both put weight on every state, so no far mode can be overlooked."""
    if len(generator) == 1:
        return Mode(np.ones(1), float(generator.exits[0]))
    ramp = np.linspace(0.1, 1, len(generator))
    vectors = np.column_stack([ramp, ramp[::-1]]) / ramp.sum()
    is_costly = len(generator.points) > 2 and cross_section(generator.points) > COSTLY
    if is_costly and not generator.is_wide and not generator.exits.any():
        settled, changes = _round(generator, vectors, GaussSeidel(generator), TRIAL_STEPS)
        if changes is None:
            return Mode(settled[:, 0], 0.0)
    # Inverse iteration. If it is slow, the shift moves towards the rate of decay, from below (Noda, 1971).
    improve = GaussSeidel(generator) if generator.is_wide else Occupation(generator, guesses)
    gain = 0.0
    for _ in range(ROUNDS):
        while True:
            vectors, changes = _round(generator, vectors, improve)
            if changes is None:
                return Mode(vectors[:, 0], float(generator.exits @ vectors[:, 0]), is_contested=gain > 0)
            if not changes[-1] < changes[0] / 100:
                break
        if isinstance(improve, Occupation):
            # The least ratio of a vector to its image is a lower bound on the rate (Collatz and Wielandt).
            known = vectors[:, 0] > 1e-200  # the others may have underflowed
            gain += 0.9 * (vectors[known, 0] / improve(vectors[:, 0])[known]).min()
            improve = Occupation(generator, improve.hubs, gain)
        elif math.isclose(changes[-1], changes[-2], rel_tol=1e-3):  # the two starts have come to rest apart
            break
    raise TooLarge(
        "The long-run distribution did not settle: the process has several long-lived modes, or some steps "
        "far slower than others. Use transient or simulate, from the start that you care about."
    )


def _round(
    generator: Generator, vectors: np.ndarray, apply: Callable[[np.ndarray], np.ndarray], steps: int = ROUND
) -> tuple[np.ndarray, list[float] | None]:
    """A round of iterations. Returns the vectors, and the change in each iteration, or None once they are settled."""
    changes = [np.inf]
    for _ in range(steps):
        new = apply(vectors)
        new /= new.sum(axis=0)
        decay, earlier_decay = generator.exits @ new[:, 0], generator.exits @ vectors[:, 0]
        moved = abs(new - vectors).sum()
        apart = abs(new[:, 0] - new[:, 1]).sum()
        drift = 1e-3 * abs(decay - earlier_decay) / (decay or 1)  # a tiny rate must settle too, to three digits fewer
        change = max(moved, apart, drift)
        vectors = new
        if has_converged(change, 0.8 * changes[-1]):  # sweeps go on creeping, where a direct solution would stop
            return vectors, None
        changes.append(change)
    return vectors, changes[1:]
