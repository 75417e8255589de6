"""A window: the box of counts to which the state space is cut."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentlab import limits


@dataclass(frozen=True)
class Window:
    """A box in the free species' counts. With `distance`, only its states within `radius` are kept.

    Its faces are numbered: each lower one, then each upper one, and last the curved one at `radius`.
    """

    low: np.ndarray
    high: np.ndarray
    distance: Callable[[np.ndarray], np.ndarray] | None = None
    radius: float = 0.0

    @classmethod
    def holding(cls, points: np.ndarray, margin: Any = 0) -> "Window":
        """The box round points shaped (free species, n)."""
        corners = np.array([np.floor((points - margin).min(axis=1)), np.ceil((points + margin).max(axis=1))])
        return cls(*np.minimum(np.maximum(corners, 0), limits.COUNT).astype(np.int64))

    @property
    def sides(self) -> np.ndarray:
        return self.high - self.low + 1

    @property
    def volume(self) -> float:
        return math.prod(map(float, self.sides))

    @property
    def corners(self) -> np.ndarray:
        return np.column_stack([self.low, self.high])

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which points are in the box."""
        return np.asarray(((self.low[:, None] <= points) & (points <= self.high[:, None])).all(axis=0))

    def including(self, points: np.ndarray) -> "Window":
        return Window.holding(np.column_stack([self.corners, points]))

    def within(self, bounds: "Window") -> "Window":
        high = np.minimum(self.high, bounds.high)
        return replace(self, low=np.minimum(np.maximum(self.low, bounds.low), high), high=high)

    def down_to_zero(self) -> "Window":
        return Window(np.zeros_like(self.low), self.high)

    def grown(self, by: float, faces: np.ndarray | None = None) -> "Window":
        """Push out the marked faces, or all, by a share of the sides. The curved one takes the others with it."""
        if faces is None or faces[-1]:
            faces = np.ones(2 * len(self.low) + 1, dtype=bool)
        lower, upper = np.split(faces[:-1], 2)
        step = np.ceil(by * self.sides + 1).astype(np.int64)
        low = np.where(lower, np.maximum(self.low - step, 0), self.low)
        high = np.where(upper, self.high + step, self.high)
        radius = self.radius * (1 + by) if faces[-1] else self.radius
        return replace(self, low=low, high=high, radius=radius)

    def faces_passed(self, points: np.ndarray) -> np.ndarray:
        """Shaped (faces, n), for points that are outside."""
        flat = np.vstack([points < self.low[:, None], points > self.high[:, None]])
        return np.vstack([flat, ~flat.any(axis=0)])
