"""The random numbers behind the GKLS functions: Knuth's lagged Fibonacci generator.

The seeding is the one from before 2002. Published trial counts hold only for this exact stream.
"""

from functools import lru_cache

import numpy as np
from jaxtyping import UInt64

_LONG_LAG, _SHORT_LAG, _BLOCK = 100, 37, 1009
_MODULUS = 1 << 52
_ONE = np.uint64(1)


class Stream:
    """Numbers in [0, 1), dealt in blocks. Sums wrap at 2**64, which the modulus divides."""

    def __init__(self, seed: int) -> None:
        self._lagged = _seeded(seed)
        self._block: list[float] = []

    def new_block(self) -> None:
        x = np.concatenate([self._lagged, np.empty(_BLOCK, np.uint64)])
        for start in range(_LONG_LAG, len(x), _SHORT_LAG):
            end = min(start + _SHORT_LAG, len(x))
            x[start:end] = (
                x[start - _LONG_LAG : end - _LONG_LAG] + x[start - _SHORT_LAG : end - _SHORT_LAG]
            )
        self._lagged = x[_BLOCK:]
        self._block = (x[:_BLOCK] % np.uint64(_MODULUS) / _MODULUS)[::-1].tolist()

    def draw(self) -> float:
        if not self._block:
            self.new_block()
        return self._block.pop()


@lru_cache(maxsize=1024)
def _seeded(seed: int) -> UInt64[np.ndarray, " 100"]:
    u = np.zeros(199, np.uint64)
    s = 2 * (seed + 2)
    for j in range(_LONG_LAG):
        u[j] = s
        s = 2 * s if 2 * s < _MODULUS else 2 * s - (_MODULUS - 2)
    u[1] += _ONE
    for bit in range(seed.bit_length() + 69):
        u[2::2] = u[1:100].copy()
        u[1:136:2] = u[198:63:-2] & ~_ONE
        # The upper part feeds the lower one, so it is folded in first.
        for start, end in ((163, 199), (100, 163)):
            odd = u[start:end] * (u[start:end] & _ONE)
            u[start - 63 : end - 63] += odd
            u[start - 100 : end - 100] += odd
        if seed >> bit & 1:
            u[1:101] = u[:100].copy()
            u[0] = u[100]
            u[37:38] += u[100] * (u[100] & _ONE)
    return np.roll(u[:_LONG_LAG], -_SHORT_LAG)
