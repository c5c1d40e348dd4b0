"""CEC 2006 as pymoo has it, without g20 and g22: `python cec2006.py [SOLVER ...]`."""

import sys

import numpy as np
from pymoo.problems import get_problem
from trials import Problem, disguised, report

import libre_jax as lj

NAMES = [f"g{number}" for number in range(1, 25) if number not in (20, 22)]


def make(name: str, seed: int) -> Problem:
    problem = get_problem(name)

    def fun(x: np.ndarray) -> lj.Outcome:
        value, le, eq = problem.evaluate(x, return_values_of=["F", "G", "H"])
        return lj.Outcome(value[0], le=le, eq=eq)

    least = problem.pareto_front().item(0)
    bounds = np.column_stack(problem.bounds()).astype(float)
    return disguised(Problem(name, fun, bounds, least + 1e-4 * max(1, abs(least))), seed)


if __name__ == "__main__":
    report(make, NAMES, sys.argv[1:] or ["libre-jax", "SLSQP", "SLSQP, scaled"], [1, 2, 3])
