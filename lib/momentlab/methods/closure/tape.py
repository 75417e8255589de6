"""A calculation that is recorded once, and then replayed at compiled speed.

The algebra of moments works on values of any type. Given `Recorded` numbers, it computes nothing, but leaves on a tape
the list of operations that it would have made. Replaying that list skips all the dictionaries and indices, which cost a
hundred times as much as the arithmetic. Terms with a factor 0, as most are under the normal closure, never get there.
"""

from array import array
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from momentlab.methods.common.compiling import compiled

# An operation's code is its place in this list, as `_replay` expects.
OPERATIONS: list[Any] = [
    *(None, np.add, np.multiply, np.subtract, np.divide, np.power, np.negative, np.absolute),
    *(np.log1p, np.expm1, np.log, np.exp, np.sin, np.cos, np.greater_equal, np.equal, np.where),
]
CODES = {operation: code for code, operation in enumerate(OPERATIONS)}
NEUTRAL = {np.add: 0, np.subtract: 0, np.multiply: 1, np.divide: 1, np.power: 1}  # second operands that change nothing


class Recorded(NDArrayOperatorsMixin):
    """The number that will stand at one place on a tape. NumPy turns each operator into a call of `__array_ufunc__`."""

    __slots__ = ("place", "tape")

    def __init__(self, tape: "Tape", place: int) -> None:
        self.tape = tape
        self.place = place

    def __array_ufunc__(self, operation: Any, method: str, *operands: Any, **options: Any) -> Any:
        return self.tape.record(operation, operands)

    def __array_function__(self, operation: Any, types: Any, operands: Any, options: Any) -> Any:
        return self.tape.record(operation, operands)

    def __bool__(self) -> bool:
        raise TypeError("A tape cannot branch.")


class Tape:
    """`function` of a list of so many `inputs`, recorded. It raises TypeError if that needs more than arithmetic."""

    def __init__(self, function: Callable[[list[Any]], Sequence[Any]], inputs: int) -> None:
        self._rows = array("i", [0] * 4 * inputs)  # for each place, a code and the places of up to three operands
        self._constants: dict[float, int] = {}
        outputs = function([Recorded(self, place) for place in range(inputs)])
        self._outputs = np.array([self._place_of(output) for output in outputs])
        self._program = np.array(self._rows, dtype=np.uint32).reshape(-1, 4)

    def player(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function again, on an array of floats. It raises nothing: what is undefined comes out as NaN."""
        values = np.zeros(len(self._program))
        values[list(self._constants.values())] = list(self._constants)
        return lambda inputs: _replay(self._program, values, inputs, self._outputs)

    def record(self, operation: Any, operands: Sequence[Any]) -> Any:
        if operation not in CODES:
            raise TypeError(f"A tape cannot hold {operation}.")
        first, last = operands[0], operands[-1]
        if operation in (np.add, np.multiply) and not isinstance(first, Recorded):
            first, last = last, first
        if not isinstance(last, Recorded):
            if last == 0 and operation is np.multiply:
                return 0
            if last == NEUTRAL.get(operation):
                return first
        places = [self._place_of(operand) for operand in operands]
        return Recorded(self, self._append([CODES[operation], *places, 0, 0][:4]))

    def _place_of(self, value: Any) -> int:
        if isinstance(value, Recorded):
            return value.place
        if float(value) not in self._constants:
            self._constants[float(value)] = self._append([0, 0, 0, 0])
        return self._constants[float(value)]

    def _append(self, row: list[int]) -> int:
        self._rows.extend(row)
        return len(self._rows) // 4 - 1


@compiled(error_model="numpy")
def _replay(program: np.ndarray, values: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Fill in `values`, which holds the constants already."""
    values[: len(inputs)] = inputs
    for place in range(len(inputs), len(program)):
        code = program[place, 0]
        a = values[program[place, 1]]
        b = values[program[place, 2]]
        if code == 1:
            values[place] = a + b
        elif code == 2:
            values[place] = a * b
        elif code:
            values[place] = _rarer(code, a, b, values[program[place, 3]])
    return values[outputs]


@compiled(error_model="numpy", inline="always")
def _rarer(code: int, a: float, b: float, c: float) -> float:
    if code == 3:
        return a - b
    if code == 4:
        return a / b
    if code == 5:
        return a * a if b == 2 else a**b
    if code == 6:
        return -a
    if code == 7:
        return abs(a)
    if code == 8:
        return np.log1p(a)
    if code == 9:
        return np.expm1(a)
    if code == 10:
        return np.log(a)
    if code == 11:
        return np.exp(a)
    if code == 12:
        return np.sin(a)
    if code == 13:
        return np.cos(a)
    if code == 14:
        return 1.0 * (a >= b)
    if code == 15:
        return 1.0 * (a == b)
    return b if a else c
