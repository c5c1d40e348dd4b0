"""Ranks, tests, profiles and published runs, beside scipy and examples that are worked out here."""

import csv
import io
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from paths import DATA
from scipy import stats
from statsmodels.stats.multitest import multipletests

import libre_jax as lj
from libre_jax import plot, studies
from libre_jax._studies.reading.spreadsheet import published_runs

INF = np.inf
TRIALS = {"A": [10, 20, INF, 40, INF], "B": [10, 10, 30, 80, INF], "C": [20, 40, 60, INF, INF]}
"""Their ranks are 1.5, 2, 3, 1 and 2; 1.5, 1, 1, 2 and 2; and 3, 3, 2, 3 and 2."""


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


def runs_of(trials, budget=100, **columns):
    rows = [
        {"algorithm": name, "problem": i, "solved": n < INF, "trials": n if n < INF else 7}
        | {key: each[i] for key, each in columns.items()}
        for name, own in trials.items()
        for i, n in enumerate(own)
    ]
    return pd.DataFrame(rows).assign(budget=budget)


def height(line, x):
    across, up = line.get_data()
    return up[np.searchsorted(across, x, side="right") - 1]


def test_ranks_and_profiles_of_a_worked_example():
    runs = runs_of(TRIALS, dimension=[1, 1, 4, 4, 4], properties=["flat", "flat", "flat", "", ""])
    ranks = studies.frame(runs, table="ranks")
    assert ranks.mean_rank.tolist() == [1.9, 1.5, 2.6]
    assert ranks[["wins", "ties", "losses"]][1:].values.tolist() == [[2, 2, 1], [1, 1, 3]]
    assert studies.frame(runs, table="summary")["mean"].tolist() == [54, 46, 64]
    parts = studies.frame(runs, table="breakdown").query("algorithm == 'A'").set_index("subset")
    assert parts.mean_rank.to_dict() == {"d = 1": 1.75, "d = 4": 2, "flat": pytest.approx(6.5 / 3)}
    assert parts.solved.tolist() == [2, 1, 2]
    lines = plot.performance_profiles(runs).lines
    assert [[height(line, x) for x in (1, 2, 4)] for line in lines] == [
        [40, 60, 60],
        [60, 80, 80],
        [0, 40, 60],
    ]
    assert [height(line, 8) for line in plot.data_profiles(runs).lines] == [40, 60, 0]


def test_tests_are_scipys_and_statsmodels():
    random = np.random.default_rng(0)
    table = random.integers(10, 30, (60, 5)) + np.arange(5.0)
    table[random.random(table.shape) < 0.15] = INF
    ranks = studies.frame(
        runs_of(dict(zip("ABCDE", table.T, strict=True))), table="ranks", baseline="c"
    )
    charged = np.minimum(table, 100)
    p = [stats.wilcoxon(charged[:, i], charged[:, 2]).pvalue for i in (0, 1, 3, 4)]
    np.testing.assert_allclose(ranks.mean_rank, stats.rankdata(charged, axis=1).mean(axis=0))
    np.testing.assert_allclose(ranks.friedman_p, stats.friedmanchisquare(*charged.T).pvalue)
    np.testing.assert_allclose(ranks.wilcoxon_p.dropna(), p)
    np.testing.assert_allclose(ranks.holm_p.dropna(), multipletests(p, method="holm")[1])


def test_values_of_different_scales_get_no_pooled_mean_and_a_lone_problem_no_wins():
    values = np.r_[np.ones(9), 1e5, np.full(9, 0.5), 3e5]
    runs = runs_of({"A": [9] * 10, "B": [9] * 10}).assign(value=values)
    (row,) = studies.frame(runs, table="paired", measure="value").to_dict("records")
    assert (row["wins"], row["losses"], row["mean_difference"]) == (9, 1, None)
    assert studies.frame(runs, table="ranks", measure="value").wilcoxon_p[1] < 0.05
    seeds = runs.assign(problem=1, value=np.tile(np.arange(10.0), 2))
    (row,) = studies.frame(seeds, table="paired", measure="value").to_dict("records")
    assert (row["wins"], row["mean_difference"], row["interval_to"] > 0) == (None, 0, True)


OWN = """import sys
import libre_jax as lj
def line(x, label=None):
    return x[0]
def barred(x):
    return lj.Outcome(x[0], le=1.0)
def steps(fun, bounds, values):
    for a in values.split():
        fun([float(a)])
def quits(fun, bounds):
    sys.exit(3)
"""
STEPS = """problems = {name = "own.py:line", bounds = [[0, 10]], minimum = 0}
algorithms = {solver = "own.py:steps", values = ["10 2 0.16", "10 11 4 0.5 0.16"]}
"""


def study(text, own=OWN):
    Path("own.py").write_text(own)
    Path("study.toml").write_text(text)
    return studies.run("study.toml")


