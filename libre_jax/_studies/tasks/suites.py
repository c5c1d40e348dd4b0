"""The families of problems that an experiment can name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from libre_jax import problems
from libre_jax._inputs.checks import whole_number
from libre_jax._inputs.extras import needed
from libre_jax._studies.tasks.named import call_with

OPTIONS = {
    "gkls": ("class", "numbers", "kind", "dimension", "distance", "radius", "minima", "delta"),
    "classic": ("name", "dimension", "numbers"),
    "bbob": ("function", "dimension", "numbers"),
    "zdt": ("number", "dimension"),
    "dtlz": ("number", "dimension", "objectives"),
    "pe1": (),
    "pe2": (),
}
WITH_FRONTS = "zdt", "dtlz", "pe1", "pe2"


class Bbob:
    """An instance of a BBOB function, from IOHexperimenter. JAX can't trace it."""

    minimizer = delta = reference = None

    def __init__(self, function: int, instance: int, dimension: int) -> None:
        self._fun = needed("ioh", "peers").get_problem(function, instance, dimension)
        self.bounds, self.minimum = np.array([(-5.0, 5.0)] * dimension), self._fun.optimum.y

    def __call__(self, x: np.ndarray) -> float:
        return self._fun(x.tolist())


def _bbob(function: int, dimension: int, numbers: Sequence[int] = (1,)) -> list[Bbob]:
    function, dimension = (
        whole_number("function", function, 1, 24),
        whole_number("dimension", dimension, 2),
    )
    return [Bbob(function, whole_number("Each number", number), dimension) for number in numbers]


def build_problems(suite: Mapping[str, Any]) -> Any:
    """A `ProblemSet`, or a list of problems that JAX can't trace."""
    family = suite["family"]
    options = {
        "class_number" if key == "class" else key: value
        for key, value in suite.items()
        if key != "family"
    }
    if "kind" in options:
        options["kind"] = str(options["kind"]).upper()
    return call_with(_bbob if family == "bbob" else getattr(problems, family), family, options)


def numbers_in(suite: Mapping[str, Any]) -> list[int]:
    return suite.get("numbers") or (list(range(1, 101)) if suite["family"] == "gkls" else [1])


def label_of(suite: Mapping[str, Any]) -> str:
    rest = {key: value for key, value in suite.items() if key != "numbers"}
    name = rest.pop("family").upper()
    name = f"{rest.pop('name', name)}{rest.pop('number', '')}"
    name += (
        f" class {rest.pop('class')}"
        if "class" in rest
        else f" f{rest.pop('function')}"
        if "function" in rest
        else ""
    )
    return ", ".join([name, *(f"{key}={value}" for key, value in rest.items())])
