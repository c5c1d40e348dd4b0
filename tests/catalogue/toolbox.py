"""Sixteen DIRECT-type algorithms in plain Python, a box at a time, with no regard for speed."""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np


@dataclass(eq=False)
class Box:
    number: int
    cuts: np.ndarray
    points: list
    value: float

    @property
    def depth(self):
        return int(self.cuts.sum())


class Run:
    def __init__(self, name, fun, dimension):
        self.name, self.fun, self.d, self.values = name, fun, dimension, {}
        self.parts = 2 if "BIRECT" in name else 3
        ends = [0, 1] if name == "ADC" else [1 / 3, 2 / 3] if self.parts == 2 else [0.5]
        points = [np.full(dimension, float(end)) for end in ends]
        self.boxes = [Box(0, np.zeros(dimension, int), points, self.rated(points))]
        self.iteration, self.stall, self.global_ones, self.small_gains = 0, 0, 0, 0
        self.record, self.earlier_best = self.least, points[0]

    @property
    def least(self):
        return min(self.values.values())

    def at(self, point):
        if point.tobytes() not in self.values:
            self.values[point.tobytes()] = self.fun(point)
        return self.values[point.tobytes()]

    def rated(self, points):
        values = [self.at(point) for point in points]
        return sum(values) / 2 if self.name == "ADC" else min(values)

    def size(self, box):
        sides = sorted(float(self.parts) ** -box.cuts)
        if self.name == "DIRECT-l":
            return sides[-1] / 2
        return math.hypot(*sides) * (2 / 3 if self.parts == 2 else 1 / 2)

    def groups(self):
        """By falling size."""
        boxes = sorted(self.boxes, key=self.size, reverse=True)
        return [list(members) for _, members in groupby(boxes, self.size)]

    def iterate(self):
        self.iteration += 1
        before = self.least
        for box in self.chosen():
            (self.trisect if len(box.points) == 1 else self.cut_diagonal)(box)
        self.small_gains = (self.small_gains + 1) * (before - self.least < 1e-4)
        if abs(self.least - self.record) >= 0.01 * abs(self.least):
            self.record, self.stall = self.least, 0
        elif self.name != "Gb-glbSolve":
            self.stall += 1

    def trisect(self, box):
        (centre,), step = box.points, 3.0 ** -(box.cuts.min() + 1)
        axes = np.flatnonzero(box.cuts == box.cuts.min())
        pairs = {i: [centre + side * step * np.eye(self.d)[i] for side in (-1, 1)] for i in axes}
        for axis in sorted(axes, key=lambda i: self.rated(pairs[i])):
            box.cuts = box.cuts + (np.arange(self.d) == axis)
            for point in pairs[axis]:
                self.boxes.append(Box(len(self.boxes), box.cuts, [point], self.at(point)))

    def cut_diagonal(self, box):
        (a, b), axis, side = box.points, box.cuts.argmin(), 1.0
        for _ in range(box.cuts[axis] + 1):
            side *= 1 / self.parts
        shift = np.sign(b - a) * np.eye(self.d)[axis] * side * (self.parts - 1)
        u, w = a + shift, b - shift
        box.cuts = box.cuts + (np.arange(self.d) == axis)
        for ends in [[u, w]] * (self.parts == 3) + [[u, b]]:
            self.boxes.append(Box(len(self.boxes), box.cuts, ends, self.rated(ends)))
        box.points, box.value = [a, w], self.rated([a, w])

    def chosen(self):
        name, groups, least = self.name, self.groups(), self.least
        if name in ("Aggressive DIRECT", "DIRECT-G", "DIRECT-L", "DIRECT-GL"):
            return self.by_staircases(groups)
        epsilon = {"ADC": 1e-5, "DIRECT-restart": 1e-2 * (6 <= self.small_gains < 50)}.get(
            name, 1e-4
        )
        if name.startswith("MrDIRECT"):
            level = [2, 1, 0, 1, 1, 0, 1][(self.iteration - 1) % 7]
            wanted = max(math.floor([0.1111111111, 0.9, 1][level] * len(self.boxes) + 0.5), 1)
            while sum(map(len, groups[1:])) >= wanted:
                groups = groups[1:]
            epsilon = [0, 1e-2, 1e-5][level] if name == "MrDIRECT075" else epsilon
        if name in ("BIRECT", "Gb-BIRECT", "Gb-glbSolve", "MrDIRECT075", "ADC"):
            return self.by_hull(groups, epsilon)
        typical, depth = {"DIRECT-m": (np.median, 2), "DIRECT-a": (np.mean, 3)}.get(
            name, (0, np.inf)
        )
        is_late = groups[0][0].depth >= depth and least != 0
        scale = least - typical(list(self.values.values())) if is_late else least
        taken = self.by_slopes(groups, epsilon * abs(scale))
        if name not in ("DIRECT-l", "PLOR"):
            return [box for group in taken for box in ties(group, 1e-13)]
        taken = taken[:1] + taken[1:][-1:] if name == "PLOR" else taken
        return [newest(group, lambda box: box.value) for group in taken]

    def by_slopes(self, groups, gain):
        points, taken = [(self.size(group[0]), lowest(group)) for group in groups], groups[:1]
        for i, (size, value) in enumerate(points[1:], 1):
            upper = min((v - value) / (s - size) for s, v in points[:i])
            lower = max(((v - value) / (s - size) for s, v in points[i + 1 :]), default=-np.inf)
            if lower <= upper and value - upper * size <= self.least - gain:
                taken.append(groups[i])
        return taken

    def by_hull(self, groups, epsilon):
        points = [(self.size(group[0]), lowest(group)) for group in groups]
        gain = max(epsilon * abs(self.least), 1e-8)
        anchor = min(
            reversed(range(len(points))),
            key=lambda i: (points[i][1] - self.least + gain) / points[i][0],
        )
        kept = list(range(self.deepest(groups, anchor) + 1))
        if len(kept) > 2:
            (size, value), slack = points[anchor], 1e-12 if self.name == "Gb-glbSolve" else 1e-8
            if anchor:
                slope = (points[0][1] - value) / (points[0][0] - size)
                kept = [
                    i
                    for i in kept
                    if not i or points[i][1] <= value + slope * (points[i][0] - size) + slack
                ]
            kept = scanned(kept[::-1], np.round(points, 12))
        tolerance = 0 if self.name == "MrDIRECT075" else 1e-12
        return [box for i in kept for box in ties(groups[i], tolerance)]

    def deepest(self, groups, anchor):
        if self.name == "Gb-BIRECT" and self.stall > 2 * self.d and self.stall % 10:
            return anchor - math.floor(0.75 * anchor)
        if self.name == "Gb-glbSolve":
            self.stall += lowest(groups[anchor]) - self.least < 0.01
            if self.stall > 5 and self.stall % 5:
                return anchor - math.floor(0.75 * anchor + 0.5)
        if self.name == "ADC" and self.stall > self.d + 1:
            self.global_ones += 1
            self.stall *= self.global_ones % (2 ** (self.d + 1) + 1) > 0
            middle = (groups[0][0].depth + min(groups, key=lowest)[0].depth) // 2
            return sum(group[0].depth <= middle for group in groups) - 1
        return anchor

    def by_staircases(self, groups):
        best = min(self.boxes, key=lambda box: (box.value, box.depth, -box.number)).points[0]
        if self.name == "DIRECT-GL":
            best, self.earlier_best = self.earlier_best, best
        if self.name == "Aggressive DIRECT":
            return [newest(group, lambda box: box.value) for group in groups]
        by_value = staircase(groups, lambda box: box.value)
        by_distance = staircase(groups, lambda box: np.sqrt(np.sum((box.points[0] - best) ** 2)))
        if self.name == "DIRECT-GL":
            return list(dict.fromkeys(by_value[::-1] + by_distance[::-1]))
        return sorted(by_value if self.name == "DIRECT-G" else by_distance, key=lambda b: b.number)


