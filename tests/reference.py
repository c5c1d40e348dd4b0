"""Slow, plain versions of the algorithms. Each yields its trials after every iteration."""

import itertools
import math
from collections import defaultdict
from fractions import Fraction

import numpy as np


def squared(a, b):
    return sum((p - q) ** 2 for p, q in zip(a, b, strict=True))


def longest_edge(simplex):
    return max(itertools.combinations(simplex, 2), key=lambda edge: squared(*edge))


def diameter(simplex):
    return math.sqrt(squared(*longest_edge(simplex)))


def cover(dimension, number=float):
    return [
        [
            tuple(number(axis in order[:step]) for axis in range(dimension))
            for step in range(dimension + 1)
        ]
        for order in itertools.permutations(range(dimension))
    ]


def supported(least, best=None, epsilon=None):
    """The sizes that some slope makes the best; with epsilon, one that also promises enough."""
    chosen = set()
    for size, bound in least.items():
        slopes = [
            ((least[other] - bound) / (other - size), other > size)
            for other in least
            if other != size
        ]
        low = max([slope for slope, larger in slopes if not larger], default=0)
        high = min([slope for slope, larger in slopes if larger], default=math.inf)
        promising = epsilon is None or bound - high * size <= best - epsilon * abs(best)
        if max(low, 0) <= high and promising:
            chosen.add(size)
    return chosen


def pareto(least, best=None):
    return {
        size
        for size, bound in least.items()
        if not any(s > size and b < bound for s, b in least.items())
    }


def potentially_optimal(least, best):
    return supported(least, best, 1e-4)


def choose(sizes, bounds, selection, best, ties=True):
    least = defaultdict(lambda: math.inf)
    for size, bound in zip(sizes, bounds, strict=True):
        least[size] = min(least[size], bound)
    wanted, chosen = selection(dict(least), best), []
    for index, (size, bound) in enumerate(zip(sizes, bounds, strict=True)):
        if size in wanted and bound == least[size]:
            chosen.append(index)
            wanted = wanted if ties else wanted - {size}
    return chosen


def steepest_edge(simplex, f, objective=0):
    rises = (
        abs(f[a][objective] - f[b][objective]) / math.sqrt(squared(a, b))
        for a, b in itertools.combinations(simplex, 2)
    )
    return max(rises)


def local(simplex, simplices, f, steepest):
    return max(steepest_edge(other, f) for other in simplices if set(other) & set(simplex))


def mixed(simplex, simplices, f, steepest):
    scaled = 0.4 * steepest * (diameter(simplex) / max(map(diameter, simplices)))
    return max(local(simplex, simplices, f, steepest), scaled)


def gradient(simplex, simplices, f, steepest):
    close = (other for other in simplices if len(set(simplex) - set(other)) <= 2)
    rises = [f[vertex][0] - f[simplex[0]][0] for vertex in simplex[1:]]
    norm = np.linalg.norm(np.linalg.solve(np.subtract(simplex[1:], simplex[0]), rises))
    return max(norm, *(steepest_edge(other, f) for other in close))


def non_dominated(values):
    values = np.unique(np.asarray(values), axis=0)
    return np.array([row for row in values if (values <= row).all(axis=1).sum() == 1])


def tightness(corner, front, norm=2):
    dominated = (front <= corner).all(axis=1).any()
    leads = np.maximum(corner - front if dominated else front - corner, 0)
    return np.linalg.norm(leads, norm, axis=1).min() * (-1 if dominated else 1)


def libre(
    fun, dimension, alpha=0.4, vertex=min, selection=supported, estimate=None, criterion=tightness
):
    """`fun` returns a tuple. An estimate is taken for new simplices, and for all when L grows."""
    f = {corner: fun(corner) for corner in itertools.product((0.0, 1.0), repeat=dimension)}
    objectives = range(len(next(iter(f.values()))))
    simplices = new = [tuple(sorted(simplex, key=f.get)) for simplex in cover(dimension)]
    steepest, constants, chosen = [0.0 for _ in objectives], {}, range(len(simplices))
    while True:
        parents, gone = [simplices[index] for index in chosen], set(chosen)
        children = []
        for parent in parents:
            a, b = longest_edge(parent)
            middle = tuple((p + q) / 2 for p, q in zip(a, b, strict=True))
            f[middle] = fun(middle)
            children += [
                tuple(sorted((middle if v == end else v for v in parent), key=f.get))
                for end in (b, a)
            ]
        simplices = [
            simplex for index, simplex in enumerate(simplices) if index not in gone
        ] + children
        yield set(f)

        grown = [
            max(steepest[i], *(steepest_edge(s, f, i) for s in new + children)) for i in objectives
        ]
        constants, steepest, new = constants if grown == steepest else {}, grown, []
        sizes = [diameter(simplex) for simplex in simplices]
        for simplex in set(simplices) - set(constants):
            own = estimate and [estimate(simplex, simplices, f, steepest[0])]
            constants[simplex] = own or [alpha * slope for slope in steepest]
        bounds = [
            [vertex(f[v][i] for v in simplex) - constants[simplex][i] * size for i in objectives]
            for simplex, size in zip(simplices, sizes, strict=True)
        ]
        if len(objectives) > 1:
            front = non_dominated(list(f.values()))
            bounds = [[-criterion(np.array(corner), front)] for corner in bounds]
        chosen = choose(sizes, [bound[0] for bound in bounds], selection, min(f.values())[0])


