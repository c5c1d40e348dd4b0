"""Each strategy on its own, beside a plain reference."""

import itertools
import runpy
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from paths import ROOT

import libre_jax as lj
from libre_jax import strategies
from libre_jax.strategies import Bound, Candidates, Cell, Estimate, Selection

pytestmark = pytest.mark.usefixtures("x64")
PLUGINS = ROOT / "strategies"


def wavy(x):
    """Its Lipschitz constant is 1."""
    return np.sin(7 * np.linalg.norm(x - 0.3, axis=-1)) / 7


def random_cells(dimension, count=25):
    points = np.random.default_rng(dimension).random((count, dimension + 1, dimension))
    points = np.take_along_axis(points, np.argsort(wavy(points))[..., None], axis=1)
    diameters = np.array([reference.diameter(simplex) for simplex in points])
    return Cell(points, wavy(points), wavy(points)[:, 0], diameters, points)


def bounds_of(bound, cells, lipschitz):
    return np.asarray(jax.jit(jax.vmap(bound, (0, None)))(cells, lipschitz))


def grid(vertices, steps):
    return (
        np.array(
            [w for w in itertools.product(range(steps + 1), repeat=vertices) if sum(w) == steps]
        )
        / steps
    )


def along_edges(vertices, steps):
    share, axes = np.linspace(0, 1, steps)[:, None], np.eye(vertices)
    return np.vstack([share * a + (1 - share) * b for a, b in itertools.combinations(axes, 2)])


def least_cones(cells, lipschitz, weights):
    pairs = zip(cells.points, cells.raw_values, strict=True)
    return np.array(
        [reference.cones(x, values, lipschitz, weights @ x).min() for x, values in pairs]
    )


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_bounds_agree_with_dense_sampling_and_stay_below_the_function(dimension):
    cells, vertices = random_cells(dimension), dimension + 1
    inside, edges = (
        wavy(w @ cells.points).min(axis=1) for w in (grid(vertices, 12), along_edges(vertices, 99))
    )
    for bound in (strategies.LowestVertex(), strategies.HighestVertex()):
        assert (bounds_of(bound, cells, 1.0) <= inside).all()
    assert (bounds_of(strategies.AllVertices(), cells, 1.0) <= inside + cells.diameter / 10).all()
    assert (bounds_of(strategies.Edges(), cells, 1.0) <= edges + 1e-4 * cells.diameter).all()
    for lipschitz in (0.0, 0.2, 1.0):
        found = bounds_of(strategies.AllVertices(strategies.Grid(7)), cells, lipschitz)
        np.testing.assert_allclose(
            found, least_cones(cells, lipschitz, grid(vertices, 7)), atol=1e-9
        )
        error = bounds_of(strategies.Edges(), cells, lipschitz) - least_cones(
            cells, lipschitz, along_edges(vertices, 10001)
        )
        assert (np.abs(error) <= 1e-4 * lipschitz * cells.diameter + 1e-12).all()


def test_bisections_are_algorithm_6():
    cells = random_cells(3)
    plain = [
        reference.algorithm_6(*pair, 1.5, 10)
        for pair in zip(cells.points, cells.raw_values, strict=True)
    ]
    np.testing.assert_allclose(
        bounds_of(strategies.AllVertices(strategies.Bisections()), cells, 1.5), plain
    )


