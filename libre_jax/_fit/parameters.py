"""A model's parameters: their names, their ranges, and which of them are fixed."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._host.warn import warn
from libre_jax._inputs.domain import refuse_open_ends
from libre_jax._inputs.variables import Choice, Integer, Real

_FORMS = "Give a (lower, upper) pair, a Real, or a number to fix it at."


class Range(NamedTuple):
    """Each end is a number, or an array with one for each curve."""

    low: Any
    high: Any
    log: bool = False
    fixed: bool = False


class Parameters(NamedTuple):
    """What is the same for all curves. It is hashable, since compiled code depends on it."""

    names: tuple[str, ...]
    by_name: tuple[bool, ...]
    """Whether each is passed to the model as a keyword."""
    log: tuple[bool, ...]
    free: tuple[int, ...]


def as_parameters(model: Callable[..., Any], bounds: Any) -> tuple[Parameters, list[Range]]:
    """The parameters and ranges, in the model's order. Any with a default may be left out."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = list(zip(*np.broadcast_arrays(*np.atleast_1d(bounds.lb, bounds.ub)), strict=True))
    if not isinstance(bounds, Mapping | Sequence | np.ndarray) or not len(bounds):
        raise TypeError(f"bounds must be a list or a dict with each parameter's range: {bounds!r}")
    declared, takes_more = _signature(model)
    required = [each.name for each in declared if each.default is each.empty]
    names = [each.name for each in declared]
    if isinstance(bounds, Mapping):
        unknown = [name for name in bounds if name not in names]
        missing = [name for name in required if name not in bounds]
        if missing or (unknown and not takes_more):
            faults = [f"lacks {missing}"] * bool(missing)
            faults += [f"has {unknown}, which the model doesn't take"] * bool(unknown)
            raise ValueError(
                f"The model's parameters are {names}, but bounds {' and '.join(faults)}."
            )
        chosen = [name for name in names if name in bounds] + unknown
        given = [bounds[name] for name in chosen]
    else:
        if len(bounds) < len(required) or (len(bounds) > len(names) and not takes_more):
            raise ValueError(
                f"The model's parameters are {names}, but bounds has {len(bounds)} entries. Unlike "
                "curve_fit, fit takes a (lower, upper) pair for each parameter."
            )
        chosen = [*names, *(f"p{i}" for i in range(len(names), len(bounds)))][: len(bounds)]
        given = list(bounds)
    ranges = [_as_range(name, each) for name, each in zip(chosen, given, strict=True)]
    if _may_be_curve_fits(bounds):
        warn(
            f"bounds is read as a range for each parameter: {chosen[0]} in {tuple(bounds[0])} and "
            f"{chosen[1]} in {tuple(bounds[1])}. curve_fit would read it as the lower ends and "
            "then the upper ends. If you meant that, pass scipy.optimize.Bounds(*bounds). "
            "Otherwise pass a dict, or a list of tuples.",
            UserWarning,
        )
    free = tuple(i for i, each in enumerate(ranges) if not each.fixed)
    if not free:
        raise ValueError("All parameters are fixed. Give at least one a (lower, upper) pair.")
    by_name = tuple(
        i < len(declared) and (name != names[i] or declared[i].kind == declared[i].KEYWORD_ONLY)
        for i, name in enumerate(chosen)
    )
    return Parameters(tuple(chosen), by_name, tuple(each.log for each in ranges), free), ranges


def _may_be_curve_fits(bounds: Any) -> bool:
    """Whether two pairs are written as for `curve_fit`, and make another valid box there."""
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        return False
    if isinstance(bounds, list) and all(isinstance(each, tuple) for each in bounds):
        return False
    if not all(
        isinstance(each, list | tuple | np.ndarray) and np.iterable(each) for each in bounds
    ):
        return False
    ends = [end for each in bounds for end in each]
    is_plain = all(isinstance(end, numbers.Real) for end in ends)
    return is_plain and ends[0] < ends[2] and ends[1] < ends[3] and ends[1] != ends[2]


