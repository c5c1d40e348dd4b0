"""Algorithms, stops and arguments as plain JSON data, for checkpoints."""

import dataclasses
import hashlib
import inspect
import json
import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, timedelta
from pathlib import PurePath
from typing import Any

import equinox as eqx
import jax
import numpy as np

from libre_jax._engine.algorithm import DividingRules
from libre_jax._engine.stops import Stop
from libre_jax._inputs.tunable import Tunable
from libre_jax._inputs.variables import Choice, Integer, Real
from libre_jax.partitions._base import Tiling
from libre_jax.partitions._partition import Partition
from libre_jax.strategies._base import Bound, Estimate, Selection
from libre_jax.strategies._inner import Bisections, Grid
from libre_jax.strategies._tightness import Tightness

_PLAIN = str, bytes, numbers.Number, date, timedelta
_KINDS = (
    DividingRules,
    Stop,
    Tiling,
    Partition,
    Estimate,
    Bound,
    Selection,
    Tightness,
    Tunable,
    Grid,
    Bisections,
)


def _subclasses(kind: Any) -> Iterator[type]:
    for each in kind.__subclasses__():
        yield from (each, *_subclasses(each))


def _built_in() -> dict[str, type]:
    """The classes that a file may name: the package's own of these kinds, wherever they lie."""
    parts = (part for kind in _KINDS for part in (kind, *_subclasses(kind)))
    return {part.__name__: part for part in parts if part.__module__.startswith("libre_jax.")}


class PluginError(Exception):
    """A description holds a class from outside the package, which a file must not import."""


def described(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        name = type(value).__name__
        fields = {
            field.name: described(getattr(value, field.name))
            for field in dataclasses.fields(value)
            if field.name != "_lattice"
        }
        return {
            "class" if _built_in().get(name) is type(value) else "plugin": name,
            "fields": fields,
        }
    if isinstance(value, tuple | list):
        return [described(entry) for entry in value]
    if eqx.is_array(value):
        return np.asarray(value).tolist()
    return (
        value if isinstance(value, str | int | float | None) else {"plugin": type(value).__name__}
    )


def built(description: Any) -> Any:
    if isinstance(description, list):
        return tuple(map(built, description))
    if not isinstance(description, dict):
        return description
    if description.get("class") not in _built_in():
        raise PluginError(description.get("plugin", description.get("class")))
    return _built_in()[description["class"]](
        **{name: built(value) for name, value in description["fields"].items()}
    )


def described_bounds(bounds: Any) -> Any:
    """Variables in dicts, lists and tuples as JSON data. Other objects keep only a type name."""
    if isinstance(bounds, Real | Integer):
        return {type(bounds).__name__: [bounds.low, bounds.high, bounds.log]}
    if isinstance(bounds, Choice):
        return {"Choice": [described_bounds(list(bounds.options))]}
    if type(bounds) is dict:
        return {"dict": [described_bounds(list(bounds.items()))]}
    if type(bounds) in (list, tuple):
        return {type(bounds).__name__: list(map(described_bounds, bounds))}
    if not jax.tree_util.all_leaves([bounds]) and bounds is not None:
        parts = [
            [jax.tree_util.keystr(path), leaf] for path, leaf in jax.tree.leaves_with_path(bounds)
        ]
        return {"object": [type(bounds).__name__, described_bounds(parts)]}
    plain = bounds.item() if isinstance(bounds, np.generic) else bounds
    return (
        plain if isinstance(plain, str | int | float | None) else {"object": [type(plain).__name__]}
    )


def built_bounds(description: Any) -> Any:
    if not isinstance(description, dict):
        return description
    ((name, parts),) = description.items()
    if name not in (kinds := {"Real": Real, "Integer": Integer, "Choice": Choice, "dict": dict}):
        if name not in ("list", "tuple"):
            raise PluginError(parts[0])
        return (list if name == "list" else tuple)(map(built_bounds, parts))
    return kinds[name](*map(built_bounds, parts))


def is_same(description: Any, older: Any) -> bool:
    """Whether two descriptions agree. Fields that `older` lacks count as their defaults."""
    try:
        return description == described(built(older))
    except PluginError:
        if not isinstance(description, dict) or "fields" not in older or "class" not in older:
            return description == older
    fields = description.get("fields", {})
    return description.get("class") == older["class"] and all(
        is_same(fields.get(name), value) for name, value in older["fields"].items()
    )


def fingerprint(args: tuple[Any, ...]) -> str:
    """A digest of the arguments' numbers, arrays and texts. Other objects may vary by run.

    Files of versions 1 and 2 hold only its first half, which is blind to `_details_of`.
    """
    return _digest(_data_in(args)) + _digest([_details_of(args).encode()])


def source_digest(fun: Any) -> str | None:
    """None unless `fun` is a `def` whose text can be found. A lambda's text is its whole line."""
    if not inspect.isfunction(fun) or fun.__name__ == "<lambda>":
        return None
    try:
        return _digest(word.encode() for word in inspect.getsource(fun).split())
    except (OSError, TypeError):
        return None


def _digest(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:16]


def _data_in(value: Any) -> Iterator[bytes]:
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, tuple | list):
        for entry in value:
            yield from _data_in(entry)
    elif isinstance(value, str | PurePath):
        yield json.dumps(str(value)).encode()
    elif isinstance(value, numbers.Number) or hasattr(value, "__array__"):
        # Some libraries' arrays refuse to be converted, such as those on a GPU.
        with suppress(TypeError, RuntimeError):
            if (array := np.asarray(value)).dtype.kind in "biufc":
                yield array.astype("<c16" if array.dtype.kind == "c" else "<f8").tobytes()


def _details_of(value: Any) -> str:
    """The nesting, shapes, masks and labels, and arrays' other entries. Empty if it has no data."""
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, tuple | list):
        parts = list(map(_details_of, value))
        return f"[{','.join(parts)}]" if any(parts) else ""
    if isinstance(value, str | PurePath | numbers.Number):
        return "scalar"
    with suppress(TypeError, RuntimeError):
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            entries = () if array.dtype.kind in "biufc" else array.ravel().tolist()
            texts = [repr(str(each)) for each in entries if isinstance(each, _PLAIN)]
            if hasattr(value, "iloc"):
                texts += [str(labels.tolist()) for labels in value.axes]
            mask = value.mask.tobytes() if np.ma.is_masked(value) else b""
            return f"{array.shape}{_digest([mask, *map(str.encode, texts)])}"
    return ""
