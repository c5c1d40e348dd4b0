"""scipy's optimizers. The local ones work in the unit cube, from uniform random starts."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import optimize, spatial

from libre_jax._engine.merits.feasibility import EQ_TOLERANCE
from libre_jax._inputs.checks import real
from libre_jax._studies.tasks.counter import Counter

FAILURE = 1e30
"""Stands for a failed trial's numbers, which these solvers can't take."""
_SHGO_SAMPLES = 16, 32, 64, 128, 256
"""With constraints and more samples, its triangulations take minutes."""


def cube_step(name: str, step: float) -> float:
    """Accept a length that fits into the unit cube on at least one side of any point."""
    return real(name, step, 1e-15, 0.5)


def value_in_cube(counter: Counter, unit: np.ndarray) -> float:
    value = counter.in_cube(unit).values[0]
    return value if np.isfinite(value) else FAILURE


def field_in_cube(counter: Counter, name: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """The constraints of one kind, or the residuals, if the problem has any."""
    if not (length := len(getattr(counter.sample, name))):
        return None

    def field(unit: np.ndarray) -> np.ndarray:
        numbers = getattr(counter.in_cube(unit), name)
        return np.asarray(numbers) if len(numbers) else np.full(length, FAILURE)

    return field


def _constraints(counter: Counter, slack: float = 0) -> list[Any]:
    return [
        optimize.NonlinearConstraint(field, *sides)
        for name, sides in {"le": (-np.inf, 0), "eq": (-slack, slack)}.items()
        if (field := field_in_cube(counter, name))
    ]


def _cube(counter: Counter) -> list[tuple[int, int]]:
    return [(0, 1)] * counter.box.dimension


def direct(counter: Counter, **options: Any) -> None:
    limits = {"maxfun": 2 * counter.budget, "maxiter": counter.budget, "vol_tol": 0, "len_tol": 0}
    optimize.direct(counter, counter.bounds.tolist(), **limits | options)


def shgo(counter: Counter, **options: Any) -> None:
    options = {"sampling_method": "sobol"} | options
    if not (constraints := _constraints(counter)):
        optimize.shgo(counter, counter.bounds.tolist(), **{"iters": counter.budget} | options)
        return
    for samples in _SHGO_SAMPLES:
        with suppress(spatial.QhullError):
            fun, settings = partial(value_in_cube, counter), {"n": samples} | options
            optimize.shgo(fun, _cube(counter), constraints=constraints, **settings)


def dual_annealing(counter: Counter, seed: int = 0, **options: Any) -> None:
    random = np.random.default_rng(seed)
    while not counter.ended:
        optimize.dual_annealing(counter, counter.bounds.tolist(), seed=random, **options)


def differential_evolution(counter: Counter, seed: int = 0, **options: Any) -> None:
    random, problem = np.random.default_rng(seed), (counter, counter.bounds.tolist())
    if constraints := _constraints(counter, EQ_TOLERANCE):
        problem = partial(value_in_cube, counter), _cube(counter)  # type: ignore[assignment]
        options["constraints"] = constraints
    elif counter.discrete.any():
        options["integrality"] = counter.discrete
    while not counter.ended:
        optimize.differential_evolution(*problem, seed=random, **options)


def _restarted(counter: Counter, seed: int, scaled: bool, method: str, **options: Any) -> None:
    random, constraints = np.random.default_rng(seed), _constraints(counter)
    while not counter.ended:
        start = random.random(counter.box.dimension)
        size = abs(value_in_cube(counter, start)) if scaled else 1
        with suppress(np.linalg.LinAlgError):
            optimize.minimize(
                lambda unit, size=size or 1: value_in_cube(counter, unit) / size,
                start,
                method=method,
                bounds=_cube(counter),
                constraints=constraints,
                options=options,
            )


def slsqp(
    counter: Counter,
    seed: int = 0,
    scaled: bool = True,
    maxiter: int = 200,
    ftol: float = 1e-9,
    difference_step: float | None = None,
) -> None:
    """With `scaled`, the objective is divided by its size at each start."""
    step = {} if difference_step is None else {"eps": cube_step("difference_step", difference_step)}
    _restarted(counter, seed, scaled, "SLSQP", maxiter=maxiter, ftol=ftol, **step)


def cobyqa(counter: Counter, seed: int = 0, initial_tr_radius: float = 0.25) -> None:
    _restarted(counter, seed, False, "COBYQA", initial_tr_radius=initial_tr_radius)


def _jacobian(
    residuals: Callable[[np.ndarray], np.ndarray], step: float, unit: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "residuals n"]:
    """Take differences of a fixed width. scipy's own `diff_step` is relative to the point."""
    inward = np.where(unit + step > 1, -step, step)
    return optimize.approx_fprime(unit, residuals, inward).reshape(-1, len(unit))


def least_squares(
    counter: Counter, seed: int = 0, tol: float = 1e-12, difference_step: float | None = None
) -> None:
    if not (residuals := field_in_cube(counter, "residuals")):
        raise ValueError("the problem returns no residuals.")
    random = np.random.default_rng(seed)
    options: dict[str, Any] = dict.fromkeys(("ftol", "xtol", "gtol"), tol)
    if difference_step is not None:
        step = cube_step("difference_step", difference_step)
        options["jac"] = partial(_jacobian, residuals, step)
    while not counter.ended:
        start = random.random(counter.box.dimension)
        with suppress(np.linalg.LinAlgError):
            optimize.least_squares(residuals, start, bounds=(0, 1), x_scale="jac", **options)
