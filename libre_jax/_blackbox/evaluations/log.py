"""Every evaluation of a run, by point."""

import os
import weakref
from collections.abc import Iterable, Iterator
from itertools import chain, count
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.checkpoints.journal import Appender, Record
from libre_jax._blackbox.evaluations.evaluated import (
    NUMBERS,
    Evaluation,
    Expected,
    Values,
    as_evaluation,
    is_finite,
)
from libre_jax._blackbox.evaluations.rounding import Rounding

_IN_MEMORY = 1 << 24
"""Residuals and derivatives move to a temporary file once they take this many bytes."""


class Ranked(NamedTuple):
    """Sorts by value, and then by age."""

    value: float
    number: int
    key: bytes


class _Spool:
    """Long arrays, which are needed again only when the engine starts over."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._places: dict[bytes, tuple[int, int, int]] = {}
        weakref.finalize(self, self._file.close)

    def add(self, key: bytes, residuals: np.ndarray, derivatives: np.ndarray) -> None:
        start = self._file.seek(0, os.SEEK_END)
        size = self._file.write(np.concatenate([residuals, derivatives]).tobytes())
        self._places[key] = start, size, len(residuals)

    def get(self, key: bytes) -> list[np.ndarray]:
        if key not in self._places:
            return []
        start, size, residuals = self._places[key]
        self._file.seek(start)
        return np.split(np.frombuffer(self._file.read(size)), [residuals])


class EvaluationLog:
    """Points are known by their bytes, and kept in the order of asking, not of telling."""

    def __init__(self, variables: int, objectives: int | None) -> None:
        self.variables = variables
        self.expected = Expected(objectives)
        self.values: dict[bytes, Values | None] = {}
        self.waiting: dict[bytes, int] = {}
        """Asked for and not told, with their numbers."""
        self.restored: dict[bytes, Values] = {}
        """From a checkpoint, and not yet asked for again."""
        self.prior: dict[bytes, Values] = {}
        """Results from before this run. They don't count as its trials."""
        self.priors_added = 0
        self.constraints: dict[bytes, tuple[Values, Values]] = {}
        self.best: Ranked | None = None
        """The trial with the lowest value, whether or not it is feasible."""
        self.failures = self.derivatives = 0
        self.appender: Appender | None = None
        self.rounding = Rounding(variables)
        self._notes: dict[bytes, dict[str, Any]] = {}
        """What a checkpoint keeps besides a trial's outcome, in the order of telling."""
        self._spool = _Spool()

    def __len__(self) -> int:
        return len(self.values) + len(self.restored) - len(self.waiting)

    def __contains__(self, key: bytes) -> bool:
        """Whether the point needs no asking."""
        return key in self.values or key in self.prior

    def told(self, key: bytes) -> Values | None:
        return self.values.get(key) or self.prior.get(key)

    def add_prior(self, known: dict[bytes, Evaluation]) -> None:
        """Add earlier results: all, or none after an error. The run's own values are kept."""
        expected = self.expected
        for key, evaluation in known.items():
            expected = expected.after(evaluation, np.frombuffer(key), known=True)
        for key, evaluation in known.items():
            failed_before = key in self.prior and not is_finite(self.prior[key])
            if (key in self.values and key not in self.waiting) or key in self.restored:
                continue
            if key not in self.prior or (failed_before and is_finite(evaluation.values)):
                if self.waiting.pop(key, None) is not None:
                    del self.values[key]
                self.priors_added += 1
                self._keep(key, evaluation, expected)
                self.prior[key] = evaluation.values

    @property
    def objectives(self) -> int | None:
        """Unknown until a trial has given more than a lone NaN or inf."""
        return self.expected.objectives

    def ask(self, key: bytes) -> None:
        self.values[key] = known = self.restored.pop(key, None)
        if known is None:
            self.waiting[key] = len(self.values)
        else:
            self._rank(key, known, len(self.values))

    def ask_new(self, keys: list[bytes], budget: int) -> bool:
        """Ask for all at once, if all are new and the budget pays for them."""
        numbered = dict(zip(keys, count(len(self.values) + 1)))
        if self.prior or self.restored or len(self.values) + len(keys) > budget:
            return False
        if len(numbered) < len(keys) or not self.values.keys().isdisjoint(keys):
            return False
        self.values |= dict.fromkeys(keys)
        self.waiting |= numbered
        return True

    def forget_waiting(self) -> None:
        """Drop the points that were asked for and never evaluated."""
        for key in self.waiting:
            del self.values[key]
        self.waiting.clear()

    def move(self, asked: bytes, run: bytes) -> dict[str, Any]:
        """A waiting point gives way to the one that was run. Returns the notes to tell it with."""
        number = self.waiting.pop(asked)
        del self.values[asked]
        self.values[run], self.waiting[run] = None, number
        self.rounding.add(asked, run)
        return {"asked": np.frombuffer(asked).tolist()}

    def tell(self, key: bytes, evaluation: Evaluation, notes: dict[str, Any] | None = None) -> None:
        self.enter(key, evaluation, notes)
        # This comes last, so that the result has the evaluation even if the disk is full.
        self.write(key, evaluation, notes)

    def enter(self, key: bytes, evaluation: Evaluation, notes: dict[str, Any] | None) -> None:
        expected = self.expected.after(evaluation, np.frombuffer(key))
        if notes:
            self._notes[key] = notes
        self._keep(key, evaluation, expected)
        self._count(evaluation)
        self.values[key] = evaluation.values
        self._rank(key, evaluation.values, self.waiting.pop(key))

    def write(self, key: bytes, evaluation: Evaluation, notes: dict[str, Any] | None) -> None:
        if self.appender is not None:
            self.appender.add([np.frombuffer(key).tolist(), *evaluation.record(notes)])

    def tell_returned(self, key: bytes, returned: Any) -> None:
        """Record what the objective returned, with a shortcut for a plain float."""
        if not (isinstance(returned, float) and self.expected == NUMBERS and self.appender is None):
            self.tell(key, as_evaluation(returned, np.frombuffer(key)))
            return
        self.values[key] = values = (float(returned),)
        number = self.waiting.pop(key)
        if not is_finite(values):
            self.failures += 1
        elif self.best is None or values[0] <= self.best.value:
            self._rank(key, values, number)

    def restore(self, records: Iterable[Record]) -> None:
        for point, *content in records:
            x, evaluation = np.array(point, float), Evaluation.from_record(*content)
            if content[1:] and content[1].get("known"):
                self.add_prior({x.tobytes(): evaluation})
                continue
            if content[1:] and "asked" in content[1]:
                self._notes[x.tobytes()] = {"asked": (asked := content[1]["asked"])}
                self.rounding.add(np.array(asked, float).tobytes(), x.tobytes())
            self._keep(x.tobytes(), evaluation, self.expected.after(evaluation, x))
            self._count(evaluation)
            self.restored[x.tobytes()] = evaluation.values

    def evaluation(self, key: bytes) -> Evaluation:
        values = self.told(key) or self.restored[key]
        return Evaluation(values, *self.constraints.get(key, ((), ())), *self._spool.get(key))  # type: ignore[arg-type]

    def records(self) -> Iterator[Record]:
        """All evaluations as records. An asynchronous run's come last, in the order of telling."""
        timed = dict.fromkeys(key for key, notes in self._notes.items() if "clock" in notes)
        for key in [*(key for key in self.prior | self.known() if key not in timed), *timed]:
            notes = {"known": True} if key in self.prior else self._notes.get(key)
            yield [np.frombuffer(key).tolist(), *self.evaluation(key).record(notes)]

    def known(self) -> dict[bytes, Values]:
        told = {key: values for key, values in self.values.items() if values is not None}
        return told | self.restored

    def points(self, keys: Iterable[bytes]) -> Float[np.ndarray, "k n"]:
        return np.frombuffer(b"".join(keys)).reshape(-1, self.variables).copy()

    def table(self, rows: Iterable[Values]) -> Float[np.ndarray, "k m"]:
        """The values as a matrix. A lone value, such as NaN, is repeated for all objectives."""
        width = self.objectives or 1
        numbers = chain.from_iterable(row if len(row) == width else row * width for row in rows)
        return np.fromiter(numbers, float).reshape(-1, width)

    def levels(
        self, keys: list[bytes]
    ) -> tuple[Float[np.ndarray, "k le"], Float[np.ndarray, "k eq"]]:
        """The constraints' values; NaN where there are none."""
        form = self.expected.form
        assert form is not None
        unknown = (np.nan,) * form.le, (np.nan,) * form.eq
        rows = [self.constraints.get(key, unknown) for key in keys]
        le = np.array([le for le, _ in rows]).reshape(len(keys), form.le)
        return le, np.array([eq for _, eq in rows]).reshape(len(keys), form.eq)

    def _keep(self, key: bytes, evaluation: Evaluation, expected: Expected) -> None:
        if len(evaluation.residuals) or len(evaluation.derivatives):
            self._spool.add(key, evaluation.residuals, evaluation.derivatives)
        if evaluation.le or evaluation.eq:
            self.constraints[key] = evaluation.le, evaluation.eq
        self.expected = expected

    def _count(self, evaluation: Evaluation) -> None:
        self.failures += not is_finite(evaluation.values)
        self.derivatives += len(evaluation.derivatives) > 0

    def _rank(self, key: bytes, values: Values, number: int) -> None:
        if is_finite(values) and (self.best is None or (values[0], number, key) < self.best):
            self.best = Ranked(values[0], number, key)
