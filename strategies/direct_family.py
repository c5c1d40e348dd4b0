"""Twelve DIRECT-type algorithms: four partitions crossed with three selections.

They are from L. Stripinis and R. Paulavičius, "An empirical study of various candidate selection
and partitioning techniques in the DIRECT framework", Journal of Global Optimization,
doi:10.1007/s10898-022-01185-5. `algorithm("1-DBDP-IO")` returns one by its published name.

The partitions are the catalogue's. These selections are plainer than its own, and faster: they
break ties by a box's age, where the study gives one child its parent's place.
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

import libre_jax as lj
from libre_jax.partitions import Partition
from libre_jax.strategies import Candidates, Selection, Supported


class ImprovedOriginal(Selection):
    """IO: the lower convex hull, from the group that could gain `epsilon` with the least slope."""

    epsilon: Float[Array, ""] | float = 1e-4

    divides_ties = False

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        least, valid = candidates.bound.min(), candidates.valid
        gain = jnp.maximum(self.epsilon * jnp.abs(least), 1e-8)
        slopes = jnp.where(valid, (candidates.bound - least + gain) / candidates.diameter, jnp.inf)
        valid &= jnp.arange(len(valid)) >= jnp.argmin(slopes)
        bound = jnp.where(valid, candidates.bound, jnp.inf)
        return Supported()(replace(candidates, bound=bound, valid=valid))


class ImprovedAggressive(Selection):
    """IA: every group.

    The study keeps to the 50 d largest groups. There are never as many here, because no box is
    divided once it is below 2^-40 across.
    """

    divides_ties = False
    prefers_newest = True

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        return candidates.valid


class GlobalPareto(Selection):
    """GL as the study's counts have it: every group that is strictly below all larger groups."""

    divides_ties = False
    prefers_newest = True

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        from_here_on = lax.associative_scan(jnp.minimum, candidates.bound, reverse=True)
        return candidates.bound < jnp.append(from_here_on[1:], jnp.inf)


def _partition(name: str) -> Partition:
    return lj.catalogue[f"{name}-IO"](exact_vertices=True).partition_rule  # type: ignore[return-value]


PARTITIONS = {name: partial(_partition, name) for name in ("N-DTC", "1-DTC", "1-DBDP", "1-DTDV")}
AllSidesTrisected, OneSideTrisected, _, VerticesTrisected = PARTITIONS.values()
SELECTIONS = {"IO": ImprovedOriginal, "IA": ImprovedAggressive, "GL": GlobalPareto}
NAMES = [f"{partition}-{selection}" for partition in PARTITIONS for selection in SELECTIONS]


def algorithm(name: str) -> lj.Algorithm:
    """One of the twelve `NAMES`."""
    if name not in NAMES:
        raise ValueError(f"There is no algorithm {name!r}. Take one of {', '.join(NAMES)}.")
    rule = name.rpartition("-")[2]
    # Only this epsilon gives the counts that were published for 1-DTC-IO.
    selection = ImprovedOriginal(1e-2) if name == "1-DTC-IO" else SELECTIONS[rule]()
    return replace(lj.catalogue[name](exact_vertices=True), selection=selection)


def member(variant: str) -> lj.Algorithm:
    """As `algorithm`, for experiment files, in which the key `name` is taken."""
    return algorithm(variant)
