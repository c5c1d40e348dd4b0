"""Ordinary problems from a seed, and scipy as their judge.

They are valleys, ellipsoids and fits, in random boxes, rotations, scales and offsets. Their minima
lie inside the box, on its faces or in a corner. `python tests/generated.py` runs 2,000.
"""

import sys
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import libre_jax as lj

VALLEY, ELLIPSOID, FIT = range(3)
TOLERANCE = 1e-6
"""A gain counts if it is this share of the value plus 1, before the scale and the offset."""


class Data(NamedTuple):
    kind: np.ndarray
    lower: np.ndarray
    sides: np.ndarray
    centre: np.ndarray
    """The least point in the unit cube's coordinates, if there were no bounds."""
    turn: np.ndarray
    weights: np.ndarray
    design: np.ndarray
    errors: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    inside: np.ndarray
    """A point that meets the constraints."""
    normal: np.ndarray


def drawn(dimension, seed):
    random = np.random.default_rng([dimension, seed])
    sides = 10 ** random.uniform(-3, 3, dimension)
    centre = random.uniform(0.05, 0.95, dimension)
    # No variable, some or all have their best place beyond a bound.
    beyond = random.random(dimension) < random.choice([0, 0.3, 1], p=[0.4, 0.45, 0.15])
    outside = centre.round() + np.sign(centre - 0.5) * 10 ** random.uniform(-3, -0.5, dimension)
    scale = 10 ** random.uniform(-6, 6)
    return Data(
        kind=np.int32(seed % 3),
        lower=sides * random.uniform(-3, 2, dimension),
        sides=sides,
        centre=np.where(beyond, outside, centre),
        turn=stats.ortho_group.rvs(dimension, random_state=random) * random.uniform(1, 4),
        weights=10 ** (random.uniform(0, 2.5) * np.linspace(0, 1, dimension)),
        design=random.normal(size=(2 * dimension, dimension)) / dimension**0.5,
        errors=random.normal(size=2 * dimension) * random.choice([0, 0.01, 0.2]),
        scale=scale,
        offset=scale * random.choice([0, 1, -1]) * 10 ** random.uniform(-1, 4),
        inside=random.uniform(0.3, 0.7, dimension),
        normal=random.normal(size=dimension),
    )


def misfits(unit, data):
    z = data.turn @ (unit - data.centre)
    valley = jnp.concatenate([10 * (z[1:] - z[:-1] ** 2 - 2 * z[:-1]), z[:-1], jnp.zeros(2)])
    ellipsoid = jnp.concatenate([data.weights * z, 0 * z])
    fit = jnp.expm1(data.design @ z / 2) - data.errors
    return jnp.stack([valley, ellipsoid, fit])[data.kind]


def limits(unit, data):
    """A ball and a half-space, which hold where they are at most 0."""
    away = unit - data.inside
    return jnp.stack([away @ away - 0.05 * len(away), data.normal @ away - 0.1])


def bare(x, data):
    return data.offset + data.scale * jnp.sum(misfits((x - data.lower) / data.sides, data) ** 2)


def residuals(x, data):
    return lj.Outcome(residuals=data.scale**0.5 * misfits((x - data.lower) / data.sides, data))


def constrained(x, data):
    return lj.Outcome(bare(x, data), le=limits((x - data.lower) / data.sides, data))


def problems(fun, dimension, seeds):
    data = jax.tree.map(lambda *each: np.stack(each), *(drawn(dimension, seed) for seed in seeds))
    return lj.ProblemSet(fun, np.stack([data.lower, data.lower + data.sides], axis=-1), (data,))


@cache
def _compiled():
    value = jax.value_and_grad(lambda unit, data: jnp.sum(misfits(unit, data) ** 2))
    return jax.jit(value), jax.jit(limits), jax.jit(jax.jacfwd(limits))


def gain_left(fun, data, x):
    """What scipy still gains from `x`, as a share of the value plus 1."""
    start, (value, levels, rows) = ((x - data.lower) / data.sides).clip(0, 1), _compiled()
    with jax.enable_x64(True):
        data = jax.device_put(data)
        first = float(value(start, data)[0])

        def relative(unit):
            return tuple(np.asarray(each) / (1 + first) for each in value(unit, data))

        options = {"method": "L-BFGS-B", "options": {"ftol": 1e-15, "gtol": 1e-12, "maxcor": 30}}
        if fun is constrained:
            holds = {
                "type": "ineq",
                "fun": lambda unit: -np.asarray(levels(unit, data)),
                "jac": lambda unit: -np.asarray(rows(unit, data)),
            }
            options = {"method": "SLSQP", "constraints": holds, "options": {"ftol": 1e-14}}
        # The search stays near, so that it judges this minimum and finds no other.
        near = np.column_stack([start - 0.02, start + 0.02]).clip(0, 1)
        found = optimize.minimize(relative, start, jac=True, bounds=near, **options)
        if fun is constrained and np.max(levels(found.x, data)) > 1e-9:
            return 0.0
    return first / (1 + first) - found.fun


def judged(fun, dimension, seeds, autodiff=False, stops=True):
    """The result of a sweep at 200 trials a variable, and the gain that is left on each problem."""
    swept = problems(fun, dimension, seeds)
    stop = lj.Converged() if stops else None
    result = lj.sweep(swept, lj.hybrid(), stop=stop, max_evals=200 * dimension, autodiff=autodiff)
    pairs = zip(swept, result.x, strict=True)
    return result, np.array([gain_left(fun, *each.args, x) for each, x in pairs])


RUNS = [
    (bare, False, {2: 500, 5: 200, 10: 50}),
    (bare, True, {8: 150}),
    (residuals, False, {4: 300}),
    (residuals, True, {9: 150}),
    (constrained, False, {2: 350, 7: 100}),
    (constrained, True, {3: 200}),
]

if __name__ == "__main__":
    first_seed = int(sys.argv[1]) if sys.argv[1:] else 0
    print("outcome, autodiff, variables, problems, converged, falsely, mean trials, unsolved")
    for fun, autodiff, counts in RUNS:
        for dimension, count in counts.items():
            seeds = range(first_seed, first_seed + count)
            stopped, left = judged(fun, dimension, seeds, autodiff)
            falsely = np.sum(stopped.success & (left > TOLERANCE))
            unsolved = np.sum(judged(fun, dimension, seeds, autodiff, stops=False)[1] > TOLERANCE)
            counted = stopped.success.sum(), falsely, round(stopped.nfev.mean()), unsolved
            print(fun.__name__, autodiff, dimension, count, *counted, sep=", ", flush=True)
