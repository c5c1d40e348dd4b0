"""Experiment files, their runs and their reports."""

import csv
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from paths import ROOT
from scipy import stats

import libre_jax as lj
from libre_jax import studies
from libre_jax._runs.statistics import differences
from libre_jax._studies import runner
from libre_jax._studies.reading import experiment
from libre_jax._studies.reading.git import Checkout
from libre_jax._studies.reporting import paper, report, tables
from libre_jax._studies.reporting.sources import of_experiment
from libre_jax._studies.store import Store
from libre_jax._studies.tasks.counter import Counter
from libre_jax._studies.tasks.families.bbob import bbob
from libre_jax._studies.tasks.families.nist import nist
from libre_jax._studies.tasks.families.plain import Plain
from libre_jax._studies.tasks.peers import PEERS, run_peer

pytestmark = pytest.mark.filterwarnings("ignore:.*from an earlier release")

STUDY = """title = "Étude"
[[problems]]
family = "gkls"
class = 1
[[algorithms]]
name = "libre"
alpha = [0.2, 0.4]
"""
PLUGIN = "import libre_jax as lj\ndef mine():\n    return lj.libre({})\n"
HOSTILE = "=1+1 <b>&\\'\";--$x_{|"


def written(text, encoding="utf-8"):
    Path("study.toml").write_bytes(text.encode(encoding))
    return "study.toml"


def new_repository(path):
    def git(*words):
        identity = "-c", "user.name=test", "-c", "user.email=test@example.org"
        return subprocess.check_output(["git", *identity, *words], cwd=path, text=True).strip()

    path.mkdir()
    git("init", "-q")
    return git


def means(file):
    return studies.frame(file, table="summary")["mean"].tolist()


def test_a_second_run_does_only_what_is_missing(folder):
    assert len(studies.run(written(STUDY))) == 2
    file = written(STUDY.replace("0.4", "0.4, 1"))
    assert len(studies.run(file)) == 1
    assert not studies.run(file)
    assert (
        means(file)
        == studies.frame(file, table="summary")["published_mean"].tolist()
        == [136.18, 151.92, 330.93]
    )
    runs = studies.frame(file).pivot(index="problem", columns="algorithm", values="trials")
    interval = stats.ttest_rel(
        runs["libre alpha=0.4"], runs["libre alpha=0.2"]
    ).confidence_interval()
    paired = studies.frame(file, table="paired").iloc[0]
    assert (paired.interval_from, paired.interval_to) == pytest.approx(interval)
    assert studies.frame(file, table="curves")["100%_solved"].tolist() == [428, 371, 616]


def test_budgets_are_not_pooled_and_a_pool_has_the_mean_of_its_published_means(folder):
    file = written("""
        problems = {family = "bbob", function = [1, 2], dimension = 2}
        algorithms = {name = "scipy.direct", max_evals = [10, 20]}
        report = {measure = "trials", published = {"scipy.direct" = [30, 50]}}
        stop = "solved"
    """)
    studies.run(file)
    summary = studies.frame(file, table="summary")
    assert summary.algorithm.tolist() == ["scipy.direct", "scipy.direct max_evals=20"]
    assert (summary["mean"].tolist(), summary.published_mean[0]) == ([10, 20], 40)
    overlapping = """
        problems = {family = "gkls", class = [1, 2]}
        algorithms = [{name = "libre"}, {name = "libre", max_evals = 9, only = "class 1"}]
    """
    labels = [entry.algorithm for entry in experiment.parse(overlapping, folder).entries]
    assert labels == ["libre", "libre max_evals=9", "libre"]


def test_a_failure_keeps_earlier_results_and_a_report_says_what_it_lacks(folder, monkeypatch):
    studies.run(file := written(STUDY))
    monkeypatch.setattr("libre_jax._studies.tasks.execution.sweep", None)
    assert [bool(error) for error in studies.run(file, again=True).values()] == [True, True]
    studies.run(file := written(STUDY.replace("0.4", "0.4, 1")))
    with pytest.warns(UserWarning, match="Left out: 1 tasks"):
        assert means(file) == [136.18, 151.92]
    analysis = of_experiment(experiment.read(file), Store("libre-jax.sqlite"))
    assert all("Left out" in make(analysis) for make in (report.markdown, paper.latex))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*status FULL")
def test_runs_that_outgrow_the_memory_fail_their_task(folder):
    text = STUDY.replace("class = 1", "class = 2\nnumbers = 1").replace("0.2, 0.4", "0.4")
    (error,) = studies.run(written(text), memory=20_000).values()
    assert "larger --memory" in error


