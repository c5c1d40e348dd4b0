"""Sets of the library's functions."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from libre_jax._core.arrays import total
from libre_jax._inputs.checks import problem_numbers, suggestion, whole_number
from libre_jax.problems._directgolib import (
    algebraic,
    line,
    rugged,
    scalable,
    tables,
    tabulated,
    waves,
)
from libre_jax.problems._directgolib.tables import Function
from libre_jax.problems._set import ProblemSet
from libre_jax.problems._switch import Switch

STUDIES = {"TOMS": "TOMS", "JOGO": "JOGO", "JOGO2": "JOGO"}
"""HALRECT's study took the problems of the one before it."""
_OF_NUMBERS = line.FORMULAS | algebraic.FORMULAS | waves.FORMULAS
_OF_A_VECTOR = tabulated.FORMULAS | scalable.FORMULAS | rugged.FORMULAS


def directgolib(
    dimension: int,
    *,
    names: Iterable[str] | str | None = None,
    instances: Iterable[int] | int | None = None,
    properties: Iterable[str] | str = (),
    study: str | None = None,
) -> ProblemSet:
    """DIRECTGOLib's functions in some variables, with their `names`, `minima` and `minimizers`.

    Many have their minimizer at the box's centre, where DIRECT takes its first trial. So compare
    algorithms on `instances`.

    Args:
        dimension: The number of variables. 102 of the 253 functions take any number from 2 on.
        names: Which functions, in this order. By default all.
        instances: Some of the five stored instances, which are shifted and, from the third on,
            rotated. An instance whose minimizer lies outside the box is left out. Functions of any
            dimension have instances in 2, 5, 10 and 20 variables.
        properties: What each function must be: "differentiable", "separable", "multimodal",
            "convex", "plateau" or "symmetric", or one of these after "not ".
        study: "TOMS" or "JOGO", for that study's problems, with the boxes and minima that it used.
    """
    functions = _offered(dimension := whole_number("dimension", dimension), study)
    if names is not None:
        functions = [_named(name, functions, dimension) for name in _listed(names)]
    for wanted in _listed(properties):
        functions = [each for each in functions if _has(each.name, wanted)]
    if not functions:
        raise ValueError(f"No function in {dimension} variables is left by this choice.")
    moves: tuple[Any, ...] = ()
    if instances is not None:
        if study is not None:
            raise ValueError("The studies didn't use instances. Give study or instances, not both.")
        functions, moves = _moved(functions, problem_numbers(instances), names is not None)
    formulas = tuple(dict.fromkeys(each.formula for each in functions))
    return ProblemSet(
        Switch(_value, formulas, _before_move if moves else None),
        np.stack([each.box for each in functions]),
        (np.array([formulas.index(each.formula) for each in functions], np.int32), *moves),
        minimizers=np.stack([each.minimizer for each in functions]),
        minima=np.array([each.minimum for each in functions]),
        names=[each.name for each in functions],
        properties=[properties_of(each.name) for each in functions],
    )


def _value(formula: str, x: Float[Array, " d"]) -> Float[Array, ""]:
    return _OF_A_VECTOR[formula](x) if formula in _OF_A_VECTOR else _OF_NUMBERS[formula](*x)


def _before_move(
    x: Float[Array, " d"], shift: Float[Array, " d"], rotation: Array, box: Float[Array, "d 2"]
) -> tuple[Float[Array, " d"]]:
    centre = (box[:, 0] + box[:, 1]) / 2
    return (jnp.clip(total(rotation * (x - shift - centre)) + centre, box[:, 0], box[:, 1]),)


def _listed(texts: Iterable[str] | str) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def _offered(dimension: int, study: str | None) -> list[Function]:
    if study is None:
        return tables.in_library(dimension)
    if not (functions := tables.in_study(_key_of(study), dimension)):
        sizes = ", ".join(map(str, dimensions(study)))
        raise ValueError(f"The problems of {study} have {sizes} variables, and none {dimension}.")
    return functions


def _key_of(study: str) -> str:
    if (key := STUDIES.get(str(study).upper())) is None:
        raise ValueError(f"There is no study {study!r}. {suggestion(str(study), STUDIES)}")
    return key


def dimensions(study: str) -> list[int]:
    return sorted({int(row["dimension"]) for row in tables.of_study(_key_of(study))})


def _named(name: str, functions: list[Function], dimension: int) -> Function:
    for each in functions:
        if each.name.lower() == str(name).lower():
            return each
    for row in tables.rows("functions"):
        if row["name"].lower() == str(name).lower():
            raise ValueError(
                f"{row['name']} is not among these functions in {dimension} variables. In the "
                f"library it takes {row['dimension'] or '2 or more'}."
            )
    known = [each.name for each in functions]
    raise ValueError(f"The library has no function {name!r}. {suggestion(str(name), known)}")


def properties_of(name: str) -> tuple[str, ...]:
    """Each property that the library knows, after "not " if the function lacks it."""
    if (own := tables.properties().get(name)) is None:
        return ()
    return tuple(word if word in own else f"not {word}" for word in tables.all_properties())


def _has(name: str, wanted: str) -> bool:
    known = tables.all_properties()
    if (word := str(wanted).lower().removeprefix("not ")) not in known:
        raise ValueError(f"There is no property {wanted!r}. {suggestion(word, known)}")
    return (word in tables.properties().get(name, ())) == (word == wanted.lower())


def _moved(
    functions: list[Function], numbers: Iterable[int], by_name: bool
) -> tuple[list[Function], tuple[Any, ...]]:
    """Each function's instances, and the arguments that undo their moves."""
    stored = tables.instances(dimension := len(functions[0].box))
    numbers = [whole_number("An instance", number, most=5) for number in numbers]
    lacking = [each.name for each in functions if (each.name, 1) not in stored]
    if lacking and (by_name or len(lacking) == len(functions)):
        raise ValueError(
            f"{lacking[0]} has no stored instances in {dimension} variables. Take 2, 5, 10 or 20."
        )
    moved, moves = [], []
    for each, number in ((f, n) for f in functions if f.name not in lacking for n in numbers):
        (shift, rotation), centre = stored[each.name, number], each.box.mean(axis=1)
        minimizer = rotation.T @ (each.minimizer - centre) + centre + shift
        slack = 1e-9 * np.ptp(each.box, axis=1)
        if (np.abs(minimizer - centre) <= np.ptp(each.box, axis=1) / 2 + slack).all():
            moved.append(each._replace(minimizer=minimizer.clip(*each.box.T)))
            moves.append((shift, rotation, each.box))
    if not moved:
        raise ValueError("In these instances the minimizer lies outside the box. Take others.")
    return moved, tuple(map(np.stack, zip(*moves, strict=True)))
