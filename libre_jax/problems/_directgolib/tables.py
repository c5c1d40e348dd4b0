"""The library's numbers: boxes, minima, properties, instances, and the problems of its studies."""

import csv
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " d"]


class Function(NamedTuple):
    """One function in a certain number of variables."""

    name: str
    formula: str
    """It differs from the name where a study used another formula than today's library."""
    box: Float[np.ndarray, "d 2"]
    minimum: float
    minimizer: Vector


@cache
def rows(table: str) -> list[dict[str, str]]:
    text = files(__package__).joinpath(f"{table}.csv").read_text()
    return list(csv.DictReader(text.splitlines()))


def _numbers(text: str) -> Vector:
    return np.array(text.split(), float)


def _function(row: dict[str, str], dimension: int) -> Function:
    """A vector that is shorter than the dimension is repeated."""
    lower, upper, minimizer = (
        np.resize(_numbers(row[column]), dimension) for column in ("lower", "upper", "minimizer")
    )
    box, name = np.column_stack([lower, upper]), row["name"]
    return Function(name, row.get("formula") or name, box, float(row["minimum"]), minimizer)


def in_library(dimension: int) -> list[Function]:
    """A row without a dimension stands for any from 2 on, and its minimum grows by a step."""
    found, ranks = [], np.arange(1.0, dimension + 1)
    for row in rows("functions"):
        if row["dimension"] == str(dimension):
            found.append(_function(row, dimension))
        elif not row["dimension"] and dimension > 1:
            one = _function(row, dimension)
            one = one._replace(minimum=one.minimum + dimension * float(row["step"]))
            found.append(one._replace(**_IRREGULAR.get(one.name, lambda ranks: {})(ranks)))
    return found


def in_study(study: str, dimension: int) -> list[Function]:
    own = (row for row in rows("studies") if row["study"] == study)
    return [_function(row, dimension) for row in own if row["dimension"] == str(dimension)]


@cache
def properties() -> dict[str, list[str]]:
    return {row["name"]: row["properties"].split() for row in rows("functions")}


@cache
def all_properties() -> list[str]:
    return sorted(set().union(*properties().values()))


@cache
def of_study(study: str) -> list[dict[str, str]]:
    """In the order of the study's numbers."""
    return [row for row in rows("studies") if row["study"] == study]


@cache
def instances(dimension: int) -> dict[tuple[str, int], tuple[Vector, Float[np.ndarray, "d d"]]]:
    """The shift and the rotation of each function's instances, by its name and their number."""
    shifts, rotations = (
        [row for row in rows(table) if row["dimension"] == str(dimension)]
        for table in ("shifts", "rotations")
    )
    turned = {row["instance"]: _numbers(row["matrix"]).reshape(dimension, -1) for row in rotations}
    return {
        (row["name"], int(row["instance"])): (
            _numbers(row["shift"]),
            turned.get(row["instance"], np.eye(dimension)),
        )
        for row in shifts
    }


def _michalewicz(ranks: Vector) -> dict[str, Any]:
    """Each variable is on its own, and lowest in the valley that lies nearest to pi / 2."""
    x = np.pi * np.sqrt((np.floor(ranks / 4) + 0.5) / ranks)
    for _ in range(8):
        # Newton's method on the logarithm of the depth.
        angle, pace = ranks * x**2 / np.pi, 2 * ranks * x / np.pi
        slope = 1 / np.tan(x) + 20 * pace / np.tan(angle)
        x = x + slope / (np.sin(x) ** -2 + 20 * (pace / np.sin(angle)) ** 2)
    return {"minimizer": x, "minimum": -np.sum(np.sin(x) * np.sin(ranks * x**2 / np.pi) ** 20)}


def _trid(ranks: Vector) -> dict[str, Any]:
    x, d = ranks * ranks[::-1], len(ranks)
    box = np.tile([-100.0, x.max()], (d, 1))
    return {"box": box, "minimizer": x, "minimum": -d * (d + 4) * (d - 1) / 6}


_IRREGULAR: dict[str, Callable[[Vector], dict[str, Any]]] = {
    "AlpineN2": lambda ranks: {"minimum": -(2.8081311800070052 ** len(ranks))},
    "DixonAndPrice": lambda ranks: {"minimizer": 2 ** (2 ** (1 - ranks) - 1)},
    "Michalewicz": _michalewicz,
    "NeedleEye": lambda ranks: {"minimizer": np.full(len(ranks), 0.999e-4 / len(ranks) ** 0.5)},
    "PermFunction01": lambda ranks: {"box": np.outer(ranks, [-1, 1]), "minimizer": ranks},
    "PermFunction02": lambda ranks: {"box": np.outer(ranks, [-1, 1]), "minimizer": 1 / ranks},
    "Qing": lambda ranks: {"minimizer": np.sqrt(ranks)},
    "Trid": _trid,
}
"""What follows no pattern of the table, from the numbers 1 to d."""
