"""An algorithm is a partition and three strategies."""

import equinox as eqx
from jaxtyping import Array, Float

from libre_jax.partitions._base import Partition
from libre_jax.strategies import Bound, Estimate, Selection


class Algorithm(eqx.Module):
    partition: Partition
    lipschitz: Estimate
    bound: Bound
    selection: Selection
    alpha: Float[Array, ""]
