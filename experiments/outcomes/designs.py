"""Classic designs, and problems whose feasible sets are islands: `python designs.py [SOLVER ...]`.

The designs' variables are all real here, and their least values are the best known ones.
"""

import sys

import numpy as np
from numpy import cos, pi, sqrt
from trials import SOLVERS, Problem, disguised, report

import libre_jax as lj


def pressure_vessel(x: np.ndarray) -> lj.Outcome:
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = pi * radius**2 * (length + 4 / 3 * radius)
    return lj.Outcome(
        cost, le=[0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1296000]
    )


def spring(x: np.ndarray) -> lj.Outcome:
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (
        5108 * wire**2
    )
    deflection, surge = coil**3 * turns / (71785 * wire**4), 140.45 * wire / (coil**2 * turns)
    le = [1 - deflection, shear - 1, 1 - surge, (wire + coil) / 1.5 - 1]
    return lj.Outcome((turns + 2) * coil * wire**2, le=le)


def welded_beam(x: np.ndarray) -> lj.Outcome:
    weld, length, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    reach = sqrt(length**2 + (weld + height) ** 2) / 2
    inertia = 2 * sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twisting = (
        load / (sqrt(2) * weld * length),
        load * (span + length / 2) * reach / inertia,
    )
    shear = sqrt(direct**2 + direct * twisting * length / reach + twisting**2)
    buckling = 4.013 * young * height * width**3 / 6 / span**2
    buckling *= 1 - height / (2 * span) * sqrt(young / (4 * rigidity))
    le = [
        shear - 13600,
        6 * load * span / (width * height**2) - 30000,
        weld - width,
        4 * load * span**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]
    return lj.Outcome(
        1.10471 * weld**2 * length + 0.04811 * height * width * (span + length), le=le
    )


def speed_reducer(x: np.ndarray) -> lj.Outcome:
    face, module, teeth = x[:3]
    lengths, shafts = x[3:5], x[5:]
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += (0.7854 * lengths - 1.508 * face) @ shafts**2 + 7.4777 * np.sum(shafts**3)
    stress = sqrt((745 * lengths / (module * teeth)) ** 2 + [16.9e6, 157.5e6]) / shafts**3
    ratios = np.r_[
        27 / (face * module**2 * teeth),
        397.5 / (face * module**2 * teeth**2),
        1.93 * lengths**3 / (module * teeth * shafts**4),
        stress / [110, 85],
        module * teeth / 40,
        5 * module / face,
        face / (12 * module),
        ([1.5, 1.1] * shafts + 1.9) / lengths,
    ]
    return lj.Outcome(weight, le=ratios - 1)


DESIGNS = {
    "vessel": (pressure_vessel, [(0.0625, 6.1875)] * 2 + [(10, 200)] * 2, 5885.3328),
    "spring": (spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.01266523),
    "beam": (welded_beam, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852),
    "reducer": (
        speed_reducer,
        [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        2994.4711,
    ),
}


def islands(dimension: int, seed: int) -> Problem:
    """A bowl over a rotated lattice of balls, about 5 along a side. The nearest ball wins."""
    random = np.random.default_rng([seed, dimension])
    rotation = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
    origin, centre, radius = random.random(dimension), random.uniform(-1, 1, dimension), 0.25

    def offset(x: np.ndarray) -> float:
        z = rotation @ (x - origin)
        return float(np.linalg.norm(z - z.round()))

    def fun(x: np.ndarray) -> lj.Outcome:
        return lj.Outcome(np.sum((x - centre) ** 2), le=offset(x) ** 2 - radius**2)

    least = max(offset(centre) - radius, 0) ** 2
    return Problem("islands", fun, np.array([(-2.5, 2.5)] * dimension), least + 1e-4)


def dented(number: int, seed: int) -> Problem:
    """A GKLS function on a checkerboard of feasible patches, one of which holds its minimizer."""
    problem = lj.problems.gkls(number, numbers=[seed])[0]

    def fun(x: np.ndarray) -> lj.Outcome:
        return lj.Outcome(problem(x), le=0.2 - np.prod(cos(3 * (x - problem.minimizer))))

    return Problem("dented", fun, problem.bounds, problem.minimum + 1e-4)


def make(name: str, seed: int) -> Problem:
    if name in DESIGNS:
        fun, bounds, least = DESIGNS[name]
        return disguised(Problem(name, fun, np.array(bounds, float), least * (1 + 1e-4)), seed)
    family, size = name.split("-")
    return {"islands": islands, "dented": dented}[family](int(size), seed)


if __name__ == "__main__":
    solvers = sys.argv[1:] or [name for name in SOLVERS if name != "least_squares"]
    report(make, DESIGNS, solvers, [1, 2, 3])
    families = ["islands-2", "islands-3", "islands-5", "dented-1", "dented-2", "dented-3"]
    report(make, families, solvers, [1, 2, 3, 4, 5])
