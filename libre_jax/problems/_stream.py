"""The random numbers behind the GKLS functions: Knuth's lagged Fibonacci generator.

The seeding is the one from before 2002. Published trial counts hold only for this exact stream.
"""

from functools import lru_cache

import numpy as np
from jaxtyping import UInt64

_LONG_LAG, _SHORT_LAG, _BLOCK = 100, 37, 1009
_SEEDS = 128
_MODULUS = 1 << 52
_ONE = np.uint64(1)


class Stream:
    """Numbers in [0, 1), dealt in blocks. Sums wrap at 2**64, which the modulus divides."""

    def __init__(self, seed: int) -> None:
        # A block, and then the numbers that the next one starts from.
        first = _seeded(seed // _SEEDS)[:, seed % _SEEDS]
        x = self._numbers = np.concatenate([np.zeros(_BLOCK, np.uint64), first])
        self._drawn = _BLOCK
        self._sums = [
            (x[start - _LONG_LAG :][: len(out)], x[start - _SHORT_LAG :][: len(out)], out)
            for start in range(_LONG_LAG, len(x), _SHORT_LAG)
            for out in [x[start : start + _SHORT_LAG]]
        ]

    def new_block(self) -> None:
        self._numbers[:_LONG_LAG], self._drawn = self._numbers[_BLOCK:], 0
        for far, near, out in self._sums:
            np.add(far, near, out)

    def draw(self) -> float:
        if self._drawn == _BLOCK:
            self.new_block()
        self._drawn += 1
        return int(self._numbers[self._drawn - 1]) % _MODULUS / _MODULUS


@lru_cache(maxsize=32)
def _seeded(batch: int) -> UInt64[np.ndarray, "100 seeds"]:
    """The first numbers for a batch of seeds. Past batch 0, they have equally many bits."""
    seeds = np.arange(batch * _SEEDS, (batch + 1) * _SEEDS, dtype=np.uint64)
    u = np.zeros((199, _SEEDS), np.uint64)
    s = 2 * (seeds + 2)
    for j in range(_LONG_LAG):
        u[j] = s
        s = np.where(2 * s < _MODULUS, 2 * s, 2 * s - (_MODULUS - 2))
    u[1] += _ONE
    for bit in range(int(seeds[0]).bit_length() + 69):
        u[2::2] = u[1:100].copy()
        u[1:136:2] = u[198:63:-2] & ~_ONE
        # The upper part feeds the lower one, so it is folded in first.
        for start, end in ((163, 199), (100, 163)):
            odd = u[start:end] * (u[start:end] & _ONE)
            u[start - 63 : end - 63] += odd
            u[start - 100 : end - 100] += odd
        has_bit = (seeds >> bit & _ONE) == 1
        shifted = np.roll(u[:_LONG_LAG, has_bit], 1, axis=0)
        shifted[37] += shifted[0] * (shifted[0] & _ONE)
        u[:_LONG_LAG, has_bit] = shifted
    return np.roll(u[:_LONG_LAG], -_SHORT_LAG, axis=0)