def test_seeds_are_averaged_over_problems_and_compared_on_a_lone_one():
    own, other = np.random.default_rng(0).normal(size=(2, 6, 4))
    for ours, theirs, test in [
        (own, other, stats.ttest_rel(own.mean(axis=1), other.mean(axis=1))),
        (own[:1], other[:1, :3], stats.ttest_ind(own[0], other[0, :3], equal_var=False)),
    ]:
        gaps, margin = differences(dict(enumerate(ours)), dict(enumerate(theirs)))
        interval = gaps.mean() - margin, gaps.mean() + margin
        assert interval == pytest.approx(test.confidence_interval())


def test_a_peer_that_gives_up_is_charged_its_budget(folder):
    text = """max_evals = 500
problems = { family = "gkls", class = 2, numbers = 1 }
algorithms = { name = "scipy.direct", maxiter = 2 }"""
    studies.run(file := written(text))
    assert studies.frame(file).trials[0] < 50
    assert means(file) == [500]


def test_a_changed_plugin_runs_again_from_a_path_and_from_git(folder):
    git = new_repository(repository := folder / "a repo; $(x)")
    head = STUDY.partition("name =")[0]
    file = written(
        f'{head}name = "a repo; $(x)/p.py:mine"\n[[algorithms]]\nname = '
        '"p.py:mine"\nlabel = "git"\ngit = "a repo; $(x)"'
    )
    for alpha, mean in ((0.2, 136.18), (0.4, 151.92)):
        (repository / "p.py").write_text(PLUGIN.format(alpha))
        git("add", ".")
        git("commit", "-qm", "Change alpha")
        assert len(studies.run(file)) == 2
        assert means(file) == [mean, mean]
    with closing(sqlite3.connect("libre-jax.sqlite")) as connection:
        assert git("rev-parse", "HEAD") in str(
            connection.execute("SELECT environment FROM tasks").fetchall()
        )


def test_a_failed_task_keeps_its_error_and_stops_no_other(folder, command):
    Path("p.py").write_text(
        "import libre_jax as lj\nclass Bad(lj.strategies.Bound):\n    def "
        "__call__(self, *given):\n        1 / 0"
    )
    file = written(
        STUDY.replace(
            "[[algorithms]]", '[[algorithms]]\nname = "libre"\nbound = "p.py:Bad"\n[[algorithms]]'
        )
    )
    first, *others = studies.run(file).values()
    assert "ZeroDivisionError" in first
    assert others == [None, None]
    assert "Tasks run: 1. Failed: 1." in command("run", file, cwd=folder, code=1)


FATAL = """import os, pathlib, signal
import libre_jax as lj
calls = []
def mine():
    calls.append("the first one only checks the file")
    if len(calls) > 1 and not pathlib.Path("spared").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    return lj.libre()
"""


@pytest.mark.slow
def test_a_killed_run_loses_only_the_task_in_flight(folder, command):
    Path("fatal.py").write_text(FATAL)
    file = written(STUDY + '[[algorithms]]\nname = "fatal.py:mine"\n')
    command("run", file, code=-signal.SIGKILL, cwd=folder)
    with pytest.warns(UserWarning, match="Left out"):
        assert means(file) == [136.18, 151.92]
    Path("spared").touch()
    assert len(studies.run(file)) == 1
    assert means(file) == [136.18, 151.92, 151.92]


def test_a_long_runs_hypervolume_is_recorded_from_its_start(folder):
    text = 'max_evals = {}\n[[problems]]\nfamily = "pe1"\n[[algorithms]]\nname = "nsga2"\n'
    studies.run(file := written(text.format(1500)))
    early = studies.frame(file, table="curves")["at_1%_of_budget"][0]
    studies.run(file := written(text.format(15)))
    assert early == means(file)[0]


@pytest.mark.slow
def test_names_stay_text_in_every_format(folder, command):
    label = HOSTILE.replace("\\", "\\\\").replace('"', '\\"')
    studies.run(file := written(STUDY.replace("Étude", label) + f'label = "{label}"'))
    reports = {
        style: command("report", file, "--format", style, cwd=folder)
        for style in ("csv", "latex", "markdown", "html", "terminal")
    }
    inert = "'" + HOSTILE.replace(";-", ";'-")
    assert next(csv.DictReader(reports["csv"].splitlines()))["algorithm"] == f"{inert} alpha=0.2"
    assert r"\textless{}b\textgreater{}\&\textbackslash{}" in reports["latex"]
    assert r"\$x\_\{" in reports["latex"]
    assert r"\<b\>\&" in reports["markdown"]
    assert "<b>" not in reports["html"]
    assert reports["html"].count('src="') == reports["html"].count('src="data:') == 5
    assert HOSTILE in reports["terminal"]
    assert all("151.92" in text for text in reports.values())


