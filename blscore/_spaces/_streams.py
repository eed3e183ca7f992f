"""Random streams that can be entered at any position."""

import numpy as np

from .. import _arguments
from .._arguments import Seed

# Odd strides: generator states a large power of two apart would share their low bits.
_ROUND_STRIDE = 0x9E3779B97F4A7C15F39CC0605CEDC835
STRETCH = 0x9E3779B97F4B  # room for a candidate that takes an unknown number of values


def draw_key(rng: Seed) -> int:
    """The 128 bits behind all of a design's randomness."""
    high, low = _arguments.generator(rng).bit_generator.random_raw(2).tolist()
    return high << 64 | low


class Stream:
    """The random numbers of one round. Whoever reads a position gets the same values."""

    def __init__(self, key: int, round_number: int) -> None:
        # DXSM, unlike plain PCG64, shows no correlation between far-apart stretches.
        self._bits = np.random.PCG64DXSM(key)
        if round_number:
            self._bits.advance(round_number * _ROUND_STRIDE % 2**128)
        self._origin = self._bits.state
        self._generator = np.random.Generator(self._bits)

    def at(self, position: int) -> np.random.Generator:
        """The generator, moved to `position`; a uniform number takes one step."""
        self._bits.state = self._origin
        if position:
            self._bits.advance(position)
        return self._generator
