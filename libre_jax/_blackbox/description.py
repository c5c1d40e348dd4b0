"""Algorithms, stops and arguments as plain JSON data, for checkpoints."""

import dataclasses
import hashlib
import numbers
from typing import Any

import equinox as eqx
import numpy as np

from libre_jax import partitions, strategies
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.stops import Gap, NearMinimizer, Target

_EXPORTED = [
    getattr(module, name) for module in (partitions, strategies) for name in module.__all__
]
_BUILT_IN = {kind.__name__: kind for kind in (Algorithm, Gap, NearMinimizer, Target, *_EXPORTED)}


class PluginError(Exception):
    """A description holds a class from outside the package, which a file must not import."""


def described(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        name = type(value).__name__
        fields = {
            field.name: described(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
        return {"class" if _BUILT_IN.get(name) is type(value) else "plugin": name, "fields": fields}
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
    if description.get("class") not in _BUILT_IN:
        raise PluginError(description.get("plugin", description.get("class")))
    return _BUILT_IN[description["class"]](
        **{name: built(value) for name, value in description["fields"].items()}
    )


def fingerprint(args: tuple[Any, ...]) -> str:
    """Of the numbers and arrays among the arguments. Other objects may change from run to run."""
    digest = hashlib.sha256()
    for arg in args:
        if isinstance(arg, numbers.Real) or (eqx.is_array(arg) and arg.dtype.kind in "biuf"):
            digest.update(np.asarray(arg, "<f8").tobytes())
    return digest.hexdigest()[:16]