def test_any_measure_tolerance_or_smaller_budget_comes_from_one_run(folder):
    study(STEPS)
    ends = studies.frame("study.toml", table="curves").at_the_end
    assert ends.tolist() == [100, 100, 0, 0, 0, 0, 0, 0]
    for measure in ("value", "targets", "profile"):
        assert not study(f"{STEPS}report.measure = '{measure}'")

    def means(**changes):
        return studies.frame("study.toml", table="summary", **changes)["mean"].tolist()

    # Of the 51 targets, 14 are at least 0.16 and 9 at least 2. The point 11 is moved onto 10.
    assert means(measure="targets") == pytest.approx([1400 / 51] * 2)
    assert means(measure="targets", max_evals=2) == pytest.approx([900 / 51, 700 / 51])
    assert means(measure="value", max_evals=2) == [2, 4]
    assert means(measure="first_hit", tolerance=0.6) == [3, 3]
    assert means(measure="first_hit", tolerance=0.2, max_evals=3) == [3, 3]
    assert studies.frame(
        "study.toml", measure="trials", tolerance=0.2, max_evals=3
    ).solved.tolist() == [True, False]
    runs = studies.frame("study.toml")
    assert height(plot.targets_reached(runs).lines[0], 2) == pytest.approx(900 / 51)
    assert plot.convergence(runs).lines[1].get_ydata().tolist() == [10, 4, 0.5, 0.16]
    assert len(studies.frame("study.toml", table="times").seconds) == 2


def test_a_problem_counts_once_in_a_data_profile(folder):
    problems = "".join(
        f'[[problems]]\nname = "own.py:line"\nlabel = "{label}"\n'
        f"bounds = [[0, 10]]\nminimum = {least}\n"
        for label, least in (("a one", 0), ("a two", 0), ("b", -1))
    )
    study(
        f'stop = "solved"\nreport.measure = "profile"\n{problems}'
        '[[algorithms]]\nsolver = "own.py:steps"\nvalues = "10 0"\nlabel = "all"\n'
        '[[algorithms]]\nsolver = "own.py:steps"\nvalues = "10 5"\nlabel = "some"\nonly = "b"'
    )
    table = studies.frame("study.toml", table="curves").query("tolerance == '1e-03'")
    assert table.at_the_end.tolist() == pytest.approx([200 / 3, 0])


def test_no_feasible_trial_solves_nothing_and_an_exit_fails_only_its_task(folder):
    errors = study("""max_evals = 9
    problems = {name = "own.py:barred", bounds = [[0, 10]]}
    algorithms = [{solver = "own.py:quits"}, {solver = "own.py:steps", values = "1 2"}]""")
    assert ["SystemExit: 3" in (error or "") for error in errors.values()] == [True, False]
    with pytest.warns(UserWarning, match="Left out"):
        assert studies.frame("study.toml").solved.tolist() == [False]
    with pytest.raises(studies.ExperimentError, match=r"line 12 raised SystemExit.*__main__"):
        study(STEPS, OWN + "sys.exit(2)")


def test_a_report_outlives_its_plug_in(folder):
    study(STEPS)
    for change in (lambda: Path("own.py").write_text(OWN + "\n"), Path("own.py").unlink):
        change()
        with pytest.warns(UserWarning, match="Outdated: 2 tasks"):
            assert "Outdated" in studies.report("study.toml")
    with pytest.raises(studies.ExperimentError, match="no plug-in file"):
        studies.run("study.toml")


@pytest.mark.parametrize("label", [r"$\beta$", r"$\tau$", r"$\alpha$"])
def test_a_backslash_in_double_quotes_is_explained(folder, label):
    with pytest.raises(studies.ExperimentError, match="single quotes"):
        study(STEPS.replace("values =", f'label = "{label}", values ='))


TOMS = DATA / "published_toms.csv"


def test_the_toms_study_from_its_published_runs_alone(command):
    table = command("report", TOMS, "--format", "csv")
    rows = {row["algorithm"]: row for row in csv.DictReader(table.splitlines())}
    assert (rows["BIRMIN"]["solved"], float(rows["BIRMIN"]["median"])) == ("76", 322)
    assert rows["DIRECT_GL"]["solved"] == "78"
    assert "multimodal" in studies.frame(TOMS, table="breakdown").subset.tolist()


