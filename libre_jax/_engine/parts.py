"""The parts of a plan, which nest: printing them, and changing their settings by name."""

import dataclasses
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from libre_jax._inputs.checks import suggestion

T = TypeVar("T")

_WIDTH, _MARGIN = 100, 17


def mapped(part: Any, changes: Callable[[Any], dict[str, Any]]) -> Any:
    """`part` with the new fields that `changes` returns for it and for each part within it."""
    if type(part) is tuple:
        return tuple(mapped(each, changes) for each in part)
    if not dataclasses.is_dataclass(part) or isinstance(part, type):
        return part
    inner = {name: mapped(old, changes) for name, old in _fields(part) if _holds_parts(old)}
    inner = {name: new for name, new in inner.items() if not _is_same(new, getattr(part, name))}
    fields = inner | changes(part)
    return dataclasses.replace(part, **fields) if fields else part


def changed(plan: T, settings: Mapping[str, Any]) -> tuple[T, list[str]]:
    """The plan with these settings, and the names that no part has. Names ignore case."""
    values, used = {name.lower(): value for name, value in settings.items()}, set[str]()

    def changes(part: Any) -> dict[str, Any]:
        found = {full.lower(): name for full, name in _names(part, plan) if full.lower() in values}
        used.update(found)
        return {name: values[full] for full, name in found.items()}

    return mapped(plan, changes), [name for name in settings if name.lower() not in used]


def nearest(plan: Any, name: str) -> str:
    """Advice on a name that is no setting."""
    names: list[str] = []

    def collect(part: Any) -> dict[str, Any]:
        names.extend(full for full, _ in _names(part, plan))
        return {}

    mapped(plan, collect)
    own = [each for each in names if each.lower().startswith(name.lower().partition(".")[0] + ".")]
    return suggestion(name, own) if own else "Print the plan to see its parts."


def line(name: str, part: Any) -> str:
    start = f"  {name}".ljust(_MARGIN)
    return textwrap.fill(
        _text(part), _WIDTH, initial_indent=start, subsequent_indent=" " * (_MARGIN + 2)
    )


def _text(part: Any) -> str:
    if dataclasses.is_dataclass(part):
        shown = {name: _text(value) for name, value in _fields(part)}
        inner = shown.pop("search") if _wraps_a_search(part) else None
        settings = ", ".join(f"{name}={text}" for name, text in shown.items())
        return f"{inner} with {settings}" if inner else f"{type(part).__name__}({settings})"
    if type(part) is tuple:
        return f"({', '.join(map(_text, part))})"
    if isinstance(part, float) or hasattr(part, "shape"):
        return np.array2string(np.asarray(part), threshold=6, formatter={"float": "{:.4g}".format})
    return repr(part)


def _names(part: Any, plan: Any) -> Iterator[tuple[str, str]]:
    """Each setting's full name, and its field. An explorer goes by the name of its search."""
    named = part.search if _wraps_a_search(part) else part
    prefix = "" if part is plan else f"{type(named).__name__}."
    return ((prefix + name, name) for name, _ in _fields(part))


def _wraps_a_search(part: Any) -> bool:
    return getattr(part, "named_by_search", False)


def _fields(part: Any) -> Iterator[tuple[str, Any]]:
    """A part's public fields, except any handed on to other parts, where a change belongs."""
    hidden = getattr(part, "_handed_on", ())
    names = (field.name for field in dataclasses.fields(part) if not field.name.startswith("_"))
    return ((name, getattr(part, name)) for name in names if name not in hidden)


def _holds_parts(value: Any) -> bool:
    return dataclasses.is_dataclass(value) or type(value) is tuple


def _is_same(new: Any, old: Any) -> bool:
    return all(map(_is_same, new, old)) if type(new) is tuple else new is old
