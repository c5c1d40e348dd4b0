"""Partitions, tie rules and rankings that users write, and the second published study."""

import csv
import itertools
import tomllib
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_family
from functions import BRANIN_BOUNDS, BRANIN_MINIMUM, branin
from paths import ROOT

import libre_jax as lj
from libre_jax._studies.reading import experiment
from libre_jax._studies.tasks import plugins
from libre_jax.partitions import BisectedBoxes, Partition, Simplex
from libre_jax.strategies import RankedSelection, check

STUDY = ROOT / "experiments/direct_family/classes_1_to_4.toml"


def of_family(name):
    return plugins.load(f"{ROOT}/strategies/direct_family.py:{name}")


def in_numpy(problem):
    """GKLS of kind D on the unit cube. A call of the traced function takes a millisecond."""
    (dents,), (low, high) = problem.args, problem.bounds.T
    centres, radii, values = map(np.asarray, (dents.centres, dents.radii, dents.values))

    def value(unit):
        offsets = low + (high - low) * np.array(unit) - centres
        squared = (offsets**2).sum(axis=1)
        if not len(inside := 1 + np.flatnonzero(squared[1:] <= radii[1:] ** 2)):
            return squared[0]
        i = inside[0]
        t, axis = np.sqrt(squared[i]) / radii[i], centres[0] - centres[i]
        s, a = (
            offsets[i] @ axis / max(t * radii[i] ** 2, 1e-300),
            (axis @ axis - values[i]) / radii[i] ** 2,
        )
        return values[i] + squared[i] * (2 * (s - a) * t + 1 - 4 * s + 3 * a)

    return value


@pytest.mark.slow
@pytest.mark.parametrize("partition", ["N-DTC", "1-DTC", "1-DBDP", "1-DTDV"])
def test_first_hits_are_those_of_a_plain_implementation(partition):
    problems = lj.problems.gkls(dimension=3, distance=0.6, radius=0.28, numbers=range(1, 21))
    name, reach = f"{partition}-IO", problems.delta ** (1 / 3)
    found = lj.sweep(problems, of_family("algorithm")(name), stop=lj.NearMinimizer())
    plain = []
    for problem in problems:
        target = (problem.minimizer + 1) / 2
        is_hit = lambda x, _, target=target: np.abs(x - target).max() <= reach  # noqa: E731
        plain.append(len(reference_family.trials(name, in_numpy(problem), 3, is_hit)))
    assert np.mean(found.first_hit == plain) >= 0.9


@pytest.mark.slow
def test_a_member_with_another_tie_rule_has_its_published_mean():
    found = lj.sweep(
        lj.problems.gkls(1), of_family("algorithm")("1-DBDP-GL"), stop=lj.NearMinimizer()
    )
    published = tomllib.loads(STUDY.read_text())["report"]["published"]["1-DBDP-GL"][0]
    assert found.first_hit.mean() == pytest.approx(published, rel=0.02)


def test_the_stored_means_of_io_and_gl_are_within_a_twentieth_of_the_published():
    rows = list(csv.DictReader(STUDY.with_suffix(".csv").read_text().splitlines()))
    ratios = [
        float(r["mean"]) / float(r["published_mean"])
        for r in rows
        if r["algorithm"][-3:] in ("-IO", "-GL")
    ]
    assert ratios == pytest.approx([1] * 32, abs=0.05)


@pytest.mark.parametrize(
    ("table", "message"),
    [("nobody = [1]", "no algorithm has the label"), ("libre = [1, 2]", "needs 1 numbers")],
)
def test_published_means_that_fit_nothing_are_refused(table, message):
    text = 'problems = {family = "gkls", class = 1}\nalgorithms = {name = "libre"}\n'
    with pytest.raises(experiment.ExperimentError, match=message):
        experiment.parse(f"{text}[report.published]\n{table}", ROOT)


def tilted(x):
    return np.sin(7 * x[0] + 3 * x[1]) + (x[0] - 0.31) ** 2 + 2 * (x[1] - 0.77) ** 2


def as_set(points):
    return set(map(tuple, np.round(points, 9)))


@pytest.mark.slow
def test_direct_gl_divides_by_value_and_by_distance():
    plain = reference_family.trials("N-DTC-GL2", tilted, 2, lambda _, count: count == 200)
    by_value = reference_family.trials("N-DTC-GL", tilted, 2, lambda _, count: count == 200)
    found = as_set(
        lj.minimize(tilted, [(0, 1)] * 2, (), lj.direct_gl(), 200, history=True).history.x
    )
    # Boxes on opposite sides of the best point tie in distance, and rounding picks one.
    assert len(found & as_set(plain)) > len(found & as_set(by_value))
    assert len(found & as_set(plain)) > 160


