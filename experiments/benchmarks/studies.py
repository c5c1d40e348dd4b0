"""What the runner adds to a bare sweep of classes 5 and 6, and a page over 100,000 results."""

import json
import tempfile
from itertools import count
from pathlib import Path

import numpy as np
from timing import timed

import libre_jax as lj
from libre_jax import studies
from libre_jax._studies.reading import experiment
from libre_jax._studies.store import Store
from libre_jax._studies.tasks.task import Row, TaskResult
from libre_jax._web.app import Pages, create_app

FILE = """
[[problems]]
family = "gkls"
class = "{classes}"

[[algorithms]]
name = "libre"
alpha = {alphas}
"""


def runner_overhead(folder: Path) -> None:
    (file := folder / "overhead.toml").write_text(FILE.format(classes="5-6", alphas=0.4))
    databases = (folder / f"{number}.sqlite" for number in count())
    bare, _ = timed(
        lambda: [lj.sweep(lj.problems.gkls(number), stop=lj.NearMinimizer()) for number in (5, 6)]
    )
    whole, _ = timed(lambda: studies.run(file, next(databases)))
    print(f"Bare {bare:.1f} s, through the runner {whole:.1f} s: {whole / bare:.2f} times")


def large_page(folder: Path, measure: str) -> None:
    """The results are made up: the page's time depends on their number alone."""
    alphas = np.linspace(0.01, 1, 125).round(4).tolist()
    text = FILE.format(classes="1-8", alphas=alphas) + f'[report]\nmeasure = "{measure}"'
    plan = experiment.parse(text, folder)
    curve = json.dumps([[10 * step, step] for step in range(1, 21)])
    store, random = Store(folder / "page.sqlite"), np.random.default_rng(0)
    number = store.add_experiment(plan.title, plan.text, plan.base)
    for entry in plan.entries:
        trials = random.integers(50, 5000, 100).tolist()
        rows = [Row(problem, 2, True, n, n, n // 3, -1.0) for problem, n in enumerate(trials, 1)]
        if entry.task.traced:
            rows = [row._replace(curve=curve) for row in rows]
        store.save(entry.task, TaskResult(rows, None, 0.0, {}))
    client = create_app(Pages(store), "token").test_client()
    client.get("/?token=token")
    for path in (f"/experiments/{number}", f"/experiments/{number}/figures/0.svg"):
        seconds, answer = timed(lambda path=path: client.get(path), repeats=3)
        print(f"{path}, {100 * len(plan.entries)} {measure}: {answer.status} in {seconds:.2f} s")


with tempfile.TemporaryDirectory() as name:
    runner_overhead(Path(name))
    large_page(Path(name), "trials")
    large_page(Path(name), "targets")
