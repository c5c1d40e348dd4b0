"""The selection of aggressive DIRECT."""

from jaxtyping import Array, Bool, Float

from libre_jax.strategies import Candidates, Selection


class Aggressive(Selection):
    """The best cell of every size down to `smallest`, and always that of the largest."""

    smallest: Float[Array, ""] | float = 1e-4

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        diameter, valid = candidates.diameter, candidates.valid
        largest = diameter.max(where=valid, initial=0)
        return valid & ((diameter >= self.smallest) | (diameter == largest))
