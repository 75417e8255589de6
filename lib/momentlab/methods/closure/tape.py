"""A calculation that is traced once, and then replayed at compiled speed.

This is the tape, or Wengert list, of automatic differentiation, though here nothing is differentiated. The algebra of
moments works on values of any type. If each input is a `TracedNumber`, the algebra computes nothing, and instead leaves
a list of its operations on the tape. For example, x * y + 2 * x becomes

    position   operation      operands
    0, 1       given                       the inputs x and y
    2          multiply       0, 1         x * y
    3          given                       the constant 2
    4          multiply_add   3, 0, 2      2 * x + x * y

Replaying that list skips all the dictionaries and indices, which cost a hundred times as much as the arithmetic. A term
with a factor 0, as most have under the normal closure, is never recorded.
"""

from array import array
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from momentlab.methods.common.compiling import compiled

# The operations that a tape can hold. All but two are named after NumPy's functions. `given` marks an input or a
# constant. `multiply_add` is a * b + c, which takes one step in place of two, and makes up most of a tape.
Operation = IntEnum(
    "Operation",
    "given add multiply subtract divide power negative absolute log1p expm1 log exp sin cos greater_equal equal where"
    " multiply_add",
    start=0,
)

# For each of these functions, the second operand that leaves the first unchanged.
IDENTITY_ELEMENTS = {np.add: 0, np.subtract: 0, np.multiply: 1, np.divide: 1, np.power: 1}


class TracedNumber(NDArrayOperatorsMixin):
    """The number that will stand at one position on a tape. NumPy sends each operator to `__array_ufunc__`."""

    __slots__ = ("position", "tape")

    def __init__(self, tape: "Tape", position: int) -> None:
        self.tape = tape
        self.position = position

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **options: Any) -> Any:
        return self.tape.record(function, operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return self.tape.record(function, operands)

    def __bool__(self) -> bool:
        raise TypeError("A tape cannot branch.")


class Tape:
    """A recording of `function`. `inputs` is the length of the list that it takes.

    Recording raises TypeError if the function branches, or if it needs something that is not an `Operation`.
    """

    def __init__(self, function: Callable[[list[Any]], Sequence[Any]], inputs: int) -> None:
        # Each position has a row of four integers: the operation, and the positions of up to three operands.
        self._rows = array("i", [Operation.given, 0, 0, 0] * inputs)
        self._constants: dict[float, int] = {}
        outputs = function([TracedNumber(self, position) for position in range(inputs)])
        positions = [self._position_of(output) for output in outputs]
        program = np.array(self._rows, dtype=np.uint32).reshape(-1, 4)
        values = np.zeros(len(program))
        values[list(self._constants.values())] = list(self._constants)

        # Drop the rows that no output needs, such as a product that became part of a multiply_add. At 50 species,
        # these two savings together take about a quarter off the time of a solution.
        is_kept = _is_live(program, positions)
        is_kept[:inputs] = True
        new_positions = np.cumsum(is_kept) - 1
        program[:, 1:] = new_positions[program[:, 1:]]
        self._program, self._values, self._outputs = program[is_kept], values[is_kept], new_positions[positions]

    def evaluator(self) -> Callable[[np.ndarray], np.ndarray]:
        """The recorded function, on an array of floats. It raises nothing: what is undefined comes out as NaN."""
        values = self._values.copy()
        return lambda inputs: _replay(self._program, values, inputs, self._outputs)

    def record(self, function: Any, operands: Sequence[Any]) -> Any:
        """Append a call of a NumPy function, and return its result. A call such as x + 0 or x * 0 is not recorded."""
        operation = Operation.__members__.get(function.__name__)
        if operation is None:
            raise TypeError(f"A tape cannot hold {function}.")
        first, last = operands[0], operands[-1]
        if function in (np.add, np.multiply) and not isinstance(first, TracedNumber):
            first, last = last, first
        if not isinstance(last, TracedNumber):
            if last == 0 and function is np.multiply:
                return 0
            if last == IDENTITY_ELEMENTS.get(function):
                return first
        positions = [self._position_of(operand) for operand in operands]
        if function is np.add:  # if the second operand is a product, use that product's factors instead
            earlier, a, b, _ = self._rows[4 * positions[1] : 4 * positions[1] + 4]
            if earlier == Operation.multiply:
                operation, positions = Operation.multiply_add, [a, b, positions[0]]
        return TracedNumber(self, self._append([operation, *positions, 0, 0][:4]))

    def _position_of(self, value: Any) -> int:
        if isinstance(value, TracedNumber):
            return value.position
        if float(value) not in self._constants:
            self._constants[float(value)] = self._append([Operation.given, 0, 0, 0])
        return self._constants[float(value)]

    def _append(self, row: list[int]) -> int:
        self._rows.extend(row)
        return len(self._rows) // 4 - 1


def _is_live(program: np.ndarray, outputs: list[int]) -> np.ndarray:
    """Whether some output depends on each row, by a breadth-first search from the outputs through their operands."""
    is_live = np.zeros(len(program), dtype=bool)
    found = np.array(outputs)
    while len(found):
        is_live[found] = True
        operands = np.unique(program[found, 1:])
        found = operands[~is_live[operands]]
    return is_live


@compiled(error_model="numpy")
def _replay(program: np.ndarray, values: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Run the program, and return the values at the positions `outputs`.

    Row k of `program` has the operation that gives values[k], and the positions of its operands. `values` holds the
    constants already.
    """
    values[: len(inputs)] = inputs
    for position in range(len(inputs), len(program)):
        operation = program[position, 0]
        a = values[program[position, 1]]
        b = values[program[position, 2]]
        if operation == Operation.multiply_add:
            values[position] = a * b + values[program[position, 3]]
        elif operation == Operation.add:
            values[position] = a + b
        elif operation == Operation.multiply:
            values[position] = a * b
        elif operation != Operation.given:
            values[position] = _other_operation(operation, a, b, values[program[position, 3]])
    return values[outputs]


@compiled(error_model="numpy", inline="always")
def _other_operation(operation: int, a: float, b: float, c: float) -> float:
    """Any operation but sums and products, which are by far the commonest and are tested for first."""
    if operation == Operation.subtract:
        return a - b
    if operation == Operation.divide:
        return a / b
    if operation == Operation.power:
        return a * a if b == 2 else a**b
    if operation == Operation.negative:
        return -a
    if operation == Operation.absolute:
        return abs(a)
    if operation == Operation.log1p:
        return np.log1p(a)
    if operation == Operation.expm1:
        return np.expm1(a)
    if operation == Operation.log:
        return np.log(a)
    if operation == Operation.exp:
        return np.exp(a)
    if operation == Operation.sin:
        return np.sin(a)
    if operation == Operation.cos:
        return np.cos(a)
    if operation == Operation.greater_equal:
        return 1.0 * (a >= b)
    if operation == Operation.equal:
        return 1.0 * (a == b)
    return b if a else c  # Operation.where
