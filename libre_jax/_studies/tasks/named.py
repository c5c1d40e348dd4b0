"""Algorithms, stops and ranges from the words that a command line or a file gives."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from libre_jax import partitions, strategies
from libre_jax._catalogue.algorithms import catalogue
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.plan import Plan
from libre_jax._engine.stops import Gap, NearMinimizer, Stop, Target
from libre_jax._inputs.checks import real, suggestion
from libre_jax._presets import PRESETS
from libre_jax._studies.tasks import plugins

Loader = Callable[[str], Any]
SOLVED = "solved"
"""The stop at each problem's own minimum."""
_WITH_A_NUMBER = "gap", "target", "percent"
_CLASSES = {
    name: getattr(module, name)
    for module in (partitions, strategies)
    for name in module.__all__
    if name[0].isupper()
}


def build_algorithm(
    name: str, options: Mapping[str, Any], load: Loader = plugins.load
) -> Algorithm | Plan:
    """From a preset, a name in the catalogue or a plug-in, and its options."""
    known = {**PRESETS, **catalogue}
    if not plugins.is_plugin(name) and name not in known:
        raise ValueError(f"There is no algorithm {name!r}. {suggestion(name, known)}")
    make = known.get(name) or load(name)
    algorithm = (
        make
        if isinstance(make, Algorithm | Plan) and not options
        else _call(make, name, options, load)
    )
    if not isinstance(algorithm, Algorithm | Plan):
        raise ValueError(
            f"{name} gives no algorithm. A strategy goes under partition, bound, lipschitz, "
            "selection or local."
        )
    return algorithm


def _call(make: Any, name: str, options: Mapping[str, Any], load: Loader) -> Any:
    return call_with(make, name, {key: _option(value, load) for key, value in options.items()})


def _option(value: Any, load: Loader) -> Any:
    """A strategy is a name, a plug-in, or a table with its class under `name` and its fields."""
    if isinstance(value, Mapping) and "name" not in value and value:
        return dict(_dotted(value))
    if isinstance(value, Mapping):
        name = str(value.get("name"))
        name = next((known for known in _CLASSES if known.lower() == name.lower()), name)
        if not plugins.is_plugin(name) and name not in _CLASSES:
            raise ValueError(f"There is no strategy class {name!r}. {suggestion(name, _CLASSES)}")
        fields = {key: entry for key, entry in value.items() if key != "name"}
        _refuse_lists(make := _CLASSES.get(name) or load(name), name, fields)
        return _call(make, name, fields, load)
    if plugins.is_plugin(value):
        found = load(value)
        return call_with(found, value, {}) if isinstance(found, type) else found
    return tuple(value) if isinstance(value, list) else value


def _refuse_lists(make: Any, name: str, fields: Mapping[str, Any]) -> None:
    """A list within a strategy's table is one value, which a field for one number can't take."""
    parameters = inspect.signature(make).parameters
    for key, value in respelled(make, fields).items():
        if isinstance(value, list) and (field := parameters.get(key)):
            is_number = field.annotation in (float, int, "float", "int")
            if is_number or isinstance(field.default, int | float):
                raise ValueError(
                    f"{key} of {name} is one number, not a list. For a grid, list the tables: "
                    f'[{{name = "{name}", {key} = {value[0] if value else 1}}}, ...].'
                )


def _dotted(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads the key `CMAES.patience` as a table within a table."""
    for key, value in table.items():
        inner = value if isinstance(value, Mapping) else {None: value}
        yield from ((f"{key}.{name}" if name else key, each) for name, each in inner.items())


def as_key(text: str) -> str:
    """The one spelling in which a file's keys are read."""
    return text.strip().lower().replace("-", "_")


def respelled(function: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """A file's keys can be in any letter case, and a function's parameters may have capitals."""
    parameters = inspect.signature(function).parameters if options else ()
    spelling = {name.lower(): name for name in parameters}
    return {
        key if key in parameters else spelling.get(as_key(key), key): value
        for key, value in options.items()
    }


def call_with(function: Any, name: str, options: Mapping[str, Any]) -> Any:
    """Call with options that a user typed, and name the ones that are wrong."""
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    options = respelled(function, options)
    for key in options:
        if key not in parameters and not takes_any:
            raise ValueError(f"{name} has no option {key!r}. {suggestion(key, parameters)}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in options and not takes_any:
            hint = " A solver of your own goes under the key solver." * (key in ("fun", "f"))
            raise ValueError(f"{name} needs the option {key}.{hint}")
    return function(**options)


def normal_stop(text: str) -> str:
    """One spelling for each stop: "near", "solved", "budget", or one such as "gap=0.5"."""
    kind, _, number = (part.strip() for part in text.lower().partition("="))
    try:
        if kind in _WITH_A_NUMBER or (kind in ("near", "budget", SOLVED) and not number):
            return f"{kind}={float(number)}" if kind in _WITH_A_NUMBER else kind
    except ValueError:
        pass
    raise ValueError(
        f"There is no stop {text!r}. Write near, solved, percent=ERROR, budget, gap=EPSILON "
        "or target=VALUE."
    )


def needs_minimum(stop: str) -> bool:
    return stop == SOLVED or stop.startswith("percent=")


def build_stop(text: str) -> Stop | None:
    kind, _, number = normal_stop(text).partition("=")
    if kind == "percent":
        real("The error in per cent", float(number), 0)
    elif number:
        return Gap(float(number)) if kind == "gap" else Target(float(number))
    return NearMinimizer() if kind == "near" else None


def whole_numbers(text: str, most: int = 100_000) -> list[int]:
    """From a text such as "1-4,7"."""
    numbers: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,9})\s*(?:[-\u2013]\s*(\d{1,9})\s*)?", part)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not 0 < len(span) <= most:
            raise ValueError(f"{text!r} is no list of up to {most} numbers. Write it as in 1-4,7.")
        numbers += span
    return list(dict.fromkeys(numbers))