def direct(fun, dimension, locally_biased):
    boxes = [((Fraction(1, 2),) * dimension, (Fraction(1),) * dimension)]
    f = {boxes[0][0]: fun(boxes[0][0])[0]}
    while True:
        sizes = [
            max(sides) / 2 if locally_biased else math.sqrt(sum(s * s for s in sides)) / 2
            for _, sides in boxes
        ]
        values = [f[centre] for centre, _ in boxes]
        chosen = choose(sizes, values, potentially_optimal, min(values), ties=not locally_biased)
        parents = sorted((boxes[index] for index in chosen), key=lambda box: sum(box[1]))
        boxes = [box for box in boxes if box not in parents]
        for centre, sides in parents:
            step, pairs, outer = max(sides) / 3, {}, []
            for axis in (axis for axis in range(dimension) if sides[axis] == max(sides)):
                pairs[axis] = [
                    tuple(x + sign * step * (i == axis) for i, x in enumerate(centre))
                    for sign in (1, -1)
                ]
                f.update({point: fun(point)[0] for point in pairs[axis]})
            for axis in sorted(pairs, key=lambda axis: min(map(f.get, pairs[axis]))):
                sides = tuple(step if i == axis else side for i, side in enumerate(sides))
                outer += [(point, sides) for point in pairs[axis]]
            boxes += [(centre, sides), *outer]
        yield set(f)


def disimpl_c(fun, dimension):
    def centroid(simplex):
        return tuple(sum(column) / len(simplex) for column in zip(*simplex, strict=True))

    def size(simplex):
        mantissa, exponent = math.frexp(diameter(simplex))
        return math.ldexp(math.ceil(32 * mantissa - 1 / 256) / 32, exponent)

    simplices = cover(dimension, Fraction)
    chosen = range(len(simplices))
    while True:
        for parent in [simplices[index] for index in chosen]:
            a, b = longest_edge(parent)
            near, far = (
                tuple(p + (q - p) * k / 3 for p, q in zip(a, b, strict=True)) for k in (1, 2)
            )
            simplices.remove(parent)
            simplices += [
                [moves.get(v, v) for v in parent]
                for moves in ({a: near, b: far}, {b: near}, {a: far})
            ]
        yield set(map(centroid, simplices))
        values = [fun(centroid(simplex))[0] for simplex in simplices]
        chosen = choose(
            [size(simplex) for simplex in simplices], values, potentially_optimal, min(values)
        )


def cones(cell_points, values, lipschitz, x):
    """The highest of the cones under the vertices, at each row of x."""
    return (values - lipschitz * np.linalg.norm(x[:, None] - cell_points, axis=2)).max(axis=1)


def algorithm_6(points, values, lipschitz, iterations):
    def height(x):
        return cones(points, values, lipschitz, np.array([x]))[0]

    parts = [list(map(tuple, points))]
    for _ in range(iterations - 1):
        parent = min(
            parts,
            key=lambda part: max(map(height, longest_edge(part))) - lipschitz * diameter(part),
        )
        a, b = longest_edge(parent)
        middle = tuple(np.add(a, b) / 2)
        parts[parts.index(parent)] = [middle if v == a else v for v in parent]
        parts.append([middle if v == b else v for v in parent])
    return min(height(vertex) for part in parts for vertex in part)


def lookup(history):
    """The engine's own values by point, so that rounding in the objective plays no part."""
    values = {
        rounded(x): tuple(np.atleast_1d(y))
        for x, y in zip(np.asarray(history.x), np.asarray(history.fun), strict=True)
        if not np.isnan(x[0])
    }
    return lambda point: values[rounded(point)]


def rounded(point):
    return tuple(round(float(x) * 2**36) for x in point)


def assert_same_trials(history, iterations, least=60):
    """After each of the reference's iterations, its trials are the first ones of the history."""
    made = [rounded(x) for x in np.asarray(history.x) if not np.isnan(x[0])]
    assert len(set(made)) == len(made)
    for trials in iterations:
        assert set(map(rounded, trials)) == set(made[: len(trials)])
        if len(trials) >= least:
            return
