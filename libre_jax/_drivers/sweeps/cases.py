"""The cases of a sweep: each setting of the algorithm with each problem."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from libre_jax._drivers.case import Case
from libre_jax._engine.state import Setup
from libre_jax._inputs.fields import by_setting, shape_of_settings
from libre_jax._inputs.traceable import Traceable, is_traced


class Cases:
    """Case `s * problems + p` is setting `s` on problem `p`."""

    def __init__(
        self, shape: tuple[int, ...], args: tuple[Any, ...], setups: Sequence[Setup]
    ) -> None:
        """The setups differ only in their plans' arrays, and each adds its settings to the rest.

        They have the problems' `shape`, and `args` has one axis for all problems.
        """
        setup, self._problems = setups[0], math.prod(shape)
        self.settings = shape_of_settings(setup.plan)
        self._count = len(setups) * math.prod(self.settings) * self._problems
        plan = jax.tree.map(
            lambda *leaves: np.concatenate(leaves) if is_traced(leaves[0]) else leaves[0],
            *(by_setting(each.plan) for each in setups),
        )
        max_evals, tolerance = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, self._problems), (setup.max_evals, setup.tolerance)
        )
        domain, stops, guesses = jax.tree.map(
            lambda a: a.reshape(-1, *a.shape[len(shape) :]),
            (setup.domain, setup.stops, setup.guesses),
        )
        setup = Setup(domain, plan, stops, max_evals, tolerance, guesses, setup.features)
        self._structure: Any
        self._arrays, self._structure = jax.tree.flatten(
            Case(Traceable.of(setup), Traceable.of(args))
        )
        self._by_setting = {id(leaf) for leaf in jax.tree.leaves(plan)}

    def __len__(self) -> int:
        return self._count

    def by_problem(self) -> list[int]:
        """All numbers, with each problem's together, so that lanes tend to share a formula."""
        return np.arange(len(self)).reshape(-1, self._problems).T.ravel().tolist()

    def stacked(self, numbers: Int[np.ndarray | np.integer, " *k"]) -> Case:
        setting, problem = np.divmod(numbers, self._problems)
        return self._structure.unflatten(
            array[setting if id(array) in self._by_setting else problem] for array in self._arrays
        )
