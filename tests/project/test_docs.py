"""The examples of the README and the manual, run in order."""

import json
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from paths import ROOT

from libre_jax._studies import runner
from libre_jax._studies.reading import experiment

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_the_examples_run_and_print(page, tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        if file := re.match(r"# (\w+\.py)\n", block):
            Path(file[1]).write_text(block)
            Path("study.toml").write_text("".join(blocks(page, "toml")[:1]))
            for line in blocks(page, "sh")[0].splitlines():
                print(command(*shlex.split(line)[1:], cwd=tmp_path))
        else:
            exec(block, names)
    plt.close("all")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert "nan" not in printed


def test_the_experiment_of_the_manual_is_valid(tmp_path):
    (code,), (study,) = (blocks(ROOT / "docs/studies.md", kind) for kind in ("python", "toml"))
    (tmp_path / "mine.py").write_text(code)
    runner.validate(plan := experiment.parse(study, tmp_path))
    assert len(plan.entries) == 11
    assert len((code + study).splitlines()) < 20


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    dead, text = [], page.read_text()
    if page in NOTEBOOKS:
        text = "".join(line for cell in json.loads(text)["cells"] for line in cell["source"])
    for file, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", text):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            dead.append(f"{file}#{anchor}")
    assert dead == []