@pytest.mark.filterwarnings("ignore:The file isn't UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_is_read_as_people_save_it(folder, encoding):
    usual = experiment.read(written(STUDY))
    shouted = STUDY.upper().replace("ÉTUDE", "Étude").replace("\n", "\r\n")
    saved = experiment.read(written(shouted, encoding))
    assert (saved.title, saved.entries) == ("Étude", usual.entries)


@pytest.mark.parametrize(
    "content",
    [
        STUDY.encode().replace(b"tude", b"tud\xe9"),
        STUDY.replace("\xc9tude", "\u5b9f\u9a13").encode("euc_jp"),
    ],
    ids=["a stray byte", "euc_jp"],
)
def test_a_file_in_no_unicode_gives_the_same_tasks_and_a_warning(folder, content):
    usual = experiment.read(written(STUDY))
    Path("study.toml").write_bytes(content)
    with pytest.warns(UserWarning, match="Windows-1252. Save it as UTF-8"):
        assert experiment.read("study.toml").entries == usual.entries


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("title", "titel", "titel: .*Did you mean 'title'"),
        ("class", "clas", r"problems\[1\].clas: .*Did you mean 'class'"),
        ("class = 1", "class = 9", r"problems\[1\]: .*1 to 8"),
        ("class = 1", 'class = "1-"', r"problems\[1\].class: "),
        ('"libre"', '"liber"', r"algorithms\[1\].name: .*Did you mean 'libre'"),
        ("alpha", "alfa", r"algorithms\[1\].alfa: .*Did you mean 'alpha'"),
        ("0.2", "-1", r"algorithms\[1\].alpha: .*at least 0"),
        ("0.2", "2026-01-01", r"algorithms\[1\].alpha: "),
        ("alpha = [0.2, 0.4]", 'bound = "none.py:X"', r"algorithms\[1\].bound: .*no plug-in file"),
        (
            "alpha = [0.2, 0.4]",
            'git = "--upload-pack=touch x"',
            r"algorithms\[1\].git: .*no address",
        ),
        ('"libre"', '"scipy.direct"', "no option 'alpha'"),
        ("title", "format = 2\ntitle", "format: .*Upgrade"),
        ("title", 'stop = "never"\ntitle', "stop: "),
        ("title", 'stop = "gap=-1"\ntitle', "stop: .*at least 0"),
        ("title", 'stop = "gap=1"\nreport.measure = "first_hit"\ntitle', "measure: .*near or"),
        ("title", 'stop = "budget"\nreport.measure = "trials"\ntitle', "measure: without a stop"),
        (
            "class = 1",
            'class = 1\n[[problems]]\nfamily = "gkls"\nclass = 1\nnumbers = ["1-3", 7]',
            r"problems\[2\].numbers: .*count twice",
        ),
        ('"libre"\nalpha = [0.2, 0.4]', '"scipy.direct"\neps = "x"', "refuses these options"),
        ("class = 1", 'dimension = "2-9999"\nminima = [5, 6, 7]', "limit is 10,000"),
        ("class = 1", "class =\xa01", "no-break spaces"),
        ("]]\nname", "]\nname", "line 5"),
    ],
)
def test_a_mistake_is_reported_with_its_key_before_anything_runs(folder, old, new, message):
    with pytest.raises(studies.ExperimentError, match=message):
        studies.run(written(STUDY.replace(old, new)))
    assert not Path("libre-jax.sqlite").exists()


@pytest.mark.parametrize(
    "file", sorted((ROOT / "experiments").rglob("*.toml")), ids=lambda path: path.stem
)
def test_the_projects_experiments_are_valid(file):
    runner.validate(plan := experiment.read(file))
    assert len(plan.entries) > 1


@pytest.mark.slow
@pytest.mark.optimized
def test_table_3_9_with_the_published_fronts_of_nuc(folder):
    studies.run(file := ROOT / "experiments/thesis/table_3_9.toml")
    summary = studies.frame(file, table="summary")
    np.testing.assert_allclose(
        summary.mean_at_published_trials, summary.published_hypervolume, rtol=0.003
    )
    assert summary.front[summary.algorithm == "nuc"].tolist() == [36, 29]


