"""Any problems as a program that prints a few significant digits would report them."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from libre_jax._inputs.bounds import as_space
from libre_jax._inputs.checks import whole_number
from libre_jax._studies.tasks.families.plain import Plain, margin_of, targets_of
from libre_jax._studies.tasks.families.rounding import Printed, constraint_limits, significant
from libre_jax.problems._set import ProblemSet

_MOST_DIGITS = 15
"""A float64 holds no more."""
_FIT_ACCURACY = 0.01
"""A printed regression is solved within this share of its least sum of squares, plus rounding."""


def printed(problems: Any, digits: int) -> Any:
    """Round the outputs of a `ProblemSet` or of a list of problems, and loosen their goals."""
    digits = whole_number("digits", digits, 1, _MOST_DIGITS)
    if isinstance(problems, ProblemSet):
        return _traced(problems, digits)
    return [_plain(problem, digits) for problem in problems]


def _limits(problem: Any) -> dict[str, Any]:
    box, space = as_space(problem.bounds)
    return constraint_limits(problem(space.point(box.from_unit(np.full(box.dimension, 0.5), np))))


def _plain(problem: Plain, digits: int) -> Plain:
    fun = partial(
        Printed(problem.fun, digits, problem.data), limits=cache(lambda: _limits(problem))
    )
    if (minimum := problem.minimum) is None:
        return replace(problem, fun=fun)
    if problem.data is None:
        # With few digits, no printed value might come near the true minimum.
        minimum, margin = float(significant(minimum, digits)), margin_of(problem, printed=True)
    else:
        margin = _FIT_ACCURACY * minimum + np.sum((10.0 ** (1 - digits) * problem.data) ** 2)
    targets = targets_of(problem, printed=True)
    return replace(problem, fun=fun, minimum=minimum, margin=margin, targets=targets)


def _traced(problems: ProblemSet, digits: int) -> ProblemSet:
    flat, limits = problems[:], {}
    if _limits(flat[0]):
        limits = jax.tree.map(lambda *rows: np.stack(rows), *map(_limits, flat))
    return ProblemSet(
        Printed(flat.fun, digits),
        flat.bounds if isinstance(flat[0].bounds, np.ndarray) else flat[0].bounds,
        (limits, *flat.args),
        in_axes=(0 if limits else None, *flat.in_axes),
        minimizers=flat.minimizers,
        delta=flat.delta,
        minima=None if flat.minima is None else significant(flat.minima, digits),
        reference=flat.reference,
        properties=flat.properties,
    )
