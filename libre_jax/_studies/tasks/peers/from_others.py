"""NLopt's DIRECT and BOBYQA, pycma, Optuna's TPE and pymoo's NSGA-II."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from libre_jax._engine.merits.feasibility import EQ_TOLERANCE
from libre_jax._studies.tasks.counter import CALLS_PER_TRIAL, Counter
from libre_jax._studies.tasks.peers.from_scipy import (
    FAILURE,
    cube_step,
    field_in_cube,
    value_in_cube,
)


def nlopt_direct(name: str, counter: Counter) -> None:
    import nlopt

    optimizer = nlopt.opt(getattr(nlopt, name), len(counter.bounds))
    optimizer.set_lower_bounds(counter.bounds[:, 0])
    optimizer.set_upper_bounds(counter.bounds[:, 1])
    optimizer.set_min_objective(lambda x, gradient: float(counter(x)))
    optimizer.optimize(counter.bounds.mean(axis=1))


def bobyqa(counter: Counter, seed: int = 0, step: float = 0.25, xtol: float = 1e-7) -> None:
    """From random starts in the unit cube. The trust region shrinks from `step` to `xtol`."""
    import nlopt

    random, dimension = np.random.default_rng(seed), counter.box.dimension
    optimizer = nlopt.opt(nlopt.LN_BOBYQA, dimension)
    optimizer.set_lower_bounds(0.0)
    optimizer.set_upper_bounds(1.0)
    optimizer.set_initial_step(cube_step("step", step))
    optimizer.set_xtol_abs(cube_step("xtol", xtol))
    optimizer.set_min_objective(lambda unit, gradient: value_in_cube(counter, unit))
    while not counter.ended:
        with suppress(nlopt.RoundoffLimited):
            optimizer.optimize(random.random(dimension))


def _inequalities(counter: Counter) -> Callable[[np.ndarray], np.ndarray] | None:
    le, eq = field_in_cube(counter, "le"), field_in_cube(counter, "eq")
    if not le and not eq:
        return None
    return lambda unit: np.r_[le(unit) if le else [], np.abs(eq(unit)) - EQ_TOLERANCE if eq else []]


def cma_es(
    surrogate: bool, counter: Counter, seed: int = 0, step: float = 0.2, population: int = 0
) -> None:
    """From random starts. The population doubles at each restart, unless it is given."""
    import cma

    free, random = list(counter.box.free), np.random.default_rng(seed)
    whole, (lower, upper) = counter.discrete[free], counter.bounds[free].T
    # pycma wants an integer's own numbers. All else it gets in the unit cube.
    low, width = np.where(whole, lower - 0.49, 0), np.where(whole, upper - lower + 0.98, 1)

    def unit(y: np.ndarray) -> np.ndarray:
        x = counter.box.lower.copy()
        x[free] = np.where(whole, np.round(y), upper)
        return np.where(whole, counter.box.to_unit(x, np), y) if whole.any() else y

    options = {"bounds": [low, low + width], "verbose": -9, "verb_log": 0}
    if whole.any():
        options |= {"integer_variables": np.flatnonzero(whole).tolist(), "CMA_stds": width}
    options |= {"popsize": population} if population else {}
    while not counter.ended:
        fun: Any = lambda y: value_in_cube(counter, unit(y))  # noqa: E731
        more: dict[str, Any] = {"restarts": 0 if population else 12}
        if limits := _inequalities(counter):
            fun = cma.ConstrainedFitnessAL(fun, lambda y, g=limits: g(unit(y)), logging=0)
            more = {"callback": fun.update}
        start = partial(random.uniform, low, low + width)
        run = cma.fmin_lq_surr2 if surrogate else cma.fmin2
        run(fun, start, step, options | {"seed": int(random.integers(1, 2**31))}, **more)


def tpe(counter: Counter, seed: int = 0, multivariate: bool = False) -> None:
    import optuna

    def suggested(trial: Any, variable: int) -> float:
        name, (low, high) = str(variable), counter.bounds[variable].tolist()
        kind = counter.box.kinds[variable] if counter.box.kinds else None
        if kind and kind.options:
            return trial.suggest_categorical(name, range(kind.options))
        if kind and kind.discrete:
            return trial.suggest_int(name, int(low), int(high), log=kind.log)
        return trial.suggest_float(name, low, high, log=bool(kind and kind.log))

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        sampler = optuna.samplers.TPESampler(seed=seed, multivariate=multivariate)
        optuna.create_study(sampler=sampler).optimize(
            lambda trial: counter(
                np.array([suggested(trial, i) for i in range(len(counter.bounds))])
            )
        )
    finally:
        optuna.logging.set_verbosity(verbosity)


def nsga2(counter: Counter, seed: int = 0, population: int = 20, eta: float = 20) -> None:
    """`eta` is the crossover's: 20 in the thesis, and 15 by pymoo's default."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.operators.crossover.sbx import SBX
    from pymoo.operators.mutation.pm import PM
    from pymoo.optimize import minimize

    sample, limits = counter.sample, _inequalities(counter)
    in_cube = bool(limits or counter.box.kinds)

    class Counted(ElementwiseProblem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            values = counter(counter.box.from_unit(x, np) if in_cube else x)
            out["F"] = np.nan_to_num(values, nan=FAILURE, posinf=FAILURE)
            if limits:
                out["G"] = limits(x)

    lower, upper = np.array([(0, 1)] * counter.box.dimension if in_cube else counter.bounds).T
    sizes = {"n_obj": counter.objectives, "n_ieq_constr": len(sample.le) + len(sample.eq)}
    problem = Counted(n_var=len(lower), xl=lower, xu=upper, **sizes)
    algorithm = NSGA2(population, crossover=SBX(prob=0.9, eta=eta), mutation=PM(eta=20))
    minimize(problem, algorithm, ("n_eval", CALLS_PER_TRIAL * counter.budget), seed=seed)
