"""What the pictures show, and how results and states print."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image
from scipy.optimize import OptimizeResult

import libre_jax as lj
from libre_jax import plot
from libre_jax._engine.tables import History


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def problem():
    return lj.problems.gkls(2)[0]


@pytest.fixture(scope="module")
def states(problem):
    """Stepped outside the context in which they began."""
    with jax.enable_x64(True):
        states = [lj.init(problem, problem.bounds, algorithm=lj.libre(), stop=lj.NearMinimizer())]
    while not states[-1].done:
        states.append(lj.step(states[-1]))
    return states


def made_up(x, values):
    history = History(np.array(x, float), np.array(values, float))
    return OptimizeResult(nfev=len(x), history=history, x=history.x[0], fun=history.fun[0])


def test_figures_3_2_and_3_3_of_the_thesis(states):
    (state,) = [state for state in states if state.nfev == 101]
    cells, marked, trials = plot.partition(state).collections
    assert (len(marked.get_paths()), len(trials.get_offsets())) == (7, 101)
    corners = np.array([path.vertices[:3] for path in cells.get_paths()])
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(4)

    ax = plot.hull(state)
    others, chosen = (points.get_offsets() for points in ax.collections)
    assert (len(chosen), len(others)) == (3, len(corners) - 7)
    assert (others[:, 1] > np.interp(others[:, 0], *ax.lines[0].get_data())).all()


def test_the_bounds_of_the_cells_are_libres(states, problem):
    cells, slope = states[20].cells(), float(states[20].result().lipschitz)
    lowest = np.array([min(map(problem, corners)) for corners in cells.corners])
    sides = np.linalg.norm(cells.corners - np.roll(cells.corners, 1, axis=1), axis=2) / 2
    np.testing.assert_allclose(cells.diameter, sides.max(axis=1))
    np.testing.assert_allclose(cells.bound, lowest - 0.4 * slope * cells.diameter)
    assert states[0].cells().selected.all()
    assert not states[-1].cells().selected.any()


def test_boxes_are_drawn_whole_and_a_fixed_variable_is_left_out():
    state = lj.init(lambda x: jnp.sum(x**2), [(0, 3), (5, 5), (-1, 1)], (), lj.direct(), 50)
    ax = plot.partition(lj.step(lj.step(state)))
    areas = [np.ptp(path.vertices, axis=0).prod() for path in ax.collections[0].get_paths()]
    assert (len(areas), sum(areas)) == (7, pytest.approx(6))
    assert ax.get_ylabel() == "$x_{3}$"


def test_figure_3_4_has_every_trial_and_a_star_at_the_best(states, problem):
    result = states[-1].result(history=True)
    _, given = plt.subplots()
    assert plot.level_lines(problem, problem.bounds, result, resolution=30, ax=given) is given
    assert len(given.collections[-1].get_offsets()) == 276
    np.testing.assert_array_equal(given.lines[0].get_xydata()[0], result.x)


@pytest.mark.parametrize("hypot", [math.hypot, jnp.hypot], ids=["Python", "JAX"])
def test_the_level_lines_of_a_cone_are_circles(hypot):
    ax = plot.level_lines(lambda x, a: hypot(x[0] - a, x[1]), [(0, 2), (-1, 1)], args=(1.0,))
    (lines,) = ax.collections
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        np.testing.assert_allclose(np.hypot(*(path.vertices - [1, 0]).T), level, atol=2e-3)


def test_an_animation_has_a_frame_for_each_iteration_and_ends_with_the_run(states, tmp_path):
    _, ax = plt.subplots()
    plot.animation(states[-4], 10, ax=ax).save(tmp_path / "run.gif", writer="pillow", dpi=40)
    with Image.open(tmp_path / "run.gif") as film:
        assert film.n_frames == 4
    assert (ax.get_title("left"), len(ax.collections)) == ("Iteration 97, 276 trials", 3)


@pytest.mark.parametrize("lipschitz", [0, 0.5, 4])
def test_the_sawtooth_is_the_highest_of_the_cones(lipschitz):
    x = np.array([0, 3, 1.2, 2, 0.4, 2.5])
    y = np.where(x == 2.5, np.nan, np.sin(3 * x))
    teeth = plot.sawtooth(made_up(x[:, None], y), lipschitz).lines[0].get_data()
    line = np.linspace(0, 3, 500)
    cones = np.nanmax(y - lipschitz * np.abs(line[:, None] - x), axis=1)
    np.testing.assert_allclose(np.interp(line, *teeth), cones, atol=1e-12)


def test_convergence_shows_the_records_and_names_stay_text():
    result = made_up(np.zeros((5, 1)), [np.nan, 5, 7, 3, -np.inf])
    np.testing.assert_array_equal(
        plot.convergence(result).lines[0].get_ydata(), [np.nan, 5, 5, 3, 3]
    )
    ax = plot.convergence({r"_$\oops$": result}, minimum=2)
    ax.figure.canvas.draw()
    assert (ax.get_yscale(), ax.lines[0].get_ydata()[-1]) == ("log", 1)
    assert ax.get_legend().get_texts()[0].get_text() == r"_$\oops$"


def test_operating_characteristics_leave_out_the_unsolved():
    swept = OptimizeResult(nfev=np.array([30, 10, 99, 20]), success=np.array([1, 1, 0, 1], bool))
    converged = OptimizeResult(swept, status=np.array([11, 11, 4, 11]))
    for results in (swept, converged, {"trials": [30, 10, np.inf, 20]}, {"hits": [30, 10, 0, 20]}):
        x, y = plot.operating_characteristics(results).lines[0].get_data()
        assert (x.tolist(), y.tolist()) == ([10, 10, 20, 30, 30], [0, 25, 50, 75, 75])


def test_fronts_in_two_and_three_objectives():
    padded = np.array([[[0, 1], [1, 0], [np.nan, np.nan]]])
    assert plot.front(padded).collections[0].get_offsets().tolist() == [[0, 1], [1, 0]]
    ax = plot.front({"a": np.eye(3), "b": 2 * np.eye(3)})
    assert (ax.name, len(ax.collections)) == ("3d", 2)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.convergence(OptimizeResult(nfev=3)), "history=True"),
        (lambda: plot.level_lines(sum, [(0, 1)] * 3), "2 free variables, not 3"),
        (lambda: plot.level_lines(lambda x: x, [(0, 1)] * 2), "one objective"),
        (lambda: plot.partition(OptimizeResult()), "State of init or step"),
        (lambda: plot.front(np.eye(4)), "2 or 3 objectives"),
        (lambda: plot.front(np.eye(3), ax=plt.subplots()[1]), 'projection="3d"'),
        (lambda: plot.front(np.eye(2), ax=plt.subplots(2)[1]), "one matplotlib Axes"),
    ],
)
def test_what_cannot_be_drawn_is_explained(draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw()


def test_states_and_results_print_their_numbers(states):
    assert (
        repr(states[-1]) == "<State of libre, done: 97 iterations, 276 trials, best value -0.94148>"
    )
    result = states[-1].result()
    lines = [line.strip() for line in repr(result).splitlines()]
    assert {"message: A trial came near the known minimizer.", "nfev: 276"} <= set(lines)
    many = jax.tree.map(lambda a: np.broadcast_to(a, (1000, *a.shape)), result)
    assert "1000 of 1000 runs" in repr(many)
    assert len(repr(many).splitlines()) < 20
    assert repr(jax.eval_shape(lambda: result)) == "<Result>"


def test_a_second_picture_on_the_same_axes_adds_to_the_first():
    ax = plot.curves([1, 2], {"first": [1, 2]})
    plot.curves([1, 2], {"second": [2, 3]}, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "second"]
    assert len({line.get_color() for line in ax.lines}) == 2


def test_constraints_show_in_the_pictures():
    def fun(x):
        return lj.Outcome(float(x @ x), le=0.25 - x[1], eq=x[0] ** 3 - 0.9)

    result = lj.minimize(fun, [(-2, 2)] * 2, max_evals=60, history=True)
    feasible = result.history.feasible
    shade, curve, _, faint, dark = lj.plot.level_lines(
        fun, [(-2, 2)] * 2, result, resolution=41
    ).collections
    assert shade.get_paths()[0].vertices[:, 1].max() == pytest.approx(0.25)
    np.testing.assert_allclose(curve.get_paths()[0].vertices[:, 0], 0.9 ** (1 / 3), atol=0.01)
    assert (len(faint.get_offsets()), len(dark.get_offsets())) == (sum(~feasible), sum(feasible))
    best = lj.plot.convergence(result).lines[0].get_ydata()
    assert np.isnan(best[: np.argmax(feasible)]).all()
    assert best[-1] == result.fun > result.history.fun.min()