class LowestCornerFirst(RankedSelection):
    """Of the largest cells, the one with the least bound. The lower corner breaks a tie."""

    def rankings(self, cell, entry):
        return [(entry.bound, cell.corners[0, 1], -cell.corners[0, 0])]

    def __call__(self, candidates):
        return candidates.diameter == candidates.diameter.max(where=candidates.valid, initial=0)


class LongestSide(BisectedBoxes):
    def size(self, cell):
        return cell.sides.sum()


@pytest.mark.slow
def test_a_tie_rule_and_a_size_measure_are_a_few_lines(x64):
    algorithm = lj.libre(0.0, selection=LowestCornerFirst(), partition=LongestSide())
    state, lowers = lj.init(lambda x: 0 * x[0] + 1, [(0, 1)] * 2, (), algorithm, 100), []
    for _ in range(7):
        cells = state.cells()
        lowers += cells.corners[cells.selected, 0].tolist()
        np.testing.assert_allclose(cells.diameter, np.ptp(cells.corners, axis=1).sum(axis=1))
        assert (cells.bound == 1).all()
        state = lj.step(state)
    assert lowers == [[0, 0], [0.5, 0], [0, 0], [0.5, 0], [0, 0], [0.5, 0.5], [0, 0.5]]
    assert len(lj.plot.partition(state).collections) == 3
    assert check(LowestCornerFirst()) == []


class Triangles(Partition):
    """Simplices that are sampled at their vertices, and bisected at their longest edge."""

    samples_vertices = True

    def cover(self, dimension):
        paths = (
            np.eye(dimension)[list(order)] for order in itertools.permutations(range(dimension))
        )
        corners = [np.vstack([np.zeros(dimension), path.cumsum(axis=0)]) for path in paths]
        return [Simplex(each, each) for each in corners]

    def ends(self, cell):
        lengths = ((cell.corners[:, None] - cell.corners) ** 2).sum(axis=2)
        return jnp.stack(jnp.divmod(jnp.argmax(lengths), len(lengths)))

    def sample(self, cell):
        return cell.corners[self.ends(cell)].mean(axis=0, keepdims=True)

    def children(self, cell, points, values):
        halves = [cell.corners.at[end].set(points[0]) for end in self.ends(cell)]
        return [Simplex(each, each) for each in halves]


@pytest.mark.slow
def test_a_partition_of_simplices_runs_under_the_defaults_searches():
    result = lj.minimize(
        branin, BRANIN_BOUNDS, (), lj.hybrid(partition=Triangles()), 300, history=True
    )
    assert result.fun == pytest.approx(BRANIN_MINIMUM, abs=1e-8)
    assert len(np.unique(result.history.x, axis=0)) == 300
    assert as_set(result.history.x[:4]) == as_set(list(itertools.product(*BRANIN_BOUNDS)))
    assert "Triangles()" in repr(result.plan)


@pytest.mark.slow
def test_birect_in_float32_under_vmap_finds_each_minimum():
    def lowest(centre):
        return lj.solve(lambda x: jnp.sum((x - centre) ** 2), [(0, 1)] * 2, (), lj.birect(), 200).x

    centres = jnp.array([[0.2, 0.9], [0.61, 0.33]])
    np.testing.assert_allclose(jax.vmap(lowest)(centres), centres, atol=5e-3)


class Gaps(BisectedBoxes):
    def children(self, cell, points, values):
        first, second = super().children(cell, points, values)
        return [first, replace(second, sides=0.9 * second.sides)]


class Strays(BisectedBoxes):
    def sample(self, cell):
        return super().sample(cell) + 1.5 * cell.sides


class Invents(BisectedBoxes):
    def children(self, cell, points, values):
        return [
            replace(c, points=[c.centre, c.centre]) for c in super().children(cell, points, values)
        ]


class Swells(BisectedBoxes):
    def size(self, cell):
        return 1 / cell.diameter


class Branches(BisectedBoxes):
    def sample(self, cell):
        return cell.points if cell.sides[0] > 0.1 else cell.points[::-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("partition", "fault"),
    [
        (Gaps, "don't tile their parent"),
        (Strays, "outside the cell"),
        (Invents, "neither its parent's"),
        (Swells, "larger than its parent"),
        (Branches, "fails under jit"),
    ],
)
def test_the_check_names_a_partitions_fault(partition, fault):
    assert any(fault in each for each in check(partition()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["AllSidesTrisected", "OneSideTrisected", "VerticesTrisected", None]
)
def test_sound_partitions_pass_the_check(name):
    assert check(of_family(name)() if name else Triangles()) == []


def test_what_a_partition_cannot_do_is_refused():
    with pytest.raises(ValueError, match="looks at neighbours"):
        lj.libre(lipschitz="local", partition=Triangles())
    with pytest.raises(ValueError, match="BisectedBoxes"):
        lj.libre(bound="edges", partition=BisectedBoxes())
    with pytest.raises(TypeError, match=r"as in Triangles\(\)"):
        lj.libre(partition=Triangles)
