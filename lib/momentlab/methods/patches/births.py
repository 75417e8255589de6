"""The rate at which one patch gives birth."""

from typing import Any

import numpy as np

from momentlab.core.numeric.form import NumericModel
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError, TooLarge, closest

CAPACITY = 2**22  # individuals in one patch
CHECKED_AT_ONCE = 1024  # counts, so that a slip in the rate shows when the model is made


class Births:
    """The rate of the one transition of `colony`, at any size and as a table at whole counts."""

    def __init__(self, colony: Model) -> None:
        for name in colony.bindings.missing:
            guess = closest(name, ["x", *colony.parameters])
            advice = f"Did you mean {guess}?" if guess else "Give it one in parameters."
            raise ModelError(f"{name} has no value, and a birth rate may hold only x and parameters. {advice}")
        self._numeric = NumericModel(colony)
        self._constants = self._numeric.constants(0.0).tolist()
        self._table = np.empty(0)
        self.table(CHECKED_AT_ONCE)

    def __call__(self, size: Any) -> Any:
        """At sizes that need not be whole. Nothing is checked, and the caller silences NumPy's warnings."""
        return self._numeric.code.function(size, *self._constants)[0]

    def at(self, size: float) -> float:
        """At one size, which is at least 0. Python's floats are several times as quick as NumPy's."""
        try:
            return float(self(size))
        except (ArithmeticError, TypeError):  # where NumPy's give infinity or NaN, they raise or turn complex
            return float(self(np.float64(size)))

    def table(self, length: int) -> np.ndarray:
        """At the counts from 0 to `length` - 1, checked."""
        table = self._table
        if length > len(table):
            if length > CAPACITY:
                raise TooLarge(
                    f"The population grows without bound, or patches of over {CAPACITY:,} are not rare enough."
                )
            counts = np.arange(length)[None]
            self._numeric.check(counts, opening="A birth rate must be a number, at least 0, as max(0, ...) is. ")
            table = self._numeric.rates(counts)[0]
            self._table = table
        return table[:length]