def lowest(group):
    return min(box.value for box in group)


def ties(group, tolerance):
    bar = lowest(group) + tolerance
    return [box for box in group if box.value <= bar]


def newest(group, score):
    return min(group, key=lambda box: (score(box), -box.number))


def staircase(groups, score):
    steps = []
    for offer in (newest(group, score) for group in groups):
        if not steps or score(offer) < score(steps[-1]):
            steps.append(offer)
    return steps


def scanned(hull, points):
    """The toolbox's scan, which steps back from the first point to the last as if in a ring."""

    def is_above(a, b, c):
        (x, y), (u, v) = points[b] - points[a], points[c] - points[a]
        return x * v - y * u < 0

    at = 0
    while at + 2 < len(hull):
        if not is_above(*hull[at : at + 3]):
            at += 1
            continue
        del hull[at + 1]
        while at == 0 and len(hull) > 2 and is_above(hull[0], hull[1], hull[-1]):
            del hull[0]
        at = max(at - 1, 0)
    return hull


def values_of(name, problem, budget):
    """The values of all whole iterations that the budget pays for, sorted."""
    lower, upper = problem.bounds.T
    run = Run(name, lambda unit: float(problem(lower + unit * (upper - lower))), len(lower))
    while len(run.values) <= budget:
        values = sorted(run.values.values())
        run.iterate()
    return values
