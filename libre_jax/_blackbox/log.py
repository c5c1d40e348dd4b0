"""Every evaluation of a run, by point."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.journal import Appender, Record
from libre_jax._core.values import MOST_OBJECTIVES, ceiling

Values = tuple[float, ...]
_CEILING = ceiling(np.dtype(float))


class Ranked(NamedTuple):
    """Sorts by value, and then by age."""

    value: float
    number: int
    key: bytes


class EvaluationLog:
    """Points are known by their bytes, and kept in the order of asking, not of telling."""

    def __init__(self, variables: int, objectives: int | None) -> None:
        self.variables = variables
        self.objectives = objectives
        """Unknown until a trial has given more than a lone NaN or inf."""
        self.values: dict[bytes, Values | None] = {}
        self.waiting: dict[bytes, int] = {}
        """Asked for and not told, with their numbers."""
        self.restored: dict[bytes, Values] = {}
        """From a checkpoint, and not yet asked for again."""
        self.best: Ranked | None = None
        self.failures = 0
        self.appender: Appender | None = None

    def __len__(self) -> int:
        return len(self.values) + len(self.restored) - len(self.waiting)

    def ask(self, key: bytes) -> None:
        self.values[key] = known = self.restored.pop(key, None)
        if known is None:
            self.waiting[key] = len(self.values)
        else:
            self._rank(key, known, len(self.values))

    def tell(self, key: bytes, values: Values) -> None:
        if self.appender is not None:
            self.appender.add((np.frombuffer(key).tolist(), list(values)))
        self._count(values)
        self.values[key] = values
        self._rank(key, values, self.waiting.pop(key))

    def restore(self, records: list[Record]) -> None:
        for x, values in records:
            self.restored[np.array(x, float).tobytes()] = tuple(values)
            self._count(tuple(values))

    def records(self) -> Iterator[Record]:
        return (
            (np.frombuffer(key).tolist(), list(values)) for key, values in self._known().items()
        )

    def history(self) -> tuple[Float[np.ndarray, "trials n"], Float[np.ndarray, "trials m"]]:
        known = self._known()
        return self.points(list(known)), self.table(list(known.values()))

    def points(self, keys: list[bytes]) -> Float[np.ndarray, "k n"]:
        return np.frombuffer(b"".join(keys)).reshape(-1, self.variables).copy()

    def table(self, rows: list[Values]) -> Float[np.ndarray, "k m"]:
        """A lone value stands for all objectives."""
        count = self.objectives or 1
        return np.array([row if len(row) == count else row * count for row in rows]).reshape(
            -1, count
        )

    def _known(self) -> dict[bytes, Values]:
        return {
            key: values for key, values in self.values.items() if values is not None
        } | self.restored

    def _count(self, values: Values) -> None:
        self.failures += not is_finite(values)
        self.objectives = self.objectives or objectives_in(values)

    def _rank(self, key: bytes, values: Values, number: int) -> None:
        if is_finite(values) and (self.best is None or Ranked(values[0], number, key) < self.best):
            self.best = Ranked(values[0], number, key)


def is_finite(values: Values) -> bool:
    if len(values) == 1:
        return -np.inf < values[0] < _CEILING
    return all(-np.inf < value < _CEILING for value in values)


def objectives_in(values: Values) -> int | None:
    return len(values) if len(values) > 1 or is_finite(values) else None


def as_values(value: Any, x: Float[np.ndarray, " n"], objectives: int | None) -> Values:
    """The numbers in what the objective returned at `x`."""
    if isinstance(value, float) and objectives == 1:
        return (float(value),)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or any(
            isinstance(entry, str | None) for entry in array.flat
        ):
            raise TypeError
        if not 0 < array.size <= MOST_OBJECTIVES or array.squeeze().ndim > 1:
            raise TypeError
        values = tuple(map(float, array.flat))
    except (TypeError, ValueError, OverflowError):
        raise TypeError(
            f"At x = {x.tolist()} the objective's value is {value!r}. It must be a real number, or "
            f"one for each of up to {MOST_OBJECTIVES} objectives. For a failed "
            "evaluation, give NaN."
        ) from None
    if objectives and objectives_in(values) not in (None, objectives):
        hint = " For several objectives, call minimize_pareto." if objectives == 1 else ""
        raise ValueError(
            f"At x = {x.tolist()} the objective's value is {value!r}: {len(values)} numbers where "
            f"there must be {objectives}.{hint}"
        )
    return values