@pytest.mark.parametrize("name", PEERS)
def test_each_peer_is_held_to_the_budget_and_stopped_at_the_first_hit(name):
    problem = (lj.problems.pe2() if name == "nsga2" else lj.problems.classic("branin"))[0]
    problem = nist("misra1a")[0] if name == "scipy.least_squares" else problem
    run_peer(name, {}, counter := Counter(problem, 150, lambda x, value: False))
    assert len(counter.values) == 150
    best = min(map(np.sum, counter.values.values()))
    run_peer(name, {}, again := Counter(problem, 150, lambda x, value: np.sum(value) == best))
    assert (
        again.first_hit
        == len(again.values)
        == 1 + np.argmin([np.sum(value) for value in counter.values.values()])
    )


@pytest.mark.slow
def test_bbob_targets(folder):
    text = """max_evals_per_variable = 100
problems = { family = "bbob", function = 1, dimension = 2 }
algorithms = { name = ["hybrid", "scipy.direct"] }"""
    studies.run(file := written(text))
    ours, theirs, *_ = means(file)
    assert 0 < theirs < ours == 100
    value = studies.frame(file).value[1] - bbob(1, 2)[0].minimum
    assert theirs == pytest.approx(100 * np.mean(value <= np.logspace(2, -8, 51)))


def test_database_format_1_opens_whole(folder):
    shutil.copy(ROOT / "tests/data/results_1.sqlite", "libre-jax.sqlite")
    file = ROOT / "tests/data/experiment_1.toml"
    assert not studies.run(file)
    assert means(file) == [136.18, 151.92]


def test_database_format_2_opens_whole(folder):
    shutil.copy(ROOT / "tests/data/results_2.sqlite", "libre-jax.sqlite")
    file = ROOT / "tests/data/experiment_1_constrained.toml"
    assert not studies.run(file)
    columns = studies.frame(file)[["violation", "value"]].to_numpy().T
    np.testing.assert_allclose(
        columns, [[0, 0, 0.3657, 0], [94183, 6489.7, np.inf, 0.018832]], rtol=1e-3
    )


def test_database_format_3_opens_whole(folder):
    shutil.copy(ROOT / "tests/data/results_3.sqlite", "libre-jax.sqlite")
    file = ROOT / "tests/data/experiment_1_constrained.toml"
    assert not studies.run(file)
    runs = studies.frame(file)
    assert runs.solved.tolist() == [len(course) > 0 for course in runs.course]
    ends = [course[-1, 1] if len(course) else np.inf for course in runs.course]
    assert (runs.value.tolist(), len(ends)) == (ends, 4)


def test_an_old_database_says_what_it_lacks(folder):
    shutil.copy(ROOT / "tests/data/results_1.sqlite", "libre-jax.sqlite")
    file = ROOT / "tests/data/experiment_1.toml"
    with pytest.warns(UserWarning, match="earlier release.*lack the measure targets or profile"):
        assert len(studies.frame(file, table="ranks")) == 2
    with pytest.warns(UserWarning, match="2 tasks .* lack the measure targets. Run"):
        studies.frame(file, measure="targets")
    with pytest.raises(ValueError, match="needs each run's course"):
        studies.frame(file, tolerance=0.1)


def test_reading_leaves_an_old_database_as_it_is(folder):
    shutil.copy(old := ROOT / "tests/data/results_1.sqlite", new := Path("libre-jax.sqlite"))
    assert means(ROOT / "tests/data/experiment_1.toml") == [136.18, 151.92]
    assert new.read_bytes() == old.read_bytes()


def test_a_studys_folder_can_be_moved(folder):
    (folder / "here/files").mkdir(parents=True)
    Store("here/db").add_experiment("title", STUDY, folder / "here/files")
    (folder / "here").rename(moved := folder.resolve() / "there")
    assert Store("there/db").experiments()[1]["base"] == moved / "files"
    assert Store("there/db").add_experiment("title", STUDY, moved / "files") == 1
    assert str(folder).encode() not in (moved / "db").read_bytes()


def test_a_new_database_can_be_opened_by_several_at_once(folder):
    with ThreadPoolExecutor(4) as pool:
        stores = list(pool.map(Store, [f"{number // 4}.sqlite" for number in range(200)]))
    assert not any(store.states() for store in stores)


