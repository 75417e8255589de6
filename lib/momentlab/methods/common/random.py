"""Random numbers inside compiled loops. A generator's state is a tuple, so that it lives in registers.

What a seed gives is part of the interface: the order in which these functions use random words must not change.
"""

import math
from typing import Any

import numpy as np
from numba import uint64
from numba.extending import intrinsic

from momentlab.core.symbolic.inputs import whole

from .compiling import compiled

State = tuple[Any, Any, Any, Any]

LARGEST_SEED = 2**128
BITS_OF_ONE = np.float64(1).view(np.uint64)
LAYERS = 256
# With the tail starting here, 256 layers of equal area just fill the space under exp(-x).
TAIL_START = 7.69711747013104972
# This many terms give exp(d) to within rounding for d < 0.76, which is the widest gap between layers.
SERIES_TERMS = 18


def seeded(seed: int | None) -> np.random.PCG64:
    """NumPy's source of bits for a seed as the user gave it."""
    return np.random.PCG64(None if seed is None else whole(seed, "seed", most=LARGEST_SEED))


def streams(seed: int | None, runs: int) -> np.ndarray:
    """A state for each run, shaped (runs, 4). Run k gets the same one whatever the number of runs or threads."""
    return seeded(seed).random_raw((runs, 4))


@compiled()
def bits(state: State) -> tuple[Any, State]:
    """64 bits from Doty-Humphrey's SFC64, the generator of numpy.random.SFC64."""
    a, b, c, counter = state
    word = a + b + counter
    rotated = (c << uint64(24)) | (c >> uint64(40))
    a = b ^ (b >> uint64(11))
    b = c + (c << uint64(3))
    c = rotated + word
    return word, (a, b, c, counter + uint64(1))


@compiled()
def _fraction(word: Any) -> float:
    """The top 53 bits, as a number in [0, 1): exactly (word >> 11) / 2^53, which only AVX-512 can do in vectors.

    52 bits become the digits of a float from 1 to 2, and 1 is taken off. If the 53rd is set, what is taken off is
    the float just below 1, which is less by 2^-53.
    """
    one_and_digits = np.uint64(BITS_OF_ONE | (word >> uint64(12)))
    last_bit = (word >> uint64(11)) & uint64(1)
    return one_and_digits.view(np.float64) - np.uint64(BITS_OF_ONE - last_bit).view(np.float64)


@compiled()
def uniform(state: State) -> tuple[float, State]:
    """A uniform random number in [0, 1), and the generator's next state."""
    word, state = bits(state)
    return _fraction(word), state


@intrinsic
def scaled(typing_context: Any, word: Any, n: Any) -> Any:
    """floor(word * n / 2^64), which makes 64 random bits an integer below n. Numba has no 128-bit product."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow = arguments[0].type
        wide = type(narrow)(128)
        product = builder.mul(builder.zext(arguments[0], wide), builder.zext(arguments[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), narrow)

    return uint64(uint64, uint64), generate


# The ziggurat (Marsaglia and Tsang, 2000) covers exp(-x) with a stack of rectangles of equal area. Pick one, and a
# point x along it. If x is under the next rectangle up, as it is 98 times in 100, it is under the curve too.


def _layer_widths() -> np.ndarray:
    """From the bottom up. The bottom layer is wider by 1, which gives it the area of the tail as well."""
    area = (TAIL_START + 1) * math.exp(-TAIL_START)
    widths = [TAIL_START + 1, TAIL_START]
    while len(widths) < LAYERS:
        top = math.exp(-widths[-1]) + area / widths[-1]
        widths.append(-math.log(top))
    return np.array([*widths, 0.0])


WIDTHS = _layer_widths()
HEIGHTS = np.exp(-WIDTHS)


@compiled(forceinline=True)
def ziggurat_point(word: Any) -> tuple[float, Any, bool]:
    """A point, its layer, and whether it is surely under the curve. If it is, it is what `exponential` gives."""
    layer = word & uint64(LAYERS - 1)
    x = _fraction(word) * WIDTHS[layer]
    return x, layer, x < WIDTHS[layer + uint64(1)]


@compiled(forceinline=True)
def _is_under_curve(x: float, layer: Any, u: float) -> bool:
    """Whether the point at x, and at the fraction u of its layer's height, is under exp(-x)."""
    above = layer + uint64(1)
    height = HEIGHTS[layer] + u * (HEIGHTS[above] - HEIGHTS[layer])
    inset = WIDTHS[layer] - x
    # The curve is convex, so its tangent and its chord decide nearly every case.
    if height < HEIGHTS[layer] * (1 + inset):
        return True
    if u * (WIDTHS[layer] - WIDTHS[above]) > inset:
        return False
    # exp(inset) by its series. A call to exp, however rare, would make the caller keep its variables in memory.
    growth = 1.0
    for k in range(SERIES_TERMS, 0, -1):
        growth = 1 + growth * inset * (1 / k)
    return height < HEIGHTS[layer] * growth


@compiled(forceinline=True)
def exponential(state: State) -> tuple[float, State]:
    """An exponential random number with mean 1, by the ziggurat method, and the generator's next state."""
    offset = 0.0
    while True:
        word, state = bits(state)
        x, layer, is_sure = ziggurat_point(word)
        if is_sure:
            return offset + x, state
        if layer == 0:
            offset += TAIL_START  # the tail is the same law again, moved along
        else:
            u, state = uniform(state)
            if _is_under_curve(x, layer, u):
                return offset + x, state
