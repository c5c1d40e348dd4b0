"""What a result knows of the sweep that made it: each run's labels, course and replay."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from libre_jax._core.ragged import Ragged
from libre_jax._engine.plan import Plan
from libre_jax._inputs.fields import are_whole

_TAKEN = {"algorithm", "member", "problem", "name", "success", "status", "fun", "x", "lipschitz"}
"""Columns of a data frame, whose names no setting may take."""


@dataclass
class Origin:
    """Runs are numbered through all axes: members of a list, settings, and problems."""

    axes: dict[str, int]
    """The length of each axis of the whole result, by its name."""
    algorithms: Sequence[Any]
    """Each member as it was given, or its plan if none was."""
    plans: Sequence[Plan]
    is_list: bool
    settings: tuple[int, ...]
    """The shape of each member's settings."""
    names: list[str] | None
    properties: list[str] | None
    minima: Float[np.ndarray, " problems"] | None
    reference: Float[np.ndarray, " m"] | None
    dimension: int
    budget: int
    has_stop: bool
    nfev: Int[np.ndarray, " runs"]
    courses: Ragged | None
    replay: Callable[[int], Iterator[Any]] | None
    problems: bytes
    """A digest that tells sets of problems apart."""

    def __getstate__(self) -> dict[str, Any]:
        """The objective may not pickle, so it stays behind."""
        return vars(self) | {"replay": None}

    def member_of(self, runs: Any) -> Int[np.ndarray, "..."]:
        return runs // (len(self.nfev) // len(self.plans))

    def problem_of(self, runs: Any) -> Int[np.ndarray, "..."]:
        return runs % self.problem_count

    @property
    def problem_count(self) -> int:
        return len(self.nfev) // len(self.plans) // int(np.prod(self.settings))

    def setting_of(self, name: str, runs: Any) -> np.ndarray:
        """NaN for the members that have no such setting."""
        each = [np.broadcast_to(own.get(name, np.nan), self.settings) for own in self.numbers]
        return np.ravel(each)[runs // (len(self.nfev) // np.size(each))]

    @cached_property
    def numbers(self) -> list[dict[str, np.ndarray]]:
        return list(map(numbers_in, self.algorithms))


def varying(members: Sequence[dict[str, np.ndarray]]) -> list[str]:
    """The settings that are batches, or that differ between the members that have them."""
    names = dict.fromkeys(name for own in members for name in own)
    values = {name: [own[name] for own in members if name in own] for name in names}
    return [
        n for n, each in values.items() if any(map(np.ndim, each)) or np.ptp(np.hstack(each) * 1.0)
    ]


def numbers_in(algorithm: Any) -> dict[str, np.ndarray]:
    """An algorithm's settings, each by its field's name, or by its path where that is ambiguous."""
    found = []
    pairs = zip(jax.tree.leaves_with_path(algorithm), are_whole(algorithm), strict=True)
    for (path, leaf), is_whole in pairs:
        if not is_whole and np.asarray(leaf).dtype.kind in "biuf":
            full = jax.tree_util.keystr(path)[1:].replace("partition.rule.", "partition.")
            given = re.fullmatch(r"settings\[(\d+)\]\[1\]", full)
            full = algorithm.settings[int(given[1])][0] if given else full
            found.append((full if given else full.rpartition(".")[2], full, np.asarray(leaf)))
    counts = Counter([*_TAKEN, *(short for short, *_ in found)])
    return {short if counts[short] == 1 or short == full else full: a for short, full, a in found}


def axes_of(
    algorithms: Sequence[Any], is_list: bool, settings: tuple[int, ...], problems: tuple[int, ...]
) -> dict[str, int]:
    """An axis of settings is named after the one setting that differs all along it."""
    axes = {"member": len(algorithms)} if is_list else {}
    batches = {n: a for n, a in numbers_in(algorithms[0]).items() if a.ndim} if settings else {}
    for place, length in enumerate(settings, -len(settings)):
        along = [n for n, a in batches.items() if a.ndim >= -place and a.shape[place] == length]
        is_own = len(along) == 1 and np.unique(a := batches[along[0]]).size == a.size == length
        name = along[0] if is_own and along[0] not in axes else "setting"
        axes[name if name not in axes else f"setting_{len(axes)}"] = length
    several = len(problems) > 1
    return axes | {f"problem_{i}" if several else "problem": n for i, n in enumerate(problems)}
