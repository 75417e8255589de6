"""The one way in which the tests compare floats. ruff refuses `pytest.approx` anywhere else."""

import numpy as np
import pytest


def approx(expected, rel=None, abs=None, **options):
    """`pytest.approx` without its absolute tolerance of 1e-12, under which any tiny value would equal 0."""
    if abs is None:
        return pytest.approx(expected, rel=1e-6 if rel is None else rel, abs=0, **options)
    values = np.array(list(expected.values()) if isinstance(expected, dict) else expected, dtype=complex)
    assert not values.any() or not np.all(np.abs(values) <= abs), "so wide a tolerance would let 0 pass"
    return pytest.approx(expected, rel=rel, abs=abs, **options)
