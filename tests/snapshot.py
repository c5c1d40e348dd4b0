"""The trials of the named algorithms, in a few numbers for each run.

`python tests/snapshot.py NAME` adds a new algorithm's rows to the stored table. A stored row never
changes, since the named algorithms keep their trials in every release.
"""

import csv
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from paths import ROOT

import libre_jax as lj
from libre_jax._studies.tasks import plugins

TABLE, BUDGET, NUMBERS = ROOT / "tests" / "data" / "trials.csv", 400, (1, 2, 3)
CLASSES = {2: (1, 2), 3: (3, 4)}
_family = plugins.load(f"{ROOT}/strategies/direct_family.py:algorithm")


def whole(dimension):
    sets = [lj.problems.gkls(number, numbers=NUMBERS) for number in CLASSES[dimension]]
    args = jax.tree.map(lambda *parts: np.concatenate(parts), *(each.args for each in sets))
    return lj.ProblemSet(sets[0].fun, [(-1, 1)] * dimension, args)


def bent(dimension):
    """On GKLS's paraboloid parallel edges have equal slopes, so the CPU's rounding breaks the ties
    between local estimates. A wave across the axes leaves no such tie."""
    one, across = whole(dimension), np.sqrt([2, 3, 5][:dimension])
    return lj.ProblemSet(
        lambda x, *args: one.fun(x, *args) + 0.05 * jnp.sin(jnp.sum(across * x) + 1),
        one.bounds,
        one.args,
    )


def mirrored(dimension):
    """Two objectives: each function, and its mirror image."""
    one = whole(dimension)
    return lj.ProblemSet(
        lambda x, *args: jnp.stack([one.fun(x, *args), one.fun(-x, *args)]), one.bounds, one.args
    )


def diagonal(dimension):
    """One variable: each function along a diagonal of its box."""
    one = whole(dimension)
    return lj.ProblemSet(
        lambda t, *args: one.fun(jnp.repeat(t, dimension), *args), [(-1, 1)], one.args
    )


ALGORITHMS = {
    "libre": (lj.libre, whole),
    "libre all_verts": (partial(lj.libre, bound="all_verts"), whole),
    "libre edges": (partial(lj.libre, bound="edges"), whole),
    "libre local": (partial(lj.libre, lipschitz="local"), bent),
    "libre mixed": (partial(lj.libre, lipschitz="mixed"), bent),
    "libre on two objectives": (lj.libre, mirrored),
    "libre_local": (lj.libre_local, whole),
    "disimpl_v": (lj.disimpl_v, whole),
    "disimpl_c": (lj.disimpl_c, whole),
    "gb_disimpl_v": (lj.gb_disimpl_v, whole),
    "direct": (lj.direct, whole),
    "direct locally_biased": (partial(lj.direct, locally_biased=True), whole),
    "birect": (lj.birect, whole),
    "direct_gl": (lj.direct_gl, whole),
    "pijavskij_shubert": (partial(lj.pijavskij_shubert, 30.0), diagonal),
    "nuc": (partial(lj.nuc, 20.0, 0.01), mirrored),
    "worst_case": (partial(lj.worst_case, 20.0), mirrored),
    **{
        name: (partial(_family, name), whole)
        for name in plugins.load(f"{ROOT}/strategies/direct_family.py:NAMES")
    },
}

# In 3 variables, ties make the trials of `libre_local` depend on how the CPU rounds.
PINNED = [(name, d) for d in CLASSES for name in ALGORITHMS if (name, d) != ("libre_local", 3)]


def taken(name, dimension):
    """For each function: its trials, its iterations, and a checksum of its points in order."""
    build, problems = ALGORITHMS[name]
    result = lj.sweep(problems(dimension), build(), max_evals=BUDGET, history=True)
    points = np.nan_to_num(result.history.x).reshape(len(result.nfev), -1)
    checksums = points @ np.sin(np.arange(1, points.shape[1] + 1) ** 2)
    return np.column_stack([result.nfev, result.nit, checksums])


def stored(name, dimension):
    with TABLE.open() as file:
        rows = [row for row in csv.reader(file) if row[0] == name]
    return np.array([row[3:] for row in rows if int(row[1]) in CLASSES[dimension]], float)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        for dimension in (d for d in CLASSES if (name, d) in PINNED):
            labels = [(each, number) for each in CLASSES[dimension] for number in NUMBERS]
            with TABLE.open("a") as file:
                for label, (trials, iterations, checksum) in zip(
                    labels, taken(name, dimension), strict=True
                ):
                    row = name, *label, int(trials), int(iterations), f"{checksum:.10f}"
                    csv.writer(file, lineterminator="\n").writerow(row)