def test_a_git_plugin_is_the_named_repositorys_current_code(folder, monkeypatch):
    git, _ = new_repository(folder / "named"), new_repository(folder / "other")
    (folder / "named/link.py").symlink_to("p.py")
    for branch in ("first", "second"):
        git("checkout", "-qb", branch)
        (folder / "named/p.py").write_text(branch)
        git("add", ".")
        git("commit", "-qm", branch)
        with monkeypatch.context() as inside:
            strict = {"COUNT": "1", "KEY_0": "safe.bareRepository", "VALUE_0": "explicit"}
            for name, value in strict.items():
                inside.setenv(f"GIT_CONFIG_{name}", value)
            inside.setenv("GIT_DIR", str(folder / "other/.git"))
            checkout = Checkout("named", "HEAD", folder, fetch=True)
            assert checkout.read("link.py") == branch.encode()
            with pytest.raises(ValueError, match="no file"):
                checkout.read("missing.py")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a = " + b"[" * 5000 + b"]" * 5000, "nested at most 20"),
        (b"a = " + b"[" * 30 + b"]" * 30, "nested at most 20"),
        (b"a" + b".a" * 100_000 + b" = 1", "nested at most 20"),
        (b"#" * (2 << 20), "at most 1 MiB"),
        (
            STUDY.replace("\xc9tude", "\u6700\u9069\u5316\u8868").encode("cp932"),
            "isn't UTF-8. Save it as",
        ),
    ],
    ids=["brackets", "fewer brackets", "dots", "size", "cp932"],
)
def test_a_file_past_a_limit_is_refused(folder, content, message):
    Path("study.toml").write_bytes(content)
    with pytest.raises(studies.ExperimentError, match=message):
        experiment.read("study.toml")


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_spreadsheet_can_split_a_formula_off_a_label(delimiter):
    text = tables.as_csv([{"n": 1, "label": label} for label in ("x\r=1+1", "y;=1+1", 'z;"=1')])
    fields = [field for row in csv.reader(text.splitlines(), delimiter=delimiter) for field in row]
    assert sum("=" in field for field in fields) == 3
    assert not any(field.startswith("=") for field in fields)


def test_the_numbers_of_a_column_have_the_same_digits():
    rows = [
        {"a": 150.0, "b": 0.5, "c": 1e-12, "d": 3},
        {"a": 2.125, "b": 0.25, "c": 2.0, "d": None},
    ]
    assert tables.cells(rows) == [
        ("150.00", "0.50", "1.00000e-12", "3"),
        ("2.12", "0.25", "2.00000e+00", ""),
    ]


OWN = """import libre_jax as lj
BOX = {"a": (0, 10), "n": lj.Integer(0, 3)}
def design(p, Least=0):
    return lj.Outcome(p["a"] + p["n"], le=Least - p["a"])
def steps(fun, bounds, values):
    for a in values.split():
        fun([float(a), 0.2])
"""
OWN_STUDY = """[[problems]]
name = "own.py:design"
bounds = "own.py:BOX"
least = 1
[[algorithms]]
solver = "own.py:steps"
values = ["9 0 5 1", "9 8 7 6 5 4 3 2 1.5", "0.5 0.25"]
"""


def test_an_own_problems_keys_keep_their_spelling(folder):
    Path("own.py").write_text(
        "def cost(x, prices, **rest): return x[0] * prices['Fe'] + rest['T_max'] * rest['t_max']"
    )
    text = """[[Problems]]
    Name = "own.py:cost"
    Bounds = [[1, 2]]
    T_max = 3
    t_max = 2
    prices = { Fe = 1.5 }
    [[algorithms]]
    name = "direct"
    """
    (entry,) = experiment.read(written(text)).entries
    assert entry.task.problems()[0]([2]) == 9


def test_the_case_of_an_own_problems_argument_does_not_change_its_tasks(folder):
    Path("own.py").write_text(OWN)
    lower, upper = (
        [entry.task.key for entry in experiment.read(written(text)).entries]
        for text in (OWN_STUDY, OWN_STUDY.replace("least", "Least"))
    )
    assert lower == upper


def test_a_solver_gains_nothing_outside_the_box_or_from_an_infinite_value():
    counter = Counter(Plain(lambda x: x[0] or -np.inf, [(0, 1)]), 9, lambda x, value: value < 0.1)
    assert (counter([-5]), counter([7]), counter.ended) == (-np.inf, 1, False)