CLEAN = "algorithm,problem,trials,solved,tolerance\n"
CLEAN += "A,1,1069,1,0.01\nA,2,2000000,0,0.01\nB,1,12,1,0.01\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", ";").replace("0.01", "0,01").replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("Table 3\n\n" + CLEAN.title().replace(",1,0", ",TRUE,0") + ",,,,\n").encode(),
        CLEAN.replace("1069", '"1,069"')
        .replace("2000000", "2 000 000")
        .replace("\n", "\r")
        .encode(),
    ],
    ids=["semicolons", "utf-16", "a title", "thousands"],
)
def test_published_runs_are_read_as_people_save_them(folder, content):
    Path("clean.csv").write_text(CLEAN)
    Path("saved.csv").write_bytes(content)
    assert published_runs(Path("saved.csv")) == published_runs(Path("clean.csv"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1069", "1.069", "line 2: trials is 1.069, which may be"),
        ("12,1", "12,maybe", "line 4: solved is 'maybe'"),
        ("B,1", "A,1", "line 4: it is the run of line 2 again"),
        ("A,2", "a.,2", "'A' and 'a.' may be one algorithm"),
        ("B,1", "B,-", "line 4: it names no algorithm or no problem"),
        ("B,1", "B,Total", "sums other lines up"),
        ("trials", "cost", "needs a line of headings"),
    ],
)
def test_an_unclear_table_of_runs_names_its_line(folder, old, new, message):
    Path("runs.csv").write_text(CLEAN.replace(old, new))
    with pytest.raises(ValueError, match=message):
        studies.frame("runs.csv")


def test_a_problem_is_one_in_any_letter_case(folder):
    Path("runs.csv").write_text("algorithm,function,trials\nA,Booth,9\nB,BOOTH,7\n")
    ranks = studies.frame("runs.csv", table="ranks")
    assert dict(zip(ranks["algorithm"], ranks["mean_rank"], strict=True)) == {"A": 2, "B": 1}


GKLS = """title = "Étude of \u03b1"
max_evals = 300
problems = {family = "gkls", class = 1, numbers = "1-20"}
algorithms = [{name = "scipy.direct", label = "a_b & 5% \u03b2"}, {name = "nlopt.direct_l"}]
published = {file = "theirs.csv"}
"""


def test_a_paper_with_published_runs_beside_ours_compiles(folder, command):
    lines = [f"{n};{100 + 20 * n};{'>1000' if n == 2 else 50}" for n in range(1, 22)]
    Path("theirs.csv").write_text("\n".join(["No.;Slow;Quick", *lines]))
    study(GKLS)
    with pytest.warns(UserWarning, match="2 runs of theirs.csv are on other problems"):
        summary = studies.frame("study.toml", table="summary").set_index("algorithm")
    assert summary.solved[["Slow", "Quick"]].tolist() == [10, 19]
    ranks = pd.read_csv(
        io.StringIO(
            command("report", "study.toml", "--format", "csv", "--table", "ranks", cwd=folder)
        )
    )
    assert (len(ranks), ranks.mean_rank.sum()) == (4, pytest.approx(10))
    text = command("report", "study.toml", "--format", "latex", "--figures", "paper", cwd=folder)
    assert r"\textbf{50}" in text
    assert f"libre-jax {lj.__version__}" in text
    assert text.count("{paper/") == len(list(Path("paper").glob("*.pdf"))) == 5
    assert all(
        key in Path("paper/references.bib").read_text()
        for key in ("Gaviano2003", "Gablonsky2001", "Dolan2002")
    )
    if not shutil.which("pdflatex"):
        pytest.skip("TeX isn't installed, so the paper wasn't compiled")
    once = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "report"]
    for words in (once, ["bibtex", "report"], once, once):
        subprocess.run(words, cwd="paper", check=True, timeout=120)
    log = Path("paper/report.log").read_text(errors="replace")
    assert not any(word in log for word in ("undefined", "Float too large"))


def test_a_sweep_and_a_study_give_the_same_tables(folder):
    study(
        'problems = {family = "gkls", class = 1}\nalgorithms = {name = "libre", alpha = [0.2, 0.4]}'
    )
    result = lj.sweep(lj.problems.gkls(1), lj.libre([0.2, 0.4]), stop=lj.NearMinimizer())
    for table, changes in [
        ("ranks", {}),
        ("paired", {"measure": "targets"}),
        ("curves", {"max_evals": 150}),
    ]:
        stored, swept = (
            studies.frame(each, table=table, **changes) for each in ("study.toml", result)
        )
        pd.testing.assert_frame_equal(*(each.drop(columns="problems") for each in (stored, swept)))
    cut = lj.sweep(
        lj.problems.gkls(1), lj.libre([0.2, 0.4]), stop=lj.NearMinimizer(), max_evals=150
    )
    columns = ["solved", "trials", "first_hit", "value"]
    pd.testing.assert_frame_equal(
        studies.frame(result, max_evals=150)[columns], studies.frame(cut)[columns]
    )
    with pytest.raises(ValueError, match="met their stop before"):
        studies.frame(result, tolerance=1e-9)


def test_twenty_curves_differ_in_grey_and_no_band_hides_them():
    runs = {f"rule {i}": np.random.default_rng(i).random((9, 30)) for i in range(20)}
    ax = plot.curves(np.arange(1, 31), runs)
    looks = {(line.get_marker(), line.get_markerfacecolor() == "white") for line in ax.lines}
    assert (len(looks), len(ax.get_legend().get_texts())) == (20, 20)
    assert {type(each).__name__ for each in ax.collections} == {"LineCollection"}
