"""What a run asks of the engine beyond one minimum in real variables."""

from typing import NamedTuple

from libre_jax._core.lattice import Lattice


class RunFeatures(NamedTuple):
    """These are static, so a run compiles only what it asks for.

    Attributes:
        lattice: The variables, if any is an integer or a choice.
        batch: How many new points each round has; 0 for as many as there happen to be.
        trusted: How many of the guesses get a descent that is never given up.
        minima: How many minima the result lists.
        polishes: Whether a descent goes on for as long as it could enter that list.
    """

    lattice: Lattice | None = None
    batch: int = 0
    trusted: int = 0
    minima: int = 0
    polishes: bool = False

    @property
    def points_for_searches(self) -> int:
        """The searches' points in each round. An eighth is left to the divisions."""
        return self.batch - max(self.batch // 8, 1)
