"""The rate at which one patch gives birth."""

from functools import cache
from typing import Any

import numpy as np

from momentlab.core.numeric.form import NumericModel
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, TooLarge, closest

MAX_PATCH_SIZE = 2**22  # individuals in one patch
# The rate is checked at this many counts when the model is made, so that a mistake in it shows at once.
INITIAL_COUNTS_CHECKED = 1024


class BirthRate:
    """The function β(x): the propensity of the one transition of `colony`, which is a patch with births alone."""

    def __init__(self, colony: Model) -> None:
        if colony.bindings.missing:
            name = colony.bindings.missing[0]
            guess = closest(name, ["x", *colony.parameters])
            advice = f"Did you mean {guess}?" if guess else "Give it one in parameters."
            raise ModelError(f"{name} has no value, and a birth rate may hold only x and parameters. {advice}")
        self._numeric = NumericModel(colony)
        self._constants = self._numeric.constants(0.0).tolist()
        self.table = cache(self._table)  # few are kept, since callers only ever double the length
        self.table(INITIAL_COUNTS_CHECKED)

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        """Generated code cannot be pickled, so a copy generates it again from the model."""
        return BirthRate, (self._numeric.model,)

    def __call__(self, size: Any) -> Any:
        """The rate at sizes that need not be whole. Nothing is checked, and the caller silences NumPy's warnings."""
        return self._numeric.code.function(size, *self._constants)[0]

    def at(self, size: float) -> float:
        """The rate at one size, which is at least 0. Python's floats are several times as quick as NumPy's."""
        try:
            return float(self(size))
        except (ArithmeticError, TypeError):  # Python's floats raise or turn complex, where NumPy's give inf or NaN.
            return float(self(np.float64(size)))

    def _table(self, length: int) -> np.ndarray:
        """The rates at the counts from 0 to `length` - 1. A negative or undefined rate raises an error."""
        if length > MAX_PATCH_SIZE:
            raise TooLarge(
                f"The population grows without bound, or patches of over {MAX_PATCH_SIZE:,} are not rare enough."
            )
        counts = np.arange(length)[None]
        self._numeric.check(counts, opening="A birth rate must be a number, at least 0, as max(0, ...) is. ")
        return self._numeric.rates(counts)[0]
