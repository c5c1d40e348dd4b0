"""What a run asks for beyond one minimum in real variables."""

from typing import NamedTuple

from libre_jax._core.lattice import Lattice


class Scope(NamedTuple):
    """It is static, so a run compiles only what it asks for."""

    lattice: Lattice | None = None
    batch: int = 0
    """How many new points each round has; 0 for as many as there happen to be."""
    trusted: int = 0
    """How many of the guesses get a whole descent, which begins with short steps."""
    minima: int = 0
    """How many to list."""
    polishes: bool = False
    """Whether a descent goes on while it could enter that list."""
