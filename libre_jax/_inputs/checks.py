"""Checks of what users pass."""

import difflib
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np


def whole_number(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    """Accept an integer, or a float such as 1e6 that is one."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets array sizes, so it can't be traced. Pass a Python integer.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise ValueError(f"{name} can be at most {most}, not {value!r}.")
    return int(value)


def problem_numbers(given: Any, most: float = np.inf) -> list[int]:
    """Accept one number of a problem, or several."""
    listed = given if isinstance(given, Iterable) else [given]
    if not (chosen := [whole_number("Each of the numbers", number) for number in listed]):
        raise ValueError("numbers is empty. Name at least one problem.")
    if max(chosen) > most:
        raise ValueError(f"The problems' numbers run from 1 to {most}, not to {max(chosen)}.")
    return chosen


def real(name: str, value: Any, least: float = -np.inf, most: float = np.inf) -> Any:
    """Accept finite numbers in a range, as a float or an array of them. Traced ones just pass."""
    if isinstance(value, jax.core.Tracer):
        return value
    array = np.asarray(value)
    numeric = array.dtype.kind in "iuf" and array.size > 0
    if not numeric or not np.all(np.isfinite(array) & (array >= least) & (array <= most)):
        limits = f" from {least:g} to {most:g}" if most < np.inf else f" of at least {least:g}"
        wanted = "a finite number" + (limits if least > -np.inf else "")
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return array.astype(np.float64) if array.ndim else float(array)


def as_function(fun: Any) -> Callable[..., Any]:
    if not callable(fun):
        raise TypeError(f"fun must be a function of a point, not {fun!r}.")
    return fun


def as_args(args: Any) -> tuple[Any, ...]:
    """As in scipy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence or two that name the nearest choice, and all of them."""
    choices = list(choices)
    if not choices:
        return "There are none."
    spelling = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), spelling, n=1, cutoff=0.5)
    return (
        f"Did you mean {spelling[nearest[0]]!r}? " if nearest else ""
    ) + f"The choices are {', '.join(choices)}."