def random_candidates(seed, memory=None):
    """Small whole numbers, so that ties and points on a hull edge are common."""
    random = np.random.default_rng(seed)
    valid = random.random(32) < 0.4
    valid[random.integers(32)] = True
    bound = np.where(valid, random.integers(6, size=32) + np.arange(32) // 4 - 20.0, np.inf)
    least = dict(zip(np.flatnonzero(valid) + 1.0, bound[valid], strict=True))
    return Candidates(np.arange(1.0, 33), bound, valid, bound.min(), 2, memory), least


def sizes(chosen):
    return set(np.flatnonzero(chosen) + 1.0)


@pytest.mark.parametrize(
    ("selection", "plain"),
    [
        (strategies.Supported(), reference.supported),
        (strategies.Pareto(), reference.pareto),
        (
            strategies.PotentiallyOptimal(0.07),
            lambda least, best: reference.supported(least, best, 0.07),
        ),
        (
            strategies.LeastBound(),
            lambda least, best: {max(least, key=lambda size: (-least[size], size))},
        ),
    ],
)
def test_selections_agree_with_their_definitions(selection, plain):
    compiled = jax.jit(selection)
    for seed in range(200):
        candidates, least = random_candidates(seed)
        assert sizes(compiled(candidates)) == plain(least, candidates.best)


def test_two_phases_see_only_the_largest_groups_in_a_stall():
    selection = strategies.TwoPhase(patience=2, share=0.5, period=5)
    diameter = np.arange(1.0, 9)
    candidates = Candidates(diameter, diameter**2 - 31, np.full(8, True), -30.0, 2)
    least = dict(zip(diameter, candidates.bound, strict=True))
    largest = dict(sorted(least.items())[len(least) // 2 :])
    usual, stalled = (reference.potentially_optimal(seen, -30.0) for seen in (least, largest))
    assert usual != stalled
    memory, chosen = selection.init(), []
    for best in [-29.5, -29.6, -29.6, -29.7, -29.7, -29.7, -29.7, -30.0]:
        now = Candidates(
            candidates.diameter, candidates.bound, candidates.valid, jnp.array(best), 2, memory
        )
        memory = selection.remember(now)
        chosen.append(
            sizes(
                selection(
                    Candidates(now.diameter, now.bound, now.valid, jnp.array(-30.0), 2, memory)
                )
            )
        )
    assert chosen == [usual] * 3 + [stalled] * 2 + [usual, stalled, usual]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bound": "edges", "partition": "boxes"}, "Edges needs the values at a cell's vertices"),
        ({"bound": "v_max", "partition": "centroids"}, "sampled at their centres"),
        ({"lipschitz": "local", "partition": "boxes"}, "LocalSlope needs"),
        ({"lipschitz": "mixed", "partition": "intervals"}, "one constant for all"),
        ({"selection": "hull"}, "The choices are supported"),
        ({"bound": strategies.Edges}, r"as in Edges\(\)"),
        ({"bound": strategies.Pareto()}, "instance of Bound"),
        ({"lipschitz": -1}, "at least 0"),
    ],
)
def test_a_senseless_combination_is_refused_when_it_is_built(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lj.libre(**options)


def plugin(file, name):
    return runpy.run_path(str(PLUGINS / file))[name]()


@pytest.mark.parametrize(
    "strategy",
    [
        strategies.HighestVertex(),
        strategies.Edges(),
        strategies.MixedSlope(),
        strategies.SimplexGradient(),
        strategies.GlobalSlope(),
        strategies.TwoPhase(),
        strategies.Pareto(),
        strategies.QuasiNewton(),
        strategies.LevenbergMarquardt(),
        strategies.BFGS(),
        strategies.SQP(),
        plugin("compass.py", "Compass"),
        plugin("mean_bound.py", "MeanVertex"),
        plugin("aggressive.py", "Aggressive"),
        plugin("transposed_gradient.py", "TransposedGradient"),
    ],
    ids=lambda strategy: type(strategy).__name__,
)
def test_sound_strategies_conform(strategy):
    assert strategies.check(strategy) == []


@pytest.mark.parametrize(
    ("base", "rule", "claims", "fault"),
    [
        (Bound, lambda cell, L: cell.lowest if L > 0 else 0.0, {}, "jnp.where"),
        (Bound, lambda cell, L: cell.values - L, {}, "one float"),
        (Bound, lambda cell, L: cell.highest, {}, "no lower bound"),
        (Bound, lambda cell, L: cell.lowest - L * cell.diameter - 1e-3, {}, "unit"),
        (
            Bound,
            lambda cell, L: cell.lowest - 2 * L * cell.diameter,
            {"linear": True},
            "declares `linear`",
        ),
        (Bound, lambda cell, L: cell.raw_values.mean() - L * cell.diameter, {}, "a trial failed"),
        (
            Estimate,
            lambda cell, context: cell.steepest_edge,
            {"uniform": True},
            "declares `uniform`",
        ),
        (Estimate, lambda cell, context: context.nearby, {}, "NeighbourEstimate"),
        (Estimate, lambda cell, context: context.typical, {}, "needs_typical"),
        (Selection, lambda candidates: candidates.bound < -1.2, {}, "no valid group"),
        (
            Selection,
            lambda candidates: candidates.diameter == candidates.diameter.max(),
            {},
            "gaps",
        ),
        (
            Selection,
            lambda candidates: jnp.argmin(candidates.bound),
            {},
            "a boolean for each group",
        ),
    ],
)
def test_the_check_names_what_a_strategy_gets_wrong(base, rule, claims, fault):
    faulty = type(base)(
        "Faulty", (base,), {"__call__": lambda self, *given: rule(*given), **claims}
    )
    assert fault in " ".join(strategies.check(faulty()))


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda new, samples: replace(new, ended=False), "doesn't end"),
        (lambda new, samples: replace(new, value=samples.value.mean()), "isn't finite"),
        (lambda new, samples: replace(new, value=new.value / 2), "not the objective's"),
        (lambda new, samples: replace(new, memory=samples.value), "shapes and types"),
        (lambda new, samples: replace(new, ended=new.ended | (new.value < 1e-4)), "unit"),
        (lambda new, samples: new if new.ended else new, "jnp.where"),  # noqa: RUF034
    ],
)
def test_the_check_names_what_a_local_search_gets_wrong(spoil, fault):
    class Faulty(type(plugin("compass.py", "Compass"))):
        def absorb(self, iterate, round, samples):
            return spoil(super().absorb(iterate, round, samples), samples)

    assert fault in " ".join(strategies.check(Faulty()))
