"""Experiments on DIRECTGOLib and BBOB, with the catalogue's algorithms."""

import pytest
from paths import ROOT

from libre_jax import studies
from libre_jax._studies import runner
from libre_jax._studies.reading import experiment
from libre_jax.problems._set import ProblemSet

STUDY = """stop = "percent=0.01"
max_evals = 2500
[[problems]]
family = "directgolib"
study = "TOMS"
dimension = 2
names = ["Booth", "Branin01", "GoldsteinPrice", "McCormick", "Eggholder", "Langermann"]
[[algorithms]]
catalogue = ["DIRECT-l", "DIRECT-L"]
"""


@pytest.mark.slow
def test_a_report_sets_the_published_runs_beside_ours(tmp_path):
    (file := tmp_path / "study.toml").write_text(STUDY)
    db = tmp_path / "runs.sqlite"
    assert not any(studies.run(file, db).values())
    table, runs = (studies.frame(file, db, table=name) for name in ("published", "runs"))
    assert table.algorithm.tolist() == ["DIRECT-l", "DIRECT-L"]
    assert table.solved.tolist() == table.published_solved.tolist() == table.equal_counts.tolist()
    assert table["median"].tolist() == table.published_median.tolist()
    assert runs.function[0] == "Booth"


def test_a_list_of_functions_is_one_task_and_a_study_one_for_each_dimension():
    entries = experiment.parse(STUDY, ROOT).entries
    assert [(entry.algorithm, len(entry.task.problems())) for entry in entries] == [
        ("DIRECT-l", 6),
        ("DIRECT-L", 6),
    ]
    whole = STUDY[: STUDY.index("dimension")] + '[[algorithms]]\nCatalogue = "plor"'
    entries = experiment.parse(whole, ROOT).entries
    assert (len(entries), sum(len(entry.task.problems()) for entry in entries)) == (8, 81)


def test_our_algorithms_sweep_bbob_and_peers_call_it():
    text = """problems = {family = "bbob", function = 3, dimension = 2}
    algorithms = {name = ["direct", "scipy.direct"]}"""
    ours, peers = (entry.task.problems() for entry in experiment.parse(text, ROOT).entries)
    assert (isinstance(ours, ProblemSet), isinstance(peers, list)) == (True, True)
    assert ours[0]([1, 2]) == pytest.approx(peers[0](ours[0].bounds[:, 1] * [0.2, 0.4]))


def test_minimizers_at_the_centre_are_warned_of():
    text = STUDY.replace('study = "TOMS"', "").replace("Booth", "Sphere")
    with pytest.warns(UserWarning, match="1 of these 6 functions.*give instances"):
        runner.validate(experiment.parse(text, ROOT))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"DIRECT-l"', '"direct-l"', "catalogue: .*Write DIRECT-l or DIRECT-L"),
        ("catalogue", "name", "under the key catalogue"),
        ("catalogue", 'name = "libre"\ncatalogue', "not both"),
        ("max_evals", 'report.baseline = "direct-l"\nmax_evals', "DIRECT-L or DIRECT-l"),
        ("Booth", "Boot", r"problems\[1\]: .*Did you mean 'Booth'"),
        ("0.01", "-1", "stop: .*at least 0"),
        (
            'catalogue = ["DIRECT-l", "DIRECT-L"]',
            'name = "libre"\nselection = {name = "PotentiallyOptimal", epsilon = [0.1, 0.2]}',
            r"selection: epsilon of .* is one number.*For a grid",
        ),
    ],
)
def test_a_mistake_is_named_with_its_key(old, new, message):
    with pytest.raises(studies.ExperimentError, match=message):
        runner.validate(experiment.parse(STUDY.replace(old, new), ROOT))
