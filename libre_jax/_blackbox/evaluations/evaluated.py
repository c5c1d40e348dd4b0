"""What a Python objective returned, as checked numbers."""

import base64
from dataclasses import fields
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from libre_jax._core.outcome import Derivatives, Outcome, OutcomeShape
from libre_jax._core.values import ceiling
from libre_jax._inputs.outcomes import flattened, refuse_too_large

Values = tuple[float, ...]
_CEILING = ceiling(np.dtype(float))
_NOTHING = np.empty(0)


class Evaluation(NamedTuple):
    """One trial's outcome. A lone NaN or inf stands for all objectives, and for all the rest."""

    values: Values
    le: Values = ()
    eq: Values = ()
    residuals: Float[np.ndarray, " residuals"] = _NOTHING
    derivatives: Float[np.ndarray, " derived*n"] = _NOTHING

    @property
    def is_bare_failure(self) -> bool:
        return not (is_finite(self.values) or self.le or self.eq)

    @property
    def is_number(self) -> bool:
        """Whether the outcome is a bare number, which needs no further checks."""
        return (
            len(self.values) == 1
            and not (self.le or self.eq)
            and self.residuals is self.derivatives
        )

    @property
    def numbers(self) -> Float[np.ndarray, " size"]:
        return np.concatenate([self.values, self.le, self.eq, self.residuals])

    def form(self, variables: int) -> OutcomeShape:
        form = OutcomeShape(len(self.values), len(self.le), len(self.eq), len(self.residuals))
        return form.given(len(self.derivatives) // variables)

    def record(self, notes: dict[str, Any] | None = None) -> list[Any]:
        """As JSON data. Long arrays are text that holds their bytes."""
        rest: dict[str, Any] = {"le": list(self.le), "eq": list(self.eq), **(notes or {})}
        for name in ("residuals", "derivatives"):
            rest[name] = base64.b64encode(getattr(self, name).astype("<f8").tobytes()).decode()
        rest = {name: content for name, content in rest.items() if content}
        return [list(self.values), rest] if rest else [list(self.values)]

    @classmethod
    def from_record(cls, values: list[float], rest: dict[str, Any] | None = None) -> Self:
        if not rest or rest.keys().isdisjoint(("le", "eq", "residuals", "derivatives")):
            return cls(tuple(values))
        long = (rest.get(name, "") for name in ("residuals", "derivatives"))
        residuals, derivatives = (np.frombuffer(base64.b64decode(text), "<f8") for text in long)
        le, eq = (tuple(rest.get(name, ())) for name in ("le", "eq"))
        return cls(tuple(values), le, eq, residuals, derivatives)


class Expected(NamedTuple):
    """What a run's outcomes must be like, as far as the trials so far tell."""

    objectives: int | None
    form: OutcomeShape | None = None
    settled: bool = False
    """Whether a trial has succeeded. A failed trial tells only the number of constraints."""

    def after(
        self, evaluation: Evaluation, x: Float[np.ndarray, " n"], known: bool = False
    ) -> "Expected":
        """What is expected once `evaluation` is in. Raises if its form differs from earlier ones.

        A `known` evaluation may lack residuals and derivatives.
        """
        if self == NUMBERS and evaluation.is_number:
            return self
        if evaluation.is_bare_failure:
            if len(evaluation.values) == 1 or len(evaluation.values) == self.objectives:
                return self
            if self.objectives is None:
                return self._replace(objectives=len(evaluation.values))
        form, succeeded = evaluation.form(len(x)), is_finite(evaluation.values)
        has_details = succeeded and not (known and not form.residuals and not form.derived)
        if form == self.form and self.settled:
            return self
        objectives = form.objectives if succeeded or form.objectives > 1 else self.objectives
        if self.objectives not in (None, objectives):
            hint = " For several objectives, call minimize_pareto." * (self.objectives == 1)
            raise ValueError(
                f"At x = {x.tolist()} the objective's value is {list(evaluation.values)}: "
                f"{objectives} numbers where there must be {self.objectives}.{hint}"
            )
        complete = has_details and self.settled
        for name in ("le", "eq", "residuals", "derivatives")[: 4 if complete else 2]:
            if self.form is not None and (now := getattr(form, name)) != (
                was := getattr(self.form, name)
            ):
                change = f"{name} has length {now}, and it had length {was}"
                if isinstance(now, Derivatives):
                    change = f"gradient is for {_SUBJECTS[now]}, and it was for {_SUBJECTS[was]}"
                raise ValueError(
                    f"At x = {x.tolist()} the outcome's {change} before. Return the same fields "
                    "and lengths each time, also in `known`, and for a failed evaluation NaN."
                )
        if self.settled:
            return self
        refuse_too_large(form, len(x))
        return Expected(objectives, form._replace(objectives=objectives or 1), has_details)


NUMBERS = Expected(1, OutcomeShape(), True)
_SUBJECTS = {Derivatives.NONE: "nothing", Derivatives.VALUE: "the value", Derivatives.ALL: "all"}


def is_finite(values: Values) -> bool:
    if len(values) == 1:
        return -np.inf < values[0] < _CEILING
    return all(-np.inf < value < _CEILING for value in values)


def as_evaluation(returned: Any, x: Float[np.ndarray, " n"]) -> Evaluation:
    if isinstance(returned, float):
        return Evaluation((float(returned),))
    try:
        with np.errstate(all="ignore"):
            found, derivatives = flattened(returned, len(x), as_floats, np)
    except (TypeError, ValueError) as error:
        raise type(error)(f"At x = {x.tolist()}: {error}") from None
    values, le, eq = (tuple(found[name].tolist()) for name in ("value", "le", "eq"))
    if not is_finite(le + eq):
        return Evaluation((np.nan,))
    if not is_finite(values):
        return Evaluation(values, le, eq)
    return Evaluation(values, le, eq, found["residuals"], np.concatenate([[], *derivatives], None))


def one_for_each(returned: Any, count: int) -> list[Any] | None:
    """A result for each point, from a sequence or an `Outcome` of rows; None if not `count`."""
    if not isinstance(returned, Outcome):
        if not np.iterable(returned) or isinstance(returned, str):
            return [returned] if count == 1 else None
        entries = list(np.asanyarray(returned) if hasattr(returned, "devices") else returned)
        return entries if len(entries) == count else None
    columns = {}
    for field in fields(returned):
        if (given := getattr(returned, field.name)) is None:
            continue
        if isinstance(given, list | tuple) and any(np.ndim(entry) for entry in given):
            raise ValueError(
                f"For several points, the Outcome's {field.name} is a list of arrays, which could "
                "be its rows or its columns. Give one array with a row for each point, as "
                "numpy.column_stack makes, or a list with an Outcome for each point."
            )
        column: list[Any] | None
        if isinstance(given, dict):
            parts: Any = {name: one_for_each(part, count) for name, part in given.items()}
            if None in parts.values():
                return None
            column = [{name: part[i] for name, part in parts.items()} for i in range(count)]
        elif (
            column := [given] * count if np.isscalar(given) else one_for_each(given, count)
        ) is None:
            return None
        columns[field.name] = column
    return [Outcome(**{name: column[i] for name, column in columns.items()}) for i in range(count)]


def as_floats(numbers: Any) -> Float[np.ndarray, "..."]:
    """A copy, since a simulation may reuse its arrays. What is masked is NaN."""
    if isinstance(numbers, list | tuple):
        numbers = [as_floats(n) if np.ma.isMaskedArray(n) else n for n in numbers]
    array = np.asanyarray(numbers)
    if array.dtype.kind not in "biufO" or (
        array.dtype.kind == "O" and any(isinstance(entry, str | None) for entry in array.flat)
    ):
        raise TypeError
    return np.asarray(np.ma.filled(array.astype(float), np.nan))