def _signature(model: Callable[..., Any]) -> tuple[list[inspect.Parameter], bool]:
    """The parameters after the first, and whether the model also takes `*params`."""
    if not callable(model):
        raise TypeError(f"model must be a function such as model(x, a, b), not {model!r}.")
    try:
        everything = list(inspect.signature(model).parameters.values())
    except ValueError:
        return [], True
    named = [each for each in everything[1:] if each.kind not in _STARRED]
    return named, any(each.kind == each.VAR_POSITIONAL for each in everything)


_STARRED = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


def _as_range(name: str, given: Any) -> Range:
    if isinstance(given, Real):
        return Range(given.low, given.high, bool(given.log), given.low == given.high)
    if isinstance(given, Integer | Choice):
        raise ValueError(f"fit takes real parameters, and {name} is {given}. Use sweep for that.")
    if given is None or isinstance(given, str):
        raise ValueError(f"The bounds of {name} are {given!r}. {_FORMS}")
    if np.isscalar(given) or getattr(given, "shape", None) == ():
        return Range(given, given, fixed=True)
    if hasattr(given, "dims") or len(given) != 2:
        raise ValueError(
            f"The bounds of {name} are no pair. {_FORMS} To fix it at a number for each curve, "
            "give that array as both ends."
        )
    low, high = given
    refuse_open_ends((low, high), name)
    return Range(low, high, fixed=low is high or _are_equal(low, high))


def _are_equal(low: Any, high: Any) -> bool:
    """Arrays that Dask backs are not compared, since that would compute them."""
    if any(getattr(end, "chunks", None) for end in (low, high)):
        return False
    is_numeric = all(np.asarray(end).dtype.kind in "biuf" for end in (low, high))
    return is_numeric and np.array_equal(low, high, equal_nan=True)


def as_box(
    parameters: Parameters, ranges: list[Range], shape: tuple[int, ...]
) -> Float[np.ndarray, "#curves 2 n"]:
    """The lower and the upper ends. There is one row if all curves have the same."""
    ends = [end for each in ranges for end in each[:2]]
    names = [f"The bounds of {name}" for name in parameters.names for _ in range(2)]
    box = by_curve(names, ends, shape).reshape(-1, len(ranges), 2).swapaxes(1, 2)
    for name, (low, high) in zip(parameters.names, box.T, strict=True):
        if np.isinf(both := np.r_[low, high]).any() or (len(box) == 1 and np.isnan(both).any()):
            raise ValueError(
                f"The bounds of {name} must be finite, because the whole range is searched. For "
                "a range of many decades, take Real(low, high, log=True)."
            )
        if (low > high).any():
            raise ValueError(
                f"The bounds of {name} must have the lower one first. Unlike curve_fit, fit takes "
                "a (lower, upper) pair for each parameter."
            )
    return box


def guesses_in_order(parameters: Parameters, p0: Any) -> list[Any]:
    """A number or an array for each parameter; NaN where there is none."""
    names = parameters.names
    if isinstance(p0, Mapping):
        if unknown := [name for name in p0 if name not in names]:
            raise ValueError(f"p0 has {unknown}, and the parameters are {list(names)}.")
        return [p0.get(name, np.nan) for name in names]
    columns = list(p0) if isinstance(p0, tuple) else list(np.moveaxis(np.atleast_1d(p0), -1, 0))
    if len(columns) != len(names):
        raise ValueError(
            f"p0 has {len(columns)} numbers along its last axis, and the parameters are "
            f"{list(names)}."
        )
    return columns


def by_curve(
    labels: Sequence[str], columns: Sequence[Any], shape: tuple[int, ...]
) -> Float[np.ndarray, "#curves columns"]:
    arrays = []
    for label, column in zip(labels, columns, strict=True):
        try:
            arrays.append(array := np.asarray(np.ma.filled(np.asanyarray(column, float), np.nan)))
            np.broadcast_to(array, shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"{label}: expected numbers, or an array with the curves' shape {shape}."
            ) from None
    if all(array.size == 1 for array in arrays):
        return np.array([[array.item() for array in arrays]])
    return np.stack([np.broadcast_to(array, shape).ravel() for array in arrays], axis=1)