def test_data_profiles_and_violations_by_hand(folder):
    Path("own.py").write_text(OWN)
    file = written(OWN_STUDY)
    assert not any(studies.run(file).values())
    summary = studies.frame(file, table="summary")
    np.testing.assert_equal(summary["mean"].to_numpy(), [1, 1.5, np.nan])
    assert (summary.infeasible.tolist(), summary.worst_violation[2]) == ([0, 0, 1], 0.5)
    # The gap is from 9 to 1, and 1.5 closes nine tenths of it. A simplex gradient is 3 trials.
    analysis = of_experiment(experiment.read(file), Store("libre-jax.sqlite"))
    assert np.hstack(list(analysis.profile(0.1).values())).tolist() == [4 / 3, 3, np.inf]
    assert np.hstack(list(analysis.profile(1e-3).values())).tolist() == [4 / 3, np.inf, np.inf]
    page = report.html(analysis)
    assert page.count('alt="Data profiles') == 4
    assert "only the first" not in page
    Path("own.py").write_text(OWN + "\n")
    assert len(studies.run(file)) == 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('bounds = "own.py:BOX"', "", "give its bounds"),
        ('"own.py:BOX"', "[[1, 0]]", "lower one must come first"),
        ("solver", "name", "under the key solver"),
        ("values", "value", "called with fun, bounds and its options"),
        ("[[problems]]", 'stop = "solved"\n[[problems]]', "needs the minimum"),
    ],
)
def test_a_mistake_with_ones_own_code_is_explained(folder, old, new, message):
    Path("own.py").write_text(OWN)
    with pytest.raises(studies.ExperimentError, match=message):
        studies.run(written(OWN_STUDY.replace(old, new)))


@pytest.mark.slow
def test_own_problems_run_through_a_scheduler_that_lacks_the_package(folder):
    from distributed import Client

    Path("own.py").write_text(OWN)
    start = """import asyncio, sys, distributed
sys.modules["libre_jax"] = None
async def serve():
    places = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Scheduler(**places) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(serve())"""
    with ExitStack() as stack:
        scheduler = subprocess.Popen(
            [sys.executable, "-c", start], stdout=subprocess.PIPE, text=True
        )
        stack.enter_context(scheduler)
        stack.callback(scheduler.kill)
        address = scheduler.stdout.readline().strip()
        words = "-m", "distributed.cli.dask_worker", address, "--no-nanny", "--no-dashboard"
        worker = subprocess.Popen([sys.executable, *words, "--host", "127.0.0.1"], cwd=ROOT)
        stack.enter_context(worker)
        stack.callback(worker.kill)
        with Client(address) as client:
            client.wait_for_workers(1, timeout=60)
        assert (
            list(studies.run(file := written(OWN_STUDY), scheduler=address).values()) == [None] * 3
        )
    assert means(file)[:2] == [1, 1.5]


def test_a_foreign_database_is_left_alone(folder):
    with closing(sqlite3.connect("libre-jax.sqlite")) as connection:
        connection.execute("CREATE TABLE notes (text)")
    with pytest.raises(ValueError, match="another program's"):
        studies.run(written(STUDY))


@pytest.mark.optimized
@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker_the_results_are_the_local_ones(folder):
    from distributed import LocalCluster

    # The first worker to load the plug-in is killed.
    Path("p.py").write_text(f"""import os, signal, libre_jax as lj
def mine(alpha):
    if os.getpid() != {os.getpid()} and not os.path.exists({str(folder / "killed")!r}):
        open({str(folder / "killed")!r}, "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return lj.libre(alpha)
""")
    file = written(STUDY.replace('"libre"', '"p.py:mine"').replace("0.4", "0.4, 0.6, 0.8"))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster:
        assert (
            list(studies.run(file, "cluster.sqlite", scheduler=cluster.scheduler_address).values())
            == [None] * 4
        )
    assert (folder / "killed").exists()
    studies.run(file)
    assert studies.frame(file, "cluster.sqlite").equals(studies.frame(file))


@pytest.mark.slow
def test_a_write_waits_for_a_reader_that_holds_the_database(tmp_path):
    store = Store(tmp_path / "results.sqlite")
    with closing(sqlite3.connect(store.path, check_same_thread=False)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM tasks").fetchall()
        threading.Timer(5, reader.rollback).start()
        with pytest.warns(UserWarning, match="Waiting until it lets go"):
            assert store.add_experiment("title", "text", tmp_path) == 1
