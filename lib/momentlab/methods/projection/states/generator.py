"""The generator on a fixed set of states, as a sparse matrix, and its communicating classes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .space import DEAD, Space

WIDE = 1500  # states in a cross-section, above which factoring the generator costs more than iterating it


def cross_section(points: np.ndarray) -> float:
    """How many of the points, shaped (dimensions, n), lie in a typical slice across their longest side."""
    return points.shape[1] / (np.ptp(points, axis=1).max() + 1)


@dataclass(frozen=True)
class Generator:
    """Probability goes between states at the rates `moves[to, from]`, and drains away at the rates `exits`.

    So Kolmogorov's forward equation is dp/dt = moves @ p - leaving * p.
    `points` are the states' free counts, and `reach` the longest jump in each.
    """

    moves: sparse.csc_array
    exits: np.ndarray
    points: np.ndarray
    reach: np.ndarray

    @classmethod
    def on(cls, space: Space) -> "Generator":
        """A jump to a dead state is an exit. One out of the window, or to an impossible state, is suppressed."""
        return cls(space.moves(), space.rate_to(DEAD), space.states[space.free], space.process.reach.clip(1))

    def __len__(self) -> int:
        return len(self.exits)

    @cached_property
    def leaving(self) -> np.ndarray:
        return self.exits + self.moves.sum(axis=0)

    @cached_property
    def classes(self) -> np.ndarray:
        """A label for each state, the same for states that can reach one another."""
        return connected_components(self.moves, connection="strong")[1]

    @cached_property
    def escapes(self) -> np.ndarray:
        """Each state's rate of leaving its class."""
        moves = self.moves.tocoo()
        across = self.classes[moves.row] != self.classes[moves.col]
        return self.exits + np.bincount(moves.col[across], moves.data[across], len(self))

    @property
    def is_one_way(self) -> bool:
        """Whether no state can be visited twice, as in an epidemic without births."""
        return self.classes.max() + 1 == len(self)

    @property
    def is_wide(self) -> bool:
        return cross_section(self.points) > WIDE and not self.is_one_way

    def part(self, kept: np.ndarray) -> "Generator":
        """The generator on the marked states. A move to any other is an exit."""
        if kept.all():
            return self
        from_kept = self.moves[:, kept].tocsr()
        exits = self.exits[kept] + from_kept[~kept].sum(axis=0)
        return Generator(from_kept[kept].tocsc(), exits, self.points[:, kept], self.reach)

    def nearest(self, point: np.ndarray) -> int:
        """The number of the state nearest to some free counts."""
        return int(abs(self.points - point[:, None]).sum(axis=0).argmin())
