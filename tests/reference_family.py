"""The twelve algorithms of Stripinis and Paulavičius in plain Python, with exact coordinates."""

from fractions import Fraction
from math import sqrt
from typing import NamedTuple


class Box(NamedTuple):
    sides: tuple
    points: tuple


def moved(point, axis, by):
    return (*point[:axis], point[axis] + by, *point[axis + 1 :])


def shortened(sides, axis, parts):
    return (*sides[:axis], sides[axis] / parts, *sides[axis + 1 :])


def trisected(box, axes, f):
    (centre,), step = box.points, max(box.sides) / 3
    pairs = {axis: [moved(centre, axis, -step), moved(centre, axis, step)] for axis in axes}
    lowest = {axis: min([f(point) for point in pair]) for axis, pair in pairs.items()}
    sides, outer = box.sides, []
    for axis in sorted(axes, key=lowest.get):
        sides = shortened(sides, axis, 3)
        outer += [Box(sides, (point,)) for point in pairs[axis]]
    return [Box(sides, (centre,)), *outer]


def divided(partition, box, f, cuts):
    """The first child keeps its parent's number."""
    longest = [axis for axis, side in enumerate(box.sides) if side == max(box.sides)]
    if partition == "N-DTC":
        return trisected(box, longest, f)
    if partition == "1-DTC":
        cuts[axis := min(longest, key=cuts.__getitem__)] += 1
        return trisected(box, [axis], f)
    (a, b), axis, parts = box.points, longest[0], 2 if partition == "1-DBDP" else 3
    shift = box.sides[axis] * (parts - 1) / parts * (1 if b[axis] > a[axis] else -1)
    u, w = moved(a, axis, shift), moved(b, axis, -shift)
    f(u), f(w)
    ends = [(a, w), (u, b)] if parts == 2 else [(a, w), (u, w), (u, b)]
    return [Box(shortened(box.sides, axis, parts), pair) for pair in ends]


def improved_original(groups, epsilon):
    """`groups` holds each size and its least value, by growing size."""
    least = min(value for _, value in groups)
    gain = max(epsilon * abs(least), 1e-8)
    hull = [min(range(len(groups)), key=lambda i: (groups[i][1] - least + gain) / groups[i][0])]
    while (here := hull[-1]) < len(groups) - 1:
        rises = {
            i: (v - groups[here][1]) / (s - groups[here][0])
            for i, (s, v) in enumerate(groups)
            if i > here
        }
        hull.append(min(rises, key=rises.get))
    return hull


def below_all_larger(scores):
    return [i for i, score in enumerate(scores) if all(score < other for other in scores[i + 1 :])]


class HitError(Exception):
    pass


def trials(name, fun, dimension, is_last):
    """The points of the unit cube, up to the first for which `is_last(point, number)` holds.

    A name that ends in GL2 is DIRECT-GL proper, with its second ranking.
    """
    partition, _, selection = name.rpartition("-")
    values, cuts = {}, [0] * dimension

    def f(point):
        if point not in values:
            values[point] = fun([float(x) for x in point])
            if is_last([float(x) for x in point], len(values)):
                raise HitError
        return values[point]

    def value(box):
        own = [f(point) for point in box.points]
        return sum(own) / 2 if partition == "1-DTDV" else min(own)

    def distance(box):
        return sum((a - b) ** 2 for a, b in zip(box.points[0], best, strict=True))

    places = {"1-DBDP": (Fraction(1, 3), Fraction(2, 3)), "1-DTDV": (Fraction(0), Fraction(1))}
    first = places.get(partition, (Fraction(1, 2),))
    try:
        boxes = [Box((Fraction(1),) * dimension, tuple((x,) * dimension for x in first))]
        rated = [(Fraction(dimension), value(boxes[0]))]
        while True:
            members, best = {}, min(values, key=values.get)
            for number, (squared, _) in enumerate(rated):
                members.setdefault(squared, []).append(number)
            sizes, sign = sorted(members), 1 if selection == "IO" else -1
            leaders = [min(members[size], key=lambda n: (rated[n][1], sign * n)) for size in sizes]
            groups = [(sqrt(rated[n][0]) / 2, rated[n][1]) for n in leaders]
            if selection == "IO":
                chosen = improved_original(groups, 1e-2 if partition == "1-DTC" else 1e-4)
            else:
                chosen = (
                    range(len(groups))
                    if selection == "IA"
                    else below_all_larger([v for _, v in groups])
                )
            numbers = {leaders[i] for i in chosen}
            if selection == "GL2":
                nearest = [
                    min(members[size], key=lambda n: (distance(boxes[n]), -n)) for size in sizes
                ]
                numbers |= {
                    nearest[i] for i in below_all_larger([distance(boxes[n]) for n in nearest])
                }
            for number in sorted(numbers, key=lambda n: (rated[n][0], n)):
                boxes[number], *others = children = divided(partition, boxes[number], f, cuts)
                rated[number], *more = [(sum(s * s for s in c.sides), value(c)) for c in children]
                boxes += others
                rated += more
    except HitError:
        return [[float(x) for x in point] for point in values]
