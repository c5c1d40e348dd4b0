"""Trials that were run a little beside the points that were asked for, as a lab rounds them."""

import numpy as np
from jaxtyping import Float

_STEPS = np.outer(10.0 ** np.arange(-12, 13), [1, 2, 2.5, 5]).ravel()
_CONVINCING = 3
"""A variable is taken to be rounded once it has been moved this many times."""


class Rounding:
    """It learns the grid of each variable, so that no later point rounds to an earlier trial."""

    def __init__(self, variables: int) -> None:
        self.moved: dict[bytes, bytes] = {}
        """From a point that was asked for to the one that was run."""
        self._steps = np.zeros(variables)
        self._divides_all = np.ones((variables, len(_STEPS)), bool)
        self._longest, self._times_moved = np.zeros(variables), np.zeros(variables, int)

    def real(self, key: bytes) -> bytes:
        return self.moved.get(key, key)

    def pairs(self) -> tuple[Float[np.ndarray, "k n"], Float[np.ndarray, "k n"]]:
        asked, run = (
            np.frombuffer(b"".join(keys)).reshape(-1, len(self._steps))
            for keys in (self.moved, self.moved.values())
        )
        return asked, run

    def add(self, asked: bytes, run: bytes) -> None:
        """Note a move, and take each variable's grid step as the finest that explains its moves."""
        self.moved[asked] = run
        moves = np.abs(np.frombuffer(run) - np.frombuffer(asked))
        multiples = np.frombuffer(run)[:, None] / _STEPS
        self._divides_all &= np.abs(multiples - multiples.round()) < 1e-6
        self._longest = np.maximum(self._longest, moves)
        self._times_moved += moves > 0
        longest = self._longest[:, None]
        fits = self._divides_all & (2 * longest * (1 - 1e-9) <= _STEPS) & (200 * longest >= _STEPS)
        is_known = fits.any(axis=1) & (self._times_moved >= _CONVINCING)
        self._steps = np.where(is_known, _STEPS[fits.argmax(axis=1)], 0)

    def explains(self, asked: Float[np.ndarray, " n"], run: Float[np.ndarray, " n"]) -> bool:
        """Whether a move is short enough, judged by earlier moves, to be rounding and no slip."""
        return bool(np.abs(run - asked).max() <= 4 * self._longest.max())

    def snapped(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Where the trial was run, or would be."""
        if x.tobytes() not in self.moved:
            # Going through the decimal digits gives the very number that a user would type.
            pairs = zip(x.tolist(), self._steps.tolist(), strict=True)
            x = np.array([float(f"{np.rint(v / s) * s:.14g}") if s else v for v, s in pairs]) + 0.0
        return np.frombuffer(self.real(x.tobytes()))
